"""The greatest bias of any estimator, by fitting the contaminated model itself."""

from collections.abc import Callable

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._streams.counts import Counts
from fastumed._streams.frequencies import Frequencies
from fastumed._util.threads import Runner
from fastumed._util.types import Floats

_SAMPLE_SIZE = 2.0**52  # frequencies in this total stand for probabilities


def worst_bias(
    estimator: Estimator,
    theta: Floats,
    share: Floats,
    parameter: Floats,
    candidates: Callable[[float, float], Floats],
) -> Floats:
    """`candidates(theta, parameter)` gives the counts at which to try the outliers."""
    model = estimator.model

    def one(theta: float, share: float, parameter: float) -> float:
        if np.isnan(theta) or share == 0:
            return theta * 0
        if theta > 1e12:
            raise ValueError(f"theta must be at most 1e12 for this method's bias, not {theta}")
        first, last = (float(model.quantile(1e-18, theta, parameter, up)) for up in (False, True))
        # A wide model is sampled at even steps.
        support = np.arange(first, last + 1, (last - first) // 2000 + 1)
        chances, outliers = model.mass(support, theta, parameter).at, candidates(theta, parameter)
        clean = np.tile(chances * ((1 - share) / chances.sum()), (len(outliers), 1))
        table = np.rint(np.hstack([clean, share * np.eye(len(outliers))]) * _SAMPLE_SIZE)
        layout = Frequencies(Counts(table), 1, np.r_[support, outliers].astype(np.uint64), "raise")
        given = np.full(layout.size, parameter) if model.parameter.ndim else model.parameter
        estimates = estimator.solve(layout, given, Runner(1)).estimate
        # An estimate that follows the farthest outlier has broken down.
        return np.inf if estimates.max() > 2.0**50 else float(np.abs(estimates - theta).max())

    return np.vectorize(one, otypes=[float])(theta, share, parameter)
