"""Fits that follow a season."""

from typing import Any

import numpy as np

from fastumed._api.lengths import as_steps, duration_and_times
from fastumed._api.typed import typed_by_input
from fastumed._estimators.base import Method
from fastumed._families.family import Family
from fastumed._inputs.adapters import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.cadence import cadence_of
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.times import times_of
from fastumed._results.fit import Fit
from fastumed._results.lazy_fit import fit_lazily
from fastumed._results.running import Call
from fastumed._scoring.seasons import Expected, Slots
from fastumed._streams.seasonal import Seasonal, Seasons
from fastumed._util.arguments import as_integer
from fastumed._util.durations import is_duration
from fastumed._util.types import Integers, NanPolicy


@typed_by_input
def fit_seasonal(
    x: Any,
    period: Any,
    family: str | Family | None = None,
    *,
    axis: int | str = 0,
    cycles: int | None = None,
    neighbors: int = 0,
    min_count: int | None = None,
    method: str | Method | None = None,
    exposure: Any = None,
    nan_policy: NanPolicy = "omit",
    workers: int | None = None,
    progress: bool = False,
) -> Fit[Any]:
    """Fit each slot of a season: the values that lie a whole number of periods apart.

    Parameters
    ----------
    x : array_like
        Counts, as for `fit`, but not a bare sparse matrix. If they have regular times in a
        zone, the slots follow the local clock.
    period : int, str or timedelta
        The length of the season: a number of steps, or a duration such as ``"7D"`` or ``"1y"`` if
        `x` has regular times. Months and years keep to the calendar.
    family : str or Family, optional
        As for `fit`. An estimated dispersion is one for each series, which its slots share.
        With `cycles` it too comes from the past alone. A correlation is one for each slot.
    axis : int or str
        The axis of time.
    cycles : int, optional
        Give a moving baseline, whose entry t comes from the same slot of this many earlier
        periods. It is the expectation for ``x[t]``, and nothing from t on affects it.
    neighbors : int
        Also use this many slots on either side.
    min_count : int, optional
        An entry with fewer values than this gives NaN and no warning. With `cycles` the
        default is all of them.
    method, exposure, nan_policy, workers, progress
        As for `fit`.

    Returns
    -------
    Fit
        With `cycles`, its fields are shaped and labelled like `x`. Without, they have an entry
        for each slot along `axis`, and slot 0 is that of the first value.

    Examples
    --------
    >>> x = [2, 30, 3, 28, 2, 31, 90, 29]
    >>> fu.fit_seasonal(x, period=2).estimate.round(1)
    array([ 2.7, 29.7])
    >>> fu.fit_seasonal(x, 2, "poisson", cycles=3).outliers(x)
    array([False, False, False, False, False, False,  True, False])
    """
    moving, data = cycles is not None, adapt(x, exposure)
    call = Call(
        nan_policy, workers, progress, family, method, exposure, "cycles" if moving else "slots"
    )
    number = data.axis(axis)
    steps, slots, positions = _slots(call, data, number, period)
    seasons = _seasons(number, steps, positions, cycles, neighbors, min_count)
    labels = data.labels if moving else data.labels.reduced((seasons.axis,), True)
    alignment = Expected(seasons.axis) if moving else slots
    if isinstance(data, LazyInput):
        return fit_lazily(data, (seasons.axis,), call, labels, alignment, seasons)
    layout = Seasonal(call.counts(data, seasons.axis), seasons, nan_policy)
    data.check(nan_policy)  # the latest values are in no baseline
    return call.fit(layout, labels, alignment)


def _slots(call: Call, data: Input, axis: int, period: Any) -> tuple[int, Slots, Integers]:
    """The period in steps, how new values find their slots, and each fitted value's position."""
    length, months, cadence = data.shape[axis], 0, None
    if np.isnan(length):  # as Dask gives an unknown one
        raise ValueError("a season needs the length of x; call x.compute_chunk_sizes() first")
    times: Any = times_of(data.labels.index(axis))
    if is_duration(period):
        duration, times = duration_and_times("period", period, data, axis)
        cadence, months = cadence_of(times), duration.months
        steps = cadence.steps_in("period", duration)
    else:
        steps = as_steps("period", period)
        try:
            cadence = cadence_of(times) if times is not None and length > 1 else None
        except ValueError as error:
            call.notes = [
                f"period={steps} counts rows, so the slots may slip: {str(error).rstrip('.')}"
            ]
    positions = (
        np.arange(length) if cadence is None else cadence.positions(times.wall_times, months)
    )
    if steps > max(length, positions.max(initial=0) + 1):
        raise ValueError(
            f"period={period!r} is longer than the data, which has {length} values along axis "
            f"{axis}; pass more data, or a shorter period"
        )
    call.step = cadence and cadence.step
    positions -= positions.min() // steps * steps  # a clock may be set back at once
    return steps, Slots(axis, cadence, times is not None, months), positions


def _seasons(
    axis: int, steps: int, positions: Integers, cycles: Any, neighbors: Any, min_count: Any
) -> Seasons:
    if not 0 <= 2 * as_integer("neighbors", neighbors) < steps:
        raise ValueError(f"neighbors must be from 0 to {(steps - 1) // 2}, not {neighbors}")
    if cycles is not None and as_integer("cycles", cycles) < 1:
        raise ValueError(f"cycles must be at least 1, not {cycles}")
    most = (cycles or len(positions)) * (2 * neighbors + 1)
    fewest = (most if cycles else 1) if min_count is None else as_integer("min_count", min_count)
    if not 1 <= fewest <= most:
        raise ValueError(f"min_count must be from 1 to {most}, not {min_count}")
    return Seasons(axis, steps, cycles, int(neighbors), min(fewest, 2**62), positions)
