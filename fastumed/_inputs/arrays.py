"""NumPy arrays, Python sequences and objects, as counts."""

import math
import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from fastumed._streams.counts import CLIPPED, INVALID, LEFT_OUT, MISSING, Counts
from fastumed._util.masks import split_mask
from fastumed._util.types import Array

_KIND_NAMES = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


def not_counts(what: object) -> TypeError:
    return TypeError(f"counts must be integers, booleans or floats, not {what}")


def _ragged_error() -> ValueError:
    return ValueError("the streams differ in length or are nested; use fastumed.fit_ragged")


def as_counts(x: Any) -> Counts:
    """Any array-like, without copying an array of numbers."""
    if x is None:
        raise not_counts(None)
    try:
        array, mask = split_mask(x)
    except ValueError as error:
        if isinstance(x, list | tuple):
            raise _ragged_error() from error
        raise
    kind = array.dtype.kind
    if kind in "iufb":
        return Counts(array, mask)
    if kind == "O":
        return _from_objects(array, mask)
    raise not_counts(f"{_KIND_NAMES[kind]} ({array.dtype})" if kind in _KIND_NAMES else array.dtype)


def _from_objects(objects: Array, mask: Array | None) -> Counts:
    shown = objects if mask is None else np.where(mask, 0, objects)
    pairs = np.array([_coded(item) for item in shown.flat], np.uint64).reshape(*objects.shape, 2)
    values, codes = pairs[..., 0], pairs[..., 1].astype(np.uint8)
    if mask is not None:
        codes[mask] = LEFT_OUT
    return Counts(values, codes if codes.any() else None)


def _coded(item: Any) -> tuple[int, int]:
    """A value and its code, decided without rounding."""
    if type(item) is int and 0 <= item < 2**64:
        return item, 0
    if item is None or type(item).__name__ == "NAType":
        return 0, MISSING
    if isinstance(item, list | tuple | np.ndarray):
        raise _ragged_error()
    if not isinstance(item, numbers.Real | Decimal | np.bool_) or isinstance(item, np.timedelta64):
        raise not_counts(f"{'text' if isinstance(item, str) else type(item).__name__} ({item!r})")
    number: Any = item.item() if isinstance(item, np.generic) else item
    if number.is_nan() if isinstance(number, Decimal) else number != number:
        return 0, MISSING
    if 2**64 <= number < math.inf:
        return 2**64 - 1, CLIPPED
    if 0 <= number < 2**64 and number == int(number):
        return int(number), 0
    nearest = number if abs(number) == math.inf else max(number, -(10**308))
    return int(np.float64(nearest).view(np.uint64)), INVALID
