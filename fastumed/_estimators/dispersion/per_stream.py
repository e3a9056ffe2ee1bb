"""A dispersion for each stream: the negative binomial that has its uniform median and spread."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from statistics import NormalDist
from threading import get_ident
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.dispersion.base import DispersionEstimator
from fastumed._estimators.exposed.fits import DISPERSION, THETA, TOTAL, VARIANCE, ExposedEstimator
from fastumed._estimators.solution import LARGEST_SCREENED_ALPHA, Deferred, Fits, Solution
from fastumed._estimators.umed import Umed
from fastumed._families.model import Model
from fastumed._families.poisson import POISSON
from fastumed._kernels.estimators.dispersion import KnownFits, fit_dispersions, plainly_pass
from fastumed._kernels.models.tails import load_special_functions
from fastumed._kernels.scoring.screen import LEAST_TRIED_ALPHA
from fastumed._streams.base import Layout
from fastumed._streams.cells import CellStore, N
from fastumed._streams.distinct import map_distinct
from fastumed._streams.exposed import Exposed
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Floats, Span, Streams

_NORMAL_QUARTILE_RANGE = 2 * NormalDist().inv_cdf(0.75)
_DIFFERENCE_STEP = 1e-5  # of the relative variance, for a derivative in the dispersion
_FEWEST_TO_REPEAT = 64  # streams, under which `KnownFits` costs more to make than it saves


class PerStreamEstimator(DispersionEstimator):
    """Fits the mean and the dispersion together. Another method then refines that fit."""

    def __init__(self, known: Estimator) -> None:
        super().__init__(known)
        self.follows_cell, self._is_umed = False, isinstance(known.method, Umed)
        if self._is_umed:
            self.inexact = "an estimated dispersion blurs"

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        """Fits the quartiles now, or on demand if the streams are moving windows."""
        if self.exposed:
            first = _ExposedDispersions(self.family, Umed()).solve(
                layout, np.zeros(layout.size), runner
            )
        elif layout.moving:
            first = _DeferredDispersions(layout, runner)
        else:
            first = Solution.empty(layout, np.empty(layout.size))
            known: dict[int, KnownFits] = defaultdict(KnownFits)

            def count_and_solve(span: Span) -> None:
                quartiles, streams = layout.quartiles(span, runner), slice(*span)
                first.cells.put(span[0], np.ascontiguousarray(quartiles[:, 0]))
                first.estimate[streams], first.parameter[streams] = fit_quartiles(
                    quartiles, known[get_ident()] if len(quartiles) > _FEWEST_TO_REPEAT else None
                )

            layout.run(count_and_solve, runner, tallied=True)
            first.explained("too widely spread for a negative binomial")
        # It predicts as a median does; `freedom` allows for the dispersion's own error.
        first.freedom, first.efficiency = None, 2 / np.pi if self._is_umed else None
        return self.known.refine(layout, first, runner)

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        if fits.efficiency is None:
            return super().variance(fits, runner)
        n = np.maximum(fits.cells[:, N], 1)
        mean = fits.theta * (fits.exposure / n)
        joint = map_distinct(partial(joint_variance, self.model), [mean, fits.parameter], runner)
        if fits.variance is None:
            return joint / n
        # What the kernel kept is for a known dispersion. Estimating it costs as at the mean
        # exposure.
        known = _known_variance(self.model, mean, fits.parameter)
        return fits.variance * np.divide(joint, known, out=np.ones(len(n)), where=known > 0)

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        return Estimator.interval(self, solution, level, kind, runner)


def fit_quartiles(quartiles: Cells, known: KnownFits | None = None) -> tuple[Floats, Floats]:
    mean, dispersion = np.empty((2, len(quartiles)))
    if len(quartiles):
        load_special_functions()
        POISSON.invert(np.ascontiguousarray(quartiles[:, 0]), POISSON.parameter, mean)
        fit_dispersions(quartiles, mean, dispersion, known)
    return mean, dispersion


class _DeferredDispersions(Deferred):
    """It keeps the moving quartiles until all have been fitted."""

    def __init__(self, layout: Layout, runner: Runner) -> None:
        stores = [CellStore(layout.size, layout.longest) for _ in range(3)]
        self._stores: list[CellStore] | None = stores

        def count(span: Span) -> None:
            quartiles = layout.quartiles(span, runner)
            for place, store in enumerate(stores):
                store.put(span[0], np.ascontiguousarray(quartiles[:, place]))

        layout.run(count, runner, layout.quartiles_are_tallied)
        super().__init__(stores[0], np.empty(0), runner.workers)

    def complete(self) -> Solution:
        super().complete()
        self._stores = None
        return self

    def _quartiles(self, streams: Streams) -> Cells | None:
        stores = self._stores
        return None if stores is None else np.stack([s.take(streams) for s in stores], axis=1)

    def solve_now(self, streams: Streams) -> Sequence[Any]:
        quartiles = self._quartiles(streams)
        return self.solve(streams) if quartiles is None else fit_quartiles(quartiles)

    def in_doubt(self, streams: Streams, values: Floats, alpha: float, lower: bool) -> Streams:
        """By the quartiles, without which the benchmark of rolling flags takes 4 times as long."""
        quartiles = self._quartiles(streams) if alpha <= LARGEST_SCREENED_ALPHA else None
        if quartiles is None:
            return slice(None)
        # A normal law's tail there is about twice alpha, and these laws' are heavier.
        reach = -NormalDist().inv_cdf(2 * max(alpha, LEAST_TRIED_ALPHA)) / _NORMAL_QUARTILE_RANGE
        return np.flatnonzero(~plainly_pass(quartiles, values, reach, lower))


class _ExposedDispersions(ExposedEstimator):
    """The same fit for values with exposure."""

    kernel = "dispersion"

    def fit_block(self, block: Exposed, parameter: Floats) -> Floats:
        rows = super().fit_block(block, parameter)
        theta, variance, dispersion = rows[:, THETA], rows[:, VARIANCE], rows[:, DISPERSION]
        n = np.maximum(block.cells[:, N], 1)
        unit = rows[:, TOTAL] / n
        # With equal exposures the plain fit has the last word on which fits are contradicted.
        even = np.flatnonzero(block.has_even_exposures(unit) & ~np.isnan(theta))
        if len(even):
            mean, dispersion[even] = fit_quartiles(
                block.plain.quartiles((0, len(n)), Runner(1))[even]
            )
            theta[even] = mean / unit[even]
            variance[even] = (
                _known_variance(self.model, mean, dispersion[even]) / (n * unit**2)[even]
            )
        return rows


def _known_variance(model: Model, mean: Floats, dispersion: Floats) -> Floats:
    k, offset, _ = model.cell(0.5, mean, dispersion)
    return model.variance(k, offset, mean, dispersion)


def joint_variance(model: Model, mean: Floats, dispersion: Floats) -> Floats:
    """The mean's asymptotic variance when the dispersion is estimated too.

    The fit matches three uniform quantiles, so this is the delta method on them.
    """
    zeros = model.mass(0, mean, dispersion).at
    upper = np.minimum(np.maximum(0.75, (1 + zeros) / 2), 1 - 2.0**-53)
    levels = np.stack(np.broadcast_arrays(0.25, 0.5, upper))
    k, offset, (below, at, _) = model.cell(levels, mean, dispersion)
    weight = offset + 0.5

    def matched(dispersion: Floats) -> Floats:
        mass = model.mass(k, mean, dispersion)
        return (weight - 1) * mass.at - mass.above

    with np.errstate(all="ignore"):
        step = _DIFFERENCE_STEP * (dispersion + 1 / np.maximum(mean, 1))
        by_dispersion = (matched(dispersion + step) - matched(dispersion)) / step / at
        by_mean = model.slope(k, offset, mean, dispersion) / at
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
