"""Standard errors and confidence intervals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastumed as fu
from fastumed._kernels.estimators.trinomial import chances
from tests import awkward, slow
from tests.helpers import allow_empty_streams, reference

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("case", reference("poisson_intervals"), ids=lambda c: str(c["interval"]))
def test_reference_intervals(case):
    interval = fu.fit(case["sample"], "poisson").confidence_interval(case["level"])
    assert_allclose(interval, case["interval"], rtol=1e-8)


def test_one_value_gives_garwoods_interval():
    k = np.array([1, 3, 50, 10**4, 10**9])
    expected = stats.chi2.ppf([[0.05], [0.95]], [2 * k, 2 * k + 2]) / 2
    assert_allclose(fu.fit(k[None], "poisson").confidence_interval(0.9), expected, rtol=1e-10)


def test_one_binomial_value_gives_clopper_and_pearsons():
    for k in (0, 1, 17, 40):
        expected = stats.binomtest(k, 40).proportion_ci()
        assert_allclose(fu.fit([k], fu.Binomial(40)).confidence_interval(), expected, rtol=1e-9)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=45), st.floats(-12, 4), st.booleans())
def test_the_walk_equals_the_full_sum(values, log_rate, strict):
    cell, model = slow.cell(values), stats.poisson(np.exp(log_rate))
    mass = np.array([[model.cdf(cell[0] - 1)], [model.pmf(cell[0])], [model.sf(cell[0])]])
    expected = slow.umed_chance(cell, model, strict)
    assert_allclose(chances(np.array([cell], np.int64), *mass, strict), expected, atol=1e-13)


@pytest.mark.parametrize("rate", [1e-4, 0.69])
@pytest.mark.parametrize("n", [1000, 10**6, 10**9])
def test_long_streams_whose_median_is_zero(n, rate):
    # One binomial tail, summed here because SciPy 1.15's is off by 2e-8 at the largest n.
    at, above = np.exp(-rate), -np.expm1(-rate)
    zeros, reach = int(n * at), 8 * int(n**0.5)
    e = np.arange(zeros - reach, min(zeros + reach, n) + 1)
    # Each term from the one above it.
    log_terms = np.cumsum(np.log((e + 1) * above / (np.maximum(n - e, 1) * at))[::-1])[::-1]
    expected = np.average(e >= zeros, weights=np.exp(log_terms - log_terms.max()))
    mass = np.array([[0], [at], [above]])
    actual = chances(np.array([[0, 0, zeros, n]], np.int64), *mass, False)
    assert_allclose(actual, expected, rtol=1e-9)


@pytest.mark.parametrize("rate", [5, 1e4])
@pytest.mark.parametrize("n", [1000, 10**6, 10**9])
def test_long_streams_against_scipys_binomial(n, rate):
    model = stats.poisson(rate)
    k = model.ppf(0.5)
    mass = np.array([[model.cdf(k - 1)], [model.pmf(k)], [model.sf(k)]])
    below, equal = min(int(n * mass[0, 0]), n // 2 - 1), max(int(n * mass[1, 0]), 1)
    equal = max(equal, n // 2 - below)
    b = np.arange(max(below - 8 * int(n**0.5), 0), below + 8 * int(n**0.5))
    needed = -(-equal * (n - 2 * b) // (n - 2 * below))
    tails = stats.binom.sf(needed - 1, np.maximum(n - b, 0), mass[1, 0] / mass[1:].sum())
    # SciPy 1.15's probabilities sum to 1 + 2e-8 at the largest n.
    expected = np.average(tails, weights=stats.binom.pmf(b, n, mass[0, 0]))
    actual = chances(np.array([[k, below, equal, n]], np.int64), *mass, False)
    assert_allclose(actual, expected, rtol=1e-8)


def draw(family, theta, shape, rng):
    frozen = family._model.frozen(np.float64(theta), family._model.parameter)
    if isinstance(family, fu.ZeroTruncatedPoisson):
        return stats.poisson.isf(rng.random(shape) * -np.expm1(-theta), theta)
    return frozen.rvs(shape, random_state=rng)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 5, 20, 100, 1000])
@pytest.mark.parametrize(
    ("family", "theta"),
    [
        *[(fu.Poisson(), rate) for rate in (0.01, 0.1, np.log(2), 5, 100, 10_000)],
        (fu.Binomial(20), 0.3),
        (fu.Binomial(3), 0.98),
        (fu.NegativeBinomial(0.5), 12),
        (fu.Geometric(), 0.4),
        (fu.ZeroTruncatedPoisson(), 0.7),
    ],
    ids=str,
)
def test_exact_coverage(family, theta, n):
    trials = 4000 if n < 1000 else 1000
    x = draw(family, theta, (n, trials), np.random.default_rng(n))
    low, high = fu.fit(x, family).confidence_interval()
    assert np.mean((low <= theta) & (theta <= high)) >= 0.95 - 3.3 * np.sqrt(0.0475 / trials)


@allow_empty_streams
@given(
    awkward.matrices(streams=(1, 4)),
    st.sampled_from(["poisson", "geometric", "zero-truncated-poisson", fu.Binomial(10**6)]),
)
def test_any_estimate_lies_in_its_intervals(x, family):
    result = fu.fit(x, family, axis=1)
    for method in ("exact", "asymptotic"):
        low, high = result.confidence_interval(method=method)
        inside = (low <= result.estimate) & (result.estimate <= high) & np.isfinite(high)
        assert np.all(inside | np.isnan(result.estimate))


def test_the_asymptotic_interval_stays_in_range():
    result = fu.fit([[0, 2, 1], [1, 1, 1]] + [[0, 2, 1]] * 2, fu.Binomial(2))
    low, high = result.confidence_interval(0.99, "asymptotic")
    assert low[0] == 0 and high[1] == 1
    assert_allclose(high[0] - result.estimate[0], 2.5758293 * result.stderr[0])


def test_the_intervals_meet_on_a_huge_stream():
    result = fu.fit_frequencies(np.rint(1e9 * stats.poisson.pmf(np.arange(40), 5)), "poisson")
    ends = [result.confidence_interval(method=method) for method in ("exact", "asymptotic")]
    assert_allclose(*(np.array(ends) - result.estimate), rtol=1e-3)


def test_refusals():
    result = fu.fit([1, 2], "poisson")
    for level in (0, 1, 95, np.nan):
        with pytest.raises(ValueError, match="confidence_level"):
            result.confidence_interval(level)
    with pytest.raises(ValueError, match="'exact', 'asymptotic'"):
        result.confidence_interval(method="bootstrap")
    with pytest.raises(ValueError, match="asymptotic"):
        fu.fit_frequencies([10**13, 10**13], "poisson").confidence_interval()
