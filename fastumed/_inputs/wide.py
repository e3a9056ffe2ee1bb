"""Tables of many short columns, which cost less to copy in blocks than to visit one by one.

Without this, the benchmarks of 5,000 polars columns take eight times as long.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.columns import column_chunks
from fastumed._streams.counts import Counts, join
from fastumed._util.types import Array

# Some rows and columns as one array; None if that might round a value.
Matrix = Callable[[slice, slice], Counts | None]

_LONGEST_SHORT_COLUMN, _FEWEST_COLUMNS = 8192, 32  # beyond either, visiting columns is cheap enough


def is_wide(shape: tuple[int, ...]) -> bool:
    return 0 < shape[0] <= _LONGEST_SHORT_COLUMN and shape[1] >= _FEWEST_COLUMNS


def _if_exact(values: Array) -> Counts | None:
    """None if some float is so large that it may be a rounded integer."""
    if values.dtype.kind != "f":
        return Counts(values)
    limit = 2.0 ** np.finfo(values.dtype).nmant
    return None if np.fmax.reduce(values, None, initial=0) >= limit else Counts(values)


def polars_matrix(table: Any) -> Matrix | None:
    """A function that copies part of a wide table of plain numbers; None for another table."""
    if not is_wide(table.shape):
        return None
    import polars as pl

    plain = {pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32}
    kinds = set(map(type, table.dtypes))
    # UInt64 beside a signed type would need 128 bits.
    if not (kinds <= {*plain, pl.Float32, pl.Float64} or kinds == {pl.UInt64}):
        return None

    series = table.get_columns() if len(kinds) == 1 else []
    with_nulls = any(column.has_nulls() for column in series)

    def matrix(rows: slice, columns: slice) -> Counts | None:
        # polars is slow to turn nulls into NaN, and quick to join columns end to end.
        if with_nulls and rows.indices(table.height) == (0, table.height, 1) and series[columns]:
            joined = join(column_chunks(pl.concat(series[columns], rechunk=True)))
            return joined.apply(lambda array: array.reshape(-1, table.height).T)
        part = table if columns.indices(table.width) == (0, table.width, 1) else table[:, columns]
        whole = rows.indices(table.height) == (0, table.height, 1)
        return _if_exact((part if whole else part[rows]).to_numpy())

    return matrix


def arrow_matrix(table: Any) -> Matrix | None:
    """The same for Arrow."""
    if not is_wide(table.shape):
        return None
    import pyarrow as pa

    plain = {"int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "float", "double"}
    kinds = set(map(str, table.schema.types))
    if not (kinds <= plain or kinds == {"uint64"}):
        return None
    table = pa.table(table)  # it may be a RecordBatch

    def copied(batch: Any) -> Array:
        try:
            return np.asarray(batch.to_tensor(row_major=False))
        except pa.ArrowTypeError:  # quicker than asking each column for its nulls
            return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False))

    def matrix(rows: slice, columns: slice) -> Counts | None:
        part = table.select(range(table.num_columns)[columns])[rows]
        if 0 in part.shape:
            return None
        blocks = [copied(batch) for batch in part.to_batches() if len(batch)]
        # Copying a batch may round, and so may joining one of integers to one with nulls.
        if any(_if_exact(block) is None for block in blocks):
            return None
        return Counts(blocks[0]) if len(blocks) == 1 else _if_exact(np.concatenate(blocks))

    return matrix


def pandas_matrix(table: Any) -> Matrix | None:
    if not is_wide(table.shape):
        return None
    dtypes = set(table.dtypes)
    if not all(dtype.kind in "iuf" and dtype.type is not np.longdouble for dtype in dtypes):
        return None
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return lambda rows, columns: _if_exact(table.iloc[rows, columns].to_numpy())
    return lambda rows, columns: _if_exact(
        table.iloc[rows, columns].to_numpy(np.float64, na_value=np.nan)
    )
