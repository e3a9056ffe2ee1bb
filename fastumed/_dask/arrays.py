"""Task graphs over Dask arrays."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from fastumed._api.statistics import statistic_of
from fastumed._counts import Counts, Position, as_counts
from fastumed._dask.tree import merge_in_tree
from fastumed._estimation import Solution, solve, stream_parameter
from fastumed._inputs.base import LazyInput
from fastumed._inputs.labels import Labels
from fastumed._layouts.base import Grid, Layout
from fastumed._layouts.shards import Shards
from fastumed._layouts.stored import Dense
from fastumed._lazy_result import Blocks, LazyFit
from fastumed._placement import AlongAxes, check_parameter_labels
from fastumed._result import Recipe, result_shape
from fastumed._threads import Runner
from fastumed._typing import Array, Floats


def _check_chunk(counts: Counts, nan_policy: str, origin: tuple[Any, ...], where: str) -> None:
    def describe(at: Position) -> str:
        if any(math.isnan(start) for start in origin):
            return f"{Labels().describe(at)} of {where}"
        return Labels().describe(tuple(int(a + b) for a, b in zip(at, origin, strict=True)))

    counts.check(nan_policy, describe)


def _chunk_layout(
    chunk: Any, axes: tuple[int, ...], nan_policy: str, origin: tuple[Any, ...], where: str
) -> Layout:
    counts = as_counts(chunk)
    layout = Dense(counts, axes, nan_policy, in_memory_order=False)
    return layout.checked_by(lambda: _check_chunk(counts, nan_policy, origin, where))


def _read_chunk(read: Callable[[Layout], Any], chunk: Any, *placing: Any) -> Any:
    return read(_chunk_layout(chunk, *placing))


def _tally(layout: Layout) -> Shards:
    return Shards.of(layout, Runner(1))


def _merge(parts: list[Shards]) -> Shards:
    return reduce(lambda total, part: total.merged(part, Runner(1)), parts)


def _call(read: Callable[[Layout], Any], layout: Layout) -> Any:
    return read(layout)


def _map_streams(
    array: Any,
    axes: tuple[int, ...],
    nan_policy: str,
    reader: Callable[[tuple[slice, ...]], Callable[[Layout], Any]],
) -> Blocks:
    """`reader(place)(layout)`, delayed, for the streams of each block."""
    across = [axis for axis in range(array.ndim) if axis not in axes]
    blocks = Blocks(tuple(array.chunks[axis] for axis in across))
    chunks = array.to_delayed()
    origins = [np.r_[0, np.cumsum(extents)].tolist() for extents in array.chunks]
    for outer, place in blocks.places():
        pieces = []
        for inner in np.ndindex(*(array.numblocks[axis] for axis in axes)):
            numbers = dict(zip([*across, *axes], outer + inner, strict=True))
            index = tuple(numbers[axis] for axis in range(array.ndim))
            origin = tuple(starts[i] for starts, i in zip(origins, index, strict=True))
            pieces.append((chunks[index], axes, nan_policy, origin, f"chunk {index}"))
        if len(pieces) == 1:
            blocks.tasks.append(delayed(_read_chunk)(reader(place), *pieces[0]))
        else:
            tallies = [delayed(_read_chunk)(_tally, *piece) for piece in pieces]
            blocks.tasks.append(delayed(_call)(reader(place), merge_in_tree(_merge, tallies)))
    return blocks


def _check_sizes(array: Any, axes: tuple[int, ...]) -> None:
    if any(math.isnan(extent) for axis, extent in enumerate(array.shape) if axis not in axes):
        raise ValueError("the number of streams is unknown; call x.compute_chunk_sizes() first")


def _solve(recipe: Recipe, parameter: Floats, layout: Layout) -> Solution:
    flat = parameter.reshape(-1) if parameter.ndim else parameter
    return solve(layout, recipe.family, flat, recipe.method, Runner(1))


def fit_lazily(
    data: LazyInput, recipe: Recipe, labels: Labels, placement: AlongAxes, nan_policy: str
) -> LazyFit:
    _check_sizes(data.array, placement.axes)
    check_parameter_labels(recipe.family, labels, placement)
    shape = tuple(n for axis, n in enumerate(data.shape) if axis not in placement.axes)
    parameter = stream_parameter(recipe.family, Grid(shape), result_shape(shape, placement))

    def reader(place: tuple[slice, ...]) -> Callable[[Layout], Solution]:
        own = parameter.reshape(shape)[place] if parameter.ndim else parameter
        return partial(_solve, recipe, own)

    blocks = _map_streams(data.array, placement.axes, nan_policy, reader)
    return LazyFit(blocks, parameter, recipe, labels, placement)


def _umeds(layout: Layout) -> Floats:
    return statistic_of(layout, None, 1, Runner(1))


def umed_lazily(data: LazyInput, placement: AlongAxes, nan_policy: str) -> Any:
    _check_sizes(data.array, placement.axes)
    blocks = _map_streams(data.array, placement.axes, nan_policy, lambda place: _umeds)
    return blocks.array(np.asarray, float, placement)


def _score_chunk(
    function: Callable[..., Array], chunk: Any, *arrays: Floats, block_info: Any = None
) -> Array:
    counts = as_counts(chunk)
    origin = tuple(start for start, _ in block_info[1]["array-location"])
    _check_chunk(counts, "omit", origin, "a chunk")
    return np.asarray(function(counts, *arrays))


def score_lazily(
    function: Callable[..., Array], array: Any, arrays: list[Floats], dtype: type
) -> Any:
    def chunked(values: Floats) -> Any:
        pairs = zip(values.shape, array.chunks, strict=True)
        return da.from_array(values, tuple((1,) if n == 1 else extents for n, extents in pairs))

    meta = np.empty((0,) * array.ndim, dtype)
    return da.map_blocks(
        _score_chunk, function, array, *map(chunked, arrays), dtype=dtype, meta=meta
    )
