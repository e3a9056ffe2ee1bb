"""Arrays of counts, and the errors for what is none.

The kernels decide what a valid count is, as they read. They only report that they
met a bad value; `Counts.check` then finds the first, and words the error.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.counting.source import MASK_CODES, Source
from fastumed._util.threads import spans
from fastumed._util.types import Array, Floats, Integers

Position = tuple[int, ...]

# What a coded mask says of an entry, as the kernels' flags do. A clipped entry holds 2**64 - 1,
# and an invalid one the bits of its nearest float.
MISSING, CLIPPED, INVALID, LEFT_OUT = MASK_CODES


def plain_position(position: Position) -> str:
    return f"position {position[0] if len(position) == 1 else position}"


_CHECKED_AT_ONCE = 2**22  # values, between which Ctrl-C is heard


class Counts(NamedTuple):
    """Numbers, with a mask of nulls (if `mask_is_missing`) or of entries to leave out.

    What no one dtype holds exactly is kept as uint64, with a *coded* mask of uint8.
    `exposure` is real, shaped like the values and checked. It is 0 for a value to leave out,
    and NaN if it is missing. Layouts move these only by `apply`, so it follows the values.
    """

    values: Array
    mask: Array | None = None
    mask_is_missing: bool = False
    exposure: Array | None = None

    def apply(self, function: Callable[[Array], Array]) -> "Counts":
        mask, exposure = (
            None if part is None else function(part) for part in (self.mask, self.exposure)
        )
        return Counts(function(self.values), mask, self.mask_is_missing, exposure)

    def arrays(self) -> list[Array]:
        return [part for part in (self.values, self.mask, self.exposure) if part is not None]

    def source(
        self,
        n_across: int,
        nan_policy: str,
        starts: Integers | None = None,
        stops: Integers | None = None,
    ) -> Source:
        return Source(
            self.values, self.mask, self.mask_is_missing, n_across, nan_policy, starts, stops
        )

    def check(self, nan_policy: str, describe: Callable[[Position], str] = plain_position) -> None:
        """Raise for the first value that may not be used."""
        # Memory order is quicker, and valid input needs no more.
        transposed = self.values.flags.f_contiguous and self.values.ndim > 1
        if transposed and self.apply(np.transpose)._first_refused(nan_policy) is None:
            return
        position = self._first_refused(nan_policy)
        if position is not None:
            value, code = self.values[position], self.codes(position)
            if code:
                value = np.nan if code == MISSING else value.view(np.float64)
            raise _refusal(value, describe(position))

    def codes(self, place: Any = ...) -> Any:
        """The mask at `place`, as a coded one."""
        if self.mask is None:
            return np.zeros(np.shape(self.values[place]), np.uint8)
        if self.mask.dtype != bool:
            return self.mask[place]
        code = MISSING if self.mask_is_missing else LEFT_OUT
        return np.where(self.mask[place], np.uint8(code), np.uint8(0))

    def without(self, hidden: Array, code: int = LEFT_OUT) -> "Counts":
        """With some more entries left out, or missing."""
        if not hidden.any():
            return self
        hidden = np.broadcast_to(hidden, self.values.shape)
        if self.mask is None:
            return self._replace(mask=hidden, mask_is_missing=code == MISSING)
        codes = self.codes()
        return self._replace(mask=np.where(hidden & (codes != LEFT_OUT), np.uint8(code), codes))

    def floats(self, out: Floats | None = None) -> Floats:
        """In C order, with NaN for what is missing or left out. Raises `Refused`."""
        result = np.empty(self.values.shape) if out is None else out
        self.source(0, "omit").write_floats(result.reshape(-1))
        return result

    def coded(self) -> "Counts":
        """The same as uint64, with a mask that says which are missing, invalid or clipped."""
        values, codes = self.values, self.codes()
        if values.dtype.kind in "bu":
            return Counts(values.astype(np.uint64), codes)
        floats = values.astype(np.float64)
        with np.errstate(invalid="ignore"):
            found = np.select(
                [
                    values != values,
                    (values < 0) | np.isinf(values) | (values % 1 != 0),
                    floats >= 2.0**64,
                ],
                [MISSING, INVALID, CLIPPED],
            )
        codes = np.where(codes, codes, found).astype(np.uint8)
        whole = np.where(codes, 0, values).astype(np.uint64)
        whole[codes == CLIPPED] = 2**64 - 1
        return Counts(np.where(codes == INVALID, floats.view(np.uint64), whole), codes)

    def _first_refused(self, nan_policy: str) -> Position | None:
        source = self.source(0, nan_policy)
        for start, stop in spans(self.values.size, _CHECKED_AT_ONCE):
            place = source.first_refused(start, stop)
            if place >= 0:
                return tuple(map(int, np.unravel_index(place, self.values.shape)))
        return None


def changed_input() -> RuntimeError:
    return RuntimeError(
        "the input changed while it was being read; pass a copy that nothing alters"
    )


def _refusal(value: Any, where: str) -> ValueError:
    """The error for a value that is no count, with its cure."""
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
    near = "near " if problem == "fractional" and value % 1 == 0 else ""
    return ValueError(
        f"counts must be non-negative whole numbers, but found the {problem} value "
        f"{near}{value!s} at {where}. {advice}"
    )


def join(parts: Sequence[Counts], combine: Callable[..., Array] = np.concatenate) -> Counts:
    """Several arrays as one, in a dtype that holds them all."""
    if len(parts) == 1 and combine is np.concatenate:
        return parts[0]
    dtypes = {part.values.dtype for part in parts if part.values.size}
    dtype = np.result_type(*dtypes) if dtypes else np.dtype(np.int64)
    masked = [part for part in parts if part.mask is not None]
    kinds = {(part.mask.dtype, part.mask_is_missing) for part in masked}  # type: ignore[union-attr]
    rounds = dtype.kind == "f" and any(
        part.values.dtype.kind in "iu" and part.values.max(initial=0) > 2**53 for part in parts
    )
    if rounds or len(kinds) > 1 or (np.dtype(np.uint8), False) in kinds:
        values, codes = zip(*(part.coded()[:2] for part in parts), strict=True)
        return Counts(combine(values), combine(codes))
    whole = combine([part.values for part in parts], dtype=dtype, casting="unsafe")
    if not masked:
        return Counts(whole)
    masks = [np.zeros(p.values.shape, bool) if p.mask is None else p.mask for p in parts]
    return Counts(whole, combine(masks), masked[0].mask_is_missing)
