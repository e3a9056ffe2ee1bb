"""Rules for arguments that several entry points share."""

import operator
from collections.abc import Collection
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from fastumed._util.masks import split_mask
from fastumed._util.types import Array, Floats


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        offered = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {offered}, not {value!r}")


def as_integer(name: str, value: Any) -> int:
    if not isinstance(value, bool):
        try:
            return operator.index(value)
        except TypeError:
            pass
    raise TypeError(f"{name} must be an integer, not {value!r}")


def as_floats(name: str, value: Any) -> Floats:
    """A new float array, refusing text, which NumPy would parse."""
    array, mask = split_mask(value)
    if array.dtype.kind in "biuf" or (
        array.dtype.kind == "O" and all(isinstance(item, Real | Decimal) for item in array.flat)
    ):
        floats = array.astype(np.float64)
        if mask is not None:
            floats[mask] = np.nan
        return floats
    raise TypeError(f"{name} must be a real number or an array of them, not {value!r}")


def require(name: str, values: Floats, valid: Any, rule: str) -> None:
    """Name the first of `values` that is not `valid`."""
    if not np.all(valid):
        raise ValueError(f"{name} must be {rule}, not {values[~np.asarray(valid)].flat[0]}")


def as_number(name: str, value: Any) -> float:
    number = as_floats(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be a single number, not an array of shape {number.shape}")
    return float(number)


def as_probability(name: str, value: Any) -> float:
    number = value if type(value) is float else as_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
    return number


def as_positions(name: str, value: Any) -> Array:
    """Integers that say where something lies."""
    array, mask = split_mask(value)
    if mask is not None and mask.any():
        raise TypeError(f"{name} must be integers with none missing, but some are masked")
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers with none missing, not {array.dtype}")
    return array
