"""A fit as a table, one row a stream."""

import importlib
import importlib.util
from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.native import convert, take
from fastumed._util.arguments import check_choice
from fastumed._util.types import Array

_LIBRARIES = ("pandas", "polars", "pyarrow")


def column_names(estimator: Estimator, confidence_level: float | None) -> list[str]:
    names = ["estimate", "stderr", "umed", "n", *estimator.estimated]
    return names if confidence_level is None else [*names, "low", "high"]


def stream_indexes(labels: Labels, shape: tuple[int, ...]) -> list[tuple[Any, Any]]:
    """A name, which may be None, and the labels or positions along each axis."""
    indexes = []
    for axis, extent in enumerate(shape):
        index = labels.index(axis)
        name = (
            labels.dims[axis] if isinstance(labels, XarrayLabels) else getattr(index, "name", None)
        )
        indexes.append((name, np.arange(extent) if index is None else index))
    return indexes


def make_table(
    indexes: list[tuple[Any, Any]], columns: dict[str, Array], library: str | None
) -> Any:
    if library is None:
        library = next((name for name in _LIBRARIES if importlib.util.find_spec(name)), None)
        if library is None:
            raise ImportError("to_frame needs pandas, polars or pyarrow")
    check_choice("library", library, _LIBRARIES)
    module = importlib.import_module(library)
    if library == "pandas":
        return module.DataFrame(columns, index=_pandas_index(module, indexes))
    places = np.indices([len(index) for _, index in indexes]).reshape(
        len(indexes), -1 if indexes else 1
    )
    keys = {}
    for axis, (name, index) in enumerate(indexes):
        if name is None or name in columns:
            name = "stream" if len(indexes) == 1 else f"axis_{axis}"
        keys[str(name)] = take(convert(index, library), places[axis])
    return (module.DataFrame if library == "polars" else module.table)(keys | columns)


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
