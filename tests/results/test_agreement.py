"""P-values are right, and thresholds, flags and tables agree with them to the bit."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import fastumed as fu
from fastumed._families.distributions import CompiledDistributions
from tests import awkward, slow
from tests.helpers import allow_empty_streams

pytestmark = pytest.mark.kernels

ALTERNATIVES = st.sampled_from(["greater", "less", "two-sided"])
RECIPES = st.sampled_from(
    [
        *({"family": name} for name in ("poisson", "negative-binomial", "zero-truncated-poisson")),
        *({"family": family} for family in (fu.NegativeBinomial(0.1), fu.Binomial(5000))),
        {"family": "poisson", "method": "ql"},
        {"family": "poisson", "method": "reweighted"},
    ]
)


def tails(distributions, values, alternative):
    found = np.array(values, float).reshape(1, -1, 1)
    distributions.write_pvalues(found, alternative, None)
    return found.ravel()


def exact_tail(k, mean, a, step):
    """By summing away from k, or 1 less the other tail if that would pass the mean."""
    if k < 0:
        return 0
    if (k - mean) * step < 0:
        return 1 - exact_tail(k - step, mean, a, -step)
    mean, a, gamma = mpmath.mpf(mean), mpmath.mpf(a or 1e-30), mpmath.loggamma
    size, q = 1 / a, a * mean / (1 + a * mean)
    term = mpmath.exp(gamma(k + size) - gamma(size) - gamma(k + 1)) * (1 - q) ** size * q**k
    total = term
    while term > total * 1e-14 and k + step >= 0:
        term *= q * (k + size) / (k + 1) if step > 0 else k / (q * (k - 1 + size))
        total, k = total + term, k + step
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "a"),
    [
        *((mean, 0) for mean in (1e-15, 1e-3, 0.7, 15.5, 900, 2e5)),
        *[(0.02, 10), (3, 0.2), (40, 1e-9), (40, 3), (1000, 0.001), (700, 0.2), (2e4, 0.004)],
    ],
)
def test_pvalues_against_mpmath(instruction_set, mean, a):
    distributions = CompiledDistributions("negative-binomial", np.array([float(mean)]), float(a))
    for alternative, step in [("greater", 1), ("less", -1)]:
        ends = [
            distributions.thresholds(10.0**-e, alternative)[0, int(step > 0)]
            for e in (0.2, 1, 9, 99, 299)
        ]
        values = sorted({max(int(end) + d, 0) for end in ends for d in (-1, 0)})
        with mpmath.workdps(70):
            expected = [float(exact_tail(k, mean, a, step)) for k in values]
        assert_allclose(tails(distributions, values, alternative), expected, rtol=1e-9, atol=1e-305)


@pytest.mark.parametrize(
    ("trials", "p", "weight"), [(1, 0.3, 9), (40, 0.01, 300), (3000, 0.7, 5e4)]
)
def test_the_beta_binomial_against_scipy(trials, p, weight):
    distributions = CompiledDistributions(
        "beta-binomial", np.array([p]), float(trials), float(weight)
    )
    k = np.arange(trials + 2)
    at = stats.betabinom(trials, p * weight, (1 - p) * weight).pmf(k)
    assert_allclose(
        tails(distributions, k, "greater"), at[::-1].cumsum()[::-1], rtol=1e-8, atol=1e-290
    )
    assert_allclose(tails(distributions, k, "less"), at.cumsum(), rtol=1e-8, atol=1e-290)


def test_a_wide_beta_binomial_and_the_truncated_distribution_against_scipy():
    wide = CompiledDistributions("beta-binomial", np.array([0.4]), 1e7, 1e8)
    k = 4e6 + np.array([0, 3000, 6000])
    assert_allclose(tails(wide, k, "greater"), stats.norm.sf(k - 0.5, 4e6, 2.64e6**0.5), rtol=5e-3)
    for mean in (0.01, 6.0):
        distributions, full = (
            CompiledDistributions("truncated-nbinom", np.array([mean]), 0.3),
            slow.negative_binomial(mean, 0.3),
        )
        k = np.arange(1, 40)
        assert_allclose(tails(distributions, k, "greater"), full.sf(k - 1) / full.sf(0), rtol=1e-9)
        assert_allclose(tails(distributions, k, "less"), 1 - full.sf(k) / full.sf(0), rtol=1e-9)


@pytest.mark.parametrize("alpha", [0.4, 1e-3, 1e-12, 1e-200])
@pytest.mark.parametrize("side", ["greater", "less"])
def test_a_threshold_far_from_its_first_guess_is_the_last_value_that_passes(alpha, side):
    rng, size = np.random.default_rng(0), 2000
    means, dispersions = 10 ** rng.uniform([-3, -8], [8, 2], (size, 2)).T
    dof = rng.choice([3, 7, 40, np.inf], size)
    distributions = CompiledDistributions("negative-binomial", means, dispersions, dof=dof)
    last = distributions.thresholds(alpha, side)[:, int(side == "greater")]
    beyond = last + (1 if side == "greater" else -1)
    pvalues = np.c_[last, np.maximum(beyond, 0)].clip(max=2.0**64).reshape(size, 2, 1)
    distributions.write_pvalues(pvalues, side, None)
    has_beyond = (beyond >= 0) & (beyond < 2.0**53)
    assert np.all(pvalues[:, 0] > alpha) and has_beyond.sum() > 50
    assert np.all(pvalues[has_beyond, 1] <= alpha)


def assert_all_agree(result, x, alpha, alternative, predictive, limits=lambda end: end):
    pvalues = result.pvalues(x, alternative, predictive=predictive)
    if alpha is None:  # a p-value itself is the hardest level
        inside = pvalues[(pvalues > 1e-300) & (pvalues < 0.6)]
        alpha = inside[len(inside) // 2] if inside.size else 0.1
    flags = pvalues <= alpha
    assert_array_equal(result.outliers(x, alpha, alternative, predictive=predictive), flags)
    low, high = map(limits, result.thresholds(alpha, alternative, predictive=predictive))
    assert_array_equal((x < low) | (x > high), flags)
    return alpha, pvalues, flags


@allow_empty_streams
@given(
    awkward.matrices(levels=awkward.LEVELS[:15], streams=(1, 40)),
    RECIPES,
    ALTERNATIVES,
    st.sampled_from([None, 0.31, 1e-4, 1e-40]),
    st.booleans(),
)
def test_all_scores_agree(instruction_set, x, recipe, alternative, alpha, predictive):
    result = fu.fit(x, axis=1, **recipe)
    alpha, pvalues, flags = assert_all_agree(
        result, x, alpha, alternative, predictive, lambda end: end[:, None]
    )
    for same in awkward.disguises(x):
        assert_array_equal(result.pvalues(same, alternative, predictive=predictive), pvalues)
        assert_array_equal(result.outliers(same, alpha, alternative, predictive=predictive), flags)


@pytest.mark.parametrize("predictive", [False, True])
@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_the_cheap_bounds_of_rolling_flags_hide_nothing(family, alternative, predictive):
    rng = np.random.default_rng(0)
    means, a = np.geomspace(0.05, 1e5, 60), rng.choice([1e-6, 0.01, 0.3, 2, 9], 60)
    x = rng.poisson(rng.gamma(1 / a, a * means, (400, 60)))
    x = np.where(rng.random(x.shape) < np.linspace(0, 0.4, 400)[:, None], 9 * x + 4, x)
    for window, alpha in [(5, 0.01), (40, 0.01), (12, 1e-3), (25, 1e-4), (25, 1e-12)]:
        flags = fu.fit_rolling(x, window, family).outliers(
            x, alpha, alternative, predictive=predictive
        )
        result = fu.fit_rolling(x, window, family)
        low, high = (
            end[:-1] for end in result.thresholds(alpha, alternative, predictive=predictive)
        )
        assert_array_equal(flags[1:], (x[1:] < low) | (x[1:] > high))
        assert_array_equal(flags, result.pvalues(x, alternative, predictive=predictive) <= alpha)


@pytest.mark.parametrize("family", ["poisson", fu.Binomial(300)], ids=repr)
@pytest.mark.parametrize("predictive", [False, True])
def test_remembered_distributions_score_as_fresh_ones(family, predictive):
    x = awkward.standard(40_000, 9)
    result, few = fu.fit(x, family, axis=1, workers=2), fu.fit(x[-50:], family, axis=1)
    _, pvalues, _ = assert_all_agree(result, x, 1e-4, "two-sided", predictive, lambda e: e[:, None])
    assert_array_equal(pvalues[-50:], few.pvalues(x[-50:], "two-sided", predictive=predictive))
    assert_array_equal(result.stderr[-50:], few.stderr)


@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        ((5000, 3), 0),
        ((3, 5000), 0),
        ((4, 5000), 1),
        ((6, 7, 8), (0, 2)),
        ((5, 900, 3), 1),
        ((9, 9), ()),
    ],
)
def test_any_arrangement_of_axes(instruction_set, shape, axis):
    x = awkward.standard(1, np.prod(shape)).reshape(shape) + np.arange(shape[-1]) % 7
    result = fu.fit(x, "poisson", axis=axis, keepdims=True)
    _, pvalues, _ = assert_all_agree(result, x, 0.02, "two-sided", False)
    dist = result.distribution
    assert_allclose(
        pvalues, np.minimum(2 * np.minimum(dist.sf(x - 1), dist.cdf(x)), 1), 1e-9, 1e-280
    )


@pytest.mark.parametrize("alpha", [0.3, 1e-20, 1e-200])
def test_a_scipy_family_flags_by_its_pvalues(alpha):
    result = fu.fit([9, 10, 11], fu.Family.from_scipy(stats.poisson, (0, np.inf)))
    for alternative in ("greater", "less", "two-sided"):
        assert_all_agree(result, np.r_[:400, 5000], alpha, alternative, False)
    assert result.outliers([5000], alpha)
    with pytest.raises(ValueError, match="predictive distribution"):
        result.thresholds(predictive=True)


def test_thresholds_of_untested_sides_and_unanswered_streams():
    result = fu.fit([[50, np.nan], [50, 1]], "poisson", nan_policy="propagate")
    assert_array_equal(result.thresholds()[0], [0, np.nan])
    assert_array_equal(result.thresholds(alternative="less").high, [np.inf, np.nan])
    assert result.thresholds(predictive=False).high[0] == stats.poisson(result.estimate[0]).isf(
        1e-4
    )
    for alpha in (0, 1, np.nan):
        with pytest.raises(ValueError, match="alpha"):
            result.thresholds(alpha)


def test_sparse_flags_on_either_side():
    x = awkward.standard(30, 40) * (np.random.default_rng(0).random((30, 40)) < 0.8)
    for axis in (0, 1):
        result = fu.fit(x, "poisson", axis=axis)
        for kind in (sparse.csr_array, sparse.csc_matrix, sparse.coo_array):
            for alternative in ("greater", "two-sided"):
                found = result.outliers(kind(x), 1e-3, alternative)
                assert_array_equal(found.toarray(), result.outliers(x, 1e-3, alternative))


def test_one_event_after_zeros():
    assert_allclose(fu.fit([0] * 30, "poisson").pvalues(1, predictive=True), 1 - (30 / 31) ** 0.5)
    for family in ("negative-binomial", "geometric", fu.Binomial(9)):
        assert 0.005 < fu.fit([0] * 30, family).pvalues(1, predictive=True) < 0.06


@pytest.mark.parametrize(
    ("family", "mean", "a"),
    [
        *(("poisson", mean, 0) for mean in (0.02, 0.3, 1000)),
        *(("negative-binomial", mean, a) for mean in (1.5, 30) for a in (0, 0.3, 1)),
        (fu.NegativeBinomial(0.5), 50, 0.5),
    ],
)
@pytest.mark.parametrize(("n", "widest"), [(20, 3.5), (60, 1.7)])
def test_predictive_flags_keep_their_promise(family, mean, a, n, widest):
    model = slow.negative_binomial(mean, a)
    high = fu.fit(model.rvs((n, 30_000), random_state=0), family).thresholds(predictive=True).high
    assert model.sf(high).mean() < 2e-4
    # An estimated dispersion makes short fits far more cautious than they promise.
    assert model.sf(high).mean() > 5e-7 or (family == "negative-binomial" and (n == 20 or not a))
    assert mean < 1 or np.median(high - mean) < widest * (model.isf(1e-4) - mean)


@pytest.mark.parametrize("p", [0.002, 0.4, 0.99])
def test_predictive_binomial_flags_keep_their_promise(p):
    model = stats.binom(50, p)
    result = fu.fit(model.rvs((20, 20_000), random_state=0), fu.Binomial(50))
    low, high = result.thresholds(1e-4, "two-sided", predictive=True)
    assert 1e-6 < np.mean(model.sf(high) + model.cdf(low - 1)) < 2e-4
