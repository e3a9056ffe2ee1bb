"""Counts of events, by period and key."""

from typing import Any, Literal

import numpy as np

from fastumed._inputs.base import ArrayInput, Input
from fastumed._inputs.labels import EventLabels, Labels, PandasLabels
from fastumed._inputs.matching import identities, identity
from fastumed._inputs.native import choose_library, convert, long_table
from fastumed._inputs.sparse import SparseInput
from fastumed._streams.counts import Counts
from fastumed._util.types import Array


class EventCounts:
    """A read-only table of periods by keys, as `count_events` returns it.

    It is stored sparsely, and a period without events holds 0. Every fit and score takes it,
    as counts or as an exposure, and keeps its labels. Without keys it has one dimension.

    Examples
    --------
    >>> import pandas as pd
    >>> times = pd.to_datetime(["2026-03-01 00:10", "2026-03-01 02:30", "2026-03-01 02:40"])
    >>> log = pd.DataFrame({"time": times, "host": ["db", "web", "web"]})
    >>> counts = fu.count_events(log, "time", "1h", by="host")
    >>> np.asarray(counts).tolist()
    [[1, 0], [0, 0], [0, 2]]
    """

    def __init__(self, matrix: Any, labels: EventLabels) -> None:
        self._matrix, self._labels = matrix, labels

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
        return self._fit_labels().index(0)

    @property
    def keys(self) -> Any:
        """The sorted keys, held as `times` are: tuples for several columns, and None for none.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": pd.Timestamp("2026-03-01"), "host": ["web", "db"]})
        >>> list(fu.count_events(log, "time", "1h", by="host").keys)
        ['db', 'web']
        """
        return self._fit_labels().index(1) if len(self.shape) == 2 else None

    def select(self, key: Any) -> "EventCounts":
        """The counts of one key, as for a plot.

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
        return EventCounts(matrix, self._labels.reduced((1,), False))

    def to_frame(self, *, library: Literal["pandas", "polars", "pyarrow"] | None = None) -> Any:
        """A long table with a row for each key and period, those with a count of 0 included.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow"}, optional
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
        chosen = choose_library(library or self._labels.library)
        return long_table(labels, {"count": counts.ravel()}, chosen)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError(
                "EventCounts are stored sparsely, so an array of them is a copy; drop copy=False"
            )
        return np.asarray(self._matrix.toarray().reshape(self.shape), dtype)

    def __repr__(self) -> str:
        keys = f" by {self.shape[1]:,} keys" if len(self.shape) == 2 else ""
        return f"EventCounts({self.shape[0]:,} periods from {self.times[0]}{keys})"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 1, "matrix": self._matrix, "labels": self._labels.__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > 1:
            raise ValueError("cannot load the pickled EventCounts: it is newer; upgrade fastumed")
        self._matrix, self._labels = state["matrix"], EventLabels(**state["labels"])

    def _fit_labels(self) -> Labels:
        if self._labels.library != "pandas":
            return self._labels
        axes = range(len(self.shape))
        return PandasLabels([convert(self._labels.table_index(axis), "pandas") for axis in axes])

    def _input(self) -> Input:
        if len(self.shape) == 1:
            return ArrayInput(Counts(np.asarray(self)), self._fit_labels())
        return _EventInput(self._matrix, self._fit_labels())


class _EventInput(SparseInput):
    """Unlike a bare sparse matrix, it is made dense for a result that is dense anyway."""

    def __init__(self, matrix: Any, labels: Labels) -> None:
        self.matrix, self.shape, self.labels = matrix, matrix.shape, labels

    def check_dense(self) -> None:
        return

    def like(self, matrix: Any) -> Any:
        return self.labels.attach(matrix.toarray(), "outlier")
