"""The input of one update, as the monitor reads it: in blocks of ticks by streams."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.exposure import as_reals, check_exposure
from fastumed._inputs.libraries import levels_of, plain
from fastumed._inputs.time_grid import TimeGrid
from fastumed._inputs.times import Times
from fastumed._kernels.counting.source import Refused
from fastumed._monitor.settings import CONSTANTS
from fastumed._monitor.timeline import Ticks
from fastumed._streams.counts import LEFT_OUT, Counts, changed_input
from fastumed._util.durations import Duration
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Floats, Integers, Levels, Place, Span

_LEAST_READ = 2**16  # values that repay a thread


class StreamLabels(NamedTuple):
    """The streams of an update: their shape, and each axis' name and labels, which may be None."""

    shape: tuple[int, ...]
    names: tuple[Any, ...]
    indexes: tuple[Any, ...] = ()

    @property
    def are_labelled(self) -> bool:
        return bool(self.indexes) and all(index is not None for index in self.indexes)

    def columns(self) -> tuple[list[Any], list[Any]]:
        """Return the names of the columns of labels, and those, with a label for each stream."""
        if len(self.indexes) == 1:
            names, columns = zip(*levels_of(self.names[0], self.indexes[0]), strict=True)
            return list(names), list(columns)
        # By the axes' names, so that a transposed array has the same labels.
        axes = sorted(range(len(self.names)), key=lambda axis: str(self.names[axis]))
        places = np.indices(self.shape).reshape(len(axes), -1)
        return [self.names[axis] for axis in axes], [self.indexes[a][places[a]] for a in axes]

    def equals(self, other: "StreamLabels") -> bool:
        """Whether these are the same streams. It may say no where it cannot tell quickly."""
        alike = self[:2] == other[:2] and len(self.indexes) == len(other.indexes)
        return alike and all(map(_are_equal, self.indexes, other.indexes))

    def has_keys(self, keys: Levels) -> bool:
        """Whether a long table's key columns are surely these labels, row for row."""
        ours = self.indexes[0] if self.indexes else None
        if not isinstance(ours, Levels) or ours.names != keys.names:
            return False
        if len(keys.columns[0]) != self.shape[0]:
            return False
        pairs = zip(map(plain, ours.columns), map(plain, keys.columns), strict=True)
        return all(
            getattr(a, "dtype", None) != np.dtype(object) and _are_equal(a, b) for a, b in pairs
        )

    def kept(self) -> "StreamLabels":
        """Return labels that are safe from a caller who writes to a NumPy array of them."""
        indexes = (
            np.array(index) if type(index) is np.ndarray else index for index in self.indexes
        )
        return self._replace(indexes=tuple(indexes))


def _are_equal(ours: Any, theirs: Any) -> bool:
    """Whether two updates have the same labels, so that the last slots serve again."""
    if type(ours) is not type(theirs) or ours is None:
        return False
    if isinstance(ours, Levels):
        return ours.names == theirs.names and all(map(_are_equal, ours.columns, theirs.columns))
    if isinstance(ours, list):
        return ours == theirs
    if isinstance(ours, np.ndarray):
        return ours.dtype == theirs.dtype and np.array_equal(ours, theirs)
    alike = all(
        getattr(ours, fact, None) == getattr(theirs, fact, None) for fact in ("dtype", "names")
    )
    return ours is theirs or (alike and bool(ours.equals(theirs)))


class Feed(ABC):
    """Counts with a row for each time, and a column for each stream."""

    length: int
    streams: StreamLabels
    times: Times | None = None
    every: Duration | None = None  # in which the events were counted
    library: str | None = None
    unit: str | None = None  # of the exposure
    is_exposed = False
    fill = math.nan  # the count of a stream or a tick that is absent
    gaps_are_zeros = absent_keys_are_zeros = False
    waits = False  # whether a last period is held back, as its events may not all have come
    starts_late = False  # whether the first period lacks its start, and so is missing
    rows: int | None = None  # of a long table, whose results have a value for each row

    @abstractmethod
    def block(self, rows: Span, runner: Runner) -> tuple[Floats, Floats | None]:
        """Return the counts and exposures of some rows. A missing count is NaN."""

    def stated_times(self, instants: Integers) -> Integers:
        """Return those of the rows' `instants` that the caller stated, which may be wrong."""
        return instants

    def cells(self, rows: Span) -> tuple[Integers, Integers]:
        """Return a long table's rows that have some times, and their places in a flat block."""
        raise NotImplementedError

    def like(self, values: Floats, name: str) -> Any:
        """Return a number for each row and stream, shaped and labelled as the counts are."""
        return values

    def tick_exposures(self, ticks: Ticks, grid: TimeGrid | None) -> Floats:
        """Return, for each tick, the exposure of a stream that `block` gives none for."""
        return np.ones(len(ticks.rows))


class OneTick(Feed):
    """A missing value for each stream."""

    length = 1

    def __init__(self, size: int) -> None:
        self.streams = StreamLabels((size,), ("stream",))

    def block(self, rows: Span, runner: Runner) -> tuple[Floats, None]:
        return np.full((rows[1] - rows[0], *self.streams.shape), np.nan), None


def read_counts(data: Input, place: Place, fractional: bool, runner: Runner) -> Floats:
    """Return a block of counts as floats. Its first value that is none raises an error."""
    counts = data.block(place)
    if fractional:
        return _read_fractions(counts, data, place)
    try:
        if counts.values.ndim == 2 and counts.values.strides[0] < counts.values.strides[1]:
            return _as_floats(counts.apply(np.transpose), runner).T
        return _as_floats(counts, runner)
    except Refused:
        pass
    try:
        data.check("omit")
    except ValueError as error:
        problem = str(error).partition(" Pass raw counts")
        if not problem[1]:
            raise
        raise ValueError(
            f"{problem[0]} If these are estimates of counts, as Prometheus' increase gives, make "
            "the monitor with fractional=True. A rate must first be multiplied by the step."
        ) from None
    raise changed_input()


def _as_floats(counts: Counts, runner: Runner) -> Floats:
    """Convert some counts on all the threads, which share the first axis that is over 1 long."""
    shape = counts.values.shape
    if counts.values.size <= 2 * _LEAST_READ:
        return counts.floats()
    axis = next(axis for axis, extent in enumerate(shape) if extent > 1)
    floats, extent = np.empty(shape), shape[axis]

    def convert(span: Span) -> None:
        place: Any = (*[0] * axis, slice(*span))
        counts.apply(lambda array: array[place]).floats(floats[place])

    least = -(-_LEAST_READ * extent // floats.size)
    runner.map(convert, spans(extent, runner.block_size(extent, least, extent)))
    return floats


def _read_fractions(counts: Counts, data: Input, place: Place) -> Floats:
    values = np.require(as_reals(counts), np.float64, "A")
    if counts.mask is not None:
        values = np.where(counts.codes() == LEFT_OUT, np.nan, values)
    if np.any(wrong := (values < 0) | (values == np.inf)):
        at = np.unravel_index(wrong.argmax(), wrong.shape)
        position = tuple(int(index + part.start) for index, part in zip(at, place, strict=True))
        raise ValueError(
            f"counts must be finite and at least 0, but found {values[at]} at "
            f"{data.labels.describe(position)}. Replace it with NaN, which is missing."
        )
    return values


def checked_exposures(exposures: Array) -> Floats:
    """Return exposures as floats, which must lie where the kernel's cannot overflow."""
    floats = np.require(exposures, np.float64, "A")
    least, most = 1 / CONSTANTS.LARGEST_COUNT, CONSTANTS.LARGEST_COUNT
    if not least <= floats.min(initial=1) <= floats.max(initial=1) <= most:
        check_exposure(floats, "omit", False, lambda at: f"{at} of a block")
        if np.any(wrong := (floats > 0) & (np.clip(floats, least, most) != floats)):
            raise ValueError(
                f"a monitor's exposure must be 0 or lie from {least:g} to {most:g}, unlike "
                f"{floats[wrong][0]}; choose another unit"
            )
    return floats
