"""The labels of an input's axes, and results that carry them. They hold no counts."""

import importlib
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.matching import storable
from fastumed._streams.counts import Position, plain_position
from fastumed._util.types import Array, Integers


class Labels:
    """None at all, as for a NumPy array."""

    library: str | None = None
    # For each axis its labels, or None.
    indexes: tuple[Any, ...] = ()

    def axis_named(self, name: str) -> int:
        raise ValueError(
            f"axis {name!r} is a name, but this input has no axis of that name; pass its number"
        )

    def reduced(self, axes: tuple[int, ...], keepdims: bool) -> "Labels":
        """The labels of the streams along `axes`."""
        return self

    def with_levels(self, levels: Array) -> "Labels":
        """With the axes of some quantile levels in front."""
        return Labels() if levels.ndim else self

    def attach(self, array: Array, name: str) -> Any:
        return array[()] if isinstance(array, np.ndarray) else array

    def attach_lists(self, flat: Array, lengths: Integers, name: str) -> Any:
        """A list of values for each stream."""
        return np.split(flat, np.cumsum(lengths))[:-1]

    def index(self, axis: int) -> Any:
        return self.indexes[axis] if self.indexes else None

    def name(self, axis: int) -> Any:
        return getattr(self.index(axis), "name", None)

    def table_index(self, axis: int) -> Any:
        """The labels as a table should hold them."""
        return self.index(axis)

    def column(self, axis: int, positions: Integers, word: str) -> tuple[Any, Any]:
        """A name for a table's column of labels, and the axis' labels with places among them."""
        index, name = self.table_index(axis), self.name(axis)
        if name is None:
            holds_times = getattr(getattr(index, "dtype", None), "kind", "") == "M"
            name = "time" if word == "position" and holds_times else word
        return name, (index, positions)

    def of_streams(self) -> list[Any] | None:
        """A storable label for each entry, in C order; None unless every axis has labels."""
        if not self.indexes or any(index is None for index in self.indexes):
            return None
        if len(self.indexes) == 1:
            return storable(self.indexes[0])
        # By the dimensions' names, so that a transposed array has the same labels.
        order = sorted(range(len(self.indexes)), key=lambda axis: str(self.name(axis)))
        return [tuple(row[axis] for axis in order) for row in product(*map(storable, self.indexes))]

    def label(self, axis: int, place: int) -> str:
        """One label, for a message."""
        label = self.indexes[axis][place]
        return repr(label.item() if isinstance(label, np.number | np.str_) else label)

    def describe(self, position: Position) -> str:
        axes = range(min(len(self.indexes), len(position)))
        labels = [self.label(axis, position[axis]) for axis in axes if self.index(axis) is not None]
        return plain_position(position) + (f" (labelled {', '.join(labels)})" if labels else "")


def _reduce(indexes: Sequence[Any], axes: tuple[int, ...], keepdims: bool) -> tuple[Any, ...]:
    return tuple(
        None if axis in axes else index
        for axis, index in enumerate(indexes)
        if keepdims or axis not in axes
    )


class MatchingLabels(Labels):
    """Labels by which new values find their streams, but which results do not carry."""

    def __init__(self, indexes: Sequence[Any]) -> None:
        self.indexes = tuple(indexes)

    def table_index(self, axis: int) -> Any:
        return np.arange(len(self.indexes[axis]))


class PandasLabels(Labels):
    """The index and columns of a Series or DataFrame."""

    library = "pandas"

    def __init__(self, indexes: Sequence[Any]) -> None:
        self.indexes = tuple(indexes)

    def axis_named(self, name: str) -> int:
        for names in (["index", "columns"], [index.name for index in self.indexes]):
            if name in names:
                return names.index(name)
        return super().axis_named(name)

    def reduced(self, axes: tuple[int, ...], keepdims: bool) -> Labels:
        return PandasLabels(_reduce(self.indexes, axes, keepdims))

    def with_levels(self, levels: Array) -> Labels:
        if levels.ndim == 1 and len(self.indexes) < 2:
            return PandasLabels([levels, *self.indexes])
        return super().with_levels(levels)

    def attach(self, array: Array, name: str) -> Any:
        import pandas as pd

        if array.ndim == 0:
            return array[()]
        if array.ndim == 1:
            return pd.Series(
                array, index=self.indexes[0], name=name, copy=not array.flags.writeable
            )
        return pd.DataFrame(
            array, index=self.indexes[0], columns=self.indexes[1], copy=not array.flags.writeable
        )

    def attach_lists(self, flat: Array, lengths: Integers, name: str) -> Any:
        lists = super().attach_lists(flat, lengths, name)
        return self.attach(np.fromiter(lists, object, len(lists)), name)


class ColumnNames(Labels):
    """For polars and Arrow, whose rows have no labels. A value a column is a table of one row."""

    def __init__(self, library: str, indexes: Sequence[Any]) -> None:
        self.library = library
        self.indexes = tuple(indexes)

    def reduced(self, axes: tuple[int, ...], keepdims: bool) -> Labels:
        return ColumnNames(str(self.library), _reduce(self.indexes, axes, keepdims))

    def with_levels(self, levels: Array) -> Labels:
        if levels.ndim == 1 and len(self.indexes) < 2 and None not in self.indexes:
            return ColumnNames(str(self.library), [None, *self.indexes])
        return super().with_levels(levels)

    def attach(self, array: Array, name: str) -> Any:
        if array.ndim == 0:
            return array[()]
        module = importlib.import_module(str(self.library))
        polars = self.library == "polars"
        if self.indexes[-1] is None and array.ndim == 1:
            return module.Series(name, array) if polars else module.array(array)
        names = [name] if self.indexes[-1] is None else self.indexes[-1]
        if polars and array.ndim == 1 and len(names) and array.dtype.kind != "O":
            return module.Series(array).to_frame().transpose(column_names=names)
        columns = [np.ascontiguousarray(column) for column in np.atleast_2d(array).T]
        if polars:
            return module.DataFrame(dict(zip(names, columns, strict=True)))
        return module.table(columns, names=names)

    def stack(self, parts: list[Any]) -> Any:
        """Results for successive rows, as one."""
        module = importlib.import_module(str(self.library))
        if self.library == "polars":
            return module.concat(parts, rechunk=False)
        is_table = isinstance(parts[0], module.Table)
        return module.concat_tables(parts) if is_table else module.concat_arrays(parts)

    def attach_lists(self, flat: Array, lengths: Integers, name: str) -> Any:
        module = importlib.import_module(str(self.library))
        if self.library == "polars":
            values = module.Series(flat)
            lists = [
                values[stop - n : stop] for n, stop in zip(lengths, np.cumsum(lengths), strict=True)
            ]
            return module.Series(name, lists, module.List(values.dtype))
        return module.LargeListArray.from_arrays(np.r_[0, np.cumsum(lengths)], flat)


class XarrayLabels(Labels):
    """The dimensions and coordinates of a DataArray."""

    def __init__(self, dims: Sequence[Any], coords: Any) -> None:
        self.dims = tuple(dims)
        self.coords = coords  # a Dataset
        self.indexes = tuple(coords.indexes.get(dim) for dim in self.dims)

    def name(self, axis: int) -> Any:
        return self.dims[axis]

    def axis_named(self, name: str) -> int:
        if name not in self.dims:
            raise ValueError(f"axis {name!r} is not among the dimensions {self.dims}")
        return self.dims.index(name)

    def reduced(self, axes: tuple[int, ...], keepdims: bool) -> Labels:
        gone = [self.dims[axis] for axis in axes]
        dims = [dim for dim in self.dims if keepdims or dim not in gone]
        return XarrayLabels(dims, self.coords.drop_dims(gone, errors="ignore"))

    def with_levels(self, levels: Array) -> Labels:
        if levels.ndim == 1:
            return XarrayLabels(
                ["quantile", *self.dims], self.coords.assign_coords(quantile=levels)
            )
        return super().with_levels(levels)

    def attach(self, array: Array, name: str) -> Any:
        import xarray as xr

        return xr.DataArray(array, dims=self.dims, coords=self.coords.coords, name=name)


class Levels(NamedTuple):
    """Labels that take a column or more in a table, each in its own library."""

    names: list[Any]
    columns: list[Any]


class EventLabels(Labels):
    """The periods and keys of events that pandas did not count. Results are plain arrays."""

    def __init__(self, library: str, indexes: Sequence[Any], levels: Sequence[Any]) -> None:
        self.library, self.indexes = library, tuple(indexes)
        self.levels: Any = tuple(None if of_axis is None else tuple(of_axis) for of_axis in levels)

    def axis_named(self, name: str) -> int:
        for axis, of_axis in enumerate(self.levels):
            if of_axis is not None and name in of_axis[0]:
                return axis
        return super().axis_named(name)

    def reduced(self, axes: tuple[int, ...], keepdims: bool) -> "EventLabels":
        parts = (_reduce(part, axes, keepdims) for part in (self.indexes, self.levels))
        return EventLabels(str(self.library), *parts)

    def name(self, axis: int) -> Any:
        of_axis = self.levels[axis]
        return of_axis[0][0] if of_axis is not None and len(of_axis[0]) == 1 else None

    def table_index(self, axis: int) -> Any:
        of_axis = self.levels[axis]
        return None if of_axis is None else Levels(*of_axis)
