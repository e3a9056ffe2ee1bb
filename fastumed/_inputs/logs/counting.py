"""Counting a log: its rows, put into periods and columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastumed._inputs.events import Coverage, EventCounts, columns_at
from fastumed._inputs.keys import as_labels
from fastumed._inputs.labels import EventLabels
from fastumed._inputs.libraries import as_numpy, convert, take
from fastumed._inputs.logs.periods import Schedule
from fastumed._inputs.logs.reading import Scheduler, read_log
from fastumed._inputs.logs.totals import sum_by_period_and_key, totals_of
from fastumed._inputs.long import LongTable, Roles, TimeColumn
from fastumed._inputs.matching import as_objects, find, identities
from fastumed._inputs.times import time_column
from fastumed._streams.counting_sort import computed
from fastumed._util.libraries import library_of
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Integers, Span


def count_log(
    frame: Any, roles: Roles, plan: Scheduler, wanted: Any, whole_only: bool, runner: Runner
) -> EventCounts:
    """Do the work of `count_events`, where `wanted` is its `keys`."""
    frame, read = read_log(frame, roles, plan, runner)
    table = LongTable(frame)
    times, library = table.times(read.time, runner), table.library.name
    schedule = plan(times)
    edges, codes = schedule.edges(times), table.codes(read.keys, runner)
    numbers, are_starts = _period_numbers(times, edges, schedule, runner)
    totals = None if read.counts is None else totals_of(table, read.counts)
    size = len(edges) - 1
    matrix, used = sum_by_period_and_key(totals, roles.counts, numbers, size, codes, runner)
    if not roles.keys:
        matrix.resize(size, 1)
    keys = list(table.keys(read.keys, codes, used).values())
    if wanted is not None:
        items, found = _listed(wanted, roles.keys), identities(as_labels(keys))
        matrix = columns_at(matrix, find(found, identities(as_labels(items)), "keys", "the log"))
        keys = [convert(column, library) for column in items]

    starts, coverage = edges[:-1], schedule.coverage(edges, times, are_starts)
    if whole_only:
        whole = np.flatnonzero(~coverage.partial)
        if not len(whole) and None in (schedule.start, schedule.end):
            raise ValueError(
                "no period is known to be whole; pass start= and end=, or partial='keep'"
            )
        matrix, starts = matrix[whole], starts[whole]
        coverage = Coverage(*(take(array, whole) for array in coverage))
    column = time_column(starts, times.zone, in_nanoseconds=times.resolution == 1)
    indexes = [column if times.zone else starts.view("M8[ns]")]
    levels = [([roles.time], [convert(column, library)])]
    if keys:
        indexes.append(as_labels(keys if wanted is None else items))
        levels.append((roles.keys, keys))
    return EventCounts(matrix, EventLabels(library, indexes, levels), schedule.every, coverage)


def _period_numbers(
    times: TimeColumn, edges: Integers, schedule: Schedule, runner: Runner
) -> tuple[Array, bool]:
    """Return each row's period or -1, and whether every row that has one lies on its start."""
    marks = -(-edges // times.unit)  # the first stamp at or after each edge
    lengths = np.diff(marks)
    is_regular, are_starts = len(lengths) and lengths.min() == lengths.max() > 0, True

    def numbers_of(rows: Span) -> Integers:
        nonlocal are_starts
        stamps = times.stamps[slice(*rows)]
        if is_regular:
            numbers = (stamps - marks[0]) // int(lengths[0])
        else:
            numbers = np.searchsorted(marks, stamps, side="right") - 1
        outside = schedule.are_outside(stamps, times.unit)
        if are_starts and not np.all((marks.take(numbers, mode="clip") == stamps) | outside):
            are_starts = False
        return np.where(outside, -1, numbers) if outside.any() else numbers

    return computed(numbers_of, len(times.stamps), np.int32, runner), are_starts


def _listed(wanted: Any, names: list[Any]) -> list[Array]:
    """Return the keys that the caller listed, as a column of objects for each name."""
    if isinstance(wanted, str | bytes) or not isinstance(wanted, Iterable):
        raise TypeError(f"keys must be a list of keys, not {wanted!r}")
    items = as_objects(as_numpy(wanted)) if library_of(wanted) else list(wanted)
    items = [item.item() if isinstance(item, np.number | np.str_) else item for item in items]
    if len(names) > 1:
        if not all(isinstance(key, tuple | list) and len(key) == len(names) for key in items):
            raise ValueError(f"each of keys must be a tuple with an entry for each of {names}")
        items = list(map(tuple, items))
    if len(set(identities(items))) < len(items):
        raise ValueError("keys must list each key once")
    parts = [items] if len(names) == 1 else [[key[i] for key in items] for i in range(len(names))]
    return [np.fromiter(part, object, len(part)) for part in parts]
