"""A monitor's seasons. Each is a ring of boxes, and a tick lies in one box of each."""

from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.monitor.step import SEASONS
from fastumed._util.arguments import as_integer
from fastumed._util.durations import DAY, WEEK, Duration, as_duration, is_duration
from fastumed._util.types import Array, Floats, Integers

# A day has half hours and a week hours, which keeps a stream's state under 3 KB.
_BOXES_IN_DAY, _BOXES_IN_WEEK, _LONG_BOXES_IN_SHORTEST = 48, 168, 24


class SeasonRings(NamedTuple):
    """Their lengths in steps, which need not be whole, and their numbers of boxes."""

    lengths: tuple[Fraction, ...]
    sizes: tuple[int, ...]

    def box_steps(self) -> Array:
        pairs = zip(self.lengths, self.sizes, strict=True)
        return np.array([float(length / size) for length, size in pairs], np.float32)

    def places(self, positions: Integers, wall_times: Integers | None, step: int) -> Floats:
        """Return where each tick's middle lies in each ring, in boxes.

        That goes by the wall times if there are any and the step is of so many nanoseconds.
        """
        places = np.empty((len(positions), len(self.lengths)))
        for place, season, size in zip(places.T, self.lengths, self.sizes, strict=True):
            length, parts = season.as_integer_ratio()  # in parts of a step
            if wall_times is None or not step:
                # With very many parts the product could overflow, so Python's integers hold it.
                within = positions.astype(object if parts > 2**20 else np.int64) * parts % length
            else:
                within = wall_times // (step // parts) % length
            place[:] = (within + parts / 2) / length * size % size
        return places


def in_steps(name: str, length: Any, every: Duration | None) -> Fraction:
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


def _with_sizes(lengths: tuple[Fraction, ...], every: Duration | None) -> SeasonRings:
    """Where it can, a box has a whole number of steps. Saved files rely on these sizes."""
    sizes: list[int] = []
    for length in lengths:
        most = int(_LONG_BOXES_IN_SHORTEST * length / lengths[0])
        if not sizes:
            most = _BOXES_IN_DAY if every and length * every.usual <= DAY else _BOXES_IN_WEEK
        even = (size for size in range(most, most // 2, -1) if length % size == 0)
        sizes.append(int(length) if length <= most else next(even, most))
    return SeasonRings(lengths, tuple(sizes))


def seasons_of(seasons: Any, every: Duration | None) -> SeasonRings:
    """Return the rings for the caller's argument."""
    if seasons is None:
        usual = [Fraction(length, every.usual) for length in (DAY, WEEK)] if every else []
        return _with_sizes(tuple(length for length in usual if length >= 2), every)
    given = [seasons] if is_duration(seasons) or not np.iterable(seasons) else seasons
    lengths = sorted({in_steps("seasons", season, every) for season in given})
    return checked_rings(lengths, every, seasons)


def checked_rings(lengths: list[Fraction], every: Duration | None, seasons: Any) -> SeasonRings:
    """Return the rings of some rising lengths, which a message calls `seasons`."""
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
    return _with_sizes(tuple(lengths), every)
