"""Scoring a whole input: dense, sparse or lazy."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.labels import ColumnNames
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.libraries import long_table
from fastumed._inputs.sparse import SparseInput
from fastumed._kernels.counting.source import Refused
from fastumed._scoring.alignment import NewValues
from fastumed._scoring.scorer import Scorer
from fastumed._streams.counts import Counts, changed_input
from fastumed._util.threads import cut_up, spans
from fastumed._util.types import Array, Flags, Floats, Integers, Place, Span

Result = TypeVar("Result")

# The number of values in a block. P-values go over a block several times, so it must fit the cache.
_FOR_PVALUES, _FOR_FLAGS = 2**17, 2**22
# polars and Arrow keep flags as bits. To save memory, they are handed this many bytes at a time.
_UNPACKED = 2**24


class Hits(NamedTuple):
    """Flagged values."""

    positions: list[Integers]
    counts: Array
    expected: Floats
    pvalues: Floats


class Pass:
    """A scorer's pass over some values. For a Dask chunk, `origin` is its place in the whole."""

    def __init__(self, scorer: Scorer, new: NewValues, origin: Sequence[Any] = ()) -> None:
        self._scorer, self._new, self._data = scorer, new, new.data
        if isinstance(self._data, SparseInput) and len(self._data.shape) != 2:
            raise TypeError("a sparse array can be scored only if it has two dimensions; reshape x")
        self._origin = origin or (0,) * len(self._data.shape)
        self._along = [axis for axis, steps in enumerate(new.steps) if steps is None]
        self._order, self.ndim = self._data.order(), len(new.steps)
        self._partial = self._data.partial if 0 in new.along else None

    def _map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        try:
            return self._scorer.runner.map(function, items)
        except Refused:
            pass
        self._data.check("omit")
        raise changed_input()

    def _read(self, place: Place) -> tuple[Counts, Integers, Array | None]:
        """Return a block, its streams and its exposure, with the axes in memory order."""
        counts = self._data.block(place).apply(lambda array: array.transpose(self._order))
        streams = self._new.streams_in(place, self._origin).transpose(self._order)
        exposure = self._new.exposure
        return (
            counts,
            streams,
            None if exposure is None else exposure.block(place).transpose(self._order),
        )

    def _empty(self, shape: Sequence[int], dtype: type) -> Array:
        ordered: Array = np.empty([shape[axis] for axis in self._order], dtype)
        return ordered.transpose(np.argsort(self._order))

    @contextmanager
    def _writing(self, result: Array, place: Place) -> Iterator[Array]:
        """Yield a contiguous array whose contents become a block of the result."""
        part = (result[place] if place else result).transpose(self._order)
        out = part if part.flags.c_contiguous else np.empty(part.shape, part.dtype)
        yield out
        if out is not part:
            part[...] = out

    def _are_excused(self, positions: list[Integers], values: Array) -> Flags:
        """Tell which values of partial periods could only be too low, which says nothing."""
        streams, exposure = self._locate(positions, len(values))
        known = np.flatnonzero(streams >= 0)
        excused = np.full(len(values), self._scorer.alternative == "less")
        if self._scorer.alternative == "two-sided" and len(known):
            exposure = None if exposure is None else exposure[known]
            excused[known] = values[known] < self._scorer.expected(streams[known], exposure)
        return excused

    def _excusing(self, result: Array, score: float) -> Array:
        """Give those values a score that flags nothing."""
        for row in [] if self._partial is None else np.flatnonzero(self._partial).tolist():
            place = slice(row, row + 1), *(slice(0, extent) for extent in result.shape[1:])
            at = [along.ravel() for along in np.mgrid[place]]
            excused = self._are_excused(at, self._data.block(place).values.ravel())
            excused &= ~np.isnan(result[place].ravel())
            result[tuple(along[excused] for along in at)] = score
        return result

    def pvalues(self) -> Floats:
        result = self._empty(self._data.shape, float)

        def fill(place: Place) -> None:
            counts, streams, exposure = self._read(place)
            with self._writing(result, place) as out:
                self._scorer.pvalues(counts.floats(out), streams, exposure)

        self._map(fill, cut_up(result.shape, self._order, self._along, _FOR_PVALUES))
        return self._excusing(result, 1)

    def _flag_blocks(self, shape: Sequence[int]) -> list[Place]:
        """Return large blocks where thresholds serve, and small ones where values get p-values."""
        if not self._along:
            self._scorer.expect_many(math.prod(self._data.shape))
            return cut_up(shape, self._order, self._along, _FOR_PVALUES // 2)
        if self._new.exposure:
            most = _FOR_FLAGS // 4
        else:
            most = _FOR_FLAGS if self._data.is_array else _FOR_FLAGS // 8
            self._scorer.expect_rows(math.prod(self._data.shape))
        size = self._scorer.runner.block_size(math.prod(shape), most // 2, most)
        return cut_up(shape, self._order, self._along, size)

    def flags(self, rows: Span | None = None) -> Array:
        """Return the flags of all the values, or of some positions on the first axis."""
        shape = self._data.shape
        result = self._empty(shape if rows is None else (rows[1] - rows[0], *shape[1:]), bool)

        def fill(place: Place) -> None:
            with self._writing(result, place) as out:
                if rows is not None:
                    place = slice(rows[0] + place[0].start, rows[0] + place[0].stop), *place[1:]
                self._scorer.write_flags(*self._read(place), out)

        self._map(fill, self._flag_blocks(result.shape))
        return self._excusing(result, False)

    def in_whole(self, positions: list[Integers]) -> list[Integers]:
        return [at + first for at, first in zip(positions, self._origin, strict=True)]

    def _locate(self, positions: list[Integers], count: int) -> tuple[Integers, Floats | None]:
        """Return the streams and the exposures of some values."""
        streams, exposure = self._new.streams_at(self.in_whole(positions)), self._new.exposure
        exposures = (
            None
            if exposure is None
            else np.broadcast_to(exposure.at(positions), count).astype(np.float64)
        )
        return np.broadcast_to(streams, count), exposures

    def _hits(self, positions: list[Integers], counts: Counts, scored: bool) -> Hits:
        if self._partial is not None:
            kept = ~self._partial[positions[0]]
            kept[~kept] = ~self._are_excused([at[~kept] for at in positions], counts.values[~kept])
            positions, counts = [at[kept] for at in positions], Counts(counts.values[kept])
        if not scored:
            return Hits(positions, counts.values, np.empty(0), np.empty(0))
        streams, exposure = self._locate(positions, len(counts.values))
        pvalues = self._scorer.pvalues(counts.floats(), streams, exposure)
        return Hits(positions, counts.values, self._scorer.expected(streams, exposure), pvalues)

    def hits(self, scored: bool = True) -> list[Hits]:
        """Return the flagged values of each block; with `scored`, their expectations and p-values
        too.
        """

        def in_block(place: Place) -> Hits:
            counts, streams, exposure = self._read(place)
            flags = np.empty(counts.values.shape, bool)
            self._scorer.write_flags(counts, streams, exposure, flags)
            found = np.flatnonzero(flags)
            at = np.unravel_index(found, flags.shape) if flags.ndim else ()
            positions = [
                at[self._order.index(axis)] + part.start for axis, part in enumerate(place)
            ]
            values = counts.values[at] if at else counts.values.reshape(-1)[found]
            return self._hits(positions, Counts(values), scored and bool(self._along))

        def score(span: Span) -> Hits:
            positions = [at[slice(*span)] for at in found.positions]
            return self._hits(positions, Counts(found.counts[slice(*span)]), True)

        if isinstance(self._data, SparseInput) and self._scorer.passes_zeros(
            bool(self._new.exposure)
        ):
            return self._stored_hits(self._data, scored)
        parts = self._map(in_block, self._flag_blocks(self._data.shape))
        if self._along or not scored:
            return parts
        # These blocks are small, and scoring the few hits of each would hold the GIL.
        found = joined(parts, self.ndim)
        runner = self._scorer.runner
        size = runner.block_size(len(found.counts), _FOR_PVALUES // 64, _FOR_PVALUES // 4)
        return self._map(score, spans(len(found.counts), size)) or parts

    def _stored_hits(self, data: SparseInput, scored: bool) -> list[Hits]:
        def among(span: Span) -> Hits:
            positions, counts = data.entries(span)
            flags = np.empty(len(counts.values), bool)
            self._scorer.write_flags(counts, *self._locate(positions, len(flags)), flags)
            return self._hits([at[flags] for at in positions], Counts(counts.values[flags]), scored)

        stored = int(data.matrix.indptr[-1])
        self._scorer.expect_many(stored)
        return self._map(among, spans(stored, _FOR_PVALUES))

    def sparse_flags(self, kind: Any) -> Any:
        rows, columns = joined(self.hits(scored=False), 2).positions
        return kind((np.ones(len(rows), bool), (rows, columns)), self._data.shape)


def joined(parts: list[Hits], ndim: int) -> Hits:
    if not parts:
        nothing = np.empty(0, np.int64)
        return Hits([nothing] * ndim, nothing, np.empty(0), np.empty(0))
    positions, *columns = zip(*parts, strict=True)
    return Hits(
        list(map(np.concatenate, zip(*positions, strict=True))), *map(np.concatenate, columns)
    )


def _score_chunk(
    score: Callable[[Pass], Any],
    scorer: Scorer,
    steps: Any,
    data: Input,
    origin: Any,
    *exposure: Any,
) -> Any:
    new = NewValues(data, steps, None, None, None)  # type: ignore[arg-type]
    if exposure:
        new = new.exposed(exposure[0], scorer.counts_trials)
    return score(Pass(scorer.on_one_thread(), new, origin))


def _lazily(score: Callable[[Pass], Any], scorer: Scorer, new: NewValues, dtype: type) -> Any:
    data: Any = new.data
    others = [new.exposure.chunked_like(data.array)] if new.exposure else []
    meta: Array = np.empty((0,) * len(data.shape), dtype)
    return data.map_chunks(partial(_score_chunk, score, scorer, new.steps), meta, *others)


def pvalues(scorer: Scorer, new: NewValues) -> Any:
    data = new.data
    if isinstance(data, LazyInput):
        result = _lazily(Pass.pvalues, scorer, new, float)
    else:
        if isinstance(data, SparseInput):
            data.check_dense()
        result = Pass(scorer, new).pvalues()
    return new.finish(result, "pvalue")


def outliers(scorer: Scorer, new: NewValues) -> Any:
    data = new.data
    if isinstance(data, LazyInput):
        return new.finish(_lazily(Pass.flags, scorer, new, bool), "outlier")
    if isinstance(data, SparseInput):
        return data.like(Pass(scorer, new).sparse_flags(type(data.matrix)).tocsr())
    scoring = Pass(scorer, new)
    if isinstance(data.labels, ColumnNames) and math.prod(data.shape) > _UNPACKED:
        parts = spans(data.shape[0], max(_UNPACKED // math.prod(data.shape[1:]), 1))
        return data.labels.stack([new.finish(scoring.flags(rows), "outlier") for rows in parts])
    return new.finish(scoring.flags(), "outlier")


def _chunk_hits(scoring: Pass) -> Array:
    """Return the hits in an array of one object, since Dask wants an array from each chunk."""
    boxed = np.empty((1,) * scoring.ndim, object)
    boxed[(0,) * scoring.ndim] = [
        h._replace(positions=scoring.in_whole(h.positions)) for h in scoring.hits()
    ]
    return boxed


def flagged(scorer: Scorer, new: NewValues, library: str) -> Any:
    """Return the table of flagged values, in the order that the alignment asks for."""
    data = new.data
    if isinstance(data, LazyInput):
        if any(map(math.isnan, data.shape)):
            raise ValueError("the shape of x is unknown; call x.compute_chunk_sizes() first")
        boxes = _lazily(_chunk_hits, scorer, new, object).compute()
        parts = [hits for box in np.ravel(boxes) for hits in box]
    else:
        parts = Pass(scorer, new).hits()
    hits = joined(parts, len(data.shape))
    keys = new.sort_keys(hits.positions)
    order: Any = slice(None)
    if keys and len(keys[0]):
        flat = np.ravel_multi_index(keys, [key.max() + 1 for key in keys])
        order = np.argsort(flat) if np.any(flat[1:] < flat[:-1]) else order
    counts = hits.counts[order]
    columns = {
        "count": counts.astype(np.int64) if counts.max(initial=0) < 2.0**63 else counts,
        "expected": hits.expected[order],
        "pvalue": hits.pvalues[order],
    }
    return long_table(new.describe([at[order] for at in hits.positions]), columns, library)
