"""A lazy log as a narwhals table whose columns have fixed, harmless names.

Users' names cannot be passed on: engines read dots, patterns and numbers in them as syntax.
"""

import datetime as dt
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw

from fastumed._inputs.clock import zone_named
from fastumed._inputs.long import check_arrow_for_duckdb, not_times, place_of
from fastumed._util.durations import MICROSECOND
from fastumed._util.libraries import is_instance

STAMP, TOTAL = "stamp", "total"


class Columns(NamedTuple):
    """The names that the caller gave."""

    time: Any
    keys: list[Any]
    total: Any  # or None, to count rows

    def renamed(self) -> dict[str, Any]:
        """The caller's name for each of ours."""
        names = {STAMP: self.time} | dict(zip(self.our_keys(), self.keys, strict=True))
        return names if self.total is None else names | {TOTAL: self.total}

    def our_keys(self) -> list[str]:
        return [f"key_{place}" for place in range(len(self.keys))]

    def places_in(self, names: list[Any]) -> dict[str, int]:
        """The position in the log of each of our columns."""
        return {ours: place_of(name, names) for ours, name in self.renamed().items()}


class LazyLog(NamedTuple):
    """`table` has times as integers since 1970, each of `unit` nanoseconds."""

    table: Any
    unit: int
    zone: dt.tzinfo | None
    zone_name: str | None = None  # as polars and Arrow know it


def open_lazy_log(frame: Any, columns: Columns) -> LazyLog:
    if is_instance(frame, "duckdb", "DuckDBPyRelation"):
        return _duckdb(frame, columns)
    if is_instance(frame, "polars", "LazyFrame"):
        return _polars(frame, columns)
    raise TypeError(f"frame must be a DataFrame, a Table or a relation, not {type(frame).__name__}")


def _polars(frame: Any, columns: Columns) -> LazyLog:
    """The columns in use under our names, with the times as integers."""
    import polars as pl

    names = frame.collect_schema().names()
    # Older versions read a name as a pattern even when its column is chosen by position.
    frame = frame.rename({name: f"_{place}" for place, name in enumerate(names)})
    chosen = {ours: pl.col(f"_{place}") for ours, place in columns.places_in(names).items()}
    table = nw.from_native(frame.select(**chosen))
    dtype = table.collect_schema()[STAMP]
    if dtype not in (nw.Datetime, nw.Date):
        raise not_times(columns.time, dtype)
    fine, name = getattr(dtype, "time_unit", "us") == "ns", getattr(dtype, "time_zone", None)
    table = table.with_columns(nw.col(STAMP).dt.timestamp("ns" if fine else "us"))
    return LazyLog(table, 1 if fine else MICROSECOND, name and zone_named(name), name)


def _duckdb(frame: Any, columns: Columns) -> LazyLog:
    """The columns in use under our names, with the times as integers."""
    check_arrow_for_duckdb(frame)
    places = columns.places_in(frame.columns)
    dtype = str(frame.types[places[STAMP]])
    if not (dtype.startswith("TIMESTAMP") or dtype == "DATE") or dtype.endswith("]"):
        raise not_times(columns.time, dtype)
    terms = {ours: f"#{at + 1}" for ours, at in places.items()}
    zoned = "TZ" in dtype or "ZONE" in dtype
    terms[STAMP] = f"epoch_us({terms[STAMP]}{'::TIMESTAMPTZ' if zoned else ''})"
    table = frame.project(", ".join(f"{term} AS {ours}" for ours, term in terms.items()))
    # A zone belongs to the session. This asks for it without reading a row.
    ask = f"any_value({STAMP}), current_setting('TimeZone')"
    name = table.limit(0).aggregate(ask).fetchall()[0][1] if zoned else None
    if name is not None and name.startswith(("GMT+", "GMT-")) and ":" in name:
        name = name.removeprefix("GMT")
    return LazyLog(nw.from_native(table), MICROSECOND, name and zone_named(name), name)
