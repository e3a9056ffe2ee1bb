"""The binomial family."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastumed._families.compiled import CompiledModel
from fastumed._families.distributions import CompiledDistributions, Distributions
from fastumed._families.family import Family
from fastumed._util.arguments import as_floats, require
from fastumed._util.types import Floats


class BinomialModel(CompiledModel):
    """The mathematics of `Binomial`."""

    kernel, parameter_name = "binomial", "trials"
    theta_range, theta_is_probability = (0.0, 1.0), True
    parameter, is_screened = np.ones(()), True

    @property
    def takes_exposure(self) -> bool:  # type: ignore[override]
        return self.counts_trials

    def highest(self, theta: Any, parameter: Any) -> Any:
        return parameter

    def information(self, theta: Floats, parameter: Floats) -> Floats:
        return parameter / (theta * (1 - theta))

    def mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta * parameter

    def predictive(self, theta: Floats, parameter: Floats, size: Floats, dof: Any) -> Distributions:
        weight = size * parameter + 1
        chance = np.minimum((theta * (weight - 1) + 0.5) / weight, 1 - 2.0**-53)
        return CompiledDistributions("beta-binomial", chance, parameter, weight)

    def moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        return theta * parameter, theta * (1 - theta) * parameter, parameter

    def frozen(self, theta: Floats, parameter: Floats) -> Any:
        from scipy import stats

        return stats.binom(parameter.astype(np.int64)[()], theta)


class Binomial(Family):
    """The binomial family. Theta is the probability of success.

    Parameters
    ----------
    trials : int or array_like, optional
        The number of trials behind each count, from 1 to 2**53. An array broadcasts
        across the streams, by position. Without it, as under the name ``"binomial"``, a
        fit takes each value's trials as its ``exposure``.

    Examples
    --------
    >>> print(f"{fu.fit([2, 3, 3, 4, 20], fu.Binomial(20)).estimate:.4f}")
    0.1682
    """

    _model = BinomialModel()

    def __init__(self, trials: ArrayLike | None = None) -> None:
        self._model = BinomialModel()
        if trials is None:
            self._model.counts_trials = True
            return
        values = as_floats("trials", trials)
        valid = (values >= 1) & (values <= 2**53) & (values == np.floor(values))
        require("trials", values, valid, "a whole number from 1 to 2**53")
        self._model.set_parameter(values, trials)

    @property
    def trials(self) -> Any:
        """The number of trials, or None if the exposure gives them.

        Examples
        --------
        >>> print(fu.Binomial(20).trials)
        20
        """
        return None if self._model.counts_trials else self._model.parameter.astype(np.int64)[()]
