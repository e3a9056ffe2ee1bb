"""How an update takes a monitor from one state to the next."""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from fastumed._kernels.monitor.step import EVENT, TILE_WIDTH, TickRun
from fastumed._monitor import incidents
from fastumed._monitor.checks import check_periods, doubts_about
from fastumed._monitor.feed import Feed, OneTick
from fastumed._monitor.settings import CONSTANTS
from fastumed._monitor.state import State
from fastumed._monitor.storage import Storage, tiles_for
from fastumed._monitor.timeline import Ticks, Timeline
from fastumed._streams.unanswered import warn_once
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Flags, Floats, Integers, Span

_BLOCK = 2**20  # values that are read at once, unless a few ticks have more
_TASK = 2**16  # values that a thread takes at once


class TickPlan(NamedTuple):
    """What the kernel is told of each tick."""

    rows: Integers
    stamps: Integers
    elapsed: Array  # steps since the tick before
    exposures: Array  # of a stream that the update has none for
    offsets: Array  # from the middle of the shortest season's box
    left: Integers  # for each season, the box of the tick before
    entered: Integers
    turns: Flags  # whether a visit to that starts

    def part(self, span: Span) -> tuple["TickPlan", Span]:
        """Some ticks with their rows counted from 0, and where those lie in the update."""
        columns: list[Any] = [column[slice(*span)] for column in self]
        part = TickPlan(*columns)
        given = part.rows[part.rows >= 0]
        rows = (int(given[0]), int(given[-1]) + 1) if len(given) else (0, 0)
        return part._replace(rows=np.maximum(part.rows - rows[0], -1)), rows


def _longest_run(state: State, feed: Feed) -> int:
    """How much of a gap must be run. Missing values only end visits, and let streams expire."""
    settings = state.settings
    needed = max([*settings.seasons.box_steps(), settings.expire or 0]) + 1
    return int(min(math.inf if feed.gaps_are_zeros else needed, CONSTANTS.LONGEST_RUN))


def _plan(state: State, feed: Feed, ticks: Ticks, after: Timeline) -> TickPlan:
    """Where each tick lies in the seasons, which go by the local clock."""
    before, settings = state.timeline, state.settings
    # The phases start with that of the last tick, or with the first one's if there was none.
    positions, readings = np.r_[before.ticks - 1, ticks.positions], None
    elapsed = np.diff(positions)
    if after.last is not None and len(elapsed):
        last = ticks.stamps[0] if before.last is None else before.last
        readings = after.clock.readings(np.r_[last, ticks.stamps])
    step = settings.every.nanoseconds if settings.every else 0
    places = settings.seasons.places(positions.clip(0), readings, step)
    boxes = places.astype(np.int64)
    offsets = (places - boxes)[1:, :1].sum(axis=1) - 0.5
    return TickPlan(
        ticks.rows,
        np.ascontiguousarray(ticks.stamps),
        elapsed.astype(np.float32),
        feed.tick_exposures(ticks, after.grid).astype(np.float32),
        offsets.astype(np.float32),
        boxes[:-1],
        boxes[1:],
        (boxes[:-1] != boxes[1:]) | (elapsed > 1)[:, None],
    )


class _Runs:
    """The kernel at work on one update."""

    def __init__(self, state: State, feed: Feed) -> None:
        self._seasons, self._feed = state.settings.seasons, feed
        self._watch = state.settings.for_kernel() | {"zeros_are_absent": feed.absent_keys_are_zeros}

    def of_streams(self, ticks: TickPlan, rows: Span, columns: Integers | None) -> TickRun:
        counts, exposures = self._feed.block(rows)
        steps = self._seasons.box_steps()
        return TickRun(self._watch, steps, ticks, counts, exposures, columns, self._feed.fill)

    def newcomers(self, newcomer: Array, ticks: TickPlan) -> Array:
        """After each tick, the fields of a stream that has so far been absent."""
        states = np.zeros((len(ticks.rows), len(newcomer)), np.float32)
        if self._feed.absent_keys_are_zeros:
            storage, absent = Storage.empty(self._seasons.sizes, 1), np.full(1, -1)
            storage.fields[0, :, 0] = newcomer
            ticks = ticks._replace(rows=np.full_like(ticks.rows, -1))
            steps = self._seasons.box_steps()
            run = TickRun(self._watch, steps, ticks, np.empty((0, 0)), None, absent, 0)
            run.advance(storage.fields, storage.spare, storage.rings, 0, 1, states, None, states)
        return states


def advance(
    state: State,
    feed: Feed,
    undo: ExitStack,
    workers: int | None = None,
    progress: bool = False,
    bands: Floats | None = None,
) -> tuple[State, Array]:
    """The next state, and the incidents that opened or closed on the way.

    Unwinding `undo` makes the old state hold again. For each of the feed's values, `bands` takes
    the expectation and the two limits.
    """
    step = check_periods(state.settings.every, feed)
    ticks, timeline = state.timeline.extended(
        feed.length, feed.times, step, _longest_run(state, feed)
    )
    feed.check_last_period(timeline)
    warn_once(doubts_about(state, feed, ticks, timeline))

    roster, columns, new_slots = state.roster.admit(feed.streams, undo)
    if state.roster.slots is None and state.roster.shape is not None:
        new_slots = new_slots[:0]  # streams that only gain labels carry on
    newcomer = state.newcomer
    if len(ticks.rows) and not feed.absent_keys_are_zeros:  # a new stream then has no past
        newcomer = np.zeros_like(newcomer)
    storage = state.storage.grown(roster.size)
    storage.reset(new_slots, newcomer, undo)
    plan, runs = _plan(state, feed, ticks, timeline), _Runs(state, feed)
    pairs = zip(plan.left.T, plan.turns.T, strict=True)
    storage.guard_boxes([np.unique(left[turns]) for left, turns in pairs], undo)

    parts = spans(len(ticks.rows), min(max(_BLOCK // max(roster.size, 1), 4), _TASK))
    in_turn, in_threads = Runner(1, progress), Runner(workers, progress and len(parts) == 1)
    still_open = state.open_incidents

    def run_part(span: Span) -> Array:
        nonlocal newcomer, still_open
        part, rows = plan.part(span)
        run, newcomers = runs.of_streams(part, rows, columns), runs.newcomers(newcomer, part)
        arrays = storage.spare if span[0] else storage.fields, storage.spare, storage.rings
        band = None if bands is None else bands[:, slice(*rows)]
        tasks = spans(tiles_for(roster.size), max(_TASK // (len(part.rows) * TILE_WIDTH), 1))
        found = in_threads.map(lambda tiles: run.advance(*arrays, *tiles, newcomers, band), tasks)
        events = np.frombuffer(bytearray().join(found), EVENT)
        closed, still_open = incidents.follow(still_open, events, part.stamps)
        newcomer = newcomers[-1].copy()
        return closed

    news = in_turn.map(run_part, parts)
    if bands is not None:
        _open_unreported_side(bands, state.settings.alternative)
    after = state._replace(storage=storage, roster=roster, library=feed.library, unit=feed.unit)
    if not parts:
        return after, incidents.NO_INCIDENTS
    news.append(still_open.compress(still_open["start"] >= ticks.stamps[0]))
    after = after._replace(
        storage=storage.swapped(),
        newcomer=newcomer,
        timeline=timeline,
        open_incidents=still_open,
        exposed=feed.is_exposed,
    )
    return after, incidents.joined(news)


def _open_unreported_side(bands: Floats, alternative: str) -> None:
    """No value on that side is reported, so it has no limit. A young stream's NaN stays."""
    _, low, high = bands
    if alternative == "greater":
        low[~np.isnan(low)] = 0
    elif alternative == "less":
        high[~np.isnan(high)] = np.inf


def bands_of(
    state: State, feed: Feed, workers: int | None = None, progress: bool = False
) -> Floats:
    """The expectation and the two limits of each of a feed's values, by a run that is undone."""
    bands = np.empty((3, feed.length, math.prod(feed.streams.shape)))
    with ExitStack() as undo:
        advance(state, feed, undo, workers, progress, bands)
    return bands


def next_band(state: State) -> Floats:
    """The same for one unit of exposure at the next tick, for each stream in the roster's order."""
    size = len(state.roster.in_order())
    if state.timeline.grid is None:  # the next time is unknown, and the seasons need none
        state = state._replace(timeline=Timeline(state.timeline.ticks))
    return bands_of(state._replace(exposed=None), OneTick(size))[:, 0]
