"""Lengths of time: fixed ones in nanoseconds, and calendar ones in months."""

import datetime as dt
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

MICROSECOND = 1000  # in nanoseconds, as all of these are
SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY
USUAL_MONTH = 2_629_746 * SECOND  # a twelfth of the calendar's mean year


def _by_name(sizes: list[tuple[int, str]]) -> dict[str, int]:
    return {name: size for size, names in sizes for name in names.split()}


_NANOSECONDS = _by_name(
    [
        (WEEK, "w W week weeks"),
        (DAY, "d D day days"),
        (HOUR, "h H hr hour hours"),
        (60 * SECOND, "min m T minute minutes"),
        (SECOND, "s S sec second seconds"),
        (10**6, "ms milliseconds"),
        (MICROSECOND, "us microseconds"),
        (1, "ns nanoseconds"),
    ]
)
_MONTHS = _by_name(
    [
        (12, "y Y YS YE A AS year years"),
        (3, "q Q QS QE quarter quarters"),
        (1, "mo M MS ME month months"),
    ]
)
_PART = r"\s*(\d+(?:\.\d+)?)\s*([A-Za-z]+)\s*"
# pandas adds these anchors to its names for the calendar's own quarters and years.
_USUAL_ANCHOR = r"(?<=S)-JAN$|(?<=[EYQA])-DEC$"


class Duration(NamedTuple):
    """One of the two is 0."""

    nanoseconds: int = 0
    months: int = 0

    @property
    def usual(self) -> int:
        """Its length in nanoseconds, on average."""
        return self.nanoseconds + self.months * USUAL_MONTH

    def __str__(self) -> str:
        if self.months:
            return f"{self.months}mo" if self.months % 12 else f"{self.months // 12}y"
        units = ("D", "h", "min", "s", "ms", "us", "ns")
        unit = next(name for name in units if self.nanoseconds % _NANOSECONDS[name] == 0)
        return f"{self.nanoseconds // _NANOSECONDS[unit]}{unit}"


def is_duration(value: Any) -> bool:
    is_offset = hasattr(value, "rollforward")  # as those of pandas have
    return is_offset or isinstance(value, str | dt.timedelta | np.timedelta64)


def _parts(value: Any) -> list[tuple[Any, str]]:
    """Numbers with their units."""
    if isinstance(value, dt.timedelta):
        return [
            (value // dt.timedelta(microseconds=1), "us"),
            (getattr(value, "nanoseconds", 0), "ns"),
        ]
    if isinstance(value, np.timedelta64):
        unit, count = np.datetime_data(value.dtype)
        return [(count * int(value.astype(np.int64)), unit)]
    if type(value).__name__ == "DateOffset":  # pandas' sum of units, which is a day by default
        parts = (value.kwds or {"days": 1}).items()
        # A unit in the singular sets a field of the date, and is no length.
        return [(value.n * count, unit if unit.endswith("s") else "") for unit, count in parts]
    text = getattr(value, "freqstr", value)  # any other offset of pandas
    if not isinstance(text, str):
        return []
    text = re.sub(_USUAL_ANCHOR, "", text)
    text = f"1{text}" if text.isalpha() else text
    return re.findall(_PART, text) if re.fullmatch(f"(?:{_PART})+", text) else []


def as_duration(name: str, value: Any) -> Duration:
    """Parse a duration whose units are all fixed or all of the calendar; they do not add up."""
    parts = _parts(value)
    for sizes in (_NANOSECONDS, _MONTHS):
        if not (parts and all(unit in sizes for _, unit in parts)):
            continue
        length = sum(Fraction(number) * sizes[unit] for number, unit in parts)
        if length == int(length):
            duration = Duration(months=int(length)) if sizes is _MONTHS else Duration(int(length))
            if not 0 < duration.usual < 2**63:
                raise ValueError(f"{name} must be positive and under 292 years, not {value!r}")
            return duration
    raise ValueError(
        f"{name} must be a duration, such as '5min', '1h', '7D', '1mo' or a timedelta, not "
        f"{value!r}"
    )
