"""Statistics of the counts themselves, without a model."""

from collections.abc import Callable

import numpy as np

from fastumed._kernels.counting.statistics import tally_cells
from fastumed._kernels.counting.tally import Tally
from fastumed._streams.base import Layout
from fastumed._streams.cells import EQUAL, umeds_of
from fastumed._streams.unanswered import Unanswered
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Span


def statistic_of(
    layout: Layout, read: Callable[[Tally], Floats] | None, rows: int, runner: Runner
) -> Floats:
    """`rows` statistics of each stream, which `read` gives; umed if that is None."""
    result = np.empty((rows, layout.size))

    def fill(span: Span) -> Unanswered:
        block, unanswered = result[:, slice(*span)], Unanswered()
        if read is None:
            cells = layout.cells(span, runner)
            block[0] = umeds_of(cells)
        else:
            tally = layout.tally(span, runner)
            block[:] = read(tally).T
        if np.isnan(block).any():
            unanswered.add_cells(cells if read is None else tally_cells(tally))
            if read is not None:
                too_large = np.isnan(block).any(axis=0) & (tally_cells(tally)[:, EQUAL] > 0)
                unanswered["with a quantile of 2**64 or more"] += int(too_large.sum())
        return unanswered

    total = Unanswered()
    for unanswered in layout.run(fill, runner, tallied=read is not None):
        total.update(unanswered)
    total.warn(layout.size)
    return result
