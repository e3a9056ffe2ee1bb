"""How a fit's streams line up with values to be scored against them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastumed._families.base import Family
from fastumed._inputs import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.groups import keys_beside
from fastumed._inputs.keys import encode_keys
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.matching import contradicts, differ, find, identities
from fastumed._inputs.ragged import RaggedInput
from fastumed._streams.base import Grid
from fastumed._streams.counts import Counts
from fastumed._util.types import Array, Floats


class Aligned(NamedTuple):
    values: Input | Counts
    # Turns an array shaped like the streams into one that broadcasts against the values.
    spread: Callable[[Floats], Floats]
    finish: Callable[[Array, str], Any]


class Placement(ABC):
    @abstractmethod
    def align(
        self, x: Any, by: Any, offsets: Any, shape: tuple[int, ...], labels: Labels
    ) -> Aligned:
        """`shape` and `labels` are the fit's."""

    def shape(self, grid: Grid) -> tuple[int, ...]:
        """Of a field of the fit."""
        return grid.shape

    def check_trials(self, trials: Floats) -> None:
        """Raise unless each stream's values share its trials, which are shaped like the streams."""
        return


def _refuse(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            owner = "fit_groups" if name == "by" else "fit_ragged"
            raise ValueError(f"{name}= applies only to a fit made by {owner}")


def _check_labels(fitted: Labels, given: Labels, ndim: int) -> None:
    dims = [labels.dims for labels in (given, fitted) if isinstance(labels, XarrayLabels)]
    if len(set(dims)) > 1:
        raise ValueError(f"x has streams along {dims[0]}, but the fit along {dims[1]}")
    if any(differ(fitted.index(axis), given.index(axis)) for axis in range(ndim)):
        raise ValueError("the streams of x are not labelled as the fit's, in the same order")


def check_parameter_labels(family: Family, labels: Labels, placement: Placement) -> None:
    """A parameter is matched to streams by position, so its labels must say the same."""
    if family._labelled is None:
        return
    given = adapt(family._labelled).labels
    indexes = (placement.keys,) if isinstance(placement, ByKey) else labels.indexes
    differs = any(
        contradicts(ours, theirs)
        for ours, theirs in zip(indexes[::-1], given.indexes[::-1], strict=False)
    )
    if isinstance(labels, XarrayLabels) and isinstance(given, XarrayLabels) and given.dims:
        differs |= labels.dims[-len(given.dims) :] != given.dims
    if differs:
        raise ValueError(
            f"{family._parameter_name} is not labelled as the streams are, in the same order; "
            "reorder it, or pass a plain array"
        )


class AlongAxes(Placement):
    """Streams along `axes` of an array."""

    def __init__(self, axes: tuple[int, ...], keepdims: bool = False) -> None:
        self.axes, self.keepdims = axes, keepdims

    def shape(self, grid: Grid) -> tuple[int, ...]:
        shape = grid.shape
        for axis in self.axes if self.keepdims else ():
            shape = (*shape[:axis], 1, *shape[axis:])
        return shape

    def align(
        self, x: Any, by: Any, offsets: Any, shape: tuple[int, ...], labels: Labels
    ) -> Aligned:
        _refuse(by=by, offsets=offsets)
        data = adapt(x)
        if self.keepdims:
            labels = labels.reduced(self.axes, False)
        # Without the stream axes, x is one new value for each stream.
        axes = () if len(data.shape) == len(shape) else self.axes
        across = tuple(extent for axis, extent in enumerate(data.shape) if axis not in axes)
        if across != shape or len(data.shape) != len(shape) + len(axes):
            expected = [str(extent) for extent in shape]
            for axis in self.axes:
                expected.insert(axis, "any")
            raise ValueError(
                f"x must be laid out like the fitted data, with shape ({', '.join(expected)}), "
                f"not {data.shape}"
            )
        _check_labels(labels, data.labels.reduced(axes, False), len(shape))
        return Aligned(data, lambda array: np.expand_dims(array, axes), data.labels.attach)


ONE_STREAM = AlongAxes((0,))


class Trailing(Placement):
    """Each value meets the window that ends just before it."""

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def align(
        self, x: Any, by: Any, offsets: Any, shape: tuple[int, ...], labels: Labels
    ) -> Aligned:
        _refuse(by=by, offsets=offsets)
        data = adapt(x)
        if data.shape != shape:
            raise ValueError(f"x must have the rolling fit's shape, {shape}, not {data.shape}")
        _check_labels(labels, data.labels, len(shape))
        return Aligned(data, self.delay, data.labels.attach)

    def check_trials(self, trials: Floats) -> None:
        if np.diff(trials, axis=self.axis).any():
            raise ValueError(
                "trials vary along the axis that the window moves on, so a window has no one "
                "number of them; pass family='binomial' and exposure=trials"
            )

    def delay(self, array: Floats) -> Floats:
        delayed = np.roll(array, 1, self.axis)
        np.moveaxis(delayed, self.axis, 0)[:1] = np.nan
        return delayed


class EndToEnd(Placement):
    """Ragged streams."""

    def align(
        self, x: Any, by: Any, offsets: Any, shape: tuple[int, ...], labels: Labels
    ) -> Aligned:
        _refuse(by=by)
        data = RaggedInput(x, offsets)
        counts, lengths = data.whole()
        if lengths.shape != shape:
            raise ValueError(f"x must have the fit's {shape[0]} streams, not {len(lengths)}")
        _check_labels(labels, data.labels, 1)
        data.check("omit")

        def finish(array: Array, name: str) -> Any:
            if offsets is not None:
                return array
            return data.labels.attach_lists(array, lengths, name)

        return Aligned(counts, lambda array: np.repeat(array, lengths), finish)


# Release 0.1 kept the zoned keys of polars and Arrow as naive times in UTC.
UTC_OR_NAIVE = False


class ByKey(Placement):
    """`own` is the keys in their own library, where NumPy would lose something of them."""

    own: Any = UTC_OR_NAIVE

    def __init__(self, keys: Array, name: Any, own: Any = None) -> None:
        self.keys, self.name, self.own = keys, name, own

    def align(
        self, x: Any, by: Any, offsets: Any, shape: tuple[int, ...], labels: Labels
    ) -> Aligned:
        _refuse(offsets=offsets)
        if by is None:
            raise ValueError("a grouped fit needs by=, the key of each value")
        data, codes = adapt(x), encode_keys(keys_beside(x, by, "x"))
        if data.shape != codes.numbers.shape:
            raise ValueError(f"x has shape {data.shape}, but by has {len(codes.numbers)} keys")
        rows = codes.piece((0, len(codes.numbers)))
        used = np.flatnonzero(np.bincount(rows + 1, minlength=1)[1:])
        streams = np.full(codes.span + 1, -1)
        streams[used] = self._find(codes.label(used))
        return Aligned(data, lambda array: np.r_[array, np.nan][streams[rows]], data.labels.attach)

    @property
    def index(self) -> Any:
        return self.keys if self.own is None or self.own is UTC_OR_NAIVE else self.own

    def _find(self, keys: Array) -> Array:
        wanted = identities(keys)
        if self.own is UTC_OR_NAIVE and self.keys.dtype.kind == "M":
            wanted = [("time", key[1]) if isinstance(key, tuple) else key for key in wanted]
        return find(identities(self.keys), wanted, "by")
