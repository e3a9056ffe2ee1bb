"""The fit with an exposure for each value."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import fastumed as fu
from tests import awkward, slow

pytestmark = pytest.mark.kernels

MODELS = {
    "poisson": lambda theta, e: stats.poisson(theta * e),
    "binomial": lambda theta, e: stats.binom(np.int64(e), theta),
    fu.NegativeBinomial(0.3): lambda theta, e: slow.negative_binomial(theta * e, 0.3),
    fu.NegativeBinomial(4): lambda theta, e: slow.negative_binomial(theta * e, 4),
}


def lognormal(shape, sigma=1.0, seed=0):
    return np.random.default_rng(seed).lognormal(0, sigma, shape)


def test_known_values():
    x = [0, 3, 1, 9, 4, 70, 2]
    result = fu.fit(x, exposure=[0.5, 1, 0.25, 4, 2, 1, 1.5])
    assert_allclose(result.estimate, 2.305915386033711, rtol=1e-11)
    result = fu.fit(x, "binomial", exposure=[40, 900, 150, 2000, 700, 800, 1200])
    assert_allclose(result.estimate, 0.004764309914863819, rtol=1e-11)
    assert fu.fit([3, 9], "binomial", exposure=[3, 9]).estimate == 1
    assert_allclose(
        fu.fit([0, 0], "poisson", exposure=[1, 3]).confidence_interval(), [0, -np.log(0.025) / 4]
    )


@pytest.mark.parametrize("family", MODELS, ids=repr)
@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 9999), st.integers(1, 24), st.sampled_from([0.1, 2, 12]), st.integers(-9, 0))
def test_equals_the_twin(family, seed, n, orders, level):
    rng = np.random.default_rng(seed)
    if family == "binomial":
        exposure, theta = np.ceil(10 ** rng.uniform(0, min(orders, 9), n)), 10.0**level * 0.9
    else:
        exposure, theta = 10 ** rng.uniform(-orders, 0, n), 10.0 ** (level + 7)
    x = np.atleast_1d(MODELS[family](theta, exposure).rvs(random_state=rng))
    x = np.select([rng.random(n) < 0.1, rng.random(n) < 0.1], [0, 20 * x + 50], x)
    x = np.minimum(x, exposure) if family == "binomial" else x
    expected = slow.exposed_fit(x, exposure, MODELS[family])
    assert_allclose(fu.fit(x, family, exposure=exposure).estimate, expected, rtol=1e-8)


@pytest.mark.parametrize("rate", [1e5, 1e7, 1e10])
def test_of_equally_good_rates_the_lowest_is_taken(instruction_set, rate):
    exposure = lognormal((30_000, 6), 1.5)
    x = np.round(rate * exposure * lognormal(exposure.shape, 0.3, seed=1))
    # The sum is 0 from where three terms are complete until a fourth begins to rise.
    lowest = np.sort(stats.gamma.median(x + 1) / exposure, axis=1)[:, 2]
    is_flat = lowest < np.sort(stats.gamma.median(x) / exposure, axis=1)[:, 3]
    assert is_flat.mean() > 0.99
    assert_allclose(fu.fit(x, axis=1, exposure=exposure).estimate[is_flat], lowest[is_flat], 1e-9)


@pytest.mark.parametrize("family", MODELS, ids=repr)
@pytest.mark.parametrize("theta", [1e-4, 0.01, 0.7])
def test_the_stderr_equals_the_twin(instruction_set, family, theta):
    exposure = np.ceil(400 * lognormal(60))
    x = MODELS[family](theta, exposure).rvs(random_state=0)
    result = fu.fit(x, family, exposure=exposure)
    variance = slow.exposed_variance(result.estimate, exposure, MODELS[family])
    assert_allclose(result.stderr**2, variance, rtol=1e-6)


@pytest.mark.parametrize("n", [1, 2, 7, 50, 130, 700])
def test_the_vector_fit_is_the_definition_whatever_its_neighbours(instruction_set, n):
    rng = np.random.default_rng(n)
    exposure = lognormal((400, n), 0.7)
    x = rng.poisson(10 ** rng.uniform(-3, 3.5, (400, 1)) * exposure).astype(float)
    x[::3, 1::5] = np.nan
    result = fu.fit(x, axis=1, exposure=exposure, nan_policy="omit")
    # This is Poisson to rounding, but is solved by the general code.
    general = fu.fit(x, fu.NegativeBinomial(1e-17), axis=1, exposure=exposure, nan_policy="omit")
    assert_allclose(result.estimate, general.estimate, rtol=1e-10)
    assert_allclose(result.stderr, general.stderr, rtol=1e-9)
    for row in range(0, 400, 13):
        present = ~np.isnan(x[row])
        alone = fu.fit(x[row, present], exposure=exposure[row, present])
        assert (alone.estimate, alone.stderr) == (result.estimate[row], result.stderr[row])


@pytest.mark.parametrize("n", [2, 6, 51])
@pytest.mark.parametrize(
    "family", ["poisson", "geometric", "negative-binomial", fu.NegativeBinomial("shared")]
)
def test_equal_exposures_give_the_plain_fit(family, n):
    x = awkward.standard(300, n) * np.repeat([1, 1, 70], 100)[:, None]
    plain, result = fu.fit(x, family, axis=1), fu.fit(x, family, axis=1, exposure=np.full(n, 0.37))
    assert_allclose(result.estimate * 0.37, plain.estimate, rtol=1e-10)
    assert_allclose(result.stderr * 0.37, plain.stderr, rtol=1e-8)
    assert_allclose(result.pvalues(x, exposure=0.37), plain.pvalues(x), 1e-5, 1e-100)
    trials = fu.fit(np.minimum(x, 90), "binomial", axis=1, exposure=90)
    assert_allclose(
        trials.estimate, fu.fit(np.minimum(x, 90), fu.Binomial(90), axis=1).estimate, 1e-10
    )


@pytest.mark.parametrize("n", [40, 400])
def test_the_dispersion_is_continuous_at_equal_exposures(n):
    x = slow.negative_binomial(9, 0.4).rvs((n, 50), random_state=0)
    nearly = fu.fit(x, "negative-binomial", exposure=lognormal(n, 1e-9))
    assert_allclose(
        nearly.family.dispersion, fu.fit(x, "negative-binomial").family.dispersion, 1e-5
    )


@pytest.mark.parametrize(("rate", "a"), [(0.5, 1), (20, 0.01), (300, 0.3)])
def test_dispersions_are_recovered_despite_uneven_exposures(rate, a):
    exposure = lognormal((400, 100), 0.7)
    x = slow.negative_binomial(rate * exposure, a).rvs(random_state=0)
    result = fu.fit(x, "negative-binomial", exposure=exposure)
    assert_allclose(np.median(result.family.dispersion), a, rtol=0.2)
    assert_allclose(np.median(result.estimate), rate, rtol=0.03)
    shared = fu.fit(x, fu.NegativeBinomial("shared"), exposure=exposure)
    assert_allclose(shared.family.dispersion, a, rtol=0.25)
    x[:140] = 1000 * rate
    assert (
        np.median(fu.fit(x, "negative-binomial", exposure=exposure).estimate)
        < (3 if rate > 1 else 9) * rate
    )


@pytest.mark.parametrize("rate", [0.02, 0.3, 5, 1000])
def test_intervals_and_predictive_flags_keep_their_promise(rate):
    exposure, new = lognormal((20, 20_000)), lognormal(20_000, seed=1)
    result = fu.fit(np.random.default_rng(0).poisson(rate * exposure), "poisson", exposure=exposure)
    low, high = result.confidence_interval()
    assert 0.925 <= np.mean((low <= rate) & (rate <= high)) <= (0.97 if rate > 100 else 1)
    limit = result.thresholds(predictive=True, exposure=new).high
    assert stats.poisson.sf(limit, rate * new).mean() < 2e-4


def test_maximum_likelihood():
    x, exposure = awkward.standard(9, 30), np.ceil(9000 * (1 + lognormal((9, 30))))
    for family in ("poisson", "binomial"):
        result = fu.fit(x, family, axis=1, exposure=exposure, method="mle")
        assert_allclose(result.estimate, x.sum(1) / exposure.sum(1), rtol=1e-14)
    theta = fu.fit(x, "geometric", axis=1, exposure=exposure, method="mle").estimate[:, None]
    assert_allclose(np.sum((x - theta * exposure) / (1 + theta * exposure), axis=1), 0, atol=1e-9)


@pytest.mark.parametrize(
    "family", ["poisson", fu.NegativeBinomial(0.6), "negative-binomial"], ids=repr
)
@pytest.mark.parametrize("sigma", [0.3, 2.5])
def test_sparse_equals_dense(family, sigma):
    exposure = lognormal(500, sigma) * (np.arange(500) % 50 > 0)
    x = np.random.default_rng(0).poisson(np.outer(exposure, np.geomspace(1e-4, 9, 40))) * 1.0
    x[5] += 40
    for given_exposure in (exposure, lognormal((1, 40))):
        expected = fu.fit(x, family, exposure=given_exposure)
        for matrix in (sparse.csr_array(x), sparse.csc_matrix(x)):
            result = fu.fit(matrix, family, exposure=given_exposure)
            for field in ("estimate", "stderr", "umed", "n"):
                assert_allclose(
                    getattr(result, field), getattr(expected, field), 1e-9, err_msg=field
                )
        flags = result.outliers(matrix, exposure=given_exposure, predictive=True)
        assert_array_equal(
            flags.toarray(), result.outliers(x, exposure=given_exposure, predictive=True)
        )


@pytest.mark.parametrize("predictive", [False, True])
@pytest.mark.parametrize("family", [*MODELS, "negative-binomial", "beta-binomial"], ids=repr)
def test_scores_use_the_new_exposure(family, predictive):
    x, exposure = awkward.standard(12, 30).T, np.ceil(3000 + 900 * lognormal((30, 12)))
    result = pickle.loads(pickle.dumps(fu.fit(x, family, exposure=exposure)))
    options = {"exposure": exposure, "predictive": predictive}
    pvalues, flags = (
        result.pvalues(x, "two-sided", **options),
        result.outliers(x, 0.01, "two-sided", **options),
    )
    assert_array_equal(flags, pvalues <= 0.01)
    table = result.flagged(x, 0.01, "two-sided", library="numpy", **options)
    assert_array_equal(table["pvalue"], pvalues.T[flags.T])
    assert_allclose(table["expected"], (result.estimate * exposure).T[flags.T])
    low, high = result.thresholds(0.01, "two-sided", exposure=exposure[7], predictive=predictive)
    assert_array_equal(flags[7], (x[7] < low) | (x[7] > high))
    if family in MODELS and not predictive:
        expected = MODELS[family](result.estimate, exposure).sf(x - 1)
        assert_allclose(result.pvalues(x, **options), expected, 1e-9, 1e-250)
