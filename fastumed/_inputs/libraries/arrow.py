"""Arrow's columns and tables, which every other library's become."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastumed._util.libraries import is_instance
from fastumed._util.masks import with_none
from fastumed._util.types import Array, Column, Integers, Table

_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
_FEW_BYTES = 64  # which are copied in the time that it takes to find a row's chunk
_COPIED = {"int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "float", "double"}


def chunks_of(column: Column) -> list[Any]:
    """Return a column's arrays, of which there is at least one."""
    return getattr(column, "chunks", [column]) or [pa.nulls(0, column.type)]


def decoded(column: Column) -> Column:
    """Return a column without its dictionary, runs or views, which few of Arrow's kernels take."""
    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return decoded(pc.run_end_decode(column))
    if pa.types.is_dictionary(kind):
        parts = [decoded(chunk.dictionary).take(chunk.indices) for chunk in chunks_of(column)]
        return pa.chunked_array(parts)
    return column.cast(_WITHOUT_VIEWS[kind]) if _is_view(kind) else column


def _is_view(kind: Any) -> bool:
    return pa.types.is_string_view(kind) or pa.types.is_binary_view(kind)


def nulls_of(chunk: Any) -> Array | None:
    if not chunk.null_count:
        return None
    first, skipped = divmod(chunk.offset, 8)
    bits = np.frombuffer(chunk.buffers()[0], np.uint8, (skipped + len(chunk) + 7) // 8, first)
    return np.unpackbits(~bits, bitorder="little")[skipped : skipped + len(chunk)].view(bool)


def byte_strings(chunk: Any) -> tuple[str, Array, int, Array | None, list[Any]]:
    """Return the arguments of `ByteStrings` for an array of text or of values of one width."""
    kind, (_, entries, *buffers) = chunk.type, chunk.buffers()
    if _is_view(kind):
        layout, width = "views", 16
    elif buffers:
        layout, width = "offsets", 8 if str(kind).startswith("large") else 4
    else:
        layout, width = "fixed", kind.byte_width
    if not len(chunk):
        return "fixed", np.empty(0, np.uint8), 1, None, []
    size = (len(chunk) + (layout == "offsets")) * width
    entries, nulls = np.frombuffer(entries, np.uint8, size, chunk.offset * width), nulls_of(chunk)
    mask = None if nulls is None else nulls.view(np.uint8)
    return layout, entries, width, mask, [buffer or b"" for buffer in buffers]


def _take(chunk: Any, rows: Integers) -> Any:
    kind = chunk.type
    if _is_view(kind) and len(chunk):  # Arrow cannot take these, and casting them all is slow
        _, views, *data = chunk.buffers()
        views = pa.py_buffer(np.frombuffer(views, "V16", len(chunk), 16 * chunk.offset)[rows])
        valid = chunk.is_valid().take(rows).buffers()[1] if chunk.null_count else None
        # The two casts leave a copy, which does not keep the whole column alive.
        return decoded(pa.Array.from_buffers(kind, len(rows), [valid, views, *data])).cast(kind)
    try:
        return (decoded(chunk) if pa.types.is_run_end_encoded(kind) else chunk).take(rows)
    except pa.ArrowNotImplementedError:  # as for lists of views, but any type can be sliced
        return pa.concat_arrays([chunk[:0], *(chunk.slice(row, 1) for row in rows.tolist())])


def _joined(parts: list[Any]) -> Any:
    try:
        return pa.concat_arrays(parts)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if not pa.types.is_dictionary(kind := parts[0].type):
            raise
    # The dictionaries hold nulls or views, or together outgrow their indices.
    keys = pa.chunked_array([decoded(part.dictionary) for part in parts]).unique().drop_null()
    codes = pc.index_in(decoded(pa.chunked_array(parts)), keys).combine_chunks()
    return pa.DictionaryArray.from_arrays(codes, keys, ordered=kind.ordered)


def _as_key(value: Any) -> Any:
    """Return a struct as a tuple, and one of DuckDB's intervals as a duration if it is one."""
    if isinstance(value, pa.MonthDayNano) and not (value.months or value.nanoseconds % 1000):
        return dt.timedelta(value.days, microseconds=value.nanoseconds // 1000)
    return tuple(value.values()) if isinstance(value, dict) else value


def _from_objects(items: list[Any]) -> Any:
    """Return keys in the type that holds them all, or else as text."""
    first = next((item for item in items if item is not None), None)
    if is_instance(first, "pandas", "Period", "Interval"):
        import pandas as pd

        items = pd.array(items)
    are_integers = set(map(type, items)) <= {int, type(None)}
    for kind in [None, pa.uint64(), pa.decimal128(38)][: 3 if are_integers else 1]:
        with suppress(pa.ArrowException, OverflowError, TypeError):
            if not pa.types.is_list((array := pa.array(items, kind, from_pandas=True)).type):
                return array
    return pa.array([None if item is None else str(item) for item in items])


class Arrow:
    """The way in from a library's columns and tables and the way back, which the others override.

    A *plain* column is an Arrow ChunkedArray, or a NumPy array where the library holds one.
    """

    name, drop = "pyarrow", "drop_columns([{}])"  # the second is how a user drops a column

    def plain(self, column: Column) -> Column:
        """Return a column as a plain one, whose numbers are not copied."""
        return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])

    def keys(self, column: Column) -> Column:
        """Return a plain column whose entries compare and sort as these keys do."""
        return self.plain(column)

    def labels(self, column: Column) -> Array:
        """Return a column's keys in a NumPy dtype that holds them exactly, or else as objects."""
        column = decoded(column)
        kind = column.type
        if getattr(kind, "extension_name", "").startswith("pandas."):
            return with_none(column.to_pandas(), column.is_null())
        is_exact = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        has_nulls = kind_of(kind) or str(kind).endswith(("string", "float", "double"))  # in NumPy
        if getattr(kind, "tz", None):
            with suppress(pa.ArrowInvalid):  # so that only finer times need pandas' Timestamp
                column = column.cast(pa.timestamp("us", zone_of(kind)))
        elif has_nulls or (is_exact and not column.null_count):
            return np.asarray(column)
        return np.fromiter(map(_as_key, column.to_pylist()), object, len(column))

    def column(self, plain: Column, name: str = "") -> Column:
        """Return a plain column, which may be a masked array, as one of this library."""
        if not isinstance(plain, np.ndarray):
            return plain
        return _from_objects(plain.tolist()) if plain.dtype == object else pa.array(plain)

    def integers_like(self, integers: Array, column: Column) -> Column:
        return self.column(integers)

    def take(self, column: Column, rows: Integers) -> Column:
        """Return some rows in the column's type. Arrow would first copy all chunks into one."""
        if len(chunks := chunks_of(column)) == 1:
            return _take(chunks[0], rows)
        if column.nbytes < _FEW_BYTES * len(rows):  # so many rows that one copy of all is quicker
            return _take(_joined(chunks), rows)
        starts = np.cumsum([0, *map(len, chunks)])
        owners = np.searchsorted(starts[1:], rows, "right").astype(np.min_scalar_type(len(starts)))
        order = np.argsort(owners, kind="stable")
        shares = np.split(rows[order], np.cumsum(np.bincount(owners, minlength=len(chunks)))[:-1])
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        parts = zip(chunks, shares, starts, strict=False)
        return _take(_joined([_take(chunk, at - start) for chunk, at, start in parts]), places)

    def names(self, table: Table) -> list[Any]:
        return list(table.column_names)

    def column_at(self, table: Table, place: int) -> Column:
        return table.column(place)

    def columns(self, table: Table) -> Sequence[Column]:
        return table.columns

    def kinds(self, table: Table) -> list[str]:
        """Return "M" for each column of times or dates, and "m" for each of durations."""
        return list(map(kind_of, table.schema.types))

    def table(self, columns: Sequence[Column], names: Sequence[Any]) -> Table:
        return pa.table(columns, names=names)

    def one_row(self, values: Array, names: Sequence[Any]) -> Table:
        return self.table(list(values[:, None]), names)

    def concat(self, parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], pa.Table):
            return pa.concat_tables(parts, promote_options="permissive")
        return pa.concat_arrays(parts)

    def rows_with(self, table: Table, rows: Integers, added: dict[str, Array]) -> Table:
        """Return some rows of a table, with more columns after its own."""
        columns = [*(self.take(column, rows) for column in table.columns), *added.values()]
        return pa.table(columns, [*table.column_names, *added], metadata=table.schema.metadata)

    def view(self, table: Table) -> Array | None:
        """Return a table's numbers without a copy, if they lie in one array."""
        return None

    def copier(self, table: Table) -> Callable[[slice, slice], list[Any]] | None:
        """Return a function that copies some rows and columns, if all hold plain numbers.

        That gives matrices for successive rows, or one Arrow column of whole columns end to end.
        """
        kinds = set(map(str, table.schema.types))
        if not (kinds <= _COPIED or kinds == {"uint64"}):
            return None
        table = pa.table(table)  # it may be a RecordBatch

        def copied(batch: Any) -> Array:
            try:
                return np.asarray(batch.to_tensor(row_major=False))
            except pa.ArrowTypeError:  # quicker than asking each column for its nulls
                return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False))

        def copy(rows: slice, columns: slice) -> list[Any]:
            part = table.select(range(table.num_columns)[columns])[rows]
            return [copied(batch) for batch in part.to_batches() if 0 not in batch.shape]

        return copy


def zone_of(kind: Any) -> str | None:
    """Return the name of a type's zone. Arrow cannot read DuckDB's "GMT+05:30" with its prefix."""
    zone = getattr(kind, "tz", None)
    return zone and re.sub(r"^GMT(?=[+-]\d\d:)", "", zone)


def kind_of(kind: Any) -> str:
    is_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    return "M" if is_time else "m" if pa.types.is_duration(kind) else ""


LIBRARY = ARROW = Arrow()
