"""Each library's log as a narwhals table whose columns have fixed, harmless names.

Users' names cannot be passed on: engines read dots, patterns and numbers in them as syntax.
"""

import datetime as dt
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from fastumed._inputs.clock import zone_named
from fastumed._inputs.columns import decoded
from fastumed._util.libraries import is_instance

TICK, TOTAL = "tick", "total"


class Columns(NamedTuple):
    """The names that the caller gave."""

    time: Any
    keys: list[Any]
    total: Any  # or None, to count rows

    def renamed(self) -> dict[str, Any]:
        """The caller's name for each of ours."""
        names = {TICK: self.time} | dict(zip(self.our_keys(), self.keys, strict=True))
        return names if self.total is None else names | {TOTAL: self.total}

    def our_keys(self) -> list[str]:
        return [f"key_{place}" for place in range(len(self.keys))]


class Log(NamedTuple):
    """`table` has times as whole ticks since 1970, each of `unit` nanoseconds."""

    table: Any
    unit: int
    zone: dt.tzinfo | None
    zone_name: str | None = None  # as polars and Arrow know it
    restore: Callable[[Any], Any] = lambda groups: groups  # undoes any encoding of the keys


def open_log(frame: Any, columns: Columns) -> Log:
    if is_instance(frame, "pandas", "DataFrame"):
        return _pandas(frame, columns)
    if is_instance(frame, "duckdb", "DuckDBPyRelation"):
        return _duckdb(frame, columns)
    if is_instance(frame, "pyarrow", "Table", "RecordBatch"):
        return _arrow(frame, columns)
    if is_instance(frame, "polars", "DataFrame", "LazyFrame"):
        return _polars(frame, columns)
    raise TypeError(f"frame must be a DataFrame, a Table or a relation, not {type(frame).__name__}")


def places_of(columns: Columns, names: list[Any]) -> dict[str, int]:
    """The position in the log of each of our columns."""
    for name in columns.renamed().values():
        if names.count(name) != 1:
            problem = "more than one" if name in names else "no"
            raise ValueError(f"the frame has {problem} column {name!r}; it has {names}")
    return {ours: names.index(name) for ours, name in columns.renamed().items()}


def _not_times(columns: Columns, dtype: Any) -> TypeError:
    return TypeError(
        f"column {columns.time!r} must hold times or dates, not {dtype}; parse it first"
    )


def _with_ticks(native: Any, columns: Columns) -> Log:
    table = nw.from_native(native)
    dtype = table.collect_schema()[TICK]
    if dtype not in (nw.Datetime, nw.Date):
        raise _not_times(columns, dtype)
    fine, name = getattr(dtype, "time_unit", "us") == "ns", getattr(dtype, "time_zone", None)
    table = table.with_columns(nw.col(TICK).dt.timestamp("ns" if fine else "us"))
    return Log(table, 1 if fine else 1000, name and zone_named(name), name)


def _polars(frame: Any, columns: Columns) -> Log:
    import polars as pl

    places = places_of(columns, frame.collect_schema().names())
    return _with_ticks(frame.select(**{ours: pl.nth(at) for ours, at in places.items()}), columns)


def _arrow(frame: Any, columns: Columns) -> Log:
    import pyarrow as pa

    def groupable(column: Any) -> Any:
        if not pa.types.is_dictionary(column.type):
            return decoded(column)
        try:
            return pa.chunked_array(
                getattr(column, "chunks", [column]), column.type
            ).unify_dictionaries()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # too many keys for the codes' type
            return decoded(column)

    places = places_of(columns, frame.column_names)
    return _with_ticks(
        pa.table({ours: groupable(frame[at]) for ours, at in places.items()}), columns
    )


def _duckdb(frame: Any, columns: Columns) -> Log:
    if not importlib.util.find_spec("pyarrow"):
        raise ImportError("DuckDB hands its results over through Arrow: pip install pyarrow")
    places = places_of(columns, frame.columns)
    dtype = str(frame.types[places[TICK]])
    if not (dtype.startswith("TIMESTAMP") or dtype == "DATE") or dtype.endswith("]"):
        raise _not_times(columns, dtype)
    terms = {ours: f"#{at + 1}" for ours, at in places.items()}
    zoned = "TZ" in dtype or "ZONE" in dtype
    terms[TICK] = f"epoch_us({terms[TICK]}{'::TIMESTAMPTZ' if zoned else ''})"
    table = frame.project(", ".join(f"{term} AS {ours}" for ours, term in terms.items()))
    # A zone belongs to the session. This asks for it without reading a row.
    ask = "any_value(tick), current_setting('TimeZone')"
    name = table.limit(0).aggregate(ask).fetchall()[0][1] if zoned else None
    if name is not None and name.startswith(("GMT+", "GMT-")) and ":" in name:
        name = name.removeprefix("GMT")
    return Log(nw.from_native(table), 1000, name and zone_named(name), name)


def _pandas_times(column: Any, columns: Columns) -> Any:
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime", "empty"):
        try:
            column = pd.to_datetime(column)
        except ValueError as error:
            raise ValueError(
                f"column {columns.time!r} must hold times of one zone ({error}); convert it with "
                "pd.to_datetime(..., utc=True)"
            ) from None
    if column.dtype.kind != "M":
        raise _not_times(columns, column.dtype)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas(date_as_object=False)
    return pd.DatetimeIndex(column, copy=False)


def _pandas(frame: Any, columns: Columns) -> Log:
    import pandas as pd

    places = places_of(columns, list(frame.columns))
    parts = {ours: frame.iloc[:, at].reset_index(drop=True) for ours, at in places.items()}
    times = _pandas_times(parts[TICK], columns)
    times = times if times.unit == "ns" else times.as_unit("us")
    ticks = np.asarray(times if times.tz is None else times.tz_convert(None)).view(np.int64)
    parts[TICK] = pd.arrays.IntegerArray(ticks, times.isna()) if times.hasnans else ticks
    # pandas would group objects as floats if one is missing, and so merge large integers.
    objects = {}
    for key in columns.our_keys():
        if parts[key].dtype == object:
            parts[key], distinct = pd.factorize(parts[key].to_numpy())
            objects[key] = np.concatenate([distinct, np.full(1, None)])

    def restore(groups: Any) -> Any:
        for key, distinct in objects.items():
            groups[key] = pd.Series(distinct[groups[key]], groups.index, object)
        return groups

    table = nw.from_native(pd.DataFrame(parts, copy=False))
    return Log(table, 1 if times.unit == "ns" else 1000, times.tz, restore=restore)
