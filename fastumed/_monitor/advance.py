"""How an update takes a monitor from one state to the next."""

import math
from functools import partial

import numpy as np

from fastumed._kernels.monitor.step import EVENT, TILE_WIDTH, TickRun
from fastumed._monitor import incidents
from fastumed._monitor.checks import check_feed, check_gaps, warnings_about
from fastumed._monitor.feed import Feed, OneTick
from fastumed._monitor.plan import TickPlan, plan_of
from fastumed._monitor.settings import CONSTANTS
from fastumed._monitor.state import State
from fastumed._monitor.storage import Storage, tiles_for
from fastumed._monitor.timeline import Timeline
from fastumed._streams.unanswered import warn_once
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Floats, Integers, Span

_BLOCK = 2**21  # values that are read at once, unless a few ticks have more
_LEAST_TASK, _TASK = 2**14, 2**16  # values that a thread takes at once


class _Runs:
    """The kernel at work on one update. It writes only to the spare and to its own boxes."""

    def __init__(self, state: State, feed: Feed, runner: Runner) -> None:
        self._old, self._feed, self._runner = state.storage, feed, runner
        self._seasons = state.settings.seasons
        watch = state.settings.for_kernel() | {"zeros_are_absent": feed.absent_keys_are_zeros}
        self._run = partial(TickRun, watch, self._seasons.box_steps())

    def start(self, size: int, columns: Integers | None, new: Integers, newcomer: Array) -> None:
        """Make room for the streams, of which those in the slots `new` start as `newcomer`."""
        self._tiles, self._columns, self.newcomer = tiles_for(size), columns, newcomer
        self._storage = self._old.grown(size, self._runner)
        self._fields = self._storage.fields
        if len(new):
            self._storage.reset_in_spare(new, newcomer, self._runner)
            self._fields = self._storage.spare

    @property
    def storage(self) -> Storage:
        """That of the next state."""
        return self._storage.swapped() if self._fields is self._storage.spare else self._storage

    def _newcomers(self, ticks: TickPlan) -> Array:
        """Return, after each tick, the fields of a stream that has so far been absent."""
        states = np.zeros((len(ticks.rows), len(self.newcomer)), np.float32)
        if self._feed.absent_keys_are_zeros:
            one, absent = Storage.empty((1,) * len(self._seasons.sizes), 1), np.full(1, -1)
            one.fields[0, :, 0] = self.newcomer
            # It has had no event, so it makes no visit, and one box can stand for all.
            rings = [ring * size for ring, size in zip(one.rings, self._seasons.sizes, strict=True)]
            ticks = ticks._replace(rows=np.full_like(ticks.rows, -1))
            run = self._run(ticks, rings, np.empty((0, 0)), None, absent, 0)
            run.advance(one.fields, one.spare, 0, 1, states, None, states)
        return states

    def through(self, ticks: TickPlan, rows: Span, bands: Floats | None = None) -> Array:
        """Take the streams through some ticks, which have these rows, and return the events."""
        runner, newcomers = self._runner, self._newcomers(ticks)
        storage = self._storage.with_own_boxes(ticks.boxes_left(), self._old, runner)
        counts, exposures = self._feed.block(rows, runner)
        run = self._run(ticks, storage.rings, counts, exposures, self._columns, self._feed.fill)
        in_tile, fields = len(ticks.rows) * TILE_WIDTH, (self._fields, storage.spare)
        task = runner.block_size(self._tiles, -(-_LEAST_TASK // in_tile), max(_TASK // in_tile, 1))
        tasks = spans(self._tiles, task)
        found = runner.map(lambda tiles: run.advance(*fields, *tiles, newcomers, bands), tasks)
        self._storage, self._fields, self.newcomer = storage, storage.spare, newcomers[-1].copy()
        return np.frombuffer(bytearray().join(found), EVENT)

    def with_bands(self, ticks: TickPlan, rows: Span, bands: Floats) -> Array:
        """Do as `through`, and write the part of a whole feed's `bands` that these rows have."""
        if self._feed.rows is None:
            return self.through(ticks, rows, bands[:, slice(*rows)])
        block = np.empty((3, rows[1] - rows[0], math.prod(self._feed.streams.shape)))
        events = self.through(ticks, rows, block)
        members, cells = self._feed.cells(rows)
        bands[:, members] = block.reshape(3, -1)[:, cells]
        return events


def advance(
    state: State,
    feed: Feed,
    workers: int | None = None,
    progress: bool = False,
    allow_gap: bool = False,
    bands: Floats | None = None,
) -> tuple[State, Array]:
    """Return the next state, and the incidents that opened or closed on the way.

    The old state still holds afterwards. For each of the feed's values, `bands` takes the
    expectation and the two limits.
    """
    step, before = check_feed(state, feed), state.timeline
    # A missing value changes nothing, so only a gap of zeros has to be run.
    longest_run = int(CONSTANTS.LONGEST_RUN) * feed.gaps_are_zeros
    ticks, timeline = before.extended(feed.length, feed.times, step, longest_run)
    if not allow_gap:
        check_gaps(before, feed, timeline)
    warn_once(warnings_about(state, feed, ticks, timeline))

    roster, columns, new_slots = state.roster.admit(feed.streams)
    if state.roster.slots is None and state.roster.shape is not None:
        new_slots = new_slots[:0]  # streams that only gain labels carry on
    newcomer = state.newcomer
    if len(ticks.rows) and not feed.absent_keys_are_zeros:  # a new stream then has no past
        newcomer = np.zeros_like(newcomer)
    parts = spans(len(ticks.rows), min(max(_BLOCK // max(roster.size, 1), 4), _TASK))
    runs = _Runs(state, feed, Runner(workers, progress and len(parts) == 1))
    runs.start(roster.size, columns, new_slots, newcomer)
    exposures, still_open = feed.tick_exposures(ticks, timeline.grid), state.open_incidents

    def run_part(span: Span) -> Array:
        nonlocal still_open
        plan, rows = plan_of(state.settings, before, ticks, timeline, exposures, span)
        events = runs.through(plan, rows) if bands is None else runs.with_bands(plan, rows, bands)
        closed, still_open = incidents.follow(still_open, events, plan.stamps)
        return closed

    news = Runner(1, progress).map(run_part, parts)
    if bands is not None:
        _open_unreported_side(bands, state.settings.alternative)
    after = state._replace(
        storage=runs.storage,
        roster=roster,
        library=feed.library,
        unit=feed.unit,
        waiting=feed.waits,
    )
    if not parts:
        return after, incidents.NO_INCIDENTS
    news.append(still_open.compress(still_open["start"] >= ticks.stamps[0]))
    after = after._replace(
        newcomer=runs.newcomer,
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
    """Return the expectation and the two limits of each of a feed's values."""
    if feed.rows is None:
        bands = np.empty((3, feed.length, math.prod(feed.streams.shape)))
    else:
        bands = np.empty((3, feed.rows))
    aside = state._replace(storage=state.storage.with_own_spare())
    advance(aside, feed, workers, progress, True, bands)
    return bands


def next_band(state: State) -> Floats:
    """Return the same for one unit of exposure at the next tick, in the roster's order."""
    size = len(state.roster.in_order())
    if state.timeline.grid is None:  # the next time is unknown, and the seasons need none
        settings = state.settings._replace(timezone=None)
        state = state._replace(settings=settings, timeline=Timeline(state.timeline.ticks))
    return bands_of(state._replace(exposed=None), OneTick(size))[:, 0]
