"""Tables of results, in the library that the caller uses."""

from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._inputs.labels import Labels, Levels
from fastumed._inputs.native import convert, long_table
from fastumed._util.types import Array


def column_names(estimator: Estimator, confidence_level: float | None) -> list[str]:
    names = [
        "estimate",
        "stderr",
        "umed",
        "n",
        *(["dispersion"] if estimator.model.unknown else []),
    ]
    return names if confidence_level is None else [*names, "low", "high"]


def stream_indexes(labels: Labels, shape: tuple[int, ...]) -> list[tuple[Any, Any]]:
    """A name, which may be None, and the labels or positions along each axis."""
    return [
        (
            labels.name(axis),
            np.arange(extent) if labels.index(axis) is None else labels.table_index(axis),
        )
        for axis, extent in enumerate(shape)
    ]


def make_table(indexes: list[tuple[Any, Any]], columns: dict[str, Array], library: str) -> Any:
    """With a row for each combination of the indexes' labels."""
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(columns, index=_pandas_index(pd, indexes))
    places = np.indices(
        [len(i.columns[0] if isinstance(i, Levels) else i) for _, i in indexes]
    ).reshape(len(indexes), -1 if indexes else 1)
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
