"""What the three ways to estimate a dispersion share."""

from typing import Any

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.outward import OutwardEstimator
from fastumed._estimators.solution import Fits, Solution
from fastumed._streams.base import Layout, Sample
from fastumed._streams.exposed import exposed_sample
from fastumed._util.threads import Runner
from fastumed._util.types import Floats, Integers

# A dispersion needs this many pairs of values for each unit of its size.
PAIRS_A_UNIT = 8
_ROUNDING = 1e-9  # a sum of terms that is so near 0 is a tie
_FARTHEST_MEAN = 4  # times a stream's largest value, that a dispersion may put its umed fit
_HARMLESS_DISPERSION = 3  # up to which it cannot put it further
_STEP_DOWN = 0.9


def degrees_of_freedom(pairs: Any) -> Any:
    """Return the degrees of freedom of so many pairs, as set by studies/false_alarms.py."""
    return 0.34 * pairs + 2.1


class DispersionEstimator(Estimator):
    """Finds dispersions, and leaves the means and their errors to the `known` estimator."""

    def __init__(self, known: Estimator) -> None:
        super().__init__(known.family, known.method)
        self.known, self.exposed, self.inexact = known, known.exposed, known.inexact
        self.follows_cell, self.takes_lower_middle = known.follows_cell, known.takes_lower_middle
        self.counts_events = known.counts_events
        # A mean of kept values never exceeds them all, so only other fits need `restrained`.
        self.harmless = np.inf if isinstance(known, OutwardEstimator) else _HARMLESS_DISPERSION

    def sample(self, layout: Layout, streams: Integers, runner: Runner) -> Sample:
        if self.exposed:
            return layout.checking(lambda: exposed_sample(layout, streams, runner))
        return layout.checking(lambda: layout.sample(streams, runner))

    def variance(self, fits: Fits, runner: Runner) -> Floats:
        return self.known.variance(fits, runner)

    def interval(self, solution: Solution, level: float, kind: str | None, runner: Runner) -> Any:
        return self.known.interval(solution, level, kind, runner)


def restrained(sample: Sample, dispersion: Floats) -> Floats:
    """Return each stream's dispersion, lowered until its mean is not far above all of its values.

    A very dispersed model has a mean of many times its median. A few values do not bear that out.
    """
    from scipy.special import gammaln

    owners = np.searchsorted(np.cumsum(sample.sizes), np.cumsum(sample.counts))
    highest, dispersion = np.zeros(len(dispersion)), dispersion.copy()
    np.maximum.at(highest, owners, sample.values / sample.exposure)
    limits = _FARTHEST_MEAN * highest[owners] * sample.exposure
    rows = np.flatnonzero((dispersion[owners] > _HARMLESS_DISPERSION) & (limits > 0))
    while len(rows):
        # The model's uniform median at the limit, roughly. Under it, the fit's mean is too.
        a, mean = dispersion[owners[rows]], limits[rows]
        over_zero = np.expm1(np.log1p(a * mean) / a) / 2
        median = np.maximum(mean * a * np.exp(a * (gammaln(1 + 1 / a) - np.log(2))), 0.5)
        terms = np.clip(
            np.where(over_zero < 0.5, over_zero, median) - sample.values[rows], -0.5, 0.5
        )
        beyond = (
            np.bincount(owners[rows], terms * sample.counts[rows], len(dispersion)) < -_ROUNDING
        )
        dispersion[beyond] *= _STEP_DOWN
        rows = rows[(beyond & (dispersion > _HARMLESS_DISPERSION))[owners[rows]]]
    return dispersion
