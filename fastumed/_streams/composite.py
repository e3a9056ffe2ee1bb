"""Layouts made of others, for tables and chunked columns."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate

from fastumed._kernels.counting.tally import Tally
from fastumed._kernels.counting.tiles import Tiles
from fastumed._streams.base import Grid, Layout, merge_all
from fastumed._streams.counts import Counts
from fastumed._streams.in_memory import Dense
from fastumed._util.threads import Runner
from fastumed._util.types import Cells, Span


class Chain(Layout):
    """The streams of one layout after those of another."""

    def __init__(self, parts: Sequence[Layout]) -> None:
        self._parts = parts
        self._starts = [0, *accumulate(part.size for part in parts)]
        longest = max((part.longest for part in parts), default=0)
        super().__init__(Grid((self._starts[-1],)), longest, sum(part.volume for part in parts))

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        return [
            (first + start, first + stop)
            for first, part in zip(self._starts, self._parts, strict=False)
            for start, stop in part.blocks(runner, tallied)
        ]

    def _locate(self, span: Span) -> tuple[Layout, Span]:
        place = bisect_right(self._starts, span[0]) - 1
        return self._parts[place], (span[0] - self._starts[place], span[1] - self._starts[place])

    def cells(self, span: Span, runner: Runner) -> Cells:
        part, span = self._locate(span)
        return part.cells(span, runner)

    def for_rereading(self, span: Span, runner: Runner) -> tuple[Layout, Span]:
        part, span = self._locate(span)
        return part.for_rereading(span, runner)

    def tiles(self, span: Span) -> Tiles | None:
        part, span = self._locate(span)
        return part.tiles(span)

    def tally(self, span: Span, runner: Runner) -> Tally:
        part, span = self._locate(span)
        return part.tally(span, runner)


class Chunked(Layout):
    """One stream, in several flat arrays."""

    def __init__(self, chunks: Sequence[Counts], nan_policy: str) -> None:
        self._parts = [Dense(chunk, (0,), nan_policy) for chunk in chunks]
        length = sum(part.volume for part in self._parts)
        super().__init__(Grid(()), length, length)

    def cells(self, span: Span, runner: Runner) -> Cells:
        if len(self._parts) == 1:
            return self._parts[0].cells(span, runner)
        return super().cells(span, runner)

    def tally(self, span: Span, runner: Runner) -> Tally:
        return merge_all(part.tally(span, runner) for part in self._parts)


class Rows(Layout):
    """The rows or the short columns of a table, gathered into an array a block at a time."""

    def __init__(
        self, gather: Callable[[Span], Counts], shape: tuple[int, ...], nan_policy: str
    ) -> None:
        self._gather = gather
        self._nan_policy = nan_policy
        super().__init__(Grid(shape[:1]), shape[1], shape[0] * shape[1])

    def _block(self, span: Span) -> Layout:
        return Dense(self._gather(span), (1,), self._nan_policy)

    def cells(self, span: Span, runner: Runner) -> Cells:
        return self._block(span).cells((0, span[1] - span[0]), runner)

    def for_rereading(self, span: Span, runner: Runner) -> tuple[Layout, Span]:
        return self._block(span).for_rereading((0, span[1] - span[0]), runner)

    def tiles(self, span: Span) -> Tiles | None:
        return self._block(span).tiles((0, span[1] - span[0]))

    def tally(self, span: Span, runner: Runner) -> Tally:
        return self._block(span).tally((0, span[1] - span[0]), runner)
