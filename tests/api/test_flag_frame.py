"""The flagged rows of a long table, and keys of several columns."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from fastumed._kernels.counting.groups import add_up_periods
from fastumed._kernels.counting.keys import ByteStrings, KeyTable
from tests.optional import dd, duckdb, pa, pd, pl

KEYS = ["host", "port"]


def rows(size=3000):
    """With spikes, nulls in a key and in the counts of one host, and exposures of 0."""
    rng = np.random.default_rng(0)
    hosts, ports = rng.integers(0, 6, size), rng.choice([80, 443, 10**12], size)
    requests = rng.lognormal(0, 0.5, size) * (rng.random(size) > 0.01)
    errors = rng.poisson(3.0**hosts * requests * np.where(rng.random(size) < 0.02, 9, 1))
    columns = {
        "row": np.arange(size),
        "host": pa.array(np.array([*"fbadce"])[hosts], mask=rng.random(size) < 0.02),
        "port": ports,
        "errors": pa.array(errors, mask=(hosts == 2) & (rng.random(size) < 0.1)),
        "requests": requests,
    }
    return pa.table(columns)


HOLDERS = {
    "pandas": lambda table: table.to_pandas(),
    "polars": lambda table: pl.from_arrow(table),
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
    "Arrow": lambda table: table,
    "DuckDB": lambda table: duckdb.from_arrow(table),
    "Dask": lambda table: dd.from_pandas(table.to_pandas(), npartitions=3),
}


def in_pandas(result):
    result = getattr(result, "collect", getattr(result, "compute", lambda: result))()
    return getattr(result, "to_pandas", lambda: result)()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("exposure", [None, "requests"])
@pytest.mark.parametrize(
    ("family", "nan_policy", "question"),
    [
        ("poisson", "propagate", {}),
        ("negative-binomial", "omit", {"alternative": "two-sided", "predictive": True}),
    ],
)
def test_it_equals_fit_groups_and_flagged(holder, exposure, family, nan_policy, question):
    table, options = rows().to_pandas(), {"family": family, "nan_policy": nan_policy}
    given = HOLDERS[holder](rows())
    result = fu.flag_frame(given, "errors", by=KEYS, exposure=exposure, **options, **question)
    assert type(result) is (pa.Table if holder == "DuckDB" else type(given))
    result, exposure = in_pandas(result), exposure and table[exposure]
    fitted = fu.fit_groups(table["errors"], table[KEYS], exposure=exposure, **options)
    scoring = {"by": table[KEYS[::-1]], "exposure": exposure, **question}
    flagged = fitted.flagged(table["errors"], **scoring).sort_values("position")
    assert list(result.columns) == [*table.columns, "expected", "pvalue"]
    assert_array_equal(result["row"], flagged["position"])
    assert_allclose(result[["expected", "pvalue"]], flagged[["expected", "pvalue"]], 1e-9)
    assert 10 < len(result) < len(table) / 2
    assert ("a" in set(result["host"])) == (nan_policy == "omit")


@pytest.mark.parametrize("holder", HOLDERS)
def test_fits_equal_those_of_each_group_alone(holder):
    result = in_pandas(fu.fit_frame(HOLDERS[holder](rows()), "errors", by=KEYS))
    groups = rows().to_pandas().groupby(KEYS, dropna=False)["errors"]
    keys = groups.size().reset_index()[KEYS]
    assert_array_equal(result[KEYS].fillna(""), keys.fillna(""))
    alone = [fu.fit(values, nan_policy="omit").estimate for _, values in groups]
    assert_allclose(result["estimate"], alone, 1e-13)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("size", [0, 1])
def test_hardly_any_rows(holder, size):
    given = HOLDERS[holder](rows().drop_null().slice(0, size))
    assert in_pandas(fu.flag_frame(given, "errors", by=KEYS)).shape == (0, 7)
    assert len(in_pandas(fu.fit_frame(given, "errors", by=KEYS))) == size


def test_duckdb_names_the_row_of_a_bad_count():
    table = pa.table({"host": ["b", None, "a", "b"], "errors": [1, 5, 2, -1]})
    with pytest.raises(ValueError, match=r"-1 at .*\b3\b"):
        fu.fit_frame(duckdb.from_arrow(table), "errors", by="host")


@pytest.mark.parametrize("last", [2, 900])
def test_flagged_rows_keep_columns_that_arrow_cannot_take_from(last):
    tags = pa.array([["a"], [], None, ["b"], ["c", "d"]], pa.large_list(pa.string_view()))
    columns = {"host": ["db"] * 5, "errors": [1, 2, 1, 2, last]}
    table = pa.table(columns | {"tags": pa.chunked_array([tags[:2], tags[2:]])})
    flagged = fu.flag_frame(table, "errors", by="host")["tags"]
    assert flagged.type == tags.type
    assert flagged.to_pylist() == ([["c", "d"]] if last == 900 else [])
    with pytest.raises(TypeError, match=r"keys must be .* not large_list"):
        fu.flag_frame(table, "errors", by="tags")


def test_a_column_with_the_name_of_a_score_is_refused():
    with pytest.raises(ValueError, match=r"'pvalue'.*rename"):
        fu.flag_frame(rows().append_column("pvalue", rows()["row"]), "errors", by=KEYS)


@pytest.mark.parametrize("holder", ["pandas", "polars", "Arrow"])
def test_a_fit_with_several_key_columns_survives_a_pickle(holder):
    table = HOLDERS[holder](rows().drop_null())
    keys = table[KEYS] if holder == "pandas" else table.select(KEYS)
    result = fu.fit_groups(table["errors"], keys, "poisson")
    again = pickle.loads(pickle.dumps(result))
    assert again.keys.tolist() == result.keys.tolist() and again.keys[0] == ("a", 80)
    flags = [np.asarray(fit.outliers(table["errors"], by=keys)) for fit in (result, again)]
    assert_array_equal(*flags)
    assert flags[0].any()


@pytest.mark.parametrize("kind", ["string", "large_string"])
@pytest.mark.parametrize("longest", ["", "é" * 20, "x" * 64])
def test_very_many_strings(kind, longest):
    names = ["", "\0", "a", "a\0", longest + "!", *map(str, range(40_000))]
    column = pa.array(["skipped", *names, *names[::-1]], kind)[1:]
    keys = pa.chunked_array([column[:7], column[:0], column[7:]])
    counts = np.r_[np.arange(len(names)), np.arange(len(names))[::-1]]
    result = fu.fit_frame(pa.table({"key": keys, "count": counts}), "count", by="key")
    assert result["key"].to_pylist() == sorted(names)
    assert_array_equal(result["umed"], sorted(range(len(names)), key=names.__getitem__))


@pytest.mark.parametrize("offsets", [[0, 9], [2, 1], [-1, 0], [9, 11]])
def test_offsets_that_lie_are_refused(offsets):
    strings = ByteStrings(
        "offsets", np.array(offsets, np.int64).view(np.uint8), 8, None, [bytes(8)]
    )
    with pytest.raises(ValueError, match="outside its buffer"):
        KeyTable().number(strings, 0, np.empty(1, np.int32))


@pytest.mark.parametrize("n_periods", [1, 7, 64, 5000, 10**7])
def test_periods_add_up_as_in_a_dictionary(n_periods):
    rng = np.random.default_rng(n_periods)
    ends = np.cumsum(rng.integers(1, 200, 30))
    periods = rng.integers(0, n_periods, ends[-1]).astype(np.int32)
    totals, keys = rng.integers(1, 9, ends[-1]), np.searchsorted(ends, range(ends[-1]), "right")
    expected = pd.Series(totals).groupby([keys, periods.copy()]).sum()
    size = add_up_periods(periods, totals, ends, n_periods)
    keys = np.searchsorted(ends, range(size), "right")
    assert_array_equal([keys, periods[:size], totals[:size]], expected.reset_index().T)
