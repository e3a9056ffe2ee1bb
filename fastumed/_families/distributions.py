"""The distributions of some streams' new values, which give their p-values and thresholds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._kernels.models.tails import load_special_functions
from fastumed._kernels.scoring import distributions
from fastumed._kernels.scoring.pvalues import KnownPvalues, write_pvalues
from fastumed._kernels.scoring.thresholds import find_thresholds
from fastumed._streams.distinct import map_distinct
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats

_DISTRIBUTIONS_AT_ONCE = 2**14


class Distributions(ABC):
    """A distribution for each of some streams."""

    theta: Floats

    @abstractmethod
    def write_pvalues(self, values: Floats, alternative: str, tables: KnownPvalues | None) -> None:
        """Overwrite values[i, :, j] with their p-values under distribution i * values.shape[2] + j.

        `tables` keeps work for later calls.
        """

    @abstractmethod
    def _threshold(self, level: float, upper: bool) -> Floats:
        """Return the last value before those whose tail is at most `level`."""

    def thresholds(self, alpha: float, alternative: str) -> Floats:
        """Return rows of the least and the greatest value that pass."""
        level = alpha / 2 if alternative == "two-sided" else alpha

        def untested(limit: float) -> Floats:
            return np.where(np.isfinite(self.theta), limit, np.nan)

        low = untested(0) if alternative == "greater" else self._threshold(level, False)
        high = untested(np.inf) if alternative == "less" else self._threshold(level, True)
        return np.column_stack([low, high])


class CompiledDistributions(Distributions):
    """As the kernels' `Distributions`, whose arguments it broadcasts."""

    def __init__(
        self, name: str, theta: Floats, parameter: Any, weight: Any = 0.0, dof: Any = np.inf
    ) -> None:
        self.name, self.theta, self.parameter = name, theta, parameter
        self.weight, self.dof = weight, dof

    def _kernel(self) -> distributions.Distributions:
        load_special_functions()
        arrays = self.theta, self.parameter, self.weight, self.dof
        shape = self.theta.shape
        return distributions.Distributions(
            self.name, *(a if np.shape(a) == shape else np.broadcast_to(a, shape) for a in arrays)
        )

    def write_pvalues(self, values: Floats, alternative: str, tables: KnownPvalues | None) -> None:
        write_pvalues(self._kernel(), values, alternative, tables)

    def _threshold(self, level: float, upper: bool) -> Floats:
        return find_thresholds(self._kernel(), level, upper)

    def distinct_thresholds(self, alpha: float, alternative: str) -> Floats:
        """Return the same thresholds, found once for distributions that are alike.

        Without it, the benchmark of flags for streams of 8 at a mean of 0.3 takes twice as long.
        """

        def find(theta: Floats, parameter: Floats, dof: Floats) -> Floats:
            distributions = CompiledDistributions(self.name, theta, parameter, self.weight, dof)
            return distributions.thresholds(alpha, alternative)

        columns = np.broadcast_arrays(self.theta, self.parameter, np.asarray(self.dof))
        return map_distinct(find, columns, Runner(1), _DISTRIBUTIONS_AT_ONCE)


class ScipyDistributions(Distributions):
    """`tail(k, theta, upper)` is P(X >= k), or P(X <= k)."""

    def __init__(self, tail: Callable[[Array, Array, bool], Floats], theta: Floats) -> None:
        self._tail, self.theta = tail, theta

    def write_pvalues(self, values: Floats, alternative: str, tables: KnownPvalues | None) -> None:
        theta = self.theta.reshape(len(values), 1, -1)
        if alternative == "two-sided":
            tail = 2 * np.minimum(self._tail(values, theta, True), self._tail(values, theta, False))
        else:
            tail = self._tail(values, theta, alternative == "greater")
        values[:] = np.where(np.isnan(values + theta), np.nan, np.minimum(tail, 1))

    def _threshold(self, level: float, upper: bool) -> Floats:
        """By doubling and bisection. SciPy's quantiles give out, and need not match its tails."""
        theta, places = np.unique(self.theta, return_inverse=True)
        before, past = np.full(len(theta), -1.0), np.full(len(theta), np.inf)
        while True:
            probe = np.minimum(
                np.where(past == np.inf, 2 * before + 2, np.floor((before + past) / 2)), 2.0**64
            )
            open_ = np.flatnonzero((before < probe) & (probe < past) & ~np.isnan(theta))
            if not open_.size:
                found = np.where(upper & (past < np.inf), before, past)
                return np.where(np.isnan(theta), np.nan, found)[places]
            crossed = (self._tail(probe[open_], theta[open_], upper) <= level) == upper
            past[open_[crossed]], before[open_[~crossed]] = (
                probe[open_[crossed]],
                probe[open_[~crossed]],
            )
