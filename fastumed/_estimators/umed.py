"""Maronna and Yohai's estimator: the theta whose model has the data's uniform median."""

from collections import defaultdict
from threading import get_ident
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.exact_interval import exact_interval
from fastumed._estimators.postponed import PostponedMeans
from fastumed._estimators.solution import Solution
from fastumed._families.negative_binomial import NegativeBinomial
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.counting.medians import median_cells
from fastumed._kernels.counting.source import Source
from fastumed._kernels.models.inverse import Memo
from fastumed._streams.base import Layout
from fastumed._streams.cells import BATCH, CellStore
from fastumed._streams.distinct import map_distinct
from fastumed._streams.unanswered import Unanswered
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Floats, Span

_ALL_ANSWERED = Unanswered()


class UmedFit(Estimator):
    tallied = False
    follows_cell = takes_lower_middle = True

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        if layout.moving and parameter.ndim and isinstance(self.family, NegativeBinomial):
            return PostponedMeans(self.family, layout, parameter, runner)
        solution = Solution.empty(layout, parameter)
        estimate, store, unanswered = solution.estimate, solution.cells, solution.unanswered
        memos: dict[int, Memo] = defaultdict(Memo)

        def count_and_invert(span: Span) -> Span | None:
            cells = layout.store_cells(span, store, span[0], runner)
            memo = memos[get_ident()] if layout.size > BATCH else None
            own = slice(*span)
            if parameter.ndim:
                left = self.family._invert_each(store.get(*span), parameter[own], estimate[own])
            else:
                left = self.family._invert_quickly(cells, estimate[own], memo)
            return span if left else None

        # What is left may be costly, so it waits until its distinct cells are known.
        for start, stop in _joined(layout.run(count_and_invert, runner, self.tallied)):
            places = start + np.flatnonzero(np.isnan(estimate[start:stop]))
            cells = store.take(places)
            unanswered.add_cells(cells)
            left = np.flatnonzero(cells[:, 2])
            if left.size:
                columns = [*split_umeds(cells[left]), solution.model(places[left])[1]]
                solved = estimate[places[left]] = map_distinct(self.family._solve, columns, runner)
                unanswered["with a umed beyond the family's range"] += int(np.isnan(solved).sum())
        return solution

    def solve_one(self, source: Source, length: int) -> Solution | None:
        if self.estimated:
            return None
        cells, estimate, store = np.empty((1, 4), np.int64), np.empty(1), CellStore(1, length)
        median_cells(source, 0, 1, cells)
        if self.family._invert_quickly(cells, estimate):
            return None
        store.put(0, cells)
        return Solution(estimate, self.family._parameter, store, _ALL_ANSWERED)

    def variance(self, cells: Cells, theta: Floats, parameter: Floats, runner: Runner) -> Floats:
        columns = [*split_umeds(cells), theta, parameter]
        return map_distinct(self.family._variance, columns, runner, 8192)

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        if kind == "asymptotic":
            return super().interval(solution, level, kind, runner)
        return exact_interval(solution, self.family, level, runner)

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        theta = self.family._interior(theta)
        k, offset, _ = self.family._cell(0.5, theta, parameter)
        variance = self.family._variance(k, offset, theta, parameter)
        with np.errstate(all="ignore"):
            ratio = 1 / (variance * self.family._information(theta, parameter))
        # Where the model is one value, both estimates are the same function of it.
        return np.where(variance == 0, 1.0, ratio)

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        k, offset, _ = self.family._cell(0.5, theta, parameter)
        with np.errstate(divide="ignore"):
            return np.asarray(0.5 / np.abs(self.family._slope(k, offset, theta, parameter)))

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        """umed is monotone, so the worst outliers lie at an end of the support."""
        family = self.family
        k, offset, _ = family._cell(0.5 / (1 - share), theta, parameter)
        raised = family._solve(k, offset, parameter)
        # Past the last count of a bounded family, the outliers join its cell.
        below, at, _ = family._mass(k, theta, parameter)
        with np.errstate(all="ignore"):
            joined = -(1 - share) * below / (2 * ((1 - share) * at + share))
        ends = k >= family._highest(theta, parameter)
        raised = np.where(ends, family._solve(k, joined, parameter), raised)

        k, offset, (_, at, above) = family._cell((0.5 - share) / (1 - share), theta, parameter)
        with np.errstate(all="ignore"):
            joined = (1 - share) * above / (2 * ((1 - share) * at + share))
        lowered = family._solve(k, np.where(k == family._lowest(theta), joined, offset), parameter)
        bias = np.maximum(np.abs(raised - theta), np.abs(lowered - theta))
        return np.where((share == 0) & ~np.isnan(theta), 0.0, bias)


def _joined(blocks: list[Span | None]) -> list[Span]:
    joined: list[Span] = []
    for start, stop in filter(None, blocks):
        if joined and joined[-1][1] == start and stop - joined[-1][0] <= BATCH:
            start = joined.pop()[0]
        joined.append((start, stop))
    return joined
