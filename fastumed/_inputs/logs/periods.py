"""The periods that events are counted in."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.clock import Clock
from fastumed._inputs.time_grid import MONDAY, TimeGrid
from fastumed._util.durations import DAY, WEEK, Duration
from fastumed._util.types import Floats, Integers

MOST_PERIODS = 5_000_000  # more nearly always come from one stray time


class Periods(NamedTuple):
    """The periods' edges, whole and as `start` and `end` cut them."""

    edges: Integers
    cut: Integers

    def lengths(self, every: Duration) -> Floats:
        return np.diff(self.cut) / every.usual


class Schedule(NamedTuple):
    """What the caller asked for. `start` and `end` are instants."""

    clock: Clock
    every: Duration
    start: int | None
    end: int | None

    @classmethod
    def of(cls, clock: Clock, every: Duration, start: Any, end: Any, unit: int) -> "Schedule":
        """From the caller's arguments, for periods that are labelled in `unit` nanoseconds."""
        limits = [
            None if time is None else clock.given(name, time)
            for name, time in [("start", start), ("end", end)]
        ]
        schedule = cls(clock, every, *limits)
        if any(length % unit for length in schedule.grain()):
            raise ValueError(
                f"every={str(every)!r} and start must be no finer than the times, which are in "
                "microseconds"
            )
        return schedule

    def limits_in(self, unit: int) -> list[int | None]:
        """The first time to count and the first to leave out, in so many nanoseconds."""
        return [None if limit is None else -(-limit // unit) for limit in (self.start, self.end)]

    def whole_periods(self, edges: Integers, first_event: int) -> Integers:
        """The numbers of those that are known to be whole. A poll may come too soon for any."""
        began = first_event if self.start is None else self.start
        whole = np.arange(int(began > edges[0]), len(edges) - 1 - int(self.end != edges[-1]))
        if not len(whole) and None in (self.start, self.end):
            raise ValueError(
                "no period is known to be whole; pass start= and end=, or partial='keep'"
            )
        return whole

    def _grid(self, near: int) -> TimeGrid:
        if self.start is None or self.every.months:
            return TimeGrid.of_calendar(self.clock, self.every, near)
        return TimeGrid.through(self.clock, self.every, self.start)

    def grain(self) -> tuple[int, int]:
        """An origin and a length such that every edge is a whole number of lengths from it.

        They are known before the log is read, so that its engine can group by them at once.
        """
        every, unit = self.every.nanoseconds, self.clock.common_unit()
        if self.every.months:
            return 0, math.gcd(DAY, unit)
        if self._grid(0).is_local:
            return 0, math.gcd(every, DAY, unit, self.start or 0)
        origin = MONDAY if every % WEEK == 0 else 0
        return (origin, math.gcd(every, unit)) if self.start is None else (self.start, every)

    def periods(self, first: int, last: int) -> Periods:
        """For events from the instant `first` to `last`."""
        clock, every = self.clock, self.every
        begin = first if self.start is None else self.start
        final = last if self.end is None else self.end - 1
        if self.start is not None and self.start == self.end:
            return Periods(np.array([begin]), np.array([begin]))
        if final < begin:
            raise ValueError(
                f"there is no period from the start, {clock.in_words(begin)}; check start and end"
            )
        count, margin = (final - begin) // every.usual + 1, every.usual + 3 * DAY
        if count > MOST_PERIODS or not -(2**63) + margin < begin <= final < 2**63 - 3 * margin:
            raise ValueError(
                f"the times run from {clock.in_words(begin)} to {clock.in_words(final)}, and there "
                f"would be {count:,} periods of {every}; the limit is {MOST_PERIODS:,}, from 1678 "
                "to 2261. If one of those times is a stray, leave it out with start= or end=."
            )
        grid = self._grid(begin)
        first, last = grid.numbers([begin, final])
        # A period that the clock skips altogether has no edge of its own.
        edges = np.unique(grid.starts(np.arange(first, last + 2)))
        return Periods(edges, edges.clip(self.start, edges[-1] if self.end is None else self.end))
