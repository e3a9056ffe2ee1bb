"""Mistakes that each get an error naming the cause, and seldom-used ways in."""

import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import fastumed as fu
from tests.optional import da, dd, pa, pd, pl, xr

X = np.arange(12).reshape(4, 3)


def log():
    return pd.DataFrame({"t": pd.date_range("2026-03-01", periods=3), "k": list("aba"), "n": 1})


def count(frame=None, **options):
    return fu.count_events(
        log() if frame is None else frame, "t", options.pop("every", "1D"), **options
    )


def unknown():
    return (lazy := da.from_array(X, 2))[lazy[:, 0] > 0]


def cube(*dims):
    return xr.DataArray(X, dims=dims)


REFUSALS = [
    (lambda: fu.Accumulator(-1), "at least 0"),
    (lambda: fu.Accumulator(2).update_groups([1], [[0]]), "must be flat"),
    (lambda: fu.Accumulator(2).merge([1]), "use update"),
    (lambda: fu.fit(X).outliers(X), "'negative-binomial' to measure"),
    (lambda: fu.fit(X).thresholds(), "'poisson' to assume"),
    (lambda: fu.fit(da.from_array(X, 2)).confidence_interval(), "name the family"),
    (lambda: fu.Family(), "only a base"),
    (lambda: fu.Family.from_scipy(3, (0, 1)), "function of theta"),
    (lambda: fu.NegativeBinomial("wide"), "real number"),
    (lambda: fu.ecdf(X), "one flat sample"),
    (lambda: fu.ecdf([1e30]), "under 2"),
    (lambda: fu.theory.g(0.5, "binomial"), "number of trials"),
    (lambda: fu.theory.max_bias(1e13, 0.1, method="ql"), "at most 1e12"),
    (lambda: fu.fit(pl.LazyFrame({"a": [1]})), "collect"),
    (lambda: fu.fit(dd.from_pandas(log(), 1)), "fit_frame"),
    (lambda: fu.fit(xr.Dataset()), "one variable"),
    (lambda: fu.fit(unknown(), exposure=1), "compute_chunk_sizes"),
    (lambda: fu.fit(unknown(), axis=1), "compute_chunk_sizes"),
    (lambda: fu.fit(X, "poisson").flagged(unknown()), "compute_chunk_sizes"),
    (lambda: fu.fit(X, exposure=np.ones(7)), "for each value"),
    (lambda: fu.fit(cube("a", "b"), exposure=cube("a", "c")), "rename them"),
    (lambda: fu.fit(cube("a", "b"), "poisson").pvalues(cube("a", "c")), "streams along"),
    (lambda: fu.fit(sparse.csr_array(X), axis=None, exposure=1), "one axis"),
    (lambda: fu.fit(X, "poisson").pvalues(X[None]), "laid out like"),
    (lambda: fu.fit_rolling(X, 2, "poisson").pvalues(X[0]), "moving fit's shape"),
    (lambda: fu.fit_seasonal(X, 2, "poisson").pvalues(X[0]), "laid out like"),
    (lambda: fu.fit_ragged([[1]], "poisson").pvalues([[1], [2]]), "1 streams"),
    (lambda: fu.fit_ragged([[1]], exposure=[[1], [2]]), "2 streams"),
    (lambda: fu.fit_ragged([[1]], exposure=[1]), "laid out as the streams"),
    (lambda: fu.fit_ragged(X, offsets=[0, 4]), "must be flat"),
    (lambda: fu.fit_ragged(3), "sequence of arrays"),
    (lambda: fu.fit_ragged(pa.array([1])), "column of lists"),
    (lambda: fu.fit_ragged(pl.Series([1])), "column of lists"),
    (lambda: fu.fit_groups([1], [1], "poisson").pvalues([1, 2], by=[1]), "1 keys"),
    (lambda: fu.fit_groups([1], [1j]), "keys must be"),
    (lambda: fu.fit_groups(pd.Series([1]), "host"), "no level"),
    (lambda: fu.fit_frame(log(), "n", by="k", exposure=[1]), "column's name"),
    (lambda: fu.fit_rolling(log().set_index("t")["n"][:1], "1D"), "at least two times"),
    (lambda: count(by=["k", "k"]), "different columns"),
    (lambda: count(by="k", keys="a"), "list of keys"),
    (lambda: count(by=["k", "n"], keys=["a"]), "must be a tuple"),
    (lambda: count(by="k", keys=[1]), "the log's are str"),
    (lambda: count(column="k"), "must hold numbers"),
    (lambda: count(log().astype({"t": "M8[us]"}), every="1ns"), "no finer"),
    (lambda: count(every=3), "must be a duration"),
    (lambda: count(start="9000-01-01"), "1678 to 2261"),
    (lambda: count(start="2026-03-02", end="2026-03-01"), "no period"),
    (lambda: count(X), "must be a DataFrame"),
    (lambda: count(log().assign(t=1)), "parse it first"),
    (lambda: count(pl.DataFrame({"t": [1]})), "parse it first"),
    (lambda: count(by="k").select("z"), "no counts for"),
    (lambda: fu.fit(count(), exposure=count(by="k")), "x has none"),
    (lambda: fu.fit(X).to_frame(library="excel"), "library must be"),
]


@pytest.mark.parametrize(("call", "match"), REFUSALS, ids=[match for _, match in REFUSALS])
def test_a_refusal(call, match):
    with pytest.raises((TypeError, ValueError, KeyError), match=match):
        call()


def test_axes_by_name():
    table = pd.DataFrame(X).rename_axis("minute")
    for x, name in [
        (table, "minute"),
        (table, "index"),
        (count(pl.from_pandas(log()), by="k"), "t"),
    ]:
        assert_array_equal(fu.fit(x, axis=name).estimate, fu.fit(np.asarray(x)).estimate)
        with pytest.raises(ValueError, match="no axis of that name"):
            fu.fit(x, axis="other")


@pytest.mark.parametrize(
    "labels",
    [
        [Decimal(1), Decimal("2.5"), None],
        [dt.date(2026, 3, d) for d in (1, 2, 3)],
        [("a", 1), ("a", 2), ("b", 1)],
    ],
)
def test_an_accumulator_stores_labels_of_any_kind(labels):
    x = pd.DataFrame(X, columns=pd.Index(labels, tupleize_cols=False))
    counts = fu.Accumulator(3)
    counts.update(x)
    counts = pickle.loads(pickle.dumps(counts))
    counts.update(x.iloc[:, ::-1])
    assert_array_equal(counts.fit(nan_policy="raise").to_frame()["umed"], fu.umed(X))


def test_an_accumulator_matches_a_transposed_array():
    x = cube("a", "b").assign_coords(a=range(4), b=list("xyz"))
    counts = fu.Accumulator(12)
    for same in (x, x.T):
        counts.update(same, axis=())
    assert_array_equal(counts.fit().umed, X.ravel())


def test_a_day_without_midnight_as_the_start():
    times = pd.to_datetime(["2025-09-07 12:00", "2025-09-08 00:30"]).tz_localize("America/Santiago")
    assert_array_equal(count(pd.DataFrame({"t": times}), start="2025-09-07"), [1, 1])


def test_seldom_used_results():
    lazy, eager = (fu.fit(x, "poisson", exposure=2) for x in (da.from_array(X, 2), X))
    assert_array_equal(lazy.thresholds(exposure=3), eager.thresholds(exposure=3))
    from_scipy = fu.fit([9, 10, 11], fu.Family.from_scipy(stats.poisson, (0, np.inf)))
    assert_allclose(
        from_scipy.flagged([90], library="numpy").expected, from_scipy.distribution.mean()
    )
    each = fu.fit(X, fu.NegativeBinomial([0.1, 0.2, 0.3]), method="reweighted").estimate[1]
    assert_allclose(each, fu.fit(X[:, 1], fu.NegativeBinomial(0.2), method="reweighted").estimate)
    assert [fu.NegativeBinomial(given).dispersion for given in (None, "shared")] == [None, "shared"]
