"""Rows with keys, made ragged by a counting sort."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastumed._streams.counting_sort import PIECE, sort_by_code
from fastumed._streams.counts import Counts
from fastumed._streams.in_memory import Ragged
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers, Span


class Codes(NamedTuple):
    """Keys as integers: `numbers - low` lies in range(span), unless `missing`."""

    numbers: Array
    span: int
    label: Callable[[Integers], Any]  # the keys of some codes
    sorter: Callable[[], Integers] | None = None  # gives `order`, unless the codes are in it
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

    def order(self) -> Integers:
        """The codes by ascending key. It is found on demand, as sorting many strings is slow."""
        return np.arange(self.span) if self.sorter is None else self.sorter()

    def ranks(self) -> Integers:
        """Each code's place in that order, and then -1."""
        return self.lookup(self.order())

    def lookup(self, codes: Integers, entries: Integers | None = None) -> Integers:
        """An array to index by code. It has -1 for a missing key, and for any code not in `codes`.

        The others get their `entries`, which are by default their places in `codes`.
        """
        table = np.full(self.span + 1, -1, np.int64)
        table[codes] = np.arange(len(codes)) if entries is None else entries
        table[-1] = -1
        return table

    def used(self) -> Integers:
        """The codes that some row has."""
        found = np.zeros(self.span + 1, bool)
        for span in spans(len(self.numbers), PIECE):
            found[self.piece(span)] = True
        return np.flatnonzero(found[:-1])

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
    grouped = counts.apply(lambda array: np.empty(size, array.dtype))
    totals = sort_by_code(codes.piece, codes.span, counts.arrays(), grouped.arrays(), runner)
    ends = np.cumsum(totals)
    used = codes.order()
    if not keep_empty:
        used = used[totals[used] > 0]
    kept, stops = int(totals.sum()), ends[used]
    grouped = grouped.apply(lambda array: array[:kept])
    return Ragged(grouped, stops - totals[used], stops, nan_policy), used
