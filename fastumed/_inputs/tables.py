"""Columns and wide tables of any library, as counts."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from fastumed._inputs.base import ArrayInput, Input
from fastumed._inputs.columns import column_chunks
from fastumed._inputs.labels import Labels, labels_of
from fastumed._inputs.libraries import library_for
from fastumed._streams.base import Layout
from fastumed._streams.composite import Chain, Chunked, Rows
from fastumed._streams.counts import Counts, Position, join
from fastumed._util.types import Array, Column, Place, Span, Table

# Within both limits, copying blocks of a table costs less than visiting its columns one by one.
# Without that, the benchmarks of 5,000 polars columns take eight times as long.
_LONGEST_SHORT_COLUMN, _FEWEST_COLUMNS = 8192, 32


def _check_chunks(
    chunks: Sequence[Counts], nan_policy: str, labels: Labels, column: tuple[int, ...] = ()
) -> None:
    first = 0

    def describe(at: Position) -> str:
        return labels.describe((first + at[0], *column))

    for chunk in chunks:
        chunk.check(nan_policy, describe)
        first += len(chunk.values)


def _rows_of(chunks: Sequence[Counts], span: Span) -> Counts:
    (start, stop), parts = span, []
    for chunk in chunks:
        size = len(chunk.values)
        if start < size and stop > 0:
            parts.append(chunk.apply(itemgetter(slice(max(start, 0), stop))))
        start, stop = start - size, stop - size
    return join(parts or [chunks[0].apply(itemgetter(slice(0)))])


class ColumnInput(Input):
    """A Series or an Arrow array, which may lie in several chunks."""

    def __init__(self, column: Column) -> None:
        self._chunks, self.shape = column_chunks(column), (len(column),)
        self.labels = labels_of(column)

    def counts(self) -> Counts:
        return join(self._chunks)

    def block(self, place: Place) -> Counts:
        return _rows_of(self._chunks, (place[0].start, place[0].stop))

    def check(self, nan_policy: str) -> None:
        _check_chunks(self._chunks, nan_policy, self.labels)

    def _layout(self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool) -> Layout:
        if not axes:
            return super()._layout(axes, nan_policy, in_memory_order)
        return Chunked(self._chunks, nan_policy)


def _may_be_rounded(values: Array) -> bool:
    """Tell whether some float is so large that it may once have been another integer."""
    if values.dtype.kind != "f":
        return False
    return np.fmax.reduce(values, None, initial=0) >= 2.0 ** np.finfo(values.dtype).nmant


class _TableInput(Input):
    """A table with a stream in each column or in each row."""

    def __init__(self, table: Table) -> None:
        self._table, self._library = table, library_for(table)
        self.shape, self.labels = table.shape, labels_of(table)
        if table.shape[1] == 2:  # as the value_counts of polars gives
            dtypes = [str(getattr(c, "dtype", "")) for c in self._library.columns(table)]
            self.ends_in_row_counts = dtypes[0] != dtypes[1] == "UInt32"
        length, width = table.shape
        self._is_wide = 0 < length <= _LONGEST_SHORT_COLUMN and width >= _FEWEST_COLUMNS
        self._copy = self._library.copier(table) if self._is_wide else None
        self._chunks = None if self._copy else self._read_columns()

    def _read_columns(self) -> list[list[Counts]]:
        chunks, columns = [], self._library.columns(self._table)
        for name, column in zip(self.labels.index(1), columns, strict=True):
            try:
                chunks.append(column_chunks(column))
            except TypeError as error:
                raise TypeError(
                    f"column {name!r} holds no counts: {error}. "
                    f"Drop it with x.{self._library.drop.format(repr(name))}."
                ) from None
        return chunks

    @property
    def _columns(self) -> list[list[Counts]]:
        self._chunks = self._chunks or self._read_columns()
        return self._chunks

    def _copied(self, rows: slice, columns: slice) -> Counts | None:
        """Return a block as its library copies it, unless that might round a value."""
        if not (parts := self._copy and self._copy(rows, columns)):
            return None
        if not isinstance(parts[0], np.ndarray):
            whole = join(column_chunks(parts[0]))
            return whole.apply(lambda array: array.reshape(-1, self.shape[0]).T)
        return None if any(map(_may_be_rounded, parts)) else join(list(map(Counts, parts)))

    def block(self, place: Place) -> Counts:
        rows, columns = place
        if (counts := self._copied(rows, columns)) is not None:
            return counts
        parts = [_rows_of(chunks, (rows.start, rows.stop)) for chunks in self._columns[columns]]
        if not parts:
            return Counts(np.empty((rows.stop - rows.start, 0), np.int64))
        if len(parts) == 1:
            return parts[0].apply(lambda array: array[:, None])
        return join(parts, np.stack).apply(np.transpose)

    def order(self) -> list[int]:
        return [1, 0]

    def _rows(self, span: Span) -> Counts:
        return self.block((slice(*span), slice(None)))

    def _short_columns(self, span: Span) -> Counts:
        return self.block((slice(0, self.shape[0]), slice(*span))).apply(np.transpose)

    def counts(self) -> Counts:
        return self._rows((0, self.shape[0]))

    def check(self, nan_policy: str) -> None:
        for place, chunks in enumerate(self._columns):
            _check_chunks(chunks, nan_policy, self.labels, (place,))

    def _layout(self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool) -> Layout:
        if axes == (0,) and self._is_wide:
            return Rows(self._short_columns, self.shape[::-1], nan_policy)
        if axes == (0,):
            return Chain([Chunked(chunks, nan_policy) for chunks in self._columns])
        if axes == (1,):
            return Rows(self._rows, self.shape, nan_policy)
        if axes and self._columns:
            return Chunked([chunk for chunks in self._columns for chunk in chunks], nan_policy)
        return super()._layout(axes, nan_policy, in_memory_order)


def table_input(table: Table) -> Input:
    """Return a wide table, whose columns are read in place unless they are one array already."""
    array = library_for(table).view(table)
    return _TableInput(table) if array is None else ArrayInput(Counts(array), labels_of(table))
