"""pandas, polars, Arrow and xarray in; the same kind out."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from fastumed._inputs.columns import column_chunks
from tests import awkward
from tests.helpers import allow_empty_streams, assert_same_fit, one_warning, output_of
from tests.optional import pa, pd, pl, xr

X = awkward.standard(3, 40).T
NAMES = ["a", "b", "c"]


def chunked(values):
    return pa.chunked_array([values[:2], values[2:2], values[2:]], pa.array(values).type)


COLUMNS = {
    "pandas": pd.Series,
    "nullable": lambda values: pd.Series(values, dtype="Int32"),
    "nullable floats": lambda values: pd.array(values, dtype="Float64"),
    "objects": lambda values: pd.Series(values, dtype=object),
    "categorical": lambda values: pd.Series(values, dtype="category"),
    "arrow-backed": lambda values: pd.Series(values, dtype="uint16[pyarrow]"),
    "polars": pl.Series,
    "polars chunks": lambda values: pl.from_arrow(chunked(values), rechunk=False),
    "arrow": pa.array,
    "arrow slice": lambda values: pa.array([None, 7, 7, *values])[3:],
    "arrow chunks": chunked,
}
TABLES = {
    "pandas": lambda x: pd.DataFrame(x, columns=NAMES),
    "mixed": lambda x: pd.DataFrame(x, columns=NAMES).astype({"a": "Int64", "b": "float32"}),
    "polars": lambda x: pl.DataFrame(x, schema=NAMES, orient="row"),
    "arrow": lambda x: pa.table([chunked(column) for column in x.T], NAMES),
}
columns = pytest.mark.parametrize("make", COLUMNS.values(), ids=COLUMNS)
tables = pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)


def plain(labelled):
    return np.asarray(labelled.to_pandas() if isinstance(labelled, pa.Table) else labelled)


def test_importing_loads_no_other_library():
    loaded = output_of("""
        import sys, fastumed
        fastumed.fit([[1, 2, 3000], [2, 2, 3000]]).estimate
        print(*{name.partition(".")[0] for name in sys.modules})
    """).split()
    others = ["scipy", "pandas", "polars", "pyarrow", "xarray", "dask", "matplotlib"]
    assert not set(others) & set(loaded)


@columns
def test_columns(make):
    values = X[:, 0].tolist()
    assert_same_fit(fu.fit(make(values), "poisson"), fu.fit(values, "poisson"))
    gaps = make([*values[:5], None, *values[5:]])
    assert np.isnan(fu.umed(gaps, nan_policy="propagate"))
    assert_same_fit(fu.fit(gaps, "poisson", nan_policy="omit"), fu.fit(values, "poisson"))
    with pytest.raises(ValueError, match="missing value at position 5"):
        fu.fit(gaps, "poisson", nan_policy="raise")
    assert_array_equal(
        plain(fu.fit_rolling(make(values), 5, "poisson").umed),
        fu.fit_rolling(values, 5, "poisson").umed,
    )


def test_columns_without_nulls_are_not_copied():
    values = np.arange(1000)
    arrow = pa.array(values)
    for column in [
        pd.Series(values, copy=False),
        pd.Series(pd.arrays.IntegerArray(values, np.zeros(1000, bool)), copy=False),
        pd.Series(pd.arrays.ArrowExtensionArray(arrow)),
        pl.from_arrow(pa.chunked_array([arrow[:9], arrow[9:]]), rechunk=False),
        pa.chunked_array([arrow[:9], arrow[9:]]),
    ]:
        assert all(np.shares_memory(chunk.values, values) for chunk in column_chunks(column))


def test_booleans_with_nulls():
    values = [True, None, False, True]
    for column in (pd.array(values, "boolean"), pl.Series(values), pa.array(values)):
        assert fu.umed(column, nan_policy="omit") == 0.75


@tables
@pytest.mark.parametrize("method", ["umed", "ql"])
def test_tables(make, method):
    table = make(X)
    for axis in (0, 1, None):
        result, expected = (
            fu.fit(data, "poisson", axis=axis, method=method) for data in (table, X)
        )
        assert_array_equal(plain(result.estimate).ravel(), np.ravel(expected.estimate))
        assert_array_equal(plain(result.n).ravel(), np.ravel(expected.n))
    result = pickle.loads(pickle.dumps(fu.fit(table, "poisson", method=method)))
    for field in (result.estimate, result.stderr, result.confidence_interval().low, fu.umed(table)):
        assert type(field).__module__.split(".")[0] == type(table).__module__.split(".")[0]
        assert np.ravel(field["b"]) == plain(field).ravel()[1]
    flags = result.outliers(table)
    assert type(flags) is type(table)
    assert_array_equal(plain(flags), fu.fit(X, "poisson", method=method).outliers(X))
    assert_array_equal(plain(fu.uquantile(table, [0.2, 0.6])), fu.uquantile(X, [0.2, 0.6]))
    assert_array_equal(
        plain(fu.fit_rolling(table, 4, "poisson").umed), fu.fit_rolling(X, 4, "poisson").umed
    )


@tables
def test_errors_name_the_column(make):
    x = X.copy()
    x[7, 1] = -4
    for axis in (0, 1):
        with pytest.raises(ValueError, match=r"position \(7, 1\) \(labelled (7, )?'b'\)"):
            fu.fit(make(x), axis=axis)


@pytest.mark.parametrize("values", [["x", "y"], np.array(["2024", "2025"], "M8[ms]")], ids=str)
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_text_and_dates_are_refused_with_a_remedy(make, values):
    x = make({"count": [1, 2], "when": values})
    with pytest.raises(TypeError, match="column 'when'") as caught:
        fu.fit(x)
    remedy = str(caught.value).partition("Drop it with ")[2].rstrip(".")
    assert plain(fu.umed(eval(remedy))).ravel().tolist() == [1.5]


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_a_blank_column_is_an_empty_stream(read, tmp_path):
    (tmp_path / "x.csv").write_text("a,blank\n1,\n2,\n")
    with one_warning("1 empty"):
        assert np.isnan(plain(fu.fit(read(tmp_path / "x.csv")).estimate).ravel()[1])


def test_scoring_goes_by_label():
    table = pd.DataFrame(X, columns=NAMES)
    later = table[["c", "a"]].assign(new=10**6)
    for make in (pd.DataFrame, pl.DataFrame, lambda frame: xr.DataArray(frame).T):
        for fit in (
            partial(fu.fit, family="poisson"),
            partial(fu.fit_rolling, window=3, family="poisson"),
        ):
            fitted = (
                xr.DataArray(table) if make not in (pd.DataFrame, pl.DataFrame) else make(table)
            )
            found = np.asarray(fit(fitted).pvalues(make(later)))
            found = found if found.shape == later.shape else found.T
            assert_array_equal(found[:, :2], fit(X).pvalues(X)[:, [2, 0]])
            assert np.isnan(found[:, 2]).all()
    assert fu.fit(table, "poisson").outliers(later * 0 + 10**6).all().tolist() == [
        True,
        True,
        False,
    ]
    with pytest.raises(ValueError, match="not labelled"):
        fu.fit(table, "poisson").outliers(pd.DataFrame(X))
    with pytest.raises(ValueError, match="repeat"):
        fu.fit(table.set_axis(list("aab"), axis=1), "poisson").outliers(table)
    with pytest.raises(ValueError, match="window moves"):
        fu.fit_rolling(table, 3, "poisson").outliers(table[::-1])
    assert fu.fit(table, "poisson").pvalues(table.iloc[0]).index.tolist() == NAMES


def test_labels_must_agree_with_positions():
    table, trials = pd.DataFrame(X, columns=NAMES), pd.Series([900, 800, 700], NAMES)
    long = table.melt()
    for fit in [
        lambda family: fu.fit(table, family),
        lambda family: fu.fit_groups(long.value, long.variable, family),
        lambda family: fu.fit_frame(long, "value", family, by="variable"),
    ]:
        assert_array_equal(
            fit(fu.Binomial(trials)).estimate, fu.fit(X, fu.Binomial(trials)).estimate
        )
        with pytest.raises(ValueError, match="trials is not labelled"):
            fit(fu.Binomial(trials[::-1]))
    cube = xr.DataArray(np.ones((2, 2, 2)), dims=["t", "y", "x"])
    with pytest.raises(ValueError, match="trials is not labelled"):
        fu.fit(cube, fu.Binomial(xr.DataArray([5, 9], dims="y")))
    with pytest.raises(ValueError, match="different indexes"):
        fu.fit_groups(long.value, long.variable[::-1])


@tables
def test_estimated_dispersions_can_be_given_back(make):
    result = fu.fit(make(X), "negative-binomial", method="umed")
    for family in (result.family, fu.NegativeBinomial(plain(result.family.dispersion))):
        np.testing.assert_allclose(
            plain(fu.fit(make(X), family).estimate), plain(result.estimate), 1e-9
        )


def test_value_counts_need_their_values():
    table = pd.Series([5, 5, 5, 2, 9]).value_counts()
    with pytest.raises(ValueError, match="values="):
        fu.fit_frequencies(table)
    assert fu.fit_frequencies(table, values=table.index).umed == 5


def test_xarray():
    values = awkward.standard(6, 20).reshape(2, 3, 20)
    coords = {"x": NAMES, "time": np.arange(20), "area": ("x", [1, 2, 3]), "run": 7}
    x = xr.DataArray(values, dims=["y", "x", "time"], coords=coords)
    result = fu.fit(x, "negative-binomial", axis="time")
    expected = fu.fit(values, "negative-binomial", axis=2)
    template = x.isel(time=0, drop=True)
    xr.testing.assert_equal(result.estimate, template.copy(data=expected.estimate))
    xr.testing.assert_equal(
        result.family.dispersion, template.copy(data=expected.family.dispersion)
    )
    xr.testing.assert_equal(result.outliers(x), x.copy(data=expected.outliers(values)))
    assert fu.umed(x, axis=("y", "time"), keepdims=True).sizes == {"y": 1, "x": 3, "time": 1}
    assert fu.uquantile(x, [0.1, 0.9], axis="time").dims == ("quantile", "y", "x")
    assert result.to_frame().loc[(1, "b"), "estimate"] == expected.estimate[1, 1]
    with pytest.raises(ValueError, match="dimensions"):
        fu.fit(x, axis="t")
    with pytest.raises(ValueError, match="labelled 'a', 0"):
        fu.fit(-x - 1)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_to_frame(library):
    x = np.asfortranarray(awkward.standard(6, 9).reshape(2, 3, 9))
    for result in (
        fu.fit(x, "poisson", axis=2),
        fu.fit(x, "poisson", axis=None),
        fu.fit(pd.DataFrame(X, columns=NAMES), "poisson"),
    ):
        frame = result.to_frame(0.9, library=library)
        assert type(frame).__module__.startswith(library)
        assert_array_equal(frame["estimate"], np.ravel(result.estimate))
        assert_array_equal(frame["high"], np.ravel(result.confidence_interval(0.9).high))
    assert fu.fit(TABLES["polars"](X), "poisson").to_frame()["stream"].to_list() == NAMES


LISTS = [[9, 9], [1, 2, 2, 70], None, [], [3, None, 4], [0]]
LIST_COLUMNS = {
    "list": pa.array,
    "large": lambda lists: pa.array(lists, pa.large_list(pa.uint8())),
    "view": lambda lists: pa.array(lists, pa.list_view(pa.int32())),
    "sliced": lambda lists: pa.array([[-1, -1], *lists, [-1]])[1:-1],
    "chunked": chunked,
    "polars": pl.Series,
    "polars sliced": lambda lists: pl.Series([[-1, -1], *lists, [-1]])[1:-1],
    "polars chunks": lambda lists: pl.from_arrow(chunked(lists), rechunk=False),
    "pandas": pd.Series,
    "pandas with NaN": lambda lists: pd.Series(lists).dropna().reindex(range(len(lists))),
    "arrow-backed": lambda lists: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(lists))),
}


@allow_empty_streams
@pytest.mark.parametrize("make", LIST_COLUMNS.values(), ids=LIST_COLUMNS)
def test_list_columns(make):
    for nan_policy in ("propagate", "omit"):
        result = fu.fit_ragged(make(LISTS), "poisson", nan_policy=nan_policy)
        assert_same_fit(result, fu.fit_ragged(LISTS, "poisson", nan_policy=nan_policy))
    assert np.asarray(result.n).tolist() == [2, 4, 0, 0, 2, 1]
    flags = result.outliers(make(LISTS))[1]
    assert list(flags.as_py() if isinstance(flags, pa.Scalar) else flags) == [False] * 3 + [True]
    with pytest.raises(ValueError, match="missing value at position 2"):
        fu.fit_ragged(make(LISTS), "poisson", nan_policy="raise")


@allow_empty_streams
def test_fixed_size_lists():
    lists = [[7, 7], [1, 2], None, [5, 5]]
    for column in (
        pa.array(lists, pa.list_(pa.int8(), 2)),
        pl.Series(lists, dtype=pl.Array(pl.Int8, 2)),
    ):
        assert_array_equal(fu.fit_ragged(column[1:]).umed, [1.5, np.nan, 5])


def test_a_null_list_may_hide_values():
    column = pa.ListArray.from_arrays(
        [0, 1, 3, 4], [5, -1, -1, 8], mask=pa.array([0, 1, 0], "int8").cast("bool")
    )
    for same in (column, pl.from_arrow(column)):
        with one_warning("1 empty"):
            assert_array_equal(fu.fit_ragged(same).umed, [5, np.nan, 8])


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_flags_that_are_packed_in_parts(make, monkeypatch):
    rng = np.random.default_rng(0)
    x, exposure = rng.poisson([1, 5, 40], (101, 3)), rng.uniform(1, 2, (101, 3))
    table, keys = make(dict(zip("abc", x.T, strict=True))), np.arange(101) % 4
    column = table["b"]
    jobs = [
        (fu.fit(table, "poisson"), table, {}),
        (fu.fit(table, "poisson", axis=1), table, {}),
        (fu.fit(table, "poisson", exposure=exposure), table, {"exposure": exposure}),
        (fu.fit_rolling(table, 9, "poisson"), table, {}),
        (fu.fit_seasonal(table, 7, "poisson"), table, {}),
        (fu.fit(column, "poisson"), column, {}),
        (fu.fit_groups(column, keys, "poisson"), column, {"by": keys}),
    ]
    whole = [result.outliers(values, 0.2, **options) for result, values, options in jobs]
    monkeypatch.setattr("fastumed._scoring.passes._UNPACKED", 40)
    for (result, values, options), expected in zip(jobs, whole, strict=True):
        found = result.outliers(values, 0.2, **options)
        assert type(found) is type(expected)
        assert found.equals(expected)
        assert np.asarray(found).any()
