"""Streams of different lengths: sequences, list columns, or flat values and offsets."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import ArrayInput, Input
from fastumed._inputs.columns import column_chunks
from fastumed._inputs.exposure import Exposure, as_reals
from fastumed._inputs.labels import Labels, labels_of
from fastumed._inputs.libraries import holds_numbers, plain
from fastumed._inputs.matching import contradicts, is_missing
from fastumed._inputs.units import in_numbers
from fastumed._streams.base import Layout
from fastumed._streams.composite import Chain
from fastumed._streams.counts import Counts, Position, join
from fastumed._streams.in_memory import Ragged
from fastumed._util.arguments import as_positions
from fastumed._util.libraries import library_of, library_of_table
from fastumed._util.types import Array, Integers


class _Part(NamedTuple):
    """Some streams end to end, from one chunk of the input."""

    counts: Counts
    lengths: Integers
    nulls: Array | None = None  # which streams are themselves null


class _EndToEnd(Labels):
    """Names a flat position by its stream and its place in that."""

    def __init__(self, streams: Labels, lengths: Integers, first: int = 0) -> None:
        self._streams, self._lengths, self._first = streams, lengths, first

    def describe(self, position: Position) -> str:
        stream = int(np.searchsorted(np.cumsum(self._lengths), position[0], side="right"))
        place = position[0] - int(self._lengths[:stream].sum())
        return f"{self._streams.describe((self._first + stream, place))}, as (stream, value)"


class RaggedInput:
    """What `fit_ragged` was given, in one part or several."""

    def __init__(self, streams: Any, offsets: Any) -> None:
        self.labels, self._offsets = Labels(), offsets
        self._whole: tuple[Counts, Integers] | None = None
        if offsets is not None:
            self._parts = [_from_offsets(streams, offsets)]
        elif not library_of(streams):
            self._parts = [_from_sequence(streams)]
        else:
            self.labels, self._parts = labels_of(streams), list(_from_column(plain(streams)))

    def whole(self) -> tuple[Counts, Integers]:
        """Return the values of all the streams, and their lengths."""
        if self._whole is None:
            parts = self._parts or [_from_sequence([])]
            counts, lengths, _ = zip(*parts, strict=True)
            self._whole = join(counts), np.concatenate(lengths)
        return self._whole

    def flat_exposure(self, exposure: Any) -> Any:
        """Return an exposure that is laid out as the streams are, end to end."""
        exposure = in_numbers(exposure)[0]
        if self._offsets is not None or isinstance(exposure, Real):
            return exposure
        try:
            given = RaggedInput(exposure, None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"exposure must be laid out as the streams are: {error}") from None
        (counts, lengths), ours = given.whole(), self.whole()[1]
        if len(lengths) != len(ours):
            raise ValueError(f"exposure has {len(lengths)} streams, but there are {len(ours)}")
        if contradicts(self.labels.index(0), given.labels.index(0)):
            raise ValueError("exposure is not labelled as the streams are; align them")
        for place in np.flatnonzero(lengths != ours)[:1]:
            raise ValueError(
                f"stream {place} has {ours[place]} values, but its exposure has {lengths[place]}"
            )
        return as_reals(counts)

    def flat(self) -> Input:
        """Return all the values, end to end."""
        counts, lengths = self.whole()
        return ArrayInput(counts, _EndToEnd(self.labels, lengths))

    def exposed_layout(self, exposure: Exposure, nan_policy: str) -> Layout:
        self.check(nan_policy)
        counts, lengths = self.whole()
        stops = np.cumsum(lengths)
        return Ragged(exposure.beside(counts), stops - lengths, stops, nan_policy)

    def layout(self, nan_policy: str) -> Layout:
        if nan_policy == "raise" and any(part.nulls is not None for part in self._parts):
            self.check(nan_policy)
        layouts = []
        for counts, lengths, _ in self._parts:
            stops = np.cumsum(lengths)
            layouts.append(Ragged(counts, stops - lengths, stops, nan_policy))
        return Chain(layouts).checked_by(lambda: self.check(nan_policy))

    def check(self, nan_policy: str) -> None:
        first = 0
        for part in self._parts:
            self._check_part(part, first, nan_policy)
            first += len(part.lengths)

    def _check_part(self, part: _Part, first: int, nan_policy: str) -> None:
        if part.nulls is not None:
            Counts(part.lengths, part.nulls, True).check(
                nan_policy, lambda at: self.labels.describe((first + at[0],))
            )
        part.counts.check(nan_policy, _EndToEnd(self.labels, part.lengths, first).describe)


def _from_offsets(values: Any, offsets: Any) -> _Part:
    counts = adapt(values).counts()
    edges = as_positions("offsets", offsets)
    if counts.values.ndim != 1:
        raise ValueError(f"with offsets, the values must be flat, not {counts.values.shape}")
    if edges.ndim != 1 or not edges.size:
        raise ValueError("offsets must be flat, with one entry more than there are streams")
    for place in np.flatnonzero(edges[1:] < edges[:-1])[:1] + 1:
        raise ValueError(
            f"offsets must not decrease, but offsets[{place}] is {edges[place]}, "
            f"after {edges[place - 1]}"
        )
    if edges[0] != 0 or edges[-1] != len(counts.values):
        raise ValueError(
            f"offsets must run from 0 to the number of values, {len(counts.values)}, "
            f"not from {edges[0]} to {edges[-1]}"
        )
    return _Part(counts, np.diff(edges).astype(np.int64))


def _from_alike(streams: list[Any]) -> Counts | None:
    """Join plain lists, or flat arrays of one dtype, without a step of Python for each.

    Without it, the benchmark of a list of 200,000 arrays takes four times as long.
    """
    kinds = set(map(type, streams))
    with suppress(TypeError, ValueError):  # the slow way names the stream at fault
        if kinds == {np.ndarray} and streams[0].dtype.kind in "biuf" and streams[0].ndim == 1:
            return Counts(np.concatenate(streams, casting="no"))
        if kinds and kinds <= {list, tuple}:
            counts = adapt(list(chain.from_iterable(streams))).counts()
            return counts if counts.values.ndim == 1 else None
    return None


def _from_sequence(streams: Any) -> _Part:
    """Read a sequence whose items are streams of any container, or None for a null one."""
    is_other = isinstance(streams, str | Mapping) or library_of_table(streams)
    if is_other or not isinstance(streams, Iterable):
        raise TypeError(f"streams must be a sequence of arrays, not {type(streams).__name__}")
    streams = list(streams)
    if (alike := _from_alike(streams)) is not None:
        return _Part(alike, np.fromiter(map(len, streams), np.int64, len(streams)))
    parts, nulls = [], []
    for place, stream in enumerate(streams):
        if holds_numbers(stream):
            counts = Counts(stream)
        else:
            if stream is None:
                nulls.append(place)
            try:
                counts = adapt([] if stream is None else stream).counts()
            except TypeError as error:
                raise TypeError(f"stream {place}: {error}") from None
        if counts.values.ndim != 1:
            raise ValueError(
                f"each stream must be flat, but stream {place} has shape {counts.values.shape}. "
                "For flat values, pass offsets= too."
            )
        parts.append(counts)
    lengths = np.array([len(counts.values) for counts in parts], np.int64)
    whole = join(parts) if parts else Counts(np.empty(0, np.int64))
    return _Part(whole, lengths, np.isin(np.arange(len(parts)), nulls) if nulls else None)


def _from_column(column: Any) -> Iterator[_Part]:
    """Read a plain column of lists."""
    if isinstance(column, np.ndarray):
        streams = (s if isinstance(s, Sized) or not is_missing(s) else None for s in column)
        yield _from_sequence(streams)
        return
    if "list" not in str(column.type).partition("<")[0]:
        raise TypeError(
            f"expected a column of lists, not of {column.type}; for flat values, pass offsets="
        )
    import pyarrow.compute as pc

    for chunk in column.chunks:
        lengths = pc.list_value_length(chunk).fill_null(0).to_numpy().astype(np.int64)
        nulls = chunk.is_null().to_numpy(False) if chunk.null_count else None
        yield _Part(join(column_chunks(chunk.flatten())), lengths, nulls)
