"""An update from a long table, whose rows each hold the count of one time and key."""

from typing import Any

import numpy as np

from fastumed._inputs.cadence import REPEATED_ROWS
from fastumed._inputs.clock import Clock
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.keys import encode_keys
from fastumed._inputs.labels import Levels
from fastumed._inputs.long import LongTable, Roles, is_dask_frame, with_index_as_column
from fastumed._inputs.times import Times, nanoseconds
from fastumed._inputs.units import in_numbers
from fastumed._monitor.feed import Feed, StreamLabels, checked_exposures, read_counts
from fastumed._streams.counting_sort import sort_by_code
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Integers, Span


class _TimesInWords:
    """Labels for messages, which are worded only when one is needed."""

    def __init__(self, clock: Clock, instants: Integers) -> None:
        self._clock, self._instants = clock, instants

    def __getitem__(self, place: int) -> str:
        return self._clock.in_words(int(self._instants[place]))


class LongFeed(Feed):
    """A row without a key is left out, and a time and key without a row is missing."""

    def __init__(
        self,
        frame: Any,
        time: Any,
        roles: Roles,
        unit: str | None,
        fractional: bool,
        runner: Runner,
    ) -> None:
        if time is None or roles.counts is None:
            raise ValueError(
                "a long table needs both time= and column=; to count the rows of a log, use "
                "count_events"
            )
        used = list(dict.fromkeys([time, *roles.used]))
        if is_dask_frame(frame):
            frame = with_index_as_column(frame, used)[used].compute()
        table = LongTable(frame, used)
        self.library, self._names = table.library, roles.keys
        self._read_values(table, roles, unit, fractional)
        self._read_keys(table, roles.keys, runner)
        self._read_times(table, time, runner)

    def _read_values(
        self, table: LongTable, roles: Roles, unit: str | None, fractional: bool
    ) -> None:
        data, exposure = table.counts(roles.counts), roles.exposure
        everything = (slice(0, data.shape[0]),)
        self._labels, self._counts = data.labels, read_counts(data, everything, fractional)
        self._exposures, self.unit, self.is_exposed = None, unit, exposure is not None
        if exposure is not None:
            numbers, given_unit = in_numbers(table.column(exposure), unit)
            self._exposures = checked_exposures(Exposure(numbers, data, (0,), "omit", False).array)
            self.unit = unit or given_unit

    def _read_keys(self, table: LongTable, names: list[Any], runner: Runner) -> None:
        """Numbers each row's stream, in the order in which the keys first appear or sort."""
        codes = table.codes(names, runner, sort=False)
        used = codes.used() if names else np.zeros(1, np.int64)
        self._columns = codes.lookup(used)[codes.piece((0, len(self._counts)))]
        self.streams = StreamLabels((), ())
        if names:
            keys = table.keys_at(names, codes.rows_of(used))
            self.streams = StreamLabels(
                (len(used),), ("stream",), (Levels(names, [*keys.values()]),)
            )

    def _read_times(self, table: LongTable, time: Any, runner: Runner) -> None:
        """Finds the distinct times, and which rows each one has."""
        stamps, unit, zone, _ = table.times(time)
        codes = encode_keys(stamps)
        ranks, order, size = codes.ranks(), codes.order(), len(stamps)
        self._rows = np.empty(size, np.int64)
        lengths = sort_by_code(
            lambda span: ranks[codes.piece(span)],
            len(order),
            [np.arange(size)],
            [self._rows],
            runner,
        )
        self._starts = np.r_[0, np.cumsum(lengths[lengths > 0])]
        instants = nanoseconds(codes.label(order[lengths > 0]).view(f"M8[{unit}ns]"))
        clock, self.length = Clock(zone), len(instants)
        if self.length:
            labels = _TimesInWords(clock, instants)
            self.times = Times(labels, instants, clock.readings(instants), zone)

    def _cells(self, rows: Span) -> tuple[Integers, Integers]:
        """The table's rows that have some times and a key, and their places in a flat block."""
        starts = self._starts[rows[0] : rows[1] + 1]
        members = self._rows[starts[0] : starts[-1]]
        columns, width = self._columns[members], int(np.prod(self.streams.shape))
        cells = np.repeat(np.arange(len(starts) - 1) * width, np.diff(starts)) + columns
        return (
            (members, cells)
            if columns.min(initial=0) >= 0
            else (members[columns >= 0], cells[columns >= 0])
        )

    def block(self, rows: Span) -> tuple[Floats, Floats | None]:
        members, cells = self._cells(rows)
        shape = rows[1] - rows[0], int(np.prod(self.streams.shape))
        taken = np.zeros(shape, bool)
        taken.reshape(-1)[cells] = True
        if np.count_nonzero(taken) < len(cells):
            raise self._repeated(members, cells)

        def spread(values: Floats) -> Floats:
            block = np.full(shape, np.nan)
            block.reshape(-1)[cells] = values[members]
            return block

        return spread(self._counts), None if self._exposures is None else spread(self._exposures)

    def _repeated(self, members: Integers, cells: Integers) -> ValueError:
        first, second = np.sort(members[cells == np.bincount(cells).argmax()])[:2].tolist()
        return ValueError(
            f"rows {first} and {second} of x have the same time{' and key' * bool(self._names)}; "
            f"name every key column in by=, and then {REPEATED_ROWS}"
        )

    def like(self, values: Floats, name: str) -> Any:
        members, cells = self._cells((0, self.length))
        column = np.full(len(self._counts), np.nan)
        column[members] = values.reshape(-1)[cells]
        return self._labels.attach(column, name)
