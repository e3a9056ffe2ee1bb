"""What a new monitor thinks of one stream at each of its values, for a picture."""

from typing import Any, NamedTuple

import numpy as np

from fastumed._monitor.advance import advance
from fastumed._monitor.incidents import KINDS, STILL_OPEN, reported
from fastumed._monitor.monitor import Monitor, feed_of
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats


class History(NamedTuple):
    """An incident is its kind, and the rows at which it starts and ends."""

    positions: Array
    counts: Floats
    expected: Floats
    low: Floats
    high: Floats
    incidents: list[tuple[str, int, int]]


def history_of(monitor: Monitor, x: Any, exposure: Any) -> History:
    """Replay one stream from a monitor's state, and return all that a plot shows."""
    state = monitor._state
    feed = feed_of(state, x, exposure=exposure)
    if np.prod(feed.streams.shape) != 1 or not feed.length:
        raise ValueError(
            f"pass the values of one stream, not {feed.length} of each of shape "
            f"{feed.streams.shape}; EventCounts.select gives those of one key"
        )
    bands = np.empty((3, feed.length, 1))
    found = reported(
        advance(state, feed, allow_gap=True, bands=bands)[1], state.settings.alternative
    )
    counts, exposures = feed.block((0, feed.length), Runner(1))
    counts = counts if exposures is None else np.where(exposures > 0, counts, np.nan)

    positions = stamps = np.arange(feed.length)
    if feed.times is not None:
        positions, stamps = feed.times.labels, feed.times.instants
    ends = np.where(found["end"] == STILL_OPEN, stamps[-1], found["end"])
    rows = np.searchsorted(stamps, [found["start"], ends]).tolist()
    incidents = list(zip(KINDS[found["kind"]].tolist(), *rows, strict=True))
    expected, low, high = bands[..., 0]
    return History(positions, counts[:, 0], expected, low, high, incidents)
