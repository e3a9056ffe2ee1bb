"""Moving fits that are solved when asked, as flags need only the few near a large value."""

from abc import ABC, abstractmethod
from statistics import NormalDist

import numpy as np

from fastumed._estimators.solution import Solution
from fastumed._families.base import Family
from fastumed._streams.base import BLOCK_STREAMS, Layout
from fastumed._streams.cells import CellStore
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Floats, Streams


class Postponed(Solution, ABC):
    def __init__(self, cells: CellStore, workers: int) -> None:
        super().__init__(np.empty(0), np.empty(0), cells)
        self._workers, self._solved = workers, False
        for _, batch in cells.batches():
            self.unanswered.add_cells(batch)

    @abstractmethod
    def _fit(self, streams: Streams) -> tuple[Floats, Floats]: ...

    def _solve(self) -> None:
        if self._solved:
            return
        mean, dispersion = np.empty(self.cells.size), np.empty(self.cells.size)

        def fill(span: tuple[int, int]) -> None:
            mean[slice(*span)], dispersion[slice(*span)] = self.model(slice(*span))

        Runner(self._workers).map(fill, spans(len(mean), 2 * BLOCK_STREAMS))
        self._estimate, self._parameter, self._solved = mean, dispersion, True

    @property
    def estimate(self) -> Floats:
        self._solve()
        return self._estimate

    @property
    def parameter(self) -> Floats:
        self._solve()
        return self._parameter

    def model(self, streams: Streams) -> tuple[Floats, Floats]:
        return super().model(streams) if self._solved else self._fit(streams)


class PostponedMeans(Postponed):
    """Of negative binomials whose dispersions are known."""

    def __init__(self, family: Family, layout: Layout, dispersion: Floats, runner: Runner) -> None:
        cells = CellStore(layout.size, layout.longest)
        layout.run(lambda span: layout.store_cells(span, cells, span[0], runner), runner, False)
        super().__init__(cells, runner.workers)
        self._family, self._parameter = family, dispersion

    def _fit(self, streams: Streams) -> tuple[Floats, Floats]:
        dispersion = self._parameter[streams]
        mean = np.empty(len(dispersion))
        self._family._invert_each(self.cells.take(streams), dispersion, mean)
        return mean, dispersion

    def suspects(self, streams: Streams, values: Floats, alpha: float, lower: bool) -> Streams:
        if alpha > 0.01:
            return slice(None)
        # The mean is at least the median less 1/2, and the upper tail heavier than a normal one.
        median, dispersion = (
            self.cells.take(streams)[:, 0].view(np.uint64),
            self._parameter[streams],
        )
        least = median - 0.5
        spread = np.sqrt(least * (1 + dispersion * least) * ((median > 1) & (dispersion < 2)))
        reach = -0.85 * NormalDist().inv_cdf(max(alpha, 1e-5))
        suspect = values > least + np.maximum(reach * spread, 0.5)
        if lower:
            suspect |= values * (median + 1.3 * spread) < np.square(median, dtype=float)
        return np.flatnonzero(suspect)
