"""How values line up with a seasonal fit."""

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.cadence import Cadence
from fastumed._inputs.labels import Labels
from fastumed._inputs.times import times_of
from fastumed._scoring.alignment import (
    Alignment,
    NewValues,
    Request,
    Steps,
    Trailing,
    axis_in_new,
    match_axes,
    on_axes,
)
from fastumed._streams.base import Grid
from fastumed._util.arguments import as_integer
from fastumed._util.types import Integers


class Expected(Trailing):
    """Each value meets the entry at its own place, which comes from earlier cycles."""

    lag, season = 0, "cycles"


class Slots(Alignment):
    """Each value meets its slot.

    `cadence` is that of the fitted times, if they were regular, and `dated` says whether there
    were times at all. `months` is the length of a season that follows the calendar.
    """

    axis: int
    season = "slots"

    def __init__(self, axis: int, cadence: Cadence | None, dated: bool, months: int) -> None:
        self.axis, self.cadence, self.dated, self.months = axis, cadence, dated, months

    def align(self, request: Request, grid: Grid, labels: Labels) -> NewValues:
        request.takes_only("start")
        data = adapt(request.x, request.exposure)
        shape = ", ".join("any" if a == self.axis else str(n) for a, n in enumerate(grid.shape))
        expected = f"x must be laid out like the fitted data, with shape ({shape})"
        if len(data.shape) != len(grid.shape):
            raise ValueError(f"{expected}, not {data.shape}")
        steps = match_axes(data, range(len(data.shape)), grid, labels, expected, self.axis)
        axis = axis_in_new(self.axis, labels, data.labels)
        slots = self._positions(data, axis, request.start) % grid.shape[self.axis]
        steps[axis] = Steps(grid.strides()[self.axis], slots)
        return on_axes(data, steps, [axis])

    def _positions(self, data: Input, axis: int, start: int | None) -> Integers:
        """Return each value's steps since the start of the fit's season: by its time, or from
        `start`.
        """
        times = times_of(data.labels.index(axis))
        if times is not None and self.cadence is not None:
            if start is not None:
                raise ValueError("x has times, which say where it starts; drop start=")
            times = times.in_zone(self.cadence.zone)
            self.cadence.check_on_grid(times)
            return self.cadence.positions(times.wall_times, self.months)
        if times is not None and self.dated and start is None:
            raise ValueError(
                "the fit went by position, as its times were not regular; pass start=, the "
                "position of the first value of x"
            )
        return (0 if start is None else as_integer("start", start)) + np.arange(data.shape[axis])
