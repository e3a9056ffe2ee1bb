"""Reading a log, which may be larger than memory.

Each batch of a lazy log is condensed to a total for each key and short stretch of time. No stretch
spans two periods, so the far smaller log that results has the same counts.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastumed._inputs.keys import encode_columns
from fastumed._inputs.libraries import library_for, table_of, take
from fastumed._inputs.libraries.engines import in_batches, is_partitioned, selected
from fastumed._inputs.logs.periods import Schedule
from fastumed._inputs.logs.totals import sum_by_period_and_key, totals_of
from fastumed._inputs.long import LongTable, Roles, TimeColumn
from fastumed._util.libraries import library_of_table
from fastumed._util.threads import Runner
from fastumed._util.types import Table

Scheduler = Callable[[TimeColumn], Schedule]


def read_log(frame: Any, roles: Roles, plan: Scheduler, runner: Runner) -> tuple[Table, Roles]:
    """Return a log in memory, and the names of its columns."""
    if library_of_table(frame):
        return frame, roles
    ours = Roles("total", [f"key {place}" for place in range(len(roles.keys))], None, "time")
    condense = partial(_condensed, plan, ours, Runner(1) if is_partitioned(frame) else runner)
    parts = in_batches(
        selected(frame, roles.used),
        partial(condense, roles),
        lambda parts: condense(ours, library_for(parts[0]).concat(parts)),
    )
    return library_for(parts[0]).concat(parts), ours


def _condensed(plan: Scheduler, ours: Roles, runner: Runner, roles: Roles, frame: Table) -> Table:
    """Return a row for each key and stretch in the range asked for, with one of its own times."""
    table = LongTable(frame)
    schedule = plan(times := table.times(roles.time, runner))
    if (outside := schedule.are_outside(times.stamps, times.unit)).any():
        table = LongTable(table.library.rows_with(frame, np.flatnonzero(~outside), {}))
        times = table.times(roles.time, runner)
    numbers, are_starts = schedule.stretches(times)
    stretches = encode_columns([numbers], runner)
    periods = stretches.translated(np.arange(stretches.span), runner)
    codes = table.codes(roles.keys, runner, sort=False)._replace(sorter=None)
    totals = None if roles.counts is None else totals_of(table, roles.counts)
    sums, used = sum_by_period_and_key(totals, roles.counts, periods, stretches.span, codes, runner)
    # Three more rows, with totals of 0, say how much of its first and last periods the log covers.
    marks = np.empty(0, int)
    if len(used):
        marks = np.array([times.stamps.argmin(), times.stamps.argmax(), are_starts.argmin()])
    at_keys = np.r_[np.repeat(codes.rows_of(used), np.diff(sums.indptr)), marks]
    at_times = np.r_[stretches.rows_of(np.arange(stretches.span)).take(sums.indices), marks]
    columns = [take(table.column(name), at_keys) for name in roles.keys]
    columns += [np.r_[sums.data, 0 * marks], take(table.column(roles.time), at_times)]
    return table_of(dict(zip(ours.used, columns, strict=True)), table.library.name)
