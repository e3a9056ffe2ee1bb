"""Long tables, which have a row for each time and key.

Their columns stay in their own library. Each key column is numbered once, and from then on the
kernels work on integers, so the table itself is never grouped, sorted or copied.
"""

import datetime as dt
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.clock import zone_named
from fastumed._inputs.columns import as_arrow, decoded
from fastumed._inputs.keys import encode_columns
from fastumed._inputs.native import take
from fastumed._inputs.tables import column_at, is_table, names_of
from fastumed._inputs.times import NOT_A_TIME
from fastumed._streams.grouped import Codes
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Integers

_PLAIN_NUMBERS = "INT", "INTEGER", "FLOAT", "DOUBLE"  # the ends of DuckDB's names for them


class TimeColumn(NamedTuple):
    """Times since 1970, each of `unit` nanoseconds. `zone_name` is as polars and Arrow know it."""

    stamps: Integers
    unit: int
    zone: dt.tzinfo | None
    zone_name: str | None = None


class Roles(NamedTuple):
    """The names of the columns that a call uses."""

    counts: Any
    keys: list[Any]
    exposure: Any  # or None

    @classmethod
    def of(cls, column: Any, by: Any, exposure: Any) -> "Roles":
        """From the arguments of those names."""
        if not isinstance(exposure, str | int | None):
            raise TypeError(f"exposure must be a column's name, not {type(exposure).__name__}")
        return cls(column, key_names(by), exposure)

    @property
    def used(self) -> list[Any]:
        names = [*self.keys, self.counts, *([] if self.exposure is None else [self.exposure])]
        return list(dict.fromkeys(names))


def key_names(by: Any) -> list[Any]:
    """The columns that an argument `by` names."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if len(set(names)) < len(names):
        raise ValueError(f"by must name different columns, not {names}")
    return names


def place_of(name: Any, names: list[Any]) -> int:
    """Columns are found by position, as engines read dots and patterns in a name as syntax."""
    if names.count(name) != 1:
        problem = "more than one" if name in names else "no"
        raise ValueError(f"the frame has {problem} column {name!r}; it has {names}")
    return names.index(name)


def is_dask_frame(frame: Any) -> bool:
    return is_instance(frame, "dask.dataframe", "DataFrame")


def with_index_as_column(frame: Any, names: Sequence[Any]) -> Any:
    """A Dask DataFrame whose index is a column too, if it is among `names`."""
    wanted = frame.index.name in names and frame.index.name not in frame.columns
    return frame.reset_index() if wanted else frame


def check_arrow_for_duckdb(frame: Any) -> None:
    if is_instance(frame, "duckdb", "DuckDBPyRelation") and not find_spec("pyarrow"):
        raise ImportError("DuckDB hands its results over through Arrow: pip install pyarrow")


def not_times(name: Any, dtype: Any) -> TypeError:
    return TypeError(f"column {name!r} must hold times or dates, not {dtype}; parse it first")


def missing_times(name: Any, count: int) -> ValueError:
    return ValueError(
        f"column {name!r} has {count:,} missing times, or infinite ones; drop those rows"
    )


class LongTable:
    """A table of pandas, polars or Arrow.

    A lazy one is collected: only the columns `used`, or all of them if that is None.
    """

    def __init__(self, frame: Any, used: Sequence[Any] | None = None) -> None:
        self._was_lazy = not is_table(frame)
        self.frame = _collected(frame, used) if self._was_lazy else frame
        self.names = names_of(self.frame)
        self.library = type(self.frame).__module__.partition(".")[0]
        if is_instance(self.frame, "pandas", "DataFrame"):  # or a subclass of it
            self.library = "pandas"

    def column(self, name: Any) -> Any:
        """In pandas it may be a level of the index."""
        if self.library == "pandas" and name not in self.names and name in self.frame.index.names:
            return self.frame.index.get_level_values(name)
        column = column_at(self.frame, place_of(name, self.names))
        # Even the methods of a polars Series would read its name as a pattern.
        return column.alias("") if self.library == "polars" else column

    def counts(self, name: Any) -> Input:
        try:
            return adapt(self.column(name))
        except TypeError as error:
            raise TypeError(f"column {name!r} holds no counts: {error}") from None

    def codes(self, by: Sequence[Any], runner: Runner, sort: bool = True) -> Codes:
        """A code for each row's key. Without key columns, all the rows have one."""
        if not by:
            return Codes(np.zeros(len(self.frame), np.uint8), 1, np.asarray)
        return encode_columns([self.column(name) for name in by], runner, sort)

    def keys_at(self, by: Sequence[Any], rows: Integers) -> dict[Any, Any]:
        """Some rows of the key columns, each with its own dtype."""
        return {name: take(self.column(name), rows) for name in by}

    def times(self, name: Any) -> TimeColumn:
        column = self.column(name)
        if library_of(column) == "pandas":
            array, zone, zone_name = _pandas_times(column, name)
        else:
            array, zone_name = _arrow_times(column, name)
            zone = None if zone_name is None else zone_named(zone_name)
        stamps = array.view(np.int64)
        if stamps.min(initial=0) == NOT_A_TIME:
            raise missing_times(name, int(np.count_nonzero(stamps == NOT_A_TIME)))
        unit = np.ones((), array.dtype).astype("datetime64[ns]").astype(np.int64)
        return TimeColumn(stamps, int(unit), zone, zone_name)

    def rows_with(self, rows: Integers, added: dict[str, Any]) -> Any:
        """Some rows of the table, with more columns after its own."""
        if self.library == "pandas":
            return self.frame.take(rows).assign(**added)
        if self.library == "polars":
            import polars as pl

            return self.frame[rows].hstack([pl.Series(*column) for column in added.items()])
        import pyarrow as pa

        columns = [take(column, rows) for column in self.frame.columns]
        table = pa.table(columns, names=self.names, metadata=self.frame.schema.metadata)
        for name, values in added.items():
            table = table.append_column(name, pa.array(values))
        return table

    def as_given(self, result: Any) -> Any:
        """A result that is lazy if a LazyFrame was given."""
        return result.lazy() if self._was_lazy and self.library == "polars" else result


def listed_by_duckdb(frame: Any, by: Sequence[Any], name: Any) -> LongTable | None:
    """A row for each key, with a list of its values; None unless DuckDB holds keys of text.

    It gathers those lists in the time that it would take to hand over each row's text. Without
    them, the benchmarks of `fit_frame` in DuckDB take 1.2 to 1.6 times as long.
    """
    if not is_instance(frame, "duckdb", "DuckDBPyRelation") or name in by:
        return None
    check_arrow_for_duckdb(frame)
    *keys, values = (place_of(column, frame.columns) for column in [*by, name])
    kinds = [str(kind) for kind in frame.types]
    if all(kinds[key] != "VARCHAR" for key in keys) or not kinds[values].endswith(_PLAIN_NUMBERS):
        return None
    groups = ", ".join(f"#{key + 1}" for key in keys)
    lists = LongTable(frame.aggregate(f"{groups}, list(#{values + 1})", groups)).frame
    return LongTable(lists.rename_columns([*by, name]))


def _collected(frame: Any, used: Sequence[Any] | None) -> Any:
    import narwhals.stable.v2 as nw

    check_arrow_for_duckdb(frame)
    lazy = nw.from_native(frame, pass_through=True)
    if not isinstance(lazy, nw.LazyFrame):
        raise TypeError(f"frame must be a DataFrame or a Table, not {type(frame).__name__}")
    if used is not None:
        names = lazy.collect_schema().names()
        lazy = lazy.select(nw.nth(*sorted({place_of(name, names) for name in used})))
    return lazy.collect().to_native()


def _arrow_times(column: Any, name: Any) -> tuple[Any, str | None]:
    """Of polars or Arrow: NumPy's times, in UTC if they have a zone, and the name of that."""
    if library_of(column) == "polars":
        if not str(column.dtype).startswith("Date"):
            raise not_times(name, column.dtype)
        return column.to_numpy(), getattr(column.dtype, "time_zone", None)
    column = decoded(column)
    if not str(column.type).startswith(("timestamp", "date")):
        raise not_times(name, column.type)
    return np.asarray(column), getattr(column.type, "tz", None)


def _pandas_times(column: Any, name: Any) -> tuple[Any, dt.tzinfo | None, None]:
    """NumPy's times, in UTC if they have a zone, and that zone."""
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime", "empty"):
        try:
            column = pd.to_datetime(column)
        except ValueError as error:
            raise ValueError(
                f"column {name!r} must hold times of one zone ({error}); convert it with "
                "pd.to_datetime(..., utc=True)"
            ) from None
    if column.dtype.kind != "M":
        raise not_times(name, column.dtype)
    if (arrow := as_arrow(column)) is not None:
        column = arrow.to_pandas(date_as_object=False)
    times = pd.DatetimeIndex(column, copy=False)
    return np.asarray(times if times.tz is None else times.tz_convert(None)), times.tz, None
