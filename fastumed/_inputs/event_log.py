"""Grouping a log of events in its own engine, through narwhals."""

from typing import Any

import narwhals as nw
import numpy as np

from fastumed._inputs import adapt
from fastumed._inputs.columns import library_of
from fastumed._inputs.events import EventCounts
from fastumed._inputs.groups import with_levels_as_columns
from fastumed._inputs.keys import combine_keys, encode_keys
from fastumed._inputs.labels import EventLabels
from fastumed._inputs.native import take
from fastumed._inputs.periods import Clock, period_edges
from fastumed._streams.counting_sort import sort_by_code
from fastumed._streams.grouped import Codes
from fastumed._util.durations import as_duration
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers

_TICK, _TOTAL = "__fastumed_tick", "__fastumed_total"
_ROWS_AT_ONCE, _MOST_PARTS = 2**21, 16


def count_log(
    frame: Any, time: str, every: Any, keys: list[Any], column: str | None, start: Any, end: Any
) -> EventCounts:
    length = as_duration("every", every)
    used = [time, *keys, *([] if column is None else [column])]
    table: Any = nw.from_native(with_levels_as_columns(frame, used), pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"frame must be a DataFrame, a Table or a relation, not {type(frame).__name__}"
        )
    schema = table.collect_schema()
    for name in used:
        if name not in schema:
            raise ValueError(f"the frame has no column {name!r}; it has {schema.names()}")
    if len(set(keys)) < len(keys):
        raise ValueError(f"by must name different columns, not {keys}")
    table, unit = _with_ticks(table.select(*map(nw.col, dict.fromkeys(used))), time, schema[time])
    table = table.select(*map(nw.col, keys), _TICK, *_summed(column, schema))
    clock = Clock(getattr(schema[time], "time_zone", None))
    bounds = [
        None if own is None else clock.given(name, own)
        for name, own in [("start", start), ("end", end)]
    ]
    first, last = _range(table, time, column, unit, bounds)
    edges = period_edges(clock, length, first, last, *bounds)
    if np.any(edges % unit):
        raise ValueError(
            f"every={every!r} and start must be no finer than the times, which are {schema[time]}"
        )

    # The engine groups by a step that every edge lies on, which is `every` unless days differ.
    origin, stop, grain = (
        int(own) // unit for own in (edges[0], edges[-1], np.gcd.reduce(np.diff(edges)))
    )
    if first < edges[0] or last >= edges[-1]:
        table = table.filter((nw.col(_TICK) >= origin) & (nw.col(_TICK) < stop))
    step_type = nw.Int32 if (stop - origin) // grain < 2**31 else nw.Int64
    table = table.with_columns(((nw.col(_TICK) - origin) // grain).cast(step_type))
    total = nw.len().alias(_TOTAL) if column is None else nw.col(_TOTAL).sum()
    groups = _grouped(table, [*keys, _TICK], total)
    periods = groups[_TICK].to_numpy()
    if grain * unit != length:
        periods = np.searchsorted((edges // unit - origin) // grain, periods, side="right") - 1
    return _assembled(groups, periods, keys, time, clock, edges[:-1], unit)


def _grouped(table: Any, by: list[Any], total: Any) -> Any:
    """An engine needs up to 150 bytes a group, so many groups are formed a few periods at a time.

    A lazy table is grouped at once, as each part would read it again.
    """

    def group(rows: Any) -> Any:
        return _in_memory(rows.group_by(by).agg(total))

    parts = min(len(table) // _ROWS_AT_ONCE, _MOST_PARTS) if isinstance(table, nw.DataFrame) else 1
    sample = _ROWS_AT_ONCE // 16
    if parts < 2 or len(group(table.head(sample))) < sample // 2:
        return group(table)
    part = (table[_TICK] % parts).cast(nw.UInt8)
    return nw.concat([group(table.filter(part == own)) for own in part.unique().to_list()])


def _in_memory(table: Any) -> Any:
    if table.implementation.is_duckdb():  # or each use of a column would join its chunks anew
        return nw.from_native(table.collect().to_native().combine_chunks())
    return table.collect() if hasattr(table, "collect") else table


def _with_ticks(table: Any, time: str, dtype: Any) -> tuple[Any, int]:
    """The table with a column of whole units since 1970, and the nanoseconds in a unit."""
    if dtype not in (nw.Datetime, nw.Date):
        raise TypeError(f"column {time!r} must hold times or dates, not {dtype}; parse it first")
    if table.implementation.is_duckdb():  # narwhals has no timestamps for it
        name = time.replace('"', '""')
        return nw.from_native(table.to_native().project(f'*, epoch_us("{name}") AS {_TICK}')), 1000
    fine = getattr(dtype, "time_unit", "us") == "ns"
    ticks = nw.col(time).dt.timestamp("ns" if fine else "us")
    return table.with_columns(ticks.alias(_TICK)), 1 if fine else 1000


def _summed(column: str | None, schema: Any) -> list[Any]:
    if column is None:
        return []
    dtype = schema[column]
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        raise TypeError(f"column {column!r} must hold numbers, not {dtype}")
    whole = dtype.is_integer() or dtype == nw.Boolean
    return [nw.col(column).cast(nw.Int64 if whole else nw.Float64).alias(_TOTAL)]


def _range(
    table: Any, time: str, column: str | None, unit: int, bounds: list[Any]
) -> tuple[int, int]:
    """The first and the last instant. It also checks the columns."""
    tick, total = nw.col(_TICK), nw.col(_TOTAL)
    facts = {
        "first": tick.min(),
        "last": tick.max(),
        "no time": tick.null_count(),
        "rows": nw.len(),
    }
    if column is not None:
        facts |= {"least": total.min(), "no total": total.null_count()}
        facts["sum"] = total.cast(nw.Float64).sum()
    [found] = _in_memory(table.select(**facts)).rows(named=True)
    if found["no time"]:
        raise ValueError(f"column {time!r} has {found['no time']:,} missing times; drop those rows")
    if not found["rows"]:
        if None in bounds:
            raise ValueError("the frame has no rows, so pass start= and end=")
        return bounds[0], bounds[0]
    if column is not None:
        if found["no total"] or found["sum"] != found["sum"]:
            raise ValueError(f"column {column!r} has missing values; drop those rows, or fill them")
        if found["least"] < 0 or found["sum"] >= 2**63:
            raise ValueError(
                f"column {column!r} must hold numbers of 0 or more that sum to under 2**63, but "
                f"its least is {found['least']} and its sum {found['sum']:g}"
            )
    return int(found["first"]) * unit, int(found["last"]) * unit


def _assembled(
    groups: Any,
    periods: Integers,
    keys: list[Any],
    time: str,
    clock: Clock,
    starts: Integers,
    unit: int,
) -> EventCounts:
    totals = adapt(groups[_TOTAL].to_native()).counts().values
    library = str(library_of(groups[_TICK].to_native()))
    times = _time_column(starts, unit, clock, library)
    indexes, levels = [times if library == "pandas" else clock.labels(starts)], [([time], [times])]
    columns = [groups[key].to_native() for key in keys]
    parts = [encode_keys(own) for own in columns]
    codes = combine_keys(parts) if keys else Codes(np.zeros(len(periods), np.uint8), 1, np.asarray)
    matrix, used = _by_key(totals, periods, len(starts), codes, keep_empty=not keys)
    if keys:
        rows, size = codes.rows_of(used), len(used)
        plain = [part.label(part.numbers[rows].astype(np.int64) - part.low) for part in parts]
        indexes.append(
            plain[0]
            if len(keys) == 1
            else np.fromiter(zip(*(p.tolist() for p in plain), strict=True), object, size)
        )
        levels.append((keys, [take(own, rows) for own in columns]))
    for index in indexes:
        if isinstance(index, np.ndarray):
            index.flags.writeable = False
    return EventCounts(matrix, EventLabels(library, indexes, levels))


def _by_key(
    totals: Array, periods: Array, n_periods: int, codes: Codes, keep_empty: bool
) -> tuple[Any, Integers]:
    """A sparse matrix with a column for each key, ascending, and the keys' codes."""
    from scipy.sparse import csc_array

    order = np.arange(codes.span) if codes.order is None else codes.order
    places = np.full(codes.span + 1, -1)
    places[order] = np.arange(len(order))
    sources = totals, periods.astype(np.int32, copy=False)
    totals, periods = map(np.empty_like, sources)
    # With a million keys, SciPy's own conversion would miss the cache at every entry.
    lengths = sort_by_code(
        codes.piece if codes.order is None else lambda span: places[codes.piece(span)],
        len(order),
        sources,
        (totals, periods),
        Runner(1),
    )
    used = (lengths > 0) | keep_empty
    ends = np.r_[0, np.cumsum(lengths[used])].astype(np.int32 if len(totals) < 2**31 else np.int64)
    wide = np.float64 if totals.dtype.kind == "f" else np.int64
    entries = totals[: ends[-1]].astype(wide, copy=False), periods[: ends[-1]], ends
    matrix = csc_array(entries, (n_periods, len(ends) - 1))
    matrix.sum_duplicates()
    return matrix, order[used]


def _time_column(starts: Integers, unit: int, clock: Clock, library: str) -> Any:
    instants = starts.view("M8[ns]").astype("M8[ns]" if unit == 1 else "M8[us]")
    column = nw.new_series("time", instants, backend=library)  # type: ignore[arg-type]
    if clock.zone is not None:
        column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(clock.name)
    return take(column.to_native(), np.arange(len(starts)))
