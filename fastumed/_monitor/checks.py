"""What an update refuses, and what it takes with a warning."""

import math

import numpy as np

from fastumed._monitor.feed import Feed
from fastumed._monitor.state import State
from fastumed._monitor.timeline import Ticks, Timeline
from fastumed._util.durations import HOUR, WEEK, Duration

# No weekend or holiday is as long as a week. At a coarse step, a few lost values are no stray.
_STEPS_IN_LONG_GAP = 10
# Every stream is taken through every tick. Beyond both of these, that is not what the rows need.
_MOST_CELLS, _MOST_CELLS_IN_ROW = 100_000_000, 1000
# Counted without `start`, a sparse log skips a few periods. Over an hour of them is a pause.
_FEW_PERIODS = 3
_ENOUGH_TO_SHOW_A_STEP = 8  # times; fewer may all lie apart by chance


def check_feed(state: State, feed: Feed) -> Duration | None:
    """Return the step, which is the monitor's or else that in which the events were counted."""
    every, zone = state.settings.every, state.settings.timezone
    if every and feed.every and every != feed.every:
        raise ValueError(
            f"x is counted every {feed.every}, but the monitor's step is {every}; count it in "
            "the same periods"
        )
    if zone and feed.length and feed.times is None and state.timeline.last is None:
        raise ValueError(
            f"the monitor keeps its seasons by the clock of {zone}, but x has no times; pass it "
            "with its times, or make the monitor without timezone="
        )
    keys = math.prod(feed.streams.shape)
    if feed.rows and feed.length * keys > max(_MOST_CELLS, _MOST_CELLS_IN_ROW * feed.rows):
        raise ValueError(
            f"x has {feed.length:,} times and {keys:,} keys in only {feed.rows:,} rows. Over "
            f"{_MOST_CELLS:,} pairs of a time and a key, a monitor needs a row for one in "
            f"{_MOST_CELLS_IN_ROW:,}. Add up the counts by a key that lasts, or set expire= and "
            "pass a shorter span of time in each call."
        )
    return every or feed.every


def check_gaps(before: Timeline, feed: Feed, after: Timeline) -> None:
    """Refuse a time far beyond the rest, as every true time would then be too early.

    A long gap is believed if x goes on after it for as long again.
    """
    if feed.times is None or not feed.length or after.anchor is None:
        return
    instants = feed.stated_times(feed.times.instants)
    instants = instants if before.last is None else np.r_[before.last, instants]
    times = instants.astype(np.float64)
    gaps = np.diff(times)
    if after.step:  # or the mean of the earlier gaps, as in a log of rare events
        step = np.maximum((times[:-1] - times[0]) / np.arange(len(gaps)).clip(1), after.step.usual)
    else:  # that mean stands for the step, once there is one
        earlier = np.arange(after.ticks - len(times), after.ticks - 1)
        spanned = times[:-1] - after.anchor
        step = np.where(spanned > 0, spanned / earlier.clip(1), np.inf)
    skipped = gaps - step
    is_far = (skipped > WEEK) & (skipped > _STEPS_IN_LONG_GAP * step)
    for place in np.flatnonzero(is_far & (gaps > times[-1] - times[1:]))[:1]:
        early, late = map(after.clock.in_words, instants[place : place + 2].tolist())
        raise ValueError(
            f"the times jump from {early} to {late}, so one of those is probably wrong, and "
            "nothing was taken. Correct or drop the wrong rows. If the gap is real, repeat this "
            "update with allow_gap=True."
        )


def warnings_about(state: State, feed: Feed, ticks: Ticks, after: Timeline) -> list[str]:
    """Return a sentence on each thing in an update that is probably a mistake."""
    sentences = []
    if feed.length and state.exposed not in (None, feed.is_exposed):
        ours, theirs = ("an", "none") if state.exposed else ("no", "one")
        sentences.append(
            f"the monitor's last values had {ours} exposure, but x has {theirs}, so its counts "
            "may be on another scale; pass exposure= in every update, or in none"
        )
    if feed.starts_late and (state.timeline.ticks or (state.waiting and not feed.length)):
        sentences.append(
            "x is not known to cover its first period, which is therefore missing; count the log "
            "with start=monitor.next_time, and with all its events since then"
        )
    if after.step is None or feed.times is None or not feed.length:
        return sentences
    positions = ticks.positions[ticks.rows >= 0]
    gaps = np.diff(positions, prepend=state.timeline.ticks - 1) - 1
    if feed.length >= _ENOUGH_TO_SHOW_A_STEP and gaps[1:].min() > 0:
        sentences.append(
            f"no two times of x are one step of {after.step} apart; make the monitor with the "
            "step of x as every"
        )
    is_pause = gaps[0] > max(HOUR / after.step.usual, _FEW_PERIODS)
    if is_pause and feed.gaps_are_zeros and not feed.starts_late:
        sentences.append(
            f"x starts {gaps[0]:,} periods after the monitor's next_time, and those count as 0. "
            "Count them with start=monitor.next_time, or if their events are lost, pass "
            "exposure=x.lengths to make them missing"
        )
    return sentences
