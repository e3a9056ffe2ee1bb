"""The paper's theorems, by formula and by simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastumed as fu
from fastumed import theory
from studies import paper_tables

RATES = [5, 10, 20]
MODELS = [
    (fu.Poisson(), [0.1, 1.3, 5, 333.3]),
    (fu.ZeroTruncatedPoisson(), [0.1, 1.3, 5]),
    (fu.Binomial(12), [0.01, 0.3, 0.99]),
    (fu.NegativeBinomial(0.7), [0.1, 5, 333.3]),
    (fu.Geometric(), [0.1, 5]),
]


def frozen(family, theta):
    return family._model.frozen(np.array(theta), family._model.parameter)


@pytest.mark.parametrize(("family", "theta"), MODELS, ids=repr)
def test_the_variance_is_the_papers(family, theta):
    model, theta = frozen(family, theta), np.array(theta)
    k = model.ppf(0.5)
    p, below = model.pmf(k), model.cdf(k - 1)
    sigma_squared = 0.25 / p**3 * (4 * below * (below - 1 + p) - p + 1)
    step = 1e-6 * theta
    slope = (theory.g(theta + step, family) - theory.g(theta - step, family)) / (2 * step)
    assert_allclose(theory.asymptotic_variance(theta, family), sigma_squared / slope**2, 1e-7)
    dist = theory.umed_limit(theta, family)
    assert_allclose([dist.left_scale, dist.right_scale], [np.sqrt(sigma_squared)] * 2)


@pytest.mark.parametrize(("family", "theta"), MODELS, ids=repr)
def test_influence_gives_the_other_measures(family, theta):
    x = np.arange(9000)[:, None]
    p, influence = frozen(family, theta).pmf(x), theory.influence(x, theta, family)
    variance = theory.asymptotic_variance(theta, family)
    assert_allclose((p * influence).sum(axis=0), 0, atol=1e-9)
    assert_allclose((p * influence**2).sum(axis=0), variance)
    assert_allclose(np.abs(influence).max(axis=0), theory.gross_error_sensitivity(theta, family))
    # These families are exponential in x, which is thus their score.
    deviation = x - (p * x).sum(axis=0)
    correlation = (p * influence * deviation).sum(0) ** 2 / variance / (p * deviation**2).sum(0)
    assert_allclose(theory.efficiency(theta, family), correlation, rtol=1e-7)


@pytest.mark.parametrize(("family", "thetas"), MODELS, ids=repr)
@pytest.mark.parametrize("share", [0.02, 0.3])
def test_max_bias_by_trying_each_outlier(family, thetas, share):
    values = np.arange(family._model.lowest(0), getattr(family, "trials", 9000) + 1)
    places = np.unique(np.geomspace(1, len(values), 60).round().astype(int) - 1)
    for theta in thetas:
        table = np.tile((1 - share) * frozen(family, theta).pmf(values), (len(places), 1))
        table[np.arange(len(places)), places] += share
        result = fu.fit_frequencies(np.rint(table * 2**50), family, values=values, axis=1)
        assert_allclose(
            theory.max_bias(theta, share, family), np.abs(result.estimate - theta).max()
        )


@pytest.mark.parametrize("rate", [5.0, np.log(2), theory.g_inverse(3.5)])
def test_theorems_3_and_4_by_simulation(rate):
    n, chances = 10**8, stats.poisson.pmf(np.arange(40), rate)
    tables = np.random.default_rng(0).multinomial(n, chances / chances.sum(), 20_000)
    result = fu.fit_frequencies(tables, axis=1)
    umeds = np.sqrt(n) * (result.umed - theory.g(rate))
    assert stats.kstest(umeds, theory.umed_limit(rate).cdf).pvalue > 0.01
    errors = (result.estimate - rate) * np.sqrt(n / theory.asymptotic_variance(rate))
    assert stats.kstest(errors, stats.norm.cdf).pvalue > 0.01
    assert_allclose(result.stderr.mean(), result.estimate.std(), rtol=0.02)


def test_the_two_piece_limit():
    dist = theory.umed_limit(np.log(2))
    assert_allclose([dist.left_scale, dist.right_scale], [1, 1 / np.log(2)])
    assert_allclose(dist.cdf(dist.ppf([0.01, 0.5, 0.8])), [0.01, 0.5, 0.8])


@pytest.mark.parametrize(
    ("method", "digits", "bias_10", "bias_20", "efficiency"),
    [
        ("umed", 4, [0.3211, 0.4476, 0.6278], [0.7290, 1.0330, 1.4460], [0.7307, 0.7048, 0.6856]),
        ("mt", 3, [0.434, 0.608, 0.857], [1.024, 1.417, 1.984], [0.893, 0.914, 0.920]),
        ("ql", 3, [0.430, 0.596, 0.835], [1.007, 1.387, 1.934], [0.944, 0.948, 0.948]),
    ],
)
def test_tables_1_and_2(method, digits, bias_10, bias_20, efficiency):
    computed = [*theory.max_bias(RATES, [[0.1], [0.2]], method=method)]
    computed.append(theory.efficiency(RATES, method=method))
    assert np.round(computed, digits).tolist() == [bias_10, bias_20, efficiency]


@given(st.sampled_from(MODELS), st.floats(-25, 25), st.floats(0.001, 0.45))
def test_the_measures_are_sound_at_any_theta(model, line, share):
    family = model[0]
    theta = family._model.from_line(line)
    methods = ["umed", "ql", "mt", fu.Hampel(0.5)] if family == fu.Poisson() else ["umed"]
    for method in methods:
        assert 0.3 < theory.efficiency(theta, family, method=method) <= 1 + 1e-4
        assert 0 < theory.gross_error_sensitivity(theta, family, method=method) < np.inf
    assert 0 < theory.max_bias(theta, share / 2, family) <= theory.max_bias(theta, share, family)
    assert theory.influence(1e15, theta, family) > 0 <= theory.umed_limit(theta, family).ppf(0.9)


def test_edges():
    assert theory.g(0) == theory.asymptotic_variance(0) == theory.max_bias(3, 0) == 0
    for method in ("umed", "ql", "mt", "mle", fu.Hampel(1)):
        assert theory.efficiency(0, method=method) == pytest.approx(1)
        for function in (theory.efficiency, theory.gross_error_sensitivity):
            assert np.isnan(function(np.nan, method=method))
        assert np.isnan(theory.max_bias(np.nan, 0.1, method=method))
    assert theory.max_bias(3, 0.1, method="mle") == np.inf
    assert theory.efficiency(1e12) == pytest.approx(2 / np.pi, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: theory.g(-1), "theta"),
        (lambda: theory.g(np.inf), "theta"),
        (lambda: theory.g(1.5, fu.Binomial(3)), "theta"),
        (lambda: theory.g(1, "negative-binomial"), "dispersion"),
        (lambda: theory.max_bias(1, 0.5), "epsilon"),
        (lambda: theory.influence(1.5, 1), "x must"),
        (lambda: theory.efficiency(1, "geometric", method="ql"), "poisson"),
    ],
)
def test_refusals(call, match):
    with pytest.raises(ValueError, match=match):
        call()


def test_table_3():
    for rate, expected in zip(RATES, [0.705, 0.686, 0.677], strict=True):
        value, error = paper_tables.finite_efficiency(20, rate, "umed")
        assert abs(value - expected) < 3 * np.sqrt(2) * error  # both are simulated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "samples", "figures"),
    [
        ("umed", 50_000, [0.75, 1.46, 2.86]),
        ("mt", 10_000, [1.19, 2.31, 4.53]),
        ("ql", 10_000, [1.16, 2.23, 4.34]),
    ],
)
def test_table_4(method, samples, figures):
    for rate, expected in zip(RATES, figures, strict=True):
        value, error = paper_tables.maximum_mse(50, 0.2, rate, method, 5000)
        assert abs(value - expected) < 3 * error * np.sqrt(1 + 5000 / samples)


@pytest.mark.parametrize(
    ("family", "end"),
    [
        (fu.Poisson(), 0),
        (fu.NegativeBinomial(0.5), 0),
        (fu.ZeroTruncatedPoisson(), 0),
        *((fu.Binomial(trials), end) for trials in (1, 3) for end in (0, 1)),
        *((fu.Family.from_scipy(lambda p: stats.binom(3, p), (0, 1)), end) for end in (0, 1)),
        (fu.Family.from_scipy(stats.poisson, (0, np.inf)), 0),
        (fu.Family.from_scipy(stats.geom, (0, 1)), 1),
        (fu.Family.from_scipy(stats.logser, (0, 1)), 0),
    ],
    ids=repr,
)
def test_each_measure_at_an_end_is_its_limit(family, end):
    if "logser" in repr(family) and not 1e-19 < stats.logser.sf(2, 1e-9) < 1e-18:
        pytest.skip("this SciPy computes the tail as 1 - cdf")
    for measure in (
        theory.g,
        theory.asymptotic_variance,
        theory.efficiency,
        theory.gross_error_sensitivity,
        lambda theta, family: theory.max_bias(theta, 0.1, family),
        lambda theta, family: theory.influence([0, 1, 3, 9], theta, family),
        lambda theta, family: theory.umed_limit(theta, family).left_scale,
        lambda theta, family: theory.g_inverse(theory.g(theta, family), family),
    ):
        assert_allclose(measure(end, family), measure(abs(end - 1e-7), family), atol=1e-3)
    assert_allclose(theory.efficiency(end, family), 1, rtol=1e-3)  # numerical derivatives


def test_the_bias_of_a_binomial_at_its_ends():
    assert_allclose(theory.max_bias([0, 1], 0.1, fu.Binomial(3)), 1 - 0.9 ** (1 / 3), rtol=1e-12)
