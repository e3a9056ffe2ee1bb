"""An update from a long table, whose rows each hold the count of one time and key."""

from typing import Any

import numpy as np

from fastumed._inputs.cadence import REPEATED_ROWS
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.keys import encode_columns
from fastumed._inputs.libraries import take
from fastumed._inputs.long import LongTable, Roles
from fastumed._inputs.times import times_of
from fastumed._inputs.units import in_numbers
from fastumed._monitor.feed import Feed, StreamLabels, checked_exposures, read_counts
from fastumed._streams.counting_sort import sort_by_code
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Integers, Levels, Span


class LongFeed(Feed):
    """A time and key without a row is missing.

    A poll often brings one time, with the streams of the `last` update in the same order. Its rows
    are then a block as they are, and nothing is numbered or sorted.
    """

    def __init__(
        self,
        frame: Any,
        roles: Roles,
        unit: str | None,
        fractional: bool,
        last: StreamLabels | None,
        runner: Runner,
    ) -> None:
        if roles.time is None or roles.counts is None:
            raise ValueError(
                "a long table needs both time= and column=; to count the rows of a log, use "
                "count_events"
            )
        table = LongTable(frame, roles.used)
        self.library, self._names = table.library.name, roles.keys
        self._read_values(table, roles, unit, fractional, runner)
        self.rows, times = len(self._counts), table.times(roles.time, runner)
        is_one_time = times.first == times.last
        keys = Levels(roles.keys, [table.column(name) for name in roles.keys])
        self._is_block = False
        if is_one_time and last and last.has_keys(keys):
            self._is_block, self.streams, firsts = True, last, np.zeros(1, np.int64)
        else:
            # At one time no key repeats, so threads would only have more keys to merge.
            self._read_keys(table, roles.keys, Runner(1) if is_one_time else runner)
            firsts = self._sort_times(times.stamps, runner)
        self.length, self.times = len(firsts), times_of(take(table.column(roles.time), firsts))

    def _read_values(
        self, table: LongTable, roles: Roles, unit: str | None, fractional: bool, runner: Runner
    ) -> None:
        data, exposure = table.counts(roles.counts), roles.exposure
        everything = (slice(0, data.shape[0]),)
        self._labels, self._counts = data.labels, read_counts(data, everything, fractional, runner)
        self._exposures, self.unit, self.is_exposed = None, unit, exposure is not None
        if exposure is not None:
            numbers, given_unit = in_numbers(table.column(exposure), unit)
            self._exposures = checked_exposures(Exposure(numbers, data, (0,), "omit", False).array)
            self.unit = unit or given_unit

    def _read_keys(self, table: LongTable, names: list[Any], runner: Runner) -> None:
        """Number each row's stream, in the order in which the keys first appear or sort."""
        codes = table.codes(names, runner, sort=False)
        used = codes.used() if names else np.zeros(1, np.int64)
        self._columns = codes.translated(codes.lookup(used), runner)
        self.streams = StreamLabels((), ())
        if names:
            keys = Levels(names, [*table.keys(names, codes, used).values()])
            self.streams = StreamLabels((len(used),), ("stream",), (keys,))

    def _sort_times(self, stamps: Integers, runner: Runner) -> Integers:
        """Find which rows each distinct time has, and return the first of each."""
        codes = encode_columns([stamps], runner)
        rows, ranks = np.arange(len(codes.numbers)), codes.ranks()
        self._rows = np.empty_like(rows)
        lengths = sort_by_code(
            lambda span: ranks.take(codes.piece(span)), codes.span, [rows], [self._rows], runner
        )
        self._starts = np.r_[0, np.cumsum(lengths[lengths > 0])]
        return self._rows[self._starts[:-1]]

    def cells(self, rows: Span) -> tuple[Integers, Integers]:
        """Return the table's rows that have some times, and their places in a flat block."""
        if self._is_block:
            return np.arange(len(self._counts)), np.arange(len(self._counts))
        starts, width = self._starts[rows[0] : rows[1] + 1], int(np.prod(self.streams.shape))
        members = self._rows[starts[0] : starts[-1]]
        cells = np.repeat(np.arange(len(starts) - 1) * width, np.diff(starts))
        return members, cells + self._columns[members]

    def block(self, rows: Span, runner: Runner) -> tuple[Floats, Floats | None]:
        if self._is_block:
            return self._counts[None], None if self._exposures is None else self._exposures[None]
        members, cells = self.cells(rows)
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
        return self._labels.attach(values, name)
