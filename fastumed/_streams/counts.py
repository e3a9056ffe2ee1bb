"""Arrays of counts, and the errors for what is none.

The kernels decide what a valid count is, as they read. They only report that they
met a bad value; `Counts.check` then finds the first, and words the error.
"""

import numbers
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.counting.source import Source
from fastumed._util.threads import spans
from fastumed._util.types import Array, Integers

Position = tuple[int, ...]

_KIND_NAMES = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


def plain_position(position: Position) -> str:
    return f"position {position[0] if len(position) == 1 else position}"


class Counts(NamedTuple):
    """Numbers, with a mask of nulls (if `mask_is_missing`) or of entries to leave out.

    Layouts move these only by `apply` and `join`, so any array added here follows the values.
    """

    values: Array
    mask: Array | None = None
    mask_is_missing: bool = False

    def apply(self, function: Callable[[Array], Array]) -> "Counts":
        mask = None if self.mask is None else function(self.mask)
        return Counts(function(self.values), mask, self.mask_is_missing)

    def source(
        self,
        n_across: int,
        nan_policy: str,
        starts: Integers | None = None,
        stops: Integers | None = None,
    ) -> Source:
        return Source(*self, n_across, nan_policy, starts, stops)

    def check(self, nan_policy: str, describe: Callable[[Position], str] = plain_position) -> None:
        """Raise for the first value that may not be used."""
        # Memory order is quicker, and valid input needs no more.
        transposed = self.values.flags.f_contiguous and self.values.ndim > 1
        if transposed and self.apply(np.transpose)._first_refused(nan_policy) is None:
            return
        position = self._first_refused(nan_policy)
        if position is not None:
            missing = self.mask is not None and self.mask[position]
            raise _refusal(np.nan if missing else self.values[position], describe(position))

    def _first_refused(self, nan_policy: str) -> Position | None:
        source = self.source(0, nan_policy)
        for start, stop in spans(self.values.size, 2**22):
            place = source.first_refused(start, stop)
            if place >= 0:
                return tuple(map(int, np.unravel_index(place, self.values.shape)))
        return None


def _refusal(value: Any, where: str) -> ValueError:
    if value != value:
        return ValueError(
            f"found a missing value at {where}, and nan_policy is 'raise'. "
            "Pass nan_policy='omit' to leave missing values out."
        )
    if np.isinf(value):
        problem, advice = "infinite", "Mask it, or replace it with NaN and pass nan_policy='omit'."
    elif value < 0:
        problem, advice = "negative", "Mask such values, as numpy.ma.masked_less(x, 0) does."
    else:
        problem, advice = "fractional", "Pass raw counts, not scaled ones, or round them."
    return ValueError(
        f"counts must be non-negative whole numbers, but found the {problem} value "
        f"{value!s} at {where}. {advice}"
    )


def not_counts(what: object) -> TypeError:
    return TypeError(f"counts must be integers, booleans or floats, not {what}")


def _ragged_error() -> ValueError:
    return ValueError("the streams differ in length or are nested; use fastumed.fit_ragged")


def as_counts(x: Any) -> Counts:
    """Any array-like, without copying an array of numbers."""
    mask = None
    if type(x) is not np.ndarray:
        x, mask = _as_array(x)
    kind = x.dtype.kind
    if kind in "iufb":
        return Counts(x, mask)
    if kind == "O":
        return Counts(_from_objects(x if mask is None else np.where(mask, 0, x)), mask)
    raise not_counts(f"{_KIND_NAMES[kind]} ({x.dtype})" if kind in _KIND_NAMES else x.dtype)


def _as_array(x: Any) -> tuple[Array, Array | None]:
    if x is None:
        raise not_counts(None)
    listed = isinstance(x, list | tuple)
    try:
        if listed and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, x))):
            x = np.ma.stack(x)
        array = np.asarray(x)
    except ValueError as error:
        if listed:
            raise _ragged_error() from error
        raise
    if isinstance(x, np.ma.MaskedArray):
        return array, None if x.mask is np.ma.nomask else np.asarray(x.mask)
    if listed and array.dtype == np.float64 and np.any(array >= 2.0**53):
        return np.array(x, dtype=object), None  # NumPy may have rounded large integers
    return array, None


def _from_objects(objects: Array) -> Array:
    items = [_from_object(item) for item in objects.flat]
    if all(isinstance(item, int) and 0 <= item < 2**64 for item in items):
        return np.array(items, np.uint64).reshape(objects.shape)
    return np.array(items, np.longdouble).reshape(objects.shape)


def _from_object(item: Any) -> int | float:
    if isinstance(item, numbers.Integral | np.bool_):
        return max(min(int(item), 10**308), -(10**308))
    if isinstance(item, numbers.Real | Decimal):
        return float(item)
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, list | tuple | np.ndarray):
        raise _ragged_error()
    raise not_counts(f"{'text' if isinstance(item, str) else type(item).__name__} ({item!r})")


def join(parts: Sequence[Counts], combine: Callable[..., Array] = np.concatenate) -> Counts:
    """Several arrays as one, in a dtype that holds them all."""
    if len(parts) == 1 and combine is np.concatenate:
        return parts[0]
    dtypes = {part.values.dtype for part in parts if part.values.size}
    dtype = np.result_type(*dtypes) if dtypes else np.dtype(np.int64)
    if dtype.kind == "f" and any(
        part.values.dtype.kind in "iu" and part.values.max(initial=0) > 2**53 for part in parts
    ):
        dtype = np.dtype(np.longdouble)
    values = combine([part.values for part in parts], dtype=dtype, casting="unsafe")
    kinds = {part.mask_is_missing for part in parts if part.mask is not None}
    if not kinds:
        return Counts(values)
    if len(kinds) > 1:
        raise TypeError("cannot mix masked arrays with arrays that hold nulls; use NaN for both")
    masks = [np.zeros(p.values.shape, bool) if p.mask is None else p.mask for p in parts]
    return Counts(values, combine(masks), kinds.pop())
