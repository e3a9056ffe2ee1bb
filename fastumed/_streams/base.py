"""What every layout offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from fastumed._kernels.counting.source import Refused
from fastumed._kernels.counting.statistics import spreads, tally_cells
from fastumed._kernels.counting.tally import Tally
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Cells, Floats, Packed, Span

Result = TypeVar("Result")

# A block holds no more than these, unless one stream is longer.
BLOCK_STREAMS = 8192
BLOCK_VALUES = 2**19


class Grid(NamedTuple):
    """The shape of the streams, and the order of its axes in which they are numbered."""

    shape: tuple[int, ...]
    order: tuple[int, ...] | None = None

    def unflatten(self, flat: Array) -> Array:
        if self.order is None:
            return flat.reshape(self.shape)
        ordered = flat.reshape([self.shape[axis] for axis in self.order])
        return ordered.transpose(np.argsort(self.order))

    def flatten(self, array: Array) -> Array:
        return (array if self.order is None else array.transpose(self.order)).reshape(-1)


class Layout(ABC):
    """Streams, numbered from 0 and read a block at a time.

    `longest` is a guess at the most values in a stream and `volume` at their total;
    neither affects a result.
    """

    def __init__(self, grid: Grid, longest: int, volume: int) -> None:
        self.grid = grid
        self.size = math.prod(grid.shape)
        self.longest = longest
        self.volume = volume

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        """Get ready to give cells, or tallies if `tallied`, and cut the streams up."""
        return spans(self.size, max(min(BLOCK_VALUES // (self.longest or 1), BLOCK_STREAMS), 1))

    @abstractmethod
    def tally(self, span: Span, runner: Runner) -> Tally:
        """The tally of a block, or of part of one."""

    def cells(self, span: Span, runner: Runner) -> Cells:
        return tally_cells(self.tally(span, runner))

    def pack_cells(self, span: Span, room: Packed) -> bool:
        """Write the cells straight into words, which is quicker; False if that cannot be done."""
        return False

    def cells_and_spreads(self, span: Span, runner: Runner) -> tuple[Cells, Floats]:
        tally = self.tally(span, runner)
        return tally_cells(tally), spreads(tally)

    def check(self) -> None:
        """Raise the error for the first bad value; set by whoever knows its place."""
        return

    def run(
        self, function: Callable[[Span], Result], runner: Runner, tallied: bool
    ) -> list[Result]:
        small = self.volume <= BLOCK_VALUES
        if not small:
            # Until glibc has freed a buffer this large, it hands each block's memory back to
            # the system, and the page faults can treble the time.
            np.empty(2**23, np.uint8)
        try:
            return runner.map(function, self.blocks(runner, tallied), small)
        except Refused:
            pass
        self.check()
        raise RuntimeError("the input changed while it was being read")

    def checked_by(self, check: Callable[[], None]) -> "Layout":
        self.check = check  # type: ignore[method-assign]
        return self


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
