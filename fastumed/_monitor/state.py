"""All that a monitor knows, and how an update takes it to the next state."""

from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from fastumed._kernels.monitor.step import LANES, SEEN_ROW, Run
from fastumed._monitor.feed import Feed
from fastumed._monitor.incidents import EVENT, INCIDENT, paired
from fastumed._monitor.roster import Roster
from fastumed._monitor.settings import Settings
from fastumed._monitor.tiles import Tiles
from fastumed._monitor.timeline import Ticks, Timeline
from fastumed._streams.unanswered import warn_once
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Flags, Floats, Span

_BLOCK = 2**20  # values that are read at once, unless a few ticks have more
_TASK = 2**16  # values that a thread takes at once
_FIRST_VALUES = 3


class State(NamedTuple):
    """`library` is that of the last input, and `unit` that of the first exposure with one."""

    settings: Settings
    tiles: Tiles
    roster: Roster = Roster()
    timeline: Timeline = Timeline()
    open_incidents: Array = np.empty(0, INCIDENT)
    library: str | None = None
    unit: str | None = None

    @classmethod
    def first(cls, settings: Settings) -> "State":
        return cls(settings, Tiles.empty(settings.ring_sizes()))

    def updated(
        self,
        feed: Feed,
        undo: ExitStack,
        workers: int | None = None,
        progress: bool = False,
        trace: Array | None = None,
    ) -> tuple["State", Array]:
        """The next state and the incidents on the way. Unwinding `undo` makes this one hold again.

        For each tick, `trace` takes what the kernel's `Run.advance` says.
        """
        settings, sizes = self.settings, self.settings.ring_sizes()
        ticks = self._ticks_of(feed)
        roster, columns = self.roster.admit(feed.labels, feed.shape, feed.axes)
        tiles = self.tiles.grown(sizes, self.roster.size, roster.size)
        positions = np.arange(self.timeline.ticks - 1, ticks.after.ticks).clip(0)
        boxes, offsets = settings.phases(positions, ticks.readings)
        undo.callback(tiles.rings_keeper(sizes, boxes))
        widths = np.array([*map(float, settings.seasons)] / sizes, np.float32)
        start_run = partial(Run, settings.constants(), sizes, widths)
        parts = spans(len(ticks.rows), min(max(_BLOCK // max(roster.size, 1), 4), _TASK))
        outer, inner = Runner(1, progress), Runner(workers, progress and len(parts) == 1)

        def run_part(part: Span) -> Array:
            first, last = part
            rows = ticks.rows[first:last]
            held = rows[rows >= 0]
            span = (int(held[0]), int(held[-1]) + 1) if len(held) else (0, 0)
            phases = boxes[first : last + 1], offsets[first + 1 : last + 1]
            rows = np.maximum(rows - span[0], -1)
            run = start_run(*phases, *feed.block(span), rows, columns, feed.fill)
            arrays = tiles.spare if first else tiles.fields, tiles.spare, tiles.rings
            own = None if trace is None else trace[first:last]
            tasks = spans(-(-roster.size // LANES), max(_TASK // (len(rows) * LANES), 1))
            found = inner.map(lambda task: run.advance(*arrays, *task, own), tasks)
            events = np.frombuffer(bytearray().join(found), EVENT)
            events["tick"] += first
            return events

        events = np.concatenate([np.empty(0, EVENT), *outer.map(run_part, parts)])
        stamps = positions[1:] if ticks.instants is None else ticks.instants
        news, still_open = paired(self.open_incidents, events, stamps)
        after = tiles.swapped() if parts else tiles
        return State(
            settings, after, roster, ticks.after, still_open, feed.library, feed.unit
        ), news

    def expected(self) -> Floats:
        """Found by running a tick without values, which is then undone."""
        size = self.roster.size
        trace = np.empty((1, 4, self.tiles.rings.shape[1]), np.float32)
        state = self._replace(roster=Roster((size,)))
        if self.settings.every is None:  # the next time is unknown, and the seasons need none
            state = state._replace(timeline=Timeline(self.timeline.ticks))
        with ExitStack() as undo:
            state.updated(Feed(np.full((1, size), np.nan), 0, None, None), undo, trace=trace)
        started = self.tiles.field(SEEN_ROW, size) >= _FIRST_VALUES
        return np.where(started, trace[0, 0, :size].astype(np.float64), np.nan)

    def only(self, roster: Roster, stays: Flags) -> "State":
        kept = self.open_incidents[stays[self.open_incidents["slot"]]]
        kept["slot"] = np.cumsum(stays)[kept["slot"]] - 1
        tiles = self.tiles.only(self.settings.ring_sizes(), stays)
        return self._replace(roster=roster, tiles=tiles, open_incidents=kept)

    def _ticks_of(self, feed: Feed) -> Ticks:
        step = self.settings.every
        if step and feed.every and step != feed.every:
            raise ValueError(
                f"x is counted every {feed.every}, but the monitor's step is {step}; count it in "
                "the same periods"
            )
        ticks = self.timeline.extended(feed.length, feed.times, step or feed.every)
        if feed.every:
            ticks.after.check_whole(feed.last_length, feed.every)
        if feed.length >= 8 and np.diff(np.flatnonzero(ticks.rows >= 0)).min() > 1:
            cure = "make the monitor with the step of x as every"
            warn_once([f"no two times of x are one step of {step} apart; {cure}"])
        return ticks
