"""Trailing windows: a stream for each entry of an array."""

import copy
from collections.abc import Callable, Iterator
from operator import itemgetter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastumed._kernels.counting.rolling import rolling_cells
from fastumed._streams.base import BLOCK_STREAMS, BLOCK_VALUES, Grid, Layout, numbers_of
from fastumed._streams.counts import Counts
from fastumed._streams.gathered import Gathered
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Cells, Integers, Packed, Span, Streams

_COST_OF_A_STEP = 16  # roughly, in values read; it says when threads are worth starting
# Each block reads the window before it again, so it holds several, unless that is very many values.
_WINDOWS_IN_BLOCK, _LARGE_BLOCK = 6, 2**20


class Rolling(Gathered):
    """`window` is one length, or one for each position along the axis."""

    moving = True

    def __init__(self, counts: Counts, axis: int, window: int | Integers, min_count: int) -> None:
        shape = counts.values.shape
        order = (*(other for other in range(len(shape)) if other != axis), axis)
        arranged = counts.apply(lambda array: array.transpose(order))
        self.counts = arranged
        self.source = arranged.source(len(shape) - 1, "omit")
        self._lengths = window if isinstance(window, np.ndarray) else None
        self._window = min(int(np.max(window)), shape[axis] + 1)
        self.fewest = min(min_count, shape[axis] + 1)
        super().__init__(Grid(shape, order), self._window, _COST_OF_A_STEP * counts.values.size)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        if tallied:
            return super().blocks(runner, tallied)
        several = min(_WINDOWS_IN_BLOCK * self._window, _LARGE_BLOCK)
        return spans(self.size, max(2 * BLOCK_STREAMS, several, self._window))

    def blocks_read_twice(self, runner: Runner) -> list[Span]:
        return self.blocks(runner, tallied=self.width is None)

    def for_rereading(self, span: Span, runner: Runner) -> tuple[Layout, Span]:
        return super().for_rereading(span, runner) if self.width is None else (self, span)

    def with_counts(self, change: Callable[[Counts], Counts]) -> "Rolling":
        """Return the same windows over other values, which `change` makes from these."""
        other = copy.copy(self)
        other.counts = change(self.counts)
        other.source = other.counts.source(len(self.grid.shape) - 1, "omit")
        return other

    def with_window(self, window: int) -> "Rolling":
        """Shorter windows over the same values, of which any number will do."""
        other = copy.copy(self)
        other._window = other.longest = window
        other.fewest = 1
        return other

    def tallied_parts(self, span: Span) -> list[Span]:
        """Return a block in parts that are small enough to gather."""
        parts = spans(span[1] - span[0], BLOCK_VALUES // self._window + 1)
        return [(span[0] + start, span[0] + stop) for start, stop in parts]

    @property
    def series_length(self) -> int:
        return int(self.counts.values.shape[-1])

    @property
    def width(self) -> int | None:
        """The length of the windows, if they have only one."""
        return self._window if self._lengths is None else None

    def stretches(self, span: Span) -> Iterator[tuple[slice, Counts]]:
        """Return a block's entries in each series, with their values and the window before them."""
        *others, length = self.counts.values.shape
        for first in range(span[0] - span[0] % length, span[1], length):
            start, stop = max(span[0], first), min(span[1], first + length)
            times = slice(max(start - first - self._window, 0), stop - first)
            place = *(np.unravel_index(first // length, others) if others else ()), times
            yield slice(start, stop), self.counts.apply(itemgetter(place))

    def gather(self, streams: Streams) -> tuple[Counts, None]:
        *series, ends = np.unravel_index(numbers_of(streams), self.counts.values.shape)
        width = min(self._window, self.counts.values.shape[-1])
        starts = np.maximum(ends + 1 - width, 0)
        rows = self.counts.apply(
            lambda array: sliding_window_view(array, width, -1)[*series, starts]
        )
        if self._lengths is None and ends.min(initial=width) >= width - 1:
            return rows, None
        ages = (ends - starts)[:, None] - np.arange(width)
        oldest = width if self._lengths is None else self._lengths[ends, None]
        return rows.without((ages < 0) | (ages >= oldest)), None

    def for_each_length(self, span: Span, fill: Callable[..., bool], *arrays: Array) -> bool:
        """Has `fill(length, *arrays)` write a block's rows, or returns False as soon as that does.

        A kernel takes windows of one length. Months have only a few, so each of those gets a run.
        """
        if self._lengths is None:
            return fill(self._window, *arrays)
        lengths = self._lengths[np.arange(*span) % len(self._lengths)]
        parts = [np.empty_like(array) for array in arrays]
        for length in np.unique(lengths).tolist():
            if not fill(min(length, self._window), *parts):
                return False
            for array, part in zip(arrays, parts, strict=True):
                array[lengths == length] = part[lengths == length]
        return True

    def cells(self, span: Span, runner: Runner) -> Cells:
        def fill(window: int, cells: Cells) -> bool:
            return rolling_cells(self.source, *span, window, self.fewest, cells)

        cells = np.empty((span[1] - span[0], 4), np.int64)
        self.for_each_length(span, fill, cells)
        return cells

    def pack_cells(self, span: Span, room: Packed) -> bool:
        fixed = self._lengths is None
        return fixed and rolling_cells(self.source, *span, self._window, self.fewest, *room)
