"""What every adapter offers, and those for arrays."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fastumed._inputs.labels import Labels
from fastumed._streams.base import Layout
from fastumed._streams.counts import Counts
from fastumed._streams.stored import Dense
from fastumed._util.arguments import as_integer
from fastumed._util.types import Axis, Place


class Input(ABC):
    shape: tuple[int, ...]
    labels: Labels
    is_array = False  # whether its blocks are views
    ends_in_row_counts = False  # whether only its last column has the dtype that polars counts in

    @abstractmethod
    def counts(self) -> Counts:
        """All the values, as one array."""

    def block(self, place: Place) -> Counts:
        """Part of the values."""
        return self.counts().apply(lambda array: array[place] if place else array)

    def order(self) -> list[int]:
        """The axes, from the outermost in memory."""
        return list(range(len(self.shape)))

    def check(self, nan_policy: str) -> None:
        """Raise for the first value that may not be used."""
        self.counts().check(nan_policy, self.labels.describe)

    def layout(
        self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool = True
    ) -> Layout:
        """Streams along `axes`, numbered in C order unless `in_memory_order`."""
        layout = self._layout(axes, nan_policy, in_memory_order)
        return layout.checked_by(lambda: self.check(nan_policy))

    def _layout(self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool) -> Layout:
        return Dense(self.counts(), axes, nan_policy, in_memory_order)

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
