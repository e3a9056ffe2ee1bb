"""Compressed sparse matrices, whose implicit zeros count."""

from itertools import pairwise
from typing import Any

import numpy as np

from fastumed._kernels.counting.sparse import count_across_lines, count_in_lines, move_across_lines
from fastumed._kernels.counting.tally import Tally
from fastumed._streams.base import BLOCK_STREAMS, BLOCK_VALUES, Grid, Layout
from fastumed._streams.cells import BELOW, EQUAL, N
from fastumed._streams.counts import MISSING, Counts
from fastumed._streams.frequencies import Frequencies
from fastumed._streams.in_memory import Ragged
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Cells, Integers, Span

# A scan spends about a nanosecond on an entry, so its blocks are larger than those that tally.
_SCANNED_LINES, _SCANNED_ENTRIES = 4 * BLOCK_STREAMS, 4 * BLOCK_VALUES
# A thread that counts across lines has totals for every stream, so it needs this many entries each.
_ENTRIES_PER_TOTAL = 8


def line_blocks(indptr: Integers) -> list[Span]:
    """Cut compressed lines into blocks for a scan, by their number and by their entries."""
    lines = len(indptr) - 1
    marks = np.arange(_SCANNED_ENTRIES, indptr[-1], _SCANNED_ENTRIES)
    edges = {*range(0, lines, _SCANNED_LINES), *np.searchsorted(indptr, marks).tolist(), lines}
    return list(pairwise(sorted(edges)))


def stored_entries(matrix: Any, span: Span) -> tuple[list[Integers], Counts]:
    """Return the rows and columns of some stored entries, and their values."""
    ends = np.array([span[0], span[1] - 1], matrix.indptr.dtype)
    first, last = np.searchsorted(matrix.indptr, ends, side="right") - 1
    lengths = np.diff(np.clip(matrix.indptr[first : last + 2], *span))
    lines = np.repeat(np.arange(first, first + len(lengths)), lengths)
    coords = [lines, matrix.indices[slice(*span)].astype(np.int64)]
    return coords[:: 1 if matrix.format == "csr" else -1], Counts(matrix.data[slice(*span)])


class _Lines(Layout):
    """Streams of one length, whose values are zeros besides those from `starts` to `stops`."""

    def __init__(
        self, values: Array, starts: Integers, stops: Integers, length: int, nan_policy: str
    ) -> None:
        self._stored = Ragged(Counts(values), starts, stops, nan_policy)
        implicit = Counts((length - self._stored.lengths)[:, None])
        self._zeros = Frequencies(implicit, 1, np.zeros(1, np.uint64), nan_policy)
        super().__init__(self._stored.grid, length, self._stored.volume)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        return self._stored.blocks(runner, tallied)

    def tally(self, span: Span, runner: Runner) -> Tally:
        return self._stored.tally(span, runner).merge(self._zeros.tally(span, runner))


class Sparse(Layout):
    """The rows of a CSR or CSC matrix that is well formed and has no duplicates.

    A stream that is half zeros or more has its cell from the totals of its entries, and is not
    tallied unless a tally is asked for. Those that are tallied have their values together in
    `_values`, from one place in `_edges` to the next.
    """

    def __init__(self, matrix: Any, shape: tuple[int, ...], nan_policy: str) -> None:
        self._matrix, self._nan_policy = matrix, nan_policy
        super().__init__(Grid(shape), matrix.shape[1], int(matrix.indptr[-1]) + matrix.shape[0])

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        if self._matrix.format == "csr":
            self._values, self._edges = self._matrix.data, self._matrix.indptr.astype(np.int64)
        else:
            self._gather_rows(runner, tallied)
        if not tallied:
            return line_blocks(self._edges)
        self._all = self._lines(self._edges[:-1], self._edges[1:])
        return self._all.blocks(runner, tallied)

    def _lines(self, starts: Integers, stops: Integers) -> _Lines:
        return _Lines(self._values, starts, stops, self.longest, self._nan_policy)

    def tally(self, span: Span, runner: Runner) -> Tally:
        return self._all.tally(span, runner)

    def cells(self, span: Span, runner: Runner) -> Cells:
        starts, stops = self._edges[slice(*span)], self._edges[span[0] + 1 : span[1] + 1]
        if self._matrix.format == "csr":
            totals = np.zeros((3, len(starts)), np.int64)
            source = Counts(self._values).source(0, self._nan_policy, starts, stops)
            count_in_lines(source, 0, len(starts), totals)
        else:
            totals = self._totals[:, slice(*span)]
        cells, busy = self._cells_of_zeros(totals)
        if len(rows := np.flatnonzero(busy)):
            lines = self._lines(starts[rows], stops[rows])
            for part in lines.blocks(runner, True):
                cells[rows[slice(*part)]] = lines.cells(part, runner)
        return cells

    def _cells_of_zeros(self, totals: Integers) -> tuple[Cells, Array]:
        """Return the cells that some streams have if their median is 0, and where it is not."""
        stored, stored_zeros, missing = totals
        cells = np.zeros((len(stored), 4), np.int64)
        zeros = cells[:, EQUAL] = self.longest - stored + stored_zeros
        n = cells[:, N] = self.longest - missing
        busy = zeros < n - zeros
        if self._nan_policy != "omit" and missing.any():
            if self._nan_policy == "raise":
                self.check()
            cells[missing > 0, BELOW:N] = MISSING, 0
            cells[n == 0, BELOW] = 0
            busy &= missing == 0
        return cells, busy

    def _gather_rows(self, runner: Runner, all_rows: bool) -> None:
        """Count a CSC matrix's entries by row, and bring together those of the rows to tally.

        It is a counting sort, in which each thread takes one stretch of the entries.
        """
        matrix, stored = self._matrix, int(self._matrix.indptr[-1])
        pieces = spans(stored, BLOCK_VALUES)
        most = min(len(pieces), stored // (_ENTRIES_PER_TOTAL * self.size + 1))
        lanes = min(most, runner.workers) if most > 1 else 1
        stretches = [
            pieces[len(pieces) * lane // lanes : len(pieces) * (lane + 1) // lanes]
            for lane in range(lanes)
        ]
        source = Counts(matrix.data).source(0, self._nan_policy)
        totals = np.zeros((lanes, 3, self.size), np.int64)
        edges = self._edges = np.zeros(self.size + 1, np.int64)

        def count(lane: int) -> None:
            runner.map(
                lambda piece: count_across_lines(source, matrix.indices, *piece, totals[lane]),
                stretches[lane],
                small=True,
            )

        def add_up(span: Span) -> None:
            """Give each lane the totals up to its end, and each row to tally its length."""
            part = totals[:, :, slice(*span)]
            for earlier, later in pairwise(part):
                later += earlier
            chosen = all_rows or self._cells_of_zeros(part[-1])[1]
            edges[span[0] + 1 : span[1] + 1] = part[-1, 0] * chosen

        def move(lane: int) -> None:
            places = edges[:-1] + (totals[lane - 1, 0] if lane else 0)
            places[edges[:-1] == edges[1:]] = -1

            def move_piece(piece: Span) -> None:
                values, indices = matrix.data[slice(*piece)], matrix.indices[slice(*piece)]
                move_across_lines(_as_bytes(values), indices, places, _as_bytes(self._values))

            runner.map(move_piece, stretches[lane], small=True)

        runner.map(count, range(lanes))
        runner.map(add_up, spans(self.size, BLOCK_STREAMS), small=lanes == 1)
        np.cumsum(edges, out=edges)
        self._totals, self._values = totals[-1].copy(), np.empty(edges[-1], matrix.data.dtype)
        if edges[-1]:
            runner.map(move, range(lanes))


def _as_bytes(values: Array) -> Array:
    """Return a row of bytes for each value, which is a view unless the values are strided."""
    return np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize)
