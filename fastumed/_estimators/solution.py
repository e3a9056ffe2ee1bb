"""What an estimator finds."""

from typing import Self

import numpy as np

from fastumed._streams.base import Layout
from fastumed._streams.cells import BATCH, CellStore
from fastumed._streams.unanswered import Unanswered
from fastumed._util.threads import spans
from fastumed._util.types import Floats, Streams


class Solution:
    """Flat arrays, in the order of the layout's grid."""

    def __init__(
        self,
        estimate: Floats,
        parameter: Floats,
        cells: CellStore,
        unanswered: Unanswered | None = None,
        extras: dict[str, Floats] | None = None,
    ) -> None:
        self._estimate, self._parameter, self.cells = estimate, parameter, cells
        self.unanswered = Unanswered() if unanswered is None else unanswered
        self.extras = extras or {}  # whatever else the estimator keeps for each stream

    @classmethod
    def empty(cls, layout: Layout, parameter: Floats) -> Self:
        return cls(np.empty(layout.size), parameter, CellStore(layout.size, layout.longest))

    @property
    def estimate(self) -> Floats:
        return self._estimate

    @property
    def parameter(self) -> Floats:
        """The family's: one number, or one for each stream."""
        return self._parameter

    @property
    def shares_parameter(self) -> bool:
        return not self._parameter.ndim

    def model(self, streams: Streams) -> tuple[Floats, Floats]:
        """Theta and the family's parameter, for some streams."""
        theta, parameter = self._estimate[streams], self._parameter
        return theta, parameter[streams] if parameter.ndim else np.broadcast_to(
            parameter, len(theta)
        )

    def suspects(self, streams: Streams, values: Floats, alpha: float, lower: bool) -> Streams:
        """Which of the values, one for each of `streams`, could be flagged at `alpha`."""
        return slice(None)

    def explained(self, reason: str) -> Self:
        """Count the streams without an estimate; `reason` is for those that have a umed."""
        for start, stop in spans(self.cells.size, BATCH):
            unsolved = np.isnan(self._estimate[start:stop])
            if unsolved.any():
                cells = self.cells.get(start, stop)
                self.unanswered.add_cells(cells)
                self.unanswered[reason] += int(np.count_nonzero(cells[unsolved, 2]))
        return self
