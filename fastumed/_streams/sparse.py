"""Compressed sparse matrices, whose implicit zeros count."""

from typing import Any

import numpy as np

from fastumed._kernels.counting.sparse import count_across_lines, count_in_lines
from fastumed._kernels.counting.tally import Tally
from fastumed._streams.base import BLOCK_STREAMS, BLOCK_VALUES, Grid, Layout
from fastumed._streams.cells import BELOW, EQUAL, N
from fastumed._streams.counts import MISSING, Counts
from fastumed._streams.frequencies import Frequencies
from fastumed._streams.in_memory import Ragged
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Integers, Span


def stored_entries(matrix: Any, span: Span) -> tuple[list[Integers], Counts]:
    """The rows and columns of some stored entries, and their values."""
    ends = np.array([span[0], span[1] - 1], matrix.indptr.dtype)
    first, last = np.searchsorted(matrix.indptr, ends, side="right") - 1
    lengths = np.diff(np.clip(matrix.indptr[first : last + 2], *span))
    lines = np.repeat(np.arange(first, first + len(lengths)), lengths)
    coords = [lines, matrix.indices[slice(*span)].astype(np.int64)]
    return coords[:: 1 if matrix.format == "csr" else -1], Counts(matrix.data[slice(*span)])


class _Lines(Layout):
    """The rows of a CSR matrix."""

    def __init__(self, matrix: Any, nan_policy: str) -> None:
        indptr = matrix.indptr.astype(np.int64)
        self.stored = Ragged(Counts(matrix.data), indptr[:-1], indptr[1:], nan_policy)
        implicit = Counts((matrix.shape[1] - self.stored.lengths)[:, None])
        self._zeros = Frequencies(implicit, 1, np.zeros(1, np.uint64), nan_policy)
        super().__init__(self.stored.grid, matrix.shape[1], self.stored.volume)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        return self.stored.blocks(runner, tallied)

    def tally(self, span: Span, runner: Runner) -> Tally:
        return self.stored.tally(span, runner).merge(self._zeros.tally(span, runner))


class Sparse(Layout):
    """The rows of a CSR or CSC matrix that is well formed and has no duplicates."""

    def __init__(self, matrix: Any, shape: tuple[int, ...], nan_policy: str) -> None:
        self._matrix = matrix
        self._nan_policy = nan_policy
        super().__init__(Grid(shape), matrix.shape[1], int(matrix.indptr[-1]) + matrix.shape[0])

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        if tallied:
            self._lines = _Lines(self._matrix.tocsr(), self._nan_policy)
            return self._lines.blocks(runner, tallied)
        self._cells = self._all_cells(runner)
        return spans(self.size, BLOCK_STREAMS)

    def tally(self, span: Span, runner: Runner) -> Tally:
        return self._lines.tally(span, runner)

    def cells(self, span: Span, runner: Runner) -> Cells:
        return self._cells[slice(*span)]

    def _all_cells(self, runner: Runner) -> Cells:
        """A stream that is mostly zeros needs only its totals, so only the others are read."""
        nonzero, missing = self._count(runner)
        cells = np.zeros((self.size, 4), np.int64)
        zeros, n = cells[:, EQUAL], cells[:, N]
        zeros[:], n[:] = self.longest - nonzero, self.longest - missing
        spoilt = (missing > 0) & (self._nan_policy == "propagate")
        cells[spoilt, BELOW:N] = MISSING, 0
        cells[n == 0, BELOW] = 0
        busy = np.flatnonzero((zeros < n - zeros) & ~spoilt)
        if len(busy):
            lines = _Lines(self._matrix[busy, :].tocsr(), self._nan_policy)
            blocks = lines.blocks(runner, True)
            cells[busy] = np.concatenate(runner.map(lambda span: lines.cells(span, runner), blocks))
        return cells

    def _count(self, runner: Runner) -> Integers:
        """How many of each stream's stored values are not 0, and how many are missing."""
        matrix, stored = self._matrix, int(self._matrix.indptr[-1])
        if self._nan_policy == "raise":
            self.check()
        if matrix.format == "csr":
            lines = _Lines(matrix, self._nan_policy).stored
            totals = np.zeros((2, self.size), np.int64)
            runner.map(
                lambda span: count_in_lines(lines.source, *span, *totals),
                lines.blocks(runner, False),
                small=stored <= BLOCK_VALUES,
            )
            return totals
        source = Counts(matrix.data).source(0, self._nan_policy)
        pieces = spans(stored, BLOCK_VALUES)
        lanes = max(min(runner.workers, len(pieces), stored // (4 * self.size + 1)), 1)

        def count_lane(lane: int) -> Integers:
            totals = np.zeros((2, self.size), np.int64)
            runner.map(
                lambda piece: count_across_lines(source, matrix.indices, *piece, *totals),
                pieces[lane::lanes],
                small=True,
            )
            return totals

        return np.sum(runner.map(count_lane, range(lanes)), axis=0)
