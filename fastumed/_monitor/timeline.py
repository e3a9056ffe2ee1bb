"""Where a monitor stands in time, and the ticks that new times stand for."""

from typing import NamedTuple

import numpy as np

from fastumed._inputs.cadence import check_rising
from fastumed._inputs.clock import Clock, months_of, name_of_zone, zone_named
from fastumed._inputs.time_grid import TimeGrid, whole_steps_apart
from fastumed._inputs.times import Times
from fastumed._util.durations import Duration
from fastumed._util.types import Integers


class Ticks(NamedTuple):
    """The steps that an update runs. Of a long gap, it runs only the start and the last step."""

    rows: Integers  # each one's place in the update, or -1 in a gap
    positions: Integers  # the number of steps before it since the monitor began
    stamps: Integers  # its instant, or its position where there are no times


class Timeline(NamedTuple):
    """The number of steps so far and, if they had times, the last one and their zone's name.

    The periods lie on the grid through `anchor`, which is the last time that left the one before.
    """

    ticks: int = 0
    last: int | None = None
    zone: str | None = None
    step: Duration | None = None
    anchor: int | None = None

    @property
    def clock(self) -> Clock:
        return Clock(None if self.zone is None else zone_named(self.zone))

    @property
    def grid(self) -> TimeGrid | None:
        if self.step is None or self.anchor is None:
            return None
        return TimeGrid.through(self.clock, self.step, self.anchor)

    def following(self, count: int) -> Integers | None:
        """Return the instants of the next ticks, if they are known."""
        grid = self.grid
        return None if grid is None or self.last is None else grid.starts_after(self.last, count)

    def extended(
        self, length: int, times: Times | None, step: Duration | None, longest_run: int
    ) -> tuple[Ticks, "Timeline"]:
        """Return the ticks of `length` new rows, and the timeline after them.

        Rows without times follow the last tick. At most about `longest_run` steps of each gap
        become ticks.
        """
        rows, steps = np.arange(length), np.ones(length, np.int64)
        if not length:
            return Ticks(rows, rows, rows), self
        if times is not None:
            self = self._ready_for(times, step)
            stamps = times.instants
            if step is not None:
                self, rows, stamps, steps = self._with_gaps(stamps, step, longest_run)
        elif self.last is None:
            stamps = self.ticks + rows
        elif (following := self.following(length)) is None:
            raise ValueError(
                "the monitor's values had times, but x has none; pass it with its times, or "
                "make the monitor with every="
            )
        else:
            stamps = following
        positions = self.ticks - 1 + np.cumsum(steps)
        last = None if times is None and self.last is None else int(stamps[-1])
        return Ticks(rows, positions, stamps), self._replace(
            ticks=int(positions[-1]) + 1, last=last
        )

    def _ready_for(self, times: Times, step: Duration | None) -> "Timeline":
        """Check that some times come next, and return a timeline with their zone and step."""
        check_rising(times)
        if not self.ticks:
            zone = None if times.zone is None else name_of_zone(times.zone)
            return self._replace(zone=zone, step=step, anchor=int(times.instants[0]))
        if self.last is None:
            raise ValueError(
                "x has times, but the monitor's earlier values had none; pass a plain array, or "
                "start a new monitor"
            )
        if (times.zone is None) != (self.zone is None):
            times.in_zone(self.clock.zone, "the monitor")
        if times.instants[0] <= self.last:
            raise ValueError(
                f"the monitor has already seen the times up to {self.clock.in_words(self.last)}, "
                f"but x starts at {times.labels[0]}; pass only later times, from its next_time"
            )
        return self if step == self.step else self._replace(step=step, anchor=self.last)

    def _with_gaps(
        self, instants: Integers, step: Duration, longest_run: int
    ) -> tuple["Timeline", Integers, Integers, Integers]:
        """Return the timeline with its new anchor, and each tick's row, instant and steps."""
        # The first row ever follows nothing, so it is a part by itself.
        parts = [(np.ones(1, bool), instants[:1], np.ones(1, np.int64))] * (self.last is None)
        rest = instants if self.last is None else np.r_[self.last, instants]
        while len(rest) > 1 and (grid := self.grid):
            numbers = grid.numbers(rest)
            strays = np.flatnonzero(grid.starts(numbers[1:]) != rest[1:]) + 1
            stop = int(strays[0]) + 1 if len(strays) else len(rest)
            if len(strays):
                early, late = rest[stop - 2 : stop].tolist()
                numbers[stop - 1] = numbers[stop - 2] + _steps_between(
                    self.clock, step, early, late
                )
                self = self._replace(anchor=late)
            parts.append(_filled(grid, rest[:stop], numbers[:stop], longest_run))
            rest = rest[stop - 1 :]
        given, stamps, steps = map(np.concatenate, zip(*parts, strict=True))
        return self, np.where(given, np.cumsum(given) - 1, -1), stamps, steps


def _steps_between(clock: Clock, step: Duration, early: int, late: int) -> int:
    """Return the steps from one time to another that is off its grid, but may start a new one."""
    first, second = (early, clock.wall_time(early)), (late, clock.wall_time(late))
    if step.months:
        steps = int(months_of(second[1]) - months_of(first[1])) // step.months
    else:
        steps = max(round((late - early) / step.nanoseconds), 1)
    if not (
        steps and (whole_steps_apart(clock, step, first, second) or clock.has_just_changed(early))
    ):
        raise ValueError(
            f"the time {clock.in_words(late)} is no whole number of steps of {step} after "
            f"{clock.in_words(early)}; round the times to the step, or count x in the same periods"
        )
    return steps


def _filled(
    grid: TimeGrid, instants: Integers, numbers: Integers, longest_run: int
) -> tuple[np.ndarray, Integers, Integers]:
    """Return the ticks after the first period: whether each is given, its instant and its steps."""
    gaps = np.diff(numbers)
    if gaps.max() == 1:
        return np.ones(len(gaps), bool), instants[1:], gaps
    counts = np.minimum(gaps, longest_run + 2)
    before_row = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(counts.sum())
    skipped = np.where(before_row < 2, 0, np.repeat(gaps - counts, counts))
    run, given = np.repeat(numbers[1:], counts) - before_row - skipped, before_row == 0
    stamps = grid.starts(run)
    stamps[given] = instants[1:]
    kept = given | (stamps < np.roll(stamps, -1))  # the clock may skip a whole period
    return given[kept], stamps[kept], np.diff(run[kept], prepend=numbers[0])
