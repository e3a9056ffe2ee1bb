"""Streams whose values must be gathered, a block at a time, before they are counted."""

from fastumed._kernels.counting.tally import Tally
from fastumed._streams.base import BLOCK_VALUES, Grid, Layout, Sample
from fastumed._streams.counts import Counts
from fastumed._streams.in_memory import Dense
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Integers, Span, Streams


class Gathered(Layout):
    """A subclass writes `gather`, which gives rows."""

    def _rows(self, streams: Streams) -> Dense:
        return Dense(self.gather(streams)[0], (1,), self.nan_policy)

    def _tally(self, streams: Streams, runner: Runner) -> Tally:
        rows = self._rows(streams)
        tally = rows.tally((0, rows.size), runner)
        return tally.mark_short_as_missing(self.fewest) if self.fewest > 1 else tally

    def tally(self, span: Span, runner: Runner) -> Tally:
        return self._tally(slice(*span), runner)

    def sample(self, streams: Integers, runner: Runner) -> Sample:
        pieces = spans(len(streams), BLOCK_VALUES // (self.longest or 1) + 1)
        return Sample.joined(Sample.of(self._tally(streams[slice(*p)], runner)) for p in pieces)


class Picked(Gathered):
    """Some of another layout's streams."""

    def __init__(self, whole: Layout, streams: Integers) -> None:
        self._whole, self._streams = whole, streams
        self.nan_policy, self.fewest = whole.nan_policy, whole.fewest
        super().__init__(Grid((len(streams),)), whole.longest, len(streams) * whole.longest)

    def gather(self, streams: Streams) -> tuple[Counts, Integers | None]:
        return self._whole.gather(self._streams[streams])
