"""Rows with keys, made ragged by a counting sort."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastumed._counts import Counts
from fastumed._kernels.groups import claim_places, count_codes, scatter
from fastumed._layouts.stored import Ragged
from fastumed._threads import Runner, spans
from fastumed._typing import Array, Integers, Span

PIECE = 2**16


class Codes(NamedTuple):
    """Keys as integers: `numbers - low` lies in range(span), unless `missing`."""

    numbers: Array
    span: int
    label: Callable[[Integers], Any]  # the keys of some codes
    order: Integers | None = None  # the codes by ascending key, if they are not so
    missing: Array | None = None
    low: int = 0

    def piece(self, span: Span) -> Integers:
        """A new array of some rows' codes, with -1 for a missing key."""
        rows = slice(*span)
        codes = self.numbers[rows].astype(np.int64)
        if self.low:
            codes -= self.low - 2**64 if self.low >= 2**63 else self.low
        if self.missing is not None:
            codes[self.missing[rows]] = -1
        return codes

    def rows_of(self, codes: Integers) -> Integers:
        """One row that has each of these codes."""
        rows = np.full(self.span + 1, -1, np.int64)
        size = len(self.numbers)
        # Most keys turn up early, and then the rest need not be read.
        for first, last in spans(size, max(2 * self.span, 16 * PIECE)):
            for start, stop in spans(last - first, PIECE):
                span = first + start, first + stop
                rows[self.piece(span)] = np.arange(*span)
            if rows[codes].min(initial=0) >= 0:
                break
        return rows[codes]


def group(
    counts: Counts, codes: Codes, nan_policy: str, runner: Runner, keep_empty: bool = False
) -> tuple[Ragged, Integers]:
    """A stream for each key, ascending, and the keys' codes."""
    size = len(codes.numbers)
    if counts.values.shape != (size,):
        raise ValueError(
            f"the values must be flat and as many as the keys, but they have shape "
            f"{counts.values.shape} and there are {size} keys"
        )
    # Each lane has its own cursors, so threads never write to the same place.
    lanes = max(min(runner.workers, size // max(4 * codes.span, 4 * PIECE)), 1)
    cursors = np.zeros((lanes, codes.span), np.int64)
    _by_lanes(lambda lane, span: count_codes(codes.piece(span), cursors[lane]), size, lanes, runner)

    totals = cursors.sum(axis=0)
    used = np.arange(codes.span) if codes.order is None else codes.order
    if not keep_empty:
        used = used[totals[used] > 0]
    stops = np.cumsum(totals[used])
    starts = stops - totals[used]
    position = np.zeros(codes.span, np.int64)
    position[used] = starts
    for lane_cursors in cursors:
        lane_cursors[:], position = position, position + lane_cursors

    grouped = counts.apply(lambda array: np.empty(int(totals.sum()), array.dtype))

    def move(lane: int, span: Span) -> None:
        places = codes.piece(span)
        claim_places(places, cursors[lane])
        for source, target in zip(counts[:2], grouped[:2], strict=True):
            if source is not None and target is not None:
                items = np.ascontiguousarray(source[slice(*span)])
                scatter(places, items.view(np.uint8), target.view(np.uint8))

    _by_lanes(move, size, lanes, runner)
    return Ragged(grouped, starts, stops, nan_policy), used


def _by_lanes(step: Callable[[int, Span], None], size: int, lanes: int, runner: Runner) -> None:
    pieces = spans(size, PIECE)

    def run_lane(lane: int) -> None:
        runner.map(lambda piece: step(lane, piece), pieces[lane::lanes], small=True)

    runner.map(run_lane, range(lanes))
