"""A monitor's arguments, and the seasons and constants that follow from them."""

import math
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.monitor.step import SEASONS
from fastumed._util.arguments import as_integer, as_probability, check_choice
from fastumed._util.durations import DAY, HOUR, WEEK, Duration, as_duration, is_duration
from fastumed._util.types import Array, Integers

_USUAL_STEP = DAY // 288  # whose constants serve where there is no step
_GROWTH = 0.02  # a day, which the level follows to within 0.6 standard deviations


class Settings(NamedTuple):
    """The seasons and the memory are in steps. A season need not be a whole number of them."""

    every: Duration | None
    seasons: tuple[Fraction, ...]
    alpha: float
    alternative: str
    memory: float | None

    def constants(self) -> dict[str, float]:
        """The fields of the kernel's `fu_watch`."""
        step = self.every.usual if self.every else _USUAL_STEP

        def steps(length: int, fewest: int, most: int) -> float:
            return min(max(length / step, fewest), most)

        return {
            # One value and the two sums each spend a part of alpha.
            "bar": math.log(3) - math.log(self.alpha),
            "forgetting": 1 / (self.memory or steps(DAY, 100, 1440)),
            "growth": 0 if self.memory else _GROWTH / 0.6 / max(DAY / step, 8),
            "habit_decay": math.log(2) / steps(4 * WEEK, 1000, 50_000),
            "quiet": steps(2 * HOUR, 3, 24),
            "patience": steps(2 * DAY, 48, 500),
            "seasons": len(self.seasons),
            # The first turn of a short season weighs too little to be worth forgetting.
            "period": float(self.seasons[0]) if self.seasons and self.seasons[0] > 32 else 0,
        }

    def ring_sizes(self) -> Integers:
        """The boxes of each season: half hours for a day, and hours for a week."""
        sizes: list[int] = []
        for season in self.seasons:
            most = int(24 * season / self.seasons[0])
            if not sizes:
                most = 48 if self.every and season * self.every.usual <= DAY else 168
            even = (size for size in range(most, most // 2, -1) if season % size == 0)
            sizes.append(int(season) if season <= most else next(even, most))
        return np.array(sizes, np.int64)

    def phases(self, positions: Integers, readings: Integers | None) -> tuple[Integers, Array]:
        """For each tick and season, the box and the offset from its middle."""
        places = np.empty((len(positions), len(self.seasons)))
        for place, season, size in zip(places.T, self.seasons, self.ring_sizes(), strict=True):
            length, parts = season.as_integer_ratio()  # in parts of a step
            if readings is None or not (self.every and self.every.nanoseconds):
                within = positions.astype(object if parts > 2**20 else np.int64) * parts % length
            else:
                within = readings // (self.every.nanoseconds // parts) % length
            place[:] = (within + parts / 2) / length * size % size
        boxes = places.astype(np.int64)
        return boxes, (places - boxes - 0.5).astype(np.float32)


def _in_steps(name: str, length: Any, every: Duration | None) -> Fraction:
    if not is_duration(length):
        return Fraction(as_integer(name, length))
    duration = as_duration(name, length)
    if every is None:
        raise ValueError(f"{name} of {length!r} needs a step; pass every=, or a number of steps")
    if name == "seasons" and duration.months and not every.months:
        raise ValueError(
            f"a season of {length!r} is not offered at a step of {every}, as months differ in "
            "length; pass a fixed one such as '364D', or use fit_seasonal"
        )
    return Fraction(duration.usual, every.usual)


def _seasons(seasons: Any, every: Duration | None) -> tuple[Fraction, ...]:
    if seasons is None:
        usual = [Fraction(length, every.usual) for length in (DAY, WEEK)] if every else []
        return tuple(season for season in usual if season >= 2)
    given = [seasons] if is_duration(seasons) or not np.iterable(seasons) else seasons
    lengths = sorted({_in_steps("seasons", season, every) for season in given})
    if len(lengths) > SEASONS:
        raise ValueError(f"a monitor takes at most {SEASONS} seasons, not {len(lengths)}")
    if lengths and not 2 <= lengths[0] <= lengths[-1] < 2**40:
        raise ValueError(f"seasons must each have from 2 to 2**40 steps, unlike {seasons!r}")
    for short, long in pairwise(lengths):
        if long % short or long > 1000 * lengths[0]:
            raise ValueError(
                "each of the seasons must be a multiple of the next shorter, and at most 1,000 "
                f"times the shortest, as in ['1D', '7D', '364D'], unlike {seasons!r}"
            )
    return tuple(lengths)


def as_settings(every: Any, seasons: Any, alpha: Any, alternative: str, memory: Any) -> Settings:
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    step = None if every is None else as_duration("every", every)
    steps = None if memory is None else float(_in_steps("memory", memory, step))
    if steps is not None and steps < 2:
        raise ValueError(f"memory must be at least 2 steps, not {memory!r}")
    return Settings(
        step, _seasons(seasons, step), as_probability("alpha", alpha), alternative, steps
    )
