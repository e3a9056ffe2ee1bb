"""The labels of a monitor's streams. One comes back equal to what was given, or is refused."""

import base64
import datetime as dt
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from fastumed._inputs.matching import as_objects, identity, is_missing, storable
from fastumed._inputs.native import as_numpy
from fastumed._util.durations import MICROSECOND
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.types import Array

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def as_object_array(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def read_labels(column: Any) -> tuple[list[Any], list[Any]]:
    """What a column's labels are matched by, and what is kept of them. Often that is one list."""
    if isinstance(column, list):
        array = as_object_array(column)
    else:
        is_native = library_of(column) in ("polars", "pyarrow")
        array = as_numpy(column) if is_native else np.asarray(column)
    labels = as_objects(array)
    if set(map(type, labels)) <= {str, int}:
        return labels, labels
    return storable(array), [decoded(encoded(label)) for label in labels]


def _pandas() -> Any:
    import pandas as pd

    return pd


def _time(nanoseconds: int, zoned: bool) -> Any:
    """Python's, unless it is too fine for that. A zoned one is in UTC."""
    if nanoseconds % MICROSECOND:
        return (
            _pandas().Timestamp(nanoseconds, tz="UTC")
            if zoned
            else np.datetime64(nanoseconds, "ns")
        )
    time = _EPOCH + dt.timedelta(microseconds=nanoseconds // MICROSECOND)
    return time if zoned else time.replace(tzinfo=None)


def _duration(nanoseconds: int) -> Any:
    return (
        np.timedelta64(nanoseconds, "ns")
        if nanoseconds % MICROSECOND
        else dt.timedelta(microseconds=nanoseconds // MICROSECOND)
    )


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
    """Of an interval, which takes only numbers and pandas' own times."""
    end = decoded(value)
    return end if isinstance(end, int | float) else _pandas().Index([end])[0]


def decoded(value: Any) -> Any:
    """The label that `encoded` made a value of."""
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    return _DECODERS[kind](content)


def encoded(label: Any) -> Any:
    """As JSON can hold it. One of another type becomes an object that names the type."""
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


def sort_of(label: Any) -> str:
    """Labels of different sorts are never equal."""
    if isinstance(label, dt.date | dt.timedelta | np.datetime64 | np.timedelta64):
        return str(identity(label)[0])
    return "int" if isinstance(label, int | float | Decimal) else type(label).__name__


def as_column(labels: Array) -> Array:
    """Objects, in one of NumPy's own dtypes if they all have the same."""
    items = labels.tolist()
    kinds = set(map(type, items))
    if kinds and kinds <= {dt.datetime, np.datetime64} and set(map(sort_of, items)) == {"time"}:
        return np.array(items, "M8[ns]")
    if kinds and kinds <= {dt.timedelta, np.timedelta64}:
        return np.array(items, "m8[ns]")
    if len(kinds) == 1 and kinds <= {int, float, bool}:
        array = np.array(items)
        return labels if kinds == {int} and array.dtype.kind == "f" else array
    return labels
