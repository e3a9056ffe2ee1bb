from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastumed._families.compiled import CompiledFamily
from fastumed._families.laws import CompiledLaws, Laws
from fastumed._util.arguments import as_floats, require
from fastumed._util.types import Floats


class Binomial(CompiledFamily):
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

    _model = "binomial"
    _parameter_name = "trials"
    _bounds = (0.0, 1.0)

    def __init__(self, trials: ArrayLike | None = None) -> None:
        if trials is None:
            self._exposure, self._parameter = "trials", np.ones(())
            return
        values = as_floats("trials", trials)
        valid = (values >= 1) & (values <= 2**53) & (values == np.floor(values))
        require("trials", values, valid, "a whole number from 1 to 2**53")
        self._set_parameter(values, trials)

    @property
    def trials(self) -> Any:
        """The number of trials, or None if the exposure gives them.

        Examples
        --------
        >>> print(fu.Binomial(20).trials)
        20
        """
        return None if self._exposure else self._parameter.astype(np.int64)[()]

    def __repr__(self) -> str:
        return "Binomial()" if self._exposure else super().__repr__()

    def _highest(self, theta: Any, parameter: Any) -> Any:
        return parameter

    def _information(self, theta: Floats, parameter: Floats) -> Floats:
        return parameter / (theta * (1 - theta))

    def _mean(self, theta: Floats, parameter: Floats) -> Floats:
        return theta * parameter

    def _predictive(self, theta: Floats, parameter: Floats, size: Floats, freedom: Any) -> Laws:
        weight = size * parameter + 1
        chance = np.minimum((theta * (weight - 1) + 0.5) / weight, 1 - 2.0**-53)
        return CompiledLaws("beta-binomial", chance, parameter, weight)

    def _moments(self, theta: Floats, parameter: Floats) -> tuple[Floats, Floats, Any]:
        return theta * parameter, theta * (1 - theta) * parameter, parameter

    def _frozen(self, theta: Floats, parameter: Floats) -> Any:
        from scipy import stats

        return stats.binom(parameter.astype(np.int64)[()], theta)
