"""P-values and outlier flags."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import fastumed as fu
from tests import awkward
from tests.helpers import allow_empty_streams

pytestmark = pytest.mark.kernels

ALTERNATIVES = ["greater", "less", "two-sided"]
FAMILIES = ["poisson", "geometric", "negative-binomial", "zero-truncated-poisson", fu.Binomial(200)]


@pytest.mark.parametrize(
    "family", ["poisson", fu.NegativeBinomial(0.1), fu.Binomial(200)], ids=repr
)
def test_against_scipy(family):
    x = awkward.standard(40, 60).T
    result = fu.fit(x, family)
    greater, less = result.distribution.sf(x - 1), result.distribution.cdf(x)
    both = np.minimum(2 * np.minimum(greater, less), 1)
    for alternative, expected in zip(ALTERNATIVES, [greater, less, both], strict=True):
        assert_allclose(
            result.pvalues(x, alternative, predictive=False), expected, rtol=1e-9, atol=1e-280
        )


@allow_empty_streams
@given(
    awkward.matrices(levels=awkward.LEVELS[:12], streams=(1, 9)),
    st.sampled_from(FAMILIES),
    st.sampled_from(ALTERNATIVES),
    st.sampled_from([0.31, 1e-4, 1e-40]),
)
def test_flags_are_small_pvalues(x, family, alternative, alpha):
    result = fu.fit(x, family, axis=1)
    expected = result.pvalues(x, alternative) <= alpha
    assert_array_equal(result.outliers(x, alpha, alternative), expected)


def test_new_observations_of_any_length():
    x = awkward.standard(12, 30).reshape(3, 4, 30).transpose(0, 2, 1)
    for keepdims in (False, True):
        result = fu.fit(x, "poisson", axis=1, keepdims=keepdims)
        assert_array_equal(result.pvalues(x[:, :7]), result.pvalues(x)[:, :7])
        assert_array_equal(result.outliers(x[:, 0], 0.3), result.outliers(x, 0.3)[:, 0])
        with pytest.raises(ValueError, match=r"\(3, any, 4\)"):
            result.pvalues(x[:1])
    assert fu.fit([3, 4], "poisson").outliers(99) and fu.fit([3, 4], "poisson").pvalues(0) == 1


def test_missing_and_bad_values():
    result = fu.fit([3, 4, 5], "poisson")
    x = np.ma.array([np.nan, -1, 99, 1e300], mask=[0, 1, 0, 0])
    assert np.isnan(result.pvalues(x, "two-sided")).tolist() == [True, True, False, False]
    assert result.outliers(x, 0.1, "two-sided").tolist() == [False, False, True, True]
    for score in (result.pvalues, result.outliers):
        with pytest.raises(ValueError, match="position 1"):
            score([1, -1])
        with pytest.raises(ValueError, match="alternative"):
            score([1], alternative="more")
        with pytest.raises(ValueError, match="fit_groups"):
            score([1], by=[1])
    with pytest.raises(ValueError, match="alpha"):
        result.outliers([1], 0)


def test_a_rolling_fit_scores_against_the_window_before():
    x = awkward.standard(3, 40)
    result = fu.fit_rolling(x, 9, "poisson", axis=1)
    pvalues = result.pvalues(x, predictive=False)
    assert np.isnan(pvalues[:, :9]).all()
    for i in range(9, 40):
        rates = fu.fit(x[:, i - 9 : i], "poisson", axis=1).estimate
        assert_allclose(pvalues[:, i], stats.poisson.sf(x[:, i] - 1, rates), 1e-9, 1e-280)
    assert_array_equal(result.outliers(x, predictive=False), pvalues <= 1e-4)
    with pytest.raises(ValueError, match="shape"):
        result.outliers(x[:, 1:], predictive=False)


def test_grouped_and_ragged_fits():
    x = awkward.standard(3, 20)
    expected = fu.fit(x, "poisson", axis=1).pvalues(x)
    keys = np.repeat(["c", "a", "b"], 20)
    grouped = fu.fit_groups(x.ravel(), keys, "poisson")
    assert_array_equal(grouped.pvalues(x.ravel(), by=keys), expected.ravel())
    assert grouped.outliers([9999] * 3, by=["a", "new", None]).tolist() == [True, False, False]
    with pytest.raises(ValueError, match="needs by="):
        grouped.pvalues([1])
    with pytest.raises(TypeError, match="int keys"):
        grouped.pvalues([1], by=[1])
    ragged = fu.fit_ragged(x, "poisson")
    assert_array_equal(ragged.pvalues(list(x)), expected)
    assert_array_equal(ragged.pvalues(x[:2].ravel(), offsets=[0, 20, 40, 40]), expected[:2].ravel())


def test_sparse_flags_stay_sparse():
    x = awkward.standard(30, 40) // 30
    matrix = sparse.csc_array(x)
    result = fu.fit(matrix, "poisson", axis=1)
    assert result.outliers(x).any()
    assert_array_equal(result.outliers(matrix).toarray(), result.outliers(x))
    with pytest.raises(TypeError, match="toarray"):
        result.pvalues(matrix)
