"""The labels of an input's axes, and results that carry them. They hold no counts."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fastumed._inputs.libraries import as_numpy, convert, library_for, library_named, long_table
from fastumed._inputs.matching import order_by_name, storable
from fastumed._streams.counts import Position, plain_position
from fastumed._util.libraries import has_index, is_instance, library_of, library_of_table
from fastumed._util.types import Array, Column, Integers, Levels


class Labels:
    """The labels of an input that has none, such as a NumPy array, and the base of all others."""

    library: str | None = None
    # For each axis its labels, or None.
    indexes: tuple[Any, ...] = ()

    def __init__(self, indexes: Sequence[Any] = ()) -> None:
        self.indexes = tuple(indexes)

    def axis_named(self, name: str) -> int:
        raise ValueError(
            f"axis {name!r} is a name, but this input has no axis of that name; pass its number"
        )

    def reduced(self, axes: tuple[int, ...], keepdims: bool) -> "Labels":
        """Return the labels of the streams along `axes`."""
        return self

    def with_levels(self, levels: Array) -> "Labels":
        """Return these labels with the axes of some quantile levels in front."""
        return Labels() if levels.ndim else self

    def attach(self, array: Array, name: str) -> Any:
        return array[()] if isinstance(array, np.ndarray) else array

    def attach_lists(self, flat: Array, lengths: Integers, name: str) -> Any:
        """Return a list of values for each stream."""
        return np.split(flat, np.cumsum(lengths))[:-1]

    def index(self, axis: int) -> Any:
        return self.indexes[axis] if self.indexes else None

    def name(self, axis: int) -> Any:
        return getattr(self.index(axis), "name", None)

    def table_index(self, axis: int) -> Any:
        """Return an axis' labels as a table should hold them."""
        return self.index(axis)

    def column(self, axis: int, positions: Integers, word: str) -> tuple[Any, Any]:
        """Return a name for a table's column of labels, and the labels with places among them."""
        index, name = self.table_index(axis), self.name(axis)
        if name is None:
            holds_times = getattr(getattr(index, "dtype", None), "kind", "") == "M"
            name = "time" if word == "position" and holds_times else word
        return name, (index, positions)

    def of_streams(self) -> list[Any] | None:
        """Return a storable label for each entry in C order, or None if an axis has no labels."""
        if not self.indexes or any(index is None for index in self.indexes):
            return None
        if len(self.indexes) == 1:
            return storable(self.indexes[0])
        # By the dimensions' names, so that a transposed array has the same labels.
        order = sorted(range(len(self.indexes)), key=lambda axis: str(self.name(axis)))
        return [tuple(row[axis] for axis in order) for row in product(*map(storable, self.indexes))]

    def label(self, axis: int, place: int) -> str:
        """Return one label as a message should show it."""
        index = self.indexes[axis]
        label = as_numpy(index[place : place + 1])[0] if hasattr(index, "type") else index[place]
        return repr(label.item() if isinstance(label, np.number | np.str_) else label)

    def describe(self, position: Position) -> str:
        axes = range(min(len(self.indexes), len(position)))
        labels = [self.label(axis, position[axis]) for axis in axes if self.index(axis) is not None]
        return plain_position(position) + (f" (labelled {', '.join(labels)})" if labels else "")


def _reduce(indexes: Sequence[Any], axes: tuple[int, ...], keepdims: bool) -> tuple[Any, ...]:
    kept = (axis for axis in range(len(indexes)) if keepdims or axis not in axes)
    return tuple(None if axis in axes else indexes[axis] for axis in kept)


class MatchingLabels(Labels):
    """Labels by which new values find their streams, but which results do not carry."""

    def table_index(self, axis: int) -> Any:
        return np.arange(len(self.indexes[axis]))


class PandasLabels(Labels):
    """The index and columns of a Series or DataFrame."""

    library = "pandas"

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
            return pd.Series(array, self.indexes[0], name=name, copy=not array.flags.writeable)
        return pd.DataFrame(array, *self.indexes, copy=not array.flags.writeable)

    def attach_lists(self, flat: Array, lengths: Integers, name: str) -> Any:
        lists = super().attach_lists(flat, lengths, name)
        return self.attach(np.fromiter(lists, object, len(lists)), name)


class ColumnNames(Labels):
    """The names of a polars or Arrow table. A value for each column is a table of one row."""

    def __init__(self, library: str, indexes: Sequence[Any]) -> None:
        self.library, self.indexes = library, tuple(indexes)

    def reduced(self, axes: tuple[int, ...], keepdims: bool) -> Labels:
        return ColumnNames(str(self.library), _reduce(self.indexes, axes, keepdims))

    def with_levels(self, levels: Array) -> Labels:
        if levels.ndim == 1 and len(self.indexes) < 2 and None not in self.indexes:
            return ColumnNames(str(self.library), [None, *self.indexes])
        return super().with_levels(levels)

    def attach(self, array: Array, name: str) -> Any:
        if array.ndim == 0:
            return array[()]
        library = library_named(str(self.library))
        if self.indexes[-1] is None and array.ndim == 1:
            return library.column(array, name)
        names = [name] if self.indexes[-1] is None else self.indexes[-1]
        if array.ndim == 1:
            return library.one_row(array, names)
        return library.table(list(map(np.ascontiguousarray, array.T)), names)

    def stack(self, parts: list[Any]) -> Any:
        """Return the results for successive rows as one."""
        return library_named(str(self.library)).concat(parts)

    def attach_lists(self, flat: Array, lengths: Integers, name: str) -> Any:
        import pyarrow as pa

        lists = pa.LargeListArray.from_arrays(np.r_[0, np.cumsum(lengths)], flat)
        return library_named(str(self.library)).column(lists, name)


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
        if levels.ndim != 1:
            return super().with_levels(levels)
        return XarrayLabels(["quantile", *self.dims], self.coords.assign_coords(quantile=levels))

    def attach(self, array: Array, name: str) -> Any:
        import xarray as xr

        return xr.DataArray(array, dims=self.dims, coords=self.coords.coords, name=name)


class EventLabels(Labels):
    """The periods and keys of events, in NumPy or Arrow and in the log's own library."""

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

    def for_fits(self) -> Labels:
        """Return the labels that the results of a fit carry."""
        if self.library != "pandas":
            return self
        return PandasLabels([pandas_index(*of_axis) for of_axis in self.levels])


def labels_of(x: Any) -> Labels:
    """Return the labels of a table or a column."""
    if has_index(x):
        return PandasLabels(x.axes)
    if library := library_of_table(x):
        return ColumnNames(library, [None, library_for(x).names(x)])
    library = library_of(x)
    return Labels() if library in (None, "pandas") else ColumnNames(str(library), [None])


def row_time(x: Any) -> Array | None:
    """Return the time of a row that was taken from a table, as an index of one entry."""
    is_row = is_instance(x, "pandas", "Series") and is_instance(x.name, "pandas", "Timestamp")
    return np.array([x.name]) if is_row else None


def pandas_index(names: Sequence[Any], columns: Sequence[Column]) -> Any:
    """Return columns of any library as one index."""
    import pandas as pd

    levels = [convert(column, "pandas") for column in columns]
    if len(levels) == 1:
        return levels[0] if isinstance(levels[0], pd.MultiIndex) else levels[0].rename(names[0])
    try:
        return pd.MultiIndex.from_arrays(levels, names=names)
    except (AttributeError, NotImplementedError, ValueError):  # as for some types of Arrow
        return pd.MultiIndex.from_arrays(list(map(as_numpy, levels)), names=names)


def labelled(values: Array, name: str, labels: Levels, library: str | None) -> Any:
    """Return flat values with their labels, if `library` has a way to hold those."""
    if library not in ("pandas", "xarray"):
        return values
    series = PandasLabels([pandas_index(*labels)]).attach(values, name)
    return series.to_xarray() if library == "xarray" else series


def indexed_table(indexes: list[tuple[Any, Any]], columns: dict[str, Array], library: str) -> Any:
    """Return a table with a row for each combination of some named axes' labels.

    pandas has those in its index, and the other libraries in their first columns.
    """
    if library == "pandas":
        import pandas as pd

        pairs = (i if isinstance(i, Levels) else ([name], [i]) for name, i in indexes)
        axes = [pandas_index(*pair) for pair in pairs]
        if len(axes) > 1:
            flat, names = [axis.to_flat_index() for axis in axes], [name for name, _ in indexes]
            axes = [pd.MultiIndex.from_product(flat, names=names)]
        return pd.DataFrame(columns, *axes)
    shape = [len(index.columns[0] if isinstance(index, Levels) else index) for _, index in indexes]
    places, labels = np.indices(shape).reshape(len(indexes), -1 if indexes else 1), []
    for axis, (name, index) in enumerate(indexes):
        if name is None or name in columns:
            name = "stream" if len(indexes) == 1 else f"axis_{axis}"
        plain = np.asarray(index) if hasattr(index, "levels") else index
        labels.append((name, (plain, places[axis])))
    return long_table(labels, columns, library)


def in_order_of(model: Labels, model_axis: int, labels: Labels, axis: int) -> Any:
    """Return an axis' labels. Keys of several columns are put in the model's order, by name."""
    index = labels.index(axis)
    wanted, given = (
        list(found.names) if isinstance(found, Levels) or hasattr(found, "levels") else []
        for found in (model.table_index(model_axis), labels.table_index(axis))
    )
    places = order_by_name(given, wanted)
    if places == sorted(places):
        return index
    return np.fromiter((tuple(key[at] for at in places) for key in index), object, len(index))
