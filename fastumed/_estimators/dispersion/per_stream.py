"""The paper's fit at a dispersion for each stream, which the outward fit finds."""

from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.dispersion.base import DispersionEstimator
from fastumed._estimators.outward import OutwardEstimator
from fastumed._estimators.reweighted import Reweighted
from fastumed._estimators.solution import Fits, Solution
from fastumed._streams.base import Layout
from fastumed._streams.cells import N
from fastumed._util.threads import Runner
from fastumed._util.types import Floats

# How the logarithm of a mean with a given median grows with the dispersion, at large counts. It
# runs from 1/3 at a dispersion of 0 to log 2, and is half the mean at small counts.
_GROWTH = 0.5


class PerStreamEstimator(DispersionEstimator):
    """Takes the outward fit's dispersions, and leaves the means to umed."""

    def __init__(self, known: Estimator) -> None:
        super().__init__(known)
        self.follows_cell, self.counts_events, self.has_own_spreads = False, True, True
        self.inexact = "an estimated dispersion blurs"

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        outward = OutwardEstimator(self.family, Reweighted(), self.exposed, estimates=True)
        first = outward.solve(layout, parameter, runner).complete()
        solution = self.known.solve(layout, first.parameter, runner)
        solution.dof = first.dof
        return solution

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        """Return the variance at a known dispersion, plus what the dispersion's error adds."""
        mean = fits.theta * fits.exposure / np.maximum(fits.cells[:, N], 1)
        moved = fits.theta * _GROWTH * (1 + fits.parameter * mean) / (1 + mean)
        return super().variance(fits, runner) + 2 * moved**2 / fits.dof

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        return Estimator.interval(self, solution, level, kind, runner)
