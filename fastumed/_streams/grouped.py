"""Rows with keys, made ragged by a counting sort."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastumed._streams.counting_sort import PIECE, computed, pieces, sort_by_code
from fastumed._streams.counts import Counts
from fastumed._streams.in_memory import Ragged
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span


class Codes(NamedTuple):
    """Keys as integers: `numbers - low` lies in range(span), or is -1 for a row to leave out."""

    numbers: Array
    span: int
    integers: Callable[[Integers], Array] | None = None  # gives codes' keys, if they are plain ones
    sorter: Callable[[], Integers] | None = None  # gives `order`, unless the codes are in it
    low: int = 0
    firsts: Integers | None = None  # the first row that has each code, if all are in use

    def piece(self, span: Span) -> Integers:
        """Return a new array of some rows' codes."""
        codes = self.numbers[slice(*span)].astype(np.int64)
        if self.low:
            codes -= self.low - 2**64 if self.low >= 2**63 else self.low
        return codes

    def order(self) -> Integers:
        """Return the codes by ascending key. It is found on demand, as sorting text is slow."""
        return np.arange(self.span) if self.sorter is None else self.sorter()

    def ranks(self) -> Integers:
        """Return each code's place in that order, and then -1."""
        return self.lookup(self.order())

    def lookup(self, codes: Integers, entries: Integers | None = None) -> Integers:
        """Return an array to index by code, with -1 for any code that is not in `codes`.

        The others get their `entries`, which are by default their places in `codes`.
        """
        table = np.full(self.span + 1, -1, np.int64)
        table[codes] = np.arange(len(codes)) if entries is None else entries
        return table

    def places_among_first(self, size: int) -> Integers:
        """Return the place of each later row's key among those of the first `size` rows, or -1."""
        return self.lookup(self.piece((0, size))).take(self.piece((size, len(self.numbers))))

    def translated(self, table: Integers, runner: Runner) -> Array:
        """Return each row's entry in a table that is indexed by code."""
        dtype = np.int32 if table.max(initial=0) < 2**31 else np.int64
        return computed(lambda rows: table.take(self.piece(rows)), len(self.numbers), dtype, runner)

    def used(self) -> Integers:
        """Return the codes that some row has."""
        return np.flatnonzero(self.rows_of(np.arange(self.span)) >= 0)

    def rows_of(self, codes: Integers) -> Integers:
        """Return one row that has each of these codes, or -1."""
        if self.firsts is not None:
            return self.firsts[codes]
        rows, waiting = np.full(self.span + 1, -1, np.int64), codes
        # Most keys turn up early, and then the rest need not be read.
        for stretch in spans(len(self.numbers), max(2 * self.span, PIECE)):
            for piece in pieces(stretch):
                rows[self.piece(piece)] = np.arange(*piece)
            if not len(waiting := waiting[rows[waiting] < 0]):
                break
        return rows[codes]


def group(
    counts: Counts, codes: Codes, nan_policy: str, runner: Runner, keep_empty: bool = False
) -> tuple[Ragged, Integers]:
    """Return a stream for each key, ascending, and the keys' codes."""
    size = len(codes.numbers)
    if counts.values.shape != (size,):
        raise ValueError(
            f"the values must be flat and as many as the keys, but they have shape "
            f"{counts.values.shape} and there are {size} keys"
        )
    grouped = counts.apply(lambda array: np.empty(size, array.dtype))
    totals = sort_by_code(codes.piece, codes.span, counts.arrays(), grouped.arrays(), runner)
    used, stops = codes.order(), np.cumsum(totals)
    kept = grouped.apply(lambda array: array[: stops[-1] if len(stops) else 0])
    if not (keep_empty or totals.all()):
        used = used[totals[used] > 0]
    if codes.sorter is not None or len(used) < len(totals):
        stops, totals = stops[used], totals[used]
    return Ragged(kept, stops - totals, stops, nan_policy), used
