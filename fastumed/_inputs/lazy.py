"""Dask arrays, and their chunks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.arrays import as_counts
from fastumed._inputs.base import ArrayInput, Input
from fastumed._inputs.labels import Labels
from fastumed._inputs.sparse import SparseInput, is_sparse
from fastumed._streams.counts import Counts, Position, plain_position
from fastumed._util.types import Array, Floats


class LazyInput(Input):
    def __init__(self, array: Any, labels: Labels) -> None:
        as_counts(np.empty(0, array.dtype))
        self.array = array
        self.shape = array.shape
        self.labels = labels

    def counts(self) -> Counts:
        raise TypeError(
            "only fit, umed, pvalues and outliers take a Dask array, and not all in every form; "
            "pass x.compute()"
        )

    def map_blocks(self, function: Callable[..., Array], arrays: list[Floats], dtype: type) -> Any:
        """`function(counts, *arrays)` on each checked chunk, with its share of `arrays`."""
        import dask.array as da

        def chunked(values: Floats) -> Any:
            pairs = zip(values.shape, self.array.chunks, strict=True)
            return da.from_array(values, tuple((1,) if n == 1 else extents for n, extents in pairs))

        meta = np.empty((0,) * self.array.ndim, dtype)
        return da.map_blocks(
            _score_chunk, function, self.array, *map(chunked, arrays), dtype=dtype, meta=meta
        )


class _ChunkPlace(Labels):
    def __init__(self, origin: tuple[Any, ...], where: str) -> None:
        self.origin, self.where = origin, where

    def describe(self, position: Position) -> str:
        if any(math.isnan(start) for start in self.origin):
            return f"{plain_position(position)} of {self.where}"
        return plain_position(tuple(int(a + b) for a, b in zip(position, self.origin, strict=True)))


def chunk_input(chunk: Any, origin: tuple[Any, ...], where: str) -> Input:
    """A chunk, whose errors give positions in the whole array."""
    data = SparseInput(chunk) if is_sparse(chunk) else ArrayInput(as_counts(chunk), Labels())
    data.labels = _ChunkPlace(origin, where)
    return data


def _score_chunk(
    function: Callable[..., Array], chunk: Any, *arrays: Floats, block_info: Any = None
) -> Array:
    origin = tuple(start for start, _ in block_info[1]["array-location"])
    data = chunk_input(chunk.toarray() if is_sparse(chunk) else chunk, origin, "a chunk")
    data.check("omit")
    return np.asarray(function(data.counts(), *arrays))
