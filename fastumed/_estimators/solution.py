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

_PER_STREAM = "estimate", "parameter", "variance", "exposure", "dof"
_SOLVED_AT_ONCE = 2 * BLOCK_STREAMS
LARGEST_SCREENED_ALPHA = 0.01  # over it, too many values lie near their threshold


class Fits(NamedTuple):
    """All that is known of some streams."""

    theta: Floats
    parameter: Floats
    cells: Cells
    dof: Any  # the degrees of freedom behind the parameter
    variance: Floats | None  # of theta, where the cell does not give it
    exposure: Floats  # behind the fit; without exposure, each value that it uses counts 1


class Solved(NamedTuple):
    """The arrays of a `Solution`, for some streams. Those that it lacks are None."""

    theta: Floats
    parameter: Floats
    variance: Floats | None
    exposure: Floats | None
    dof: Floats | None  # if it has one for each stream


class FitBounds(NamedTuple):
    """Limits on some streams' fits, for one unit of exposure. Each is a number or an array.

    The mean lies from `lowest` to `highest`; for a umed fit, it does so times its dispersion's
    `median_factors`. The dispersion lies from `narrow` to `wide`.
    A fit with the mean m and the dispersion a is as precise as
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

    `parameter` and its degrees of freedom, `dof`, are one number, or one for each stream.
    `variance` is kept for fits with exposure, and `exposure` wherever it is not the number of
    values.
    """

    is_complete = True
    dof: Floats = np.array(np.inf)
    variance: Floats | None = None
    exposure: Floats | None = None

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
        """Return it with its arrays filled in for every stream."""
        return self

    def solve(self, streams: Streams) -> Solved:
        theta, parameter = self.estimate[streams], self.parameter
        parameter = parameter[streams] if parameter.ndim else np.broadcast_to(parameter, len(theta))
        others: Any = self.variance, self.exposure, self.dof
        return Solved(theta, parameter, *(a[streams] if np.ndim(a) else None for a in others))

    def fits(self, streams: Streams) -> Fits:
        solved, cells = self.solve(streams), self.cells.take(streams)
        exposure = np.maximum(cells[:, N], 1.0) if solved.exposure is None else solved.exposure
        dof = self.dof_of(streams) if solved.dof is None else solved.dof
        return Fits(solved.theta, solved.parameter, cells, dof, solved.variance, exposure)

    def of_streams(self, streams: Integers) -> "Solution":
        """Return a complete solution for just these."""
        part = Solution(
            self.estimate, self.parameter, CellStore.of(self.cells.take(streams)), self.unanswered
        )
        for name in _PER_STREAM:
            field: Any = getattr(self, name)
            setattr(part, name, field[streams] if np.ndim(field) else field)
        return part

    def dof_of(self, streams: Streams) -> Any:
        return self.dof[streams] if self.dof.ndim else self.dof

    def bounds(self, streams: Streams) -> FitBounds | None:
        """Bounds on fits that are not yet solved, if there are any."""
        return None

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

    Its `estimate` is empty until `complete` is called. So is its `parameter` if that is NaN, which
    says that each stream estimates its own.
    """

    def __init__(self, cells: CellStore, parameter: Floats, workers: int) -> None:
        super().__init__(np.empty(0), parameter, cells)
        self._workers, self.is_complete = workers, False
        for _, batch in cells.batches():
            self.unanswered.add_cells(batch)

    @abstractmethod
    def solve_now(self, streams: Streams) -> Solved:
        """Return what `solve` gives, while the arrays are not yet filled in."""

    def solve(self, streams: Streams) -> Solved:
        return super().solve(streams) if self.is_complete else self.solve_now(streams)

    def complete(self) -> Solution:
        """Solves every stream, and fills in the arrays."""
        if self.is_complete:
            return self
        nothing = self.solve(slice(0, 0))
        arrays = {
            name: np.empty(self.cells.size)
            for name, field in zip(_PER_STREAM, nothing, strict=True)
            if field is not None
        }

        def fill(span: Span) -> None:
            for name, part in zip(_PER_STREAM, self.solve(slice(*span)), strict=True):
                if part is not None:
                    arrays[name][slice(*span)] = part

        Runner(self._workers).map(fill, spans(self.cells.size, _SOLVED_AT_ONCE))
        if not (self.parameter.ndim or np.isnan(self.parameter)):
            del arrays["parameter"]  # which was given, as one number
        vars(self).update(arrays)
        self.is_complete = True
        return self
