"""How a fit's streams line up with values to be scored against them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.groups import KeyColumns
from fastumed._inputs.labels import Labels, XarrayLabels, in_order_of
from fastumed._inputs.matching import differ, find, identities
from fastumed._inputs.ragged import RaggedInput
from fastumed._streams.base import Grid
from fastumed._streams.grouped import Codes
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats, Integers, Levels, Place

NO_STREAM = -(2**56)  # stays negative whatever the other axes add


class Steps(NamedTuple):
    """What positions along an axis add to a stream's number: evenly, or by a table."""

    stride: int
    table: Integers | None = None  # a place along the fit's axis, or -1, for each position
    lag: int = 0

    def at(self, positions: Integers) -> Integers:
        if self.table is None and not self.lag:
            return positions * self.stride if self.stride != 1 else positions
        # Unlike indexing, `take` lets other threads run.
        places = positions - self.lag if self.table is None else self.table.take(positions)
        streams = np.multiply(places, self.stride, dtype=np.int64)
        return np.where(places < 0, NO_STREAM, streams) if places.min(initial=0) < 0 else streams


class NewValues(NamedTuple):
    """Values to be scored, with the stream of each."""

    data: Input
    steps: Sequence[Steps | None]  # for each axis; None if the streams lie along it
    finish: Callable[[Array, str], Any]  # puts scores in the caller's container
    # For some values' positions, the named labels of their stream and then of themselves.
    describe: Callable[[list[Integers]], list[tuple[Any, Any]]]
    sort_keys: Callable[[list[Integers]], list[Integers]]  # by stream, then by position
    along: Sequence[int] = ()  # the axes that a flat exposure may lie on
    ragged: RaggedInput | None = None
    exposure: Exposure | None = None

    def exposed(self, exposure: Any, trials: bool, runner: Runner | None = None) -> "NewValues":
        if self.ragged is not None:
            exposure = self.ragged.flat_exposure(exposure)
        return self._replace(
            exposure=Exposure(exposure, self.data, self.along, "omit", trials, runner)
        )

    def streams_at(self, positions: Sequence[Any]) -> Integers:
        """Return the streams of values at positions that broadcast, or a negative for none."""
        pairs = zip(self.steps, positions, strict=True)
        parts = [
            steps.at(np.asarray(along, np.int64)) for steps, along in pairs if steps is not None
        ]
        return sum(parts[1:], parts[0]) if parts else np.zeros((), np.int64)

    def streams_in(self, place: Place, origin: Sequence[Any]) -> Integers:
        """Return a block's streams, with length 1 along each. `origin` is added to `place`."""
        positions = [
            np.zeros(1, np.int64)
            if steps is None
            else np.arange(first + part.start, first + part.stop)
            for steps, part, first in zip(self.steps, place, origin, strict=True)
        ]
        streams = self.streams_at(np.ix_(*positions))
        return streams.reshape([len(along) for along in positions])


@dataclass(frozen=True)
class Request:
    """The arguments that say which values to score."""

    x: Any
    exposure: Any = None
    by: Any = None
    offsets: Any = None
    start: Any = None

    def takes_only(self, allowed: str = "") -> None:
        owners = {
            "by": "fit_groups",
            "offsets": "fit_ragged",
            "start": "fit_seasonal without cycles",
        }
        for name, owner in owners.items():
            if name != allowed and getattr(self, name) is not None:
                raise ValueError(f"{name}= applies only to a fit made by {owner}")


class Alignment(ABC):
    """How a kind of fit finds the stream of each new value."""

    axis: int | None = None  # of time, if the fit's fields keep it
    season = ""  # for `estimator_for`
    keepdims = False

    @abstractmethod
    def align(self, request: Request, grid: Grid, labels: Labels) -> NewValues:
        """`grid` and `labels` are the fit's."""

    def shape(self, grid: Grid) -> tuple[int, ...]:
        """Return the shape of a field of the fit."""
        return grid.shape

    def check_trials(self, trials: Floats) -> None:
        """Raise unless each stream's values share its trials, which are shaped like the streams."""
        return


def _steps(stride: int, extent: int, ours: Any, length: int, theirs: Any) -> Steps | None:
    """Match by label where both have labels, else by position. Return None if that fails."""
    if ours is None or not differ(ours, theirs):
        return Steps(stride) if length == extent else None
    try:
        return Steps(stride, find(identities(ours), identities(theirs), "x"))
    except TypeError as error:
        raise ValueError(f"the streams of x are not labelled as the fit's: {error}") from None


def match_axes(
    data: Input, axes: Sequence[int], grid: Grid, labels: Labels, expected: str, free: int = -1
) -> list[Steps | None]:
    """Return the steps for `axes` of x, which stand for the fit's, and None for the others and
    `free`.
    """
    if isinstance(labels, XarrayLabels) and isinstance(data.labels, XarrayLabels):
        if not set(labels.dims) <= set(data.labels.dims):
            raise ValueError(
                f"x has the dimensions {data.labels.dims}, but the fit has streams along "
                f"{labels.dims}"
            )
        axes = [data.labels.dims.index(dim) for dim in labels.dims]
    steps: list[Steps | None] = [None] * len(data.shape)
    for fitted, (axis, stride) in enumerate(zip(axes, grid.strides(), strict=True)):
        if fitted == free:
            continue
        theirs = in_order_of(labels, fitted, data.labels, axis)
        steps[axis] = _steps(
            stride, grid.shape[fitted], labels.index(fitted), data.shape[axis], theirs
        )
        if steps[axis] is None:
            raise ValueError(f"{expected}, not {data.shape}")
    return steps


def on_axes(data: Input, steps: Sequence[Steps | None], along: Sequence[int]) -> NewValues:
    """New values whose streams follow from their positions. They run `along` the other axes."""
    across = [axis for axis in range(len(data.shape)) if axis not in along]

    def describe(positions: list[Integers]) -> list[tuple[Any, Any]]:
        return [
            data.labels.column(axis, positions[axis], word if len(group) == 1 else f"axis_{axis}")
            for word, group in [("stream", across), ("position", along)]
            for axis in group
        ]

    def sort_keys(positions: list[Integers]) -> list[Integers]:
        return [positions[axis] for axis in [*across, *along]]

    return NewValues(data, steps, data.labels.attach, describe, sort_keys, along)


def axis_in_new(axis: int, fitted: Labels, given: Labels) -> int:
    """Return where an axis of the fit lies in x."""
    if isinstance(fitted, XarrayLabels) and isinstance(given, XarrayLabels):
        return given.dims.index(fitted.dims[axis])
    return axis


class AlongAxes(Alignment):
    """Streams along `axes` of an array."""

    def __init__(self, axes: tuple[int, ...], keepdims: bool = False) -> None:
        self.axes, self.keepdims = axes, keepdims

    def shape(self, grid: Grid) -> tuple[int, ...]:
        shape = grid.shape
        for axis in self.axes if self.keepdims else ():
            shape = (*shape[:axis], 1, *shape[axis:])
        return shape

    def align(self, request: Request, grid: Grid, labels: Labels) -> NewValues:
        request.takes_only()
        data = adapt(request.x, request.exposure)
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
        return on_axes(data, steps, [axis for axis, step in enumerate(steps) if step is None])


ONE_STREAM = AlongAxes((0,))


_ONLY_ITS_OWN = (
    "a moving fit scores the values that it was fitted to. For new values, append them and fit "
    "again, compare them with the last of its thresholds, or use fastumed.Monitor"
)


class Trailing(Alignment):
    """Each value meets the window that ends just before it."""

    lag = 1
    axis: int

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def align(self, request: Request, grid: Grid, labels: Labels) -> NewValues:
        request.takes_only()
        data = adapt(request.x, request.exposure)
        expected = f"{_ONLY_ITS_OWN}; x must have the moving fit's shape, {grid.shape}"
        if len(data.shape) != len(grid.shape):
            raise ValueError(f"{expected}, not {data.shape}")
        steps = match_axes(data, range(len(data.shape)), grid, labels, expected)
        axis = axis_in_new(self.axis, labels, data.labels)
        if differ(labels.index(self.axis), data.labels.index(axis)):
            raise ValueError(
                f"{_ONLY_ITS_OWN}; x is not labelled as the fit is along the axis that its window "
                "moves on"
            )
        steps[axis] = Steps(grid.strides()[self.axis], lag=self.lag)
        return on_axes(data, steps, [axis])

    def check_trials(self, trials: Floats) -> None:
        if np.diff(trials, axis=self.axis).any():
            raise ValueError(
                "trials vary along the axis that the window moves on, so a window has no one "
                "number of them; pass family='binomial' and exposure=trials"
            )


class EndToEnd(Alignment):
    """Ragged streams."""

    def align(self, request: Request, grid: Grid, labels: Labels) -> NewValues:
        request.takes_only("offsets")
        data = RaggedInput(request.x, request.offsets)
        lengths = data.whole()[1]
        steps = _steps(1, grid.shape[0], labels.index(0), len(lengths), data.labels.index(0))
        if steps is None:
            raise ValueError(f"x must have the fit's {grid.shape[0]} streams, not {len(lengths)}")
        data.check("omit")
        stops = np.cumsum(lengths)

        def finish(array: Array, name: str) -> Any:
            return (
                array
                if request.offsets is not None
                else data.labels.attach_lists(array, lengths, name)
            )

        def describe(positions: list[Integers]) -> list[tuple[Any, Any]]:
            rows = np.searchsorted(stops, positions[0], side="right")
            places = positions[0] - (stops - lengths)[rows]
            return [data.labels.column(0, rows, "stream"), ("position", (None, places))]

        table = np.repeat(steps.at(np.arange(len(lengths))), lengths)
        return NewValues(data.flat(), [Steps(1, table)], finish, describe, list, ragged=data)


# Release 0.1 kept the zoned keys of polars and Arrow as naive times in UTC.
UTC_OR_NAIVE = False


def by_code(data: Input, codes: Codes, streams: Integers, runner: Runner) -> NewValues:
    """Return flat values, each with a code. `streams` has the stream of each code, and then -1."""
    steps = Steps(1, codes.translated(streams, runner))
    return NewValues(data, [steps], data.labels.attach, lambda _: [], list)


class ByKey(Alignment):
    """A stream for each of `keys`.

    `native` is the keys in their own library, where NumPy would lose something of them. For
    several key columns it is a pair of their names and those.
    """

    native: Any = UTC_OR_NAIVE

    def __init__(self, keys: Array, name: Any, native: Any = None) -> None:
        self.keys, self.name, self.native = keys, name, native

    def align(self, request: Request, grid: Grid, labels: Labels) -> NewValues:
        request.takes_only("by")
        if request.by is None:
            raise ValueError("a grouped fit needs by=, the key of each value")
        columns = KeyColumns(request.x, request.by, name="x")
        columns.put_in_order(self.native[0] if self.has_several_columns else [])
        data, codes = adapt(request.x), columns.codes(Runner(1), sort=False)
        if data.shape != codes.numbers.shape:
            raise ValueError(f"x has shape {data.shape}, but by has {len(codes.numbers)} keys")
        used = codes.used()
        streams = codes.lookup(used, self._find(columns.keys(codes, used)[0]))
        new = by_code(data, codes, streams, Runner(1))

        def describe(positions: list[Integers]) -> list[tuple[Any, Any]]:
            keys = self.index, new.streams_at(positions)
            return [(self.name, keys), data.labels.column(0, positions[0], "position")]

        return new._replace(describe=describe, sort_keys=lambda at: [new.streams_at(at), at[0]])

    @property
    def has_several_columns(self) -> bool:
        return isinstance(self.native, tuple)

    @property
    def index(self) -> Any:
        """The keys as a table should hold them."""
        if self.has_several_columns:
            return Levels(*self.native)
        return self.keys if self.native is None or self.native is UTC_OR_NAIVE else self.native

    def _find(self, keys: Array) -> Array:
        wanted = identities(keys)
        if self.native is UTC_OR_NAIVE and self.keys.dtype.kind == "M":
            wanted = [("time", key[1]) if isinstance(key, tuple) else key for key in wanted]
        return find(identities(self.keys), wanted, "by")
