"""Where the periods of a step begin: at fixed intervals, by the local clock, or by the calendar."""

from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.clock import Clock, month_starts, months_of
from fastumed._util.durations import DAY, HOUR, WEEK, Duration
from fastumed._util.types import Floats, Integers

MONDAY = 4 * DAY  # the wall time at which the first week of 1970 began
_LAST_DAY = 30 * DAY  # into a month; a shorter month's last day stands in for it


def follows_clock(step: int) -> bool:
    """Tell whether periods of this length stretch and shrink when the local clock changes."""
    return step % DAY == 0 or (step > HOUR and DAY % step == 0)


class TimeGrid(NamedTuple):
    """Periods, numbered from the one that starts at `origin`.

    That is a month if the step is in months, and the periods then start `into_month` nanoseconds
    into theirs. It is a wall time if the periods follow the clock, and else an instant. A period
    whose start the clock skips begins late, and one that it skips whole has no length.
    """

    clock: Clock
    step: Duration
    origin: int
    into_month: int = 0

    @classmethod
    def through(cls, clock: Clock, step: Duration, instant: int) -> "TimeGrid":
        """Return the grid with a period that starts at an instant. Months' last days are alike."""
        grid = cls(clock, step, instant)
        if not grid.is_local:
            return grid
        wall_time = clock.wall_time(instant)
        skipped = clock.wall_time(instant - 1) + 1  # as where a day has no midnight
        if skipped < wall_time and skipped % min(step.usual, DAY) == 0:
            wall_time = skipped
        if not step.months:
            return grid._replace(origin=wall_time)
        month = int(months_of(wall_time))
        is_last_day = months_of(wall_time + DAY) > month
        into = _LAST_DAY + wall_time % DAY if is_last_day else wall_time - int(month_starts(month))
        return cls(clock, step, month, into)

    @classmethod
    def of_calendar(cls, clock: Clock, step: Duration, near: int) -> "TimeGrid":
        """Return the grid of round times, Mondays or months, as they lie near an instant."""
        grid = cls(clock, step, 0)
        if step.months:
            return grid
        wall_time = clock.wall_time(near)
        past = (wall_time - (MONDAY if step.nanoseconds % WEEK == 0 else 0)) % step.nanoseconds
        return grid._replace(origin=(wall_time if grid.is_local else near) - past)

    @property
    def is_local(self) -> bool:
        """Whether the periods start at wall times, and so may differ in length."""
        months, length = self.step.months, self.step.nanoseconds
        return months > 0 or (self.clock.zone is not None and follows_clock(length))

    def starts(self, numbers: Any) -> Integers:
        """Return the instants at which the periods with some rising numbers begin."""
        numbers = np.asarray(numbers, np.int64)
        if not self.step.months:
            marks = self.origin + numbers * self.step.nanoseconds
            return self.clock.instants(marks) if self.is_local else marks
        months = self.origin + numbers * self.step.months
        days, time_of_day = divmod(self.into_month, DAY)
        midnights = np.minimum(month_starts(months) + days * DAY, month_starts(months + 1) - DAY)
        return self.clock.instants(midnights + time_of_day)

    def numbers(self, instants: Any) -> Integers:
        """Return the numbers of the periods in which some rising instants lie."""
        instants = np.asarray(instants, np.int64)
        marks = self.clock.wall_times(instants) if self.is_local else instants
        if self.step.months:
            numbers = (months_of(marks) - self.origin) // self.step.months
        else:
            # Times over 292 years apart would overflow, if they were subtracted first.
            whole, rest = divmod(self.origin, self.step.nanoseconds)
            numbers = (marks - rest) // self.step.nanoseconds - whole
        if not self.is_local:
            return numbers
        # A period may start late in its month, and a clock that is set back re-enters an old one.
        numbers = np.maximum.accumulate(numbers)
        return numbers - (self.starts(numbers) > instants) + (self.starts(numbers + 1) <= instants)

    def starts_after(self, instant: int, count: int) -> Integers:
        """Return the starts of the next periods that have a length."""
        if instant + (count + 2) * self.step.usual >= 2**63:
            raise ValueError("the times would pass the year 2261; use earlier ones")
        starts = self.starts(self.numbers([instant]) + np.arange(1, count + 1 + 2 * self.is_local))
        return np.unique(starts)[:count] if self.is_local else starts

    def lengths(self, instants: Integers) -> Floats:
        """Return the lengths, over a usual one, of the periods of some rising instants."""
        numbers = self.numbers(instants)
        return (self.starts(numbers + 1) - self.starts(numbers)) / self.step.usual


def whole_steps_apart(
    clock: Clock, step: Duration, early: tuple[Any, Any], late: tuple[Any, Any]
) -> Any:
    """Tell whether times, each an instant and a wall time, can both start periods of a step.

    That is lenient, as libraries step either by the clock or by the time that has passed, and put
    a monthly time anywhere in its month.
    """
    if step.months:
        return (months_of(late[1]) - months_of(early[1])) % step.months == 0
    length = step.nanoseconds
    apart = np.asarray(
        (late[0] % length == early[0] % length) | ((late[1] - early[1]) % length == 0)
    )
    for place in np.flatnonzero(~apart):  # a period whose start the clock skips begins late
        apart.flat[place] = clock.has_just_changed(int(np.ravel(late[0])[place]))
    return apart
