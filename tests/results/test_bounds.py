"""Flags that bounds settle are those that the p-values give, and the bounds hold the fits."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastumed as fu
from fastumed._kernels.models.solver import median_factors

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore:A shared dispersion")]
NB = fu.NegativeBinomial
ESTIMATED = NB()
BOUNDED = ["poisson", NB(0.2), "geometric", NB(1.5), NB(6), "binomial"]  # by umed's ramps
OUTWARD = [ESTIMATED, NB("shared"), "beta-binomial", fu.BetaBinomial(0.01)]
SEEDS = range(12 if os.environ.get("HYPOTHESIS_PROFILE") == "long" else 1)
FITS = {
    "fixed": fu.fit,
    "short": lambda x, family, exposure: fu.fit(x[:6], family, exposure=exposure[:6]),
    "window of 5": lambda x, family, **o: fu.fit_rolling(x, 5, family, min_count=1, **o),
    "window of 60": lambda x, family, **o: fu.fit_rolling(x, 60, family, min_count=9, **o),
    "cycles": lambda x, family, **o: fu.fit_seasonal(x, 9, family, cycles=7, min_count=2, **o),
}


def rough(family, seed, shape=(200, 40)):
    """Every size of count, dispersion and spread of exposure, with shifts, spikes and gaps."""
    rng, columns = np.random.default_rng(seed), shape[1]
    exposure = rng.lognormal(0, rng.choice([0, 0.5, 2], columns), shape)
    level = np.where(np.arange(shape[0])[:, None] < 120, 1, rng.choice([1, 0.2, 3], columns))
    if family in ("binomial", *OUTWARD[2:]):
        exposure = np.ceil(exposure * np.geomspace(0.5, 1e5, columns))
        chances = rng.choice([1e-3, 0.05, 0.4, 0.6, 0.97, 0.999], columns) ** level
        x = rng.binomial(exposure.astype(int), chances ** rng.lognormal(0, 0.2, shape)).astype(
            float
        )
    else:
        a, means = rng.choice([1e-6, 0.03, 0.3, 1, 4], columns), np.geomspace(0.02, 1e5, columns)
        x = rng.poisson(rng.gamma(1 / a, a * means * level * exposure)).astype(float)
        x = np.where(rng.random(shape) < rng.choice([0, 0.02, 0.3], columns), 9 * x + 4, x)
    x[rng.random(shape) < 0.02] = np.nan
    x[:6] = np.nan_to_num(x[:6])
    return x, np.where((rng.random(shape) < 0.02) & (np.arange(shape[0]) > 5)[:, None], 0, exposure)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", BOUNDED + OUTWARD, ids=str)
@pytest.mark.parametrize("kind", FITS)
def test_flags_are_those_of_the_pvalues(kind, family, seed):
    x, exposure = rough(family, seed)
    result, solved = (FITS[kind](x, family, exposure=exposure) for _ in range(2))
    assert np.isfinite(solved.estimate).any()
    for alternative in ("greater", "less", "two-sided"):
        for predictive in (False, True):
            scoring = {"predictive": predictive, "exposure": exposure}
            pvalues = solved.pvalues(x, alternative, **scoring)
            for alpha in (0.01, 1e-4, 1e-9):
                for fit in (result, solved):
                    assert_array_equal(
                        fit.outliers(x, alpha, alternative, **scoring), pvalues <= alpha
                    )
    deferred = ["window of 60", "window of 5", "cycles"] if family in BOUNDED else []
    deferred += ["window of 60"] * (family in (ESTIMATED, "beta-binomial"))
    assert result._solution.is_complete == (kind not in deferred)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", BOUNDED, ids=str)
@pytest.mark.parametrize("kind", ["window of 60", "cycles"])
def test_the_bounds_hold_the_fits(kind, family, seed):
    x, exposure = rough(family, seed)
    solution = FITS[kind](x, family, exposure=exposure)._solution
    bounds = solution.bounds(slice(0, x.size))
    theta, a, *_ = solution.solve(slice(0, x.size))
    assert_array_equal(np.isnan(bounds.lowest), np.isnan(theta))
    known, a = ~np.isnan(theta), a * (family != "binomial")
    assert np.all((bounds.narrow <= a)[known]) and np.all((a <= bounds.wide)[known])
    assert np.all((bounds.lowest <= theta * median_factors(bounds.narrow)[:, 1])[known])
    assert np.all((theta * median_factors(a)[:, 0] <= bounds.highest)[known])
    busy = known & (theta > (0 if family == "binomial" else 30))
    assert np.median(bounds.lowest[busy] / bounds.highest[busy]) > 0.7


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", [ESTIMATED, "beta-binomial"], ids=str)
@pytest.mark.parametrize("window", [64, 100])
def test_values_just_past_a_threshold_are_never_passed(window, family, seed):
    x, exposure = rough(family, seed)
    assert wrongly_passed(x, exposure, window, family)[1] == 0


def test_a_dispersion_that_rests_on_one_value_passes_nothing_wrongly():
    assert wrongly_passed(*rough(ESTIMATED, 150), 64, ESTIMATED)[1] == 0


def wrongly_passed(x, exposure, window, family):
    """How many values were put just past their window's threshold, and how many the bounds pass."""
    result, solved = (
        fu.fit_rolling(x, window, family, min_count=9, exposure=exposure) for _ in range(2)
    )
    assert np.isfinite(solved.estimate).any()
    tried = missed = 0
    for alpha in (0.01, 1e-5):
        low, high = solved.thresholds(alpha, "two-sided", exposure=np.roll(exposure, -1, 0))
        for past in (np.roll(low, 1, 0) - 1, np.roll(high, 1, 0) + 1):
            most = np.inf if family == ESTIMATED else exposure
            past = np.where((past >= 0) & (past <= most), past, np.nan)
            past[0] = np.nan
            flags = result.outliers(past, alpha, "two-sided", exposure=exposure)
            tried, missed = tried + np.sum(past >= 0), missed + np.sum((past >= 0) & ~flags)
    assert tried > 0 and not result._solution.is_complete
    return tried, missed


def test_the_gamma_factors_median():
    a = np.geomspace(1e-4, 40, 300)
    least, most = median_factors(a).T
    exact = stats.gamma.median(1 / a) * a
    assert np.all((least <= exact) & (exact <= most) & (most < 1.13 * least))


@pytest.mark.parametrize("family", ["poisson", NB(0.3), NB(), fu.Binomial(10**6)], ids=str)
@pytest.mark.parametrize("window", [3, 50])
def test_a_sliding_reweighted_mean_is_each_windows(family, window):
    x = np.minimum(rough("poisson", 0)[0], 10**6)
    result = fu.fit_rolling(x, window, family, method="reweighted", min_count=1)
    for end in range(0, len(x), 7):
        alone = fu.fit(
            x[max(end + 1 - window, 0) : end + 1], family, method="reweighted", nan_policy="omit"
        )
        assert_allclose(result.estimate[end], alone.estimate, rtol=1e-9)
    for alternative in ("greater", "two-sided"):
        flags = result.outliers(x, 1e-3, alternative, predictive=True)
        assert_array_equal(flags, result.pvalues(x, alternative, predictive=True) <= 1e-3)


def test_a_deferred_fit_does_not_follow_its_input():
    x, exposure = rough("poisson", 0)
    result, expected = (fu.fit_rolling(counts, 9, exposure=exposure) for counts in (x, x.copy()))
    estimates = expected.estimate
    x[:], exposure[:] = 0, 1
    assert_array_equal(result.estimate, estimates)
