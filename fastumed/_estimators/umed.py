"""Maronna and Yohai's estimator: the theta whose model has the data's uniform median."""

from collections import defaultdict
from dataclasses import dataclass
from threading import get_ident
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator, Method
from fastumed._estimators.exact_interval import exact_interval
from fastumed._estimators.solution import Deferred, FitBounds, Fits, Solution, Solved
from fastumed._families.model import Model
from fastumed._families.negative_binomial import NegativeBinomialModel
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.counting.medians import median_cells
from fastumed._kernels.counting.source import Source
from fastumed._kernels.estimators.bounds import EFFICIENCY, OVER_MEDIAN, UNDER_MEDIAN
from fastumed._kernels.models.inverse import Memo
from fastumed._streams.base import BLOCK_STREAMS, Layout
from fastumed._streams.cells import EQUAL, STREAMS_AT_ONCE, CellStore, K, N
from fastumed._streams.distinct import map_distinct
from fastumed._streams.unanswered import Unanswered
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Span, Streams

_ALL_ANSWERED = Unanswered()


@dataclass(frozen=True)
class Umed(Method):
    """The paper's method."""

    def __repr__(self) -> str:
        return "'umed'"


class _DeferredMeans(Deferred):
    """Moving negative binomials whose dispersions are known."""

    def __init__(self, model: Model, layout: Layout, dispersion: Floats, runner: Runner) -> None:
        cells = CellStore(layout.size, layout.longest)
        layout.run(lambda span: layout.store_cells(span, cells, span[0], runner), runner, False)
        super().__init__(cells, dispersion, runner.workers)
        self._model = model

    def solve_now(self, streams: Streams) -> Solved:
        dispersion = self.parameter[streams]
        mean = np.empty(len(dispersion))
        self._model.invert(self.cells.take(streams), dispersion, mean)
        return Solved(mean, dispersion, None, None, None)

    def bounds(self, streams: Streams) -> FitBounds:
        cells, dispersion = self.cells.take(streams), self.parameter[streams]
        median = np.where(cells[:, EQUAL] > 0, cells[:, K].view(np.uint64), np.nan)
        lowest, highest = np.maximum(median - UNDER_MEDIAN, 0), median + OVER_MEDIAN
        return FitBounds(lowest, highest, dispersion, dispersion, EFFICIENCY * cells[:, N], 1.0)


class UmedEstimator(Estimator):
    """Inverts each stream's median cell."""

    follows_cell = takes_lower_middle = True

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        """Counts and inverts block by block, and leaves the cells that resist to the solver."""
        if layout.moving and parameter.ndim and isinstance(self.model, NegativeBinomialModel):
            return _DeferredMeans(self.model, layout, parameter, runner)
        solution = Solution.empty(layout, parameter)
        estimate, store, unanswered = solution.estimate, solution.cells, solution.unanswered
        memos: dict[int, Memo] = defaultdict(Memo)

        def count_and_invert(span: Span) -> Span | None:
            cells = layout.store_cells(span, store, span[0], runner)
            memo = memos[get_ident()] if layout.size > STREAMS_AT_ONCE else None
            streams = slice(*span)
            if parameter.ndim:
                left = self.model.invert(store.get(*span), parameter[streams], estimate[streams])
            else:
                left = self.model.invert(cells, parameter, estimate[streams], memo)
            return span if left else None

        # What is left may be costly, so it waits until its distinct cells are known.
        for start, stop in _joined(layout.run(count_and_invert, runner, tallied=False)):
            places = start + np.flatnonzero(np.isnan(estimate[start:stop]))
            cells = store.take(places)
            unanswered.add_cells(cells)
            left = np.flatnonzero(cells[:, EQUAL])
            if left.size:
                columns = [*split_umeds(cells[left]), solution.solve(places[left])[1]]
                solved = estimate[places[left]] = map_distinct(self.model.solve, columns, runner)
                unanswered["with a umed beyond the family's range"] += int(np.isnan(solved).sum())
        return solution

    def solve_one(self, source: Source, length: int) -> Solution | None:
        cells, estimate, store = np.empty((1, 4), np.int64), np.empty(1), CellStore(1, length)
        median_cells(source, 0, 1, cells)
        if self.model.invert(cells, self.model.parameter, estimate):
            return None
        store.put(0, cells)
        return Solution(estimate, self.model.parameter, store, _ALL_ANSWERED)

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        columns = [*split_umeds(fits.cells), fits.theta, fits.parameter]
        return map_distinct(self.model.variance, columns, runner, BLOCK_STREAMS) / fits.exposure

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        if kind == "asymptotic":
            return super().interval(solution, level, kind, runner)
        return exact_interval(solution, self.model, level, runner)

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        theta = self.model.interior(theta)
        k, offset, _ = self.model.cell(0.5, theta, parameter)
        variance = self.model.variance(k, offset, theta, parameter)
        with np.errstate(all="ignore"):
            ratio = 1 / (variance * self.model.information(theta, parameter))
        # Where the model is one value, both estimates are the same function of it.
        return np.where(variance == 0, 1.0, ratio)

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        k, offset, _ = self.model.cell(0.5, theta, parameter)
        with np.errstate(divide="ignore"):
            return np.asarray(0.5 / np.abs(self.model.slope(k, offset, theta, parameter)))

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        """umed is monotone, so the worst outliers lie at an end of the support."""
        model = self.model
        k, offset, _ = model.cell(0.5 / (1 - share), theta, parameter)
        raised = model.solve(k, offset, parameter)
        # Past the last count of a bounded family, the outliers join its cell.
        below, at, _ = model.mass(k, theta, parameter)
        with np.errstate(all="ignore"):
            joined = -(1 - share) * below / (2 * ((1 - share) * at + share))
        ends = k >= model.highest(theta, parameter)
        raised = np.where(ends, model.solve(k, joined, parameter), raised)

        k, offset, (_, at, above) = model.cell((0.5 - share) / (1 - share), theta, parameter)
        with np.errstate(all="ignore"):
            joined = (1 - share) * above / (2 * ((1 - share) * at + share))
        lowered = model.solve(k, np.where(k == model.lowest(theta), joined, offset), parameter)
        bias = np.maximum(np.abs(raised - theta), np.abs(lowered - theta))
        return np.where((share == 0) & ~np.isnan(theta), 0.0, bias)


def _joined(blocks: list[Span | None]) -> list[Span]:
    """Join neighbouring spans, up to the size of a batch."""
    joined: list[Span] = []
    for start, stop in filter(None, blocks):
        if joined and joined[-1][1] == start and stop - joined[-1][0] <= STREAMS_AT_ONCE:
            start = joined.pop()[0]
        joined.append((start, stop))
    return joined
