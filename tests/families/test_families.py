"""The families, their inverse, and the fast paths that derive from it."""

import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastumed as fu
from fastumed._kernels.models import models, solver
from fastumed.theory import g, g_inverse
from tests import awkward, slow
from tests.helpers import one_warning, reference

pytestmark = pytest.mark.kernels

FAMILIES = [
    fu.Poisson(),
    fu.ZeroTruncatedPoisson(),
    fu.Geometric(),
    *map(fu.Binomial, [1, 2, 30, 300, 5000, 10**9]),
    *map(fu.NegativeBinomial, [0, 1e-12, 1e-6, 0.2, 3, 100]),
]


def family_of(case):
    make = {"binomial": fu.Binomial, "negative-binomial": fu.NegativeBinomial}.get(case["family"])
    return make(case["param"]) if make else case["family"]


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@pytest.mark.parametrize("case", reference("inverse"), ids=str)
def test_reference_roots(case):
    tolerance = 1e-12 if case["family"] == "poisson" else 1e-10
    assert_allclose(g_inverse(case["umed"], family_of(case)), case["theta"], rtol=tolerance)
    # A table of frequencies with this umed takes the fit's own path.
    k = int(np.ceil(case["umed"] - 0.5))
    lean = int((case["umed"] - k) * 2**61)
    table = [max(-lean, 0), 2**60, max(lean, 0)]
    if lean > 0 or k > 0:
        values = [max(k - 1, 0), k, k + 1]
        result = fu.fit_frequencies(table, family_of(case), values=values)
        assert_allclose(result.estimate, g_inverse(result.umed, family_of(case)), rtol=tolerance)


def test_rutherford_and_geiger():
    frequencies = [57, 203, 383, 525, 532, 408, 273, 139, 45, 27, 10, 4, 0, 1, 1]
    result = fu.fit(np.repeat(np.arange(15), frequencies))
    assert_allclose([result.umed, result.estimate], [3.755639097744361, 3.915745271601036], 1e-14)


def test_the_fit_equals_the_scipy_twin():
    x = awkward.standard(30, 25) * np.arange(1, 31)[:, None]
    expected = [slow.inverse(slow.umed_of(slow.cell(row))) for row in x]
    assert_allclose(fu.fit(x, axis=1).estimate, expected, rtol=1e-12)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_fast_paths_equal_the_solver(family):
    k = np.r_[np.arange(300), 10 ** np.arange(3, 13)].repeat(37)
    below = np.resize(np.arange(13, 50), len(k))
    cells = np.column_stack(np.broadcast_arrays(k, below, 37, 100)).astype(np.int64)
    offset = (63 - 2 * below) / 74
    quick = np.empty(len(cells))
    family._model.invert(cells, family._model.parameter, quick)
    served = ~np.isnan(quick)
    assert served.any() or family == fu.NegativeBinomial(100)
    exact = family._model.solve(cells[:, 0], offset, family._model.parameter)
    assert_allclose(quick[served], exact[served], rtol=3e-13)


@st.composite
def families_and_umeds(draw):
    family = draw(
        st.one_of(
            st.sampled_from(FAMILIES[:3]),
            log_uniform(1, 1e9).map(round).map(fu.Binomial),
            log_uniform(1e-12, 100).map(fu.NegativeBinomial),
        )
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    u = np.exp(rng.uniform(np.log(1e-9), np.log(1e12), 60))
    if isinstance(family, fu.Binomial):
        u = np.r_[u[u < family.trials], family.trials - u[(u < family.trials) & (u > 1e-3)]]
    u = np.r_[u, np.rint(u), np.floor(u) + 0.5] + family._model.lowest(0)
    return family, np.unique(u[u <= getattr(family, "trials", np.inf)])


@given(families_and_umeds())
def test_round_trip_monotonicity_and_steps(case):
    family, u = case
    theta = g_inverse(u, family)
    assert_allclose(g(theta, family), u, rtol=2e-12)
    assert np.all(np.diff(theta) >= -1e-13 * theta[1:])  # some umeds differ only by rounding
    k = np.ceil(u - 0.5)
    parameter = np.broadcast_to(family._model.parameter, u.shape)
    assert solver.solutions(family._model.kernel, k, u - k, parameter)[1] <= 12


def test_an_unreachable_root_is_nan():
    assert np.isnan(g_inverse([5, np.inf, np.nan, -1], fu.NegativeBinomial(1e4))).all()
    with one_warning("beyond the family's range"):
        assert np.isnan(fu.fit([5, 5], fu.NegativeBinomial(1e4)).estimate)


def test_ends_of_the_range():
    assert g_inverse([0, 7], fu.Binomial(7)).tolist() == [0, 1]
    assert g([0, 1], fu.Binomial(7)).tolist() == [0, 7]
    assert fu.fit([7, 7], fu.Binomial(7)).estimate == 1
    assert fu.fit([1, 1], "zero-truncated-poisson").estimate == 0
    assert np.isnan([g_inverse(7.1, fu.Binomial(7)), g_inverse(0.9, FAMILIES[1])]).all()
    assert fu.fit([0, 3, 3, 99], fu.Binomial(7)).estimate == fu.fit([3], fu.Binomial(7)).estimate
    assert fu.fit([0, 3, 3, 9], FAMILIES[1]).estimate == fu.fit([3], FAMILIES[1]).estimate


def exact_pmf(family, k, theta):
    k, theta, other = map(mpmath.mpf, (k, theta, float(family._model.parameter)))
    if isinstance(family, fu.Binomial):
        return mpmath.binomial(other, k) * theta**k * (1 - theta) ** (other - k)
    if other:
        q = other * theta / (1 + other * theta)
        return mpmath.binomial(k + 1 / other - 1, k) * q**k * (1 - q) ** (1 / other)
    kept = -mpmath.expm1(-theta) if family._model.lowest(0) else 1
    return mpmath.exp(k * mpmath.log(theta) - theta - mpmath.loggamma(k + 1)) / kept


@pytest.mark.parametrize(
    ("family", "theta"),
    [
        *[(fu.Poisson(), rate) for rate in (1e-6, 3, 240, 700, 9e4, 2e5)],
        *[(fu.ZeroTruncatedPoisson(), rate) for rate in (1e-6, 0.5, 40)],
        *[(fu.Binomial(n), p) for n, p in [(30, 0.2), (999, 0.99), (10**9, 1e-8), (10**6, 0.3)]],
        *[(fu.NegativeBinomial(a), m) for a, m in [(0.2, 10), (3, 2), (1e-9, 400), (1e-6, 2e5)]],
    ],
    ids=str,
)
def test_far_tails_against_mpmath(family, theta):
    last = getattr(family, "trials", np.inf)
    for upper in (False, True):
        for level in (1e-3, 1e-20, 1e-200):
            k = int(family._model.quantile(level, theta, family._model.parameter, upper))
            with mpmath.workdps(40):
                at = term = exact_pmf(family, k, theta)
                tail, j, step = 0, k, 1 if upper else -1
                while family._model.lowest(0) <= j + step <= last and term > tail * 1e-13:
                    j += step
                    term = exact_pmf(family, j, theta)
                    tail += term
            mass = family._model.mass(k, theta, family._model.parameter)
            actual = [mass.at, mass.above if upper else mass.below]
            assert_allclose(actual, [float(at), float(tail)], rtol=1e-8)
            assert tail <= level <= tail + at


@pytest.mark.parametrize("family", FAMILIES[:-1], ids=repr)
def test_slopes_are_derivatives(family):
    theta = np.array([0.01, 0.4, 0.9] if isinstance(family, fu.Binomial) else [0.01, 2.2, 500])
    k, offset, _ = family._model.cell(0.5, theta, family._model.parameter)

    def matched(theta):
        mass = family._model.mass(k, theta, family._model.parameter)
        return mass.below + (offset + 0.5) * mass.at

    step = 1e-7 * theta
    expected = (matched(theta + step) - matched(theta - step)) / (2 * step)
    assert_allclose(
        family._model.slope(k, offset, theta, family._model.parameter), expected, rtol=1e-4
    )


def test_parameters_broadcast_across_streams():
    x = np.asfortranarray(awkward.standard(12, 9).reshape(3, 4, 9))
    for make, values in [
        (fu.Binomial, [200, 300, 999, 10**6]),
        (fu.NegativeBinomial, [0, 1, 2, 3]),
    ]:
        result = fu.fit(x, make(values), axis=2)
        for j, value in enumerate(values):
            alone = fu.fit(x[:, j], make(value), axis=1)
            assert_allclose(result.estimate[:, j], alone.estimate, rtol=1e-12)
            assert_allclose(result.stderr[:, j], alone.stderr, rtol=1e-10)
            assert_allclose(result.confidence_interval().low[:, j], alone.confidence_interval().low)


@pytest.mark.parametrize("value", [0, -1, 2.5, np.nan, np.inf, 2.0**54, [3, 0]])
def test_bad_trials(value):
    with pytest.raises(ValueError, match="trials"):
        fu.Binomial(value)


@pytest.mark.parametrize("value", [-1e-9, np.nan, np.inf, [1, -1]])
def test_bad_dispersion(value):
    with pytest.raises(ValueError, match="dispersion"):
        fu.NegativeBinomial(value)


@pytest.mark.parametrize("family", [*FAMILIES[:3], *FAMILIES[6:8], *FAMILIES[9:14]], ids=repr)
def test_the_frozen_distribution_has_the_fitted_umed(family):
    result = fu.fit(awkward.standard(20, 30) + 1, family, axis=1)
    assert_allclose(slow.model_quantile(result.distribution, 0.5), result.umed, rtol=1e-6)


def test_the_zero_truncated_distribution():
    frozen = fu.fit([1, 2, 2, 4], "zero-truncated-poisson").distribution
    k = np.arange(60)
    p = np.where(k, stats.poisson.pmf(k, *frozen.args), 0) / stats.poisson.sf(0, *frozen.args)
    assert_allclose([frozen.pmf(k), frozen.cdf(k)], [p, p.cumsum()], atol=1e-14)
    assert_allclose(frozen.stats(), [k @ p, k**2 @ p - (k @ p) ** 2])
    assert frozen.rvs(50, random_state=0).min() == 1


SCIPY_TWINS = [
    (stats.poisson, (0, np.inf), fu.Poisson(), lambda theta: theta),
    (lambda p: stats.binom(300, p), (0, 1), fu.Binomial(300), lambda theta: theta),
    (lambda p: stats.nbinom(5, p), (0, 1), fu.NegativeBinomial(0.2), lambda m: 1 / (1 + m / 5)),
    (lambda t: stats.poisson(-t), (-np.inf, 0), fu.Poisson(), lambda theta: -theta),
    (lambda t: stats.poisson(np.exp(t / 1e3)), (-np.inf, np.inf), fu.Poisson(), None),
]


@pytest.mark.parametrize(("make", "bounds", "compiled", "convert"), SCIPY_TWINS)
def test_from_scipy_equals_the_compiled_family(make, bounds, compiled, convert):
    family, x = fu.Family.from_scipy(make, bounds), awkward.standard(40, 21)
    if convert is None:
        convert = lambda theta: 1e3 * np.log(theta)  # noqa: E731
    else:
        x[0] = 0
    result, expected = fu.fit(x, family, axis=1), fu.fit(x, compiled, axis=1)
    assert_allclose(result.estimate, convert(expected.estimate), rtol=1e-10)
    ends = np.sort(convert(np.array(expected.confidence_interval())), axis=0)
    assert_allclose(result.confidence_interval(), ends, rtol=1e-8)
    theta = expected.estimate[1:9]
    slope = (convert(theta * (1 + 1e-7)) - convert(theta)) / (theta * 1e-7)
    assert_allclose(result.stderr[1:9], expected.stderr[1:9] * np.abs(slope), rtol=1e-5)
    assert (result.outliers(x) == expected.outliers(x)).all()
    for function, power in [(fu.theory.efficiency, 0), (fu.theory.gross_error_sensitivity, 1)]:
        scaled = function(theta, compiled) * np.abs(slope) ** power
        assert_allclose(function(convert(theta), family), scaled, rtol=1e-4)
    scaled = fu.theory.influence(999, theta, compiled) * slope
    assert_allclose(fu.theory.influence(999, convert(theta), family), scaled, rtol=1e-5)


def test_from_scipy_at_a_bound():
    result = fu.fit([1, 1], fu.Family.from_scipy(stats.geom, (0, 1)))
    assert (result.estimate, result.stderr) == (1, pytest.approx(0, abs=1e-7))


def test_a_fit_from_a_lambda_pickles():
    pytest.importorskip("cloudpickle")
    result = fu.fit([1, 2, 9], fu.Family.from_scipy(lambda p: stats.logser(p), (0, 1)))
    assert pickle.loads(pickle.dumps(result)).confidence_interval() == result.confidence_interval()


def test_from_scipy_beyond_its_bounds():
    family = fu.Family.from_scipy(stats.poisson, (1, 10))
    with one_warning("2 with a umed beyond"):
        result = fu.fit([[0, 5, 50]], family)
    assert np.isnan(result.estimate).tolist() == [True, False, True]
    assert result.confidence_interval().high[1] == 10


@pytest.mark.parametrize(
    ("make", "bounds", "match"),
    [
        (lambda t: stats.poisson(1 + (t - 2) ** 2), (0, 4), "not monotone"),
        (lambda t: stats.betabinom(9, t, t), (0.1, 9), "not monotone"),
        (lambda t: stats.poisson(3 + 0 * t), (0, 1), "not monotone"),
        (stats.expon, (0, 1), "discrete"),
        (stats.poisson, (-1, 1), "undefined"),
        (stats.poisson, (1, 1), "bounds"),
    ],
)
def test_from_scipy_refusals(make, bounds, match):
    with pytest.raises(ValueError, match=match):
        fu.Family.from_scipy(make, bounds)


def test_kernels_refuse_arrays_that_disagree():
    with pytest.raises(ValueError, match="shape"):
        models.masses("poisson", np.ones(3), np.ones(2), np.ones(3))
