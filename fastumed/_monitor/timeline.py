"""Where a monitor stands in time, and the ticks that new times stand for."""

from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.cadence import check_rising, follows_clock
from fastumed._inputs.clock import Clock, month_starts, months_of, name_of_zone, zone_named
from fastumed._inputs.times import Times
from fastumed._util.durations import Duration
from fastumed._util.types import Integers

_LONGEST_GAP = 5_000_000  # steps; a longer one is taken for a wrong time


class Ticks(NamedTuple):
    """The steps that an update spans. `rows` has each one's place in it, or -1 if it is skipped.

    The local clock's `readings` start one earlier, with that of the last tick.
    """

    rows: Integers
    instants: Integers | None
    readings: Integers | None
    after: "Timeline"


class Timeline(NamedTuple):
    """The number of ticks so far and, if they had times, the last one and their zone's name."""

    ticks: int = 0
    last: int | None = None
    zone: str | None = None

    @property
    def clock(self) -> Clock:
        return Clock(None if self.zone is None else zone_named(self.zone))

    def extended(self, length: int, times: Times | None, step: Duration | None) -> Ticks:
        """For `length` new rows. Those without times follow the last tick."""
        rows, instants = np.arange(length), None
        if times is not None:
            self = self._in_zone_of(times)
            rows, instants = self._with_gaps(times, step)
        elif self.last is not None and length:
            if step is None:
                raise ValueError(
                    "the monitor's values had times, but x has none; pass it with its times, or "
                    "make the monitor with every="
                )
            instants = _following(self.clock, self.last, length, step)
        after = self._replace(ticks=self.ticks + len(rows))
        if instants is None:
            return Ticks(rows, None, None, after)
        known = np.r_[instants[0] if self.last is None else self.last, instants]
        return Ticks(
            rows, instants, self.clock.readings(known), after._replace(last=int(known[-1]))
        )

    def check_whole(self, length: float, step: Duration) -> None:
        """Refuse a last period that is shorter than the calendar makes it."""
        clock, last = self.clock, self.last
        if last is None or length >= 1 or clock.has_just_changed(last):
            return
        if length * step.usual < (_following(clock, last, 1, step)[0] - last) * (1 - 1e-9):
            raise ValueError(
                f"the period from {clock.in_words(last)} is not over, and would look like a dip; "
                "count with partial='drop', or with an end at the end of a period"
            )

    def _in_zone_of(self, times: Times) -> "Timeline":
        if not self.ticks:
            return self._replace(zone=None if times.zone is None else name_of_zone(times.zone))
        if self.last is None:
            raise ValueError(
                "x has times, but the monitor's earlier values had none; pass a plain array, or "
                "start a new monitor"
            )
        if (times.zone is None) != (self.zone is None):
            times.in_zone(self.clock.zone, "the monitor")
        return self

    def _with_gaps(self, times: Times, step: Duration | None) -> tuple[Integers, Integers]:
        check_rising(times)
        clock, instants = self.clock, times.instants
        if self.last is not None and instants[0] <= self.last:
            raise ValueError(
                f"the monitor has already seen the times up to {clock.in_words(self.last)}, but x "
                f"starts at {times.labels[0]}; pass only later times"
            )
        if step is None:
            return np.arange(len(instants)), instants
        known = instants if self.last is None else np.r_[self.last, instants]
        gaps = _steps_between(clock, known, step)
        places = np.r_[0, np.cumsum(gaps)]
        rows, filled = np.full(places[-1] + 1, -1), np.empty(places[-1] + 1, np.int64)
        first = len(known) - len(instants)
        rows[places], filled[places] = np.arange(len(known)) - first, known
        for gap in np.flatnonzero(gaps > 1):
            skipped = _following(clock, int(known[gap]), gaps[gap] - 1, step)
            filled[places[gap] + 1 : places[gap + 1]] = skipped
        return rows[first:], filled[first:]


def _steps_between(clock: Clock, instants: Integers, step: Duration) -> Integers:
    readings, length = clock.readings(instants), step.nanoseconds
    gaps: Any
    elapsed: Any
    if step.months:
        gaps, rest = divmod(np.diff(months_of(readings)), step.months)
        off = (rest != 0) | (gaps == 0)
    else:
        elapsed = np.diff(instants.view(np.uint64))
        # To the nearest, as a period in which the clock changes is longer or shorter.
        gaps = np.maximum((elapsed + np.uint64((length - 1) // 2)) // np.uint64(length), 1)
        off = (elapsed % np.uint64(length) != 0) & (np.diff(readings) % length != 0)

    def pair(place: Any) -> list[int]:
        return instants[place : place + 2].tolist()

    for place in np.flatnonzero(off):
        if not any(map(clock.has_just_changed, pair(place))):
            early, late = map(clock.in_words, pair(place))
            raise ValueError(
                f"the time {late} is no whole number of steps of {step} after {early}; round the "
                "times to the step, or count x in the same periods"
            )
    if gaps.sum() - len(gaps) > _LONGEST_GAP:
        early, late = map(clock.in_words, pair(gaps.argmax()))
        raise ValueError(
            f"x skips over {_LONGEST_GAP:,} steps of {step}, as from {early} to {late}; check its "
            "times and the step, or start a new monitor"
        )
    return gaps.astype(np.int64)


def _following(clock: Clock, instant: int, count: int, step: Duration) -> Integers:
    """The instants of the ticks after one."""
    if instant + (int(count) + 1) * step.usual >= 2**63:
        raise ValueError("the monitor's times would pass the year 2261; start a new monitor")
    steps, reading = np.arange(1, count + 1), clock.reading(instant)
    if step.months:
        month = months_of(reading)
        starts, ends = (month_starts(month + steps * step.months + side) for side in (0, 1))
        readings = np.minimum(starts + (reading - month_starts(month)), ends - 1)
    elif clock.zone is not None and follows_clock(step.nanoseconds):
        readings = reading + steps * step.nanoseconds
    else:
        return instant + steps * step.nanoseconds
    return np.array([clock.instant(reading) for reading in readings.tolist()], np.int64)
