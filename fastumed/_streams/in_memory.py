"""Streams whose values lie in one array: dense or ragged."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from fastumed._kernels.counting.medians import LONGEST_COLUMN, columns_abreast, median_cells
from fastumed._kernels.counting.source import Source
from fastumed._kernels.counting.tally import Tally, count_values
from fastumed._kernels.counting.tiles import Tiles
from fastumed._kernels.counting.windows import WindowSearch
from fastumed._streams.base import (
    BLOCK_STREAMS,
    BLOCK_VALUES,
    Grid,
    Layout,
    Sample,
    merge_all,
    numbers_of,
)
from fastumed._streams.cells import CellStore, K
from fastumed._streams.counts import Counts
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Integers, Packed, Span, Streams

# A longer stream is shared among the threads.
_PIECE = 2**21
# The most values in a block of long columns.
_MOST_ABREAST = 2**23
# Pieces whose results are held at once, which bounds the memory for a stream of any length.
_COUNTED_AT_ONCE, _TALLIED_AT_ONCE = 256, 64
_FEWEST_IN_TILES = 12  # streams; with fewer, too many of a tile's lanes would be idle
# Streams that suit a copy in bytes: their length fits one, and their medians leave room over them.
_LONGEST_IN_BYTES, _HIGHEST_IN_BYTES = 255, 200


def _suits_tiles(span: Span) -> bool:
    return span[1] - span[0] >= _FEWEST_IN_TILES


class _Stored(Layout):
    """Streams that the kernels read in place."""

    source: Source

    def cells(self, span: Span, runner: Runner) -> Cells:
        """Find the cells. A very long stream is counted in ever narrower windows of values."""
        start, stop = span
        cells = np.empty((stop - start, 4), np.int64)
        if self.longest <= _PIECE or stop - start > 1 or self.source.length(start) <= _PIECE:
            median_cells(self.source, start, stop, cells)
            return cells
        search = WindowSearch(self.source, start)
        pieces = spans(self.source.length(start), _PIECE)
        while True:
            totals = [
                np.sum(runner.map(lambda piece: search.count(*piece), pieces[first:last]), axis=0)
                for first, last in spans(len(pieces), _COUNTED_AT_ONCE)
            ]
            if search.settle(np.sum(totals, axis=0), cells):
                return cells

    def pack_cells(self, span: Span, room: Packed) -> bool:
        return self.longest <= _PIECE and median_cells(self.source, *span, *room)

    def for_rereading(self, span: Span, runner: Runner) -> tuple[Layout, Span]:
        return (self, span) if _suits_tiles(span) else super().for_rereading(span, runner)

    def tiles(self, span: Span) -> Tiles | None:
        return Tiles(self.source, *span) if _suits_tiles(span) else None

    def first_pass(
        self, span: Span, store: CellStore, first: int, runner: Runner
    ) -> tuple[Cells | Packed, Tiles | None]:
        """Keep the tiles, without which the reweighted benchmark takes 1.5 times as long."""
        room = store.room((first, first + span[1] - span[0]))
        if room is not None and _suits_tiles(span):
            tiles = Tiles(self.source, *span, keeps=True)
            if median_cells(self.source, *span, *room, tiles):
                return room, tiles
        return super().first_pass(span, store, first, runner)

    def tally(self, span: Span, runner: Runner) -> Tally:
        start, stop = span
        length = self.source.length(start) if stop - start == 1 else 0
        if length <= BLOCK_VALUES:
            return count_values(self.source, start, stop, 0, BLOCK_VALUES)
        return merge_all(self._piece_tallies(start, spans(length, BLOCK_VALUES), runner))

    def _piece_tallies(self, index: int, pieces: list[Span], runner: Runner) -> Iterator[Tally]:
        def tally(piece: Span) -> Tally:
            # `take` gives back the room that the piece did not need.
            return count_values(self.source, index, index + 1, *piece).take(np.zeros(1, np.int64))

        for first, last in spans(len(pieces), _TALLIED_AT_ONCE):
            yield from runner.map(tally, pieces[first:last])


def arrange(
    counts: Counts, axes: tuple[int, ...], in_memory_order: bool = True
) -> tuple[Counts, Grid]:
    """Move `axes` last. The rest index the streams, and both go in memory order."""
    shape, strides = counts.values.shape, counts.values.strides
    across = [axis for axis in range(len(shape)) if axis not in axes]
    grid = Grid(tuple([shape[axis] for axis in across]))
    if len(across) > 1 and in_memory_order:
        order = sorted(range(len(across)), key=lambda place: -abs(strides[across[place]]))
        grid = Grid(grid.shape, tuple(order))
        across = [across[place] for place in order]
    along = sorted(axes, key=lambda axis: -abs(strides[axis])) if len(axes) > 1 else axes
    return counts.apply(lambda array: array.transpose(*across, *along)), grid


class Dense(_Stored):
    """An array with streams along `axes`."""

    def __init__(
        self, counts: Counts, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool = True
    ) -> None:
        if counts.values.ndim == len(axes) == 1:
            grid = Grid(())
        else:
            counts, grid = arrange(counts, axes, in_memory_order)
        self._counts, self.nan_policy = counts, nan_policy
        self.source = counts.source(len(grid.shape), nan_policy)
        volume = counts.values.size
        super().__init__(grid, volume // (self.source.size or 1), volume)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        if self.size == 1:
            return [(0, 1)]
        if tallied:
            return super().blocks(runner, tallied)
        if self.longest > LONGEST_COLUMN:
            # Every thread gets a share, and no block is so long as to keep Ctrl-C waiting.
            shares = math.ceil(self.size / runner.workers), _MOST_ABREAST // self.longest
            abreast = min(columns_abreast(self.source), *shares)
            return spans(self.size, abreast) if abreast > 1 else super().blocks(runner, tallied)
        # Whole tiles, and of columns whole cache lines.
        return spans(
            self.size, min(BLOCK_VALUES // (self.longest or 1) // 64 * 64 + 64, BLOCK_STREAMS)
        )

    def blocks_read_twice(self, runner: Runner) -> list[Span]:
        """Larger ones where the second pass reads a copy in bytes, of which the cache holds more.

        Without them, the benchmarks of reweighted fits take 1.7 to 1.9 times as long.
        """
        step = min(8 * BLOCK_VALUES // (self.longest or 1) // 64 * 64, 8 * BLOCK_STREAMS)
        if self.longest > _LONGEST_IN_BYTES or (
            runner.workers > 1 and self.size < 2 * step * runner.workers
        ):
            return super().blocks_read_twice(runner)
        if self.size > step:
            first_medians = self.cells((0, 64), runner)[:, K].view(np.uint64)
            if first_medians.max() < _HIGHEST_IN_BYTES:
                return spans(self.size, step)
        return super().blocks_read_twice(runner)

    def gather(self, streams: Streams) -> tuple[Counts, None]:
        across = self._counts.values.shape[: len(self.grid.shape)]
        places: Any = (None,) if not across else (streams,)
        if len(across) > 1:
            places = np.unravel_index(numbers_of(streams), across)
        rows = self._counts.apply(lambda array: array[places])
        return rows.apply(lambda array: array.reshape(len(array), self.longest)), None

    def sample(self, streams: Integers, runner: Runner) -> Sample:
        """Read only the sampled streams.

        Reading all, the benchmark of a dispersion shared by a million takes 3.6 times as long.
        """
        if len(streams) == self.size:
            return super().sample(streams, runner)

        def of_few(span: Span) -> Sample:
            few = Dense(self.gather(streams[slice(*span)])[0], (1,), self.nan_policy)
            return few.sample(np.arange(few.size), runner)

        values = runner.block_size(len(streams) * self.longest, BLOCK_VALUES // 8, BLOCK_VALUES)
        return Sample.joined(
            runner.map(of_few, spans(len(streams), values // (self.longest or 1) + 1))
        )


class Ragged(_Stored):
    """Streams cut from a flat array."""

    def __init__(self, counts: Counts, starts: Integers, stops: Integers, nan_policy: str) -> None:
        self.source = counts.source(0, nan_policy, starts, stops)
        self._counts, self._starts, self.nan_policy = counts, starts, nan_policy
        self.lengths = stops - starts
        longest, volume = int(self.lengths.max(initial=0)), int(self.lengths.sum())
        super().__init__(Grid((len(starts),)), longest, volume)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        """Cut at every so many streams and values, and around each stream that fills a block."""
        marks = np.arange(BLOCK_VALUES, self.volume, BLOCK_VALUES)
        alone = np.flatnonzero(self.lengths > BLOCK_VALUES)
        edges = [
            np.arange(0, self.size, BLOCK_STREAMS),
            np.searchsorted(np.cumsum(self.lengths), marks),
            alone,
            alone + 1,
            np.array([self.size]),
        ]
        return list(pairwise(np.unique(np.concatenate(edges)).tolist()))

    def sample(self, streams: Integers, runner: Runner) -> Sample:
        starts = self._starts[streams]
        few = Ragged(self._counts, starts, starts + self.lengths[streams], self.nan_policy)
        return Layout.sample(few, np.arange(few.size), runner)

    def gather(self, streams: Streams) -> tuple[Counts, Integers]:
        lengths = self.lengths[streams]
        shifts = self._starts[streams] - (np.cumsum(lengths) - lengths)
        places: Any = slice(shifts[0], shifts[0] + lengths.sum())
        if np.any(shifts != shifts[0]):
            places = np.repeat(shifts, lengths) + np.arange(lengths.sum())
        return self._counts.apply(lambda array: array[places]), lengths
