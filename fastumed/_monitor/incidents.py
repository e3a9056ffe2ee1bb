"""Incidents: the kernel's events paired up, and as a table."""

import importlib
from typing import Any

import numpy as np

from fastumed._inputs.clock import Clock, zone_named
from fastumed._inputs.native import long_table
from fastumed._inputs.times import NOT_A_TIME
from fastumed._monitor.roster import Roster
from fastumed._monitor.timeline import Timeline
from fastumed._util.types import Array, Integers

_MEASURES = [("count", "<f8"), ("expected", "<f4"), ("score", "<f4")]
EVENT = np.dtype([("tick", "<i8"), ("slot", "<i8"), *_MEASURES, ("found", "<i8")]).newbyteorder("=")
INCIDENT = np.dtype([("slot", "<i8"), ("start", "<i8"), ("end", "<i8"), *_MEASURES, ("kind", "u1")])
_BYTES = np.dtype((np.void, INCIDENT.itemsize))
KINDS = np.array(["", "spike", "dip", "rise", "fall"])  # in the kernel's order
STILL_OPEN = NOT_A_TIME
_CLOSED = 8
_REPORTED = {"two-sided": (1, 2, 3, 4), "greater": (1, 3), "less": (2, 4)}


def paired(earlier: Array, events: Array, stamps: Integers) -> tuple[Array, Array]:
    """The incidents that opened or closed in some events, and those that are open after them.

    `earlier` were open before, and `stamps` has the time or position of each tick.
    """
    if not len(events):
        return earlier[:0], earlier
    # `take` and `compress` copy whole records, and are many times faster than an index.
    opens = events.compress(events["found"] % _CLOSED > 0)
    closes = events.compress(events["found"] >= _CLOSED)
    new = np.empty(len(opens), INCIDENT)
    for name in ("slot", "count", "expected", "score"):
        new[name] = opens[name]
    new["start"], new["end"], new["kind"] = stamps[opens["tick"]], STILL_OPEN, opens["found"] % 8
    every = np.concatenate([earlier.view(_BYTES), new.view(_BYTES)]).view(INCIDENT)
    # In order of slot and tick, an incident's opening is the last one before its close.
    span = len(stamps) + 1
    keys = every["slot"] * span
    keys[len(earlier) :] += opens["tick"] + 1
    order = np.argsort(keys, kind="stable")
    closed = order[np.searchsorted(keys[order], closes["slot"] * span + closes["tick"] + 1) - 1]
    every["end"][closed] = stamps[closes["tick"]]
    stays = np.ones(len(every), bool)
    stays[closed] = False
    news: Integers = np.r_[closed[closed < len(earlier)], len(earlier) : len(every)]
    return every.take(news), every.take(order[stays[order]])


def reported(incidents: Array, alternative: str) -> Array:
    """The kernel follows both sides, since the level must follow a lasting change on either."""
    return incidents.compress(np.isin(incidents["kind"], _REPORTED[alternative]))


def table(
    incidents: Array, alternative: str, roster: Roster, timeline: Timeline, library: str
) -> Any:
    """In the order in which they opened."""
    incidents = reported(incidents, alternative)
    incidents = incidents.take(np.lexsort([incidents["slot"], incidents["start"]]))
    # The first stream goes along, so that even an empty column has its type.
    first = min(roster.size, 1)
    slots, places = np.r_[np.arange(first), incidents["slot"]], first + np.arange(len(incidents))
    labels = [(name, (values, places)) for name, values in roster.labels(slots)]
    columns = {
        "start": _stamps(incidents["start"], timeline, library, False),
        "end": _stamps(incidents["end"], timeline, library, True),
        "kind": (KINDS, incidents["kind"].astype(np.int64)),
        "count": np.minimum(incidents["count"], 2.0**63 - 1024).astype(np.int64),
        "expected": incidents["expected"].astype(np.float64),
        "score": incidents["score"].astype(np.float64),
    }
    return long_table(labels, columns, library)


def _stamps(stamps: Integers, timeline: Timeline, library: str, may_be_open: bool) -> Any:
    """Positions or times, with the library's own missing value."""
    stamps, zone = np.ascontiguousarray(stamps), timeline.zone
    missing = stamps == STILL_OPEN
    if timeline.last is None and not may_be_open:
        return stamps
    if library == "numpy":
        return np.where(missing, np.nan, stamps) if timeline.last is None else _times(stamps)
    module = importlib.import_module(library)
    if timeline.last is None:
        if library == "polars":
            return module.Series(stamps).scatter(np.flatnonzero(missing), None)
        if library == "pandas":
            return module.arrays.IntegerArray(stamps, missing)
        return module.array(stamps, mask=missing)
    times = _times(stamps)
    if library == "pyarrow":
        return module.array(
            times, module.timestamp(np.datetime_data(times.dtype)[0], zone), missing
        )
    if library == "pandas":
        index = module.DatetimeIndex(times)
        return index if zone is None else index.tz_localize("UTC").tz_convert(zone_named(zone))
    column = module.Series(times)
    if zone is None:
        return column
    if zone[0] in "+-":  # polars names only whole hours, and with the other sign
        hours, rest = divmod(-Clock(zone_named(zone)).offset(0), 3600 * 10**9)
        zone = "UTC" if rest else f"Etc/GMT{hours:+}"
    return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def _times(instants: Integers) -> Array:
    times = instants.view("M8[ns]")
    return times if np.any(instants[instants != STILL_OPEN] % 1000) else times.astype("M8[us]")
