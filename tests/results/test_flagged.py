"""The table of flagged values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

import fastumed as fu
from tests import awkward
from tests.optional import da, pa, pd, pl, xr

X = np.array([[2, 30], [3, 31], [90, 29], [2, 400], [3, 30]])
TIMES = pd.date_range("2026-03-01", periods=5, tz="Asia/Tokyo")


@given(
    st.integers(0, 99),
    st.sampled_from(["greater", "less", "two-sided"]),
    st.booleans(),
    st.sampled_from(["poisson", "negative-binomial", fu.Binomial(3000)]),
    st.sampled_from([np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array, "dask"]),
)
def test_it_lists_the_flags_with_their_pvalues(seed, alternative, predictive, family, wrap):
    x = awkward.standard(12, 25, seed) // 2
    result, options = fu.fit(x, family, axis=1), {"predictive": predictive}
    given = da.from_array(x, (5, 9)) if wrap == "dask" else wrap(x)
    table = result.flagged(given, 0.05, alternative, **options)
    rows, columns = np.nonzero(result.outliers(x, 0.05, alternative, **options))
    assert list(table) == ["stream", "position", "count", "expected", "pvalue"]
    assert_array_equal(table[["stream", "position", "count"]].T, [rows, columns, x[rows, columns]])
    assert_array_equal(table["pvalue"], result.pvalues(x, alternative, **options)[rows, columns])
    np.testing.assert_allclose(table["expected"], result.distribution.mean()[rows], rtol=1e-7)


def rows_of(table):
    return pl.DataFrame(table).drop("expected", "pvalue").rows(named=True)


def test_labels_and_times():
    frame = pd.DataFrame(X, TIMES, pd.Index(["web", "db"], name="host"))
    expected = [
        {"host": "web", "time": TIMES[2], "count": 90},
        {"host": "db", "time": TIMES[3], "count": 400},
    ]
    cube = xr.DataArray(frame, dims=["time", "host"])
    for x in (frame, cube):
        assert (
            rows_of(fu.fit(x, "poisson").flagged(x))
            == rows_of(fu.fit_rolling(x, 2, "poisson").flagged(x))
            == expected
        )
    for library, kind in [("polars", pl.DataFrame), ("pyarrow", pa.Table)]:
        table = fu.fit(frame, "poisson").flagged(frame, library=library)
        assert isinstance(table, kind) and rows_of(table) == expected
    wide = pl.DataFrame(X, ["web", "db"])
    assert fu.fit(wide, "poisson").flagged(wide)["stream"].to_list() == ["web", "db"]


def test_grouped_ragged_single_and_empty():
    values, keys = pl.Series(X.ravel()), pl.Series("host", ["web", "db"] * 5)
    assert rows_of(fu.fit_groups(values, keys, "poisson").flagged(values, by=keys)) == [
        {"host": "db", "position": 7, "count": 400},
        {"host": "web", "position": 4, "count": 90},
    ]
    streams = pd.Series([X[:3, 0], X[:, 1]], ["web", "db"])
    assert rows_of(fu.fit_ragged(streams, "poisson").flagged(streams[::-1])) == [
        {"stream": "db", "position": 3, "count": 400},
        {"stream": "web", "position": 2, "count": 90},
    ]
    assert rows_of(fu.fit([2, 3], "poisson").flagged(99)) == [{"count": 99}]
    assert (
        fu.fit(X, "poisson").flagged(X[:2]).shape
        == fu.fit(X, "poisson").flagged(X[:0]).shape
        == (0, 5)
    )


def test_lazy_scores_are_the_eager_ones():
    x = awkward.standard(30, 40)
    lazy = da.from_array(x, (11, 17))
    for family in ("poisson", "negative-binomial", fu.NegativeBinomial("shared")):
        result, expected = fu.fit(lazy, family), fu.fit(x, family)
        high = result.thresholds(predictive=True).high
        assert isinstance(high, da.Array)
        assert_array_equal(high.compute(), expected.thresholds(predictive=True).high)
        found = result.pvalues(lazy, predictive=True).compute()
        assert_array_equal(found, expected.pvalues(x, predictive=True))


def test_scoring_shows_progress_and_takes_workers(capsys):
    x = awkward.standard(9000, 50)
    result = fu.fit(x, "poisson", axis=1)
    assert_array_equal(result.pvalues(x, workers=3, progress=True), result.pvalues(x, workers=1))
    assert "fastumed" in capsys.readouterr().err
    with pytest.raises(ValueError, match="workers"):
        result.outliers(x, workers=0)


def test_a_record_array_needs_no_other_library():
    x = np.array([[3, 0], [4, 1], [4, 0], [90, 0], [5, 70]])
    times = pd.date_range("2026-03-01", periods=5, tz="Asia/Tokyo")
    for same in (x, pd.DataFrame(x, times, ["a", "b"]), pl.DataFrame(x), x[:3]):
        result = fu.fit(same, "poisson")
        records, frame = (result.flagged(same, library=name) for name in ("numpy", "pandas"))
        assert records.dtype.names == tuple(frame.columns)
        assert records.tolist() == list(frame.itertuples(index=False, name=None))
    keys = pl.Series("k", list("ababa"))
    grouped = fu.fit_groups(x[:, 1], keys, "poisson").flagged(x[:, 1], by=keys, library="numpy")
    assert grouped[["k", "count"]].tolist() == [("a", 70)]
