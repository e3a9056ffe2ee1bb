"""The dispersion of a seasonal fit, which a series' slots share."""

import numpy as np

from fastumed._estimators.dispersion.base import (
    PAIRS_A_UNIT,
    DispersionEstimator,
    degrees_of_freedom,
    restrained,
)
from fastumed._estimators.solution import Solution
from fastumed._kernels.estimators.pooled import SHARES, pair_bins, pool_bins
from fastumed._streams.base import Layout
from fastumed._streams.seasonal import Seasonal
from fastumed._util.threads import Runner, cut_up, spans
from fastumed._util.types import Array, Floats, Place, Span

_FEWEST_STEPS = 512  # that a moving dispersion looks back over
_MOST_RAISED = 3  # times the middle half's dispersion, by the wider share's
_SAMPLED_AT_ONCE, _PAIRED_AT_ONCE = 2**16, 2**17  # values, so that temporary arrays stay small


class SeasonalEstimator(DispersionEstimator):
    """Pools the pairs of each series, or of all of them, and fits each slot with the result."""

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        """Pools a dispersion over the slots, lowers any that a slot contradicts, and fits."""
        assert isinstance(layout, Seasonal)
        dispersion, dof = _pooled(layout, self.model.unknown == "shared", runner)
        large = np.flatnonzero(dispersion > self.harmless)

        def restrain(span: Span) -> None:
            streams = large[slice(*span)]
            dispersion[streams] = restrained(
                self.sample(layout, streams, runner), dispersion[streams]
            )

        runner.map(restrain, spans(len(large), _SAMPLED_AT_ONCE // layout.longest + 1))
        solution = self.known.solve(layout, dispersion, runner)
        solution.dof = dof
        return solution


def _pooled(layout: Seasonal, across_series: bool, runner: Runner) -> tuple[Floats, Floats]:
    """Return each stream's dispersion, and the degrees of freedom behind it.

    A moving one changes once a period, and comes from the periods before.
    """
    seasons, (outer, length, inner) = layout.seasons, layout.counts.values.shape
    times, period = np.arange(length), seasons.period
    # Each value is paired with one of those that a baseline for it would use.
    behind = np.clip(seasons.positions // period, 1, seasons.cycles or length)
    partners = layout.earlier(times, period * (1 + (times + times // period) % behind))
    stops = np.arange(0, length, period) if layout.moving else np.array([length])
    reach = max((seasons.cycles or length) * period, _FEWEST_STEPS)
    starts = np.maximum(stops - min(reach, length), 0)
    # The last axis of `bins` is the level of SHARES. That of `found` is dispersion and pairs.
    bins = np.empty((length if across_series else 0, outer, inner, 2), np.uint8)
    found = np.empty((len(stops), outer, inner, 2))

    def pool(binned: Array) -> Floats:
        """Pool by the wider share, which follows a heavy tail, capped by the robust half."""
        half, wide = np.empty((2, len(stops), binned.shape[1], 2))
        for level, out in enumerate([half, wide]):
            pool_bins(binned[..., level], starts, stops, SHARES[level], PAIRS_A_UNIT, out)
        np.minimum(wide[..., 0], _MOST_RAISED * half[..., 0], out=wide[..., 0])
        return wide

    def pair(place: Place) -> None:
        block = layout.counts.apply(lambda array: array[place[0], :, place[1]].transpose(1, 0, 2))
        shape, exposure = block.values.shape[1:], block.exposure
        if exposure is not None:
            exposure = np.asarray(exposure, np.float64).reshape(length, -1)
        flat = np.empty((length, shape[0] * shape[1], 2), np.uint8)
        pair_bins(block.floats().reshape(length, -1), exposure, partners, flat)
        if across_series:
            bins[:, place[0], place[1]] = flat.reshape(length, *shape, 2)
        else:
            found[:, place[0], place[1]] = pool(flat[:, :, None]).reshape(-1, *shape, 2)

    blocks = cut_up((outer, inner), (0, 1), (), max(_PAIRED_AT_ONCE // length, 8))
    layout.checking(lambda: runner.map(pair, blocks))
    if across_series and found.size:
        found[:] = pool(bins.reshape(length, 1, -1, 2))[:, None]
    found[..., 1] = degrees_of_freedom(found[..., 1])
    windows = times // period if layout.moving else np.zeros(period, np.int64)
    dispersion, dof = (
        found[..., part].transpose(1, 0, 2).copy().take(windows, 1).ravel() for part in (0, 1)
    )
    return dispersion, dof
