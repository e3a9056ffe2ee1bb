"""The reweighted fit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastumed as fu
from fastumed import theory
from tests import awkward, slow
from tests.estimators.test_exposure import MODELS, lognormal
from tests.helpers import allow_empty_streams, assert_same_fit

pytestmark = pytest.mark.kernels

FAMILIES = [fu.Poisson(), fu.NegativeBinomial(0.3), fu.Binomial(40), fu.ZeroTruncatedPoisson()]


def dist_of(family):
    return lambda theta: family._model.frozen(np.float64(theta), family._model.parameter)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@settings(max_examples=settings().max_examples // 6)
@given(st.integers(0, 999), st.sampled_from([1, 4, 30]), st.sampled_from([1e-6, 1e-3, 0.02]))
def test_equals_the_twin(instruction_set, family, seed, n, alpha):
    x = np.clip(
        awkward.standard(40, n, seed),
        family._model.lowest(0),
        family._model.highest(0, family._model.parameter),
    )
    first = fu.fit(x, family, axis=1).estimate
    expected = [slow.reweighted(x[i], first[i], dist_of(family), alpha) for i in range(0, 40, 8)]
    for same in (x, np.asfortranarray(x)):
        result = fu.fit(same, family, axis=1, method=fu.Reweighted(alpha))
        assert_allclose(result.estimate[::8], expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("family", list(MODELS)[:3], ids=repr)
@pytest.mark.parametrize("theta", [0.002, 0.8])
def test_equals_the_twin_with_exposure(family, theta):
    exposure = np.ceil(50 * lognormal(40))
    x = MODELS[family](theta, exposure).rvs(random_state=0)
    x[:3] = exposure[:3]
    first = fu.fit(x, family, exposure=exposure).estimate
    expected = slow.reweighted(x, first, lambda theta: MODELS[family](theta, exposure))
    result = fu.fit(x, family, exposure=exposure, method="reweighted")
    assert_allclose(result.estimate, expected, rtol=1e-7)


@pytest.mark.parametrize("alpha", [1e-12, 1e-3, 0.2])
def test_even_exposures_change_nothing_within_the_table_or_beyond(alpha):
    rates = np.geomspace(1e-3, 3e4, 3000)
    x = np.random.default_rng(0).poisson(rates, (41, len(rates)))
    x[0] += 50
    method = fu.Reweighted(alpha)
    exposed = fu.fit(x, exposure=np.full(x.shape, 0.5), method=method)
    assert_allclose(exposed.estimate, 2 * fu.fit(x, method=method).estimate, rtol=1e-9)


@pytest.mark.parametrize("exposure", [None, 2.0])
@pytest.mark.parametrize("alpha", [0.2, 0.45])
@pytest.mark.parametrize("family", FAMILIES[:2], ids=repr)
def test_a_fit_that_stays_at_umed_has_its_error_and_flags(family, alpha, exposure):
    x = np.random.default_rng(0).poisson([2, 3, 5, 30, 1000], (41, 5))
    method, given = fu.Reweighted(alpha), {"exposure": exposure}
    result, first = fu.fit(x, family, method=method, **given), fu.fit(x, family, **given)
    assert_allclose(result.estimate, first.estimate, rtol=1e-12)
    assert_allclose(result.stderr, first.stderr, rtol=1e-6)
    x[x % 7 == 0] = 0
    rolling = fu.fit_rolling(x, 5, family, method=method, **given)
    flags = rolling.outliers(x, 1e-3, "less", predictive=True, **given)
    assert_array_equal(flags, rolling.pvalues(x, "less", predictive=True, **given) <= 1e-3)
    assert 0 < flags.mean() < 1 / 7
    sensitivities = (
        theory.gross_error_sensitivity(5, family, method=one) for one in (method, "umed")
    )
    assert_allclose(*sensitivities)


def test_equals_the_twin_where_some_means_are_beyond_the_table():
    exposure = np.geomspace(0.01, 20_000, 41)
    x = np.random.default_rng(0).poisson(exposure)
    x[::9] *= 3
    first = fu.fit(x, exposure=exposure).estimate
    expected = slow.reweighted(x, first, lambda theta: stats.poisson(theta * exposure))
    assert_allclose(fu.fit(x, exposure=exposure, method="reweighted").estimate, expected, rtol=1e-8)


@allow_empty_streams
@given(awkward.matrices(), st.sampled_from(["poisson", "negative-binomial"]), st.booleans())
def test_tiles_give_what_tallies_do(instruction_set, x, family, gaps):
    x = awkward.with_gaps(x) if gaps else x
    options = {"family": family, "method": "reweighted", "nan_policy": "omit"}
    accumulator = fu.Accumulator(len(x))
    accumulator.update(x, axis=1)
    expected = accumulator.fit(**options)
    assert_array_equal(np.isnan(expected.estimate), np.isnan(expected.umed))
    for same in (x, np.asfortranarray(x)):
        assert_same_fit(fu.fit(same, axis=1, **options), expected)


def test_rolling_windows_and_remembered_rules():
    x = awkward.standard(1, 30_000)[0]
    windows = np.lib.stride_tricks.sliding_window_view(x, 12)
    expected = fu.fit(windows, axis=1, method="reweighted", workers=2).estimate
    assert_array_equal(fu.fit_rolling(x, 12, method="reweighted").estimate[11:], expected)
    assert fu.fit(windows[-1], method="reweighted").estimate == expected[-1]


@pytest.mark.parametrize(
    ("family", "rate", "a", "least"),
    [
        *(("poisson", rate, 0, 0.95) for rate in (0.05, 0.3, 2, 40, 5000)),
        *((fu.NegativeBinomial(0.5), rate, 0.5, 0.9) for rate in (0.3, 5, 300)),
    ],
)
def test_efficiency_bias_and_coverage(family, rate, a, least):
    model = slow.negative_binomial(rate, a)
    x = model.rvs((60, 20_000), random_state=0)
    result = fu.fit(x, family, method="reweighted")
    efficiency = np.mean((x.mean(axis=0) - rate) ** 2) / np.mean((result.estimate - rate) ** 2)
    assert efficiency > least
    assert_allclose(theory.efficiency(rate, family, method="reweighted"), efficiency, rtol=0.04)
    low, high = result.confidence_interval()
    assert np.mean((low <= rate) & (rate <= high)) >= 0.93
    assert model.sf(result.thresholds(predictive=True).high).mean() < 2e-4
    x[:3] = 100 * rate + 50
    assert abs(fu.fit(x, family, method="reweighted").estimate.mean() - rate) < 0.02 * model.std()


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_consistency_at_the_model(family):
    for theta in (0.01, 0.5, 0.97):
        k = np.arange(200)
        table = np.rint(dist_of(family)(theta).pmf(k) * 2**50)
        assert_allclose(
            fu.fit_frequencies(table, family, method="reweighted").estimate, theta, 1e-9
        )


def test_the_ends_and_the_fallback():
    def estimate(x, *family):
        return fu.fit(x, *family, method="reweighted").estimate

    assert estimate([0] * 9) == estimate([0] * 30 + [900]) == 0
    assert estimate([9] * 30 + [0], fu.Binomial(9)) == 1
    assert estimate([1] * 30 + [99], "zero-truncated-poisson") == 0
    # The value is not kept, as its own fit puts it beyond the quantile.
    x = [0] * 5 + [7] * 6
    assert fu.fit(x, method=fu.Reweighted(0.49)).estimate == fu.fit(x).estimate
    for alpha in (0, 0.5, np.nan):
        with pytest.raises(ValueError, match="alpha"):
            fu.Reweighted(alpha)
    with pytest.raises(ValueError, match="built-in"):
        estimate([1], fu.Family.from_scipy(stats.poisson, (0, np.inf)))


def test_its_worst_bias_is_larger_than_umeds():
    x = np.random.default_rng(0).poisson(5, (2000, 300))
    simulated = []
    for outlier in range(9, 17):
        x[:100] = outlier
        simulated.append(fu.fit(x, method="reweighted").estimate.mean() - 5)
    bias = theory.max_bias(5, 0.05, method="reweighted")
    assert_allclose(bias, max(simulated), rtol=0.1)
    assert bias > 2 * theory.max_bias(5, 0.05)
    assert_allclose(theory.gross_error_sensitivity(5, method="reweighted"), 8, rtol=0.02)
