"""Keys and labels in their own library, and so with their own dtype and time zone."""

import importlib
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastumed._inputs.columns import arrow_chunks, as_arrow, decoded
from fastumed._inputs.labels import Labels, Levels
from fastumed._util.arguments import check_choice
from fastumed._util.libraries import is_instance, library_of
from fastumed._util.types import Array, Integers

_LIBRARIES = ("pandas", "polars", "pyarrow", "numpy")


def end_to_end(first: Any, second: Any) -> Any:
    """Two columns as one, or None unless they are of one library and type."""
    library = library_of(first)
    types = [
        getattr(part, "type" if library == "pyarrow" else "dtype", None) for part in (first, second)
    ]
    if type(first) is not type(second) or types[0] is None or types[0] != types[1]:
        return None
    if library is None:
        return np.concatenate([first, second]) if type(first) is np.ndarray else None
    module = importlib.import_module(library)
    if library == "pyarrow":
        return module.chunked_array([*arrow_chunks(first), *arrow_chunks(second)], types[0])
    if library == "polars":
        return module.concat([first, second])
    return module.concat(
        [module.Series(part, copy=False) for part in (first, second)], ignore_index=True
    )


def take(column: Any, rows: Integers) -> Any:
    """Some rows of a column, as a pandas Index, a polars Series, or an Arrow or NumPy array."""
    library = library_of(column)
    if library is None:
        return column[rows]
    if library == "polars":
        return column.gather(rows)
    if library == "pandas":
        import pandas as pd

        if (arrow := as_arrow(column)) is not None:
            return pd.Index(pd.arrays.ArrowExtensionArray(take(arrow, rows)))
        if not len(rows) and getattr(column.dtype, "storage", None) == "pyarrow":
            # Taking no rows would leave a column without any chunk, which crashes Spark.
            return pd.Index(pd.array([], column.dtype), name=getattr(column, "name", None))
        if isinstance(column, pd.Index):
            return column[rows]
        return pd.Index(getattr(column, "array", column).take(rows), dtype=column.dtype)
    import pyarrow as pa

    kind = column.type
    try:
        taken = decoded(column).take(rows)
    except pa.ArrowNotImplementedError:  # as for polars' lists of text, but any type can be sliced
        slices = [column.slice(row, 1) for row in rows.tolist()]
        parts = [chunk for part in slices for chunk in arrow_chunks(part)]
        return pa.concat_arrays(parts) if parts else pa.nulls(0, kind)
    taken = taken.combine_chunks() if isinstance(taken, pa.ChunkedArray) else taken
    if not pa.types.is_dictionary(kind):
        return taken if pa.types.is_run_end_encoded(kind) else taken.cast(kind)
    encoded = taken.dictionary_encode()
    # Chunks with a dictionary each may hold more keys than one chunk's codes can tell apart.
    fits = len(encoded.dictionary) <= np.iinfo(str(kind.index_type)).max + 1
    codes = encoded.indices.cast(kind.index_type) if fits else encoded.indices
    values = encoded.dictionary.cast(kind.value_type)
    return pa.DictionaryArray.from_arrays(codes, values, ordered=kind.ordered)


def as_numpy(column: Any) -> Array:
    """The keys of a polars or Arrow column; objects where NumPy has no dtype for them."""
    polars = library_of(column) == "polars"
    kind = column.dtype if polars else column.type
    zone = getattr(kind, "time_zone" if polars else "tz", None)
    if not (polars and str(kind).endswith("Int128")):
        array = column.to_numpy() if polars else np.asarray(column)
        if zone is None:
            return array
        if np.any(array > array.astype("M8[us]")):  # finer than Python's datetime
            import pandas as pd

            return np.asarray(pd.DatetimeIndex(array, tz="UTC").tz_convert(zone))
    return np.fromiter(column.to_list() if polars else column.to_pylist(), object, len(column))


def convert(labels: Any, library: str) -> Any:
    """Labels of any library, or none, as `library` holds them."""
    source, module = library_of(labels), importlib.import_module(library)
    if isinstance(labels, Levels):  # only pandas has one index for several columns
        columns = [convert(column, library) for column in labels.columns]
        if len(columns) == 1:
            return columns[0].rename(labels.names[0])
        return module.MultiIndex.from_arrays(columns, names=labels.names)
    if is_instance(labels, "pandas", "MultiIndex") and library != "pandas":
        labels, source = np.asarray(labels), None
    if source == library:
        return labels
    if source is not None and _needs_arrow(labels) and importlib.util.find_spec("pyarrow"):
        import pyarrow as pa

        arrow = labels.to_arrow() if source == "polars" else labels
        arrow = pa.array(arrow) if source == "pandas" else arrow
        if library == "pandas":
            if pa.types.is_dictionary(arrow.type):
                return module.CategoricalIndex(decoded(arrow).to_pandas())
            return module.Index(decoded(arrow).to_pandas())
        return module.Series(arrow) if library == "polars" else arrow
    array = as_numpy(labels) if source in ("polars", "pyarrow") else labels
    if library == "pandas":
        return module.Index(array)
    array = np.asarray(array)
    items: Any = array
    if array.dtype == object:
        items = [str(label) if isinstance(label, tuple) else label for label in array]
    return module.Series(items) if library == "polars" else module.array(items)


def _needs_arrow(labels: Any) -> bool:
    """Whether NumPy might lose something of their dtype."""
    return not isinstance(getattr(labels, "dtype", None), np.dtype)


def choose_library(library: str | None) -> str:
    """That of a table: the one asked for, or else the first that is installed."""
    if library is None:
        return next(name for name in _LIBRARIES if importlib.util.find_spec(name))
    check_choice("library", library, _LIBRARIES)
    return library


def long_table(labels: list[tuple[Any, Any]], columns: dict[str, Any], library: str) -> Any:
    """Each of `labels` is a name, and an index (None for positions) with places in it.

    A column is an array, or such a pair of an index and places.
    """
    columns = {
        name: _labels_at(column[0], column[1], library) if isinstance(column, tuple) else column
        for name, column in columns.items()
    }
    leading: dict[Any, Any] = {}
    for name, (index, places) in labels:
        for heading, part in levels_of(name, index):
            heading = heading if library == "pandas" else str(heading)
            while heading in leading or heading in columns:
                heading = f"{heading}_"
            leading[heading] = places if part is None else _labels_at(part, places, library)
    return table_of(leading | columns, library)


def table_of(columns: dict[Any, Any], library: str) -> Any:
    """The columns are NumPy arrays, or else of that library."""
    if library == "numpy":
        types = [(name, column.dtype) for name, column in columns.items()]
        return np.rec.fromarrays(columns.values(), types)
    module = importlib.import_module(library)
    if library == "pandas":  # which would infer another dtype for objects, and align a Series
        columns = {
            name: module.Series(getattr(column, "array", column), dtype=object)
            if column.dtype == object and is_instance(column, "pandas", "Index", "Series")
            else getattr(column, "array", column)
            for name, column in columns.items()
        }
    return (module.table if library == "pyarrow" else module.DataFrame)(columns)


def _labels_at(labels: Any, places: Integers, library: str) -> Any:
    if library != "numpy":
        return take(convert(labels, library), places)
    native = library_of(labels) in ("polars", "pyarrow")
    return (as_numpy(labels) if native else np.asarray(labels))[places]


def levels_of(name: Any, index: Any) -> list[tuple[Any, Any]]:
    """A column for each level of a MultiIndex whose levels all have names."""
    if isinstance(index, Levels):
        return list(zip(index.names, index.columns, strict=True))
    if hasattr(index, "levels") and None not in index.names:
        return [
            (heading, index.get_level_values(level)) for level, heading in enumerate(index.names)
        ]
    return [(name, index)]


def order_by_name(given: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    """The places of some columns in the order of `wanted`, or as given if the names differ."""
    is_shuffle = len(set(given)) == len(given) == len(wanted) and set(given) == set(wanted)
    return list(map(given.index, wanted) if is_shuffle else range(len(given)))


def in_order_of(model: Labels, model_axis: int, labels: Labels, axis: int) -> Any:
    """An axis' labels. Keys of several columns are rearranged to match the model's, by name."""
    index = labels.index(axis)
    wanted, given = (
        list(found.names) if isinstance(found, Levels) or hasattr(found, "levels") else []
        for found in (model.table_index(model_axis), labels.table_index(axis))
    )
    places = order_by_name(given, wanted)
    if places == sorted(places):
        return index
    return np.fromiter((tuple(key[at] for at in places) for key in index), object, len(index))
