"""A model cut down to its plausible values, and the mean of those."""

from typing import NamedTuple

import numpy as np

from fastumed._families.model import Model
from fastumed._util.types import Floats

# A tail can equal alpha exactly, and this factor keeps rounding from choosing the side.
TIE_MARGIN = 1 + 1e-7
# The kept values' mean must move at least this fast beside theta, or its correction would magnify
# its noise, and at most this fast, or the parabola would be far from the truth.
_SLOWEST, _FASTEST = 0.5, 4


class Truncated(NamedTuple):
    """The range of values that are kept, and the model within it."""

    low: Floats
    high: Floats
    chance: Floats  # of a value from low to high
    mean: Floats  # of such a value
    slope: Floats  # of that mean in theta
    efficiency: Floats


def kept_limits(model: Model, theta: Floats, parameter: Floats, alpha: float) -> Floats:
    """Return rows of the quantiles at alpha and 1 - alpha, widened to take in a single event."""
    limits = model.distributions(theta, parameter).thresholds(2 * alpha * TIE_MARGIN, "two-sided")
    np.minimum(limits[:, 0], model.highest(theta, parameter) - 1, out=limits[:, 0])
    return np.maximum(limits, np.add(model.lowest(theta), [0, 1]))


def truncate(model: Model, theta: Floats, parameter: Floats, alpha: float) -> Truncated:
    """Return the counts that each distribution keeps at the level `alpha`, and their moments."""
    return truncate_to(model, theta, parameter, kept_limits(model, theta, parameter, alpha))


def truncate_to(model: Model, theta: Floats, parameter: Floats, limits: Floats) -> Truncated:
    """Return the moments of each distribution within its row of `limits`."""
    distributions, (low, high) = model.distributions(theta, parameter), limits.T
    over, under = (
        np.c_[high + 1, high + 2][..., None],
        np.c_[np.maximum(low - 1, 0), low][..., None],
    )
    distributions.write_pvalues(over, "greater", None)
    distributions.write_pvalues(under, "less", None)
    (above, further), (below, upto) = over[..., 0].T, under[..., 0].T
    below = below * (low > 0)
    mean, variance, growth = model.moments(theta, parameter)
    with np.errstate(all="ignore"):
        # In these families (x - mean) p(x) = w(x) - w(x + 1), where w(x) = x p(x) variance / mean.
        # So sums over the kept values need only the ends.
        chance, ratio = 1 - below - above, variance / mean
        first, last = ratio * low * (upto - below), ratio * (high + 1) * (above - further)
        shift = (first - last) / chance
        square = (first * (low - 1 - mean) - last * (high - mean)) / chance + ratio * (mean + shift)
        relative = (square - shift**2) / variance
        efficiency = (
            chance * relative * growth**2 / (variance * model.information(theta, parameter))
        )
    certain = variance == 0
    return Truncated(
        low,
        high,
        chance,
        np.where(certain, model.mean(theta, parameter), mean + shift),
        np.where(certain, model.events_at_zero, relative) * growth,
        np.where(certain, 1, efficiency),
    )


class Parabola(NamedTuple):
    """It turns the kept values' mean m into base + linear d + square d**2, for d = m - origin.

    `linear` is NaN where those values say too little, and the first fit then stands.
    """

    origin: Floats
    base: Floats
    linear: Floats
    square: Floats


def correction(theta: Floats, mean: Floats, slope: Floats, ends: tuple[Floats, Floats]) -> Parabola:
    """Return the correction with the right value and slope at `mean`, and at the nearer end.

    `ends` are the least and the greatest mean.
    """
    upper = (theta > 0.5) & np.isfinite(ends[1])
    origin, base = np.where(upper, ends[1], ends[0]), upper.astype(np.float64)
    with np.errstate(all="ignore"):
        gap = mean - origin
        chord = np.where(gap == 0, 1 / slope, (theta - base) / gap)
        square = np.where(gap == 0, 0, (1 / slope - chord) / gap)
        usable = (slope * chord > _SLOWEST) & (slope * chord < _FASTEST)
    return Parabola(origin, base, np.where(usable, chord - square * gap, np.nan), square)
