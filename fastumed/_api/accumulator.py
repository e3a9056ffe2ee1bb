"""Exact counts of data that arrives in pieces."""

import io
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastumed._estimators.base import Method
from fastumed._families.family import Family
from fastumed._inputs.adapters import adapt
from fastumed._inputs.exposure import refuse_exposure
from fastumed._inputs.groups import grouped_layout
from fastumed._inputs.labels import Labels, MatchingLabels
from fastumed._inputs.matching import check_paired
from fastumed._results.fit import Fit
from fastumed._results.running import Call
from fastumed._scoring.alignment import AlongAxes
from fastumed._streams.accumulator import file as saved
from fastumed._streams.accumulator.backlog import Backlog
from fastumed._streams.grouped import Codes
from fastumed._streams.shards import Shards
from fastumed._streams.unanswered import warn_once
from fastumed._util import files
from fastumed._util.arguments import as_integer, as_positions
from fastumed._util.locks import ProcessLock
from fastumed._util.threads import Runner
from fastumed._util.types import Axis, Floats, NanPolicy


def _remembering(nan_policy: str) -> str:
    """An update keeps the mark of a missing value, so that the fit's policy can still act on it."""
    return "propagate" if nan_policy == "omit" else nan_policy


def _in_order(shards: Shards, labels: list[Any], known: Any) -> Shards:
    """The streams, moved to where their labels are among the known ones."""
    places = {label: place for place, label in enumerate(known)}
    if unseen := [label for label in labels if label not in places]:
        warn_once(
            [
                f"{len(unseen):,} of the streams have labels that the accumulator has not seen, "
                f"such as {unseen[0]!r}, so they were put in the places left over, in order. "
                "Rename them, or pass a plain array"
            ]
        )
        spare = sorted(places[label] for label in places.keys() - set(labels))
        places.update(zip(unseen, spare, strict=True))
    return shards.moved(np.array([places[label] for label in labels]), len(known))


class Accumulator:
    """Counts the values of many streams as they arrive, to be fitted at any time.

    It is exact: its fit is that of all the data at once, however that was split and
    merged. Its size follows the distinct values seen. A call that fails leaves it as
    it was, and threads may share it.

    Parameters
    ----------
    n_streams : int
        The number of streams.

    Examples
    --------
    >>> accumulator = fu.Accumulator(2)
    >>> accumulator.update([[1, 9], [2, 8]])
    >>> accumulator.update_groups([2, 70], stream_ids=[0, 0])
    >>> accumulator.fit().estimate.round(2)
    array([2.16, 8.67])
    """

    def __init__(self, n_streams: int) -> None:
        size = as_integer("n_streams", n_streams)
        if size < 0:
            raise ValueError(f"n_streams must be at least 0, not {size}")
        self._backlog = Backlog(Shards((size,)))
        self._lock = ProcessLock("accumulator")

    @property
    def n_streams(self) -> int:
        """The number of streams.

        Examples
        --------
        >>> fu.Accumulator(3).n_streams
        3
        """
        return self._backlog.shards.size

    @property
    def nbytes(self) -> int:
        """The number of bytes that hold the counts.

        Examples
        --------
        >>> fu.Accumulator(3).nbytes
        0
        """
        return self._settled(Runner()).shards.volume

    def _change(self, change: Callable[[Backlog], Backlog]) -> Backlog:
        with self._lock.held():
            self._backlog = change(self._backlog)
            return self._backlog

    def _add(self, shards: Shards, runner: Runner, labels: list[Any] | None = None) -> None:
        if labels is not None and len(set(labels)) < len(labels):
            labels = None  # repeated labels cannot be matched, so the streams go by position

        def add(backlog: Backlog) -> Backlog:
            known = labels if backlog.labels is None else backlog.labels
            ordered = (
                shards if labels is None or labels == known else _in_order(shards, labels, known)
            )
            return backlog._replace(shards=backlog.shards.merged(ordered, runner), labels=known)

        self._change(add)

    def _settled(self, runner: Runner) -> Backlog:
        return self._change(lambda backlog: backlog.settled(runner))

    def update(
        self,
        x: Any,
        axis: Axis = 0,
        *,
        exposure: None = None,
        nan_policy: NanPolicy = "omit",
        workers: int | None = None,
        progress: bool = False,
    ) -> None:
        """Add values to every stream.

        Parameters
        ----------
        x : array_like
            Counts, as for `fit`. The axes other than `axis` hold the streams, in C order.
            Labelled streams are matched with those of the first labelled update.
        axis : int, str, tuple or None
            The axes along which each stream's new values lie.
        exposure : None
            Not offered, as the counts alone could not give the exact fit.
        nan_policy : {"omit", "propagate", "raise"}
            Unless it is ``"raise"``, a stream remembers that it met a missing value, and the
            policy given to `Accumulator.fit` decides what that does.
        workers, progress
            As for `fit`.

        Examples
        --------
        >>> accumulator = fu.Accumulator(2)
        >>> accumulator.update([[1, 2, 2], [9, 8, 9]], axis=1)
        >>> accumulator.fit().n
        array([3, 3])
        """
        refuse_exposure(exposure, "an Accumulator")
        data, runner = adapt(x), Call(nan_policy, workers, progress).runner
        axes = data.axes(axis)
        layout = data.layout(axes, _remembering(nan_policy), in_memory_order=False)
        if layout.size != self.n_streams:
            raise ValueError(
                f"x has shape {data.shape}, which along axis {axis} gives {layout.size} streams, "
                f"but the accumulator has {self.n_streams}. For one value a stream, pass axis=()."
            )
        self._add(Shards.of(layout, runner), runner, data.labels.reduced(axes, False).of_streams())

    def update_groups(
        self,
        values: Any,
        stream_ids: Any,
        *,
        exposure: None = None,
        nan_policy: NanPolicy = "omit",
        workers: int | None = None,
        progress: bool = False,
    ) -> None:
        """Add each value to the stream that is named beside it.

        Over many calls, the cost follows the number of values and not the number of streams.

        Parameters
        ----------
        values : array_like
            Flat counts.
        stream_ids : array_like of int
            For each value, a stream in ``range(n_streams)``.
        exposure, nan_policy, workers, progress
            As for `update`.

        Examples
        --------
        >>> accumulator = fu.Accumulator(2)
        >>> accumulator.update_groups([9, 1, 2], stream_ids=[1, 0, 0])
        >>> accumulator.fit().n
        array([2, 1])
        """
        runner = Call(nan_policy, workers, progress).runner
        refuse_exposure(exposure, "an Accumulator")
        check_paired(values=values, stream_ids=stream_ids)
        ids = as_positions("stream_ids", stream_ids)
        if ids.ndim != 1:
            raise ValueError(f"stream_ids must be flat, not of shape {ids.shape}")
        if ids.size and not 0 <= int(ids.min()) <= int(ids.max()) < self.n_streams:
            place = int(np.argmax((ids < 0) | (ids >= np.uint64(self.n_streams))))
            raise ValueError(
                f"stream_ids must lie in range({self.n_streams}), but found {ids[place]} at "
                f"position {place}"
            )
        # A few values wait in the backlog, as merging them at once would visit every stream.
        if self._backlog.takes(len(ids)) and (data := adapt(values)).shape == ids.shape:
            data.check(nan_policy)
            counts = data.counts()
            self._change(lambda backlog: backlog.added(counts, ids, runner))
            return
        codes = Codes(ids, self.n_streams, np.asarray)
        layout, _ = grouped_layout(
            adapt(values), codes, _remembering(nan_policy), runner, keep_empty=True
        )
        self._add(Shards.of(layout, runner), runner)

    def merge(self, other: "Accumulator", *, workers: int | None = None) -> None:
        """Add all that another accumulator has seen, leaving that one as it is.

        Parameters
        ----------
        other : Accumulator
            With the same number of streams, which are matched by label if both have labels.
        workers : int, optional
            As for `fit`.

        Examples
        --------
        >>> monday, tuesday = fu.Accumulator(1), fu.Accumulator(1)
        >>> monday.update([1, 2])
        >>> tuesday.update([2, 70])
        >>> monday.merge(tuesday)
        >>> monday.fit().umed
        array([2.])
        """
        if not isinstance(other, Accumulator):
            raise TypeError(
                f"other must be an Accumulator, not {type(other).__name__}; use update for values"
            )
        if other.n_streams != self.n_streams:
            raise ValueError(
                f"cannot merge {other.n_streams} streams into {self.n_streams}; "
                "make other with the same n_streams"
            )
        runner = Runner(workers)
        settled = other._settled(runner)
        self._add(settled.shards, runner, settled.labels)

    def fit(
        self,
        family: str | Family | None = None,
        *,
        exposure: None = None,
        method: str | Method | None = None,
        nan_policy: NanPolicy = "omit",
        workers: int | None = None,
        progress: bool = False,
    ) -> Fit[Floats]:
        """Fit all that has been seen so far.

        Parameters
        ----------
        family, method, nan_policy, workers, progress
            As for `fit`.
        exposure : None
            As for `update`.

        Returns
        -------
        Fit
            Its `Fit.pvalues` and `Fit.outliers` take a stream a column.

        Examples
        --------
        >>> accumulator = fu.Accumulator(1)
        >>> accumulator.update([0, 0, 1, 2, 5, 300])
        >>> accumulator.fit("geometric").estimate.round(3)
        array([2.414])
        """
        refuse_exposure(exposure, "an Accumulator")
        call = Call(nan_policy, workers, progress, family, method)
        shards, _, _, known = self._settled(call.runner)
        if nan_policy == "raise" and (stream := shards.first_missing()) is not None:
            raise ValueError(
                f"stream {stream} met a missing value, and nan_policy is 'raise'. "
                "Pass nan_policy='omit' to leave missing values out."
            )
        layout = Shards(shards.grid.shape, shards.shards, omit=nan_policy == "omit")
        labels = (
            Labels() if known is None else MatchingLabels([np.fromiter(known, object, len(known))])
        )
        return call.fit(layout, labels, AlongAxes((0,)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the counts to a file, which is replaced whole or not at all.

        Parameters
        ----------
        path : str or path-like

        Examples
        --------
        >>> fu.Accumulator(3).save("errors.fumed")
        """
        files.save(partial(saved.write, self._settled(Runner())), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Accumulator":
        """Read a file that `save` wrote, in this release or any before it.

        Parameters
        ----------
        path : str or path-like

        Returns
        -------
        Accumulator

        Raises
        ------
        ValueError
            If the file is cut off, corrupt, of a newer format or of another kind.

        Examples
        --------
        >>> fu.Accumulator(3).save("errors.fumed")
        >>> fu.Accumulator.load("errors.fumed").n_streams
        3
        """
        accumulator = cls(0)
        with open(os.fspath(path), "rb") as file:
            accumulator._backlog = saved.read(file, repr(os.fspath(path)))
        return accumulator

    def __getstate__(self) -> bytes:
        file = io.BytesIO()
        saved.write(self._settled(Runner()), file)
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._backlog = saved.read(io.BytesIO(state), "the pickled accumulator")
        self._lock = ProcessLock("accumulator")

    def __repr__(self) -> str:
        return f"Accumulator(n_streams={self.n_streams})"
