"""Values a whole number of periods apart: a stream for each slot, or for each value."""

import copy
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.counting.tiles import Tiles
from fastumed._streams.base import BLOCK_STREAMS, BLOCK_VALUES, Grid, Layout, numbers_of
from fastumed._streams.cells import leave_short_unanswered
from fastumed._streams.counts import Counts
from fastumed._streams.gathered import Gathered
from fastumed._streams.in_memory import Dense
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Cells, Integers, Span, Streams

_SHORT_SERIES = 256  # values; a shorter one would be too small a block, so time then goes first


class Seasons(NamedTuple):
    """The arguments of a seasonal fit, in steps."""

    axis: int
    period: int
    cycles: int | None
    neighbors: int
    fewest: int
    positions: Integers  # of each value on the local clock, in steps from the first

    @property
    def entries(self) -> int:
        return self.period if self.cycles is None else len(self.positions)


def _strided(array: Array, shape: tuple[int, ...], steps: tuple[int, int]) -> Array:
    """Return a view of (outer, time, inner), with two more axes that move along time."""
    strides = (*array.strides, *(step * array.strides[1] for step in steps))
    return np.lib.stride_tricks.as_strided(array, shape, strides, writeable=False)


class Seasonal(Gathered):
    """The values are seen as (outer, time, inner), and the streams are numbered likewise."""

    def __init__(
        self, counts: Counts, seasons: Seasons, nan_policy: str, in_memory_order: bool = True
    ) -> None:
        shape, strides, axis = counts.values.shape, counts.values.strides, seasons.axis
        order = list(range(len(shape)))
        if in_memory_order:
            order.sort(key=lambda other: -abs(strides[other]))
            if order[-1] == axis and shape[axis] < _SHORT_SERIES:
                order = [axis, *order[:-1]]
        place = order.index(axis)
        outer, inner = (
            math.prod(shape[other] for other in part)
            for part in (order[:place], order[place + 1 :])
        )
        self.counts = counts.apply(lambda a: a.transpose(order).reshape(outer, shape[axis], inner))
        self.seasons, self.nan_policy, self.fewest = seasons, nan_policy, seasons.fewest
        self.moving, self.folded = seasons.cycles is not None, (outer, seasons.entries, inner)
        # The first value at each position of the clock, or -1. The last entry serves the index -1.
        self._first_at = np.full(seasons.positions.max() + 2, -1)
        self._first_at[seasons.positions[::-1]] = np.arange(shape[axis])[::-1]
        self._around = np.arange(-seasons.neighbors, seasons.neighbors + 1)
        if seasons.cycles is None:
            self._slots = self._slot_table()
            longest = self._slots.shape[1] * len(self._around)
        else:
            self._cycles = min(seasons.cycles, len(self._first_at) // seasons.period + 1)
            self._whole = self._whole_cycles()
            longest = self._cycles * len(self._around)
        grid = Grid((*shape[:axis], seasons.entries, *shape[axis + 1 :]), tuple(order))
        super().__init__(grid, longest, math.prod(self.folded) * longest)

    def with_counts(self, change: Callable[[Counts], Counts]) -> "Seasonal":
        """Return the same slots over other values, which `change` makes from these."""
        other = copy.copy(self)
        other.counts = change(self.counts)
        return other

    def _slot_table(self) -> Integers:
        """Return a row of each slot's values, padded with -1."""
        slots = self.seasons.positions % self.seasons.period
        order = np.argsort(slots, kind="stable")
        sizes = np.bincount(slots, minlength=self.seasons.period)
        places_in_slot = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[slots[order]]
        table = np.full((len(sizes), sizes.max()), -1)
        table[slots[order], places_in_slot] = order
        return table

    def _whole_cycles(self) -> Integers:
        """Return how many whole cycles lie behind each entry, or -1 if its values are unevenly
        spaced.
        """
        period, reach = self.seasons.period, self.seasons.neighbors
        times = np.arange(self.folded[1])
        whole, begun = (
            np.clip((times + side * reach) // period, 0, self._cycles) for side in (-1, 1)
        )
        changes = np.r_[0, np.cumsum(np.diff(self.seasons.positions) != 1)]
        # A period more, as a repeated hour counts the first time that it comes.
        steady = changes == changes[np.maximum(times - (self._cycles + 1) * period - reach, 0)]
        return np.where(steady & (whole == begun), whole, -1)

    def earlier(self, times: Integers, lags: Any) -> Integers:
        """Return the values that lie so many steps of the clock before some others, or -1."""
        return self._first_at[np.maximum(self.seasons.positions[times] - lags, -1)]

    def members(self, entries: Integers) -> Integers:
        """Return a row of its values' positions for each of some entries, padded with -1."""
        if not self.moving:
            slots = (entries[:, None] + self._around) % self.seasons.period
            return self._slots[slots].reshape(len(entries), -1)
        lags = (
            np.arange(1, self._cycles + 1)[:, None] * self.seasons.period - self._around
        ).ravel()
        return self.earlier(entries[:, None], lags)

    def gather(self, streams: Streams) -> tuple[Counts, None]:
        if isinstance(streams, slice) and (view := self._view((streams.start, streams.stop))):
            # In the order of `members`, so that sums round alike.
            size = streams.stop - streams.start
            return view.apply(lambda array: array[..., ::-1, :].reshape(size, -1)), None
        outer, entries, inner = np.unravel_index(numbers_of(streams), self.folded)
        first = entries.min()
        members = self.members(np.arange(first, entries.max() + 1))[entries - first]
        places = outer[:, None], members, inner[:, None]
        return self.counts.apply(lambda array: array[places]).without(members < 0), None

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        size = max(min(BLOCK_VALUES // self.longest, 4 * BLOCK_STREAMS), 1)
        _, entries, inner = self.folded
        if not (self.moving and self.size):
            return spans(self.size, size)
        # Each is a box of entries by series, in which the values lie alike.
        runs = pairwise([0, *(np.flatnonzero(np.diff(self._whole)) + 1).tolist(), entries])
        of_first_outer = [
            ((first + start) * inner + low, (first + stop - 1) * inner + high)
            for first, last in runs
            for start, stop in spans(last - first, max(size // inner, 1))
            for low, high in spans(inner, size)
        ]
        return [
            (start + shift, stop + shift)
            for shift in range(0, self.size, entries * inner)
            for start, stop in of_first_outer
        ]

    def _view(self, span: Span) -> Counts | None:
        """Return a block in place, if it is a box of entries by series with evenly spaced values.

        Without it, the benchmark of Poisson estimates from 8 cycles takes 4.5 times as long.
        """
        if not self.moving or span[0] == span[1]:
            return None
        (outer, _), (first, last), (low, high) = np.unravel_index(
            [span[0], span[1] - 1], self.folded
        )
        is_box = first <= last and (last - first + 1) * (high - low + 1) == span[1] - span[0]
        if not is_box or self._whole[first] <= 0 or np.ptp(self._whole[first : last + 1]):
            return None
        period, reach = self.seasons.period, self.seasons.neighbors
        shape = 1, last - first + 1, high - low + 1, self._whole[first], 2 * reach + 1
        start = first - self._whole[first] * period - reach
        return self.counts.apply(lambda a: _strided(a[outer:, start:, low:], shape, (period, 1)))

    def _in_place(self, span: Span) -> Dense | None:
        view = self._view(span)
        return view and Dense(view, (3, 4), self.nan_policy, in_memory_order=False)

    def cells(self, span: Span, runner: Runner) -> Cells:
        size = span[1] - span[0]
        if self.moving and self._whole[span[0] // self.folded[2] % self.folded[1]] == 0:
            return np.zeros((size, 4), np.int64)
        cells = (self._in_place(span) or self._rows(slice(*span))).cells((0, size), runner)
        leave_short_unanswered(cells, self.fewest)
        return cells

    def tiles(self, span: Span) -> Tiles | None:
        return (self._in_place(span) or self._rows(slice(*span))).tiles((0, span[1] - span[0]))

    def for_rereading(self, span: Span, runner: Runner) -> tuple[Layout, Span]:
        """Return the block in place, if each of its streams is sure to have enough values."""
        block = self._in_place(span)
        gapless = self.counts.mask is None and self.counts.values.dtype.kind != "f"
        if block is not None and gapless and block.longest >= self.fewest:
            return block.for_rereading((0, block.size), runner)
        return super().for_rereading(span, runner)
