"""What an estimator finds, and what is read from it later."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fastumed._streams.base import BLOCK_STREAMS, Layout
from fastumed._streams.cells import EQUAL, STREAMS_AT_ONCE, CellStore, N
from fastumed._streams.unanswered import Unanswered
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Floats, Integers, Span, Streams

_PER_STREAM = "estimate", "parameter", "freedom", "variance", "exposure", "efficiency"


def degrees_of_freedom(n: Any) -> Any:
    """Behind a dispersion from n values or pairs; set by what studies/false_alarms.py measures."""
    return 0.34 * n + 2.1


LARGEST_SCREENED_ALPHA = 0.01  # over it, too many values lie near their threshold


class Fits(NamedTuple):
    """All that is known of some streams."""

    theta: Floats
    parameter: Floats
    cells: Cells
    freedom: Any  # the degrees of freedom behind the parameter
    variance: Floats | None  # of theta, where the cell does not give it
    exposure: Floats  # in total; without exposure, each value counts 1
    efficiency: float | None


class FitBounds(NamedTuple):
    """Limits on some streams' fits, for one unit of exposure. Each is a number or an array.

    A mean times its dispersion's `median_factors` lies from `lowest` to `highest`, and the
    dispersion from `narrow` to `wide`. A fit with the mean m and the dispersion a is as precise as
    Poisson maximum likelihood on an exposure of at least worth / ((1 + a) (1 + a m usual)).
    docs/explanations/bounds.md says how each is found.
    """

    lowest: Any
    highest: Any
    narrow: Any
    wide: Any
    worth: Any
    usual: Any


class Solution:
    """Flat arrays, in the order of the layout's grid.

    `parameter` and `freedom` are one number or one for each stream. A `freedom` of None says that
    each stream's own values gave its parameter. `variance` and `exposure` are kept for fits with
    exposure. An `efficiency` says that predictions take the fit to be worth that share of its
    values.
    """

    is_complete = True
    freedom: Floats | None = np.array(np.inf)
    variance: Floats | None = None
    exposure: Floats | None = None
    efficiency: float | None = None

    def __init__(
        self,
        estimate: Floats,
        parameter: Floats,
        cells: CellStore,
        unanswered: Unanswered | None = None,
    ) -> None:
        self.estimate, self.parameter, self.cells = estimate, parameter, cells
        self.unanswered = Unanswered() if unanswered is None else unanswered

    @classmethod
    def empty(cls, layout: Layout, parameter: Floats) -> Self:
        return cls(np.empty(layout.size), parameter, CellStore(layout.size, layout.longest))

    @staticmethod
    def joined(parts: Sequence["Solution"], places: Sequence[Any], size: int) -> "Solution":
        """Complete solutions as one, with each part's streams at its `places`."""

        def gathered(arrays: list[Any]) -> Any:
            if not np.ndim(arrays[0]):
                return arrays[0]
            whole = np.empty((size, *arrays[0].shape[1:]), arrays[0].dtype)
            for streams, array in zip(places, arrays, strict=True):
                whole[streams] = array
            return whole

        cells = gathered([part.cells.get(0, part.cells.size) for part in parts])
        whole = Solution(np.empty(0), np.empty(0), CellStore.of(cells))
        for name in _PER_STREAM:
            setattr(whole, name, gathered([getattr(part, name) for part in parts]))
        for part in parts:
            whole.unanswered.update(part.unanswered)
            whole.unanswered.note = part.unanswered.note
        return whole

    def complete(self) -> "Solution":
        """With its arrays filled in for every stream."""
        return self

    def solve(self, streams: Streams) -> Sequence[Any]:
        """Some streams' theta and parameter; with exposure, also their variance and its total."""
        theta, parameter = self.estimate[streams], self.parameter
        parameter = parameter[streams] if parameter.ndim else np.broadcast_to(parameter, len(theta))
        if self.variance is None or self.exposure is None:
            return theta, parameter
        return theta, parameter, self.variance[streams], self.exposure[streams]

    def fits(self, streams: Streams) -> Fits:
        (theta, parameter, *kept), cells = self.solve(streams), self.cells.take(streams)
        variance, exposure = kept or (None, np.maximum(cells[:, N], 1.0))
        return Fits(
            theta, parameter, cells, self.freedom_of(streams), variance, exposure, self.efficiency
        )

    def of_streams(self, streams: Integers) -> "Solution":
        """A complete solution for just these."""
        part = Solution(
            self.estimate, self.parameter, CellStore.of(self.cells.take(streams)), self.unanswered
        )
        for name in _PER_STREAM:
            field: Any = getattr(self, name)
            setattr(part, name, field[streams] if np.ndim(field) else field)
        return part

    def freedom_of(self, streams: Streams) -> Any:
        if self.freedom is None:
            return degrees_of_freedom(np.maximum(self.cells.take(streams)[:, N], 1.0))
        return self.freedom[streams] if self.freedom.ndim else self.freedom

    def bounds(self, streams: Streams) -> FitBounds | None:
        """Bounds on fits that are not yet solved, if there are any."""
        return None

    def in_doubt(self, streams: Streams, values: Floats, alpha: float, lower: bool) -> Streams:
        """Which of the values, one for each of `streams`, could be flagged at `alpha`."""
        return slice(None)

    def explained(self, reason: str) -> Self:
        """Count the streams without an estimate; `reason` is for those that have a umed."""
        for start, stop in spans(self.cells.size, STREAMS_AT_ONCE):
            unsolved = np.isnan(self.estimate[start:stop])
            if unsolved.any():
                cells = self.cells.get(start, stop)
                self.unanswered.add_cells(cells)
                self.unanswered[reason] += int(np.count_nonzero(cells[unsolved, EQUAL]))
        return self


class Deferred(Solution, ABC):
    """A moving fit that solves a stream when asked, as flags need only a few.

    Its `estimate` is empty until `complete` is called.
    """

    def __init__(self, cells: CellStore, parameter: Floats, workers: int) -> None:
        super().__init__(np.empty(0), parameter, cells)
        self._workers, self.is_complete = workers, False
        for _, batch in cells.batches():
            self.unanswered.add_cells(batch)

    @abstractmethod
    def solve_now(self, streams: Streams) -> Sequence[Any]:
        """What `solve` gives, while the arrays are not yet filled in."""

    def solve(self, streams: Streams) -> Sequence[Any]:
        return super().solve(streams) if self.is_complete else self.solve_now(streams)

    def complete(self) -> Solution:
        """Solves every stream, and fills in the arrays."""
        if self.is_complete:
            return self
        arrays = [np.empty(self.cells.size) for _ in self.solve(slice(0, 0))]  # one for each field

        def fill(span: Span) -> None:
            for array, part in zip(arrays, self.solve(slice(*span)), strict=True):
                array[slice(*span)] = part

        Runner(self._workers).map(fill, spans(self.cells.size, 2 * BLOCK_STREAMS))
        self.estimate, parameter, *kept = arrays
        self.variance, self.exposure = kept or (None, None)
        self.parameter = parameter if self.parameter.ndim else self.parameter
        self.is_complete = True
        return self
