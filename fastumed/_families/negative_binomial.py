from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastumed._families.base import Family
from fastumed._families.compiled import CompiledFamily, broadcast
from fastumed._families.laws import CompiledLaws, Laws
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.models.solver import nbinom_means
from fastumed._util.arguments import as_floats, require
from fastumed._util.types import Cells, Floats, Integers


class _GammaMixture(CompiledFamily):
    _model = "negative-binomial"
    _exposure = "scale"

    def _solve(self, k: Any, offset: Any, parameter: Any) -> Floats:
        return broadcast(nbinom_means, k, offset, parameter)

    def _invert_each(self, cells: Cells, parameter: Floats, out: Floats) -> int:
        # Solving costs less than looking for cells that are alike.
        k, offset = split_umeds(cells)
        out[:] = self._solve(k, offset, parameter)
        return int(np.count_nonzero(np.isnan(out)))

    def _information(self, theta: Floats, parameter: Floats) -> Floats:
        return 1 / (theta * (1 + parameter * theta))

    def _recentred(self, theta: Floats, parameter: Floats, n: Integers) -> tuple[Floats, Floats]:
        # Half the usual gap between the two middle rates, whose relative spread is sqrt(a).
        shortfall = 1.25 * np.sqrt(np.minimum(parameter, 4)) / np.maximum(n, 1)
        return theta * (1 + shortfall * (n % 2 == 0)), parameter

    def _predictive(self, theta: Floats, parameter: Floats, size: Floats, freedom: Any) -> Laws:
        # The mean's error widens the law as for Poisson. Where the dispersion rules, that error
        # is one of scale, which also gives the tail a power law.
        excess = parameter * theta
        size = size / (1 + excess)
        doubt = 1 / (size * theta + 0.5)
        with np.errstate(divide="ignore"):
            freedom = np.minimum(freedom, 3 / (doubt * (excess / (1 + excess)) ** 2))
        return CompiledLaws(
            self._model, theta + 0.5 / size, parameter + doubt * (1 + parameter), 0.0, freedom
        )

    def _moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        return theta, theta * (1 + parameter * theta), 1.0

    def _frozen(self, theta: Floats, parameter: Floats) -> Any:
        from scipy import stats

        if not parameter.any():
            return stats.poisson(theta)
        # SciPy's form cannot reach Poisson. This comes within 1e-8 and keeps the mean.
        p = 1 / (1 + np.maximum(parameter * theta, 1e-8))
        zero = theta == 0
        return stats.nbinom(np.where(zero, 1, theta * p / (1 - p))[()], np.where(zero, 1, p)[()])


class NegativeBinomial(_GammaMixture):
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
    10.140 1.136
    """

    _parameter_name = "dispersion"

    def __init__(self, dispersion: ArrayLike | None = None) -> None:
        if dispersion is None:
            self._estimates_dispersion = True
            return
        if isinstance(dispersion, str) and dispersion == "shared":
            self._shares_dispersion = True
            return
        values = as_floats("dispersion", dispersion)
        require("dispersion", values, (values >= 0) & (values < np.inf), "finite and at least 0")
        self._set_parameter(values, dispersion)

    def _seasonal(self, moving: bool) -> Family:
        if not (self._estimates_dispersion or (self._shares_dispersion and moving)):
            return self
        family = NegativeBinomial(0)
        family._pools_dispersion = "series" if self._estimates_dispersion else "all"
        return family

    @classmethod
    def _estimated(cls, dispersion: Floats, labelled: Any) -> "NegativeBinomial":
        """With a fit's dispersions, which are NaN for streams without an answer."""
        family = cls(0)
        family._parameter, family._labelled = dispersion, labelled
        return family

    @property
    def dispersion(self) -> Any:
        """The dispersion, or None or ``"shared"`` if it is yet to be estimated.

        Examples
        --------
        >>> print(fu.NegativeBinomial(0.5).dispersion)
        0.5
        """
        if self._shares_dispersion:
            return "shared"
        if self._labelled is not None or self._estimates_dispersion:
            return self._labelled
        return self._parameter.copy()[()]

    def __repr__(self) -> str:
        if self._shares_dispersion or self._pools_dispersion == "all":
            return "NegativeBinomial('shared')"
        return (
            "NegativeBinomial()"
            if self._estimates_dispersion or self._pools_dispersion
            else super().__repr__()
        )


class Geometric(_GammaMixture):
    """The geometric family on 0, 1, 2, ..., also named ``"geometric"``. Theta is the mean.

    Examples
    --------
    >>> print(f"{fu.fit([0, 0, 1, 2, 5, 300], fu.Geometric()).estimate:.4f}")
    2.4142
    """

    _parameter = np.ones(())
