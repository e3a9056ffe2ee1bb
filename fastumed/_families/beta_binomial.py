"""The beta-binomial family."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastumed._families.binomial import BinomialModel
from fastumed._families.distributions import CompiledDistributions, Distributions
from fastumed._families.family import Family
from fastumed._families.negative_binomial import dof_with_error
from fastumed._util.arguments import as_floats, require
from fastumed._util.types import Floats

# The beta distribution's two shapes sum to 1 / correlation - 1, which must be positive and finite.
_LEAST_CORRELATION, _MOST_CORRELATION = 1e-15, 1 - 1e-3


def _weight(correlation: Floats) -> Floats:
    return 1 / np.clip(correlation, _LEAST_CORRELATION, _MOST_CORRELATION) - 1


class BetaBinomialModel(BinomialModel):
    """The mathematics of `BetaBinomial`. It has no uniform median, and is only fitted outward.

    A fit's parameter is the correlation. `exposed` puts the trials beside it, and the other
    methods take that pair.
    """

    parameter_name, parameter, counts_trials = "correlation", np.zeros(()), True

    def exposed(self, theta: Floats, parameter: Floats, exposure: Any) -> tuple[Floats, Floats]:
        trials = 1.0 if exposure is None else exposure
        theta, trials, parameter = np.broadcast_arrays(theta, trials, parameter)
        return theta, np.stack([trials, parameter])

    def correlation(self, parameter: Floats) -> Floats:
        return parameter

    def information(self, theta: Floats, parameter: Floats) -> Floats:
        trials, correlation = parameter
        return trials / (theta * (1 - theta) * (1 + (trials - 1) * correlation))

    def mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta * parameter[0]

    def distributions(self, theta: Floats, parameter: Floats) -> Distributions:
        return CompiledDistributions("beta-binomial", theta, parameter[0], _weight(parameter[1]))

    def predictive(self, theta: Floats, parameter: Floats, size: Floats, dof: Any) -> Distributions:
        # As for a binomial on the independent trials that the fit is worth, whose error then
        # widens the distribution as it does a negative binomial.
        trials, correlation = parameter
        inflation = 1 + (trials - 1) * correlation
        worth = size * trials / inflation
        chance = np.minimum((theta * worth + 0.5) / (worth + 1), 1 - 2.0**-53)
        odds = np.minimum(chance, 1 - chance) / np.maximum(chance, 1 - chance)
        error = (1 + np.minimum(correlation / odds, 1)) / (worth + 2)
        dof = dof_with_error(dof, 1 / ((worth + 2) * odds), inflation - 1)
        weight = _weight(correlation + error * (1 - correlation))
        return CompiledDistributions("beta-binomial", chance, trials, weight, dof)

    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        return super().frozen(theta, np.ones(()))  # of one trial


class BetaBinomial(Family):
    """Successes among trials, whose probability varies from value to value; ``"beta-binomial"``.

    Theta is the mean probability, p. A fit takes each value's trials, t, as its ``exposure``.
    The variance is ``t * p * (1 - p) * (1 + (t - 1) * correlation)``.

    Parameters
    ----------
    correlation : float or array_like, optional
        Between two trials behind one value: from 0, which is binomial, to under 1. An array
        broadcasts across the streams, by position. By default a fit estimates it for each
        stream, into ``result.family.correlation``.

    Examples
    --------
    >>> failed, trials = [2, 30, 11, 0, 19, 7, 14, 950], [1000] * 8
    >>> result = fu.fit(failed, "beta-binomial", exposure=trials)
    >>> print(f"{result.estimate:.4f} {result.family.correlation:.4f}")
    0.0119 0.0082
    """

    _model = BetaBinomialModel()

    def __init__(self, correlation: ArrayLike | None = None) -> None:
        self._model = BetaBinomialModel()
        if correlation is None:
            self._model.unknown = "per stream"
            return
        if isinstance(correlation, str) and correlation == "shared":
            raise ValueError(
                "a shared correlation is not offered; use BetaBinomial() to estimate each "
                "stream's, or pass one number"
            )
        values = as_floats("correlation", correlation)
        require("correlation", values, (values >= 0) & (values < 1), "at least 0 and under 1")
        self._model.set_parameter(values, correlation)

    @property
    def correlation(self) -> Any:
        """The correlation, or None if it is yet to be estimated.

        Examples
        --------
        >>> print(fu.BetaBinomial(0.01).correlation)
        0.01
        """
        return None if self._model.unknown else self._model.given()
