"""Fits that follow a season."""

import contextlib
from typing import Any

import numpy as np

from fastumed._dask.lazy_fit import fit_lazily
from fastumed._estimators.base import Method
from fastumed._families import as_family
from fastumed._families.base import Family
from fastumed._inputs import adapt
from fastumed._inputs.base import Input
from fastumed._inputs.lazy import LazyInput
from fastumed._inputs.times import as_steps, times_of
from fastumed._results.call import Call
from fastumed._results.fit import Fit
from fastumed._results.seasons import Expected, Slots, positions_on_clock
from fastumed._streams.seasonal import Seasonal, Seasons
from fastumed._util.arguments import as_integer
from fastumed._util.types import NanPolicy


def fit_seasonal(
    x: Any,
    period: Any,
    family: str | Family = "poisson",
    *,
    axis: int | str = 0,
    cycles: int | None = None,
    neighbors: int = 0,
    min_count: int | None = None,
    method: str | Method = "umed",
    exposure: Any = None,
    nan_policy: NanPolicy | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit each slot of a season: the values that lie a whole number of periods apart.

    Parameters
    ----------
    x : array_like
        Counts, as for `fit`, but not a bare sparse matrix. If they have regular times in a
        zone, the slots follow the local clock.
    period : int, str or timedelta
        The length of the season: a number of steps, or a duration such as ``"7D"`` if `x` has
        regular times.
    family : str or Family
        As for `fit`. An estimated dispersion is one for each series, which its slots share.
        With `cycles` it too comes from the past alone.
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
    method, exposure, workers, progress
        As for `fit`.
    nan_policy : {"propagate", "omit", "raise"}, optional
        As for `fit`. The default is ``"omit"`` with `cycles`, and else ``"propagate"``.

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
    >>> fu.fit_seasonal(x, period=2, cycles=3).outliers(x)
    array([False, False, False, False, False, False,  True, False])
    """
    moving, data = cycles is not None, adapt(x)
    policy = ("omit" if moving else "propagate") if nan_policy is None else nan_policy
    call = Call(policy, workers, progress, as_family(family)._seasonal(moving), method, exposure)
    seasons, slots = _seasons(data, data.axis(axis), period, cycles, neighbors, min_count)
    labels = data.labels if moving else data.labels.reduced((seasons.axis,), True)
    placement = Expected(seasons.axis) if moving else slots
    if isinstance(data, LazyInput):
        return fit_lazily(data, (seasons.axis,), call, labels, placement, seasons)
    layout = Seasonal(call.counts(data, seasons.axis), seasons, policy)
    data.check(policy)  # the latest values are in no baseline
    return call.fit(layout, labels, placement)


def _seasons(
    data: Input, axis: int, period: Any, cycles: Any, neighbors: Any, min_count: Any
) -> tuple[Seasons, Slots]:
    steps, length = as_steps("period", period, data, axis), data.shape[axis]
    if not steps <= length:
        raise ValueError(
            f"period={period!r} is longer than the data, which has {length} values along axis "
            f"{axis}; pass more data, or a shorter period"
        )
    if not 0 <= 2 * as_integer("neighbors", neighbors) < steps:
        raise ValueError(f"neighbors must be from 0 to {(steps - 1) // 2}, not {neighbors}")
    if cycles is not None and as_integer("cycles", cycles) < 1:
        raise ValueError(f"cycles must be at least 1, not {cycles}")
    most = (cycles or length) * (2 * neighbors + 1)
    fewest = (most if cycles else 1) if min_count is None else as_integer("min_count", min_count)
    if not 1 <= fewest <= most:
        raise ValueError(f"min_count must be from 1 to {most}, not {min_count}")
    times, origin, positions = times_of(data.labels.index(axis)), None, np.arange(length)
    # With a period in steps, times that are not regular are mere labels.
    with contextlib.suppress(ValueError):
        if times is not None:
            origin = int(times.instants[0]), int(times.clock[0]), times.step(), times.zone
            positions = positions_on_clock(times.clock, *origin[1:3])
    positions -= positions.min() // steps * steps  # a clock may be set back at once
    seasons = Seasons(axis, steps, cycles, int(neighbors), min(fewest, 2**62), positions)
    return seasons, Slots(axis, origin, times is not None)
