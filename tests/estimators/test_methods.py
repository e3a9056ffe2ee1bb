"""Hampel's, the MT and the quasi-likelihood estimators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastumed as fu
from fastumed import theory
from tests import awkward, slow
from tests.helpers import reference

pytestmark = pytest.mark.kernels

METHODS = ["ql", "mt", fu.Hampel(0.01), fu.Hampel(0.5), fu.Hampel(3), fu.MT(4), fu.MT(1.8)]
METHODS += [fu.QuasiLikelihood(0.3), fu.QuasiLikelihood(6)]
SAMPLE = [2, 3, 3, 4, 5, 5, 5, 6, 7, 9, 40]


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    rate, n = draw(st.sampled_from([0.05, 0.7, 4, 30, 400, 3e4])), draw(st.integers(1, 40))
    rates = np.where(rng.random(n) < draw(st.sampled_from([0, 0.1, 0.45])), 3 * rate + 9, rate)
    return rng.poisson(rates)


@pytest.mark.parametrize("case", reference("robustbase"), ids=lambda case: str(case["ql"]))
def test_against_robustbase(case):
    result = fu.fit(case["sample"], method="ql")
    assert_allclose([result.estimate, result.stderr], [case["ql"], case["ql_stderr"]], rtol=1e-9)
    assert_allclose(fu.fit(case["sample"], method="mt").estimate, case["mt"], rtol=2e-3)


@pytest.mark.parametrize(
    ("m", "expected"), [(0.05, 5.1622949610708), (0.5, 5.1789186735905), (1, 5.4658816492345)]
)
def test_known_hampel_values(m, expected):
    assert_allclose(fu.fit(SAMPLE, method=fu.Hampel(m)).estimate, expected, rtol=1e-12)


@given(samples(), st.sampled_from([0.05, 0.4, 1.345, 5]))
def test_clipped_estimates_solve_the_twins_equations(x, constant):
    for method, equation in [
        (fu.QuasiLikelihood(constant), slow.quasi_likelihood_equation),
        (fu.Hampel(constant), slow.hampel_equation),
    ]:
        rate = fu.fit(x, method=method).estimate
        if not x.any():
            assert rate == 0
            continue
        under, over = (equation(x, rate * (1 + side), constant) for side in (-1e-8, 1e-8))
        assert under > -1e-12 and over < 1e-12


@given(samples(), st.sampled_from([1.8, 2.1, 5]))
def test_mt_equals_the_twin(x, c):
    assert_allclose(fu.fit(x, method=fu.MT(c)).estimate, slow.mt(x, c), rtol=1e-9, atol=1e-12)


def test_mt_takes_the_global_minimum():
    x = np.r_[[4] * 8, 100 + 90 * np.arange(12)]
    assert fu.fit(x, method="mt").estimate == fu.fit([4], method="mt").estimate < fu.umed(x)


@pytest.mark.parametrize("method", [*METHODS, "mle"], ids=repr)
def test_consistency_at_the_model(method):
    for rate in (0.01, 0.5, 1.2, 2, 5, 100, 3e4):
        k, p = slow.support(rate)
        result = fu.fit_frequencies(np.rint(p * 2**50), values=k, method=method)
        assert_allclose(result.estimate, rate, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_hard_streams_converge(method):
    def estimate(x):
        return fu.fit(np.array(x, np.uint64), method=method).estimate

    assert estimate([0] * 9) == 0
    for value in (1, 7, 10**6, 10**12, 10**18, 2**64 - 1):
        assert abs(estimate([value] * 9) - value) <= 1 + 1e-12 * value
    assert_allclose(estimate([*SAMPLE, 10**18]), estimate([*SAMPLE, 10**6]), rtol=1e-12)
    for far in (30, 1000, 10**18):
        for many in (9, 10, 11):
            x = [2] * 10 + [far] * many
            assert 1.5 < estimate(x) <= 1.01 * far + 1
            if many == 9 and method in ("ql", "mt"):  # under half, so they must not follow
                assert estimate(x) < 30


@given(awkward.matrices(streams=(1, 5)), st.sampled_from(METHODS))
def test_any_stream_has_an_estimate(x, method):
    result = fu.fit(x, axis=1, method=method)
    assert np.all((result.estimate >= 0) & (result.estimate <= 1.001 * x.max(axis=1) + 1))
    # No estimator beats the mean's variance, and none of these has under half its efficiency.
    least = np.sqrt(result.estimate / result.n)
    assert np.all((result.stderr >= 0.9999 * least) & (result.stderr <= 1.42 * least))


def test_theorem_1():
    x = awkward.standard(2000, 20)
    for m in (1e-3, 1e-12):
        small = fu.fit(x, axis=1, method=fu.Hampel(m))
        assert_allclose(small.estimate, fu.fit(x, axis=1).estimate, rtol=1e-11)
    assert_allclose(fu.fit(x, axis=1, method=fu.Hampel(1e6)).estimate, x.mean(axis=1), rtol=1e-11)
    assert_allclose(fu.fit(x, axis=1, method="mle").estimate, x.mean(axis=1), rtol=1e-15)
    rates = np.geomspace(0.01, 1e5, 300)
    least = theory.gross_error_sensitivity(rates)
    for method in [*METHODS, "mle"]:
        assert np.all(theory.gross_error_sensitivity(rates, method=method) >= least * (1 - 1e-9))
    assert_allclose(theory.gross_error_sensitivity(rates, method=fu.Hampel(1e-9)), least, 1e-8)


@pytest.mark.parametrize("rate", [0.05, 0.69, 5, 100, 3000, 1e5])
def test_theory_against_direct_sums(rate):
    k, p = slow.support(rate)
    centre = slow.bisquare_centre(np.sqrt(k[p > 1e-16]), p[p > 1e-16], 2.1) if rate < 999 else None
    scores = {
        "ql": np.clip((k - rate) / np.sqrt(rate), -1.345, 1.345),
        fu.Hampel(0.1): np.clip(k / rate - slow.huber_centre(k / rate, p, 0.1), -0.1, 0.1),
        "mt": slow.bisquare_psi(np.sqrt(k) - (centre or np.sqrt(rate - 0.25)), 2.1),
    }
    for method, score in scores.items():
        score = score - p @ score
        covariance = p @ (score * (k - rate))
        tolerance = 1e-8 if rate < 999 else 1e-2 if method == "mt" else 1e-6
        efficiency = covariance**2 / rate / (p @ score**2)
        assert_allclose(theory.efficiency(rate, method=method), efficiency, min(tolerance, 1e-4))
        if rate < 999 or method != fu.Hampel(0.1):
            sensitivity = np.abs(score).max() * rate / covariance
            assert_allclose(
                theory.gross_error_sensitivity(rate, method=method), sensitivity, tolerance
            )


@pytest.mark.parametrize("method", ["ql", "mt", "mle", fu.Hampel(0.5)], ids=repr)
def test_intervals_are_asymptotic(method):
    result = fu.fit(np.random.default_rng(0).poisson(6, (200, 4000)), "poisson", method=method)
    low, high = result.confidence_interval()
    assert 0.935 < np.mean((low <= 6) & (high >= 6)) < 0.965
    with pytest.raises(ValueError, match="no exact interval"):
        result.confidence_interval(method="exact")


@pytest.mark.parametrize("make", [fu.Hampel, fu.MT, fu.QuasiLikelihood])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, [1, 2]])
def test_bad_constants(make, value):
    with pytest.raises(ValueError, match=r"^[mc] must"):
        make(value)
