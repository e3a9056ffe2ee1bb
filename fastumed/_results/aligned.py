"""Values to be scored, with the stream of each."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.exposure import Exposure
from fastumed._inputs.ragged import RaggedInput
from fastumed._util.types import Array, Integers, Place

NO_STREAM = -(2**56)  # stays negative whatever the other axes add


class Steps(NamedTuple):
    """What positions along an axis add to a stream's number: evenly, or by a table."""

    stride: int
    table: Integers | None = None  # a place along the fit's axis, or -1, for each position
    lag: int = 0

    def at(self, positions: Integers) -> Integers:
        if self.table is None and not self.lag:
            return positions * self.stride if self.stride != 1 else positions
        places = positions - self.lag if self.table is None else self.table[positions]
        return np.where(places < 0, NO_STREAM, places * self.stride)


class Aligned(NamedTuple):
    data: Input
    steps: Sequence[Steps | None]  # for each axis; None if the streams lie along it
    finish: Callable[[Array, str], Any]  # puts scores in the caller's container
    # For some values' positions, the named labels of their stream and then of themselves.
    describe: Callable[[list[Integers]], list[tuple[Any, Any]]]
    sort_keys: Callable[[list[Integers]], list[Integers]]  # by stream, then by position
    along: Sequence[int] = ()  # the axes that a flat exposure may lie on
    ragged: RaggedInput | None = None
    exposure: Exposure | None = None

    def exposed(self, exposure: Any, trials: bool) -> "Aligned":
        if self.ragged is not None:
            exposure = self.ragged.flat_exposure(exposure)
        return self._replace(exposure=Exposure(exposure, self.data, self.along, "omit", trials))

    def streams_at(self, positions: Sequence[Any]) -> Integers:
        """The streams of values at positions that broadcast; negative where there is none."""
        pairs = zip(self.steps, positions, strict=True)
        parts = [
            steps.at(np.asarray(along, np.int64)) for steps, along in pairs if steps is not None
        ]
        return sum(parts[1:], parts[0]) if parts else np.zeros((), np.int64)

    def streams_in(self, place: Place, origin: Sequence[Any]) -> Integers:
        """Those of a block, with length 1 along the streams. `origin` is added to `place`."""
        positions = [
            np.zeros(1, np.int64)
            if steps is None
            else np.arange(first + part.start, first + part.stop)
            for steps, part, first in zip(self.steps, place, origin, strict=True)
        ]
        streams = self.streams_at(np.ix_(*positions))
        return streams.reshape([len(along) for along in positions])
