"""Counting a log: its rows, put into periods and columns."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from fastumed._inputs.clock import Clock
from fastumed._inputs.events import EventCounts, with_keys, with_periods
from fastumed._inputs.labels import EventLabels
from fastumed._inputs.logs.engines import STAMP, TOTAL, Columns, open_lazy_log
from fastumed._inputs.logs.grouping import FIRST, group_log, group_partitions, stamp_unit
from fastumed._inputs.logs.periods import Schedule
from fastumed._inputs.logs.totals import sum_by_period_and_key, totals_of
from fastumed._inputs.long import LongTable, TimeColumn, is_dask_frame, with_index_as_column
from fastumed._inputs.matching import find, identities
from fastumed._inputs.native import take
from fastumed._inputs.tables import is_table
from fastumed._streams.counting_sort import PIECE
from fastumed._util.durations import Duration
from fastumed._util.libraries import library_of
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Integers


class _Log(NamedTuple):
    """A log in memory. For a lazy one it is the engine's groups, whose columns have our names."""

    table: LongTable
    columns: Columns
    times: TimeColumn
    schedule: Schedule
    first_event: int | None = None  # as an instant, if the times are no longer the events' own


def count_log(
    frame: Any,
    columns: Columns,
    every: Duration,
    start: Any,
    end: Any,
    wanted: Any,
    whole_only: bool,
) -> EventCounts:
    """What `count_events` returns, where `wanted` is its `keys`."""
    log = _read(frame, columns, every, start, end, with_first=whole_only and start is None)
    schedule, runner = log.schedule, Runner()
    first, last = _extent(log)
    periods = schedule.periods(first, last)
    codes = log.table.codes(log.columns.keys, runner)
    totals = None if log.columns.total is None else totals_of(log.table, log.columns.total)
    numbers, count = _period_numbers(log.times, periods.edges, schedule), len(periods.edges) - 1
    matrix, used = sum_by_period_and_key(totals, columns.total, numbers, count, codes, runner)

    library, starts = log.table.library, periods.edges[:-1]
    times = _time_column(starts, log.times, library)
    indexes = [times if library == "pandas" else schedule.clock.labels(starts)]
    levels = [([columns.time], [times])]
    if columns.keys:
        keys = log.table.keys_at(log.columns.keys, codes.rows_of(used))
        indexes, levels = [*indexes, codes.label(used)], [*levels, (columns.keys, [*keys.values()])]
    else:
        matrix.resize(count, 1)
    labels = EventLabels(library, indexes, levels)
    counts = EventCounts(matrix, labels, every, periods.lengths(every))
    if wanted is not None:
        counts = _with_keys(counts, labels, wanted)
    if not whole_only:
        return counts
    began = first if log.first_event is None else log.first_event
    return with_periods(counts, schedule.whole_periods(periods.edges, began))


def _read(
    frame: Any, columns: Columns, every: Duration, start: Any, end: Any, with_first: bool
) -> _Log:
    """A table in memory. A lazy log is first grouped by its engine, in one pass."""
    if is_table(frame):
        table = LongTable(frame)
        times = table.times(columns.time)
        schedule = Schedule.of(Clock(times.zone), every, start, end, stamp_unit(times.unit))
        return _Log(table, columns, times, schedule)
    if is_dask_frame(frame):
        frame = with_index_as_column(frame, list(columns.renamed().values()))
        columns.places_in(list(frame.columns))
        _, unit, zone, zone_name = LongTable(frame._meta).times(columns.time)
        unit, source, group = stamp_unit(unit), frame, group_partitions
    else:
        source = open_lazy_log(frame, columns)
        (_, unit, zone, zone_name), group = source, group_log  # type: ignore[assignment]
    schedule = Schedule.of(Clock(zone), every, start, end, unit)
    table = LongTable(group(source, columns, schedule, with_first))
    times = TimeColumn(np.asarray(table.column(STAMP), np.int64), unit, zone, zone_name)
    first = None
    if with_first and len(table.frame):
        first = int(np.min(np.asarray(table.column(FIRST)))) * unit
    return _Log(table, Columns(STAMP, columns.our_keys(), TOTAL), times, schedule, first)


def _extent(log: _Log) -> tuple[int, int]:
    """The instants of the first and the last row in the range asked for, if they are needed."""
    stamps, unit = log.times.stamps, log.times.unit
    start, end = log.schedule.limits_in(unit)
    if start is not None and end is not None:
        return 0, 0
    if len(stamps):
        first, last = int(stamps.min()), int(stamps.max())
        if (start is None or start <= last) and (end is None or first < end):
            return first * unit, last * unit
    raise ValueError(
        "the frame has no rows in the range asked for, so there is no period to count; pass "
        "both start= and end="
    )


def _period_numbers(times: TimeColumn, edges: Integers, schedule: Schedule) -> Array:
    """For each row, or -1 if it is outside the range asked for."""
    marks = -(-edges // times.unit)  # the first stamp at or after each edge
    lengths, (start, end) = np.diff(marks), schedule.limits_in(times.unit)
    is_regular = len(lengths) and lengths.min() == lengths.max() > 0
    numbers = np.empty(len(times.stamps), np.int32)
    for span in spans(len(numbers), PIECE):
        rows = slice(*span)
        stamps = times.stamps[rows]
        if is_regular:
            numbers[rows] = (stamps - marks[0]) // int(lengths[0])
        else:
            numbers[rows] = np.searchsorted(marks, stamps, side="right") - 1
        if start is not None:
            numbers[rows][stamps < start] = -1
        if end is not None:
            numbers[rows][stamps >= end] = -1
    return numbers


def _with_keys(counts: EventCounts, labels: EventLabels, wanted: Any) -> EventCounts:
    """With a column for each of the keys that the caller listed."""
    names, found = labels.levels[1]
    if isinstance(wanted, str | bytes) or not isinstance(wanted, Iterable):
        raise TypeError(f"keys must be a list of keys, not {wanted!r}")
    items = wanted.to_pylist() if hasattr(wanted, "to_pylist") else list(wanted)
    items = [item.item() if isinstance(item, np.number | np.str_) else item for item in items]
    if len(names) > 1:
        if not all(isinstance(key, tuple | list) and len(key) == len(names) for key in items):
            raise ValueError(f"each of keys must be a tuple with an entry for each of {names}")
        items = list(map(tuple, items))
    keys = identities(items)
    if len(set(keys)) < len(keys) or any(key is None or key != key for key in keys):
        raise ValueError("keys must list each key once, and none may be missing")
    places = find(identities(labels.index(1)), keys, "keys", "the log")
    parts = [items] if len(names) == 1 else [[key[i] for key in items] for i in range(len(names))]
    levels = [_column_like(column, part) for column, part in zip(found, parts, strict=True)]
    index = np.fromiter(items, object, len(items))
    both = [labels.indexes[0], index], [labels.levels[0], (names, levels)]
    return with_keys(counts, places, EventLabels(str(labels.library), *both))


def _column_like(column: Any, items: list[Any]) -> Any:
    library = str(library_of(column))
    if not items:
        return take(column, np.empty(0, np.int64))
    return take(nw.new_series("key", items, backend=library).to_native(), np.arange(len(items)))  # type: ignore[arg-type]


def _time_column(starts: Integers, log: TimeColumn, library: str) -> Any:
    """The periods' starts, in the log's library and zone."""
    instants = starts.view("M8[ns]").astype("M8[ns]" if log.unit == 1 else "M8[us]")
    if library == "pandas":
        import pandas as pd

        index = pd.DatetimeIndex(instants)
        return index if log.zone is None else index.tz_localize("UTC").tz_convert(log.zone)
    if library == "pyarrow":
        import pyarrow as pa

        return pa.array(instants, pa.timestamp("ns" if log.unit == 1 else "us", log.zone_name))
    import polars as pl

    column = pl.Series("time", instants)
    return (
        column
        if log.zone is None
        else column.dt.replace_time_zone("UTC").dt.convert_time_zone(log.zone_name)
    )
