"""An exposure, checked and lined up with its counts."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.labels import XarrayLabels
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.matching import contradicts, identities
from fastumed._inputs.sparse import SparseInput
from fastumed._inputs.units import in_numbers
from fastumed._streams.base import Layout
from fastumed._streams.counts import INVALID, LEFT_OUT, MISSING, Counts, Position
from fastumed._streams.exposed import SparseExposed
from fastumed._streams.in_memory import Dense
from fastumed._util.libraries import has_default_labels
from fastumed._util.threads import Runner, cut_up
from fastumed._util.types import Array, Floats, Integers, Place

Describe = Callable[[Position], str]

_CHECKED_AT_ONCE = 2**18  # so that checking needs little memory


def as_reals(counts: Counts) -> Array:
    """Return numbers of any kind, with 0 for the masked and NaN for the missing."""
    if counts.mask is None:
        return counts.values
    codes, values = counts.codes(), counts.values.astype(np.float64)
    if np.any(codes == INVALID):
        values = np.where(codes == INVALID, counts.values.view(np.float64), values)
    return np.where(codes == LEFT_OUT, 0, np.where(codes == MISSING, np.nan, values))


def _first(wrong: Array) -> Position:
    return tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))


def check_exposure(
    exposure: Array, nan_policy: str, trials: bool, describe: Describe, runner: Runner | None = None
) -> None:
    """Raise for the first invalid exposure."""

    def check(place: Place) -> None:
        part = np.asarray(exposure[place])
        whole = not trials or part.dtype.kind != "f" or np.array_equal(part, np.floor(part))
        if part.min() >= 0 and part.max() < (2**53 if trials else np.inf) and whole:
            return
        problems = {"negative": part < 0, "infinite": np.isinf(part)}
        if trials:
            problems |= {"fractional": part > np.floor(part), "oversized": part > 2**53}
        if nan_policy == "raise":
            problems["missing"] = np.isnan(part)
        for problem, wrong in problems.items():
            if wrong.any():
                at = _first(wrong)
                where = describe(tuple(a + b.start for a, b in zip(at, place, strict=True)))
                rule = "whole numbers of trials, up to 2**53" if trials else "finite and at least 0"
                if problem == "missing":
                    rule = "present, as nan_policy is 'raise'"
                raise ValueError(
                    f"exposure must be {rule}, but found the {problem} value {part[at]} at "
                    f"{where}. To leave a value out, give it an exposure of 0."
                )

    memory_order = np.argsort(-np.abs(exposure.strides)).tolist()
    places = cut_up(exposure.shape, memory_order, range(exposure.ndim), _CHECKED_AT_ONCE)
    (runner or Runner(1)).map(check, places, small=exposure.size < 4 * _CHECKED_AT_ONCE)


def check_successes(values: Floats, trials: Array, describe: Describe) -> None:
    wrong = (values > trials) & (trials > 0)
    if wrong.any():
        at = _first(wrong)
        raise ValueError(
            f"found more successes than trials at {describe(at)}: x is {values[at]:.0f} and "
            f"exposure is {np.broadcast_to(trials, wrong.shape)[at]:.0f}. Pass all the trials as "
            "exposure, not the failures."
        )


def _axes_in(data: Input, given: Input, along: Sequence[int]) -> list[int]:
    """Return the axis of the counts that each of the exposure's stands for."""
    if isinstance(data.labels, XarrayLabels) and isinstance(given.labels, XarrayLabels):
        if not set(given.labels.dims) <= set(data.labels.dims):
            raise ValueError(
                f"exposure has the dimensions {given.labels.dims}, but x {data.labels.dims}; "
                "rename them, or pass a plain array"
            )
        return [data.labels.dims.index(dim) for dim in given.labels.dims]
    if len(given.shape) in (0, len(data.shape)):
        return list(range(len(given.shape)))
    if len(given.shape) == len(along) == 1:
        return list(along)
    raise ValueError(
        f"exposure has shape {given.shape}, but x has shape {data.shape}; it must be flat and lie "
        "along the one axis that is reduced, or have as many dimensions as x"
    )


def _remedy(given: Input, data: Input, axis: int) -> str:
    if len(given.shape) == 1 < len(data.shape) and given.shape[0] in data.shape:
        place = ", ".join(
            ":" if other == data.shape.index(given.shape[0]) else "None"
            for other in range(len(data.shape))
        )
        remedy = f"for one number a stream, pass np.asarray(exposure)[{place}]"
        return f"A flat exposure lies along axis {axis}; {remedy}."
    return "Pass an exposure for each value, or one that broadcasts to them."


def _is_one_of(single: Any, index: Any) -> bool:
    """Tell whether a lone label names one of the streams, and so cannot be meant for all."""
    if single is None or index is None or has_default_labels(single):
        return False
    return identities(single)[0] in identities(index)


def _check_lined_up(data: Input, given: Input, axes: Sequence[int]) -> None:
    """Raise unless an exposure's lengths and labels are those of the counts along its `axes`."""
    for place, axis in enumerate(axes):
        extent, length = given.shape[place], data.shape[axis]
        if extent != length and (extent != 1 or len(axes) == 1 < len(data.shape)):
            raise ValueError(
                f"exposure has shape {given.shape}, but x has shape {data.shape}: along axis "
                f"{axis} they have {extent} and {length} entries. {_remedy(given, data, axis)}"
            )
        if extent == 1 < length and _is_one_of(given.labels.index(place), data.labels.index(axis)):
            raise ValueError(
                f"exposure has only the label {given.labels.label(place, 0)} along axis "
                f"{axis}, where x has others too; give each its own, or pass a plain array "
                "for all"
            )
        if extent == length and contradicts(data.labels.index(axis), given.labels.index(place)):
            raise ValueError(
                f"exposure is not labelled as x is along axis {axis}; align them, or pass a "
                "plain array"
            )


def _as_array(given: Input, may_be_lazy: bool) -> Any:
    if isinstance(given, LazyInput):
        return given.array if may_be_lazy else as_reals(adapt(given.array.compute()).counts())
    return given.matrix.toarray() if isinstance(given, SparseInput) else as_reals(given.counts())


class Exposure:
    """An exposure that has been checked against its counts.

    `array` has the counts' dimensions and broadcasts to them. Beside sparse counts it may be
    sparse, and beside lazy ones lazy; then it is checked a chunk at a time.
    """

    def __init__(
        self,
        exposure: Any,
        data: Input,
        along: Sequence[int],
        nan_policy: str,
        trials: bool,
        runner: Runner | None = None,
    ) -> None:
        try:
            given = adapt(in_numbers(exposure)[0])
        except TypeError as error:
            problem = str(error).removeprefix("counts must be integers, booleans or floats")
            problem = problem if problem[0] == "," else f": {problem}"
            raise TypeError(f"exposure must hold numbers or durations{problem}") from None
        axes = _axes_in(data, given, along)
        _check_lined_up(data, given, axes)
        self._data, self._nan_policy, self._trials = data, nan_policy, trials
        self.array: Any
        if isinstance(given, SparseInput) and isinstance(data, SparseInput):
            check_exposure(given.stored(), nan_policy, trials, given.describe_stored)
            self.array = given.matrix
        else:
            array = _as_array(given, isinstance(data, LazyInput))
            if isinstance(array, np.ndarray):
                are_flat = given.shape == data.shape == data.shape[:1]
                labels = data.labels if are_flat else given.labels
                check_exposure(array, nan_policy, trials, labels.describe, runner)
            # Into the order of the counts' axes, with a length of 1 along those that it lacks.
            places = tuple(slice(None) if axis in axes else None for axis in range(len(data.shape)))
            self.array = array.transpose(np.argsort(axes).tolist())[places] if places else array
        if trials and not isinstance(data, LazyInput):
            self._check_successes()

    def _check_successes(self) -> None:
        """Raise for the first count that is over its trials."""
        data = self._data
        data.check("omit")
        if isinstance(data, SparseInput):
            positions, counts = data.entries((0, len(data.stored())))
            check_successes(counts.floats(), self.at(positions), data.describe_stored)
            return
        for place in cut_up(data.shape, data.order(), (), _CHECKED_AT_ONCE):
            origin = [part.start for part in place]
            check_successes(
                data.block(place).floats(),
                self.block(place),
                lambda at, origin=origin: data.labels.describe(tuple(np.add(at, origin).tolist())),  # type: ignore[misc]
            )

    def block(self, place: Place) -> Array:
        """Return an array that broadcasts to a block of the counts."""
        pairs = zip(place, self.array.shape, strict=True)
        part = self.array[tuple(slice(None) if extent == 1 else along for along, extent in pairs)]
        return part.toarray() if hasattr(part, "toarray") else np.asarray(part)

    def at(self, positions: Sequence[Integers]) -> Array:
        if not len(positions) or not len(positions[0]):
            return np.ravel(self.array) if not len(positions) else np.empty(0)
        pairs = zip(positions, self.array.shape, strict=True)
        return np.asarray(self.array[tuple(at * (extent > 1) for at, extent in pairs)]).ravel()

    def beside(self, counts: Counts) -> Counts:
        whole = self.block((slice(None),) * self.array.ndim)
        return counts._replace(exposure=np.broadcast_to(whole, counts.values.shape))

    def layout(self, axes: tuple[int, ...], in_memory_order: bool = True) -> Layout:
        layout = self._layout(axes, in_memory_order)
        return layout.checked_by(lambda: self._data.check(self._nan_policy))

    def _layout(self, axes: tuple[int, ...], in_memory_order: bool) -> Layout:
        data = self._data
        if not isinstance(data, SparseInput):
            counts = self.beside(data.whole_periods(axes))
            return Dense(counts, axes, self._nan_policy, in_memory_order)
        if len(data.shape) != 2 or len(axes) != 1:
            raise ValueError(
                "exposure with a sparse x needs two dimensions and one axis; reshape x, or pass "
                "x.toarray()"
            )
        arrays = (data.whole_rows(array, axes) for array in (data.matrix, self.array))
        matrix, exposure = (array if axes == (1,) else array.T for array in arrays)
        return SparseExposed(matrix, exposure, matrix.shape[:1], self._nan_policy)

    def chunked_like(self, array: Any) -> Any:
        """Return the exposure as a Dask array, with a chunk for each of another one's."""
        import dask.array as da

        if any(map(math.isnan, array.shape)):
            raise ValueError("exposure needs the shape of x; call x.compute_chunk_sizes() first")
        pairs = zip(self.array.shape, array.chunks, strict=True)
        chunks = tuple((1,) if extent == 1 else sizes for extent, sizes in pairs)
        return da.asarray(self.array).rechunk(chunks)


def refuse_exposure(exposure: Any, what: str) -> None:
    if exposure is not None:
        raise ValueError(
            f"{what} keeps only how often each count occurred, and a fit with exposure needs each "
            "value's own; keep the values and use fit or fit_groups with exposure="
        )
