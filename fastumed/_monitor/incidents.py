"""Incidents, as records that the kernel's events open, add to and close."""

import numpy as np

from fastumed._inputs.times import NOT_A_TIME
from fastumed._kernels.monitor.step import (
    DRIFTED,
    FIRST_OUTCOME,
    KIND_CODES,
    NEW_PEAK,
    OUTCOME_CODES,
    TROUBLED,
)
from fastumed._util.types import Array, Integers

# As it is saved. The times are instants, or positions where the monitor has no times.
INCIDENT = np.dtype(
    [
        *[(name, "<i8") for name in ("slot", "start", "end", "last")],
        *[(name, "<f8") for name in ("count", "peak")],
        *[(name, "<f4") for name in ("expected", "score", "peak_expected", "excess")],
        ("kind", "u1"),
        ("outcome", "u1"),
    ]
)
NO_INCIDENTS = np.empty(0, INCIDENT)
STILL_OPEN = NOT_A_TIME
# The names of a record's codes, where 0 is none.
KINDS, OUTCOMES = (
    np.array(["", *sorted(codes, key=codes.__getitem__)]) for codes in (KIND_CODES, OUTCOME_CODES)
)

_BYTES = np.dtype((np.void, INCIDENT.itemsize))
_REPORTED = {"two-sided": KIND_CODES, "greater": ("spike", "rise"), "less": ("dip", "fall")}
_IS_REPORTED = {name: np.isin(KINDS, list(kinds)) for name, kinds in _REPORTED.items()}


def joined(parts: list[Array]) -> Array:
    # Whole records are copied many times faster as bytes, and by `take` and `compress`.
    return np.concatenate([part.view(_BYTES) for part in parts]).view(INCIDENT)


def follow(earlier: Array, events: Array, stamps: Integers) -> tuple[Array, Array]:
    """Return the incidents that close in some events, and those open after them, by slot.

    `earlier` were open before, and `stamps` has the time or position of each tick.
    """
    if not len(events):
        return NO_INCIDENTS, earlier
    news = events["news"]
    openings = events.compress(news % FIRST_OUTCOME > 0)
    opened = np.zeros(len(openings), INCIDENT)
    for name in ("slot", "count", "expected", "score"):
        opened[name] = openings[name]
    opened["start"], opened["end"] = stamps[openings["tick"]], STILL_OPEN
    opened["kind"] = openings["news"] % FIRST_OUTCOME
    incidents = joined([earlier, opened])

    # In order of slot and tick, an event belongs to the last incident that opened before it.
    span = len(stamps) + 1
    starts = incidents["slot"] * span
    starts[len(earlier) :] += openings["tick"] + 1
    order = np.argsort(starts, kind="stable")
    starts = starts[order]

    def owners(chosen: Array, side: str) -> Integers:
        moments = chosen["slot"] * span + chosen["tick"] + 1
        return order[np.searchsorted(starts, moments, side) - 1]  # type: ignore[call-overload]

    # A stream's events are in order of time, so its last one is what an assignment leaves.
    troubles = events.compress(news & TROUBLED)
    troubled, is_peak = owners(troubles, "right"), troubles["news"] & NEW_PEAK > 0
    incidents["last"][troubled] = stamps[troubles["tick"]]
    incidents["excess"][troubled] = troubles["excess"]
    incidents["peak"][troubled[is_peak]] = troubles["count"][is_peak]
    incidents["peak_expected"][troubled[is_peak]] = troubles["expected"][is_peak]

    endings = events.compress(news % TROUBLED >= FIRST_OUTCOME)
    closed = owners(endings, "left")  # not the one that replaces it at the same tick
    incidents["end"][closed] = stamps[endings["tick"]]
    incidents["outcome"][closed] = endings["news"] % TROUBLED // FIRST_OUTCOME
    # The level has followed a drift already, so that is accepted as it is reported.
    drifts = len(earlier) + np.flatnonzero(openings["news"] & DRIFTED)
    incidents["end"][drifts] = incidents["start"][drifts]
    incidents["outcome"][drifts] = OUTCOME_CODES["accepted"] // FIRST_OUTCOME
    closed = np.concatenate([closed, drifts])
    return incidents.take(closed), incidents.take(order[incidents["outcome"][order] == 0])


def reported(incidents: Array, alternative: str) -> Array:
    """Return those of the reported sides. The kernel follows both, as the level must."""
    return incidents.compress(_IS_REPORTED[alternative][incidents["kind"]])
