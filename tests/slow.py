"""Slow, obvious twins of the fast paths."""

import math
from collections import Counter
from fractions import Fraction
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy import optimize, stats


def whole(stream):
    items = stream.tolist() if isinstance(stream, np.ndarray) else stream
    return sorted(int(value) for value in items if value is not None and value == value)


def cell(stream):
    values = whole(stream)
    if not values:
        return 0, 0, 0, 0
    k = values[(len(values) - 1) // 2]
    return k, values.index(k), values.count(k), len(values)


def umed_of(cell):
    k, below, equal, n = cell
    return k + Fraction(n - 2 * below - equal, 2 * equal)


def uquantile(stream, q):
    values = whole(stream)
    k = values[max(math.ceil(q * len(values)), 1) - 1]
    return k - Fraction(1, 2) + (q * len(values) - values.index(k)) / Fraction(values.count(k))


def mid_median(stream):
    counts = Counter(whole(stream))
    n, below, points = counts.total(), 0, []
    for value, count in counts.items():
        points.append((Fraction(2 * below + count, 2 * n), value))
        below += count
    for (low, a), (high, b) in pairwise(points):
        if low <= Fraction(1, 2) <= high:
            return a + (b - a) * (Fraction(1, 2) - low) / (high - low)
    return points[0][1]


def root(function, low, high):
    return optimize.brentq(function, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def inverse(u, distribution=stats.poisson, high=None):
    if u == 0:
        return 0.0
    k = math.ceil(u - Fraction(1, 2))
    t = float(u - k + Fraction(1, 2))

    def excess(theta):
        cdf = distribution(theta).cdf([float(k - 1), float(k)])
        return (1 - t) * cdf[0] + t * cdf[1] - 0.5

    return root(excess, 1e-12, high or 2.0 * k + 10)


def umed_chance(cell, distribution, strict):
    """The full trinomial sum."""
    k, below, equal, n = cell
    t = Fraction(n - 2 * below, 2 * equal)
    outcomes = [
        (b, e, n - b - e)
        for b in range(n + 1)
        for e in range(n - b + 1)
        if b + t * e > Fraction(n, 2) or (b + t * e == Fraction(n, 2) and (e == 0 or not strict))
    ]
    chances = [distribution.cdf(k - 1), distribution.pmf(k), distribution.sf(k)]
    return sum(
        math.comb(n, b) * math.comb(n - b, e) * chances[0] ** b * chances[1] ** e * chances[2] ** a
        for b, e, a in outcomes
    )


def support(rate):
    reach = 12 * math.sqrt(rate) + 40
    k = np.arange(max(int(rate - reach), 0), int(rate + reach))
    return k, stats.poisson.pmf(k, rate)


def huber_centre(values, weights, bound):
    def pull(centre):
        return np.dot(weights, np.clip(values - centre, -bound, bound)) - 1e-14 * bound

    return root(pull, values.min() - bound, values.max() + bound)


def hampel_equation(x, rate, m):
    k, p = support(rate)
    return np.mean(np.clip(x / rate - 1 - huber_centre(k / rate - 1, p, m), -m, m))


def quasi_likelihood_equation(x, rate, c):
    k, p = support(rate)
    scores = [np.clip((values - rate) / math.sqrt(rate), -c, c) for values in (x, k)]
    return scores[0].mean() - np.dot(p, scores[1])


def bisquare_psi(u, c):
    return u * np.maximum(1 - (u / c) ** 2, 0) ** 2


def bisquare_centre(roots, weights, c):
    grid = np.unique(np.maximum(np.add.outer(np.unique(roots), np.linspace(-c, c, 801)), 0))
    heights = np.maximum(1 - ((roots - grid[:, None]) / c) ** 2, 0) ** 3 @ weights
    best = grid[np.argmax(heights >= heights.max() * (1 - 1e-12))]
    return root(lambda s: np.dot(weights, bisquare_psi(roots - s, c)), best - 0.02, best + 0.02)


def mt(x, c=2.1):
    s = bisquare_centre(np.sqrt(x), np.ones(len(x)), c)
    if s < 1e-12:
        return 0.0

    def pull(rate):
        k, p = support(rate)
        return np.dot(p, bisquare_psi(np.sqrt(k) - s, c))

    return root(pull, s * s, s * s + 1)


def scipy_form(mean, dispersion):
    if dispersion == 0:
        return stats.poisson, (mean,)
    return stats.nbinom, (1 / dispersion, 1 / (1 + dispersion * mean))


def negative_binomial(mean, dispersion):
    dist, shapes = scipy_form(mean, dispersion)
    return dist(*shapes)


def unfrozen(mean, dispersion):
    """The same distribution's cdf. Freezing a distribution costs SciPy far more than a call."""
    dist, shapes = scipy_form(mean, dispersion)
    return SimpleNamespace(cdf=lambda k: dist.cdf(k, *shapes))


def model_quantile(distribution, level):
    k = distribution.ppf(level)
    return k - 0.5 + (level - distribution.cdf(k - 1)) / distribution.pmf(k)


def exposed_fit(x, exposure, model):
    """The least theta at which the terms reach n/2, by bisection. `model(theta, e)` is frozen."""
    x, exposure = np.asarray(x, float), np.asarray(exposure, float)

    def reached(theta):
        dist = model(theta, exposure)
        with np.errstate(all="ignore"):
            offsets = np.nan_to_num((dist.sf(x) - dist.cdf(x - 1)) / (2 * dist.pmf(x)), nan=0.5)
        return math.fsum(np.clip(offsets, -0.5, 0.5)) >= 0

    low, high = 1e-40, 1 if model(0.5, 1).dist.name == "binom" else 1e30
    while x.any() and high > low * (1 + 1e-13):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if reached(middle) else (middle, high)
    return high if x.any() else 0.0


def exposed_variance(theta, exposure, model):
    dist = model(theta, np.asarray(exposure, float))
    k = dist.ppf(0.5)
    t = (0.5 - dist.cdf(k - 1)) / dist.pmf(k)

    def matched(theta):
        moved = model(theta, np.asarray(exposure, float))
        return np.sum((1 - t) * moved.cdf(k - 1) + t * moved.cdf(k))

    slope = (matched(theta * (1 + 1e-6)) - matched(theta * (1 - 1e-6))) / (2e-6 * theta)
    return np.sum(0.25 - t * (1 - t) * dist.pmf(k)) / slope**2


def reweighted(x, first, dist, alpha=1e-3):
    """From the umed fit, `first`. `dist(theta)` gives each value's frozen model, or one for all."""
    x, model = np.asarray(x, float), dist(first)
    bounded = model.dist.name == "binom"
    if first == 0 or (first == 1 and bounded):
        return first
    least, most = model.support()
    low = np.minimum(model.ppf(alpha * (1 + 1e-7)), most - 1) + 0 * x
    high = np.maximum(model.isf(alpha * (1 + 1e-7)), least + 1) + 0 * x
    kept = (low <= x) & (x <= high)
    if not kept.any():
        return first
    weights = kept * (model.mean() / model.var() if model.dist.name == "nbinom" else 1)
    k = np.arange(low.min(), high.max() + 1)[:, None]

    def expected(theta):
        chances = dist(theta).pmf(k) * ((low <= k) & (k <= high))
        return weights @ ((chances * k).sum(axis=0) / chances.sum(axis=0))

    step = 1e-5 * min(first, abs(1 - first) if bounded else first)
    slope = (expected(first + step) - expected(first - step)) / (2 * step)
    base = float(first > 0.5 and bounded)
    origin = weights @ ((most if base else least) + 0 * x)
    gap, z = expected(first) - origin, weights @ x - origin
    chord = (first - base) / gap
    return base + z * (chord + (1 / slope - chord) * (z - gap) / gap)
