"""Exposure in every entry point and container, and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastumed as fu
from tests import awkward
from tests.helpers import assert_same_fit, one_warning
from tests.optional import da, dd, pa, pd, pl, xr
from tests.released.cases import numbers

X = awkward.standard(14, 20).T
E = np.random.default_rng(0).integers(3000, 9000, X.shape) * (np.arange(20) != 3)[:, None]
KEYS = np.tile(np.arange(14), 20)
RECIPES = [
    *({"family": name} for name in ("poisson", "binomial", "beta-binomial", "negative-binomial")),
    {"family": fu.NegativeBinomial("shared")},
    {"family": "poisson", "method": "mle"},
    {"family": "poisson", "method": "reweighted"},
]


@pytest.mark.parametrize("recipe", RECIPES, ids=repr)
def test_every_layout_agrees_with_the_dense_one(recipe):
    expected = fu.fit(X, exposure=E, **recipe)
    pvalues = expected.pvalues(X, exposure=E)
    assert expected.n.tolist() == [19] * 14 and np.isnan(pvalues[3]).all()
    cube = xr.DataArray(X, dims=["t", "s"])
    for x, exposure in [
        (np.asfortranarray(X), np.ma.masked_equal(E + (E == 0), 1)),
        (pd.DataFrame(X), pd.DataFrame(E).astype("Int64")),
        (pl.DataFrame(X), pl.DataFrame(E).cast(pl.Decimal(12, 2))),
        (cube, xr.DataArray(E.T, dims=["s", "t"])),
        (da.from_array(X, (7, 5)), da.from_array(E, (9, 9))),
        (da.from_array(X, (20, 5)), E),
    ]:
        result = fu.fit(x, exposure=exposure, **recipe)
        assert numbers(result.estimate) == numbers(expected.estimate)
        assert_array_equal(np.asarray(result.pvalues(x, exposure=exposure)), pvalues)
    assert_same_fit(fu.fit(sparse.csr_array(X), exposure=sparse.csc_array(E), **recipe), expected)
    grouped = fu.fit_groups(X.ravel(), KEYS, exposure=E.ravel(), **recipe)
    assert_same_fit(grouped, expected)
    assert_array_equal(grouped.pvalues(X.ravel(), by=KEYS, exposure=E.ravel()), pvalues.ravel())
    ragged = fu.fit_ragged(pa.array(list(X.T)), exposure=list(E.T), **recipe)
    assert_array_equal(ragged.pvalues(list(X.T), exposure=list(E.T)), pvalues.T)
    offsets = np.arange(15) * 20
    assert_same_fit(
        fu.fit_ragged(X.T.ravel(), offsets=offsets, exposure=E.T.ravel(), **recipe), expected
    )
    frame = pd.DataFrame({"k": KEYS, "x": X.ravel(), "e": E.ravel()})
    for table in (frame, pl.from_pandas(frame).lazy(), dd.from_pandas(frame, 3)):
        found = fu.fit_frame(table, "x", by="k", exposure="e", confidence_level=0.9, **recipe)
        found = found.collect() if isinstance(found, pl.LazyFrame) else found
        found = found.compute() if isinstance(found, dd.DataFrame) else found
        assert numbers(found["high"]) == numbers(expected.confidence_interval(0.9).high)


@pytest.mark.parametrize("family", ["poisson", "binomial", "beta-binomial", "negative-binomial"])
def test_a_rolling_entry_is_the_fit_of_its_window(family):
    result = fu.fit_rolling(X, 9, family, exposure=E, min_count=8)
    pvalues = result.pvalues(X, exposure=E)
    assert np.isnan(result.estimate[:8]).all()
    for end in range(9, 20):
        window = fu.fit(X[end - 9 : end], family, exposure=E[end - 9 : end])
        assert_array_equal(result.estimate[end - 1], window.estimate)
        assert_array_equal(pvalues[end], window.pvalues(X[end], exposure=E[end]))
    x, trials = [1, 1, 1, 50], [10, 10, 10, 500]
    assert not fu.fit_rolling(x, 3, "binomial", exposure=trials).outliers(x, exposure=trials).any()


def test_a_flat_exposure_lies_along_the_axis():
    square, column = X[:14], E[:14, 0]
    assert_same_fit(
        fu.fit(square, exposure=column), fu.fit(square, exposure=column[:, None] + 0 * square)
    )
    assert_same_fit(fu.fit(square, axis=1, exposure=column), fu.fit(square.T, exposure=column))
    cube = fu.fit(np.asfortranarray(X.reshape(20, 2, 7)), exposure=E[:, 0])
    assert_array_equal(cube.estimate.ravel(), fu.fit(X, exposure=E[:, 0]).estimate)
    high = (
        fu.fit([3, 4], "poisson", exposure=[1, 1])
        .thresholds(exposure=[1, 10, 0], predictive=False)
        .high
    )
    assert_array_equal(high, [13, 61, np.nan])


def test_a_missing_exposure_follows_the_policy():
    x, exposure = [2, 3, 90], [1, 1, np.nan]
    assert np.isnan(fu.fit(x, exposure=exposure, nan_policy="propagate").estimate)
    assert_allclose(fu.fit(x, exposure=exposure).estimate, fu.fit(x[:2]).estimate)
    with pytest.raises(ValueError, match="missing value nan at position 2"):
        fu.fit(x, exposure=pl.Series([1, 1, None]), nan_policy="raise")
    with one_warning("1 empty"):
        assert np.isnan(fu.fit(x, exposure=0).estimate)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (
            lambda: fu.fit(X, exposure=np.where(X[2, 5] == X, -1, E) * (np.arange(14) == 5)),
            r"negative value -1 at position \(\d+, 5\)",
        ),
        (lambda: fu.fit([1, 2], exposure=[1, np.inf]), "infinite value inf at position 1"),
        (lambda: fu.fit_ragged([[1], [2, 3]], exposure=[[1], [1, -2]]), r"\(1, 1\), as \(stream"),
        (lambda: fu.fit_ragged([[1], [2, 3]], exposure=[[1, 1], [1]]), "stream 0 has 1 values"),
        (lambda: fu.fit(X, exposure=E[0]), "they have 14 and 20 entries"),
        (lambda: fu.fit(X, axis=None, exposure=E[0]), "one axis"),
        (lambda: fu.fit(pd.Series([1, 2]), exposure=pd.Series([1, 2])[::-1]), "not labelled"),
        (
            lambda: fu.fit([1, 2], "binomial", exposure=[3, 2.5]),
            "fractional value 2.5 at position 1",
        ),
        (
            lambda: fu.fit([1, 4], "binomial", exposure=[3, 3]),
            "more successes than trials at position 1",
        ),
        (
            lambda: fu.fit(sparse.csr_array([[0, 4]]), "binomial", exposure=3),
            r"trials at position \(0, 1\)",
        ),
        (lambda: fu.fit([1, -2], exposure=[1, 1]), "negative value -2 at position 1"),
        (lambda: fu.fit([1], "binomial"), "exposure="),
        (lambda: fu.fit([1], "beta-binomial"), "exposure="),
        (lambda: fu.fit([4], "beta-binomial", exposure=[3]), "more successes than trials"),
        (lambda: fu.fit([1], "beta-binomial", exposure=[3], method="umed"), "leave method out"),
        (lambda: fu.fit([1], fu.Binomial(3), exposure=[3]), r"Binomial\(\)"),
        (lambda: fu.fit([1], "zero-truncated-poisson", exposure=[3]), "'poisson'"),
        (lambda: fu.fit([1], exposure=[3], method="ql"), "'umed'"),
        (lambda: fu.fit([1], "poisson", exposure=[3]).outliers([1]), "made with exposure"),
        (lambda: fu.fit([1], "poisson", exposure=[3]).thresholds(), "made with exposure"),
        (lambda: fu.fit([1], "poisson").pvalues([1], exposure=[1]), "made without exposure"),
        (
            lambda: fu.fit([1], "poisson", exposure=[3]).confidence_interval(method="exact"),
            "no exact",
        ),
        (lambda: fu.Accumulator(1).update([1], exposure=[1]), "fit_groups"),
        (lambda: fu.fit_frequencies([1], exposure=[1]), "fit_groups"),
    ],
)
def test_what_is_refused(call, match):
    with pytest.raises(ValueError, match=match):
        call()


def test_plots():
    x, exposure = X[:, 0], E[:, 0]
    result = fu.fit(x, "poisson", exposure=exposure)
    baseline = fu.plot.stream(x, result, exposure=exposure).lines[1].get_ydata()
    assert_allclose(baseline, np.where(exposure, exposure * result.estimate, np.nan))
    fitted = fu.plot.rootogram(x, result, exposure=exposure).lines[0].get_ydata()
    assert_allclose(np.sum(fitted**2), 19)
