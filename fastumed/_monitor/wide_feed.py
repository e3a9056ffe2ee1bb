"""An update from an array, a table with a column for each stream, or `EventCounts`."""

import math
from typing import Any

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.events import EventCounts, coverage_of, periods_with_events
from fastumed._inputs.exposure import Exposure, as_reals
from fastumed._inputs.labels import in_order_of, row_time
from fastumed._inputs.lazy import LazyInput, RowsOfChunks
from fastumed._inputs.libraries import library_for, plain
from fastumed._inputs.matching import differ, find, identities
from fastumed._inputs.time_grid import TimeGrid
from fastumed._inputs.times import Times, times_of
from fastumed._inputs.units import in_numbers
from fastumed._monitor.feed import Feed, StreamLabels, checked_exposures, read_counts
from fastumed._monitor.timeline import Ticks
from fastumed._util.libraries import has_default_labels, has_index, is_instance, library_of_table
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats, Integers, Place, Span


def _place_of_times(table: Any) -> int | None:
    """In a table without an index, the one column of times stands for it."""
    if has_index(table) or not library_of_table(table):
        return None
    kinds = library_for(table).kinds(table)
    return kinds.index("M") if kinds.count("M") == 1 else None


def _without_times(table: Any) -> tuple[Any, Any]:
    if (place := _place_of_times(table)) is None:
        return table, None
    library = library_for(table)
    columns, names = list(library.columns(table)), library.names(table)
    times, _ = columns.pop(place), names.pop(place)
    return library.table(columns, names), plain(times)


def _adapted(x: Any, exposure: Any) -> Input:
    """Return what `adapt` does, with advice for a long table that was passed as a wide one."""
    try:
        data = adapt(x, exposure)
    except TypeError as error:
        if not library_of_table(x):
            raise
        raise TypeError(
            f"{str(error).partition(' Drop it')[0]} If x has a row for each time and key, name its "
            "columns with time=, by= and column=. Otherwise pass only columns of counts, with the "
            "times as pandas' index."
        ) from None
    if any(map(math.isnan, data.shape)):
        raise ValueError("a monitor needs the shape of x; call x.compute_chunk_sizes() first")
    return data


def _match_columns(data: Input, exposure: Any) -> tuple[Input, Integers | None]:
    """Return the input whose streams are watched, and if it is the exposure, their places in x."""
    if not library_of_table(exposure) or len(data.shape) != 2 or data.labels.index(1) is None:
        return data, None
    exposed = adapt(exposure)
    ours, theirs = in_order_of(exposed.labels, 1, data.labels, 1), exposed.labels.index(1)
    if has_default_labels(theirs) or not differ(data.labels.index(1), theirs):
        return data, None
    wanted = identities(theirs)
    if len(wanted) == 1 and len(ours) and wanted[0] not in identities(ours):
        return data, None  # one exposure, under any name, serves all the streams
    places = find(identities(ours), wanted, "exposure", "x")
    for lacking in np.setdiff1d(np.arange(len(ours)), places)[:1]:
        raise ValueError(
            f"x has the column {data.labels.label(1, lacking)}, which exposure lacks; add it there"
        )
    if len(exposure) != data.shape[0] or differ(data.labels.index(0), exposed.labels.index(0)):
        raise ValueError("x and exposure have different times; align them")
    return exposed, places


class WideFeed(Feed):
    """Time runs along one axis, or along none if there is one value for each stream."""

    def __init__(
        self, x: Any, axis: Any, exposure: Any, unit: str | None, fractional: bool
    ) -> None:
        self._given, self._fractional = x, fractional
        (x, index), (exposure, exposed_index) = _without_times(x), _without_times(exposure)
        if differ(index, exposed_index):
            raise ValueError("x and exposure have different times; align them")
        data = self._data = _adapted(x, exposure)
        along = self._along = data.axes(axis)
        if len(along) > 1:
            raise ValueError(f"time runs along one axis, but axis={axis!r} names {len(along)}")
        if along != (0,) and (index is not None or isinstance(x, EventCounts)):
            raise ValueError(f"the times of x run along axis 0, not {axis!r}; leave axis out")
        self._across = [other for other in range(len(data.shape)) if other not in along]
        self.length, self.every = data.shape[along[0]] if along else 1, data.every
        self.library = "xarray" if is_instance(x, "xarray", "DataArray") else data.labels.library
        self._read_times(x, index)

        watched, self._places, self._exposure, self.unit = data, None, None, unit
        self.is_exposed = exposure is not None
        if exposure is not None:
            exposure, given_unit = in_numbers(exposure, unit)
            if along == (0,) and library_of_table(x):
                watched, self._places = _match_columns(data, exposure)
            flat_along = along or (tuple(self._across) if len(self._across) == 1 else ())
            self._exposure = Exposure(exposure, watched, flat_along, "omit", False)
            self.unit = unit or given_unit
        self._shape, self.streams = watched.shape, self._streams_of(watched)
        self._chunks = {
            name: RowsOfChunks(array, along, name)
            for name, array in [
                ("x", data.array if isinstance(data, LazyInput) else None),
                ("exposure", self._exposure and self._exposure.array),
            ]
            if is_instance(array, "dask.array", "Array")
        }

    def _read_times(self, x: Any, index: Any) -> None:
        """Take the times from `index`, a table's column of them, or else from the labels of x."""
        if self._along and index is None:
            index = self._data.labels.index(self._along[0])
        elif index is None:
            index = row_time(x)
        are_durations = getattr(getattr(index, "dtype", None), "kind", "") == "m"
        self.times = None if are_durations else times_of(index)
        if self.length and hasattr(index, "names") and type(index[0]) is str:
            raise ValueError(
                f"time runs along axis {self._along[0]}, but x has text there, such as "
                f"{index[0]!r}. Parse times with pandas.to_datetime; for one value a stream, pass "
                "axis=()."
            )

    def _streams_of(self, data: Input) -> StreamLabels:
        labels, axes = data.labels.reduced(self._along, False), range(len(self._across))
        words = [f"axis_{axis}" for axis in self._across] if len(axes) > 1 else ["stream"]
        names = [labels.name(axis) if labels.indexes else None for axis in axes]
        return StreamLabels(
            tuple(data.shape[axis] for axis in self._across),
            tuple(words[axis] if name is None else name for axis, name in enumerate(names)),
            tuple(map(labels.table_index, axes)) if labels.indexes else (),
        )

    def _place(self, rows: Span, shape: tuple[int, ...]) -> Place:
        """Return the place of some rows, in an array that broadcasts to the counts."""
        return tuple(
            slice(*rows) if axis in self._along and extent > 1 else slice(0, extent)
            for axis, extent in enumerate(shape)
        )

    def block(self, rows: Span, runner: Runner) -> tuple[Floats, Floats | None]:
        shape = (rows[1] - rows[0], math.prod(self.streams.shape))
        if 0 in shape:
            return np.empty(shape), None
        data, place = self._data, self._place(rows, self._data.shape)
        if "x" in self._chunks:
            data, place = self._chunks["x"].holding(place)
        counts = read_counts(data, place, self._fractional, runner)
        if self._places is not None:  # a stream with an exposure and no counts has 0
            counts = np.c_[counts, np.zeros(len(counts))][:, self._places]

        def flat(array: Array) -> Floats:
            return np.transpose(array, [*self._along, *self._across]).reshape(shape)

        if self._exposure is None:
            return flat(counts), None
        place = self._place(rows, self._exposure.array.shape)
        if "exposure" in self._chunks:
            data, place = self._chunks["exposure"].holding(place)
            exposures = as_reals(data.block(place))
        else:
            exposures = self._exposure.block(place)
        return flat(counts), flat(np.broadcast_to(checked_exposures(exposures), counts.shape))

    def like(self, values: Floats, name: str) -> Any:
        if self._places is not None:
            values = values[:, np.argsort(self._places)[np.count_nonzero(self._places < 0) :]]
        axes = [*self._along, *self._across]
        shaped = values.reshape([self._data.shape[axis] for axis in axes])
        result = self._data.labels.attach(shaped.transpose(np.argsort(axes).tolist()), name)
        if (place := _place_of_times(self._given)) is None:
            return result
        columns = list((library := library_for(result)).columns(result))
        columns.insert(place, library.column_at(self._given, place))
        return library.table(columns, library.names(self._given))


class EventFeed(WideFeed):
    """Where a log has no event, the count is 0 and not missing.

    A last period that the log covers only in part is held back, so that a later update can bring
    it whole. `waiting` says that the last update held one back. A partial first period is missing.
    """

    fill = 0.0

    def __init__(
        self,
        x: EventCounts,
        axis: Any,
        exposure: Any,
        unit: str | None,
        fractional: bool,
        waiting: bool = False,
    ) -> None:
        super().__init__(x, axis, exposure, unit, fractional)
        self._log = exposure if isinstance(exposure, EventCounts) else x  # whose periods are run
        self._waiting, self.gaps_are_zeros = waiting, exposure is None
        self._shared: Floats | None = x.lengths  # the exposure of every key, absent or not
        if self._exposure is not None:
            array = self._exposure.array
            # An exposure for just one key has the shape of one for all, but x then has it too.
            is_for_each_key = len(self._shape) == len(adapt(in_numbers(exposure)[0]).shape) == 2
            is_for_each_key = is_for_each_key and array.shape[1] == self._shape[1]
            self._shared = None
            if not is_for_each_key:
                column = checked_exposures(self._exposure.block((slice(None),) * array.ndim))
                self._shared, self._exposure = np.broadcast_to(column.ravel(), self.length), None
                self.is_exposed = not np.array_equal(self._shared, x.lengths)
        self.absent_keys_are_zeros = self._shared is not None
        self.waits, coverage = waiting, coverage_of(self._log)
        if self.times is not None:
            self.starts_late = bool(coverage.lacks_start[0])
            self.waits = bool(coverage.lacks_end[-1])
            self.length -= self.waits
            labels, instants, wall_times, zone = self.times
            kept = Times(labels, instants[: self.length], wall_times[: self.length], zone)
            self.times, self._instants = kept if self.length else None, instants

    def stated_times(self, instants: Integers) -> Integers:
        """Return the periods that hold events, if a stray one may have set the end of the log."""
        has_events = periods_with_events(self._log)
        return self._instants[has_events] if has_events[-1] else instants

    def block(self, rows: Span, runner: Runner) -> tuple[Floats, Floats | None]:
        counts, exposures = super().block(rows, runner)
        if self.starts_late and rows[0] == 0:
            counts[:1] = np.nan
        return counts, exposures

    def like(self, values: Floats, name: str) -> Any:
        held_back = np.full((self._data.shape[0] - self.length, values.shape[1]), np.nan)
        return super().like(np.r_[values, held_back], name)

    def tick_exposures(self, ticks: Ticks, grid: TimeGrid | None) -> Floats:
        exposures, given = np.zeros(len(ticks.rows)), ticks.rows >= 0
        if self._shared is not None:
            exposures[given] = self._shared[: self.length]
        if self.gaps_are_zeros and grid is not None:
            exposures[~given] = grid.lengths(ticks.stamps[~given])
        if self.starts_late:  # so the log says nothing of the periods before it either
            exposures[: np.argmax(np.r_[given, True]) + 1] = 0
        if self._waiting and not given[:1].all():  # the period that was held back never came
            exposures[0] = 0
        return exposures
