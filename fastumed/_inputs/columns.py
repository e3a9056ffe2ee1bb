"""One column of any library, as chunks of counts.

A chunk of numbers is a view, and what lies under its nulls may be anything. A column of nothing
but nulls is taken whatever its type, as CSV readers give a blank column any type they like.
"""

import numpy as np

from fastumed._inputs.base import as_counts, not_counts
from fastumed._inputs.libraries import as_numpy, plain
from fastumed._streams.counts import Counts
from fastumed._util.types import Column


def column_chunks(column: Column) -> list[Counts]:
    if not len(column):
        return [Counts(np.empty(0, np.int64))]
    values = plain(column)
    if not isinstance(values, np.ndarray):
        return _arrow(values)
    is_blank = values.dtype.kind in "mM" and np.isnat(values).all()
    return _all_null(len(values)) if is_blank else [as_counts(values)]


def _all_null(size: int) -> list[Counts]:
    return [Counts(np.zeros(size, np.uint8), np.ones(size, bool), True)]


def _arrow(column: Column) -> list[Counts]:
    import pyarrow as pa

    from fastumed._inputs.libraries.arrow import decoded, nulls_of

    if column.null_count == len(column):
        return _all_null(len(column))
    kind = column.type
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return column_chunks(decoded(column))
    if pa.types.is_decimal(kind):
        try:
            return _arrow(column.cast(pa.uint64()))  # which refuses to round
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return [as_counts(as_numpy(column))]
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        is_list = "list" in str(kind)
        raise not_counts(f"{kind}; use fastumed.fit_ragged for lists" if is_list else kind)
    chunks = list(filter(len, column.chunks))
    bare = (
        pa.Array.from_buffers(kind, len(c), [None, c.buffers()[1]], 0, c.offset) for c in chunks
    )
    return [Counts(b.to_numpy(False), nulls_of(c), True) for b, c in zip(bare, chunks, strict=True)]
