import os
import pickle
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from tests import awkward
from tests.helpers import assert_same_fit, one_warning
from tests.optional import da, dd, optional, pd, xr

dask = optional("dask")
Client = optional("dask.distributed").Client
LocalCluster = optional("dask.distributed").LocalCluster

X = awkward.standard(60, 45).reshape(6, 10, 45)


def events(keys):
    order = np.random.default_rng(0).permutation(2500 * 8)
    counts = awkward.standard(2500, 8).ravel()[order]
    return pd.DataFrame({"key": keys(order // 8), "zone": order % 2, "count": counts})


@pytest.mark.parametrize("chunks", [-1, (4, 3, -1), (4, -1, 4)])
@pytest.mark.parametrize("axis", [2, 0, (0, 2), None])
def test_any_chunks(chunks, axis):
    x = da.from_array(X, chunks)
    for keepdims in (False, True):
        options = {"axis": axis, "keepdims": keepdims}
        result, expected = fu.fit(x, **options), fu.fit(X, **options)
        assert isinstance(result.estimate, da.Array)
        assert_same_fit(result, expected)
        assert_same_fit(result.compute(), expected)
        assert_array_equal(fu.umed(x, **options), expected.umed)


@pytest.mark.parametrize(
    "recipe",
    [
        {"family": fu.Binomial(np.arange(500, 510))},
        {"family": "negative-binomial"},
        {"family": "poisson", "method": "mt"},
        {"family": "beta-binomial", "exposure": 5000},
    ],
    ids=repr,
)
def test_everything_that_a_fit_offers(recipe):
    x = da.from_array(X, (4, 3, 20))
    result, expected = fu.fit(x, axis=2, **recipe), fu.fit(X, axis=2, **recipe)
    assert_array_equal(result.stderr, expected.stderr)
    assert_array_equal(
        dask.compute(*result.confidence_interval(0.8)), expected.confidence_interval(0.8)
    )
    assert result.family == expected.family
    assert result.to_frame().equals(expected.to_frame())
    new = {"exposure": recipe.get("exposure")}
    assert isinstance(result.outliers(x, **new), da.Array)
    assert_array_equal(result.outliers(x, **new), expected.outliers(X, **new))
    assert_array_equal(result.pvalues(x, **new), expected.pvalues(X, **new))


def test_nothing_runs_until_asked():
    def fail(chunk):
        raise AssertionError("computed")

    x = xr.DataArray(da.from_array(X, 5).map_blocks(fail, meta=X[:0]), dims=["y", "x", "time"])
    result = fu.fit(x, "poisson", axis="time")
    assert result.estimate.dims == result.confidence_interval().low.dims == ("y", "x")
    assert fu.umed(x, axis="time").chunks == x.chunks[:2]
    assert "LazyFit" in repr(result)


def test_bad_and_missing_values():
    x = X.astype(float)
    x[5, 7, 33] = -1
    with pytest.raises(ValueError, match=r"position \(5, 7, 33\)"):
        fu.fit(da.from_array(x, 4), axis=2).compute()
    with pytest.raises(ValueError, match=r"position \(5, 7, 33\)"):
        fu.fit(X, "poisson", axis=2).outliers(da.from_array(x, 4)).compute()
    x[5, 7, 33] = x[0, 0] = x[5, 9] = np.nan
    for nan_policy in ("omit", "propagate"):
        with one_warning("2 empty"):
            result = fu.fit(da.from_array(x, 4), axis=2, nan_policy=nan_policy).compute()
        with one_warning("2 empty"):
            assert_same_fit(result, fu.fit(x, axis=2, nan_policy=nan_policy))


def test_streams_of_unknown_length():
    x = da.from_array(X.ravel(), 500)
    assert fu.umed(x[x > 3]).compute() == fu.umed(X[X > 3])
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        fu.fit_rolling(x[x > 3], 3)


@pytest.mark.parametrize(
    "chunks", [(7, 2), pytest.param((1, 5), marks=pytest.mark.slow), ((30, 0, 2, 28), 3), -1]
)
@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "beta-binomial", "exposure": np.arange(5000, 5060)},
        {"family": "negative-binomial", "exposure": np.linspace(1, 2, 60)},
        {"family": fu.NegativeBinomial([0, 0.1, 1, 2, 3]), "method": "reweighted"},
        {"family": "poisson", "exposure": 2, "min_count": 3},
    ],
)
def test_rolling(chunks, options):
    x = np.ma.masked_equal(X.ravel()[:300].reshape(60, 5), 3)
    expected, lazy = (
        fu.fit_rolling(counts, 9, **options) for counts in (x, da.from_array(x, chunks))
    )
    assert isinstance(lazy.estimate, da.Array)
    np.testing.assert_array_equal(lazy.stderr.compute(), expected.stderr)
    assert_same_fit(pickle.loads(pickle.dumps(lazy)), expected)
    scoring = {"predictive": True, "exposure": options.get("exposure")}
    flags = expected.outliers(da.from_array(x, chunks), 0.01, **scoring).compute()
    np.testing.assert_array_equal(lazy.outliers(x, 0.01, **scoring), flags)


@pytest.mark.parametrize("by", ["key", ["zone", "key"]])
@pytest.mark.parametrize(
    "family", ["poisson", "negative-binomial", fu.NegativeBinomial("shared")], ids=str
)
def test_frames_with_exposure(by, family):
    table = events(lambda numbers: numbers.astype(str))
    table["size"] = np.random.default_rng(0).uniform(1, 3, len(table))
    options = {"by": by, "exposure": "size", "confidence_level": 0.9}
    result = fu.fit_frame(dd.from_pandas(table, npartitions=6), "count", family, **options)
    expected = fu.fit_frame(table, "count", family, **options)
    pd.testing.assert_frame_equal(result.compute(), expected, check_dtype=False, rtol=1e-7)


def rows_of(part):
    rng = np.random.default_rng(part)
    exposure = rng.uniform(1, 2, 500_000)
    return pd.DataFrame(
        {"key": rng.integers(0, 500, 500_000), "n": rng.poisson(5 * exposure), "size": exposure}
    )


@pytest.mark.slow
def test_on_workers_with_less_memory_than_the_data():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, memory_limit="800MB", **options) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        x = da.random.default_rng(0).poisson(5, 105_000_000, chunks=500_000)
        assert x.nbytes > 800e6
        result = fu.fit_rolling(x, 1000)
        full, mean = dask.compute((result.n == 1000).sum(), result.estimate[999:].mean())
        assert full == len(x) - 999 and abs(mean - 5) < 0.01
        frame = dd.from_map(rows_of, range(70))  # 840 MB
        table = fu.fit_frame(frame, "n", by="key", exposure="size").compute()
        assert table["n"].sum() == 35_000_000 and abs(table["estimate"] - 5).max() < 0.1
        assert set(client.nthreads()) == workers


@pytest.mark.parametrize("by", ["key", ["zone", "key"]])
@pytest.mark.parametrize("keys", [np.asarray, lambda numbers: numbers.astype(str)])
def test_frames(keys, by):
    table = events(keys)
    frame = dd.from_pandas(table, npartitions=6)
    result = fu.fit_frame(
        frame[frame["count"] > 2], "count", "poisson", by=by, confidence_level=0.9
    )
    assert isinstance(result, dd.DataFrame)
    expected = fu.fit_frame(
        table[table["count"] > 2], "count", "poisson", by=by, confidence_level=0.9
    )
    assert list(result.columns) == list(expected.columns)
    pd.testing.assert_frame_equal(result.compute(), expected, check_dtype=False, check_exact=True)


def test_categories_that_differ_between_partitions():
    table = pd.DataFrame({"key": list("aabbcc"), "count": [1, 1, 2, 2, 3, 3]})
    frame = dd.from_pandas(table, npartitions=2).astype({"key": "category"})
    result = fu.fit_frame(frame, "count", by="key").compute()
    assert (list(result.key), list(result.umed)) == (["a", "b", "c"], [1, 2, 3])


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(tmp_path):
    def die_once(chunk, block_id=None):
        if block_id == (0, 0, 6) and not (tmp_path / "died").exists():
            time.sleep(1)  # so that the worker holds results by now
            (tmp_path / "died").touch()
            os._exit(1)
        return chunk

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        x, table = da.from_array(X, (3, -1, 5)), events(np.asarray)
        assert_same_fit(fu.fit(x, axis=2), fu.fit(X, axis=2))
        result = fu.fit_frame(dd.from_pandas(table, npartitions=5), "count", by="key").compute()
        assert result.equals(fu.fit_frame(table, "count", by="key"))
        result = fu.fit(x.map_blocks(die_once, meta=X[:0]), axis=2).compute()
    assert (tmp_path / "died").exists()
    assert_same_fit(result, fu.fit(X, axis=2))
