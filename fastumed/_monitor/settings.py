"""A monitor's arguments, and what the kernel makes of them."""

import datetime as dt
import math
from fractions import Fraction
from types import SimpleNamespace
from typing import Any, NamedTuple

from fastumed._inputs.clock import name_of_zone, zone_named
from fastumed._kernels.monitor.step import BOX_VISITS, CONSTANT_TABLE
from fastumed._monitor.seasons import SeasonRings, in_steps, seasons_of
from fastumed._util.arguments import as_number, as_probability, check_choice
from fastumed._util.durations import DAY, SECOND, Duration, as_duration

# The table in simd/constants.h, which says what each is for.
CONSTANTS = SimpleNamespace(**{name: float(value) for name, value, _, _ in CONSTANT_TABLE})
DEFAULT_MIN_CHANGE = 0.05


class MonitorSettings(NamedTuple):
    """`memory` and `expire` are in steps."""

    every: Duration | None
    seasons: SeasonRings
    memory: float | None
    fractional: bool = False
    alpha: float = 1e-4
    alternative: str = "two-sided"
    min_change: float = 0
    min_excess: float = 0
    expire: float | None = None
    timezone: str | None = None

    @property
    def usual_step(self) -> float:
        """The step in nanoseconds, or what stands for it where there is none."""
        return self.every.usual if self.every else CONSTANTS.USUAL_STEP_SECONDS * SECOND

    def changed(self, **changes: Any) -> "MonitorSettings":
        """Check some of the settings that can change at any time, and return them all."""
        checks: dict[str, Any] = {
            "alpha": as_probability,
            "alternative": _as_alternative,
            "min_change": _as_size,
            "min_excess": _as_size,
            "expire": lambda name, length: _as_steps(name, length, self.every, 1),
        }
        for name in changes.keys() - checks:
            raise TypeError(
                f"{name!r} cannot be configured, but {', '.join(checks)} can; for any other "
                "setting, make a new monitor and replay some history"
            )
        return self._replace(**{name: checks[name](name, new) for name, new in changes.items()})

    def as_argument(self, name: str) -> Any:
        """Return a setting in a form that the constructor takes."""
        if name == "seasons":
            return tuple(map(self._as_length, self.seasons.lengths))
        value = getattr(self, name)
        if value is None or name not in ("every", "memory", "expire"):
            return value
        return str(value) if name == "every" else self._as_length(value)

    def _as_length(self, steps: Fraction | float) -> int | str:
        if self.every is None or (self.every.months and steps % 1 == 0):
            return int(steps)
        return str(Duration(round(Fraction(steps).limit_denominator() * self.every.usual)))

    def for_kernel(self) -> dict[str, float]:
        """Return the fields of `fu_watch`. Lengths of time become numbers of values."""
        c = CONSTANTS
        step = self.usual_step

        def values(days: float, fewest: float, most: float = c.MOST_VALUES) -> float:
            return min(max(days * DAY / step, fewest), most)

        threshold = math.log(c.TESTS) - math.log(self.alpha)
        fineness = max(math.log(c.USUAL_STEP_SECONDS * SECOND / step), 0)
        silence = values(c.SILENCE_DAYS, c.FEWEST_SILENCE)
        longest = values(c.LONGEST_DAYS, c.LONGEST_DAYS)
        has_long_turns = any(length * step > DAY for length in self.seasons.lengths[:1])
        return {
            "threshold": threshold,
            "value_threshold": threshold + c.FINE_STEP_RISE * fineness,
            "min_change": min(self.min_change, c.LARGEST_COUNT),
            "min_excess": min(self.min_excess, c.LARGEST_COUNT),
            "expire": math.inf if self.expire is None else min(self.expire, c.MOST_VALUES),
            "memory": self.memory or values(c.MEMORY_DAYS, c.FEWEST_MEMORY, c.MOST_MEMORY),
            "slow_memory": values(c.SLOW_DAYS, c.FEWEST_SLOW, longest),
            "quick_memory": values(c.MEMORY_DAYS, c.LONGEST_DAYS),
            "habit_decay": math.log(2) / values(c.HABIT_DAYS, c.HABIT_DAYS),
            "quiet": math.floor(values(c.QUIET_HOURS / 24, c.FEWEST_QUIET, c.MOST_QUIET) + 1e-9),
            "patience": values(c.PATIENCE_DAYS, min(c.FEWEST_PATIENCE, silence / 2)),
            "silence": silence,
            "week": values(8, 8),  # with a day to spare, so that a weekly job comes round in it
            "unreported_side": {"two-sided": 0, "greater": -1, "less": 1}[self.alternative],
            "seasons": len(self.seasons.lengths),
            "visits": int(c.WEEKLY_VISITS) if has_long_turns else BOX_VISITS[0],
        }


def _as_alternative(name: str, alternative: str) -> str:
    check_choice(name, alternative, ("two-sided", "greater", "less"))
    return alternative


def _as_size(name: str, size: Any) -> float:
    number = as_number(name, size)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {size!r}")
    return number


def _as_steps(name: str, length: Any, every: Duration | None, fewest: int) -> float | None:
    steps = None if length is None else float(in_steps(name, length, every))
    if steps is not None and steps < fewest:
        raise ValueError(f"{name} must span at least {fewest} of the steps, unlike {length!r}")
    return steps


def _as_zone(zone: Any, every: Duration | None) -> str | None:
    if zone is None:
        return None
    if not isinstance(zone, str | dt.tzinfo):
        raise TypeError(
            f"timezone must be a name such as 'Europe/Berlin' or a tzinfo, not {zone!r}"
        )
    if every is None or every.months:
        raise ValueError("timezone= needs a step of a fixed length; pass one such as every='5min'")
    return name_of_zone(zone_named(zone) if isinstance(zone, str) else zone)


def as_settings(
    every: Any, seasons: Any, memory: Any, fractional: bool, timezone: Any, **changeable: Any
) -> MonitorSettings:
    step = None if every is None else as_duration("every", every)
    steps, zone = _as_steps("memory", memory, step, 2), _as_zone(timezone, step)
    settings = MonitorSettings(step, seasons_of(seasons, step), steps, bool(fractional))
    return settings._replace(timezone=zone).changed(**changeable)
