"""Counts of events, by period and key."""

from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.base import ArrayInput, Input
from fastumed._inputs.cadence import usual_step
from fastumed._inputs.labels import EventLabels, Labels, in_order_of
from fastumed._inputs.libraries import as_numpy, choose_library, long_table
from fastumed._inputs.matching import differ, find, identities, identity
from fastumed._inputs.sparse import SparseInput, check_lines
from fastumed._inputs.times import times_of
from fastumed._streams.counts import Counts
from fastumed._util.durations import Duration
from fastumed._util.types import Array, Flags, Floats, Integers, Library

_VERSION = 3


class Coverage(NamedTuple):
    """The periods' lengths over a usual one, as `start` and `end` cut them and when whole."""

    lengths: Floats
    whole: Floats
    lacks_start: Flags  # whether the log may have begun after the period did
    lacks_end: Flags

    @property
    def partial(self) -> Flags:
        return self.lacks_start | self.lacks_end


class EventCounts:
    """A read-only table of periods by keys, as `count_events` returns it.

    It is stored sparsely, and a period without events holds 0. Every fit and score takes it,
    as counts or as an exposure, and keeps its labels. Without keys it has one dimension.
    Periods of unequal length have their `lengths` as the exposure, unless one is given.

    Examples
    --------
    >>> import pandas as pd
    >>> times = pd.to_datetime(["2026-03-01 00:10", "2026-03-01 02:30", "2026-03-01 02:40"])
    >>> log = pd.DataFrame({"time": times, "host": ["db", "web", "web"]})
    >>> counts = fu.count_events(log, "time", "1h", by="host")
    >>> np.asarray(counts).tolist()
    [[1, 0], [0, 0], [0, 2]]
    """

    def __init__(
        self, matrix: Any, labels: EventLabels, every: Duration | None, coverage: Coverage
    ) -> None:
        sizes = [len(index) for index in labels.indexes]
        if matrix.format != "csc" or matrix.shape != (*sizes, 1)[:2]:
            raise ValueError(f"the counts have shape {matrix.shape}, but their labels {sizes}")
        for array in (*labels.indexes, *coverage):
            _read_only(array)
        self._matrix, self._labels, self._every, self._coverage = matrix, labels, every, coverage
        self._times: Any = None  # made on demand, as those in a zone may be millions of objects

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of periods, and of keys if there are any.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.to_datetime(["2026-03-01", "2026-03-04"])})
        >>> fu.count_events(log, "time", "1D").shape
        (4,)
        """
        return self._matrix.shape[: len(self._labels.indexes)]

    @property
    def times(self) -> Any:
        """The start of each period: an index for a pandas log, and else a NumPy array.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.to_datetime(["2026-03-01 09:10"])})
        >>> print(fu.count_events(log, "time", "1h").times[0])
        2026-03-01 09:00:00
        """
        if self._times is None:
            times = self._labels.for_fits().index(0)
            self._times = _read_only(as_numpy(times)) if hasattr(times, "type") else times
        return self._times

    @property
    def keys(self) -> Any:
        """The keys, held as `times` are: tuples for several columns, and None for none.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.Timestamp("2026-03-01"), "host": ["web", "db"]})
        >>> list(fu.count_events(log, "time", "1h", by="host").keys)
        ['db', 'web']
        """
        return self._labels.for_fits().index(1) if len(self.shape) == 2 else None

    @property
    def lengths(self) -> Floats:
        """Each period's length over a usual one.

        It is 25/24 for the day on which the clock is set back, and under 1 where `start` or
        `end` cuts a period. A usual month has 30.44 days.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.to_datetime(["2026-03-01 09:10"])})
        >>> fu.count_events(log, "time", "1h", end="2026-03-01 10:15").lengths
        array([1.  , 0.25])
        """
        return self._coverage.lengths

    @property
    def partial(self) -> Flags:
        """Whether the log covers each period only in part, as it may the first and the last.

        Such a period keeps its events and is not fitted. Its count can be too high, but not too
        low.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.to_datetime(["2026-03-01 09:50", "2026-03-01 11:10"])})
        >>> fu.count_events(log, "time", "1h").partial
        array([ True, False,  True])
        """
        return self._coverage.partial

    def select(self, key: Any) -> "EventCounts":
        """Return the counts of one key, as for a plot.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.Timestamp("2026-03-01"), "host": ["web", "db", "db"]})
        >>> np.asarray(fu.count_events(log, "time", "1h", by="host").select("db"))
        array([2])
        """
        keys = [] if self.keys is None else identities(self.keys)
        if identity(key) not in keys:
            raise KeyError(f"there are no counts for the key {key!r}; .keys lists those there are")
        matrix = self._matrix[:, [keys.index(identity(key))]]
        return EventCounts(matrix, self._labels.reduced((1,), False), self._every, self._coverage)

    def to_frame(self, *, library: Library | None = None) -> Any:
        """Return a long table with a row for each key and period, even where the count is 0.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow", "numpy"}, optional
            By default that of the log.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.to_datetime(["2026-03-01", "2026-03-03"])})
        >>> fu.count_events(log, "time", "1D").to_frame()
                time  count
        0 2026-03-01      1
        1 2026-03-02      0
        2 2026-03-03      1
        """
        counts = np.asarray(self).T
        places = np.indices(counts.shape).reshape(counts.ndim, -1)
        axes = zip(range(counts.ndim)[::-1], places, strict=True)
        labels = [self._labels.column(axis, positions, "") for axis, positions in axes]
        chosen = choose_library(library, self._labels.library)
        return long_table(labels, {"count": counts.ravel()}, chosen)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError(
                "EventCounts are stored sparsely, so an array of them is a copy; drop copy=False"
            )
        return np.asarray(self._matrix.toarray().reshape(self.shape), dtype)

    def __repr__(self) -> str:
        keys = f" by {self.shape[1]:,} keys" if len(self.shape) == 2 else ""
        since = f" from {self._labels.levels[0][1][0][0]}" if self.shape[0] else ""
        return f"EventCounts({self.shape[0]:,} periods{since}{keys})"

    def __getstate__(self) -> dict[str, Any]:
        names = "library", "indexes", "levels"
        return {
            "version": _VERSION,
            "matrix": self._matrix,
            "labels": {name: getattr(self._labels, name) for name in names},
            "every": self._every and tuple(self._every),
            **self._coverage._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _VERSION:
            raise ValueError("cannot load the pickled EventCounts: it is newer; upgrade fastumed")
        check_lines(state["matrix"])
        every = Duration(*state["every"]) if state.get("every") else None
        labels = EventLabels(**state["labels"])
        if (lengths := state.get("lengths")) is None:  # as in version 1
            every, lengths = _inferred_lengths(labels)
        lacks = (state.get(name, np.zeros(len(lengths), bool)) for name in Coverage._fields[2:])
        coverage = Coverage(lengths, state.get("whole", lengths), *lacks)
        EventCounts.__init__(self, state["matrix"], labels, every, coverage)


def _read_only(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


def _inferred_lengths(labels: EventLabels) -> tuple[Duration | None, Floats]:
    every, times = usual_step(labels.index(0)), times_of(labels.index(0))
    if every is None or times is None:
        return None, np.ones(len(labels.index(0)))
    return every, np.r_[np.diff(times.instants) / every.usual, 1]


def events_input(counts: EventCounts) -> Input:
    labels = counts._labels.for_fits()
    if len(counts.shape) == 1:
        data: Input = ArrayInput(Counts(np.asarray(counts)), labels)
    else:
        data = _EventInput(counts._matrix, labels)
    data.every, whole, partial = counts._every, counts._coverage.whole, counts.partial
    data.lengths = whole if np.any(whole != 1) else None
    data.partial = partial if partial.any() else None
    return data


def coverage_of(counts: EventCounts) -> Coverage:
    return counts._coverage


def periods_with_events(counts: EventCounts) -> Flags:
    """Tell which periods hold a row of the log."""
    return np.bincount(counts._matrix.indices, minlength=counts.shape[0]) > 0


def columns_at(matrix: Any, places: Integers) -> Any:
    """Return some columns, of which those at -1 are empty."""
    indptr = np.append(matrix.indptr, matrix.indptr[-1])
    padded = type(matrix)((matrix.data, matrix.indices, indptr), (matrix.shape[0], len(indptr) - 1))
    return padded[:, places % padded.shape[1]]


def matched_events(counts: EventCounts, exposure: EventCounts) -> EventCounts:
    """Return the counts under the exposure's times and keys, with 0 where they have none."""
    if counts._every and exposure._every and counts._every != exposure._every:
        raise ValueError(
            f"x is counted every {counts._every}, but exposure every {exposure._every}; count both "
            "in the same periods"
        )
    if len(counts.shape) < len(exposure.shape):
        raise ValueError("exposure has keys, but x has none; count both with the same by=")
    matrix, ours, theirs = counts._matrix, counts._labels, exposure._labels
    for axis, word in enumerate(["time", "key"][: len(exposure.shape)]):
        index = in_order_of(theirs, axis, ours, axis)
        if not differ(index, theirs.index(axis)):
            continue
        lines = matrix if axis else matrix.T.tocsc()
        places = find(identities(index), identities(theirs.index(axis)), "exposure", "x")
        lost = np.setdiff1d(np.flatnonzero(lines.sum(axis=0)), places)
        if len(lost):
            raise ValueError(
                f"x has events under the {word} {ours.label(axis, lost[0])}, which exposure lacks; "
                f"count both with the same {'keys=' if axis else 'start= and end='}"
            )
        matrix = columns_at(lines, places) if axis else columns_at(lines, places).T.tocsc()
    if len(exposure.shape) < len(counts.shape):  # one exposure serves all the keys
        parts = [theirs.index(0), ours.index(1)], [theirs.levels[0], ours.levels[1]]
        theirs = EventLabels(str(ours.library), *parts)
    return EventCounts(matrix, theirs, exposure._every, exposure._coverage)


class _EventInput(SparseInput):
    """Unlike a bare sparse matrix, it is made dense for a result that is dense anyway."""

    def __init__(self, matrix: Any, labels: Labels) -> None:
        self.matrix, self.shape, self.labels = matrix, matrix.shape, labels

    def check_dense(self) -> None:
        return

    def like(self, matrix: Any) -> Any:
        return self.labels.attach(matrix.toarray(), "outlier")
