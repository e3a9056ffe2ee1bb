"""One column of pandas, polars or Arrow, as chunks of counts.

A chunk of numbers without nulls is a view. A column of nothing but nulls is taken
whatever its type, as CSV readers give a blank column any type they like.
"""

import sys
from typing import Any

import numpy as np

from fastumed._streams.counts import Counts, as_counts, not_counts


def is_instance(x: object, module: str, *classes: str) -> bool:
    """Without importing the module: if `x` came from it, it is loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(x, getattr(loaded, name, ())) for name in classes)


def library_of(column: object) -> str | None:
    if is_instance(column, "pandas", "Series", "Index") or is_instance(
        column, "pandas.api.extensions", "ExtensionArray"
    ):
        return "pandas"
    if is_instance(column, "polars", "Series"):
        return "polars"
    if is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        return "pyarrow"
    return None


def is_column(x: object) -> bool:
    return library_of(x) is not None


def column_chunks(column: Any) -> list[Counts]:
    read = {"pandas": _pandas, "polars": _polars, "pyarrow": _arrow}[str(library_of(column))]
    return (len(column) and read(column)) or [Counts(np.empty(0, np.int64))]


def arrow_chunks(column: Any) -> list[Any]:
    return column.chunks if hasattr(column, "chunks") else [column]


def as_arrow(column: Any) -> Any:
    """The Arrow array behind a pandas column, or None."""
    if isinstance(column.dtype, sys.modules["pandas"].ArrowDtype):
        return getattr(column, "array", column).__arrow_array__()
    return None


def _all_null(size: int) -> list[Counts]:
    return [Counts(np.zeros(size, np.uint8), np.ones(size, bool), True)]


def _refusal(dtype: object, nested: bool) -> TypeError:
    return not_counts(f"{dtype}; use fastumed.fit_ragged for lists" if nested else dtype)


def _pandas(column: Any) -> list[Counts]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufO":
        return [as_counts(column.to_numpy())]
    if (arrow := as_arrow(column)) is not None:
        return _arrow(arrow)
    nulls = np.asarray(column.isna())
    if nulls.all():
        return _all_null(len(column))
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        if not nulls.any():
            return [Counts(column.to_numpy(dtype.numpy_dtype))]
        return [Counts(column.to_numpy(dtype.numpy_dtype, na_value=0), nulls, True)]
    held = dtype.categories.dtype if hasattr(dtype, "categories") else dtype
    if held.kind not in "biuf":
        raise not_counts(dtype)
    return [as_counts(np.asarray(column))]


def _polars(column: Any) -> list[Counts]:
    import polars as pl

    dtype = column.dtype
    if column.null_count() == len(column):
        return _all_null(len(column))
    if not (dtype.is_numeric() or dtype == pl.Boolean):
        raise _refusal(dtype, dtype.is_nested())
    if dtype.is_decimal() or str(dtype).endswith("128"):
        column = column.cast(pl.Float64)
    zero = False if dtype == pl.Boolean else 0
    return [
        Counts(chunk.fill_null(zero).to_numpy(), chunk.is_null().to_numpy(), True)
        if chunk.null_count()
        else Counts(chunk.to_numpy())
        for chunk in column.get_chunks()
    ]


def _arrow(column: Any) -> list[Counts]:
    import pyarrow as pa

    if column.null_count == len(column):
        return _all_null(len(column))
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _arrow(column.cast(kind.value_type))
    if pa.types.is_decimal(kind):
        return _arrow(column.cast(pa.float64()))
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        raise _refusal(kind, pa.types.is_nested(kind))
    zero = pa.array(np.zeros(1, np.uint8)).cast(kind)[0]
    return [
        Counts(chunk.fill_null(zero).to_numpy(False), chunk.is_null().to_numpy(False), True)
        if chunk.null_count
        else Counts(chunk.to_numpy(False))
        for chunk in arrow_chunks(column)
    ]
