"""What every adapter offers, and the one for NumPy arrays and Python sequences."""

import math
import numbers
from abc import ABC, abstractmethod
from decimal import Decimal
from typing import Any

import numpy as np

from fastumed._inputs.cadence import usual_step
from fastumed._inputs.labels import Labels
from fastumed._inputs.libraries import holds_numbers
from fastumed._streams.base import Layout
from fastumed._streams.counts import CLIPPED, INVALID, LEFT_OUT, MISSING, Counts
from fastumed._streams.in_memory import Dense
from fastumed._util.arguments import as_integer
from fastumed._util.durations import Duration
from fastumed._util.masks import split_mask
from fastumed._util.types import Array, Axis, Flags, Floats, Place

_KIND_NAMES = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


class Input(ABC):
    """A user's container, seen as counts with labels."""

    shape: tuple[int, ...]
    labels: Labels
    every: Duration | None = None  # the step along axis 0, if the counts were made with one
    lengths: Floats | None = None  # of those periods when whole, unless all are 1
    partial: Flags | None = None  # which of them the log covers only in part, if any
    is_array = False  # whether its blocks are views
    ends_in_row_counts = False  # whether only its last column has the dtype of counted rows

    @abstractmethod
    def counts(self) -> Counts:
        """Return all the values as one array."""

    def whole_periods(self, axes: tuple[int, ...]) -> Counts:
        """Return the values to fit along some axes, with those of partial periods left out."""
        if self.partial is None or 0 not in axes:
            return self.counts()
        return self.counts().without(self.along_periods(self.partial))

    def along_periods(self, array: Array) -> Array:
        """Return an entry for each period in a shape that broadcasts to the values."""
        return array.reshape(-1, *[1] * (len(self.shape) - 1))

    def block(self, place: Place) -> Counts:
        """Return part of the values."""
        return self.counts().apply(lambda array: array[place] if place else array)

    def step(self, axis: int) -> Duration | None:
        """Return the usual step of the times along an axis, if it has times."""
        index = self.labels.index(axis)
        return None if index is None else (axis == 0 and self.every) or usual_step(index)

    def order(self) -> list[int]:
        """Return the axes, from the outermost in memory."""
        return list(range(len(self.shape)))

    def check(self, nan_policy: str) -> None:
        """Raise for the first value that may not be used."""
        self.counts().check(nan_policy, self.labels.describe)

    def layout(
        self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool = True
    ) -> Layout:
        """Return the streams along `axes`, numbered in C order unless `in_memory_order`."""
        layout = self._layout(axes, nan_policy, in_memory_order)
        return layout.checked_by(lambda: self.check(nan_policy))

    def _layout(self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool) -> Layout:
        return Dense(self.whole_periods(axes), axes, nan_policy, in_memory_order)

    def axes(self, axis: Axis) -> tuple[int, ...]:
        if axis is None or (axis == 0 and not self.shape):
            return tuple(range(len(self.shape)))
        if not isinstance(axis, tuple | list):
            return (self.axis(axis),)
        axes = sorted(map(self.axis, axis))
        if len(set(axes)) < len(axes):
            raise ValueError(f"axis {axis} repeats an axis; name each one once")
        return tuple(axes)

    def axis(self, axis: Any) -> int:
        number = self.labels.axis_named(axis) if isinstance(axis, str) else as_integer("axis", axis)
        ndim = len(self.shape)
        if not -ndim <= number < ndim:
            raise np.exceptions.AxisError(number, ndim)
        return number % ndim


class ArrayInput(Input):
    """Counts that lie in one NumPy array."""

    is_array = True

    def __init__(self, counts: Counts, labels: Labels) -> None:
        self._counts = counts
        self.shape = counts.values.shape
        self.labels = labels

    def counts(self) -> Counts:
        return self._counts

    def order(self) -> list[int]:
        strides = self._counts.values.strides
        return sorted(super().order(), key=lambda axis: -abs(strides[axis]))


def not_counts(what: object) -> TypeError:
    return TypeError(f"counts must be integers, booleans or floats, not {what}")


def _ragged_error() -> ValueError:
    return ValueError("the streams differ in length or are nested; use fastumed.fit_ragged")


def as_counts(x: Any) -> Counts:
    """Return any array-like as counts, without copying an array of numbers."""
    if holds_numbers(x):
        return Counts(x)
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
    """Return a value and its code, which are decided without rounding."""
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
