"""The outward fit: the mean and the dispersion of the values that a stream's core makes plausible.

It is what "reweighted" means where a dispersion is estimated. It is not in the paper.
"""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.exposed.moving import DeferredWindows
from fastumed._estimators.exposed.outward_bounds import bound_windows, is_worth_bounding
from fastumed._estimators.solution import Fits, Solution
from fastumed._families.family import Family
from fastumed._kernels.estimators.outward import outward_tally, outward_tiles, outward_windows
from fastumed._kernels.estimators.outward_exposed import outward_exposed
from fastumed._streams.base import Layout
from fastumed._streams.cells import EQUAL
from fastumed._streams.exposed import Exposed, exposed_blocks, read_exposed
from fastumed._streams.rolling import Rolling
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Floats, Span

# Values are admitted at this share of alpha. The limits start too narrow and only close in on the
# true ones, and at alpha itself they would stop short of a heavy tail.
_ADMITTED_SHARE = 0.01
_SKIPPED = -1  # in place of a parameter, for a stream that has no answer


class OutwardEstimator(Estimator):
    """Fits each stream's mean. If it `estimates`, it fits their dispersions or correlations too."""

    inexact, counts_events = "reweighting leaves behind", True

    def __init__(self, family: Family, method: Any, exposed: bool, estimates: bool) -> None:
        super().__init__(family, method)
        self.exposed, self.has_own_spreads = exposed, estimates
        self._z = -NormalDist().inv_cdf(max(method.alpha * _ADMITTED_SHARE, 1e-300))

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        parameter = np.array(np.nan) if self.has_own_spreads else parameter
        if not self.exposed:
            return self._solve_plain(layout, parameter, runner)
        if self.has_own_spreads and is_worth_bounding(layout):
            bound = partial(bound_windows, self._fit_exposed, self.model.counts_trials)
            return DeferredWindows(self._solve_exposed, bound, layout, parameter, runner)
        return self._solve_exposed(layout, parameter, runner)

    def _empty(self, layout: Layout, parameter: Floats) -> tuple[Solution, Any]:
        """Return a solution to fill in, and its array for the exposure that each fit is worth."""
        solution = Solution.empty(
            layout, np.empty(layout.size) if self.has_own_spreads else parameter
        )
        solution.exposure = np.empty(layout.size)
        if self.has_own_spreads:
            solution.dof = np.empty(layout.size)
        return solution, solution.exposure

    def _solve_plain(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        solution, kept = self._empty(layout, parameter)

        def fit_span(span: Span) -> None:
            streams, size = slice(*span), span[1] - span[0]
            if self.has_own_spreads:
                dispersion, dof = solution.parameter[streams], solution.dof[streams]
            else:
                dispersion, dof = np.empty((2, size))
            arrays = solution.estimate[streams], dispersion, kept[streams], dof
            cells, given = np.empty((size, 4), np.int64), _of(parameter, streams)
            self._fit_block(layout, span, given, cells, arrays, runner)
            solution.cells.put(span[0], cells)

        layout.run(fit_span, runner, tallied=not isinstance(layout, Rolling))
        return solution.explained("with ordinary values of 2**64 or more")

    def _fit_block(
        self,
        layout: Layout,
        span: Span,
        given: Floats,
        cells: Cells,
        arrays: Sequence[Floats],
        runner: Runner,
    ) -> None:
        """Fit a block by the quickest kernel that takes its streams."""
        if isinstance(layout, Rolling):
            if self._fit_windows(layout, span, given, cells, arrays):
                return
            pieces = layout.tallied_parts(span)
        else:
            arrays[1][:] = given
            tiles = layout.tiles(span)
            if tiles and outward_tiles(tiles, layout.fewest, self._z, cells, arrays):
                return
            pieces = [span]
        arrays[1][:] = given
        for piece in pieces:
            part = slice(piece[0] - span[0], piece[1] - span[0])
            outward_tally(
                layout.tally(piece, runner), self._z, cells[part], [a[part] for a in arrays]
            )

    def _fit_windows(
        self, layout: Rolling, span: Span, given: Floats, cells: Cells, arrays: Sequence[Floats]
    ) -> bool:
        """Return False if the counts are too large for running sums."""

        def fit(window: int, cells: Cells, *arrays: Floats) -> bool:
            arrays[1][:] = given
            return outward_windows(
                layout.source, *span, window, layout.fewest, self._z, cells, arrays
            )

        return layout.for_each_length(span, fit, cells, *arrays)

    def _fit_exposed(self, block: Exposed, given: Any, unknown: int = 0) -> Floats:
        """Return the kernel's columns."""
        given = np.where(block.cells[:, EQUAL] > 0, given, _SKIPPED)
        return outward_exposed(*block[:3], given, self.model.counts_trials, self._z, unknown).T

    def _solve_exposed(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        solution, worth = self._empty(layout, parameter)
        variances = solution.variance = np.empty(layout.size)

        def fit_streams(streams: slice) -> None:
            block = read_exposed(layout, streams)
            solution.cells.put(streams.start, block.cells)
            theta, found, variance, exposure, dof, _ = self._fit_exposed(
                block, _of(parameter, streams)
            )
            solution.estimate[streams], variances[streams] = theta, variance
            worth[streams] = exposure
            if self.has_own_spreads:
                solution.parameter[streams], solution.dof[streams] = found, dof

        blocks = [slice(*span) for span in exposed_blocks(layout, runner)]
        layout.checking(lambda: runner.map(fit_streams, blocks))
        return solution.explained("with exposures too extreme to fit")

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        if fits.variance is not None:
            return fits.variance
        return fits.theta * (1 + fits.parameter * fits.theta) / fits.exposure


def _of(parameter: Floats, streams: slice) -> Floats:
    return parameter[streams] if parameter.ndim else parameter
