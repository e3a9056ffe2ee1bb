"""The labels of a monitor's streams, and what they are matched by."""

import datetime as dt
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from fastumed._inputs.libraries import as_numpy
from fastumed._inputs.libraries.stored_keys import decoded, encoded
from fastumed._inputs.matching import as_objects, identity, storable
from fastumed._util.types import Array


def as_object_array(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def read_labels(column: Any) -> tuple[list[Any], list[Any]]:
    """Return what a column's labels are matched by, and what is kept of them."""
    labels = column if isinstance(column, list) else as_objects(as_numpy(column))
    if set(map(type, labels)) <= {str, int, type(None)}:
        return labels, labels
    kept = [decoded(encoded(label)) for label in labels]
    return storable(list(map(_by_value, kept))), kept


def _by_value(label: Any) -> Any:
    """Return a label whose text depends on its value alone, and not on how that was written."""
    if isinstance(label, tuple):
        return tuple(map(_by_value, label))
    if not isinstance(label, Decimal) or label == label.to_integral_value():
        return label
    return float(label) if float(label) == label else Decimal(f"{label:f}".rstrip("0"))


def keys_of(levels: Sequence[Any]) -> list[Any]:
    """Return what streams are matched by, from a column of labels for each level."""
    parts = [read_labels(level)[0] for level in levels]
    return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))


def told_apart(levels: Sequence[list[Any]]) -> list[list[Any]]:
    """Return stored labels, where one that repeats another's value has become its `repr`.

    Release 0.4 could store two streams for a decimal or an interval that was written in two ways.
    """
    keys, levels = keys_of(levels), [list(level) for level in levels]
    firsts = dict(zip(keys[::-1], range(len(keys))[::-1], strict=True))
    for place, key in enumerate(keys if len(firsts) < len(keys) else []):
        for level in levels:
            if firsts[key] < place and not isinstance(level[place], str | int | float | None):
                level[place] = repr(level[place])
    return levels


def sort_of(label: Any) -> str:
    """Return the name of a label's sort. Labels of different sorts are never equal."""
    if isinstance(label, dt.date | dt.timedelta | np.datetime64 | np.timedelta64):
        return str(identity(label)[0])
    return "int" if isinstance(label, int | float | Decimal) else type(label).__name__


def as_column(labels: Array) -> Array:
    """Return objects in one of NumPy's own dtypes, if that holds them all."""
    items = labels.tolist()
    kinds = set(map(type, items))
    are_times = kinds <= {dt.datetime, np.datetime64} and set(map(sort_of, items)) == {"time"}
    if kinds and (are_times or kinds <= {dt.timedelta, np.timedelta64}):
        fine, coarse = (np.array(items, f"{'M' if are_times else 'm'}8[{u}]") for u in ("ns", "us"))
        return fine if np.array_equal(fine.astype(coarse.dtype), coarse) else coarse
    if len(kinds) == 1 and kinds <= {int, float, bool}:
        array = np.array(items)
        return labels if kinds == {int} and array.dtype.kind == "f" else array
    return labels
