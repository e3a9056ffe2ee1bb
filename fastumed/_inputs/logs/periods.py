"""The periods that events are counted in."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.clock import ROUND_OFFSETS_SINCE, Clock, zone_named
from fastumed._inputs.events import Coverage
from fastumed._inputs.long import TimeColumn
from fastumed._inputs.time_grid import MONDAY, TimeGrid
from fastumed._util.durations import DAY, MICROSECOND, SECOND, WEEK, Duration
from fastumed._util.types import Flags, Integers

MOST_PERIODS = 5_000_000  # more nearly always come from one stray time


class Schedule(NamedTuple):
    """What the caller asked for. `start` and `end` are instants."""

    clock: Clock
    every: Duration
    start: int | None
    end: int | None

    @classmethod
    def of(cls, every: Duration, start: Any, end: Any, times: TimeColumn) -> "Schedule":
        """Check the caller's arguments against a log's times."""
        clock, resolution = Clock(zone_named(times.zone) if times.zone else None), times.resolution
        if resolution == DAY and every.nanoseconds % DAY:
            raise ValueError(
                f"every={str(every)!r} would put each event at midnight, as the log has dates and "
                "no times of day; count by whole days, or pass a column of times"
            )
        limits = [
            None if time is None else clock.given(name, time)
            for name, time in [("start", start), ("end", end)]
        ]
        schedule = cls(clock, every, *limits)
        if any(length % min(resolution, MICROSECOND) for length in schedule._grain()):
            raise ValueError(
                f"every={str(every)!r} and start must be no finer than the times, which are in "
                "microseconds"
            )
        return schedule

    def are_outside(self, stamps: Integers, unit: int) -> Flags:
        """Tell which of some times, each of `unit` nanoseconds, lie outside the range asked for."""
        if self.start is None and self.end is None:
            return np.zeros(len(stamps), bool)
        start = -(2**63) if self.start is None else -(-self.start // unit)
        end = 2**63 - 1 if self.end is None else -(-self.end // unit)
        return (stamps < start) | (stamps >= end)

    def _grid(self, near: int) -> TimeGrid:
        if self.start is None or self.every.months:
            return TimeGrid.of_calendar(self.clock, self.every, near)
        return TimeGrid.through(self.clock, self.every, self.start)

    def _grain(self) -> tuple[int, int]:
        """Return an origin and a length such that every edge is a whole number of lengths from it.

        Unlike the edges, they are known before the first event is.
        """
        every, unit = self.every.nanoseconds, self.clock.common_unit()
        if self.every.months:
            return 0, math.gcd(DAY, unit)
        if self._grid(0).is_local:
            return 0, math.gcd(every, DAY, unit, self.start or 0)
        origin = MONDAY if every % WEEK == 0 else 0
        return (origin, math.gcd(every, unit)) if self.start is None else (self.start, every)

    def stretches(self, times: TimeColumn) -> tuple[Integers, Flags]:
        """Number stretches of time that each lie in one period, and say which times start one."""
        origin, grain = self._grain()
        if times.zone and times.first < ROUND_OFFSETS_SINCE:  # when clocks were set to the second
            grain = math.gcd(grain, SECOND)
        instants = times.stamps * times.unit - origin % grain
        numbers = instants // grain
        return numbers, numbers * grain == instants

    def edges(self, times: TimeColumn) -> Integers:
        """Return the periods' starts, and the last one's end."""
        first = times.first if self.start is None else self.start
        last = times.last if self.end is None else self.end - 1
        if None in (self.start, self.end) and (last < first or not len(times.stamps)):
            raise ValueError(
                "the frame has no rows in the range asked for, so there is no period to count; "
                "pass both start= and end="
            )
        if self.start is not None and self.start == self.end:
            return np.array([first])
        if last < first:
            raise ValueError("there is no period, as end is before start; swap them")
        every, in_words = self.every, self.clock.in_words
        count, margin = (last - first) // every.usual + 1, every.usual + 3 * DAY
        if count > MOST_PERIODS or not -(2**63) + margin < first <= last < 2**63 - 3 * margin:
            raise ValueError(
                f"the times run from {in_words(first)} to {in_words(last)}, and there would be "
                f"{count:,} periods of {every}; the limit is {MOST_PERIODS:,}, from 1678 to 2261. "
                "If one of those times is a stray, leave it out with start= or end=."
            )
        grid = self._grid(first)
        first, last = grid.numbers([first, last])
        edges = grid.starts(np.arange(first, last + 2))
        return edges[np.r_[True, edges[1:] > edges[:-1]]]  # the clock may skip a whole period

    def coverage(self, edges: Integers, times: TimeColumn, are_starts: bool) -> Coverage:
        """Say how much of each period the log covers.

        Without `start` and `end`, it is known only from its first event to its last. But times
        that are all periods' starts stand for those periods, and a date stands for its day.
        """
        cut = edges.clip(self.start, edges[-1] if self.end is None else self.end)
        lacks_start, lacks_end = cut[:-1] > edges[:-1], cut[1:] < edges[1:]
        if len(edges) > 1 and not are_starts:
            until = times.last + (DAY if times.resolution == DAY else 0)
            lacks_start[0] |= self.start is None and times.first > edges[0]
            lacks_end[-1] |= self.end is None and until < edges[-1]
        lengths, whole = np.diff(cut) / self.every.usual, np.diff(edges) / self.every.usual
        return Coverage(lengths, whole, lacks_start, lacks_end)
