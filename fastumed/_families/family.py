"""The families that users see. Each is a thin shell around its `Model`."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._families.from_scipy import ScipyModel
from fastumed._families.model import Model
from fastumed._util.types import Floats
from fastumed._util.version import UPGRADES


class Family:
    """A family of distributions on the integers, ordered by one parameter, theta.

    This is the base of `Poisson`, `NegativeBinomial`, `Binomial`, `BetaBinomial`, `Geometric`
    and `ZeroTruncatedPoisson`. Make any other family with `Family.from_scipy`; subclassing
    is not supported.

    Examples
    --------
    >>> isinstance(fu.Poisson(), fu.Family)
    True
    """

    _model: Model

    def __init__(self) -> None:
        if not hasattr(self, "_model"):
            raise TypeError(
                "Family is only a base; use one such as Poisson(), or Family.from_scipy"
            )

    @staticmethod
    def from_scipy(distribution: Callable[[Any], Any], bounds: tuple[float, float]) -> "Family":
        """Make a family from a discrete SciPy distribution with one free parameter.

        Parameters
        ----------
        distribution : callable
            Takes an array of theta and returns the frozen distribution. Its values must
            all grow, or all shrink, as theta grows. Pickling a lambda needs cloudpickle.
        bounds : (float, float)
            The range of theta. Either end may be infinite.

        Returns
        -------
        Family

        Raises
        ------
        ValueError
            If the distribution is not discrete, or is plainly not monotone in theta.

        Examples
        --------
        >>> from scipy import stats
        >>> log_series = fu.Family.from_scipy(stats.logser, bounds=(0, 1))
        >>> print(f"{fu.fit([1, 1, 1, 2, 2, 3, 90], log_series).estimate:.4f}")
        0.8460
        """
        return ScipyFamily(ScipyModel(distribution, bounds))

    def __getstate__(self) -> dict[str, Any]:
        model = self._model
        return {
            "parameter": model.parameter,
            "labelled": model.labelled,
            "unknown": model.unknown,
            "counts trials": model.counts_trials,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "parameter" not in state:
            state = UPGRADES["family"](self._model, state)
        self._model = model = copy.copy(self._model)
        model.parameter, model.labelled = state["parameter"], state["labelled"]
        model.unknown, model.counts_trials = state["unknown"], state["counts trials"]

    def __repr__(self) -> str:
        model, name = self._model, type(self).__name__
        is_exposure = model.counts_trials and model.parameter_name == "trials"
        if model.unknown or is_exposure or not model.parameter_name:
            return f"{name}('shared')" if model.unknown == "shared" else f"{name}()"
        shown = np.array2string(
            model.parameter, threshold=6, separator=", ", formatter={"all": "{:.10g}".format}
        )
        return f"{name}({model.parameter_name}={' '.join(shown.split())})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Family) or type(other) is not type(self):
            return False
        ours, theirs = self._model, other._model
        alike = (ours.unknown, ours.counts_trials) == (theirs.unknown, theirs.counts_trials)
        return alike and np.array_equal(ours.parameter, theirs.parameter, equal_nan=True)

    def __hash__(self) -> int:
        return hash((type(self), self._model.parameter.shape))


def with_estimated(family: Family, parameter: Floats, labelled: Any) -> Family:
    """Return the family with a fit's parameters, which are NaN for streams without an answer."""
    fitted = copy.copy(family)
    fitted._model.parameter, fitted._model.labelled, fitted._model.unknown = parameter, labelled, ""
    return fitted


class ScipyFamily(Family):
    """What `Family.from_scipy` returns."""

    _model: ScipyModel

    def __init__(self, model: ScipyModel) -> None:
        self._model = model

    def __getstate__(self) -> dict[str, Any]:
        return {
            "distribution": self._model.pickled_distribution(),
            "bounds": self._model.theta_range,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        import pickle

        state = state if "distribution" in state else UPGRADES["scipy family"](state)
        self._model = ScipyModel(pickle.loads(state["distribution"]), state["bounds"])

    def __repr__(self) -> str:
        return f"Family.from_scipy({self._model.name}, bounds={self._model.theta_range})"

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)
