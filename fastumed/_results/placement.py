"""How a fit's streams line up with values to be scored against them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastumed._inputs import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.groups import keys_beside
from fastumed._inputs.keys import encode_keys
from fastumed._inputs.labels import Labels, XarrayLabels
from fastumed._inputs.matching import differ, find, identities
from fastumed._inputs.ragged import RaggedInput
from fastumed._results.aligned import Aligned, Steps
from fastumed._streams.base import Grid
from fastumed._util.types import Array, Floats, Integers


class Placement(ABC):
    keepdims = False

    @abstractmethod
    def align(self, x: Any, by: Any, offsets: Any, grid: Grid, labels: Labels) -> Aligned:
        """`grid` and `labels` are the fit's."""

    def shape(self, grid: Grid) -> tuple[int, ...]:
        """Of a field of the fit."""
        return grid.shape

    def starting(self, start: Any) -> "Placement":
        """For values of which the first is at position `start`."""
        raise ValueError("start= applies only to a fit made by fit_seasonal without cycles")

    def check_trials(self, trials: Floats) -> None:
        """Raise unless each stream's values share its trials, which are shaped like the streams."""
        return


def refuse(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            owner = "fit_groups" if name == "by" else "fit_ragged"
            raise ValueError(f"{name}= applies only to a fit made by {owner}")


def _steps(stride: int, extent: int, ours: Any, length: int, theirs: Any) -> Steps | None:
    """By label where both have labels, and else by position; None if the lengths forbid that."""
    if not differ(ours, theirs):
        return Steps(stride) if length == extent else None
    try:
        return Steps(stride, find(identities(ours), identities(theirs), "x"))
    except TypeError as error:
        raise ValueError(f"the streams of x are not labelled as the fit's: {error}") from None


def match_axes(
    data: Input, axes: Sequence[int], grid: Grid, labels: Labels, expected: str, free: int = -1
) -> list[Steps | None]:
    """The steps for `axes` of x, which stand for the fit's, and None for the others and `free`."""
    if isinstance(labels, XarrayLabels) and isinstance(data.labels, XarrayLabels):
        if not set(labels.dims) <= set(data.labels.dims):
            raise ValueError(
                f"x has the dimensions {data.labels.dims}, but the fit has streams along "
                f"{labels.dims}"
            )
        axes = [data.labels.dims.index(dim) for dim in labels.dims]
    steps: list[Steps | None] = [None] * len(data.shape)
    for own, (axis, stride) in enumerate(zip(axes, grid.strides(), strict=True)):
        if own == free:
            continue
        steps[axis] = _steps(
            stride, grid.shape[own], labels.index(own), data.shape[axis], data.labels.index(axis)
        )
        if steps[axis] is None:
            raise ValueError(f"{expected}, not {data.shape}")
    return steps


def on_axes(data: Input, steps: Sequence[Steps | None], along: Sequence[int]) -> Aligned:
    across = [axis for axis in range(len(data.shape)) if axis not in along]

    def describe(positions: list[Integers]) -> list[tuple[Any, Any]]:
        return [
            data.labels.column(axis, positions[axis], word if len(group) == 1 else f"axis_{axis}")
            for word, group in [("stream", across), ("position", along)]
            for axis in group
        ]

    def sort_keys(positions: list[Integers]) -> list[Integers]:
        return [positions[axis] for axis in [*across, *along]]

    return Aligned(data, steps, data.labels.attach, describe, sort_keys, along)


def own_axis(axis: int, fitted: Labels, given: Labels) -> int:
    """Where an axis of the fit lies in x."""
    if isinstance(fitted, XarrayLabels) and isinstance(given, XarrayLabels):
        return given.dims.index(fitted.dims[axis])
    return axis


class AlongAxes(Placement):
    """Streams along `axes` of an array."""

    def __init__(self, axes: tuple[int, ...], keepdims: bool = False) -> None:
        self.axes, self.keepdims = axes, keepdims

    def shape(self, grid: Grid) -> tuple[int, ...]:
        shape = grid.shape
        for axis in self.axes if self.keepdims else ():
            shape = (*shape[:axis], 1, *shape[axis:])
        return shape

    def align(self, x: Any, by: Any, offsets: Any, grid: Grid, labels: Labels) -> Aligned:
        refuse(by=by, offsets=offsets)
        data = adapt(x)
        if self.keepdims:
            labels = labels.reduced(self.axes, False)
        shape = [str(extent) for extent in grid.shape]
        for axis in self.axes:
            shape.insert(axis, "any")
        expected = f"x must be laid out like the fitted data, with shape ({', '.join(shape)})"
        # Without the stream axes, x is one new value for each stream.
        along = () if len(data.shape) == len(grid.shape) else self.axes
        if len(data.shape) != len(grid.shape) + len(along):
            raise ValueError(f"{expected}, not {data.shape}")
        across = [axis for axis in range(len(data.shape)) if axis not in along]
        steps = match_axes(data, across, grid, labels, expected)
        return on_axes(data, steps, [axis for axis, own in enumerate(steps) if own is None])


ONE_STREAM = AlongAxes((0,))


class Trailing(Placement):
    """Each value meets the window that ends just before it."""

    lag = 1

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def align(self, x: Any, by: Any, offsets: Any, grid: Grid, labels: Labels) -> Aligned:
        refuse(by=by, offsets=offsets)
        data = adapt(x)
        expected = f"x must have the moving fit's shape, {grid.shape}"
        if len(data.shape) != len(grid.shape):
            raise ValueError(f"{expected}, not {data.shape}")
        steps = match_axes(data, range(len(data.shape)), grid, labels, expected)
        axis = own_axis(self.axis, labels, data.labels)
        if differ(labels.index(self.axis), data.labels.index(axis)):
            raise ValueError(
                "x is not labelled as the fit is along the axis that its window moves on; "
                "score the fitted series, or pass a plain array"
            )
        steps[axis] = Steps(grid.strides()[self.axis], lag=self.lag)
        return on_axes(data, steps, [axis])

    def check_trials(self, trials: Floats) -> None:
        if np.diff(trials, axis=self.axis).any():
            raise ValueError(
                "trials vary along the axis that the window moves on, so a window has no one "
                "number of them; pass family='binomial' and exposure=trials"
            )


class EndToEnd(Placement):
    """Ragged streams."""

    def align(self, x: Any, by: Any, offsets: Any, grid: Grid, labels: Labels) -> Aligned:
        refuse(by=by)
        data = RaggedInput(x, offsets)
        lengths = data.whole()[1]
        steps = _steps(1, grid.shape[0], labels.index(0), len(lengths), data.labels.index(0))
        if steps is None:
            raise ValueError(f"x must have the fit's {grid.shape[0]} streams, not {len(lengths)}")
        data.check("omit")
        stops = np.cumsum(lengths)

        def finish(array: Array, name: str) -> Any:
            return array if offsets is not None else data.labels.attach_lists(array, lengths, name)

        def describe(positions: list[Integers]) -> list[tuple[Any, Any]]:
            rows = np.searchsorted(stops, positions[0], side="right")
            places = positions[0] - (stops - lengths)[rows]
            return [data.labels.column(0, rows, "stream"), ("position", (None, places))]

        table = np.repeat(steps.at(np.arange(len(lengths))), lengths)
        return Aligned(data.flat(), [Steps(1, table)], finish, describe, list, ragged=data)


# Release 0.1 kept the zoned keys of polars and Arrow as naive times in UTC.
UTC_OR_NAIVE = False


class ByKey(Placement):
    """`own` is the keys in their own library, where NumPy would lose something of them."""

    own: Any = UTC_OR_NAIVE

    def __init__(self, keys: Array, name: Any, own: Any = None) -> None:
        self.keys, self.name, self.own = keys, name, own

    def align(self, x: Any, by: Any, offsets: Any, grid: Grid, labels: Labels) -> Aligned:
        refuse(offsets=offsets)
        if by is None:
            raise ValueError("a grouped fit needs by=, the key of each value")
        data, codes = adapt(x), encode_keys(keys_beside(x, by, "x"))
        if data.shape != codes.numbers.shape:
            raise ValueError(f"x has shape {data.shape}, but by has {len(codes.numbers)} keys")
        rows = codes.piece((0, len(codes.numbers)))
        used = np.flatnonzero(np.bincount(rows + 1, minlength=1)[1:])
        streams = np.full(codes.span + 1, -1)
        streams[used] = self._find(codes.label(used))
        table = streams[rows]

        def describe(positions: list[Integers]) -> list[tuple[Any, Any]]:
            keys = self.index, table[positions[0]]
            return [(self.name, keys), data.labels.column(0, positions[0], "position")]

        def sort_keys(positions: list[Integers]) -> list[Integers]:
            return [table[positions[0]], positions[0]]

        return Aligned(data, [Steps(1, table)], data.labels.attach, describe, sort_keys)

    @property
    def index(self) -> Any:
        return self.keys if self.own is None or self.own is UTC_OR_NAIVE else self.own

    def _find(self, keys: Array) -> Array:
        wanted = identities(keys)
        if self.own is UTC_OR_NAIVE and self.keys.dtype.kind == "M":
            wanted = [("time", key[1]) if isinstance(key, tuple) else key for key in wanted]
        return find(identities(self.keys), wanted, "by")
