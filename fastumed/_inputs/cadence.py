"""How regular times advance: by a fixed length, by the local clock, by months or by weekdays."""

from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.clock import Clock, month_starts, months_of
from fastumed._inputs.time_grid import follows_clock, whole_steps_apart
from fastumed._inputs.times import NOT_A_TIME, Times, times_of
from fastumed._util.durations import DAY, HOUR, SECOND, WEEK, Duration
from fastumed._util.types import Array, Integers

_LONG_MONTH, _SHORT_YEAR = 31 * DAY // SECOND, 365 * DAY // SECOND  # in seconds
_WORKDAYS = 5  # in a week
# Business months start and end up to three days from the calendar's, and so may be this short.
_MOST_DRIFT, _SHORTEST_MONTH = 3, 25 * DAY
_ENOUGH_FOR_A_STEP = 32  # labels
_TIE_MARGIN = 1e-6  # of a step, so that a time half way between two goes to the earlier

REPEATED_ROWS = (
    "if the rows are copies of one another, drop all but one, and if each holds other events, sum "
    "them, as count_events does"
)


def _days(wall_times: Any) -> Array:
    return np.asarray(wall_times // DAY).view("M8[D]")


def _even_seconds(wall_times: Any, months: int) -> tuple[Integers, int]:
    """Return seconds on a calendar whose years all have 365 days, or whose months all have 31.

    The second result is the length of so many months on it.
    """
    month = months_of(wall_times)
    if months % 12:
        within = wall_times - month_starts(month)
        return month * _LONG_MONTH + within // SECOND, months * _LONG_MONTH
    year = month // 12 * 12
    within = wall_times - month_starts(year)
    leap = month_starts(year + 2) - month_starts(year) == 60 * DAY
    within = within - DAY * (leap & (within >= 59 * DAY))  # February 29 is a second February 28
    return year // 12 * _SHORT_YEAR + within // SECOND, months // 12 * _SHORT_YEAR


class Cadence(NamedTuple):
    """The step of some regular times, and the first one's instant and wall time."""

    step: Duration
    instant: int
    wall_time: int
    zone: Any
    weekdays: bool = False  # whether the steps are days that skip the weekend

    def steps_in(self, name: str, length: Duration) -> int:
        """Return the number of steps in a window or a season. Months count at their longest."""
        step, unit = self.step.nanoseconds, 1
        if self.step.months:
            steps, rest = divmod(length.months, self.step.months) if length.months else (0, 1)
        elif length.months:
            steps, rest = _even_seconds(0, length.months)[1] * SECOND // step, 0
        else:
            if self.weekdays:
                step, unit = WEEK, _WORKDAYS
            steps, rest = divmod(length.nanoseconds, step)
        if rest or not steps:
            raise ValueError(
                f"{name}={str(length)!r} is no whole number of the steps of x, which are "
                + (
                    "business days; choose whole weeks, or a number of steps"
                    if self.weekdays
                    else f"{self.step}; choose a multiple of that"
                )
            )
        return steps * unit

    def positions(self, wall_times: Integers, months: int = 0) -> Integers:
        """Return the nearest number of steps by which the clock has moved since the first time.

        For a season of `months`, each season gets the same number, so that the dates line up.
        """
        step = self.step.nanoseconds
        if self.step.months:
            return (months_of(wall_times) - months_of(self.wall_time)) // self.step.months
        if months:
            even, length = _even_seconds(wall_times, months)
            first, _ = _even_seconds(self.wall_time, months)
            steps = length * SECOND // step
            return np.ceil((even - first) * (steps / length) - 0.5 - _TIE_MARGIN).astype(np.int64)
        if self.weekdays:
            return np.busday_count(_days(self.wall_time), _days(wall_times))
        return (wall_times - self.wall_time + (step - 1) // 2) // step

    def check_on_grid(self, times: Times, owner: str = "the fit") -> None:
        """Raise unless each of the times could start one of these steps."""
        first, instants = (self.instant, self.wall_time), times.instants
        known = instants != NOT_A_TIME
        given = np.where(known, instants, self.instant), times.wall_times
        fits = known & whole_steps_apart(Clock(self.zone), self.step, first, given)
        if self.weekdays:
            fits &= np.is_busday(_days(times.wall_times))
        if not fits.all():
            raise ValueError(
                f"the time {times.labels[int(fits.argmin())]} of x is no whole number of steps of "
                f"{'a business day' if self.weekdays else self.step} from {owner}'s times; "
                "count x in the same periods"
            )


def _monthly_step(wall_times: Integers) -> int:
    """Return the fewest months between times that keep to one part of the month, or else 0."""
    steps = np.diff(wall_times)
    if steps.min() < _SHORTEST_MONTH:
        return 0
    months = months_of(wall_times)
    drift = min(np.ptp((wall_times - month_starts(months + side)) // DAY) for side in (0, 1))
    return int(np.diff(months).min()) if drift <= (_MOST_DRIFT if np.ptp(steps) else 0) else 0


def _step_on_clock(times: Times) -> tuple[int, int] | None:
    """Return the step and the first wall time, if the times are regular on a changing clock."""
    steps = np.sort(np.diff(times.wall_times))
    step = int(steps[len(steps) // 2])
    days = round(step / DAY)
    step = days * DAY if days and abs(step - days * DAY) <= 2 * HOUR else step
    if times.zone is None or step <= 0 or not follows_clock(step):
        return None
    # Where the clock skips a period's start, that period begins a little late.
    lateness = times.wall_times - step * np.arange(len(times.wall_times))
    first = int(lateness[1 if Clock(times.zone).has_just_changed(int(times.instants[0])) else 0])
    off = np.flatnonzero(lateness != first)
    if step % DAY == 0:
        return (step, first) if np.abs(lateness - first).max() <= 2 * HOUR else None
    changed = map(Clock(times.zone).has_just_changed, times.instants[off].tolist())
    return (step, first) if all(changed) and np.abs(lateness - first).max() < step else None


def check_rising(times: Times) -> None:
    if np.any(missing := times.instants == NOT_A_TIME):
        raise ValueError(f"x has a missing time at position {missing.argmax()}; drop that row")
    steps = np.diff(times.instants)
    if steps.min(initial=1) < 0:
        label = times.labels[int(np.argmax(steps < 0)) + 1]
        raise ValueError(f"the times of x are out of order, as at {label}; sort x by time")
    if steps.min(initial=1) == 0:
        raise ValueError(
            f"the times of x have duplicates, as at {times.labels[int(steps.argmin()) + 1]}; "
            + REPEATED_ROWS
        )


def cadence_of(times: Times) -> Cadence:
    """Return how some times advance, or raise an error with the cure if they are not regular."""
    check_rising(times)
    if len(times.instants) < 2:
        raise ValueError("x needs at least two times, to tell their step; pass more data")
    steps, days = np.diff(times.instants), _days(times.wall_times)
    first = int(times.instants[0]), int(times.wall_times[0])
    cadence = Cadence(Duration(int(steps.min())), *first, times.zone)
    if months := _monthly_step(times.wall_times):
        cadence = cadence._replace(step=Duration(months=months))
    elif on_clock := _step_on_clock(times):
        return cadence._replace(step=Duration(on_clock[0]), wall_time=on_clock[1])
    elif steps.max() == steps.min():
        return cadence
    elif np.ptp(times.wall_times % DAY) == 0:
        step = int(np.diff(times.wall_times).min())
        weekdays = step == DAY and bool(np.is_busday(days).all())
        cadence = cadence._replace(step=Duration(step), weekdays=weekdays)
    gaps = steps > steps.min()
    if months or cadence.step.nanoseconds % DAY == 0:
        gaps = np.diff(cadence.positions(times.wall_times)) != 1
    if not gaps.any() and (months or cadence.weekdays):
        return cadence
    place = int(np.argmax(gaps if gaps.any() else steps > steps.min()))
    raise ValueError(
        f"the times of x have a gap, from {times.labels[place]} to {times.labels[place + 1]}, "
        f"where the step is {'a business day' if cadence.weekdays else cadence.step}. If nothing "
        "happened then, add rows of 0, as count_events does; if the data is lost, add rows of "
        "missing values."
    )


def usual_step(index: Any) -> Duration | None:
    """Return the step of the first few labels, if they are times that mostly keep to one."""
    try:
        return _usual_step(times_of(index[:_ENOUGH_FOR_A_STEP]))
    except ValueError:
        return None


def _usual_step(times: Times | None) -> Duration | None:
    if times is None or len(times.instants) < 2 or np.diff(times.instants).min() <= 0:
        return None
    if months := _monthly_step(times.wall_times):
        return Duration(months=months)
    if on_clock := _step_on_clock(times):
        return Duration(on_clock[0])
    steps = np.diff(times.instants)
    return Duration(int(steps.min())) if 2 * np.sum(steps == steps.min()) > len(steps) else None


def window_lengths(times: Times, months: int) -> Integers:
    """Count, for each regular time, how many lie in the calendar months that end with it."""
    month = months_of(times.wall_times)
    within, earlier = times.wall_times - month_starts(month), month_starts(month - months)
    last_day = month_starts(month - months + 1) - earlier - DAY
    starts = earlier + np.minimum(within // DAY * DAY, last_day) + within % DAY
    rising = np.maximum.accumulate(times.wall_times)
    lengths = np.arange(1, len(starts) + 1) - np.searchsorted(rising, starts, side="right")
    # A window that reaches back past the first time is as long as it would be with more data.
    per_step = (rising[-1] - rising[0]) / (len(rising) - 1)
    return lengths + (np.maximum(rising[0] - starts - 1, 0) // per_step).astype(np.int64)
