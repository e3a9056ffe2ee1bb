"""Values with keys, as a stream for each key."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.keys import combine_keys, encode_keys
from fastumed._inputs.matching import check_paired
from fastumed._inputs.native import take
from fastumed._streams.base import Layout
from fastumed._streams.grouped import Codes, group
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers

# Lines an exposure up with flat values.
Expose = Callable[[Input], Exposure] | None


def keys_beside(values: Any, by: Any, name: str = "values") -> Any:
    """The keys that `by` gives or names, once they are known to pair with the values."""
    if isinstance(by, str) and is_instance(values, "pandas", "Series"):
        if by not in values.index.names:
            raise ValueError(f"by is {by!r}, but the index of {name} has no level of that name")
        return values.index.get_level_values(by)
    check_paired(**{name: values, "by": by})
    return by


def own_keys(by: Any, codes: Codes, used: Integers, plain: Array) -> Any:
    """The keys in their own library, unless `plain` says all about them."""
    library = library_of(by)
    if library is None:
        return None
    dtype = by.type if library == "pyarrow" else by.dtype
    extension = library == "pandas" and not isinstance(dtype, np.dtype)
    if plain.dtype.kind in "biuf" and str(dtype).lower() == plain.dtype.name and not extension:
        return None
    return take(by, codes.rows_of(used))


def with_levels_as_columns(frame: Any, names: list[Any]) -> Any:
    """A pandas or Dask frame, with those of `names` that are in its index made columns."""
    if is_instance(frame, "dask.dataframe", "DataFrame"):
        wanted = frame.index.name in names and frame.index.name not in frame.columns
        return frame.reset_index() if wanted else frame
    if not is_instance(frame, "pandas", "DataFrame"):
        return frame
    levels = [name for name in names if name in frame.index.names and name not in frame.columns]
    if not levels:
        return frame
    columns = [name for name in dict.fromkeys(names) if name in frame.columns]
    return frame[columns].reset_index(levels)


def grouped_layout(
    values: Any,
    codes: Codes,
    nan_policy: str,
    runner: Runner,
    keep_empty: bool = False,
    expose: Expose = None,
) -> tuple[Layout, Integers]:
    """A stream for each key, and the keys' codes."""
    data = adapt(values)
    counts = data.counts() if expose is None else expose(data).beside(data.counts())
    layout, used = group(counts, codes, nan_policy, runner, keep_empty)

    def check() -> None:
        # Rows without a key were dropped, and so are not to blame.
        dropped = codes.piece((0, len(codes.numbers))) < 0
        kept = counts.apply(lambda array: np.where(dropped, array.dtype.type(0), array))
        kept.check(nan_policy, data.labels.describe)

    return layout.checked_by(check), used


def table_codes(table: Any, keys: list[Any]) -> Codes:
    return combine_keys([encode_keys(table.get_column(key).to_native()) for key in keys])


def key_rows(table: Any, keys: list[Any], rows: Any) -> Any:
    import narwhals.stable.v2 as nw

    columns = [take(table.get_column(key).to_native(), rows) for key in keys]
    module = nw.get_native_namespace(table)
    make = module.table if library_of(columns[0]) == "pyarrow" else module.DataFrame
    if library_of(columns[0]) == "pandas":
        columns = [module.Series(column, dtype=column.dtype) for column in columns]
    return nw.from_native(make(dict(zip(keys, columns, strict=True))))


def group_table(
    table: Any, column: str, keys: list[Any], nan_policy: str, runner: Runner, expose: Expose = None
) -> tuple[Layout, Any]:
    """A stream for each key of a narwhals table, and a table of those keys."""
    codes = table_codes(table, keys)
    try:
        layout, used = grouped_layout(
            table.get_column(column).to_native(), codes, nan_policy, runner, expose=expose
        )
    except TypeError as error:
        if str(error).startswith("exposure"):
            raise
        raise TypeError(f"column {column!r} holds no counts: {error}") from None
    return layout, key_rows(table, keys, codes.rows_of(used))
