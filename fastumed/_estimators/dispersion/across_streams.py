"""One dispersion for many streams, from pairs of values that share a rate.

Given their sum s, either value of a pair is beta-binomial (s, 1/a, 1/a), whatever the rate.
The dispersion a is the one that puts half of all pairs in the middle half of that distribution,
with each count spread over its unit interval.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fastumed._estimators.dispersion.base import (
    PAIRS_A_UNIT,
    DispersionEstimator,
    degrees_of_freedom,
    restrained,
)
from fastumed._estimators.solution import Solution
from fastumed._kernels.estimators.pairs import paired_entries, scattered_shares, shares_between
from fastumed._kernels.estimators.pooled import LEAST_TELLING_SUM
from fastumed._streams.base import Grid, Layout, Sample
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats, Integers

_STREAMS, _PAIRS = 8192, 49152  # in the sample, so that the search has a fixed cost
_FEWEST_PAIRS = 10  # that say anything, under which the dispersion is taken to be 0
_SUMMED = 47  # the largest sum whose distribution is added up exactly
# The sums at which quantiles are tabled.
_SUMS = np.r_[np.arange(1.0, _SUMMED + 1), np.geomspace(_SUMMED + 1, 1e13, 70)]
_LARGEST_DISPERSION = 100.0
_GROSS = 2e-4  # a pair so far into a tail of its distribution is taken for a spike
_DIGITS = 6  # kept of a share or a sum, so that a unit or an order cannot tip it over a limit
_TIE_MARGIN = 1e-4  # of a pair; it keeps a stretch of exact balance from being decided by rounding

_LOOKS_AHEAD = (
    "A shared dispersion comes from all the values, so each window's fit depends on later ones. "
    "For alerts use NegativeBinomial(), or pass a dispersion that was fitted to earlier data"
)
_TOO_FEW = (
    "Too few pairs of values in a stream sum to 2 or more for a shared dispersion, so it is 0, "
    "which is Poisson; pass more streams, or NegativeBinomial(dispersion)"
)


class Pairs(NamedTuple):
    """Pairs of values, each from one stream."""

    first: Floats
    second: Floats
    share: Floats  # the first's, of their exposure
    worth: Floats  # in independent pairs


class Shared(NamedTuple):
    """What the pairs say."""

    dispersion: float
    dof: float  # the degrees of freedom behind it; 0 if there were too few pairs to tell


class Evidence(NamedTuple):
    """What some streams give towards the dispersion."""

    pairs: Pairs
    sample: Sample
    harmless: float  # the dispersion up to which the sample need not restrain it


class AcrossStreamsEstimator(DispersionEstimator):
    """Finds one dispersion from a sample of the streams, and fits them all with it."""

    def solve(self, layout: Layout, parameter: Floats, runner: Runner) -> Solution:
        places = sampled_streams(layout.grid.shape)
        evidence = self.evidence(layout, places, numbered(layout.grid, places), len(places), runner)
        return self.solve_with(layout, share_dispersion([evidence]), runner)

    def evidence(
        self, layout: Layout, places: Integers, numbers: Integers, sampled: int, runner: Runner
    ) -> Evidence:
        """Draw pairs from the streams with `numbers` in the layout, and `places` in the grid."""
        order = np.argsort(numbers)
        sample = self.sample(layout, numbers[order], runner)
        return Evidence(pairs_of(sample, places[order], sampled), sample, self.harmless)

    def solve_with(self, layout: Layout, shared: Shared, runner: Runner) -> Solution:
        solution = self.known.solve(layout, np.array(shared.dispersion), runner)
        solution.dof = np.array(shared.dof or np.inf)
        notes = {_TOO_FEW: not shared.dof, _LOOKS_AHEAD: layout.moving}
        solution.unanswered.note = ". ".join(note for note, applies in notes.items() if applies)
        return solution


def sampled_streams(shape: Sequence[int]) -> Integers:
    """Return the streams to take pairs from, by their place in C order."""
    size = math.prod(shape)
    if size <= _STREAMS:
        return np.arange(size)
    # One at a scattered place in each stretch, so that no period of the streams is met.
    edges = np.arange(_STREAMS + 1) * size // _STREAMS
    return edges[:-1] + (scattered_shares(_STREAMS) * np.diff(edges)).astype(np.int64)


def numbered(grid: Grid, places: Integers) -> Integers:
    """Return places in C order, as the grid numbers them."""
    if grid.order is None:
        return places
    return np.dot(grid.strides(), np.unravel_index(places, grid.shape))


def pairs_of(sample: Sample, places: Integers, streams: int) -> Pairs:
    """Return pairs from the sample's streams, which are at `places` among `streams` sampled.

    They are chosen by rank, so the order of a stream's values does not matter.
    """
    sizes = sample.sizes.astype(np.float64)
    counts = np.minimum(sizes * (sizes - 1) / 2, _PAIRS // max(streams, 1)).astype(np.int64)
    a, b = paired_entries(
        sample.counts.astype(np.float64, copy=False), sizes, counts, places * _PAIRS
    )
    first, second = sample.exposure.take(a), sample.exposure.take(b)
    worth = np.repeat(np.minimum((sizes - 1) / np.maximum(counts, 1), 1), counts)
    share = np.round(first / (first + second), _DIGITS)
    return Pairs(sample.values.take(a), sample.values.take(b), share, worth)


def _quantiles(dispersion: float, level: float) -> Floats:
    """Return the uniform quantile of a pair's first value plus 1/2, over s + 1, at _SUMS."""
    from scipy.special import betaincinv

    sums, k = _SUMS[:_SUMMED, None], np.arange(_SUMMED + 1.0)
    ratios = np.maximum(sums - k, 0) * (1 + dispersion * k) / (k + 1)
    ratios /= 1 + dispersion * np.maximum(sums - k - 1, 0)
    at: Array = np.cumprod(np.c_[np.ones(_SUMMED), ratios[:, :-1]], axis=1)
    at /= at.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        exact = np.clip((level - (np.cumsum(at, axis=1) - at)) / at, 0, 1).sum(axis=1)
    # For larger sums, the beta distribution with the same variance.
    large = _SUMS[_SUMMED:]
    spread = large * (2 + dispersion * large) / (2 + dispersion) + 1 / 3
    size = ((large + 1) ** 2 / spread - 1) / 2
    return np.r_[exact / (_SUMS[:_SUMMED] + 1), betaincinv(size, size, level)]


class PairDistribution:
    """Where pairs lie in their distribution, for any dispersion."""

    def __init__(self, pairs: Pairs) -> None:
        total = pairs.first + pairs.second
        # Unequal exposures shift the odds, and tell as little as a smaller sum would.
        sums = total * 4 * pairs.share * (1 - pairs.share)
        self.informative = sums >= LEAST_TELLING_SUM
        place = np.interp(np.log(np.maximum(sums, 1)), np.log(_SUMS), np.arange(len(_SUMS)))
        centre = (total * pairs.share + 0.5) / (total + 1)
        self._columns = np.stack([pairs.first, total + 1, centre, place])

    def inside(self, dispersion: float, level: float = 0.25) -> Floats:
        """Return the share of each pair's unit interval between a quantile and its mirror."""
        return shares_between(self._columns, _quantiles(dispersion, level))


def _balanced(dist: PairDistribution, weights: Floats, near: float, most: float) -> float:
    """Return the least dispersion, up to `most`, that puts half the pairs in the middle half.

    The search is on its fourth root, and first tries a narrow bracket around `near`.
    """
    from scipy.optimize import brentq

    half = float(weights.sum()) / 2 - _TIE_MARGIN

    @cache
    def excess(root: float) -> float:
        return float(np.einsum("i,i", weights, dist.inside(root**4))) - half

    roots = np.unique(np.minimum([0, 0.9 * near, 1.001 * near, most], most)) ** 0.25
    for place, root in enumerate(roots.tolist()):
        if excess(root) >= 0:
            return (
                float(brentq(excess, roots[place - 1], root, rtol=1e-4, xtol=1e-5)) ** 4
                if place
                else 0
            )
    return most


def share_dispersion(parts: Sequence[Evidence]) -> Shared:
    """Return the dispersion of the pairs, to three digits, which is more than they can tell."""
    if not parts:
        return Shared(0.0, 0.0)
    pairs = Pairs(*map(np.concatenate, zip(*(part.pairs for part in parts), strict=True)))
    dist = PairDistribution(pairs)
    weights = dist.informative.astype(np.float64)
    if weights.sum() < _FEWEST_PAIRS:
        return Shared(0.0, 0.0)

    def independent_pairs() -> float:
        return round(float(np.sum(weights * pairs.worth)), _DIGITS)

    most = min(independent_pairs() / PAIRS_A_UNIT, _LARGEST_DISPERSION)
    rough = _balanced(dist, weights, 1, most)
    # Spikes are a large share of the pairs that say anything, so the plain ones go.
    weights *= dist.inside(rough, _GROSS) > 0
    dispersion = _balanced(dist, weights, rough, most)
    if dispersion > parts[0].harmless:
        dispersion = min(
            restrained(sample, np.full(len(sample.sizes), dispersion)).min(initial=dispersion)
            for _, sample, _ in parts
        )
    dof = degrees_of_freedom(independent_pairs())
    return Shared(float(f"{dispersion:.3g}"), float(f"{dof:.3g}"))
