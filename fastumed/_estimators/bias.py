"""The greatest bias of any estimator, by fitting the contaminated model itself."""

from collections.abc import Callable

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._streams.counts import Counts
from fastumed._streams.frequencies import Frequencies
from fastumed._util.threads import Runner
from fastumed._util.types import Floats

_SAMPLE_SIZE = 2.0**52  # frequencies in this total stand for probabilities
_LARGEST_THETA = 1e12  # so that an estimate over _BROKEN_DOWN can only have followed an outlier
_BROKEN_DOWN = 2.0**50
_NEGLIGIBLE_TAIL = 1e-18  # too small to get a frequency of 1
_MOST_COUNTS = 2000  # a wider model is sampled at even steps
FAR_OUTLIER = 2.0**62  # stands for an infinite one


def worst_bias(
    estimator: Estimator,
    theta: Floats,
    share: Floats,
    parameter: Floats,
    candidates: Callable[[float, float], Floats],
) -> Floats:
    """`candidates(theta, parameter)` gives the counts at which to try the outliers."""
    model = estimator.model

    def bias_at(theta: float, share: float, parameter: float) -> float:
        if np.isnan(theta) or share == 0:
            return 0.0 if np.isfinite(theta) else np.nan
        if theta > _LARGEST_THETA:
            raise ValueError(f"theta must be at most 1e12 for this method's bias, not {theta}")
        first, last = (
            float(model.quantile(_NEGLIGIBLE_TAIL, theta, parameter, upper))
            for upper in (False, True)
        )
        support = np.arange(first, last + 1, (last - first) // _MOST_COUNTS + 1)
        chances, outliers = model.mass(support, theta, parameter).at, candidates(theta, parameter)
        # A table of frequencies for each outlier: the model's, and then that outlier's share.
        clean = np.tile(chances * ((1 - share) / chances.sum()), (len(outliers), 1))
        table = np.rint(np.hstack([clean, share * np.eye(len(outliers))]) * _SAMPLE_SIZE)
        layout = Frequencies(Counts(table), 1, np.r_[support, outliers].astype(np.uint64), "raise")
        given = np.full(layout.size, parameter) if model.parameter.ndim else model.parameter
        estimates = estimator.solve(layout, given, Runner(1)).estimate
        return np.inf if estimates.max() > _BROKEN_DOWN else float(np.abs(estimates - theta).max())

    return np.vectorize(bias_at, otypes=[float])(theta, share, parameter)
