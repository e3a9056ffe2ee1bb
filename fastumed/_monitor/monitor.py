"""Live alerts for many streams."""

import datetime as dt
import importlib.util
import io
import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Literal

import numpy as np

from fastumed._inputs.native import choose_library
from fastumed._monitor import file as saved
from fastumed._monitor import incidents
from fastumed._monitor.feed import Feed
from fastumed._monitor.settings import as_settings
from fastumed._monitor.state import State
from fastumed._util import files
from fastumed._util.types import Alternative, Array

Library = Literal["pandas", "polars", "pyarrow", "numpy"]


def _table(state: State, found: Array, library: str | None) -> Any:
    usual = "pandas" if state.library == "xarray" else state.library
    if usual is not None and importlib.util.find_spec(usual) is None:  # saved on another machine
        usual = None
    chosen = choose_library(library or usual, "numpy")
    return incidents.table(found, state.settings.alternative, state.roster, state.timeline, chosen)


class Monitor:
    """Watches streams of counts as they arrive, and reports each stretch of trouble once.

    It learns each stream's level, seasons and dispersion in a state of fixed size. However the
    values are cut into updates, the incidents are the same. A call that fails or is interrupted
    leaves it as it was, and threads may share it.

    Parameters
    ----------
    every : str or timedelta, optional
        The step between ticks, such as ``"5min"``.
    seasons : sequence of durations or numbers of steps, optional
        Up to three, each a multiple of the next shorter. By default they are a day and a week,
        so far as the step allows, and none without a step.
    alpha : float
        The most false incidents for each value of a well-behaved stream.
    alternative : {"two-sided", "greater", "less"}
        Which incidents are reported: all, spikes and rises, or dips and falls.
    memory : duration or number of steps, optional
        How long the level remembers. By default it is a day, kept within 100 to 1,440 steps,
        and less for a stream so steady that slow growth would show.

    Examples
    --------
    >>> x = np.random.default_rng(0).poisson(20, (600, 3))
    >>> x[500:503, 1] = 90
    >>> monitor = fu.Monitor("5min")
    >>> monitor.update(x).round(1)
       stream  start  end   kind  count  expected  score
    0       1    500  529  spike     90      19.5   56.7
    """

    def __init__(
        self,
        every: Any = None,
        *,
        seasons: Sequence[Any] | None = None,
        alpha: float = 1e-4,
        alternative: Alternative = "two-sided",
        memory: Any = None,
    ) -> None:
        self._state = State.first(as_settings(every, seasons, alpha, alternative, memory))
        self._locks: dict[int, threading.Lock] = {}

    def _lock(self) -> threading.Lock:
        # A forked child must not wait for a thread that lives only in its parent.
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def update(
        self,
        x: Any,
        *,
        axis: int | str | tuple[()] = 0,
        exposure: Any = None,
        library: Library | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Any:
        """Take the next values, and return the incidents that opened or closed in them.

        Parameters
        ----------
        x : array_like or EventCounts
            Counts, as for `fit`, of one tick or many. Labelled streams are matched by label,
            and a new one is silent for its first 32 values. In `EventCounts`, an absent key or
            a skipped period is 0; elsewhere it is missing, as NaN is. A polars or Arrow table
            may have one column of times.
        axis : int, str or ()
            The axis along which time runs. With ``()``, `x` is one value for each stream.
        exposure : array_like, optional
            As for `fit`, and 1 by default. A value whose exposure is 0 or NaN is missing.
        library : {"pandas", "polars", "pyarrow", "numpy"}, optional
            That of the table. By default it is that of `x`, or else the first that is installed.
        workers, progress
            As for `fit`.

        Returns
        -------
        table
            The stream's labels; ``start`` and ``end``, the times or positions at which the
            incident opened and closed (``end`` is missing while it is open); its ``kind``
            (``"spike"``, ``"dip"``, ``"rise"`` or ``"fall"``); and the ``count``, the
            ``expected`` count and the evidence, ``score``, at its start.

        Raises
        ------
        ValueError
            For a value that is no count, a time that was already seen, or a period that is
            not over.

        Examples
        --------
        >>> monitor = fu.Monitor()
        >>> len(monitor.update(np.full((100, 2), 10)))
        0
        >>> monitor.update([[9, 70]]).round(1)
           stream  start   end   kind  count  expected  score
        0       1    100  <NA>  spike     70      10.0   50.0
        """
        with self._lock():
            before = self._state
            feed = Feed(x, axis, exposure, before.unit)
            with ExitStack() as undo:
                after, news = before.updated(feed, undo, workers, progress)
                table = _table(after, news, library)
                undo.callback(setattr, self, "_state", before)
                self._state = after
                undo.pop_all()
            return table

    @property
    def last_time(self) -> dt.datetime | None:
        """The time of the last tick, or None if there was none or it had no time.

        After a restart, the next update starts one step later.

        Examples
        --------
        >>> import pandas as pd
        >>> monitor = fu.Monitor("1h")
        >>> _ = monitor.update(pd.Series(3, pd.date_range("2026-03-01", periods=5, freq="1h")))
        >>> print(monitor.last_time)
        2026-03-01 04:00:00
        """
        timeline = self._state.timeline
        return None if timeline.last is None else timeline.clock.time(timeline.last)

    def incidents(self, library: Library | None = None) -> Any:
        """The incidents that are open now, in a table like that of `update`.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow", "numpy"}, optional
            By default that of the last update's counts.

        Examples
        --------
        >>> monitor = fu.Monitor()
        >>> _ = monitor.update([50] * 100 + [0, 0])
        >>> monitor.incidents()[["start", "kind"]]
           start kind
        0    100  dip
        """
        state = self._state
        return _table(state, state.open_incidents, library)

    def expected(self) -> Any:
        """Each stream's expected count at the next tick, for one unit of exposure.

        Returns
        -------
        ndarray, Series or DataArray
            It has labels if the last update's counts were of pandas or xarray, and is else in
            the order of `keys`. It is NaN for a stream with under three values.

        Examples
        --------
        >>> monitor = fu.Monitor()
        >>> _ = monitor.update(np.full((100, 2), [10, 400]), exposure=2)
        >>> monitor.expected().round()
        array([  5., 200.])
        """
        with self._lock():
            state = self._state
            rates, roster = state.expected(), state.roster
        if roster.keys is None or state.library not in ("pandas", "xarray"):
            return rates.reshape(0 if roster.shape is None else roster.shape)[()]
        import pandas as pd

        names, levels = zip(*roster.labels(np.arange(roster.size)), strict=True)
        if len(names) > 1:
            index = pd.MultiIndex.from_arrays(levels, names=names)
        else:
            index = pd.Index(levels[0], name=None if names == ("stream",) else names[0])
        series = pd.Series(rates, index, name="expected")
        return series.to_xarray() if state.library == "xarray" else series

    @property
    def keys(self) -> list[Any] | None:
        """The streams' labels in the order in which they came, or None if they have none.

        Examples
        --------
        >>> import pandas as pd
        >>> monitor = fu.Monitor()
        >>> _ = monitor.update(pd.DataFrame({"web": [3], "db": [0]}))
        >>> monitor.keys
        ['web', 'db']
        """
        roster = self._state.roster
        if roster.keys is None:
            return None
        columns = [
            list(values) if values.dtype.kind in "mM" else values.tolist()
            for _, values in roster.labels(np.arange(roster.size))
        ]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def forget(self, keys: Any) -> None:
        """Drop streams that are gone for good, with their open incidents.

        It copies the state, so drop many at once. A key that comes back starts anew.

        Parameters
        ----------
        keys : label or sequence of labels

        Examples
        --------
        >>> import pandas as pd
        >>> monitor = fu.Monitor()
        >>> _ = monitor.update(pd.DataFrame({"web": [3], "db": [0]}))
        >>> monitor.forget(["web"])
        >>> monitor.keys
        ['db']
        """
        with self._lock():
            self._state = self._state.only(*self._state.roster.without(keys))

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the settings and the state to a file, which is replaced whole or not at all.

        Parameters
        ----------
        file : str or path-like

        Examples
        --------
        >>> fu.Monitor("5min").save("errors.monitor")
        """
        with self._lock():
            files.save(partial(saved.write, self._state), file)

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> "Monitor":
        """Read a file that `save` wrote, in this release or any before it.

        Parameters
        ----------
        file : str or path-like

        Returns
        -------
        Monitor

        Raises
        ------
        ValueError
            If the file is cut off, corrupt, of a newer format or of another kind.

        Examples
        --------
        >>> fu.Monitor("5min").save("errors.monitor")
        >>> fu.Monitor.load("errors.monitor")
        Monitor(every='5min', 0 streams, 0 ticks)
        """
        monitor = cls()
        with open(os.fspath(file), "rb") as opened:
            monitor._state = saved.read(opened, repr(os.fspath(file)))
        return monitor

    def __getstate__(self) -> bytes:
        file = io.BytesIO()
        with self._lock():
            saved.write(self._state, file)
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._state, self._locks = saved.read(io.BytesIO(state), "the pickled monitor"), {}

    def __repr__(self) -> str:
        state = self._state
        every = state.settings.every and str(state.settings.every)
        last = state.timeline.last
        until = "" if last is None else f" up to {state.timeline.clock.in_words(last)}"
        sizes = f"{state.roster.size:,} streams, {state.timeline.ticks:,} ticks"
        return f"Monitor(every={every!r}, {sizes}{until})"
