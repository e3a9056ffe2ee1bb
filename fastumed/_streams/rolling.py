"""Trailing windows: a stream for each entry of an array."""

import numpy as np

from fastumed._kernels.counting.rolling import rolling_cells
from fastumed._streams.base import BLOCK_STREAMS, Grid, numbers_of
from fastumed._streams.counts import Counts
from fastumed._streams.gathered import Gathered
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Integers, Packed, Span, Streams


class Rolling(Gathered):
    """`window` is one length, or one for each position along the axis."""

    quartiles_are_tallied = False
    moving = True

    def __init__(self, counts: Counts, axis: int, window: int | Integers, min_count: int) -> None:
        shape = counts.values.shape
        order = (*(other for other in range(len(shape)) if other != axis), axis)
        arranged = counts.apply(lambda array: array.transpose(order))
        self._counts = arranged
        self._source = arranged.source(len(shape) - 1, "omit")
        self._lengths = window if isinstance(window, np.ndarray) else None
        self._window = min(int(np.max(window)), shape[axis] + 1)
        self.fewest = min(min_count, shape[axis] + 1)
        super().__init__(Grid(shape, order), self._window, 16 * counts.values.size)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        if tallied:
            return super().blocks(runner, tallied)
        # Each block reads the window before it again, so it must dwarf that.
        step = max(2 * BLOCK_STREAMS, min(6 * self._window, 2**20), self._window)
        return spans(self.size, step)

    def gather(self, streams: Streams) -> tuple[Counts, None]:
        *series, ends = np.unravel_index(numbers_of(streams), self._counts.values.shape)
        times = ends[:, None] + np.arange(1 - self._window, 1)
        places = (*(along[:, None] for along in series), np.maximum(times, 0))
        before = (
            -1 if self._lengths is None else np.maximum(ends - self._lengths[ends], -1)[:, None]
        )
        return self._counts.apply(lambda array: array[places]).without(times <= before), None

    def _cells(self, span: Span, *shape: int) -> Cells:
        cells = np.empty((span[1] - span[0], *shape), np.int64)
        if self._lengths is None:
            rolling_cells(self._source, *span, self._window, self.fewest, cells)
            return cells
        lengths, part = self._lengths[np.arange(*span) % len(self._lengths)], np.empty_like(cells)
        for length in np.unique(lengths).tolist():  # months have only a few
            rolling_cells(self._source, *span, min(length, self._window), self.fewest, part)
            cells[lengths == length] = part[lengths == length]
        return cells

    def cells(self, span: Span, runner: Runner) -> Cells:
        return self._cells(span, 4)

    def pack_cells(self, span: Span, room: Packed) -> bool:
        fixed = self._lengths is None
        return fixed and rolling_cells(self._source, *span, self._window, self.fewest, *room)

    def quartiles(self, span: Span, runner: Runner) -> Cells:
        return self._cells(span, 3, 4)
