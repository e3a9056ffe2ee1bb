"""The times along an axis, whatever library holds them."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.matching import identities
from fastumed._util.durations import SECOND
from fastumed._util.types import Integers

NOT_A_TIME = -(2**63)


class Times(NamedTuple):
    """In nanoseconds since 1970: the instants, and what the local clock shows."""

    labels: Any
    instants: Integers
    readings: Integers
    zone: Any

    def in_zone(self, zone: Any, owner: str = "the fit") -> "Times":
        if (zone is None) != (self.zone is None):
            ours, theirs = ("no", "a") if self.zone is None else ("a", "no")
            raise ValueError(
                f"the times of x have {ours} time zone, but {owner}'s have {theirs} zone; "
                "give both a zone, or neither"
            )
        if zone is None or zone == self.zone:
            return self
        if hasattr(self.labels, "tz_convert"):
            return times_of(self.labels.tz_convert(zone)) or self
        return times_of(np.array([time.astimezone(zone) for time in self.labels])) or self


def nanoseconds(times: Any) -> Integers:
    """Of NumPy's times or durations."""
    kind = times.dtype.kind
    fine = times.astype(f"{kind}8[ns]")
    if np.any(wrong := (fine.astype(times.dtype) != times) & ~np.isnat(times)):
        raise ValueError(f"times must lie from 1678 to 2261, not at {times[wrong][0]}")
    return fine.view(np.int64)


def times_of(index: Any) -> Times | None:
    """None unless the labels are times."""
    if index is None:
        return None
    labels = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if getattr(getattr(labels, "dtype", None), "kind", "") not in "mMO" or not len(labels):
        return None
    zone = getattr(getattr(labels, "dtype", None), "tz", None)
    if zone is not None:
        instants, clock = (
            np.asarray(t) for t in (labels.tz_convert(None), labels.tz_localize(None))
        )
        return Times(labels, nanoseconds(instants), nanoseconds(clock), zone)
    array = np.asarray(labels)
    if array.dtype.kind in "mM":
        return Times(index, nanoseconds(array), nanoseconds(array), None)
    known = np.array([time is not None and time == time for time in array])
    if not (known.any() and all(isinstance(time, dt.date) for time in array[known])):
        return None
    zone = getattr(array[known][0], "tzinfo", None)
    instants, offsets = np.full(len(array), NOT_A_TIME), np.zeros(len(array), np.int64)
    instants[known] = [stamp for _, stamp in identities(array[known])]
    if zone is not None:
        offsets[known] = [time.utcoffset().total_seconds() for time in array[known]]
    return Times(array, instants, instants + offsets * SECOND, zone)
