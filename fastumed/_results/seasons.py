"""How values line up with a seasonal fit."""

from typing import Any

import numpy as np

from fastumed._inputs import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.labels import Labels
from fastumed._inputs.times import NOT_A_TIME, Times, times_of
from fastumed._results.aligned import Aligned, Steps
from fastumed._results.placement import Placement, Trailing, match_axes, on_axes, own_axis, refuse
from fastumed._streams.base import Grid
from fastumed._util.arguments import as_integer
from fastumed._util.durations import in_words
from fastumed._util.types import Integers


def positions_on_clock(clock: Integers, origin: int, step: int) -> Integers:
    """To the nearest step, as a clock may change by less than one."""
    return (clock - origin + (step - 1) // 2) // step


class Expected(Trailing):
    """Each value meets the entry at its own place, which comes from earlier cycles."""

    lag = 0


class Slots(Placement):
    """Each value meets its slot. `origin` is None, or the first instant, its reading on the
    clock, the step and the zone. `dated` says whether the fitted values had times at all."""

    def __init__(self, axis: int, origin: tuple[int, int, int, Any] | None, dated: bool) -> None:
        self.axis, self.origin, self.dated = axis, origin, dated
        self.start: int | None = None

    def starting(self, start: Any) -> Placement:
        moved = Slots(self.axis, self.origin, self.dated)
        moved.start = as_integer("start", start)
        return moved

    def align(self, x: Any, by: Any, offsets: Any, grid: Grid, labels: Labels) -> Aligned:
        refuse(by=by, offsets=offsets)
        data = adapt(x)
        shape = ", ".join("any" if a == self.axis else str(n) for a, n in enumerate(grid.shape))
        expected = f"x must be laid out like the fitted data, with shape ({shape})"
        if len(data.shape) != len(grid.shape):
            raise ValueError(f"{expected}, not {data.shape}")
        steps = match_axes(data, range(len(data.shape)), grid, labels, expected, self.axis)
        axis = own_axis(self.axis, labels, data.labels)
        slots = self._positions(data, axis) % grid.shape[self.axis]
        steps[axis] = Steps(grid.strides()[self.axis], slots)
        return on_axes(data, steps, [axis])

    def _positions(self, data: Input, axis: int) -> Integers:
        times = times_of(data.labels.index(axis))
        if times is not None and self.origin is not None:
            if self.start is not None:
                raise ValueError("x has times, which say where it starts; drop start=")
            return self._by_time(times, *self.origin)
        if times is not None and self.dated and self.start is None:
            raise ValueError(
                "the fit went by position, as its times were not regular; pass start=, the "
                "position of the first value of x"
            )
        return (self.start or 0) + np.arange(data.shape[axis])

    def _by_time(self, times: Times, instant: int, reading: int, step: int, zone: Any) -> Integers:
        times = times.in_zone(zone)
        off = ((times.instants - instant) % step != 0) & ((times.clock - reading) % step != 0)
        if np.any(off := off | (times.instants == NOT_A_TIME)):
            raise ValueError(
                f"the time {times.labels[off.argmax()]} of x is no whole number of steps of "
                f"{in_words(step)} from the fit's times; count x in the same periods"
            )
        return positions_on_clock(times.clock, reading, step)
