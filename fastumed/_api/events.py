"""From a log of events to counts."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, Literal

from fastumed._inputs.events import EventCounts
from fastumed._inputs.logs.counting import count_log
from fastumed._inputs.logs.periods import Schedule
from fastumed._inputs.long import Roles
from fastumed._util.arguments import check_choice
from fastumed._util.durations import as_duration
from fastumed._util.threads import Runner


def count_events(
    frame: Any,
    time: str,
    every: Any,
    *,
    by: str | Sequence[str] | None = None,
    column: str | None = None,
    start: Any = None,
    end: Any = None,
    keys: Iterable[Any] | None = None,
    partial: Literal["keep", "drop"] = "keep",
    workers: int | None = None,
) -> EventCounts:
    """Count the rows of a log in each period and for each key, keeping the periods with none.

    Parameters
    ----------
    frame : DataFrame, LazyFrame, Table or relation
        Of pandas, polars, Arrow, DuckDB or Dask, in any order. A lazy one is read once, in
        batches, and so may be larger than memory.
    time : str
        The column of times or dates. None may be missing.
    every : str or timedelta
        The length of a period, such as ``"5min"``, ``"1D"`` or ``"1mo"``. A period includes its
        start. Days, months, and periods of over an hour that divide a day follow the local
        clock. Weeks start on Monday. A column of dates needs whole days.
    by : str or sequence of str, optional
        The key columns. Rows with a missing key are a stream of their own, sorted last.
    column : str, optional
        Sum this column instead of counting rows. Its values may not be negative or missing.
    start, end : str or datetime, optional
        Count from `start`, and up to but not including `end`. By default the periods run from
        the first event's to the last one's. There may be at most 5,000,000 of them. Periods of
        a fixed length begin at `start`; months, quarters and years are the calendar's. If the
        two are equal, there are no periods.
    keys : list, optional
        The streams wanted, in order, as tuples if `by` has several columns. A key without events
        is a stream of zeros, and the events of other keys are left out.
    partial : {"keep", "drop"}
        What to do with a first or last period that is not known to be whole, as when the log
        begins at 00:50 or is still being written. One that is kept is not fitted, and its count
        can be too high but not too low.
    workers : int, optional
        As for `fit`.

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
    check_choice("partial", partial, ("keep", "drop"))
    roles = Roles.of(column, by, time=time)
    if keys is not None and not roles.keys:
        raise ValueError("keys= lists values of the key columns, so it needs by=")
    plan = functools.partial(Schedule.of, as_duration("every", every), start, end)
    return count_log(frame, roles, plan, keys, partial == "drop", Runner(workers))
