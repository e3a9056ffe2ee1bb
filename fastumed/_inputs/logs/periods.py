"""The periods that events are counted in."""

import math
from typing import NamedTuple

import numpy as np

from fastumed._inputs.cadence import follows_clock
from fastumed._inputs.clock import Clock, month_starts, months_of
from fastumed._util.durations import DAY, WEEK, Duration
from fastumed._util.types import Floats, Integers

MOST_PERIODS = 5_000_000
_MONDAY = 4 * DAY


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

    @property
    def _by_clock(self) -> bool:
        return self.clock.zone is not None and follows_clock(self.every.nanoseconds)

    def grain(self) -> tuple[int, int]:
        """An origin and a length such that every edge is a whole number of lengths from it.

        They are known before the log is read, so that its engine can group by them at once.
        """
        every, unit = self.every.nanoseconds, self.clock.common_unit()
        if self.every.months:
            return 0, math.gcd(DAY, unit)
        if self._by_clock:
            return 0, math.gcd(every, DAY, unit, self.start or 0)
        origin = _MONDAY if every % WEEK == 0 else 0
        return (origin, math.gcd(every, unit)) if self.start is None else (self.start, every)

    def periods(self, first: int, last: int) -> Periods:
        """For events from the instant `first` to `last`."""
        clock, every = self.clock, self.every
        begin = first if self.start is None else self.start
        final = last if self.end is None else self.end - 1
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
        edges = self._edges_from(begin, count + 2)
        edges = edges[np.searchsorted(edges, begin, "right") - 1 :]
        edges = edges[: np.searchsorted(edges, final, "right") + 1]
        return Periods(
            edges, edges.clip(self.start, final + 1 if self.end is not None else edges[-1])
        )

    def _edges_from(self, begin: int, count: int) -> Integers:
        reading, (every, months) = self.clock.reading(begin), self.every
        if months:
            readings = month_starts((months_of(reading) // months + np.arange(count + 1)) * months)
        else:
            origin = _MONDAY if every % WEEK == 0 else 0
            past = (reading - origin) % every if self.start is None else 0
            if not self._by_clock:
                return begin - past + every * np.arange(count + 1)
            if self.start is not None and self.clock.has_just_changed(begin):
                skipped = self.clock.reading(begin - 1) + 1  # as where a day has no midnight
                past = (
                    reading - skipped if skipped < reading and skipped % min(every, DAY) == 0 else 0
                )
            readings = reading - past + every * np.arange(count + 2 + DAY // every)
        # A period that the clock skips altogether has no edge of its own.
        return np.unique([*map(self.clock.instant, readings.tolist())])
