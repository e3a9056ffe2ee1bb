"""Windows and periods, which are numbers of steps or durations."""

from typing import Any

from fastumed._inputs.base import Input
from fastumed._inputs.cadence import cadence_of, window_lengths
from fastumed._inputs.times import Times, times_of
from fastumed._util.arguments import as_integer
from fastumed._util.durations import Duration, as_duration, is_duration
from fastumed._util.types import Integers


def as_steps(name: str, length: Any) -> int:
    steps = as_integer(name, length)
    if steps < 1:
        raise ValueError(f"{name} must be at least 1, not {steps}")
    return steps


def duration_and_times(name: str, length: Any, data: Input, axis: int) -> tuple[Duration, Times]:
    duration, times = as_duration(name, length), times_of(data.labels.index(axis))
    if times is None:
        raise ValueError(
            f"{name}={length!r} is a duration, but x has no times along axis {axis}; give it a "
            f"time index, or pass {name} as a number of steps"
        )
    return duration, times


def window_steps(window: Any, data: Input, axis: int) -> int | Integers:
    """Return a window's steps, for each time if it is in months and the steps are not."""
    if not is_duration(window):
        return as_steps("window", window)
    duration, times = duration_and_times("window", window, data, axis)
    cadence = cadence_of(times)
    steps = cadence.steps_in("window", duration)
    length_varies = duration.months and not cadence.step.months
    return window_lengths(times, duration.months) if length_varies else steps
