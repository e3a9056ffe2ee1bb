"""Live alerts for many streams."""

import datetime as dt
import io
import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from fastumed._inputs.events import EventCounts
from fastumed._inputs.long import Roles
from fastumed._monitor import file as saved
from fastumed._monitor import tables
from fastumed._monitor.advance import advance, bands_of, next_band
from fastumed._monitor.feed import Feed
from fastumed._monitor.long_feed import LongFeed
from fastumed._monitor.settings import DEFAULT_MIN_CHANGE, MonitorSettings, as_settings
from fastumed._monitor.state import State
from fastumed._monitor.wide_feed import EventFeed, WideFeed
from fastumed._util import files
from fastumed._util.locks import ProcessLock
from fastumed._util.threads import Runner
from fastumed._util.types import Alternative, Library


class Bands(NamedTuple):
    """What a monitor expects of some values, and the least and the greatest that open nothing."""

    expected: Any
    low: Any
    high: Any


def feed_of(
    state: State,
    x: Any,
    axis: Any = 0,
    exposure: Any = None,
    time: Any = None,
    by: Any = None,
    column: Any = None,
    workers: int | None = None,
) -> Feed:
    """Return the reader that suits the arguments of an update."""
    how = state.unit, state.settings.fractional
    if time is None and by is None and column is None:
        if isinstance(x, EventCounts):
            return EventFeed(x, axis, exposure, *how, state.waiting)
        return WideFeed(x, axis, exposure, *how)
    if axis != 0:
        raise ValueError("a long table has its times in the column time=; leave axis out")
    last = state.roster.last_match and state.roster.last_match.streams
    return LongFeed(x, Roles.of(column, by, exposure, time), *how, last, Runner(workers))


class Monitor:
    """Watches streams of counts as they arrive, and reports each stretch of trouble once.

    It learns each stream's level, seasons and dispersion in a state of fixed size. However the
    values are cut into updates, the incidents are the same. A call that fails leaves it as it was,
    one that is interrupted is taken whole or not at all, and threads may share it.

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
        How long the level remembers. By default it is a day, kept within 190 to 1,440 steps.
    min_change, min_excess : float
        No incident opens for a change under this share of the expectation, or of fewer events.
    expire : duration or number of steps, optional
        A stream that has no value for so long is forgotten, unless it has an open incident.
    fractional : bool
        Take any number from 0 up as a count, as Prometheus' ``increase`` gives.
    timezone : str or tzinfo, optional
        The zone whose clock the seasons follow, such as ``"Europe/Berlin"``. Times without a zone
        are then taken as UTC. By default the seasons follow the clock of the first times.

    Notes
    -----
    Each of these can be read as an attribute, and `configure` changes those that can change.

    Examples
    --------
    >>> x = np.random.default_rng(0).poisson(20, (600, 3))
    >>> x[500:503, 1] = 90
    >>> monitor = fu.Monitor("5min")
    >>> monitor.update(x)[["stream", "start", "end", "kind", "count"]]
       stream  start  end   kind  count
    0       1    500  526  spike     90
    """

    def __init__(
        self,
        every: Any = None,
        *,
        seasons: Sequence[Any] | None = None,
        alpha: float = 1e-4,
        alternative: Alternative = "two-sided",
        memory: Any = None,
        min_change: float = DEFAULT_MIN_CHANGE,
        min_excess: float = 0,
        expire: Any = None,
        fractional: bool = False,
        timezone: str | dt.tzinfo | None = None,
    ) -> None:
        least = {"min_change": min_change, "min_excess": min_excess}
        changeable = {"alpha": alpha, "alternative": alternative, "expire": expire, **least}
        settings = as_settings(every, seasons, memory, fractional, timezone, **changeable)
        self._state = State.first(settings)
        self._lock = ProcessLock("monitor")

    def __getattr__(self, name: str) -> Any:
        if name in MonitorSettings._fields:
            return self._state.settings.as_argument(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in MonitorSettings._fields:
            raise AttributeError(
                f"a monitor's {name} cannot be assigned; configure({name}=...) changes a setting "
                "that can change, and any other needs a new monitor"
            )
        super().__setattr__(name, value)

    def _settled(self) -> State:
        """Return the state, to a caller that holds the lock. Replacing it is the only change."""
        self._state.roster.settle()
        return self._state

    def update(
        self,
        x: Any,
        *,
        axis: int | str | tuple[()] = 0,
        exposure: Any = None,
        time: Any = None,
        by: Any = None,
        column: Any = None,
        allow_gap: bool = False,
        library: Library | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Any:
        """Take the next values, and return the incidents that opened or closed in them.

        Parameters
        ----------
        x : array_like, table or EventCounts
            Counts, as for `fit`, of one tick or many. Labelled streams are matched by label,
            and a new one is silent for its first 32 values. In `EventCounts`, an absent key or
            a skipped period is 0; elsewhere it is missing, as NaN is. A polars or Arrow table
            may have one column of times. A last period that is not over is left for a later call.
        axis : int, str or ()
            The axis along which time runs. With ``()``, `x` is one value for each stream.
        exposure : array_like, optional
            As for `fit`, or the name of a long table's column. A value whose exposure is 0 or NaN
            is missing. By default it is 1, or the periods' lengths for `EventCounts`.
        time, by, column : optional
            For a long table, its columns of times, of keys and of counts. It has at most one row
            for each time and key.
        allow_gap : bool
            Take times that skip over a week and over ten steps. Otherwise those are refused as
            wrong, unless `x` goes on after the gap for as long again.
        library : {"pandas", "polars", "pyarrow", "numpy"}, optional
            That of the table. By default it is that of `x`, or else the first that is installed.
        workers, progress
            As for `fit`.

        Returns
        -------
        table
            The stream's labels; ``start`` and ``end``, the times or positions at which the
            incident opened and closed (``end`` is missing while it is open); its ``kind``
            (``"spike"``, ``"dip"``, ``"rise"`` or ``"fall"``); the ``count``, the
            ``expected`` count and the evidence, ``score``, at its start; its ``last`` trouble;
            the ``peak`` count, with its ``peak_expected``; the ``excess`` of all its counts; and
            its ``outcome`` (``"recovered"``, ``"accepted"`` or ``"replaced"``) once it has closed.

        Raises
        ------
        ValueError
            For a value that is no count, or a time that was already seen or lies far beyond the
            rest.

        Examples
        --------
        >>> monitor = fu.Monitor()
        >>> len(monitor.update(np.full((100, 2), 10)))
        0
        >>> monitor.update([[9, 70]]).round().loc[:, :"expected"]
           stream  start   end   kind  count  expected
        0       1    100  <NA>  spike     70      10.0
        """
        with self._lock.held():
            feed = feed_of(self._settled(), x, axis, exposure, time, by, column, workers)
            state, news = advance(self._state, feed, workers, progress, allow_gap)
            table = tables.incident_table(state, news, library)
            self._state = state.without_expired()
            return table

    def bands(
        self,
        x: Any,
        *,
        axis: int | str | tuple[()] = 0,
        exposure: Any = None,
        time: Any = None,
        by: Any = None,
        column: Any = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Bands:
        """What `update` would expect of each of the next values. The monitor does not change.

        Parameters
        ----------
        x, axis, exposure, time, by, column, workers, progress
            As for `update`.

        Returns
        -------
        expected, low, high
            A named tuple of three, each shaped and labelled like `x`, or like a long table's
            column. A value opens a spike or a dip exactly if it is over ``high`` or under ``low``.
            The limits are NaN while a stream is too young to alarm.

        Examples
        --------
        >>> expected, low, high = fu.Monitor().bands([100] * 500)
        >>> print(expected[-1].round(), low[-1].round(-1), high[-1].round(-1))
        100.0 50.0 160.0
        """
        with self._lock.held():
            feed = feed_of(self._settled(), x, axis, exposure, time, by, column, workers)
            bands = bands_of(self._state, feed, workers, progress)
        return Bands(*map(feed.like, bands, Bands._fields))

    def status(self, library: Library | None = None) -> Any:
        """A table with a row for each stream.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow", "numpy"}, optional
            By default that of the last update's counts.

        Returns
        -------
        table
            The stream's labels; ``expected``, ``low`` and ``high``, as `bands` gives them for the
            next tick and one unit of exposure; ``last_seen``, the time or position of its last
            value; and whether an incident is ``open``.

        Examples
        --------
        >>> monitor = fu.Monitor()
        >>> _ = monitor.update([[100, 100]] * 500 + [[100, 0]])
        >>> monitor.status()[["stream", "last_seen", "open"]]
           stream  last_seen   open
        0       0        500  False
        1       1        500   True
        """
        with self._lock.held():
            return tables.status_table(self._settled(), next_band(self._state), library)

    def configure(self, **settings: Any) -> None:
        """Change some settings, and keep all that was learnt.

        Parameters
        ----------
        **settings
            Any of `alpha`, `alternative`, `min_change`, `min_excess` and `expire`.

        Examples
        --------
        >>> monitor = fu.Monitor("5min")
        >>> monitor.configure(alpha=1e-6, expire="2h")
        >>> monitor.alpha, monitor.expire
        (1e-06, '2h')
        """
        with self._lock.held():
            self._state = self._state._replace(settings=self._state.settings.changed(**settings))

    @property
    def next_time(self) -> dt.datetime | None:
        """The time at which the next update starts, or None while the monitor cannot know it.

        It allows for changes of the clock, which adding the step to `last_time` does not.

        Examples
        --------
        >>> import pandas as pd
        >>> monitor = fu.Monitor("1h")
        >>> _ = monitor.update(pd.Series(3, pd.date_range("2026-03-01", periods=5, freq="1h")))
        >>> print(monitor.next_time)
        2026-03-01 05:00:00
        """
        timeline = self._state.timeline
        following = timeline.following(1)
        return None if following is None else timeline.clock.time(int(following[0]))

    @property
    def last_time(self) -> dt.datetime | None:
        """The time of the last tick, or None if there was none or it had no time.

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
        with self._lock.held():
            return tables.incident_table(self._settled(), self._state.open_incidents, library)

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
        with self._lock.held():
            return tables.labelled_rates(self._settled(), next_band(self._state)[0])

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
        with self._lock.held():
            return self._settled().roster.keys()

    def forget(self, keys: Any) -> None:
        """Drop streams that are gone for good, with their open incidents.

        A key that comes back starts anew.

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
        with self._lock.held():
            self._state = self._settled().without(self._state.roster.slots_of(keys))

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the settings and the state to a file, which is replaced whole or not at all.

        Parameters
        ----------
        file : str or path-like

        Examples
        --------
        >>> fu.Monitor("5min").save("errors.monitor")
        """
        with self._lock.held():
            files.save(partial(saved.write, self._settled()), file)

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
        with self._lock.held():
            saved.write(self._settled(), file)
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._state = saved.read(io.BytesIO(state), "the pickled monitor")
        self._lock = ProcessLock("monitor")

    def __repr__(self) -> str:
        state = self._state
        every = state.settings.every and str(state.settings.every)
        last = state.timeline.last
        until = "" if last is None else f" up to {state.timeline.clock.in_words(last)}"
        streams = state.roster.size - len(state.roster.vacant)
        sizes = f"{streams:,} streams, {state.timeline.ticks:,} ticks"
        return f"Monitor(every={every!r}, {sizes}{until})"
