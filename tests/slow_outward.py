"""The slow twin of the outward fit, for one stream, as docs/explanations/method.md defines it."""

import math

import numpy as np
from scipy import stats


def ranked(values, rank):
    return np.sort(values)[rank - 1]


def core(x, e, typical):
    """Which values are surely ordinary, and how many rounds may add to them."""
    n = len(x)
    rate = ranked(x / e, (n + 1) // 2)
    residuals = np.where(x / e == rate, 0, np.sqrt(x) - np.sqrt(rate * e))
    lower, upper = ranked(residuals, math.ceil(n / 5)), ranked(residuals, n - n // 4)
    if rate > 0:
        upper = min(upper, -4 * lower + 1.01)
    root = math.sqrt(rate * typical)
    return (lower <= residuals) & (residuals <= upper), 3 if root + lower > 0.353 * root else 16


def moments(x, e, trials, c):
    """The weighted rate, its variance, the exposure that it is worth, and a usual leverage."""
    w = 1 / (1 + c * (e - trials))
    rate, leverage = (w @ x) / (w @ e), np.sum((w * e) ** 2) / (w @ e) ** 2
    squares = np.sum((w * (x - rate * e)) ** 2)
    variance = squares / (w @ e) ** 2 / (1 - leverage) if len(x) > 1 else 0
    return rate, variance, (w @ e) ** 2 / (w**2 @ e), leverage


def excess(found, trials, given, inflation=1):
    """A correlation, or a dispersion times the rate."""
    rate, variance, exposure, leverage = found
    if given is not None:
        return given if trials else given * rate
    if rate * (1 - trials * rate) == 0 or leverage - trials / exposure < 1e-9 * leverage:
        return 0
    c = inflation * variance / (rate * (1 - trials * rate)) - 1 / exposure
    return np.clip(c / (leverage - trials / exposure), 0, 0.99 if trials else np.inf)


def limits(e, trials, found, c, normal, given, kept, typical):
    rate, _, exposure, leverage = found
    events = rate * exposure
    shifted = (events + 0.5) / (exposure + trials)
    failing, mean = 1 - trials * shifted, shifted * e
    a = c * failing / shifted if trials else c / rate if rate else given or 0
    dof, excess = max(kept - 1, 5), a * shifted * typical
    share = 1 if given is None else min(a * excess / (1 + excess), 1) * (5 / dof) ** 2
    z = normal * (1 + share * (normal**2 + 1) / 8 / dof) ** 2
    a += (1 / (events + 0.5) + a * leverage) * (1 + min(a, 1)) * failing
    deviation = np.sqrt(mean * failing + a * mean**2 * (1 - trials / e))
    spread = deviation / (3 * mean)
    low = mean * np.maximum(1 - spread**2 - z * spread, 0) ** 3 - 1
    return low, mean + z * deviation + (z * z - 1) / 6 * (1 + 2 * a * mean)


def outward(values, exposure=1, trials=False, given=None, alpha=1e-3):
    """Theta, and the dispersion or correlation."""
    x, e = np.broadcast_arrays(np.asarray(values, float), np.asarray(exposure, float))
    x, e = (array[~np.isnan(x) & (e > 0)] for array in (x, e))
    if not len(x):
        return np.nan, np.nan
    flips = trials and ranked(x / e, (len(x) + 1) // 2) > 0.5
    x, typical, normal = (
        e - x if flips else x,
        np.mean(np.sqrt(e)) ** 2,
        stats.norm.isf(alpha / 100),
    )
    kept, rounds = core(x, e, typical)
    found = moments(x[kept], e[kept], trials, 1 / typical)
    for turn in range(rounds + 1):
        c = excess(found, trials, given, 1 if turn else 3)
        low, high = limits(e, trials, found, c, normal, given, kept.sum(), typical)
        joining = ~kept & (low < x) & (x < high) & (turn < rounds)
        kept = kept | joining
        found = moments(x[kept], e[kept], trials, max(c, 1 / (30 * typical)))
        if not joining.any():
            break
    rate, c = found[0], excess(found, trials, given)
    parameter = given if given is not None else c if trials or not c else c / rate
    return 1 - rate if flips else rate, parameter
