"""What every estimator offers. It is where layouts and families meet."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fastumed._families.base import Family
from fastumed._kernels.counting.source import Source
from fastumed._streams.base import Layout
from fastumed._streams.cells import BATCH, CellStore
from fastumed._streams.unanswered import Unanswered
from fastumed._util.arguments import check_choice
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Cells, Floats, Integers


class Solution(NamedTuple):
    """Flat arrays, in the order of the layout's grid."""

    estimate: Floats
    parameter: Floats  # the family's; one number, or one for each stream
    cells: CellStore
    unanswered: Unanswered

    @classmethod
    def empty(cls, layout: Layout, parameter: Floats) -> "Solution":
        cells = CellStore(layout.size, layout.longest)
        return cls(np.empty(layout.size), parameter, cells, Unanswered())

    def model(self, place: slice | Integers) -> tuple[Floats, Floats]:
        """Theta and the family's parameter, for some streams."""
        theta, parameter = self.estimate[place], self.parameter
        return theta, parameter[place] if parameter.ndim else np.broadcast_to(parameter, len(theta))

    def explained(self, reason: str) -> "Solution":
        """Count the streams without an estimate; `reason` is for those that have a umed."""
        for start, stop in spans(self.cells.size, BATCH):
            unsolved = np.isnan(self.estimate[start:stop])
            if unsolved.any():
                cells = self.cells.get(start, stop)
                self.unanswered.add_cells(cells)
                self.unanswered[reason] += int(np.count_nonzero(cells[unsolved, 2]))
        return self


class Method(ABC):
    """What ``method=`` chooses."""

    @abstractmethod
    def _estimator(self, family: Family) -> "Estimator": ...


class Estimator(ABC):
    """A method at work on a family."""

    tallied = True  # the summary that it needs: tallies, or else median cells
    estimated: tuple[str, ...] = ()  # the name of the family's parameter, if it finds that too
    inexact = ""  # why it has no exact interval

    def __init__(self, family: Family, method: Any) -> None:
        self.family, self.method = family, method

    @abstractmethod
    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution: ...

    @abstractmethod
    def variance(self, cells: Cells, theta: Floats, parameter: Floats, runner: Runner) -> Floats:
        """The limit of n times the variance of some streams' estimates."""

    def solve_one(self, source: Source, length: int) -> Solution | None:
        """A quicker way for one short stream, if there is one."""
        return None

    def fitted_family(self, parameter: Floats, labelled: Any) -> Family:
        return self.family

    def stderr(self, solution: Solution, runner: Runner) -> Floats:
        result = np.empty(solution.cells.size)
        for place, cells in solution.cells.batches():
            variance = self.variance(cells, *solution.model(place), runner)
            result[place] = np.sqrt(variance / np.maximum(cells[:, 3], 1))
        return result

    def effective_size(self, solution: Solution, runner: Runner) -> Floats:
        """How many values maximum likelihood would need to be as precise."""
        with np.errstate(all="ignore"):
            information = self.family._information(*solution.model(slice(None)))
            size = 1 / (self.stderr(solution, runner) ** 2 * information)
        return np.where(np.isfinite(size), size, solution.cells.read(lambda c: c[:, 3], float))

    def check_interval(self, kind: str | None) -> None:
        check_choice("method", "asymptotic" if kind is None else kind, ("exact", "asymptotic"))
        if kind == "exact" and self.inexact:
            raise ValueError(
                "there is no exact interval here: it inverts the distribution of umed, which "
                f"{self.inexact}. Use method='asymptotic', or fit a fully given family with "
                "method='umed'."
            )

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        """The low ends, and the high ones."""
        from scipy.special import ndtri

        theta, margin = solution.estimate, -ndtri((1 - level) / 2) * self.stderr(solution, runner)
        return np.clip([theta - margin, theta + margin], *self.family._bounds)

    # Properties under the model, for `theory`.

    def efficiency(self, theta: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def sensitivity(self, theta: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def max_bias(self, theta: Floats, share: Floats, parameter: Floats) -> Floats:
        raise NotImplementedError

    def arguments(self) -> list[str]:
        """What a fit's repr shows after its family."""
        return [f"method={self.method!r}"] if repr(self.method) != "'umed'" else []
