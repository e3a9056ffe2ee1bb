"""The input of one update, read as blocks of ticks by streams."""

import math
from typing import Any

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.events import EventCounts
from fastumed._inputs.exposure import Exposure, check_exposure
from fastumed._inputs.lazy import LazyInput, chunk_input
from fastumed._inputs.native import as_numpy
from fastumed._inputs.times import Times, times_of
from fastumed._inputs.units import in_numbers
from fastumed._kernels.counting.source import Refused
from fastumed._streams.counts import changed_input
from fastumed._util.libraries import is_instance
from fastumed._util.types import Array, Floats, Place, Span

_EXPOSURES = 1e-15, 1e15  # the range in which the kernel's floats cannot overflow


def _without_times(table: Any) -> tuple[Any, Any]:
    """polars and Arrow have no index, so a table's one column of times stands for it."""
    if is_instance(table, "polars", "DataFrame"):
        import polars as pl

        timed = table.select(pl.selectors.datetime() | pl.selectors.date())
        if timed.width == 1:
            return table.drop(pl.selectors.by_name(timed.columns)), as_numpy(timed.to_series())
    elif is_instance(table, "pyarrow", "Table", "RecordBatch"):
        from pyarrow.types import is_date, is_timestamp

        timed = [i for i, own in enumerate(table.schema.types) if is_timestamp(own) or is_date(own)]
        if len(timed) == 1:
            return table.remove_column(timed[0]), as_numpy(table.column(timed[0]))
    return table, None


def _times(index: Any) -> Times | None:
    kind = getattr(getattr(index, "dtype", None), "kind", "")
    return None if kind == "m" else times_of(index)


class Feed:
    """`shape` and `labels` are those of the streams. An absent value counts as `fill`."""

    def __init__(self, x: Any, axis: Any, exposure: Any, unit: str | None) -> None:
        self.fill = 0.0 if isinstance(x, EventCounts) else math.nan
        self.last_length = 1.0  # of its period, where no exposure allows for it
        if isinstance(x, EventCounts) and exposure is None and len(x.lengths):
            self.last_length = float(x.lengths[-1])
        x, index = _without_times(x)
        exposure, own_index = _without_times(exposure)
        if not (index is None or own_index is None or np.array_equal(index, own_index)):
            raise ValueError("x and exposure have different times; align them")
        data = self._data = adapt(x, exposure)
        if any(map(math.isnan, data.shape)):
            raise ValueError("a monitor needs the shape of x; call x.compute_chunk_sizes() first")
        along = self._along = data.axes(axis)
        if len(along) > 1:
            raise ValueError(f"time runs along one axis, but axis={axis!r} names {len(along)}")
        if along != (0,) and (index is not None or isinstance(x, EventCounts)):
            raise ValueError(f"the times of x run along axis 0, not {axis!r}; leave axis out")
        self.axes = [own for own in range(len(data.shape)) if own not in along]
        self.shape = tuple(data.shape[own] for own in self.axes)
        self.labels, self.every = data.labels.reduced(along, False), data.every
        self.library = "xarray" if is_instance(x, "xarray", "DataArray") else data.labels.library
        self.length = data.shape[along[0]] if along else 1
        if along and index is None:
            index = data.labels.index(along[0])
        elif is_instance(x, "pandas", "Series") and is_instance(x.name, "pandas", "Timestamp"):
            index = np.array([x.name])  # a row of a table
        self.times = _times(index)
        if (
            along
            and self.length
            and is_instance(index, "pandas", "Index")
            and type(index[0]) is str
        ):
            raise ValueError(
                f"time runs along axis {along[0]}, but x has text there, such as {index[0]!r}. "
                "Parse times with pandas.to_datetime; for one value a stream, pass axis=()."
            )
        self._exposure, self.unit = None, unit
        if exposure is not None:
            exposure, own_unit = in_numbers(exposure, unit)
            flat = along or (tuple(self.axes) if len(self.axes) == 1 else ())
            self._exposure, self.unit = (
                Exposure(exposure, data, flat, "omit", False),
                unit or own_unit,
            )

    def block(self, rows: Span) -> tuple[Floats, Floats | None]:
        """The counts and exposures of some rows, with a column for each stream."""
        place = tuple(
            slice(*rows) if axis in self._along else slice(0, extent)
            for axis, extent in enumerate(self._data.shape)
        )
        shape = (rows[1] - rows[0], math.prod(self.shape))
        if 0 in shape:
            return np.empty(shape), None if self._exposure is None else np.empty(shape)

        def flat(array: Array) -> Floats:
            return np.transpose(array, [*self._along, *self.axes]).reshape(shape)

        counts = self._counts(place)
        if self._exposure is None:
            return flat(counts), None
        exposures = np.require(self._exposure.block(place), np.float64, "A")
        if not _EXPOSURES[0] <= exposures.min() <= exposures.max() <= _EXPOSURES[1]:
            check_exposure(exposures, "omit", False, lambda at: f"{at} of a block")
            if np.any(wrong := (exposures > 0) & (np.clip(exposures, *_EXPOSURES) != exposures)):
                raise ValueError(
                    "a monitor's exposure must be 0 or lie from 1e-15 to 1e15, unlike "
                    f"{exposures[wrong][0]}; choose another unit"
                )
        return flat(counts), flat(np.broadcast_to(exposures, counts.shape))

    def _counts(self, place: Place) -> Floats:
        data: Input = self._data
        if isinstance(data, LazyInput):
            origin = tuple(own.start for own in place)
            data = chunk_input(data.array[place].compute(), origin, "x")
            place = tuple(slice(0, extent) for extent in data.shape)
        counts = data.block(place)
        try:
            if counts.values.ndim == 2 and counts.values.strides[0] < counts.values.strides[1]:
                return counts.apply(np.transpose).floats().T
            return counts.floats()
        except Refused:
            data.check("omit")
            raise changed_input() from None
