"""The negative binomial family, and the geometric one, which is its case of dispersion 1."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastumed._families.compiled import CompiledModel, broadcast
from fastumed._families.distributions import CompiledDistributions, Distributions
from fastumed._families.family import Family
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.models.inverse import Memo
from fastumed._kernels.models.solver import nbinom_means
from fastumed._util.arguments import as_floats, require
from fastumed._util.types import Cells, Floats, Integers, Packed

# The two middle values of n normal ones lie about sqrt(2 pi) / n deviations apart.
_HALF_MIDDLE_GAP = 1.25


def dof_with_error(dof: Any, error: Floats, excess: Floats) -> Floats:
    """Return the degrees of freedom, lowered for a mean with this squared relative error.

    Where the `excess` of the variance over Poisson's rules, that error is one of scale, which gives
    the tail a power law as Student's has.
    """
    with np.errstate(divide="ignore"):
        return np.minimum(dof, 3 / (error * (excess / (1 + excess)) ** 2))


class NegativeBinomialModel(CompiledModel):
    """The mathematics of `NegativeBinomial`."""

    kernel = "negative-binomial"
    parameter_name, takes_exposure = "dispersion", True
    is_screened = True

    def solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        return broadcast(nbinom_means, k, offset, parameter)

    def invert(
        self, cells: Cells | Packed, parameter: Floats, out: Floats, memo: Memo | None = None
    ) -> int:
        if isinstance(cells, tuple) or not parameter.ndim:
            return super().invert(cells, parameter, out, memo)
        # Solving costs less than looking for cells that are alike.
        k, offset = split_umeds(cells)
        out[:] = self.solve(k, offset, parameter)
        return int(np.count_nonzero(np.isnan(out)))

    def information(self, theta: Floats, parameter: Floats) -> Floats:
        return 1 / (theta * (1 + parameter * theta))

    def recentred(self, theta: Floats, parameter: Floats, n: Integers) -> tuple[Floats, Floats]:
        # Half the usual gap between the two middle rates, whose relative spread is sqrt(a).
        shortfall = _HALF_MIDDLE_GAP * np.sqrt(np.minimum(parameter, 4)) / np.maximum(n, 1)
        return theta * (1 + shortfall * (n % 2 == 0)), parameter

    def predictive(self, theta: Floats, parameter: Floats, size: Floats, dof: Any) -> Distributions:
        # The mean's error widens the distribution as it does Poisson's.
        excess = parameter * theta
        size = size / (1 + excess)
        error = 1 / (size * theta + 0.5)
        dof = dof_with_error(dof, error, excess)
        return CompiledDistributions(
            self.kernel, theta + 0.5 / size, parameter + error * (1 + parameter), 0.0, dof
        )

    def moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        return theta, theta * (1 + parameter * theta), 1.0

    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        from scipy import stats

        if not parameter.any():
            return stats.poisson(theta)
        # SciPy's form cannot reach Poisson. This comes within 1e-8 and keeps the mean.
        p = 1 / (1 + np.maximum(parameter * theta, 1e-8))
        zero = theta == 0
        return stats.nbinom(np.where(zero, 1, theta * p / (1 - p))[()], np.where(zero, 1, p)[()])


class NegativeBinomial(Family):
    """The negative binomial family. Theta is the mean.

    The variance is ``mean + dispersion * mean**2``.

    Parameters
    ----------
    dispersion : float, array_like, "shared" or None
        At least 0, which is Poisson. An array broadcasts across the streams, by
        position. With None, as under the name ``"negative-binomial"``, a fit estimates
        it for each stream, into ``result.family.dispersion``. With ``"shared"`` it
        estimates one for all the streams, which suits those too short to have their own.

    Examples
    --------
    >>> x = [0, 1, 3, 4, 6, 9, 12, 15, 22, 4000]
    >>> print(f"{fu.fit(x, fu.NegativeBinomial(0.5)).estimate:.3f}")
    7.944
    >>> result = fu.fit(x, fu.NegativeBinomial())
    >>> print(f"{result.estimate:.3f} {result.family.dispersion:.3f}")
    8.000 0.695
    """

    _model = NegativeBinomialModel()

    def __init__(self, dispersion: ArrayLike | None = None) -> None:
        self._model = NegativeBinomialModel()
        if dispersion is None or (isinstance(dispersion, str) and dispersion == "shared"):
            self._model.unknown = dispersion or "per stream"
            return
        values = as_floats("dispersion", dispersion)
        require("dispersion", values, (values >= 0) & (values < np.inf), "finite and at least 0")
        self._model.set_parameter(values, dispersion)

    @property
    def dispersion(self) -> Any:
        """The dispersion, or None or ``"shared"`` if it is yet to be estimated.

        Examples
        --------
        >>> print(fu.NegativeBinomial(0.5).dispersion)
        0.5
        """
        model = self._model
        if model.unknown:
            return "shared" if model.unknown == "shared" else None
        return model.given()


class _GeometricModel(NegativeBinomialModel):
    """The mathematics of `Geometric`."""

    parameter, parameter_name = np.ones(()), ""


class Geometric(Family):
    """The geometric family on 0, 1, 2, ..., also named ``"geometric"``. Theta is the mean.

    Examples
    --------
    >>> print(f"{fu.fit([0, 0, 1, 2, 5, 300], fu.Geometric()).estimate:.4f}")
    2.4142
    """

    _model = _GeometricModel()
