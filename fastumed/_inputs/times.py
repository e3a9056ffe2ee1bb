"""The times along an axis, and their step."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.matching import identities
from fastumed._util.arguments import as_integer
from fastumed._util.durations import DAY, as_duration, in_words, is_duration
from fastumed._util.types import Integers

NOT_A_TIME = -(2**63)


class Times(NamedTuple):
    """In nanoseconds since 1970: the instants, and what the local clock shows."""

    labels: Any
    instants: Integers
    clock: Integers
    zone: Any

    def in_zone(self, zone: Any) -> "Times":
        if (zone is None) != (self.zone is None):
            ours, theirs = ("no", "a") if self.zone is None else ("a", "no")
            raise ValueError(
                f"the times of x have {ours} time zone, but the fit's have {theirs} zone; "
                "give both a zone, or neither"
            )
        if zone is None or zone == self.zone:
            return self
        if hasattr(self.labels, "tz_convert"):
            return times_of(self.labels.tz_convert(zone)) or self
        return times_of(np.array([time.astimezone(zone) for time in self.labels])) or self

    def step(self) -> int:
        """Raises unless they are regular, in elapsed time or else in days of the local clock."""
        if np.any(missing := self.instants == NOT_A_TIME):
            raise ValueError(f"x has a missing time at position {missing.argmax()}; drop that row")
        if len(self.instants) < 2:
            raise ValueError("x needs at least two times, to tell their step; pass more data")
        steps = np.diff(self.instants)
        if steps.min() <= 0:
            place = int(np.argmax(steps < 0) if steps.min() < 0 else np.argmax(steps == 0)) + 1
            problem, remedy = ("are out of order", "sort x by time")
            if steps.min() == 0:
                problem, remedy = (
                    "have duplicates",
                    "sum the rows of each time, as count_events does",
                )
            raise ValueError(f"the times of x {problem}, as at {self.labels[place]}; {remedy}")
        step = int(steps.min())
        days = np.diff(self.clock // DAY)
        if (
            self.zone is not None
            and step >= DAY - DAY // 12
            and np.abs(steps - days * DAY).max() <= DAY // 12
        ):
            steps, step = days * DAY, int(days.min()) * DAY
        if steps.max() > step:
            place = int(np.argmax(steps > step))
            raise ValueError(
                f"the times of x have a gap, from {self.labels[place]} to "
                f"{self.labels[place + 1]}, "
                f"where the step is {in_words(step)}. If nothing happened then, fill it with 0, as "
                "count_events does; if the data is lost, with missing values, as "
                f"x.asfreq({in_words(step)!r}) does."
            )
        return step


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
    zone = getattr(getattr(labels, "dtype", None), "tz", None)
    if zone is not None:
        instants, clock = (
            np.asarray(t) for t in (labels.tz_convert(None), labels.tz_localize(None))
        )
        return Times(labels, nanoseconds(instants), nanoseconds(clock), zone)
    array = np.asarray(labels)
    if array.dtype.kind in "mM":
        return Times(index, nanoseconds(array), nanoseconds(array), None)
    if not (len(array) and array.dtype == object and all(isinstance(t, dt.date) for t in array)):
        return None
    zone = getattr(array[0], "tzinfo", None)
    instants = np.array([NOT_A_TIME if time is None else time[1] for time in identities(array)])
    offsets = [0 if zone is None else time.utcoffset().total_seconds() for time in array]
    return Times(array, instants, instants + np.array(offsets, np.int64) * 10**9, zone)


def as_steps(name: str, length: Any, data: Input, axis: int) -> int:
    """A number of steps along an axis, given that or a duration."""
    if not is_duration(length):
        steps = as_integer(name, length)
        if steps < 1:
            raise ValueError(f"{name} must be at least 1, not {steps}")
        return steps
    duration, times = as_duration(name, length), times_of(data.labels.index(axis))
    if times is None:
        raise ValueError(
            f"{name}={length!r} is a duration, but x has no times along axis {axis}; give it a "
            f"time index, or pass {name} as a number of steps"
        )
    steps, rest = divmod(duration, times.step())
    if rest:
        raise ValueError(
            f"{name}={length!r} is no whole number of the steps of x, which are "
            f"{in_words(times.step())}; choose a multiple of that"
        )
    return steps
