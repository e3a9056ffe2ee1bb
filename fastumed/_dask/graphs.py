"""Task graphs over Dask arrays."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import accumulate, pairwise
from operator import call
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask import delayed

from fastumed._inputs.exposure import Exposure
from fastumed._inputs.lazy import chunk_input
from fastumed._inputs.libraries.engines import merge_in_tree
from fastumed._scoring.alignment import AlongAxes
from fastumed._streams.base import Layout
from fastumed._streams.quantiles import statistic_of
from fastumed._streams.rolling import Rolling
from fastumed._streams.seasonal import Seasonal, Seasons
from fastumed._streams.shards import Shards
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats, Place


class Blocks:
    """A delayed task for each block of streams, in C order."""

    def __init__(self, chunks: tuple[tuple[int, ...], ...]) -> None:
        self.chunks = chunks
        self.shape = tuple(map(sum, chunks))
        self.tasks: list[Any] = []

    def places(self) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
        slices = [[slice(*ends) for ends in pairwise([0, *accumulate(c)])] for c in self.chunks]
        for index in np.ndindex(*map(len, self.chunks)):
            yield index, tuple(along[i] for along, i in zip(slices, index, strict=True))

    def mapped(self, function: Callable[[Any], Any]) -> "Blocks":
        blocks = Blocks(self.chunks)
        blocks.tasks = [delayed(function)(task) for task in self.tasks]
        return blocks

    def array(self, read: Callable[[Any], Array], dtype: type, alignment: Any) -> Any:
        """A Dask array of what `read` takes from each task's result."""
        pieces = np.empty(tuple(map(len, self.chunks)), object)
        for (index, place), task in zip(self.places(), self.tasks, strict=True):
            shape = tuple(along.stop - along.start for along in place)
            pieces[index] = da.from_delayed(delayed(_reshaped)(read, task, shape), shape, dtype)
        array = da.block(pieces.tolist())
        return da.expand_dims(array, alignment.axes) if alignment.keepdims else array


def _reshaped(read: Callable[[Any], Array], value: Any, shape: tuple[int, ...]) -> Array:
    return read(value).reshape(shape)


class Reading(NamedTuple):
    """How a chunk becomes streams."""

    axes: tuple[int, ...]
    nan_policy: str
    trials: bool = False
    seasons: Seasons | None = None

    def __call__(
        self, read: Callable[[Layout], Any], chunk: Any, exposure: Any, *place: Any
    ) -> Any:
        """What `read` makes of a chunk's streams. `place` locates the chunk for an error."""
        data = chunk_input(chunk, *place)
        lined_up = (
            None if exposure is None else Exposure(exposure, data, (), self.nan_policy, self.trials)
        )
        if self.seasons is not None:
            data.check(self.nan_policy)
            counts = data.block(tuple(slice(0, extent) for extent in data.shape))
            counts = counts if lined_up is None else lined_up.beside(counts)
            return read(Seasonal(counts, self.seasons, self.nan_policy, in_memory_order=False))
        if lined_up is not None:
            return read(lined_up.layout(self.axes, in_memory_order=False))
        return read(data.layout(self.axes, self.nan_policy, in_memory_order=False))


def with_whole_streams(array: Any, axes: tuple[int, ...]) -> Any:
    """Tallies keep neither exposures nor order, so these need each stream in one chunk."""
    if all(array.numblocks[axis] == 1 for axis in axes):
        return array
    if any(map(math.isnan, array.shape)):
        raise ValueError(
            "exposure and seasons need the shape of x; call x.compute_chunk_sizes() first"
        )
    return array.rechunk({axis: -1 if axis in axes else "auto" for axis in range(array.ndim)})


def _tally(layout: Layout) -> Shards:
    return Shards.of(layout, Runner(1))


def _merge(parts: list[Shards]) -> Shards:
    return reduce(lambda total, part: total.merged(part, Runner(1)), parts)


def map_streams(
    array: Any, exposure: Any, reading: Reading, reader: Callable[[Place], Any]
) -> Blocks:
    """`reader(place)(layout)`, delayed, for the streams of each block."""
    axes, seasons = reading.axes, reading.seasons
    across = [axis for axis in range(array.ndim) if axis not in axes or seasons]
    along = [axis for axis in axes if axis not in across]
    blocks = Blocks(
        tuple(
            (seasons.entries,) if seasons and axis in axes else array.chunks[axis]
            for axis in across
        )
    )
    chunks, read = array.to_delayed(), delayed(reading.__call__, traverse=False)
    exposures = np.array(None, ndmin=array.ndim) if exposure is None else exposure.to_delayed()
    origins = [np.r_[0, np.cumsum(extents)].tolist() for extents in array.chunks]
    for outer, place in blocks.places():
        pieces = []
        for inner in np.ndindex(*(array.numblocks[axis] for axis in along)):
            numbers = dict(zip([*across, *along], outer + inner, strict=True))
            index = tuple(numbers[axis] for axis in range(array.ndim))
            origin = tuple(starts[i] for starts, i in zip(origins, index, strict=True))
            exposure_chunk = exposures[
                tuple(min(i, n - 1) for i, n in zip(index, exposures.shape, strict=True))
            ]
            pieces.append((chunks[index], exposure_chunk, origin, f"chunk {index}"))
        if len(pieces) == 1:
            blocks.tasks.append(read(reader(place), *pieces[0]))
        else:
            total = merge_in_tree(_merge, [read(_tally, *piece) for piece in pieces])
            blocks.tasks.append(delayed(call)(reader(place), total))
    return blocks


def stream_shape(array: Any, axes: tuple[int, ...]) -> tuple[int, ...]:
    shape = tuple(extent for axis, extent in enumerate(array.shape) if axis not in axes)
    if any(map(math.isnan, shape)):
        raise ValueError("the number of streams is unknown; call x.compute_chunk_sizes() first")
    return shape


def _umeds(layout: Layout) -> Floats:
    return statistic_of(layout, None, 1, Runner(1))


def umed_lazily(array: Any, alignment: AlongAxes, nan_policy: str) -> Any:
    stream_shape(array, alignment.axes)
    blocks = map_streams(array, None, Reading(alignment.axes, nan_policy), lambda place: _umeds)
    return blocks.array(np.asarray, float, alignment)


class Windows(NamedTuple):
    """The arguments of a rolling fit, in steps."""

    axis: int
    lengths: Any  # one, or one for each position
    fewest: int


def _tail(chunk: Any, axis: int, length: int) -> Any:
    return chunk[(slice(None),) * axis + (slice(-length, None),)].copy()


def _joined(pieces: list[Any], axis: int) -> Any:
    masked = any(isinstance(piece, np.ma.MaskedArray) for piece in pieces)
    return pieces[0] if len(pieces) == 1 else (np.ma if masked else np).concatenate(pieces, axis)


def _read_windows(
    reading: Reading,
    windows: Windows,
    read: Callable[..., Any],
    lead: int,
    origin: Any,
    *pieces: Any,
) -> Any:
    """Joins a chunk to the `lead` values before it, and reads the windows that end in it."""
    axis, (values, exposures) = windows.axis, pieces
    data = chunk_input(_joined(values, axis), origin, "a chunk")
    data.check(reading.nan_policy)
    counts = data.counts()
    if exposures:
        exposure = Exposure(_joined(exposures, axis), data, (), reading.nan_policy, reading.trials)
        counts = exposure.beside(counts)
    lengths = windows.lengths
    if np.ndim(lengths):
        lengths = lengths[origin[axis] :][: data.shape[axis]]
    layout = Rolling(counts, axis, lengths, windows.fewest)
    numbers = layout.grid.unflatten(np.arange(layout.size))
    return read(layout, numbers[(slice(None),) * axis + (slice(lead, None),)].ravel())


def map_windows(
    array: Any, exposure: Any, reading: Reading, windows: Windows, reader: Callable[[Place], Any]
) -> Blocks:
    """`reader(place)(layout, streams)`, delayed, for each chunk and the window before it.

    `place` and the layout take in that window, and `streams` are the chunk's own. Only the ends of
    earlier chunks travel, so no worker ever holds a whole series.
    """
    axis, blocks, reach = windows.axis, Blocks(array.chunks), int(np.max(windows.lengths)) - 1
    sources = [source.to_delayed() for source in (array, exposure) if source is not None]
    read = delayed(partial(_read_windows, reading, windows), traverse=False)
    for index, place in blocks.places():
        lead = min(reach, place[axis].start)
        pieces: list[list[Any]] = [[], []]
        for chunks, parts in zip(sources, pieces, strict=False):
            at, wanted = list(index), lead
            parts.append(chunks[index])
            while wanted:
                at[axis] -= 1
                if taken := min(wanted, array.chunks[axis][at[axis]]):
                    parts.insert(0, delayed(_tail)(chunks[tuple(at)], axis, taken))
                wanted -= taken
        whole = tuple(
            slice(part.start - lead * (number == axis), part.stop)
            for number, part in enumerate(place)
        )
        origin = tuple(part.start for part in whole)
        blocks.tasks.append(read(reader(whole), lead, origin, *pieces))
    return blocks
