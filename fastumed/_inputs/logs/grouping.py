"""The one pass over a log, in its own engine: a total for each key and short stretch of time."""

from functools import partial
from typing import Any

import narwhals.stable.v2 as nw

from fastumed._inputs.clock import ROUND_OFFSETS_SINCE
from fastumed._inputs.logs.engines import TICK, TOTAL, Columns, Log, open_log
from fastumed._inputs.logs.periods import Schedule
from fastumed._util.durations import SECOND

FIRST = "first"  # the column of each group's earliest tick, if that is asked for
_ROWS_AT_ONCE, _MOST_PARTS = 2**21, 16


def group_log(log: Log, columns: Columns, schedule: Schedule, with_first: bool) -> Any:
    """A native table with the keys, the tick at which each stretch starts, and its total."""
    origin, grain = schedule.grain()
    if origin % log.unit or grain % log.unit:
        raise ValueError(
            f"every={str(schedule.every)!r} and start must be no finer than the times, which are "
            "in microseconds"
        )
    table, tick = log.table, nw.col(TICK)
    if schedule.start is not None:
        table = table.filter((tick >= -(-schedule.start // log.unit)) | tick.is_null())
    if schedule.end is not None:
        table = table.filter((tick < -(-schedule.end // log.unit)) | tick.is_null())
    facts = _totals(table, columns)
    if columns.total is not None:
        whole = not (dtype := table.collect_schema()[TOTAL]).is_float() and dtype != nw.Decimal
        total = nw.col(TOTAL)
        table = table.with_columns(
            total.cast(nw.Int64 if whole else nw.Float64),
            rough=total.cast(nw.Float64),
            absent=total.is_null().cast(nw.UInt32),
        )
    if with_first:
        table, facts = table.with_columns(tick.alias(FIRST)), [*facts, nw.col(FIRST).min()]
    table = table.with_columns(_floored(log, origin, grain).alias(TICK))
    groups = _grouped(table, [*columns.our_keys(), TICK], facts, grain // log.unit)
    _check(groups, columns)
    return log.restore(groups.to_native())


def group_partitions(frame: Any, columns: Columns, schedule: Schedule, with_first: bool) -> Any:
    """The same for a Dask DataFrame, whose partitions are grouped where they lie."""
    import dask
    import dask.dataframe as dd

    used = frame[list(dict.fromkeys(columns.renamed().values()))]
    group = dask.delayed(partial(_group_partition, columns, schedule, with_first))
    return dd.dispatch.concat(list(dask.compute(*map(group, used.to_delayed()))), ignore_index=True)


def _group_partition(columns: Columns, schedule: Schedule, with_first: bool, frame: Any) -> Any:
    return group_log(open_log(frame, columns), columns, schedule, with_first)


def _floored(log: Log, origin: int, grain: int) -> Any:
    def floor(origin: int, grain: int) -> Any:
        origin, grain = origin // log.unit, grain // log.unit
        origin %= grain
        if log.table.implementation.is_duckdb():  # whose division rounds towards 0
            origin -= 2**59 // grain * grain
        tick = nw.col(TICK)
        return (tick - origin) // grain * grain + origin if origin else tick // grain * grain

    if log.zone is None or log.zone.utcoffset(None) is not None or grain % SECOND:
        return floor(origin, grain)
    since = ROUND_OFFSETS_SINCE // log.unit
    if isinstance(log.table, nw.DataFrame) and len(log.table):
        since = 0 if log.table[TICK].null_count() or log.table[TICK].min() >= since else since
    if not since:
        return floor(origin, grain)
    # Earlier clocks were set to the second, so an edge may lie on any.
    return nw.when(nw.col(TICK) < since).then(floor(origin, SECOND)).otherwise(floor(origin, grain))


def _totals(table: Any, columns: Columns) -> list[Any]:
    if columns.total is None:
        return [nw.len().alias(TOTAL)]
    dtype = table.collect_schema()[TOTAL]
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        raise TypeError(f"column {columns.total!r} must hold numbers, not {dtype}")
    rough = nw.col("rough")
    return [nw.col(TOTAL, "rough", "absent").sum(), rough.min().alias("least"), nw.len()]


def _check(groups: Any, columns: Columns) -> None:
    if groups[TICK].null_count():
        rows = groups.filter(nw.col(TICK).is_null())[TOTAL if columns.total is None else "len"]
        raise ValueError(
            f"column {columns.time!r} has {rows.sum():,} missing times, or infinite ones; drop "
            "those rows"
        )
    if columns.total is None or not len(groups):
        return
    total, least = groups["rough"].to_numpy().sum(), groups["least"].min()
    if groups["absent"].sum() or total != total:
        raise ValueError(
            f"column {columns.total!r} has missing values; drop those rows, or fill them"
        )
    if least < 0 or total >= 2**63:
        raise ValueError(
            f"column {columns.total!r} must hold numbers of 0 or more that sum to under 2**63, but "
            f"its least is {least:g} and its sum {total:g}"
        )


def _grouped(table: Any, by: list[str], facts: list[Any], grain: int) -> Any:
    """An engine needs up to 150 bytes a group, so many groups are formed a few periods at a time.

    A lazy table is grouped at once, as each part would read it again.
    """

    def group(rows: Any) -> Any:
        groups = rows.group_by(by).agg(facts)
        if groups.implementation.is_duckdb():  # or each use of a column would join its chunks anew
            return nw.from_native(groups.collect().to_native().combine_chunks())
        return groups.collect() if hasattr(groups, "collect") else groups

    parts = min(len(table) // _ROWS_AT_ONCE, _MOST_PARTS) if isinstance(table, nw.DataFrame) else 1
    sample = _ROWS_AT_ONCE // 16
    if parts < 2 or table[TICK].null_count() or len(group(table.head(sample))) < sample // 2:
        return group(table)
    part = (table[TICK] // grain % parts).cast(nw.Int8)
    return nw.concat([group(table.filter(part == own)) for own in part.unique().to_list()])
