"""The one pass over a log that may be larger than memory, in its own engine.

It leaves a far smaller log, with a total for each key and short stretch of time. No stretch spans
two periods, so that log has the same counts.
"""

from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from fastumed._inputs.clock import ROUND_OFFSETS_SINCE
from fastumed._inputs.logs.engines import STAMP, TOTAL, Columns, LazyLog
from fastumed._inputs.logs.periods import Schedule
from fastumed._inputs.logs.totals import check_totals, not_numbers, totals_of
from fastumed._inputs.long import LongTable, missing_times
from fastumed._inputs.native import table_of
from fastumed._util.durations import MICROSECOND, SECOND
from fastumed._util.threads import Runner

FIRST = "first"  # the column of each group's earliest time, if that is asked for
_BEFORE_ALL_STAMPS = 2**59  # microseconds before 1970, which is 18,000 years


def group_log(log: LazyLog, columns: Columns, schedule: Schedule, with_first: bool) -> Any:
    """A native table with the keys, the time at which each stretch starts, and its total."""
    table, stamp = log.table, nw.col(STAMP)
    start, end = schedule.limits_in(log.unit)
    if start is not None:
        table = table.filter((stamp >= start) | stamp.is_null())
    if end is not None:
        table = table.filter((stamp < end) | stamp.is_null())
    facts = [nw.len().alias(TOTAL)]
    if columns.total is not None:
        table, facts = _with_totals(table, columns)
    if with_first:
        table, facts = table.with_columns(stamp.alias(FIRST)), [*facts, nw.col(FIRST).min()]
    table = table.with_columns(_floored(log, *schedule.grain()).alias(STAMP))
    groups = table.group_by([*columns.our_keys(), STAMP]).agg(facts).lazy().collect()
    if groups.implementation.is_pyarrow():  # or each use of a column would join its chunks anew
        groups = nw.from_native(groups.to_native().combine_chunks())
    _check(groups, columns)
    return groups.to_native()


def group_partitions(frame: Any, columns: Columns, schedule: Schedule, with_first: bool) -> Any:
    """The same for a Dask DataFrame, whose partitions are grouped where they lie."""
    import dask
    import dask.dataframe as dd

    used = frame[list(dict.fromkeys(columns.renamed().values()))]
    group = dask.delayed(partial(_group_partition, columns, schedule, with_first))
    return dd.dispatch.concat(list(dask.compute(*map(group, used.to_delayed()))), ignore_index=True)


def _group_partition(columns: Columns, schedule: Schedule, with_first: bool, frame: Any) -> Any:
    """pandas groups the keys' codes, as it would merge large integers if one key is missing."""
    table = LongTable(frame)
    times, codes = table.times(columns.time), table.codes(columns.keys, Runner(1), sort=False)
    coded, unit = columns._replace(keys=["code"]), stamp_unit(times.unit)
    numbers = {STAMP: times.stamps * (times.unit // unit)}
    numbers[coded.our_keys()[0]] = codes.piece((0, len(frame)))
    if columns.total is not None:
        numbers[TOTAL] = totals_of(table, columns.total)
    log = LazyLog(nw.from_native(table_of(numbers, "pandas")), unit, times.zone)
    groups = dict(group_log(log, coded, schedule, with_first).items())
    rows = codes.rows_of(np.asarray(groups.pop(coded.our_keys()[0])))
    keys = zip(columns.our_keys(), table.keys_at(columns.keys, rows).values(), strict=True)
    return table_of(groups | dict(keys), "pandas")


def stamp_unit(unit: int) -> int:
    """Periods are labelled in microseconds, unless the log is in nanoseconds."""
    return min(unit, MICROSECOND)


def _floored(log: LazyLog, origin: int, grain: int) -> Any:
    """An expression for the start of each row's stretch."""

    def floor(grain: int) -> Any:
        grain //= log.unit
        offset = origin // log.unit % grain
        if log.table.implementation.is_duckdb():  # whose division rounds towards 0
            offset -= _BEFORE_ALL_STAMPS // grain * grain
        stamp = nw.col(STAMP)
        return (stamp - offset) // grain * grain + offset if offset else stamp // grain * grain

    if log.zone is None or log.zone.utcoffset(None) is not None or grain % SECOND:
        return floor(grain)
    # Earlier clocks were set to the second, so an edge may lie on any.
    is_early = nw.col(STAMP) < ROUND_OFFSETS_SINCE // log.unit
    return nw.when(is_early).then(floor(SECOND)).otherwise(floor(grain))


def _with_totals(table: Any, columns: Columns) -> tuple[Any, list[Any]]:
    """The table and what to aggregate: the totals, and enough to find any that are not valid."""
    dtype, total = table.collect_schema()[TOTAL], nw.col(TOTAL)
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        raise not_numbers(columns.total, dtype)
    whole = not dtype.is_float() and dtype != nw.Decimal
    table = table.with_columns(
        total.cast(nw.Int64 if whole else nw.Float64),
        rough=total.cast(nw.Float64),  # whose sum cannot overflow
        absent=total.is_null().cast(nw.UInt32),
    )
    sums = nw.col(TOTAL, "rough", "absent").sum()
    return table, [sums, nw.col("rough").min().alias("least"), nw.len()]


def _check(groups: Any, columns: Columns) -> None:
    if groups[STAMP].null_count():
        rows = groups.filter(nw.col(STAMP).is_null())[TOTAL if columns.total is None else "len"]
        raise missing_times(columns.time, rows.sum())
    if columns.total is not None and len(groups):
        total = np.nan if groups["absent"].sum() else groups["rough"].to_numpy().sum()
        check_totals(columns.total, groups["least"].min(), total)
