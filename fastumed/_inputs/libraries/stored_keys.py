"""Keys as JSON can hold them. One comes back equal to what was given, or is refused."""

import base64
import datetime as dt
import importlib
import uuid
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from fastumed._inputs.matching import identity, is_missing
from fastumed._util.durations import MICROSECOND
from fastumed._util.libraries import is_instance

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_pandas = partial(importlib.import_module, "pandas")


def _time(nanoseconds: int, zoned: bool) -> Any:
    """Return one of Python's times, unless it is too fine for that. A zoned one is in UTC."""
    if nanoseconds % MICROSECOND and zoned:
        return _pandas().Timestamp(nanoseconds, tz="UTC")
    if nanoseconds % MICROSECOND:
        return np.datetime64(nanoseconds, "ns")
    return (_EPOCH if zoned else _EPOCH.replace(tzinfo=None)) + _duration(nanoseconds)


def _duration(nanoseconds: int) -> Any:
    whole, rest = divmod(nanoseconds, MICROSECOND)
    return np.timedelta64(nanoseconds, "ns") if rest else dt.timedelta(microseconds=whole)


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "tuple": lambda parts: tuple(map(decoded, parts)),
    "time": lambda nanoseconds: _time(nanoseconds, False),
    "zoned time": lambda nanoseconds: _time(nanoseconds, True),
    "duration": _duration,
    "date": dt.date.fromisoformat,
    "time of day": dt.time.fromisoformat,
    "bytes": base64.b64decode,
    "decimal": Decimal,
    "uuid": uuid.UUID,
    "period": lambda parts: _pandas().Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: _pandas().Interval(*map(_as_end, parts[:2]), parts[2]),
}


def _as_end(value: Any) -> Any:
    """Return an end of an interval, which takes only numbers and pandas' own times."""
    end = decoded(value)
    return end if isinstance(end, int | float) else _pandas().Index([end])[0]


def decoded(value: Any) -> Any:
    """Return the label that `encoded` made a value of."""
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    return _DECODERS[kind](content)


def encoded(label: Any) -> Any:
    """Return a label for JSON. One of a type that JSON lacks becomes an object that names it."""
    if isinstance(label, tuple):
        return {"tuple": list(map(encoded, label))}
    if is_missing(label):
        return None
    if isinstance(label, dt.datetime | dt.timedelta | np.datetime64 | np.timedelta64):
        return dict([identity(label)])
    if isinstance(label, str | int | float | np.generic):
        plain = label.item() if isinstance(label, np.generic) else label
        return plain if isinstance(plain, str | int | float) else encoded(plain)
    if isinstance(label, dt.date | dt.time):
        return {"date" if isinstance(label, dt.date) else "time of day": label.isoformat()}
    if isinstance(label, bytes):
        return {"bytes": base64.b64encode(label).decode()}
    if isinstance(label, Decimal | uuid.UUID):
        return {"decimal" if isinstance(label, Decimal) else "uuid": str(label)}
    if is_instance(label, "pandas", "Period"):
        return {"period": [label.ordinal, label.freqstr]}
    if is_instance(label, "pandas", "Interval"):
        return {"interval": [encoded(label.left), encoded(label.right), label.closed]}
    raise TypeError(
        f"a monitor cannot keep the key {label!r}, as a {type(label).__name__} would not come back "
        "from a file equal; use text, numbers, times or tuples of those"
    )
