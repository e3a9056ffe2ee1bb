"""Turning any array-like into an array without losing a mask that it carries."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from fastumed._util.types import Array

_PLAIN = {int, float, bool, str, bytes, type(None)}


def split_mask(x: Any) -> tuple[Array, Array | None]:
    """Return the values, and which of them are masked. Raises ValueError for ragged sequences."""
    if type(x) is np.ndarray and x.dtype != object:
        return x, None
    if _is_sequence(type(x)):
        return _from_items(x) if _may_hold_masks(x) else (_unrounded(x), None)
    if hasattr(x, "__dlpack__") and not hasattr(x, "__array__"):
        return _from_dlpack(x), None
    given = x.mask if _has_mask(type(x)) or "mask" in getattr(x, "__dict__", ()) else None
    array = np.asanyarray(x if given is None or hasattr(x, "__array__") else x.data)
    if isinstance(array, np.ma.MaskedArray):
        given = None if array.mask is np.ma.nomask else array.mask
    values = np.asarray(getattr(array, "unmasked", array))
    mask = None
    if given is not None and not callable(given) and not values.dtype.names:
        mask = np.broadcast_to(np.asarray(given, bool), values.shape)
    if values.dtype == object and any(map(_has_mask, set(map(type, values.flat)))):
        items = [
            split_mask(item) if _has_mask(type(item)) else (item, None) for item in values.flat
        ]
        inner = np.reshape([np.ndim(v) == 0 and bool(hidden) for v, hidden in items], values.shape)
        bare = (v[()] if isinstance(v, np.ndarray) else v for v, _ in items)
        values = np.fromiter(bare, object, values.size).reshape(values.shape)
        mask = inner if mask is None else mask | inner
    return values, mask


def with_none(objects: Any, missing: Any) -> Array:
    """Return a column as objects, with None where it is missing."""
    return np.where(missing, np.array(None), np.asarray(objects.astype(object)))


def _from_dlpack(x: Any) -> Array:
    try:
        return np.from_dlpack(x)
    except (BufferError, RuntimeError) as error:
        raise TypeError(
            f"NumPy cannot read this {type(x).__name__} through DLPack ({error}); copy it to the "
            "CPU's memory, in one of NumPy's dtypes"
        ) from None


def _has_mask(kind: type) -> bool:
    # The mask of a pandas object is a method.
    return hasattr(kind, "mask") and not callable(kind.mask)


def _is_sequence(kind: type) -> bool:
    return issubclass(kind, Sequence) and not issubclass(kind, str | bytes | memoryview | range)


def _may_hold_masks(items: Any) -> bool:
    kinds = {kind for kind in set(map(type, items)) - _PLAIN if not issubclass(kind, np.generic)}
    if kinds and kinds <= {list, tuple}:
        return _may_hold_masks([*chain.from_iterable(i for i in items if type(i) in kinds)])
    return any(
        hasattr(kind, "__len__") or hasattr(kind, "__array__") or _has_mask(kind) for kind in kinds
    )


def _unrounded(items: Any) -> Array:
    array = np.asarray(items)
    # NumPy rounds large integers that stand beside floats, and makes text of what is beside text.
    if array.dtype.kind in "US" or (array.dtype.kind == "f" and _is_large(array)):
        return np.array(items, dtype=object)
    return array


def _is_large(floats: Array) -> bool:
    return bool(np.any(np.abs(floats) >= np.float64(2**53)))


def _from_items(items: Any) -> tuple[Array, Array | None]:
    """Return one array and mask from a sequence whose items may have masks of their own."""
    parts = []
    for item in items:
        values, mask = split_mask(item)
        # A column with nulls comes as floats.
        listed = getattr(item, "to_pylist", None) or getattr(item, "to_list", None)
        if listed and values.dtype.kind == "f" and _is_large(values):
            values = np.array(listed(), dtype=object)
        parts.append((values, mask))
    arrays = [values if values.ndim else values[()] for values, _ in parts]
    if all(mask is None for _, mask in parts):
        return _unrounded(arrays), None
    masks = np.array([np.zeros(v.shape, bool) if mask is None else mask for v, mask in parts])
    # NumPy's masked constant is a float, which must not decide the others' dtype.
    hidden = np.array([mask.all() for mask in masks])
    shown = arrays[hidden.argmin()]
    return _unrounded([shown if h else a for a, h in zip(arrays, hidden, strict=True)]), masks
