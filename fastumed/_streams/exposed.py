"""Streams with an exposure for each value, as the plain arrays that their kernels take."""

from typing import Any, NamedTuple

import numpy as np

from fastumed._streams.base import Grid, Layout, Sample, numbers_of
from fastumed._streams.cells import EQUAL, leave_short_unanswered
from fastumed._streams.counts import MISSING, Counts
from fastumed._streams.gathered import Gathered
from fastumed._streams.in_memory import Dense, Ragged
from fastumed._streams.seasonal import Seasonal
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Floats, Integers, Span, Streams

# Values in a block. With fewer than half as many, threads wait for the GIL.
_BLOCK = 2**19
_SAMPLED_AT_ONCE = 2**16  # values, which are read several times and so must stay in the cache
# A word that sorts holds a value, and under it the first bits of an exposure, which keep 9 digits.
_VALUE_BITS, _EXPOSURE_BITS = np.uint64(24), np.uint64(40)
_DROPPED_BITS = np.uint64(23)  # of a float, whose sign is dropped too


class Exposed(NamedTuple):
    """Some streams, end to end."""

    values: Floats  # NaN if left out
    exposure: Floats  # as long as the values, or else as every stream
    offsets: Integers
    cells: Cells

    def owners(self) -> Integers:
        """Return the stream of each value."""
        return np.repeat(np.arange(len(self.cells)), np.diff(self.offsets))

    def exposures(self) -> Floats:
        """Return the exposure of each value."""
        shared = len(self.exposure) != len(self.values)
        return np.tile(self.exposure, len(self.cells)) if shared else self.exposure

    def sample(self) -> Sample:
        """Return the streams as a sample, in order of value and then of exposure."""
        lengths, exposure = np.diff(self.offsets), self.exposures()
        are_rows = np.all(lengths == lengths[0]) and np.all(self.cells[:, EQUAL] > 0)
        if are_rows and self.values.max() < 2 ** int(_VALUE_BITS):
            values, exposure = _sorted_in_words(self.values, exposure, len(lengths))
            return Sample(values, exposure, np.ones(len(values)), lengths)
        owners = self.owners()
        used = np.flatnonzero(~np.isnan(self.values) & (self.cells[owners, EQUAL] > 0))
        used = used[np.lexsort((exposure[used], self.values[used], owners[used]))]
        sizes = np.bincount(owners[used], minlength=len(self.cells))
        return Sample(self.values[used], exposure[used], np.ones(len(used)), sizes)


def _sorted_in_words(values: Floats, exposure: Floats, rows: int) -> tuple[Floats, Floats]:
    """Sort each row by value and then by exposure.

    By `lexsort`, the benchmark of a shared dispersion with exposure takes 2.6 times as long.
    """
    half = np.uint64(2 ** (int(_DROPPED_BITS) - 1))
    words = values.astype(np.uint64) << _EXPOSURE_BITS
    words |= (exposure.view(np.uint64) + half) >> _DROPPED_BITS
    words.reshape(rows, -1).sort()
    rounded = (words << _VALUE_BITS >> np.uint64(1)).view(np.float64)
    return (words >> _EXPOSURE_BITS).astype(np.float64), rounded


def exposed_blocks(layout: Layout, runner: Runner) -> list[Span]:
    if isinstance(layout, Ragged | Seasonal):
        return layout.blocks(Runner(1), True)
    values = runner.block_size(layout.size * layout.longest, _BLOCK // 2, _BLOCK)
    return spans(layout.size, values // (layout.longest or 1) + 1)


def without_unexposed(counts: Counts, exposure: Any) -> Counts:
    if exposure.min(initial=1) > 0:
        return counts
    return counts.without(exposure == 0).without(np.isnan(exposure), MISSING)


def read_exposed(layout: Layout, streams: Streams) -> Exposed:
    """Some streams' values and exposures end to end, with their median cells."""
    counts, lengths = layout.gather(streams)
    exposure: Any = counts.exposure
    if lengths is None and len(exposure) > 1 and not exposure.strides[0]:
        exposure = exposure[0]
    exposure = np.ascontiguousarray(exposure, np.float64)
    counts = without_unexposed(counts, exposure)
    plain: Layout
    if lengths is None:
        plain = Dense(counts, (1,), layout.nan_policy)
        offsets = np.arange(plain.size + 1) * counts.values.shape[1]
    else:
        offsets = np.r_[0, np.cumsum(lengths)]
        plain = Ragged(counts, offsets[:-1], offsets[1:], layout.nan_policy)
    cells = plain.cells((0, plain.size), Runner(1))
    leave_short_unanswered(cells, layout.fewest)
    return Exposed(counts.floats().reshape(-1), exposure.reshape(-1), offsets, cells)


def exposed_sample(layout: Layout, streams: Integers, runner: Runner) -> Sample:
    pieces = spans(len(streams), _SAMPLED_AT_ONCE // (layout.longest or 1) + 1)
    parts = [
        slice(*span) if len(streams) == layout.size else streams[slice(*span)] for span in pieces
    ]
    return Sample.joined(runner.map(lambda part: read_exposed(layout, part).sample(), parts))


class SparseExposed(Gathered):
    """The rows of a CSR or CSC matrix. `exposure` broadcasts to it, and may be sparse too."""

    def __init__(self, matrix: Any, exposure: Any, shape: tuple[int, ...], nan_policy: str) -> None:
        self.matrix, self.exposure, self.nan_policy = matrix, exposure, nan_policy
        self._rows_first: Any = None
        super().__init__(Grid(shape), matrix.shape[1], matrix.shape[0] * matrix.shape[1])

    def gather(self, streams: Streams) -> tuple[Counts, None]:
        if self._rows_first is None:
            dense = isinstance(self.exposure, np.ndarray)
            self._rows_first = (
                self.matrix.tocsr(),
                self.exposure if dense else self.exposure.tocsr(),
            )
        matrix, exposure = self._rows_first
        rows = numbers_of(streams)
        values, of_rows = matrix[rows].toarray(), exposure[rows if exposure.shape[0] > 1 else [0]]
        of_rows = of_rows if isinstance(of_rows, np.ndarray) else of_rows.toarray()
        return Counts(values, exposure=np.broadcast_to(of_rows, values.shape)), None
