"""Trailing windows: a stream for each entry of an array."""

import numpy as np

from fastumed._kernels.counting.rolling import rolling_cells
from fastumed._kernels.counting.tally import Tally
from fastumed._streams.base import BLOCK_STREAMS, Grid, Layout
from fastumed._streams.counts import Counts
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Floats, Packed, Span


class Rolling(Layout):
    def __init__(self, counts: Counts, axis: int, window: int, min_count: int) -> None:
        shape = counts.values.shape
        order = (*(other for other in range(len(shape)) if other != axis), axis)
        arranged = counts.apply(lambda array: array.transpose(order))
        self._source = arranged.source(len(shape) - 1, "omit")
        self._window = min(window, shape[axis] + 1)
        self._min_count = min(min_count, shape[axis] + 1)
        super().__init__(Grid(shape, order), self._window, 16 * counts.values.size)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        # Each block reads the window before it again, so it must dwarf that.
        step = max(2 * BLOCK_STREAMS, min(6 * self._window, 2**20), self._window)
        return spans(self.size, step)

    def tally(self, span: Span, runner: Runner) -> Tally:
        raise ValueError("fit_rolling offers only method='umed'; the other layouts offer every one")

    def _cells(self, span: Span, spreads: Floats | None) -> Cells:
        cells = np.empty((span[1] - span[0], 4), np.int64)
        rolling_cells(self._source, *span, self._window, self._min_count, cells, spreads=spreads)
        return cells

    def cells(self, span: Span, runner: Runner) -> Cells:
        return self._cells(span, None)

    def pack_cells(self, span: Span, room: Packed) -> bool:
        return rolling_cells(self._source, *span, self._window, self._min_count, *room)

    def cells_and_spreads(self, span: Span, runner: Runner) -> tuple[Cells, Floats]:
        spreads = np.full((span[1] - span[0], 2), np.nan)
        return self._cells(span, spreads), spreads
