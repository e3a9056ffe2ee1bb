"""The median cells that a fit keeps, from which all else is computed on demand."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastumed._kernels.counting.cells import CELL_COLUMNS, pack, split_umeds, unpack
from fastumed._streams.counts import MISSING
from fastumed._util.threads import spans
from fastumed._util.types import Array, Cells, Floats, Integers, Packed, Span

STREAMS_AT_ONCE = 2**17  # where NumPy needs temporary arrays, so that those stay small
# The columns of an array of cells. In a cell without an answer EQUAL is 0, and BELOW holds the
# reason: 0 for no values, or else MISSING or CLIPPED.
K, BELOW, EQUAL, N = CELL_COLUMNS
_MOST_BITS = 20  # for each of a cell's three counts, which then leave some of a word for k
_FEW_STREAMS = 64  # up to here, packing costs more than it saves


def leave_short_unanswered(cells: Cells, fewest: int) -> None:
    if fewest > 1:
        short = cells[:, N] < fewest
        for column, mark in (K, 0), (BELOW, MISSING), (EQUAL, 0):
            np.copyto(cells[:, column], mark, where=short)


def umeds_of(cells: Cells) -> Floats:
    k, offset = split_umeds(cells)
    return k + offset


class CellStore:
    """A word a stream; a block that does not fit is kept as it came."""

    def __init__(self, size: int, longest: int) -> None:
        self.size = size
        self._bits = longest.bit_length() or 1
        self._wide: dict[int, Cells] = {}
        packs = self._bits <= _MOST_BITS and size > _FEW_STREAMS
        self._words = np.empty(size, np.uint64) if packs else None

    @classmethod
    def of(cls, cells: Cells) -> "CellStore":
        store = cls(len(cells), int(cells[:, N].max(initial=0)))
        store.put(0, cells)
        return store

    def room(self, span: Span) -> Packed | None:
        """Words for a kernel to fill, unless some cell has already failed to fit."""
        if self._words is None or self._wide:
            return None
        return self._words[slice(*span)], self._bits

    def put(self, start: int, cells: Cells) -> Cells | Packed:
        """Return the cells as they are kept."""
        if self._words is not None:
            packed = self._words[start : start + len(cells)], self._bits
            if pack(cells, *packed):
                return packed
        self._wide[start] = cells
        return cells

    def get(self, start: int, stop: int) -> Cells:
        if self._words is None:
            cells = np.empty((stop - start, 4), np.int64)
        else:
            cells = unpack(self._words[start:stop], self._bits)
        for first, block in list(self._wide.items()):
            low, high = max(first, start), min(first + len(block), stop)
            if low < high:
                cells[low - start : high - start] = block[low - first : high - first]
        return cells

    def take(self, places: slice | Integers) -> Cells:
        if isinstance(places, slice):
            return self.get(*places.indices(self.size)[:2])
        if self._words is None:
            cells = np.empty((len(places), 4), np.int64)
        else:
            cells = unpack(self._words[places], self._bits)
        if self._wide and len(places):
            least, most = places.min(), places.max()
            for first, block in list(self._wide.items()):
                if first <= most and least < first + len(block):
                    inside = (places >= first) & (places < first + len(block))
                    cells[inside] = block[places[inside] - first]
        return cells

    def words(self, places: slice | Integers) -> Array | None:
        """Return a number for each of some cells that tells it from all others, if there is one."""
        return None if self._words is None or self._wide else self._words[places]

    def batches(self) -> Iterator[tuple[slice, Cells]]:
        for start, stop in spans(self.size, STREAMS_AT_ONCE):
            yield slice(start, stop), self.get(start, stop)

    def read(self, function: Callable[[Cells], Array], dtype: type) -> Array:
        result: Array = np.empty(self.size, dtype)
        for place, cells in self.batches():
            result[place] = function(cells)
        return result

    def record(self) -> dict[str, Any]:
        return {"size": self.size, "bits": self._bits, "words": self._words, "wide": self._wide}

    @classmethod
    def from_record(cls, size: int, bits: int, words: Any, wide: dict[int, Cells]) -> "CellStore":
        store = cls(0, 0)
        store.size, store._bits, store._words, store._wide = size, bits, words, wide
        return store
