"""Columns and tables of pandas, polars and Arrow."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from fastumed._inputs.base import ArrayInput, Input
from fastumed._inputs.columns import column_chunks
from fastumed._inputs.labels import ColumnNames, Labels, PandasLabels
from fastumed._inputs.wide import Matrix, arrow_matrix, is_wide, pandas_matrix, polars_matrix
from fastumed._streams.base import Layout
from fastumed._streams.composite import Chain, Chunked, Rows
from fastumed._streams.counts import Counts, Position, join
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.types import Place, Span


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

    def __init__(self, column: Any) -> None:
        self._chunks = column_chunks(column)
        self.shape = (len(column),)
        library = str(library_of(column))
        if library != "pandas":
            self.labels = ColumnNames(library, [None])
        elif is_instance(column, "pandas", "Series"):
            self.labels = PandasLabels([column.index])
        else:
            self.labels = Labels()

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


class _TableInput(Input):
    """`matrix` is a quicker way to a block of many short columns."""

    def __init__(
        self,
        columns: Callable[[], Sequence[Any]],
        shape: tuple[int, int],
        labels: Labels,
        drop: str,
        matrix: Matrix | None = None,
    ) -> None:
        self.shape, self.labels = shape, labels
        self._native, self._drop, self._matrix = columns, drop, matrix
        self._chunks = None if matrix else self._read_columns()

    def _read_columns(self) -> list[list[Counts]]:
        chunks = []
        for name, column in zip(self.labels.indexes[1], self._native(), strict=True):
            try:
                chunks.append(column_chunks(column))
            except TypeError as error:
                raise TypeError(
                    f"column {name!r} holds no counts: {error}. "
                    f"Drop it with x.{self._drop.format(repr(name))}."
                ) from None
        return chunks

    @property
    def _columns(self) -> list[list[Counts]]:
        if self._chunks is None:
            self._chunks = self._read_columns()
        return self._chunks

    def block(self, place: Place) -> Counts:
        rows, columns = place
        if self._matrix and (counts := self._matrix(rows, columns)) is not None:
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
        if axes == (0,) and is_wide(self.shape):
            return Rows(self._short_columns, self.shape[::-1], nan_policy)
        if axes == (0,):
            return Chain([Chunked(chunks, nan_policy) for chunks in self._columns])
        if axes == (1,):
            return Rows(self._rows, self.shape, nan_policy)
        if axes and self._columns:
            return Chunked([chunk for chunks in self._columns for chunk in chunks], nan_policy)
        return super()._layout(axes, nan_policy, in_memory_order)


def is_table(x: object) -> bool:
    return (
        is_instance(x, "pandas", "DataFrame")
        or is_instance(x, "polars", "DataFrame")
        or is_instance(x, "pyarrow", "Table", "RecordBatch")
    )


def names_of(table: Any) -> list[Any]:
    is_arrow = is_instance(table, "pyarrow", "Table", "RecordBatch")
    return list(table.column_names if is_arrow else table.columns)


def column_at(table: Any, place: int) -> Any:
    if is_instance(table, "pandas", "DataFrame"):
        return table.iloc[:, place]
    return table.to_series(place) if is_instance(table, "polars", "DataFrame") else table[place]


def table_input(table: Any) -> Input:
    """A wide table, whose columns are read in place unless they are one array already."""
    labels: Labels
    if is_instance(table, "polars", "DataFrame"):
        labels = ColumnNames("polars", [None, table.columns])
        data = _TableInput(table.get_columns, table.shape, labels, "drop({})", polars_matrix(table))
        if table.width == 2:  # as polars' value_counts gives
            first, last = map(str, table.dtypes)
            data.ends_in_row_counts = first != "UInt32" and last == "UInt32"
        return data
    if not is_instance(table, "pandas", "DataFrame"):
        labels = ColumnNames("pyarrow", [None, table.column_names])
        return _TableInput(
            lambda: table.columns, table.shape, labels, "drop_columns([{}])", arrow_matrix(table)
        )
    labels = PandasLabels([table.index, table.columns])
    if _is_one_array(table):
        return ArrayInput(Counts(table.to_numpy()), labels)
    return _TableInput(
        lambda: [column for _, column in table.items()],
        table.shape,
        labels,
        "drop(columns={})",
        pandas_matrix(table),
    )


def _is_one_array(table: Any) -> bool:
    """Whether pandas gives a row without a copy. Asking for a column is slow if there are many."""
    if table.empty or (table.shape[1] == 1 and not isinstance(table.dtypes.iloc[0], np.dtype)):
        return False
    row = table if len(table) == 1 else table.iloc[:1]
    values = row.to_numpy()
    return values.dtype.kind in "biuf" and np.may_share_memory(values, row.to_numpy())
