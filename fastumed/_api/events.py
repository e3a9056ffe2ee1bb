"""From a log of events to counts."""

from collections.abc import Sequence
from typing import Any

from fastumed._inputs.events import EventCounts


def count_events(
    frame: Any,
    time: str,
    every: Any,
    *,
    by: str | Sequence[str] | None = None,
    column: str | None = None,
    start: Any = None,
    end: Any = None,
) -> EventCounts:
    """Count the rows of a log in each period and for each key, keeping the periods with none.

    Parameters
    ----------
    frame : DataFrame, LazyFrame, Table or relation
        Of pandas, polars, Arrow or DuckDB, in any order. Its own engine does the grouping.
    time : str
        The column of times or dates. None may be missing.
    every : str or timedelta
        The length of a period, such as ``"5min"``, ``"1h"`` or ``"1D"``. A period includes its
        start. Whole days follow the local clock, and weeks start on Monday.
    by : str or sequence of str, optional
        The key columns. Rows with a missing key are dropped.
    column : str, optional
        Sum this column instead of counting rows. Its values may not be negative or missing.
    start, end : str or datetime, optional
        Count from `start`, and up to but not including `end`. By default the periods run from
        the first event's to the last one's. There may be at most 5,000,000 of them.

    Returns
    -------
    EventCounts

    Examples
    --------
    >>> import pandas as pd
    >>> times = pd.to_datetime(["2026-03-01 00:10", "2026-03-01 03:30"])
    >>> counts = fu.count_events(pd.DataFrame({"time": times}), "time", "1h")
    >>> np.asarray(counts)
    array([1, 0, 0, 1])
    """
    from fastumed._inputs.event_log import count_log

    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    return count_log(frame, time, every, keys, column, start, end)
