"""A monitor's incidents and status, as tables of the caller's library."""

from typing import Any

import numpy as np

from fastumed._inputs.labels import labelled
from fastumed._inputs.libraries import choose_library, long_table
from fastumed._inputs.times import time_column
from fastumed._monitor.incidents import KINDS, OUTCOMES, STILL_OPEN, reported
from fastumed._monitor.state import State
from fastumed._monitor.timeline import Timeline
from fastumed._util.types import Array, Floats, Integers, Levels

_LARGEST_INTEGER = 2.0**63 - 1024  # that a float holds, and an int64 too


def incident_table(state: State, incidents: Array, library: str | None) -> Any:
    """Return a table of incidents, in the order in which they opened."""
    library, timeline = choose_library(library, state.library), state.timeline
    incidents = reported(incidents, state.settings.alternative)
    incidents = incidents.take(np.lexsort([incidents["slot"], incidents["start"]]))

    def counts(name: str) -> Array:
        if state.settings.fractional:
            return incidents[name].astype(np.float64)
        return np.minimum(incidents[name], _LARGEST_INTEGER).astype(np.int64)

    columns = {
        "start": _stamps(incidents["start"], timeline, library, False),
        "end": _stamps(incidents["end"], timeline, library, True),
        "kind": (KINDS, incidents["kind"].astype(np.int64)),
        "count": counts("count"),
        "expected": incidents["expected"].astype(np.float64),
        "score": incidents["score"].astype(np.float64),
        "last": _stamps(incidents["last"], timeline, library, False),
        "peak": counts("peak"),
        "peak_expected": incidents["peak_expected"].astype(np.float64),
        "excess": incidents["excess"].astype(np.float64),
        "outcome": _outcomes(incidents["outcome"].astype(np.int64), library),
    }
    return long_table(state.roster.columns(incidents["slot"]), columns, library)


def status_table(state: State, band: Floats, library: str | None) -> Any:
    """Return a row for each stream. `band` has expectations and limits, in the roster's order."""
    library = choose_library(library, state.library)
    slots, size = state.roster.in_order(), state.roster.size
    names = "SEEN_AT_HIGH", "SEEN_AT_LOW", "UNSEEN"
    high, low, unseen = (state.storage.field(name, size)[slots] for name in names)
    seen_at = high.view(np.int32).astype(np.int64) << 32 | low.view(np.uint32)
    is_open = np.zeros(size, bool)
    is_open[reported(state.open_incidents, state.settings.alternative)["slot"]] = True
    columns = dict(zip(("expected", "low", "high"), band, strict=True))
    seen_at = np.where(unseen > 0, seen_at, STILL_OPEN)
    columns["last_seen"] = _stamps(seen_at, state.timeline, library, True)
    columns["open"] = is_open[slots]
    return long_table(state.roster.columns(slots), columns, library)


def labelled_rates(state: State, rates: Floats) -> Any:
    """Return a number for each stream, with labels if the last input was of pandas or xarray."""
    roster = state.roster
    if roster.slots is None:
        return rates.reshape(0 if roster.shape is None else roster.shape)[()]
    columns = [labels[places] for _, (labels, places) in roster.columns(roster.in_order())]
    names = [None] if roster.names == ("stream",) else list(roster.names)
    return labelled(rates, "expected", Levels(names, columns), state.library)


def _outcomes(codes: Integers, library: str) -> Any:
    """Return text, which is missing for 0. NumPy has no missing text, so it gets an empty one."""
    return (OUTCOMES if library == "numpy" else np.array([None, *OUTCOMES[1:].tolist()])), codes


def _stamps(stamps: Integers, timeline: Timeline, library: str, may_be_missing: bool) -> Any:
    """Return positions or times, which are missing for an end that has not come."""
    stamps = np.ascontiguousarray(stamps)
    if timeline.last is not None:
        return time_column(stamps, None if library == "numpy" else timeline.zone)
    return np.ma.masked_array(stamps, stamps == STILL_OPEN) if may_be_missing else stamps
