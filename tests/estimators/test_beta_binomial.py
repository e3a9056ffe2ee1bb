"""Successes among trials whose probability varies."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastumed as fu
from fastumed._families.distributions import CompiledDistributions
from studies import dispersion as study
from tests.helpers import one_warning
from tests.slow_outward import outward

BB = "beta-binomial"
kernels = pytest.mark.kernels


def ratios(n, streams=80):
    rng, shape = np.random.default_rng(n), (n, streams)
    trials = np.ceil(rng.lognormal(0, 0.7, shape) * np.geomspace(0.3, 1e6, streams))
    chance = rng.choice([1e-3, 0.05, 0.4, 0.6, 0.97, 0.999], streams)
    weight = rng.choice([3, 100, 1e9], streams)
    x = rng.binomial(trials.astype(int), rng.beta(chance * weight, (1 - chance) * weight, shape))
    spoilt = rng.random(shape) < rng.choice([0, 0.1], streams)
    return np.where(spoilt, trials - x, x), trials


@kernels
@pytest.mark.parametrize("n", [1, 2, 9, 60])
@pytest.mark.parametrize("correlation", [None, 0, 0.02])
def test_equals_the_twin(instruction_set, n, correlation):
    x, trials = ratios(n)
    result = fu.fit(x, fu.BetaBinomial(correlation), exposure=trials)
    expected = [outward(*pair, True, correlation) for pair in zip(x.T, trials.T, strict=True)]
    found = np.broadcast_arrays(result.estimate, result.family.correlation)
    assert_allclose(found, np.transpose(expected), rtol=1e-7, atol=1e-12)


@kernels
@pytest.mark.parametrize("trials", [1, 40, 3000, 200_000])
@pytest.mark.parametrize(("chance", "weight"), [(0.002, 300), (0.05, 4), (0.5, 30), (0.99, 5000)])
def test_tails_are_scipys(trials, chance, weight):
    mass = stats.betabinom.pmf(
        np.arange(trials + 1), trials, chance * weight, (1 - chance) * weight
    )
    k = np.unique(np.r_[np.linspace(0, trials, 50), np.geomspace(1, trials, 50)].astype(int))
    distributions = CompiledDistributions(BB, np.array([chance]), float(trials), float(weight))
    for side, tails in [("less", mass.cumsum()), ("greater", mass[::-1].cumsum()[::-1])]:
        found = k.astype(float).reshape(1, -1, 1)
        distributions.write_pvalues(found, side, None)
        assert_allclose(found.ravel(), tails[k], rtol=1e-8 if trials < 100 else 5e-3, atol=1e-12)


@kernels
def test_a_billion_trials_are_scored_as_their_beta():
    result = fu.fit([10**7] * 9, fu.BetaBinomial(1 / 1001), exposure=[10**9] * 9)
    low, high = result.thresholds(1e-4, "two-sided", exposure=10**9, predictive=False)
    assert_allclose([low, high], 1e9 * stats.beta(10, 990).ppf([5e-5, 1 - 5e-5]), rtol=1e-4)


def test_failures_mirror_successes():
    x, trials = ratios(41)
    result, mirrored = (fu.fit(counts, BB, exposure=trials) for counts in (x, trials - x))
    apart = np.median(x / trials, axis=0) != 0.5
    assert_allclose(mirrored.estimate[apart], 1 - result.estimate[apart], atol=1e-14)
    assert_allclose(
        mirrored.pvalues(trials - x, "less", exposure=trials)[:, apart],
        result.pvalues(x, exposure=trials)[:, apart],
        rtol=1e-6,
        atol=1e-14,
    )


@pytest.mark.parametrize(("chance", "correlation"), study.RATIOS)
def test_it_holds_its_level_and_still_sees(chance, correlation):
    result = study.ratio_fit(chance, correlation, 60, 1500)
    assert max(study.false_alarms(result, study.beta_binomial(1000, chance, correlation), 1000)) < 2
    assert 0.93 <= float(study.covered(result, chance)) <= 0.975
    broken = np.full(1500, 700 if chance < 0.5 else 10)
    assert result.outliers(broken, 1e-4, "two-sided", exposure=1000).mean() > 0.97


@pytest.mark.parametrize(("x", "expected"), [([0] * 10, 0), ([50] * 10, 1)])
def test_an_end_of_the_range_has_clopper_and_pearsons_interval(x, expected):
    result = fu.fit(x, BB, exposure=[50] * 10)
    assert (result.estimate, result.family.correlation) == (expected, 0)
    assert_allclose(result.confidence_interval(), stats.binomtest(sum(x), 500).proportion_ci())
    flags = result.outliers([0, 25, 50], 1e-3, "two-sided", exposure=[50] * 3)
    assert flags.tolist() == [expected == 1, True, expected == 0]


def test_its_fit_is_named_tabled_and_pickled():
    x, trials = ratios(20, 3)
    result = fu.fit(x, BB, exposure=trials)
    assert_array_equal(result.to_frame(library="numpy").correlation, result.family.correlation)
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.family == result.family != fu.BetaBinomial()
    assert_array_equal(loaded.pvalues(x, exposure=trials), result.pvalues(x, exposure=trials))
    assert repr(fu.BetaBinomial()) == "BetaBinomial()" and fu.BetaBinomial().correlation is None
    assert repr(fu.BetaBinomial(0.25)) == "BetaBinomial(correlation=0.25)"
    with one_warning("1 empty"):
        assert np.isnan(fu.fit([0, 0], BB, exposure=[0, 0]).estimate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fu.fit([1, 2], BB), "trials as exposure="),
        (lambda: fu.fit([1, 2], BB, exposure=[5, 5], method="umed"), "leave method out"),
        (lambda: fu.fit([1, 9], BB, exposure=[5, 5]), "trials"),
        (lambda: fu.BetaBinomial("shared"), "not offered"),
        (lambda: fu.BetaBinomial(1), "under 1"),
        (lambda: fu.theory.g(0.1, fu.BetaBinomial(0.1)), "not offered"),
    ],
)
def test_what_is_not_offered(call, message):
    with pytest.raises(ValueError, match=message):
        call()
