"""Tables of results, in the library that the caller uses."""

import importlib
import importlib.util
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._inputs.labels import Labels
from fastumed._inputs.native import convert, take
from fastumed._util.arguments import check_choice
from fastumed._util.types import Array

_LIBRARIES = ("pandas", "polars", "pyarrow")


def column_names(estimator: Estimator, confidence_level: float | None) -> list[str]:
    names = ["estimate", "stderr", "umed", "n", *estimator.estimated]
    return names if confidence_level is None else [*names, "low", "high"]


def choose_library(library: str | None) -> str:
    if library is None:
        library = next((name for name in _LIBRARIES if importlib.util.find_spec(name)), None)
        if library is None:
            raise ImportError("a table needs pandas, polars or pyarrow; install one of them")
    check_choice("library", library, _LIBRARIES)
    return library


def stream_indexes(labels: Labels, shape: tuple[int, ...]) -> list[tuple[Any, Any]]:
    """A name, which may be None, and the labels or positions along each axis."""
    return [
        (labels.name(axis), np.arange(extent) if labels.index(axis) is None else labels.index(axis))
        for axis, extent in enumerate(shape)
    ]


def long_table(labels: list[tuple[Any, Any]], columns: dict[str, Array], library: str) -> Any:
    """Each of `labels` is a name, and an index (None for positions) with places in it."""
    leading: dict[Any, Any] = {}
    for name, (index, places) in labels:
        for own, part in _levels(name, index):
            own = own if library == "pandas" else str(own)
            while own in leading or own in columns:
                own = f"{own}_"
            leading[own] = places if part is None else take(convert(part, library), places)
    module = importlib.import_module(library)
    return (module.table if library == "pyarrow" else module.DataFrame)(leading | columns)


def _levels(name: Any, index: Any) -> list[tuple[Any, Any]]:
    """A column for each level of a MultiIndex whose levels all have names."""
    if hasattr(index, "levels") and None not in index.names:
        return [(own, index.get_level_values(level)) for level, own in enumerate(index.names)]
    return [(name, index)]


def make_table(indexes: list[tuple[Any, Any]], columns: dict[str, Array], library: str) -> Any:
    """With a row for each combination of the indexes' labels."""
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(columns, index=_pandas_index(pd, indexes))
    places = np.indices([len(index) for _, index in indexes]).reshape(
        len(indexes), -1 if indexes else 1
    )
    labels = []
    for axis, (name, index) in enumerate(indexes):
        if name is None or name in columns:
            name = "stream" if len(indexes) == 1 else f"axis_{axis}"
        plain = index.to_flat_index() if hasattr(index, "levels") else index
        labels.append((name, (plain, places[axis])))
    return long_table(labels, columns, library)


def _pandas_index(pandas: Any, indexes: list[tuple[Any, Any]]) -> Any:
    indexes = [(name, convert(index, "pandas")) for name, index in indexes]
    if len(indexes) > 1:
        names, levels = zip(*indexes, strict=True)
        levels = tuple(level.to_flat_index() for level in levels)
        return pandas.MultiIndex.from_product(levels, names=names)
    if not indexes:
        return None
    name, index = indexes[0]
    return index if isinstance(index, pandas.MultiIndex) else index.rename(name)
