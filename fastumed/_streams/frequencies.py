"""Tables of how often each value occurred."""

import numpy as np

from fastumed._kernels.counting.tally import Tally, read_frequencies
from fastumed._streams.base import BLOCK_STREAMS, BLOCK_VALUES, GUESSED_LONGEST, Layout
from fastumed._streams.counts import Counts
from fastumed._streams.in_memory import arrange
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Span


class Frequencies(Layout):
    """`table` holds along `axis` the frequencies of `values`, which are uint64."""

    def __init__(self, table: Counts, axis: int, values: Array, nan_policy: str) -> None:
        table, grid = arrange(table, (axis,))
        self._source = table.source(len(grid.shape), nan_policy)
        self._values = values
        self._order = np.argsort(values).astype(np.int64)
        super().__init__(grid, GUESSED_LONGEST, table.values.size)

    def blocks(self, runner: Runner, tallied: bool) -> list[Span]:
        return spans(self.size, min(BLOCK_VALUES // (len(self._values) + 1) + 1, BLOCK_STREAMS))

    def tally(self, span: Span, runner: Runner) -> Tally:
        return read_frequencies(self._source, *span, self._values, self._order)
