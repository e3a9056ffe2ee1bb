"""Counting a log: its groups, put into periods and columns."""

from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.clock import Clock
from fastumed._inputs.events import EventCounts, with_keys, with_periods
from fastumed._inputs.groups import with_levels_as_columns
from fastumed._inputs.keys import combine_keys, encode_keys
from fastumed._inputs.labels import EventLabels
from fastumed._inputs.logs.engines import TICK, TOTAL, Columns, Log, open_log
from fastumed._inputs.logs.grouping import FIRST, group_log, group_partitions
from fastumed._inputs.logs.periods import Periods, Schedule
from fastumed._inputs.matching import find, identities
from fastumed._inputs.native import take
from fastumed._streams.counting_sort import sort_by_code
from fastumed._streams.grouped import Codes
from fastumed._util.durations import Duration
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers


def count_log(
    frame: Any,
    columns: Columns,
    every: Duration,
    bounds: dict[str, Any],
    wanted: Any,
    whole_only: bool,
) -> EventCounts:
    frame = with_levels_as_columns(frame, list(columns.renamed().values()))
    partitioned = is_instance(frame, "dask.dataframe", "DataFrame")
    log = open_log(frame._meta if partitioned else frame, columns)
    clock = Clock(log.zone)
    start, end = (None if own is None else clock.given(name, own) for name, own in bounds.items())
    schedule, with_first = Schedule(clock, every, start, end), whole_only and start is None
    group = group_partitions if partitioned else group_log
    groups = nw.from_native(group(frame if partitioned else log, columns, schedule, with_first))
    if not len(groups) and (start is None or end is None):
        raise ValueError(
            "the frame has no rows in the range asked for, so there is no period to count; pass "
            "both start= and end="
        )
    ticks = groups[TICK].to_numpy().astype(np.int64, copy=False)
    first, last = (
        (int(own) * log.unit for own in (ticks.min(), ticks.max())) if len(ticks) else (0, 0)
    )
    periods = schedule.periods(first, last)
    matrix, labels = _by_period_and_key(
        groups, _rows(periods.edges, ticks * log.unit), periods, columns, log
    )
    counts = EventCounts(matrix, labels, every, periods.lengths(every))
    if wanted is not None:
        counts = _with_keys(counts, labels, wanted)
    if not whole_only:
        return counts
    began = int(groups[FIRST].min()) * log.unit if start is None else start
    kept = range(
        int(began > periods.edges[0]), len(periods.edges) - 1 - int(end != periods.edges[-1])
    )
    if not kept:
        raise ValueError("no period is known to be whole; pass start= and end=, or partial='keep'")
    return with_periods(counts, np.array(kept))


def _rows(edges: Integers, instants: Integers) -> Integers:
    lengths = np.diff(edges)
    if lengths.min() == lengths.max():
        return (instants - edges[0]) // lengths[0]
    return np.searchsorted(edges, instants, side="right") - 1


def _by_period_and_key(
    groups: Any, rows: Integers, periods: Periods, columns: Columns, log: Log
) -> tuple[Any, EventLabels]:
    totals = adapt(groups[TOTAL].to_native()).counts().values
    library, starts = str(library_of(groups[TICK].to_native())), periods.edges[:-1]
    times = _time_column(starts, log, library)
    indexes = [times if library == "pandas" else Clock(log.zone).labels(starts)]
    levels = [([columns.time], [times])]
    keys = [groups[key].to_native() for key in columns.our_keys()]
    parts = [encode_keys(own) for own in keys]
    codes = combine_keys(parts) if keys else Codes(np.zeros(len(rows), np.uint8), 1, np.asarray)
    matrix, used = _by_key(totals, rows, len(starts), codes, keep_empty=not keys)
    if keys:
        examples = codes.rows_of(used)
        plain = [part.label(part.numbers[examples].astype(np.int64) - part.low) for part in parts]
        tuples = zip(*(part.tolist() for part in plain), strict=True)
        indexes.append(plain[0] if len(keys) == 1 else np.fromiter(tuples, object, len(used)))
        levels.append((columns.keys, [take(own, examples) for own in keys]))
    return matrix, EventLabels(library, indexes, levels)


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
    levels = [_column_like(own, part) for own, part in zip(found, parts, strict=True)]
    index = np.fromiter(items, object, len(items))
    both = [labels.indexes[0], index], [labels.levels[0], (names, levels)]
    return with_keys(counts, places, EventLabels(str(labels.library), *both))


def _column_like(column: Any, items: list[Any]) -> Any:
    library = str(library_of(column))
    if not items:
        return take(column, np.empty(0, np.int64))
    return take(nw.new_series("key", items, backend=library).to_native(), np.arange(len(items)))  # type: ignore[arg-type]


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


def _time_column(starts: Integers, log: Log, library: str) -> Any:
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
