"""Durations, as whole nanoseconds."""

import datetime as dt
import re
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

DAY = 86_400 * 10**9
_UNITS = {
    name: nanoseconds
    for nanoseconds, names in [
        (7 * DAY, "w W week weeks"),
        (DAY, "d D day days"),
        (3600 * 10**9, "h H hr hour hours"),
        (60 * 10**9, "min m T minute minutes"),
        (10**9, "s S sec second seconds"),
        (10**6, "ms"),
        (1000, "us"),
        (1, "ns"),
    ]
    for name in names.split()
}
_PART = r"\s*(\d+(?:\.\d+)?)\s*([A-Za-z]+)\s*"


def is_duration(value: Any) -> bool:
    return isinstance(value, str | dt.timedelta | np.timedelta64)


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)


def as_duration(name: str, value: Any) -> int:
    length: Any = None
    if isinstance(value, dt.timedelta):
        length = value // dt.timedelta(microseconds=1) * 1000 + getattr(value, "nanoseconds", 0)
    elif isinstance(value, np.timedelta64):
        unit, count = np.datetime_data(value.dtype)
        length = _UNITS[unit] * count * int(value.astype(np.int64)) if unit in _UNITS else None
    elif isinstance(value, str):
        text = f"1{value}" if value in _UNITS else value
        parts = re.findall(_PART, text) if re.fullmatch(f"(?:{_PART})+", text) else []
        if parts and all(unit in _UNITS for _, unit in parts):
            length = sum(Fraction(number) * _UNITS[unit] for number, unit in parts)
    if length is None or length != int(length):
        raise ValueError(
            f"{name} must be a duration of fixed length, such as '5min', '1h', '7D' or a "
            f"timedelta, not {value!r}"
        )
    if not 0 < length < 2**63:
        raise ValueError(f"{name} must be positive and under 292 years, not {value!r}")
    return int(length)


def in_words(nanoseconds: int) -> str:
    unit = next(
        name for name in ("D", "h", "min", "s", "ms", "us", "ns") if nanoseconds % _UNITS[name] == 0
    )
    return f"{nanoseconds // _UNITS[unit]}{unit}"
