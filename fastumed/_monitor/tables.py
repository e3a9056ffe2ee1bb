"""A monitor's incidents and status, as tables of the caller's library."""

import importlib
import importlib.util
from typing import Any

import numpy as np

from fastumed._inputs.clock import Clock, zone_named
from fastumed._inputs.native import choose_library, convert, long_table, take
from fastumed._monitor.incidents import KINDS, OUTCOMES, STILL_OPEN, reported
from fastumed._monitor.state import State
from fastumed._monitor.timeline import Timeline
from fastumed._util.durations import HOUR, MICROSECOND
from fastumed._util.types import Array, Floats, Integers

_LARGEST_INTEGER = 2.0**63 - 1024  # that a float holds, and an int64 too


def _library_for(state: State, library: str | None) -> str:
    usual = "pandas" if state.library == "xarray" else state.library
    if usual is not None and importlib.util.find_spec(usual) is None:  # saved on another machine
        usual = None
    return choose_library(library or usual)


def incident_table(state: State, incidents: Array, library: str | None, details: bool) -> Any:
    """In the order in which they opened."""
    library, timeline = _library_for(state, library), state.timeline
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
    }
    if details:
        columns |= {
            "last": _stamps(incidents["last"], timeline, library, False),
            "peak": counts("peak"),
            "peak_expected": incidents["peak_expected"].astype(np.float64),
            "excess": incidents["excess"].astype(np.float64),
            "outcome": _outcomes(incidents["outcome"].astype(np.int64), library),
        }
    return long_table(state.roster.columns(incidents["slot"]), columns, library)


def status_table(state: State, band: Floats, library: str | None) -> Any:
    """`band` has rows of expectations and limits, in the roster's order."""
    library, slots, size = _library_for(state, library), state.roster.in_order(), state.roster.size
    high, low, unseen = (
        state.storage.field(name, size)[slots] for name in ("SEEN_AT_HIGH", "SEEN_AT_LOW", "UNSEEN")
    )
    seen_at = high.view(np.int32).astype(np.int64) << 32 | low.view(np.uint32)
    is_open = np.zeros(size, bool)
    is_open[reported(state.open_incidents, state.settings.alternative)["slot"]] = True
    columns = dict(zip(("expected", "low", "high"), band, strict=True)) | {
        "last_seen": _stamps(
            np.where(unseen > 0, seen_at, STILL_OPEN), state.timeline, library, True
        ),
        "open": is_open[slots],
    }
    return long_table(state.roster.columns(slots), columns, library)


def labelled_rates(state: State, rates: Floats) -> Any:
    """A number for each stream, with labels if the last input was of pandas or xarray."""
    roster = state.roster
    if roster.slots is None:
        return rates.reshape(0 if roster.shape is None else roster.shape)[()]
    if state.library not in ("pandas", "xarray"):
        return rates
    import pandas as pd

    levels = [labels[places] for _, (labels, places) in roster.columns(roster.in_order())]
    if len(levels) > 1:
        index = pd.MultiIndex.from_arrays(levels, names=roster.names)
    else:
        name = None if roster.names == ("stream",) else roster.names[0]
        index = pd.Index(levels[0], name=name)
    series = pd.Series(rates, index, name="expected")
    return series.to_xarray() if state.library == "xarray" else series


def _outcomes(codes: Integers, library: str) -> Any:
    """Text, with the library's own missing value for 0. NumPy has none, so it gets empty text."""
    if library == "numpy":
        return OUTCOMES[codes]
    return take(convert(np.array([None, *OUTCOMES[1:].tolist()]), library), codes)


def _stamps(stamps: Integers, timeline: Timeline, library: str, may_be_missing: bool) -> Any:
    """Positions or times, with the library's own missing value."""
    stamps = np.ascontiguousarray(stamps)
    if timeline.last is not None:
        return _times(stamps, timeline.zone, library)
    if not may_be_missing:
        return stamps
    missing = stamps == STILL_OPEN
    if library == "numpy":
        return np.where(missing, np.nan, stamps)
    module = importlib.import_module(library)
    if library == "polars":
        return module.Series(stamps).scatter(np.flatnonzero(missing), None)
    if library == "pandas":
        return module.arrays.IntegerArray(stamps, missing)
    return module.array(stamps, mask=missing)


def _times(instants: Integers, zone: str | None, library: str) -> Any:
    """A column of times in a library and zone, with a null for an end that has not come."""
    missing, times = instants == STILL_OPEN, instants.view("M8[ns]")
    unit = "ns" if np.any(instants[~missing] % MICROSECOND) else "us"
    times, module = times.astype(f"M8[{unit}]"), importlib.import_module(library)
    if library == "numpy":
        return times
    if library == "pyarrow":
        return module.array(times, module.timestamp(unit, zone), missing)
    if library == "pandas":
        index = module.DatetimeIndex(times)
        return index if zone is None else index.tz_localize("UTC").tz_convert(zone_named(zone))
    column = module.Series(times)
    if zone is None:
        return column
    if zone[0] in "+-":  # polars names only whole hours, and with the other sign
        hours, rest = divmod(-Clock(zone_named(zone)).offset(0), HOUR)
        zone = "UTC" if rest else f"Etc/GMT{hours:+}"
    return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
