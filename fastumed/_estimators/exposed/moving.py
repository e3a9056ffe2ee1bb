"""Moving fits with exposure. Each window is costly to solve, so flags go by bounds.

Without those, the benchmark of rolling Poisson flags with exposure takes 20 times as long.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._estimators.solution import Deferred, FitBounds, Solution, Solved
from fastumed._kernels.estimators.bounds import member_bounds, window_bounds
from fastumed._streams.base import Layout, numbers_of
from fastumed._streams.cells import EQUAL, CellStore
from fastumed._streams.exposed import without_unexposed
from fastumed._streams.gathered import Picked
from fastumed._streams.rolling import Rolling
from fastumed._streams.seasonal import Seasonal
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Floats, Span, Streams

_NARROW, _WIDE = FitBounds._fields.index("narrow"), FitBounds._fields.index("wide")
_LOWEST = FitBounds._fields.index("lowest")
_BLOCK_VALUES, _FEWEST_TIMES = 2**18, 16  # that a thread takes at once


def has_bounds(layout: Layout, parameter: Floats) -> bool:
    """Tell whether kernels can bound these fits. A sliding sum needs one width and model."""
    if isinstance(layout, Rolling):
        return layout.size > 0 and layout.width is not None and not parameter.ndim
    return layout.size > 0 and layout.moving


class DeferredWindows(Deferred):
    """It keeps a copy of the values and exposures until every window has been solved.

    `solve` fits a layout outright. `bound` writes a row of `FitBounds` for each of its streams.
    """

    def __init__(
        self,
        solve: Callable[[Layout, Floats, Runner], Solution],
        bound: Callable[[Layout, Floats, Runner], None],
        layout: Any,
        parameter: Floats,
        runner: Runner,
    ) -> None:
        copied = layout.with_counts(lambda counts: counts.apply(lambda array: array.copy()))
        plain = copied.with_counts(
            lambda counts: without_unexposed(counts, counts.exposure)._replace(exposure=None)
        )
        cells = CellStore(layout.size, layout.longest)
        plain.run(lambda span: plain.store_cells(span, cells, span[0], runner), runner, False)
        super().__init__(cells, parameter, runner.workers)
        rows = np.empty((layout.size, len(FitBounds._fields)))
        bound(copied, rows, runner)
        for place, batch in cells.batches():
            rows[place, _LOWEST][batch[:, EQUAL] == 0] = np.nan
        self._solve = solve
        # Every value has passed, and the layout's own check would keep the caller's input alive.
        self._kept: tuple[Layout, Floats] | None = copied.checked_by(lambda: None), rows

    def complete(self) -> Solution:
        super().complete()
        self._kept = None
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        self.complete()  # a layout holds pointers, and cannot travel to a Dask worker
        return super().__reduce_ex__(protocol)

    def bounds(self, streams: Streams) -> FitBounds | None:
        kept = self._kept
        return None if kept is None else FitBounds(*kept[1].take(numbers_of(streams), axis=0).T)

    def solve_now(self, streams: Streams) -> Solved:
        if (kept := self._kept) is None:  # another thread has just completed it
            return self.solve(streams)
        numbers = numbers_of(streams)
        parameter = self.parameter[numbers] if self.parameter.ndim else self.parameter
        return self._solve(Picked(kept[0], numbers), parameter, Runner(1)).solve(slice(None))


def bound_umeds(parameter: Floats, trials: bool, layout: Any, rows: Floats, runner: Runner) -> None:
    """Write the bounds of moving umed fits to `rows`."""
    if isinstance(layout, Rolling):
        _slide(layout, 0 if trials else float(parameter), trials, rows, runner)
    else:
        _gather(layout, trials, rows, runner)
        rows[:, _NARROW] = rows[:, _WIDE] = 0 if trials else parameter


def _slide(layout: Rolling, dispersion: float, trials: bool, rows: Floats, runner: Runner) -> None:
    """Write the bounds of rolling windows to `rows`."""

    def fill(span: Span) -> None:
        for windows, counts in layout.stretches(span):
            values, exposure = counts.floats(), np.ascontiguousarray(counts.exposure, np.float64)
            lead = len(values) - len(rows[windows])
            window_bounds(
                values,
                exposure,
                lead,
                layout.longest,
                layout.fewest,
                dispersion,
                trials,
                rows[windows],
            )

    layout.run(fill, runner, tallied=False)


def _gather(layout: Seasonal, trials: bool, rows: Floats, runner: Runner) -> None:
    """Write the bounds of seasonal baselines to `rows`."""
    (outer, length, inner), folded = layout.folded, rows.reshape(*layout.folded, -1)
    values, exposure = (
        layout.checking(layout.counts.floats),
        np.asarray(layout.counts.exposure, np.float64),
    )

    def fill(span: Span) -> None:
        times = slice(*span)
        members = np.ascontiguousarray(layout.members(np.arange(*span)), np.int64)
        for series in range(outer):
            member_bounds(values[series], exposure[series], members, trials, folded[series, times])

    runner.map(
        fill, spans(length, _BLOCK_VALUES // (outer * inner * layout.longest) + _FEWEST_TIMES)
    )
