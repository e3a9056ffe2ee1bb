"""Whether labels are the same, and where one set lies in another. A time is its instant."""

import datetime as dt
from decimal import Decimal
from itertools import combinations
from numbers import Number
from typing import Any

import numpy as np

from fastumed._util.durations import MICROSECOND, SECOND
from fastumed._util.libraries import is_instance
from fastumed._util.types import Array, Integers

_EPOCH = dt.datetime(1970, 1, 1)
TIMES = (dt.date, dt.timedelta, np.datetime64, np.timedelta64)
_NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": MICROSECOND, "ns": 1}


def is_missing(label: Any) -> bool:
    """None, NaN, NaT or pandas' NA. That last is known by name, as comparing it gives no bool."""
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def _nanoseconds(duration: dt.timedelta) -> int:
    """Without those under a microsecond, which only pandas' durations have."""
    return duration // dt.timedelta(microseconds=1) * MICROSECOND


def identity(label: Any) -> Any:
    """What to compare and sort. Python takes the two readings of a repeated hour for one."""
    if isinstance(label, tuple):
        return tuple(map(identity, label))
    if not isinstance(label, TIMES):
        return label
    if label != label:
        return None
    if isinstance(label, np.datetime64 | np.timedelta64):
        return identities(np.array([label]))[0]
    if isinstance(label, dt.timedelta):
        return "duration", _nanoseconds(label) + getattr(label, "nanoseconds", 0)
    if not isinstance(label, dt.datetime):
        return "time", _nanoseconds(label - _EPOCH.date())
    offset = label.utcoffset()
    clock = dt.datetime.combine(label.date(), label.time()) - _EPOCH
    stamp = _nanoseconds(clock - (offset or dt.timedelta())) + getattr(label, "nanosecond", 0)
    return "time" if offset is None else "zoned time", stamp


def identities(labels: Any) -> list[Any]:
    """The `identity` of each label, without a loop in Python where the dtype allows."""
    zoned = getattr(getattr(labels, "dtype", None), "tz", None) is not None
    if isinstance(labels, list):
        labels = np.fromiter(labels, object, len(labels))
    array = np.asarray(labels.tz_convert(None) if zoned else labels)
    if array.dtype.kind in "mM":
        unit = np.datetime_data(array.dtype)[0]
        unit = unit if unit in _NANOSECONDS else "s"
        kind = "duration" if array.dtype.kind == "m" else "zoned time" if zoned else "time"
        stamps = array.astype(f"{array.dtype.kind}8[{unit}]").view(np.int64).tolist()
        return [(kind, stamp * _NANOSECONDS[unit]) for stamp in stamps]
    items = array.tolist()
    if any(issubclass(kind, (*TIMES, tuple)) for kind in set(map(type, items))):
        return list(map(identity, items))
    return items


def as_objects(labels: Array) -> list[Any]:
    """Python's objects, except for times in nanoseconds, which it would turn into integers."""
    in_nanoseconds = labels.dtype.kind in "mM" and np.datetime_data(labels.dtype)[0] == "ns"
    return list(labels) if in_nanoseconds else labels.tolist()


def differ(ours: Any, theirs: Any) -> bool:
    """False if either has no labels."""
    if ours is None or theirs is None or ours is theirs:
        return False
    if hasattr(ours, "equals") and hasattr(theirs, "equals") and ours.equals(theirs):
        return False
    return identities(ours) != identities(theirs)


def contradicts(ours: Any, theirs: Any) -> bool:
    """As `differ`, except that pandas' default labels are mere positions, unless shuffled."""
    default = is_instance(theirs, "pandas", "RangeIndex") and (theirs.start, theirs.step) == (0, 1)
    return differ(ours, theirs) and (not default or set(identities(ours)) == set(theirs))


def _axes(array: Any) -> list[tuple[Any, Any]]:
    """A dimension's name or None, and its labels or None, for each axis."""
    if is_instance(array, "xarray", "DataArray"):
        return [(dim, array.indexes.get(dim)) for dim in array.dims]
    if is_instance(array, "pandas", "Series", "DataFrame"):
        return [(None, index) for index in array.axes]
    return []


def check_paired(**arrays: Any) -> None:
    """Arguments that are paired by position, from their last axes, must be labelled alike."""
    labelled = [(name, axes) for name, array in arrays.items() if (axes := _axes(array))]
    for (first, our_axes), (second, their_axes) in combinations(labelled, 2):
        for (dim, ours), (other, theirs) in zip(our_axes[::-1], their_axes[::-1], strict=False):
            if None not in (dim, other) and dim != other:
                raise ValueError(f"{first} lies along {dim!r}, but {second} along {other!r}")
            if differ(ours, theirs) and len(ours) == len(theirs):
                raise ValueError(
                    f"{first} and {second} have different indexes; align them, or pass plain arrays"
                )


def _sort_of(label: Any) -> str:
    if isinstance(label, tuple) and label and label[0] in ("time", "zoned time", "duration"):
        return label[0]
    return type(label).__name__


def find(known: list[Any], wanted: list[Any], name: str, owner: str = "the fit") -> Integers:
    """The place of each wanted identity among the known, or -1."""
    places = {label: place for place, label in enumerate(known)}
    if len(places) < len(known):
        raise ValueError(
            f"{owner}'s labels repeat, so those of {name} cannot be looked up in them; "
            "make them unique, or pass a plain array"
        )
    found = np.fromiter((places.get(label, -1) for label in wanted), np.int64, len(wanted))
    if known and wanted and found.max() < 0:
        ours, theirs = known[0], wanted[0]
        numbers = isinstance(ours, Number) and isinstance(theirs, Number)
        if _sort_of(ours) != _sort_of(theirs) and not numbers:
            raise TypeError(
                f"{name} holds {_sort_of(theirs)} keys, but {owner}'s are {_sort_of(ours)}; "
                "convert them"
            )
    return found


def storable(labels: Any) -> list[Any]:
    """Identities that JSON can hold. One of an unusual type becomes its text."""

    def plain(label: Any) -> Any:
        label = label.item() if isinstance(label, np.generic) else label
        if isinstance(label, tuple):
            return tuple(map(plain, label))
        if is_missing(label):
            return None
        if isinstance(label, Decimal) and label == label.to_integral_value():
            return int(label)
        return label if isinstance(label, str | int | float) else str(label)

    items = identities(labels)
    return items if set(map(type, items)) <= {str, int} else list(map(plain, items))
