"""Shards, and the small updates that wait to join them.

Merging costs a step for every stream, so updates wait until together they are worth that.
"""

from typing import Any, NamedTuple

import numpy as np

from fastumed._streams.counts import Counts, join
from fastumed._streams.grouped import Codes, group
from fastumed._streams.shards import Shards
from fastumed._util.threads import Runner
from fastumed._util.types import Array

_STREAMS_A_VALUE = 8  # an update with fewer values than that is small, and waits
_LEAST_WEIGHT = 32  # of an update, in values


class Backlog(NamedTuple):
    """It never changes, so a call that fails loses nothing."""

    shards: Shards
    waiting: Any = None  # the last update's values and streams, and those before it
    weight: int = 0
    labels: list[Any] | None = None  # of the streams, from the first update that had any

    def takes(self, size: int) -> bool:
        return max(size, _LEAST_WEIGHT) * _STREAMS_A_VALUE < self.shards.size

    def added(self, counts: Counts, streams: Array, runner: Runner) -> "Backlog":
        """Return a backlog with some checked values added, of which it keeps a copy."""
        values, codes = counts.coded()[:2]
        assert codes is not None
        update = Counts(values, codes if codes.any() else None), streams.astype(np.int64)
        weight = self.weight + max(len(streams), _LEAST_WEIGHT)
        grown = self._replace(waiting=(*update, self.waiting), weight=weight)
        return grown if self.takes(weight) else grown.settled(runner)

    def settled(self, runner: Runner) -> "Backlog":
        parts, streams, waiting = [], [], self.waiting
        if waiting is None:
            return self
        while waiting:
            counts, numbers, waiting = waiting
            parts.append(counts)
            streams.append(numbers)
        codes = Codes(np.concatenate(streams), self.shards.size, np.asarray)
        layout, _ = group(join(parts), codes, "propagate", runner, keep_empty=True)
        return Backlog(self.shards.merged(Shards.of(layout, runner), runner), labels=self.labels)
