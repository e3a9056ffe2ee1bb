"""The times along an axis or in a column, whatever library holds them."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.clock import Clock, zone_named
from fastumed._inputs.libraries import plain
from fastumed._inputs.matching import identities, is_missing
from fastumed._util.durations import MICROSECOND, SECOND
from fastumed._util.types import Array, Column, Integers

NOT_A_TIME = -(2**63)


class Times(NamedTuple):
    """Some labels' instants and wall times, in nanoseconds since 1970."""

    labels: Any
    instants: Integers
    wall_times: Integers
    zone: Any

    @classmethod
    def at(cls, labels: Any, instants: Integers, zone: dt.tzinfo | None) -> "Times":
        missing = instants == NOT_A_TIME
        wall_times = Clock(zone).wall_times(np.where(missing, 0, instants))
        return cls(labels, instants, np.where(missing, NOT_A_TIME, wall_times), zone)

    def in_zone(self, zone: Any, owner: str = "the fit") -> "Times":
        if (zone is None) != (self.zone is None):
            ours, theirs = ("no", "a") if self.zone is None else ("a", "no")
            raise ValueError(
                f"the times of x have {ours} time zone, but {owner}'s have {theirs} zone; "
                "give both a zone, or neither"
            )
        return self if zone == self.zone else Times.at(self.labels, self.instants, zone)


def nanoseconds(times: Array) -> Integers:
    """Return NumPy's times or durations in nanoseconds."""
    fine = times.astype(f"{times.dtype.kind}8[ns]")
    if np.any(wrong := (fine.astype(times.dtype) != times) & ~np.isnat(times)):
        raise ValueError(f"times must lie from 1678 to 2261, not at {times[wrong][0]}")
    return fine.view(np.int64)


def as_datetimes(column: Column) -> tuple[Array, str | None]:
    """Return a plain column's times in NumPy, in UTC if they have a zone, and that zone's name.

    A column of anything else gives an array of another kind.
    """
    if isinstance(column, np.ndarray):
        return column, None
    from fastumed._inputs.libraries.arrow import decoded, kind_of, zone_of

    if not kind_of(getattr(column.type, "value_type", column.type)):
        return np.empty(0), None
    column = decoded(column)
    times, is_dates = np.asarray(column), str(column.type).startswith("date")
    return times.astype("M8[D]", copy=False) if is_dates else times, zone_of(column.type)


def time_column(instants: Integers, zone: str | None, in_nanoseconds: bool = False) -> Column:
    """Return instants as a plain column, in microseconds unless they need more."""
    is_fine = in_nanoseconds or np.any((instants % MICROSECOND != 0) & (instants != NOT_A_TIME))
    times = instants.view("M8[ns]").astype("M8[ns]" if is_fine else "M8[us]")
    if zone is None:
        return times
    import pyarrow as pa

    return pa.array(times, pa.timestamp("ns" if is_fine else "us", zone))


def times_of(index: Any) -> Times | None:
    """Return None unless the labels are times."""
    labels = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if getattr(getattr(labels, "dtype", None), "kind", "M") not in "mMO":
        return None
    if labels is None or isinstance(labels, list) or not len(labels):
        return None
    array, zone = as_datetimes(plain(labels))
    if array.dtype.kind in "mM":
        return Times.at(index, nanoseconds(array), None if zone is None else zone_named(zone))
    known = np.array([not is_missing(time) for time in array], bool)
    if not (known.any() and all(isinstance(time, dt.date) for time in array[known])):
        return None
    # Each of Python's times has an offset of its own.
    tzinfo = getattr(array[known][0], "tzinfo", None)
    instants, offsets = np.full(len(array), NOT_A_TIME), np.zeros(len(array), np.int64)
    instants[known] = [stamp for _, stamp in identities(array[known])]
    if tzinfo is not None:
        offsets[known] = [time.utcoffset().total_seconds() for time in array[known]]
    return Times(array, instants, instants + offsets * SECOND, tzinfo)
