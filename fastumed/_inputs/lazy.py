"""Dask arrays, and their chunks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.base import ArrayInput, Input, as_counts
from fastumed._inputs.labels import Labels
from fastumed._inputs.sparse import SparseInput, is_sparse
from fastumed._streams.counts import Counts, Position, plain_position
from fastumed._util.types import Place


class LazyInput(Input):
    """A Dask array, which is read a chunk at a time."""

    def __init__(self, array: Any, labels: Labels) -> None:
        as_counts(np.empty(0, array.dtype))  # refuses a wrong dtype now, and not in a worker
        self.array = array
        self.shape = array.shape
        self.labels = labels

    def counts(self) -> Counts:
        raise TypeError(
            "this call needs x in memory, but x is a Dask array; pass x.compute(). "
            "fit, fit_seasonal, fit_rolling, umed and scoring take a Dask array as it is."
        )

    def map_chunks(self, function: Callable[..., Any], meta: Any, *others: Any) -> Any:
        """Return a Dask array of `function(chunk's input, its origin, *the others' chunks)`."""
        import dask.array as da
        from dask import delayed

        # Delayed, so that the graph holds it once.
        shared = delayed(function, traverse=False)
        return da.map_blocks(_on_chunk, self.array, shared, *others, dtype=meta.dtype, meta=meta)


class _ChunkPlace(Labels):
    """Names a position in a chunk by its place in the whole array."""

    def __init__(self, origin: tuple[Any, ...], where: str) -> None:
        self.origin, self.where = origin, where

    def describe(self, position: Position) -> str:
        if any(math.isnan(start) for start in self.origin):
            return f"{plain_position(position)} of {self.where}"
        return plain_position(tuple(int(a + b) for a, b in zip(position, self.origin, strict=True)))


def chunk_input(chunk: Any, origin: tuple[Any, ...], where: str) -> Input:
    """Return a chunk as an input whose errors give positions in the whole array."""
    data = SparseInput(chunk) if is_sparse(chunk) else ArrayInput(as_counts(chunk), Labels())
    data.labels = _ChunkPlace(origin, where)
    return data


def _on_chunk(
    chunk: Any, function: Callable[..., Any], *others: Any, block_info: Any = None
) -> Any:
    origin = tuple(start for start, _ in block_info[0]["array-location"])
    return function(chunk_input(chunk, origin, "a chunk"), origin, *others)


class RowsOfChunks:
    """Reads a Dask array forwards along an axis, or along none, and computes each chunk once."""

    def __init__(self, array: Any, along: tuple[int, ...], name: str) -> None:
        self._array, self._name = array, name
        self._axis = along[0] if along else None
        self._span, self._rows = (0, 0), np.empty(0)

    def holding(self, place: Place) -> tuple[Input, Place]:
        """Return whole chunks in memory that hold a block, and its place in them."""
        origin = [0] * len(place)
        if self._axis is None:
            return chunk_input(self._array.compute(), tuple(origin), self._name), place
        axis, wanted = self._axis, place[self._axis]
        first, stop = self._span
        if wanted.stop > stop:
            ends = np.cumsum(self._array.chunks[axis])
            last = int(ends[np.searchsorted(ends, wanted.stop)])
            before = (slice(None),) * axis
            rows = self._array[(*before, slice(stop, last))].compute()
            rows = rows.toarray() if is_sparse(rows) else rows
            if wanted.start < stop:  # the block starts in the rows that are held
                held = self._rows[(*before, slice(wanted.start - first, None))]
                rows = np.ma.concatenate([held, rows], axis)
            first = min(wanted.start, stop)
            self._span, self._rows = (first, last), rows
        origin[axis] = first
        shifted = (
            *place[:axis],
            slice(wanted.start - first, wanted.stop - first),
            *place[axis + 1 :],
        )
        return chunk_input(self._rows, tuple(origin), self._name), shifted
