"""Dask arrays, and their chunks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.labels import Labels
from fastumed._streams.counts import Counts, Position, as_counts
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


def check_chunk(counts: Counts, nan_policy: str, origin: tuple[Any, ...], where: str) -> None:
    def describe(at: Position) -> str:
        if any(math.isnan(start) for start in origin):
            return f"{Labels().describe(at)} of {where}"
        return Labels().describe(tuple(int(a + b) for a, b in zip(at, origin, strict=True)))

    counts.check(nan_policy, describe)


def _score_chunk(
    function: Callable[..., Array], chunk: Any, *arrays: Floats, block_info: Any = None
) -> Array:
    counts = as_counts(chunk)
    origin = tuple(start for start, _ in block_info[1]["array-location"])
    check_chunk(counts, "omit", origin, "a chunk")
    return np.asarray(function(counts, *arrays))
