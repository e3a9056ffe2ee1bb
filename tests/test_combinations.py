"""What must hold for every entry point, family, method and exposure, on short and odd streams."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu

NB, SHARED = fu.NegativeBinomial(), fu.NegativeBinomial("shared")
WITH_TRIALS = ["binomial", "beta-binomial"]
FAMILIES = ["poisson", "geometric", fu.NegativeBinomial(0.4), NB, SHARED, *WITH_TRIALS]
pytestmark = pytest.mark.filterwarnings("ignore:(NaN for|Too few|A shared disp):RuntimeWarning")

WHOLE = {
    "fit": fu.fit,
    "ragged": lambda x, family, exposure, **o: fu.fit_ragged(
        x, family, offsets=[0, len(x)], exposure=exposure, **o
    ),
    "groups": lambda x, family, **o: fu.fit_groups(x, np.zeros(len(x), int), family, **o),
    "one slot": lambda x, family, **o: fu.fit_seasonal(x, 1, family, **o),
}
MOVING = {
    "rolling": lambda x, family, **o: fu.fit_rolling(x, 6, family, min_count=1, **o),
    "cycles": lambda x, family, **o: fu.fit_seasonal(
        x, min(2, len(x)), family, cycles=5, min_count=1, **o
    ),
}
ALL = WHOLE | MOVING


@st.composite
def cases(draw, entries):
    n = draw(st.integers(1, 30))
    pool = draw(
        st.sampled_from([[0, 0, 0, 0, 1], [0, 1, 2, 3, 5], [0, 0, 1, 2, 100], [1, 2, 100, 9000]])
    )
    x = np.array(draw(st.lists(st.sampled_from(pool), min_size=n, max_size=n)))
    exposure = np.array(draw(st.lists(st.sampled_from([1, 2, 3, 4, 6, 9]), min_size=n, max_size=n)))
    family = draw(st.sampled_from(FAMILIES))
    methods = ["reweighted"] if family == "beta-binomial" else ["umed", "reweighted", "mle"]
    method = draw(st.sampled_from(methods))
    exposed = family in WITH_TRIALS or draw(st.booleans())
    exposure = exposure + x * (family in WITH_TRIALS) if exposed else None
    return draw(st.sampled_from(list(entries))), x, family, method, exposure


def fitted(entry, x, family, method, exposure):
    """None for a combination that is not offered."""
    try:
        return ALL[entry](np.asarray(x), family, method=method, exposure=exposure)
    except ValueError as error:
        if method != "mle" or "method='mle'" not in str(error):
            raise
        return None


def answers(result, exposure):
    limits = result.thresholds(1e-3, predictive=True, exposure=exposure)
    return np.ravel(result.estimate), np.ravel(result.stderr), np.ravel(limits.high)


many = settings(max_examples=5 * settings().max_examples)


@many
@given(cases(ALL))
@example(("fit", np.array([3, 0, 0, 3, 2, 2]), SHARED, "umed", np.array([1, 2, 3, 1, 3, 9])))
@example(("fit", np.array([0, 2, 5, 0, 1, 1]), SHARED, "umed", None))
def test_an_estimate_is_of_the_order_of_the_data(case):
    _, x, _, method, exposure = case
    if (result := fitted(*case)) is None:
        return
    rates = x / (1 if exposure is None else exposure)
    estimate = np.ravel(result.estimate)[np.ravel(result.n) > 0]
    assert np.all(estimate >= rates.min() / 2)
    assert np.all(estimate <= (5 if method == "umed" else 8) * rates.max())
    pvalues = result.pvalues(x, predictive=True, exposure=exposure, **where(case))
    flags = result.outliers(x, 0.01, predictive=True, exposure=exposure, **where(case))
    assert_array_equal(flags, pvalues <= 0.01)


def where(case):
    entry, x = case[:2]
    return {"ragged": {"offsets": [0, len(x)]}, "groups": {"by": np.zeros(len(x), int)}}.get(
        entry, {}
    )


@many
@given(cases(WHOLE), st.randoms(use_true_random=False))
@example(("fit", np.array([100, 2, 100, 2, 1]), NB, "umed", np.array([1, 2, 3, 3, 1])), None)
@example(("fit", np.array([1, 0, 0, 0]), "geometric", "reweighted", np.array([2, 4, 1, 4])), None)
def test_the_order_of_the_values_does_not_matter(case, random):
    entry, x, family, method, exposure = case
    if (result := fitted(*case)) is None or (entry == "one slot" and family == NB):
        return  # a seasonal dispersion pairs each value with an earlier one
    order = np.arange(len(x))[::-1] if random is None else random.sample(range(len(x)), len(x))
    other = fitted(entry, x[order], family, method, None if exposure is None else exposure[order])
    assert_allclose(other.estimate, result.estimate, rtol=1e-6)
    assert_allclose(other.stderr, result.stderr, rtol=1e-5)


@many
@given(cases(ALL), st.sampled_from([0.1, 1 / 3, 7e6]))
@example(("fit", np.array([4, 0, 1, 2, 1, 2]), SHARED, "umed", np.array([6, 3, 6, 1, 3, 4])), 0.1)
def test_the_exposures_unit_does_not_matter(case, unit):
    if case[4] is None or case[2] in WITH_TRIALS or (result := fitted(*case)) is None:
        return
    other = fitted(*case[:4], case[4] * unit)
    assert_allclose(other.estimate * unit, result.estimate, rtol=1e-6)
    assert_allclose(other.stderr * unit, result.stderr, rtol=1e-5)


@many
@given(cases(ALL))
@example(("fit", np.array([100, 1, 1, 100]), NB, "reweighted", None))
def test_an_exposure_of_1_is_none(case):
    entry, x, family, method, _ = case
    if family == "beta-binomial":  # which has no fit without trials
        return
    if family == "binomial":
        ours, plain = 9000, fitted(entry, x, fu.Binomial(9000), method, None)
    else:
        ours, plain = 1, fitted(entry, x, family, method, None)
    if plain is not None:
        exposed = fitted(entry, x, family, method, np.full(len(x), ours))
        for found, expected in zip(answers(exposed, ours), answers(plain, None), strict=True):
            assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@many
@given(cases(MOVING), st.integers(0, 29))
@example(("rolling", np.array([5, 6, 4, 5, 7, 5, 6, 5, 4, 6]), SHARED, "umed", None), 5)
def test_nothing_looks_ahead_without_saying_so(case, cut):
    entry, x, family, method, exposure = case
    changed = np.where(
        np.arange(len(x)) < cut, x, x[::-1] // 2 if family in WITH_TRIALS else 40 * x[::-1]
    )
    changed = np.minimum(changed, exposure) if family in WITH_TRIALS else changed
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, after = (fitted(entry, counts, family, method, exposure) for counts in (x, changed))
    warned = any("depends on later" in str(warning.message) for warning in caught)
    assert before is None or warned == (entry == "rolling" and family == SHARED)
    if before is not None and not warned:
        assert_array_equal(before.estimate[:cut], after.estimate[:cut])


@pytest.mark.parametrize(("method", "least", "most"), [("umed", 0.1, 0.15), (None, 0.097, 0.103)])
def test_a_few_pairs_imply_no_huge_dispersion(method, least, most):
    x = np.random.default_rng(0).poisson(0.1, (336, 1000))
    estimates = fu.fit_seasonal(x, 24, NB, method=method, cycles=4).estimate[96:]
    assert estimates.max() < x.max() and least < estimates.mean() < most
    short = fu.fit_seasonal([1, 2, 0, 2, 0, 2, 1, 0, 5, 0, 2, 0], 6, NB, method=method).estimate
    assert 0.5 < short.max() < 5


def test_a_burst_among_zeros_is_flagged():
    x = np.zeros(504)
    x[[30, 200, 450]] = 1, 1, 200
    result = fu.fit_seasonal(x, 24, NB, cycles=14, min_count=7)
    assert 2 <= result.thresholds(1e-5, predictive=True).high[450] <= 10
    assert np.flatnonzero(result.outliers(x, 1e-5, predictive=True)).tolist() == [450]


@pytest.mark.parametrize("exposure", [None, 2])
def test_a_steady_stream_among_wild_ones_keeps_its_size(exposure):
    rng = np.random.default_rng(0)
    x = rng.poisson(rng.gamma(1 / 8, 8 * 500, (400, 20)))
    assert 6 < fu.fit(x, SHARED, exposure=exposure).family.dispersion < 10
    x[:, 0] = 5
    x[::2, 1] = 5
    for fit in (partial(fu.fit, x, SHARED), partial(fu.fit_seasonal, x[:, 1], 2, NB)):
        assert 5 < fit(method="umed", exposure=exposure).estimate[0] * (exposure or 1) <= 20
        assert_allclose(fit(exposure=exposure).estimate[0] * (exposure or 1), 5)


def test_a_moving_fits_thresholds_lay_a_flat_exposure_along_time():
    result = fu.fit_seasonal([[1, 1], [100, 100]], 1, "poisson", cycles=1, exposure=[1, 100])
    assert result.thresholds(exposure=[1, 100], predictive=False).high[1].tolist() == [157, 157]
