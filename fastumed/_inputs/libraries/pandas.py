"""The columns, tables and indexes of pandas."""

import datetime as dt
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastumed._inputs.clock import name_of_zone, zone_named
from fastumed._inputs.libraries.arrow import ARROW, Arrow, decoded
from fastumed._util.masks import with_none
from fastumed._util.types import Array, Column, Integers, Table


def _array_of(column: Column) -> Any:
    """Return the ExtensionArray behind a column, or for a MultiIndex an array of tuples."""
    is_multiple = isinstance(column, pd.MultiIndex)
    return np.asarray(column) if is_multiple else getattr(column, "array", column)


def _from_objects(objects: Array) -> Column:
    """Return text, dates and times in Arrow's types. Other objects stay as they are."""
    kind = pd.api.types.infer_dtype(objects)
    with suppress(ValueError, OverflowError):  # as for times of several zones, or broken text
        if kind == "string":
            return ARROW.plain(pa.array(objects, pa.large_string(), mask=pd.isna(objects)))
        if kind == "date" and set(map(type, objects[pd.notna(objects)])) == {dt.date}:
            return ARROW.plain(pa.array(objects, pa.date32(), mask=pd.isna(objects)))
        if kind in ("date", "datetime"):
            return LIBRARY.plain(pd.to_datetime(objects))
    return objects


def _dictionary(codes: Array, values: Any, ordered: bool) -> Column:
    indices = pa.array(codes, mask=codes < 0 if codes.min(initial=0) < 0 else None)
    return ARROW.plain(pa.DictionaryArray.from_arrays(indices, values, ordered=ordered, safe=False))


class Pandas(Arrow):
    """pandas, whose columns come back as an Index."""

    name, drop = "pandas", "drop(columns={})"

    def plain(self, column: Column) -> Column:
        dtype, array = column.dtype, _array_of(column)
        if isinstance(dtype, pd.CategoricalDtype):
            values = self.plain(dtype.categories)
            if getattr(values, "dtype", None) != np.dtype(object):
                values = ARROW.plain(ARROW.column(values)).combine_chunks()
                return _dictionary(array.codes, values, bool(dtype.ordered))
        elif isinstance(dtype, pd.DatetimeTZDtype):
            kind = pa.timestamp(dtype.unit, name_of_zone(dtype.tz))
            return ARROW.plain(pa.array(np.asarray(array.tz_convert(None)), kind))
        elif hasattr(array, "__arrow_array__") and getattr(dtype, "storage", "") != "python":
            with suppress(TypeError):  # as for intervals of times in a zone, which stay objects
                return ARROW.plain(pa.array(array))
        values = np.asarray(array)
        return _from_objects(values) if values.dtype == object else values

    def keys(self, column: Column) -> Column:
        """Return categories by their positions, as pandas sorts them, and times without a zone."""
        dtype, array = column.dtype, _array_of(column)
        if isinstance(dtype, pd.CategoricalDtype):
            return _dictionary(array.codes, np.arange(len(dtype.categories)), False)
        is_zoned = isinstance(dtype, pd.DatetimeTZDtype)
        return np.asarray(array.tz_convert(None)) if is_zoned else self.plain(column)

    def labels(self, column: Column) -> Array:
        if isinstance(column.dtype, pd.ArrowDtype):
            return ARROW.labels(self.plain(column))
        array = _array_of(column)
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return np.asarray(array)
        missing = pd.isna(array)
        return with_none(array, missing) if missing.any() else np.asarray(array)

    def column(self, plain: Column, name: str = "") -> Column:
        if isinstance(plain, np.ma.MaskedArray):
            return pd.Index(pd.arrays.IntegerArray(plain.data, np.ma.getmaskarray(plain)))
        if isinstance(plain, np.ndarray):
            index = pd.Index(plain, copy=False, tupleize_cols=False)
            # Beside a missing one, integers would become floats.
            return index.infer_objects() if index.dtype == object and not index.hasnans else index
        if zone := getattr(plain.type, "tz", None):
            return pd.DatetimeIndex(np.asarray(plain), tz="UTC").tz_convert(zone_named(zone))
        values = decoded(plain).to_pandas(integer_object_nulls=True)
        if not pa.types.is_dictionary(plain.type):
            return pd.Index(values, values.dtype, name=None)
        categories = None
        if plain.type.ordered:
            parts = [decoded(chunk.dictionary) for chunk in plain.chunks]
            categories = pa.chunked_array(parts).unique().drop_null().to_pandas()
        return pd.CategoricalIndex(values.array, categories, plain.type.ordered)

    def integers_like(self, integers: Array, column: Column) -> Column:
        return pd.Index(integers, column.dtype, copy=False)

    def take(self, column: Column, rows: Integers) -> Column:
        dtype, array = column.dtype, _array_of(column)
        if isinstance(array, pd.arrays.ArrowExtensionArray):  # pandas would join its chunks first
            taken = ARROW.take(pa.array(array), rows)
            is_arrow = isinstance(dtype, pd.ArrowDtype)
            return pd.Index(pd.array(taken, pd.ArrowDtype(taken.type) if is_arrow else dtype))
        return column[rows] if isinstance(column, pd.Index) else pd.Index(array.take(rows), dtype)

    def names(self, table: Table) -> list[Any]:
        return list(table.columns)

    def column_at(self, table: Table, place: int) -> Column:
        return table.iloc[:, place]

    def columns(self, table: Table) -> Sequence[Column]:
        return [column for _, column in table.items()]

    def kinds(self, table: Table) -> list[str]:
        return [dtype.kind for dtype in table.dtypes]

    def table(self, columns: Sequence[Column], names: Sequence[Any]) -> Table:
        """Keep objects as they are, for which pandas would infer another dtype."""
        arrays = [
            pd.Series(_array_of(c), dtype=object) if c.dtype == object else _array_of(c)
            for c in columns
        ]
        return pd.DataFrame(dict(zip(names, arrays, strict=True)))

    def concat(self, parts: Sequence[Any]) -> Any:
        """Return tables end to end. Categories that differ are united and sorted."""
        whole = pd.concat([part for part in parts if len(part)] or parts[:1])
        return whole.astype({n: "category" for n, t in parts[0].dtypes.items() if t == "category"})

    def rows_with(self, table: Table, rows: Integers, added: dict[str, Array]) -> Table:
        return table.take(rows).assign(**added)

    def view(self, table: Table) -> Array | None:
        """Ask whether a row comes without a copy, as asking each column is slow."""
        if table.empty or (table.shape[1] == 1 and not isinstance(table.dtypes.iloc[0], np.dtype)):
            return None
        row = table if len(table) == 1 else table.iloc[:1]
        values = row.to_numpy()
        is_view = values.dtype.kind in "biuf" and np.may_share_memory(values, row.to_numpy())
        return table.to_numpy() if is_view else None

    def copier(self, table: Table) -> Callable[[slice, slice], list[Any]] | None:
        dtypes = set(table.dtypes)
        if not all(dtype.kind in "iuf" and dtype.type is not np.longdouble for dtype in dtypes):
            return None
        is_numpy = all(isinstance(dtype, np.dtype) for dtype in dtypes)
        options = {} if is_numpy else {"dtype": np.float64, "na_value": np.nan}
        return lambda rows, columns: [table.iloc[rows, columns].to_numpy(**options)]


LIBRARY = Pandas()
