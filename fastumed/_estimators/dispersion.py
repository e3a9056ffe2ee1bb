"""The negative binomial that has the data's uniform median and spread."""

from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.postponed import Postponed
from fastumed._estimators.solution import Solution
from fastumed._families.base import Family
from fastumed._families.poisson import Poisson
from fastumed._kernels.estimators.dispersion import fit_dispersions, plainly_pass
from fastumed._kernels.models.tails import load_special_functions
from fastumed._streams.base import Layout
from fastumed._streams.cells import CellStore
from fastumed._streams.distinct import map_distinct
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Floats, Span, Streams


def freedom_of(n: Floats) -> Floats:
    """Behind a dispersion from n values; set by what studies/false_alarms.py measures."""
    return 0.34 * n + 2.1


def fit_quartiles(quartiles: Cells) -> tuple[Floats, Floats]:
    mean, dispersion = np.empty((2, len(quartiles)))
    if len(quartiles):
        load_special_functions()
        Poisson()._invert_quickly(np.ascontiguousarray(quartiles[:, 0]), mean)
        fit_dispersions(quartiles, mean, dispersion)
    return mean, dispersion


class _PostponedDispersions(Postponed):
    """It keeps the quartiles until all have been fitted."""

    def __init__(self, layout: Layout, runner: Runner) -> None:
        stores = [CellStore(layout.size, layout.longest) for _ in range(3)]
        self._stores: list[CellStore] | None = stores

        def count(span: Span) -> None:
            quartiles = layout.quartiles(span, runner)
            for place, store in enumerate(stores):
                store.put(span[0], np.ascontiguousarray(quartiles[:, place]))

        layout.run(count, runner, layout.quartiles_are_tallied)
        super().__init__(stores[0], runner.workers)

    def _solve(self) -> None:
        super()._solve()
        self._stores = None

    def _quartiles(self, streams: Streams) -> Cells | None:
        stores = self._stores
        return None if stores is None else np.stack([s.take(streams) for s in stores], axis=1)

    def _fit(self, streams: Streams) -> tuple[Floats, Floats]:
        quartiles = self._quartiles(streams)
        return self.model(streams) if quartiles is None else fit_quartiles(quartiles)

    def suspects(self, streams: Streams, values: Floats, alpha: float, lower: bool) -> Streams:
        quartiles = self._quartiles(streams) if alpha <= 0.01 else None
        if quartiles is None:
            return slice(None)
        # A normal law's tail there is about twice alpha, and these laws' are heavier.
        reach = -NormalDist().inv_cdf(2 * max(alpha, 1e-5)) / 1.349
        return np.flatnonzero(~plainly_pass(quartiles, values, reach, lower))


class DispersionFit(Estimator):
    inexact = "an estimated dispersion blurs"

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        if layout.moving:
            return _PostponedDispersions(layout, runner)
        solution = Solution.empty(layout, np.empty(layout.size))

        def count_and_solve(span: Span) -> None:
            quartiles = layout.quartiles(span, runner)
            solution.cells.put(span[0], np.ascontiguousarray(quartiles[:, 0]))
            solution.estimate[slice(*span)], solution.parameter[slice(*span)] = fit_quartiles(
                quartiles
            )

        layout.run(count_and_solve, runner, self.tallied)
        return solution.explained("too widely spread for a negative binomial")

    def effective_size(
        self, solution: Solution, streams: Streams, exposure: Floats | None = None
    ) -> Floats:
        # That of a median. The dispersion's own error is allowed for by `freedom`.
        return 2 / np.pi * self.full_size(solution, streams)

    def freedom(self, solution: Solution, streams: Streams) -> Any:
        return freedom_of(self.full_size(solution, streams))

    def variance(self, cells: Cells, theta: Floats, parameter: Floats, runner: Runner) -> Floats:
        return map_distinct(partial(joint_variance, self.family), [theta, parameter], runner)


def joint_variance(family: Family, mean: Floats, dispersion: Floats) -> Floats:
    """The mean's asymptotic variance when the dispersion is estimated too.

    The fit matches three uniform quantiles, so this is the delta method on them.
    """
    zeros = family._mass(0, mean, dispersion).at
    upper = np.minimum(np.maximum(0.75, (1 + zeros) / 2), 1 - 2.0**-53)
    levels = np.stack(np.broadcast_arrays(0.25, 0.5, upper))
    k, offset, (below, at, _) = family._cell(levels, mean, dispersion)
    weight = offset + 0.5

    def matched(dispersion: Floats) -> Floats:
        mass = family._mass(k, mean, dispersion)
        return (weight - 1) * mass.at - mass.above

    with np.errstate(all="ignore"):
        step = 1e-5 * (dispersion + 1 / np.maximum(mean, 1))
        by_dispersion = (matched(dispersion + step) - matched(dispersion)) / step / at
        by_mean = family._slope(k, offset, mean, dispersion) / at
        spread_by_dispersion = by_dispersion[2] - by_dispersion[0]
        determinant = by_mean[1] * spread_by_dispersion - by_dispersion[1] * (
            by_mean[2] - by_mean[0]
        )
        gradient = np.stack([by_dispersion[1], spread_by_dispersion, -by_dispersion[1]])
        gradient /= determinant * at
        variance = np.zeros(len(mean))
        for i in range(3):
            for j in range(i, 3):
                joint = np.where(k[i] < k[j], levels[i], below[i] + weight[i] * weight[j] * at[i])
                covariance = joint - levels[i] * levels[j]
                variance += (1 if i == j else 2) * gradient[i] * gradient[j] * covariance
    return np.where(mean == 0, 0.0, variance)
