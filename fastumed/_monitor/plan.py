"""Where an update's ticks lie in time and in the seasons."""

from typing import NamedTuple

import numpy as np

from fastumed._inputs.clock import Clock, zone_named
from fastumed._kernels.monitor.step import WEEKS_KEPT
from fastumed._monitor.settings import MonitorSettings
from fastumed._monitor.timeline import Ticks, Timeline
from fastumed._util.durations import WEEK
from fastumed._util.types import Array, Flags, Floats, Integers, Span


class TickPlan(NamedTuple):
    """What the kernel is told of each of some ticks."""

    rows: Integers  # counted from the first that these ticks have, or -1 in a gap
    stamps: Integers
    elapsed: Array  # steps since the tick before
    weeks: Integers  # that have begun since then
    exposures: Array  # of a stream that the update has none for
    offsets: Array  # from the middle of the shortest season's box
    left: Integers  # for each season, the box of the tick before
    entered: Integers
    turns: Flags  # whether a visit to that starts
    wraps: Flags  # whether the season begins anew

    def boxes_left(self) -> list[list[int]]:
        """Return, for each season, the boxes whose visits end, which the kernel writes to."""
        pairs = zip(self.left.T, self.turns.T, strict=True)
        return [list(set(left[turns].tolist())) for left, turns in pairs]


def plan_of(
    settings: MonitorSettings,
    before: Timeline,
    ticks: Ticks,
    after: Timeline,
    exposures: Floats,
    span: Span,
) -> tuple[TickPlan, Span]:
    """Return the plan of a span of an update's ticks, and the rows that those have."""
    start, part, seasons = span[0], slice(*span), settings.seasons
    # These begin with the tick before, or with the first one again if there was none.
    last = ticks.stamps[0] if before.last is None else before.last
    stamps = np.append(ticks.stamps[start - 1] if start else last, ticks.stamps[part])
    first = ticks.positions[start - 1] if start else before.ticks - 1
    positions = np.append(first, ticks.positions[part])
    elapsed, positions = np.diff(positions), positions.clip(0)

    wall_times, weeks = None, positions // (WEEK / settings.usual_step)
    if after.last is not None and settings.every:
        clock = Clock(zone_named(settings.timezone)) if settings.timezone else after.clock
        wall_times, weeks = clock.wall_times(stamps), stamps // WEEK
    step = settings.every.nanoseconds if settings.every else 0
    places = seasons.places(positions, wall_times, step)
    boxes = places.astype(np.int64)
    left, entered, steps = boxes[:-1], boxes[1:], seasons.box_steps()
    turns = (left != entered) | (elapsed[:, None] > steps.clip(1))

    rows = ticks.rows[part]
    given = rows[rows >= 0]
    taken = (int(given[0]), int(given[-1]) + 1) if len(given) else (0, 0)
    return TickPlan(
        np.maximum(rows - taken[0], -1),
        stamps[1:],
        elapsed.astype(np.float32),
        np.diff(weeks).clip(0, WEEKS_KEPT).astype(np.int64),
        exposures[part].astype(np.float32),
        ((places - boxes)[1:, :1].sum(axis=1) - 0.5).astype(np.float32),
        left,
        entered,
        turns,
        turns & ((entered <= left) | (elapsed[:, None] > steps * seasons.sizes)),
    ), taken
