"""What a monitor thought of one stream at each of its values, for a picture."""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.monitor.step import LANES
from fastumed._monitor.feed import Feed
from fastumed._monitor.incidents import KINDS, STILL_OPEN, reported
from fastumed._monitor.settings import Settings
from fastumed._monitor.state import State
from fastumed._util.types import Array, Floats

_SILENT_VALUES = 32


class History(NamedTuple):
    """A value from `low` to `high` is no spike or dip. An incident is its kind and two rows."""

    positions: Array
    counts: Floats
    expected: Floats
    low: Floats
    high: Floats
    incidents: list[tuple[str, int, int]]


def _limit(mean: Floats, a: Floats, bar: Floats, far: Floats) -> Floats:
    """The count, between the mean and `far`, whose evidence equals the bar."""
    near = mean
    for _ in range(60):
        x = (near + far) / 2
        evidence = x * np.log(x / mean) - (x + 1 / a) * np.log((1 + a * x) / (1 + a * mean))
        near, far = np.where(evidence < bar, x, near), np.where(evidence < bar, far, x)
    return near


def history_of(x: Any, exposure: Any, settings: Settings) -> History:
    feed, state = Feed(x, 0, exposure, None), State.first(settings)
    if np.prod(feed.shape) != 1 or not feed.length:
        raise ValueError(
            f"pass the values of one stream, not {feed.length} of each of shape {feed.shape}; "
            "EventCounts.select gives those of one key"
        )
    ticks = state.timeline.extended(feed.length, feed.times, settings.every or feed.every)
    trace = np.empty((len(ticks.rows), 4, LANES), np.float32)
    found = reported(state.updated(feed, ExitStack(), trace=trace)[1], settings.alternative)
    rate, a, *habits = trace[ticks.rows >= 0, :, 0].T.astype(np.float64)
    values, exposures = feed.block((0, feed.length))
    counts, each = values[:, 0], 1.0 if exposures is None else exposures[:, 0]
    present = (each > 0) & ~np.isnan(counts)
    shown = present & (np.cumsum(present) > _SILENT_VALUES)
    mean = np.where(shown, np.maximum(rate * each, 1e-6), np.nan)
    spike_bar, dip_bar = (settings.constants()["bar"] + habit for habit in habits)
    far = 4 * (mean + (1 + a * mean) * spike_bar)
    high, low = _limit(mean, a, spike_bar, far), _limit(mean, a, dip_bar, 0 * mean)

    positions = stamps = np.arange(feed.length)
    if feed.times is not None:
        positions, stamps = feed.times.labels, feed.times.instants
    ends = np.where(found["end"] == STILL_OPEN, stamps[-1], found["end"])
    rows = np.searchsorted(stamps, [found["start"], ends]).tolist()
    incidents = list(zip(KINDS[found["kind"]].tolist(), *rows, strict=True))
    return History(positions, np.where(present, counts, np.nan), mean, low, high, incidents)
