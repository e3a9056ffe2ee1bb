"""One column of pandas, polars or Arrow, as chunks of counts.

A chunk of numbers is a view, and what lies under its nulls may be anything. A column of nothing
but nulls is taken whatever its type, as CSV readers give a blank column any type they like.
"""

import sys
from typing import Any

import numpy as np

from fastumed._inputs.base import as_counts, not_counts
from fastumed._streams.counts import MISSING, Counts, join
from fastumed._util.libraries import library_of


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


def decoded(column: Any) -> Any:
    """An Arrow column in a plain type, which all of Arrow's functions take."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return decoded(pc.run_end_decode(column))
    if pa.types.is_dictionary(kind):
        chunks = arrow_chunks(column) or [pa.array([], kind)]
        return pa.chunked_array([decoded(c.dictionary).take(c.indices) for c in chunks])
    plain = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind))
    return column if plain is None else column.cast(plain)


def _from_objects(items: list[Any]) -> list[Counts]:
    return [as_counts(np.fromiter(items, object, len(items)))]


def _all_null(size: int) -> list[Counts]:
    return [Counts(np.zeros(size, np.uint8), np.ones(size, bool), True)]


def _refusal(dtype: object, nested: bool) -> TypeError:
    return not_counts(f"{dtype}; use fastumed.fit_ragged for lists" if nested else dtype)


def _pandas(column: Any) -> list[Counts]:
    """The chunks of a pandas column of any dtype, with nulls as a mask."""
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
        # pandas has no public way to the values that does not copy them.
        values = getattr(getattr(column, "array", column), "_data", None)
        if not isinstance(values, np.ndarray):
            values = column.to_numpy(dtype.numpy_dtype, na_value=0)
        return [Counts(values, nulls, True)]
    held = dtype.categories.dtype if hasattr(dtype, "categories") else dtype
    if held.kind not in "biuf" and held != np.dtype(object):
        raise not_counts(dtype)
    if held is dtype:
        return [as_counts(np.asarray(column))]
    codes = getattr(column, "array", column).codes
    used, places = np.unique(np.where(nulls, codes.max(), codes), return_inverse=True)
    counts = join(column_chunks(dtype.categories[used])).apply(lambda array: array[places])
    if counts.mask is None:
        return [Counts(counts.values, nulls if nulls.any() else None, True)]
    return [Counts(counts.values, np.where(nulls, np.uint8(MISSING), counts.codes()))]


def _polars(column: Any) -> list[Counts]:
    """The chunks of a polars column, with nulls as a mask."""
    import polars as pl

    dtype = column.dtype
    if column.null_count() == len(column):
        return _all_null(len(column))
    if not (dtype.is_numeric() or dtype == pl.Boolean):
        raise _refusal(dtype, dtype.is_nested())
    if dtype.is_decimal() or str(dtype).endswith("128"):
        whole = column.cast(pl.UInt64, strict=False)
        if not whole.cast(dtype, strict=False).eq_missing(column).all():
            return _from_objects(column.to_list())
        column = whole
    if column.null_count() and "pyarrow" in sys.modules:  # which copies nothing
        return [part for chunk in column.get_chunks() for part in _arrow(chunk.to_arrow())]
    zero = False if dtype == pl.Boolean else 0
    return [
        Counts(chunk.fill_null(zero).to_numpy(), chunk.is_null().to_numpy(), True)
        if chunk.null_count()
        else Counts(chunk.to_numpy())
        for chunk in column.get_chunks()
    ]


def _arrow(column: Any) -> list[Counts]:
    """The chunks of an Arrow column, with nulls as a mask."""
    import pyarrow as pa

    if column.null_count == len(column):
        return _all_null(len(column))
    kind = column.type
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return _arrow(decoded(column))
    if pa.types.is_decimal(kind):
        try:
            return _arrow(column.cast(pa.uint64()))  # which refuses to round
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return _from_objects(column.to_pylist())
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        raise _refusal(kind, pa.types.is_nested(kind))
    return [_arrow_chunk(chunk) for chunk in arrow_chunks(column)]


def _arrow_chunk(chunk: Any) -> Counts:
    import pyarrow as pa

    if not chunk.null_count:
        return Counts(chunk.to_numpy(False))
    valid, data = chunk.buffers()
    values = pa.Array.from_buffers(chunk.type, len(chunk), [None, data], 0, chunk.offset)
    first, skipped = divmod(chunk.offset, 8)
    bits = np.frombuffer(valid, np.uint8)[first : first + (skipped + len(chunk) + 7) // 8]
    nulls = np.unpackbits(~bits, bitorder="little")[skipped : skipped + len(chunk)]
    return Counts(values.to_numpy(False), nulls.view(bool), True)
