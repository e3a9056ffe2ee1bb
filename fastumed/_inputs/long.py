"""Long tables, which have a row for each time and key.

Each key column is numbered once, and from then on the kernels work on integers. Only the columns of
numbers in use are copied, into the order of their keys.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.keys import encode_columns, keys_of
from fastumed._inputs.libraries import library_for, plain
from fastumed._inputs.libraries.engines import collected, place_of
from fastumed._inputs.times import NOT_A_TIME, as_datetimes
from fastumed._streams.counting_sort import extremes
from fastumed._streams.grouped import Codes
from fastumed._util.durations import DAY, MICROSECOND
from fastumed._util.libraries import has_index
from fastumed._util.threads import Runner
from fastumed._util.types import Column, Integers


class TimeColumn(NamedTuple):
    """Times since 1970, each of `unit` nanoseconds, with the first and the last as instants."""

    stamps: Integers
    unit: int
    zone: str | None
    resolution: int  # a day for dates, a nanosecond for times in those, and else a microsecond
    first: int
    last: int


class Roles(NamedTuple):
    """The names of the columns that a call uses. Any but the keys may be None."""

    counts: Any
    keys: list[Any]
    exposure: Any
    time: Any

    @classmethod
    def of(cls, column: Any, by: Any, exposure: Any = None, time: Any = None) -> "Roles":
        """Check the arguments of those names."""
        keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        for argument, name in [("column", column), ("time", time), *(("by", key) for key in keys)]:
            if not isinstance(name, Hashable):
                cure = "; make a call for each column" if argument == "column" else ""
                raise TypeError(
                    f"{argument} must be a column's name, not {type(name).__name__}{cure}"
                )
        if not isinstance(exposure, str | int | None):
            raise TypeError(f"exposure must be a column's name, not {type(exposure).__name__}")
        if len(set(keys)) < len(keys):
            raise ValueError(f"by must name different columns, not {keys}")
        return cls(column, keys, exposure, time)

    @property
    def used(self) -> list[Any]:
        others = [name for name in (self.counts, self.exposure, self.time) if name is not None]
        return list(dict.fromkeys([*self.keys, *others]))


class LongTable:
    """A table of any library. Of a lazy one, the columns `used` are collected, or else all."""

    def __init__(self, frame: Any, used: Sequence[Any] | None = None) -> None:
        self.frame = collected(frame, used)
        self.library = library_for(self.frame)
        self.names = self.library.names(self.frame)

    def column(self, name: Any) -> Column:
        """Return a column, or else a level of the index."""
        if has_index(self.frame) and name not in self.names and name in self.frame.index.names:
            return self.frame.index.get_level_values(name)
        return self.library.column_at(self.frame, place_of(name, self.names))

    def counts(self, name: Any) -> Input:
        try:
            return adapt(self.column(name))
        except TypeError as error:
            raise TypeError(f"column {name!r} holds no counts: {error}") from None

    def codes(self, by: Sequence[Any], runner: Runner, sort: bool = True) -> Codes:
        """Return a code for each row's key. Without key columns, all the rows have one."""
        if not by:
            return Codes(np.zeros(len(self.frame), np.uint8), 1)
        return encode_columns([self.column(name) for name in by], runner, sort)

    def keys(self, by: Sequence[Any], codes: Codes, used: Integers) -> dict[Any, Column]:
        """Return the keys that have some codes, each column in its own type."""
        columns = keys_of([self.column(name) for name in by], codes, used) if by else []
        return dict(zip(by, columns, strict=True))

    def times(self, name: Any, runner: Runner) -> TimeColumn:
        column = plain(self.column(name))
        times, zone = as_datetimes(column)
        if times.dtype == object and not len(times):
            times = np.empty(0, "M8[us]")
        if times.dtype.kind != "M":
            dtype = getattr(column, "type", times.dtype)
            cure = "parse it, with all its times in one zone" if dtype == "object" else "parse it"
            raise TypeError(f"column {name!r} must hold times or dates, not {dtype}; {cure} first")
        stamps = times.view(np.int64)
        first, last = extremes(stamps, runner)
        if first <= NOT_A_TIME + 1 or last == -(NOT_A_TIME + 1):
            wrong = np.count_nonzero((stamps == NOT_A_TIME) | (np.abs(stamps) == 2**63 - 1))
            raise ValueError(
                f"column {name!r} has {wrong:,} missing times, or infinite ones; drop those rows"
            )
        unit = int(np.ones((), times.dtype).astype("M8[ns]").astype(np.int64))
        resolution = DAY if unit == DAY else min(unit, MICROSECOND)
        return TimeColumn(stamps, unit, zone, resolution, first * unit, last * unit)
