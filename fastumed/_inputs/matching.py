"""Whether labels are the same, and where one set lies in another. A time is its instant."""

import datetime as dt
from collections.abc import Sequence
from decimal import Decimal
from itertools import combinations
from numbers import Number
from typing import Any

import numpy as np

from fastumed._inputs.libraries import as_numpy, library_for
from fastumed._util.durations import MICROSECOND, SECOND
from fastumed._util.libraries import has_default_labels, has_index, is_instance, library_of
from fastumed._util.types import Array, Integers

_EPOCH = dt.datetime(1970, 1, 1)
TIMES = (dt.date, dt.timedelta, np.datetime64, np.timedelta64)
_NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": MICROSECOND, "ns": 1}


def is_missing(label: Any) -> bool:
    """Tell whether a label is None, NaN, NaT or NA, whose comparison gives no bool."""
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def _nanoseconds(duration: dt.timedelta) -> int:
    """Return a duration's nanoseconds, without those of pandas that are under a microsecond."""
    return duration // dt.timedelta(microseconds=1) * MICROSECOND


def identity(label: Any) -> Any:
    """Return what to compare and sort, which is None for any missing label.

    Python's own times would not do, as it takes the two passes through a repeated hour for one.
    """
    if isinstance(label, tuple):
        return tuple(map(identity, label))
    if isinstance(label, Number | np.generic | dt.date) or type(label).__name__ == "NAType":
        label = None if is_missing(label) else label
    if not isinstance(label, TIMES):
        return label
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
    """Return the `identity` of each label, without a loop in Python where the dtype allows."""
    dtype = getattr(labels, "type", None) or getattr(labels, "dtype", None)
    zoned = getattr(dtype, "tz", None) is not None
    if isinstance(labels, list):
        labels = np.fromiter(labels, object, len(labels))
    array = np.asarray(library_for(labels).keys(labels)) if zoned else as_numpy(labels)
    if array.dtype.kind in "mM":
        unit = np.datetime_data(array.dtype)[0]
        unit = unit if unit in _NANOSECONDS else "s"
        kind = "duration" if array.dtype.kind == "m" else "zoned time" if zoned else "time"
        stamps = array.astype(f"{array.dtype.kind}8[{unit}]").view(np.int64).tolist()
        return [None if at == -(2**63) else (kind, at * _NANOSECONDS[unit]) for at in stamps]
    items = array.tolist()
    return items if set(map(type, items)) <= {str, int, bytes} else list(map(identity, items))


def as_objects(labels: Array) -> list[Any]:
    """Return Python's objects, except for times in nanoseconds, which would become integers."""
    in_nanoseconds = labels.dtype.kind in "mM" and np.datetime_data(labels.dtype)[0] == "ns"
    return list(labels) if in_nanoseconds else labels.tolist()


def differ(ours: Any, theirs: Any) -> bool:
    """Tell whether two axes both have labels, and not the same ones."""
    if ours is None or theirs is None or ours is theirs:
        return False
    if type(ours) is type(theirs) and library_of(ours) and ours.equals(theirs):
        return False
    return identities(ours) != identities(theirs)


def contradicts(ours: Any, theirs: Any) -> bool:
    """Tell whether labels `differ`. pandas' default ones are mere positions, unless shuffled."""
    default = has_default_labels(theirs)
    return differ(ours, theirs) and (not default or set(identities(ours)) == set(theirs))


def _axes(array: Any) -> list[tuple[Any, Any]]:
    """Return a dimension's name or None, and its labels or None, for each axis."""
    if is_instance(array, "xarray", "DataArray"):
        return [(dim, array.indexes.get(dim)) for dim in array.dims]
    return [(None, index) for index in array.axes] if has_index(array) else []


def check_paired(**arrays: Any) -> None:
    """Raise unless arguments that are paired by position, from their last axes, agree in labels."""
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
    """Return the place of each wanted identity among the known, or -1."""
    places = {label: place for place, label in enumerate(known)}
    if len(places) < len(known):
        raise ValueError(
            f"{owner}'s labels repeat, so those of {name} cannot be looked up in them; "
            "make them unique, or pass a plain array"
        )
    found = np.fromiter((places.get(label, -1) for label in wanted), np.int64, len(wanted))
    ours, theirs = (next((k for k in keys if k is not None), None) for keys in (known, wanted))
    if None not in (ours, theirs) and np.all(np.isin(found, (-1, places.get(None, -1)))):
        numbers = isinstance(ours, Number) and isinstance(theirs, Number)
        if _sort_of(ours) != _sort_of(theirs) and not numbers:
            raise TypeError(
                f"{name} holds {_sort_of(theirs)} keys, but {owner}'s are {_sort_of(ours)}; "
                "convert them"
            )
    return found


def order_by_name(given: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    """Return the places of some columns in the order of `wanted`, or as given if names differ."""
    is_shuffle = len(set(given)) == len(given) == len(wanted) and set(given) == set(wanted)
    return list(map(given.index, wanted) if is_shuffle else range(len(given)))


def storable(labels: Any) -> list[Any]:
    """Return identities that JSON can hold. One of an unusual type becomes its text."""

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
