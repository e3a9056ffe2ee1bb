"""What an update refuses, and what it takes with a warning."""

import numpy as np

from fastumed._monitor.feed import Feed
from fastumed._monitor.state import State
from fastumed._monitor.timeline import Ticks, Timeline
from fastumed._util.durations import HOUR, Duration

# A gap is suspect if it is so many times all that came before it, and has so many steps.
_SUSPECT_GAP, _SHORTEST_SUSPECT_GAP = 3, 100
# Counted without `start`, a sparse log skips a few periods. Over an hour of them is a pause.
_FEW_PERIODS = 3
_ENOUGH_TO_SHOW_A_STEP = 8  # times; fewer may all lie apart by chance


def check_periods(every: Duration | None, feed: Feed) -> Duration | None:
    """The step, which is the monitor's or else that in which the events were counted."""
    if every and feed.every and every != feed.every:
        raise ValueError(
            f"x is counted every {feed.every}, but the monitor's step is {every}; count it in "
            "the same periods"
        )
    return every or feed.every


def doubts_about(state: State, feed: Feed, ticks: Ticks, after: Timeline) -> list[str]:
    """Sentences on whatever in an update is probably a mistake."""
    doubts = []
    if feed.length and state.exposed not in (None, feed.is_exposed):
        ours, theirs = ("an", "none") if state.exposed else ("no", "one")
        doubts.append(
            f"the monitor's last values had {ours} exposure, but x has {theirs}, so its counts "
            "may be on another scale; pass exposure= in every update, or in none"
        )
    if after.step is None or feed.times is None:
        return doubts
    positions = ticks.positions[ticks.rows >= 0]
    gaps = np.diff(positions, prepend=state.timeline.ticks - 1) - 1
    if feed.length >= _ENOUGH_TO_SHOW_A_STEP and gaps[1:].min() > 0:
        doubts.append(
            f"no two times of x are one step of {after.step} apart; make the monitor with the "
            "step of x as every"
        )
    elif np.any(far := gaps > np.maximum(_SUSPECT_GAP * (positions - gaps), _SHORTEST_SUSPECT_GAP)):
        row = int(far.argmax())
        doubts.append(
            f"x skips {gaps[row]:,} steps up to {feed.times.labels[row]}, far more than the "
            "monitor had seen before; if that time is a stray, load the last saved monitor and "
            "leave it out"
        )
    if feed.gaps_are_zeros and gaps[0] > max(HOUR / after.step.usual, _FEW_PERIODS):
        doubts.append(
            f"x starts {gaps[0]:,} periods after the monitor's next_time, and those count as 0. "
            "Count them with start=monitor.next_time, or if their events are lost, pass "
            "exposure=x.lengths to make them missing"
        )
    return doubts
