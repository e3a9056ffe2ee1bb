"""What every layout offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from fastumed._kernels.counting.source import Refused
from fastumed._kernels.counting.statistics import tally_cells
from fastumed._kernels.counting.tally import Tally
from fastumed._kernels.counting.tiles import Tiles
from fastumed._streams.cells import CellStore
from fastumed._streams.counts import Counts, changed_input
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Cells, Floats, Integers, Packed, Span, Streams

Result = TypeVar("Result")

# A block holds no more than these, unless one stream is longer.
BLOCK_STREAMS = 8192
BLOCK_VALUES = 2**19
# For `Layout.longest`, where finding it would take a pass. It only sizes the packed cells.
GUESSED_LONGEST = 2**16 - 1


class Grid(NamedTuple):
    """The shape of the streams, and the order of its axes in which they are numbered."""

    shape: tuple[int, ...]
    order: tuple[int, ...] | None = None

    def unflatten(self, flat: Array) -> Array:
        if self.order is None:
            return flat.reshape(self.shape)
        ordered = flat.reshape([self.shape[axis] for axis in self.order])
        return ordered.transpose(np.argsort(self.order))

    def strides(self) -> list[int]:
        """Return how far a step along each axis moves a stream's number."""
        order = range(len(self.shape)) if self.order is None else self.order
        extents = [self.shape[axis] for axis in order]
        return [math.prod(extents[list(order).index(axis) + 1 :]) for axis in range(len(extents))]

    def flatten(self, array: Array) -> Array:
        return (array if self.order is None else array.transpose(self.order)).reshape(-1)


class Sample(NamedTuple):
    """Some streams end to end, each in ascending order, with how often each entry occurs."""

    values: Floats
    exposure: Floats
    counts: Array
    sizes: Array  # each stream's total

    @classmethod
    def of(cls, tally: Tally) -> "Sample":
        """Streams that a missing value has spoilt count as empty."""
        tally = tally.take(np.where(tally.missing, -1, np.arange(tally.size)))
        values, counts = tally.entries
        return cls(values.astype(np.float64), np.ones(len(values)), counts, tally.sizes)

    @classmethod
    def joined(cls, parts: Iterable["Sample"]) -> "Sample":
        return cls(*map(np.concatenate, zip(cls(*[np.empty(0)] * 4), *parts, strict=True)))


class Layout(ABC):
    """Streams, numbered from 0 and read a block at a time.

    `longest` is a guess at the most values in a stream and `volume` at their total;
    neither affects a result.
    """

    nan_policy = "omit"
    fewest = 1  # values that a stream needs for an answer
    moving = False  # whether it has a stream for each value, which then scores that value alone

    def __init__(self, grid: Grid, longest: int, volume: int) -> None:
        self.grid = grid
        self.size = math.prod(grid.shape)
        self.longest = longest
        self.volume = volume

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        """Get ready to give cells, or tallies if `tallied`, and cut the streams up."""
        return spans(self.size, max(min(BLOCK_VALUES // (self.longest or 1), BLOCK_STREAMS), 1))

    def blocks_read_twice(self, runner: Runner) -> list[Span]:
        return self.blocks(runner, True)

    @abstractmethod
    def tally(self, span: Span, runner: Runner) -> Tally:
        """Return the tally of a block, or of part of one."""

    def cells(self, span: Span, runner: Runner) -> Cells:
        return tally_cells(self.tally(span, runner))

    def pack_cells(self, span: Span, room: Packed) -> bool:
        """Write the cells straight into words; False if that cannot be done.

        Without it, the benchmarks of short and of rolling streams take 1.4 to 1.7 times as long.
        """
        return False

    def store_cells(
        self, span: Span, store: CellStore, first: int, runner: Runner
    ) -> Cells | Packed:
        """Put a block's cells in the store from `first` on. Returns them as they are kept."""
        room = store.room((first, first + span[1] - span[0]))
        if room is not None and self.pack_cells(span, room):
            return room
        return store.put(first, self.cells(span, runner))

    def for_rereading(self, span: Span, runner: Runner) -> tuple["Layout", Span]:
        """Return a block, in a form that is quick to read twice."""
        return _Tallied(self.tally(span, runner)), (0, span[1] - span[0])

    def first_pass(
        self, span: Span, store: CellStore, first: int, runner: Runner
    ) -> tuple[Cells | Packed, Tiles | None]:
        """Do as `store_cells` does, and return the tiles for a second pass, if there are any."""
        return self.store_cells(span, store, first, runner), self.tiles(span)

    def tiles(self, span: Span) -> Tiles | None:
        """Return a block as tiles, if it suits them. They do not heed `fewest`."""
        return None

    def gather(self, streams: Streams) -> tuple[Counts, Integers | None]:
        """Some streams' entries: as rows, or else end to end and with their lengths."""
        raise NotImplementedError

    def sample(self, streams: Integers, runner: Runner) -> Sample:
        """Return the values of a few streams, whose numbers rise."""

        def in_block(span: Span) -> Sample | None:
            inside = streams[slice(*np.searchsorted(streams, span))] - span[0]
            return Sample.of(self.tally(span, runner).take(inside)) if len(inside) else None

        parts = runner.map(in_block, self.blocks(runner, True), self.volume <= BLOCK_VALUES)
        return Sample.joined(part for part in parts if part is not None)

    def check(self) -> None:
        """Raise the error for the first bad value; set by whoever knows its place."""
        return

    def run(
        self, function: Callable[[Span], Result], runner: Runner, tallied: bool, twice: bool = False
    ) -> list[Result]:
        """Map a function over blocks that suit cells, or tallies, or being read `twice`."""
        small = self.volume <= BLOCK_VALUES
        if not small:
            # Until glibc has freed a buffer this large, it hands each block's memory back to
            # the system, and the page faults can treble the time.
            np.empty(2**23, np.uint8)
        cut = self.blocks_read_twice if twice else partial(self.blocks, tallied=tallied)
        return self.checking(lambda: runner.map(function, cut(runner), small))

    def checking(self, read: Callable[[], Result]) -> Result:
        """If a kernel refuses a value, raise the error that names it."""
        try:
            return read()
        except Refused:
            pass
        self.check()
        raise changed_input()

    def checked_by(self, check: Callable[[], None]) -> "Layout":
        self.check = check  # type: ignore[method-assign]
        return self


class _Tallied(Layout):
    """A block that has been tallied already."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        super().__init__(Grid((tally.size,)), 0, 0)

    def tally(self, span: Span, runner: Runner) -> Tally:
        return self._tally


def merge_all(tallies: Iterable[Tally]) -> Tally:
    """Merges tallies of like size with each other, so the work is never quadratic."""
    stack: list[tuple[int, Tally]] = []
    for tally in tallies:
        depth = 0
        while stack and stack[-1][0] == depth:
            tally, depth = stack.pop()[1].merge(tally), depth + 1
        stack.append((depth, tally))
    total = stack.pop()[1]
    while stack:
        total = stack.pop()[1].merge(total)
    return total


def numbers_of(streams: Streams) -> Integers:
    return np.arange(streams.start, streams.stop) if isinstance(streams, slice) else streams
