"""Long tables."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fastumed as fu
from tests import awkward
from tests.helpers import assert_same_fit
from tests.optional import pa, pd, pl

X = awkward.standard(6, 30)
ORDER = np.random.default_rng(0).permutation(X.size)
libraries = pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])

KEYS = {
    "integers": [-5, 0, 3, 4, 9, 11],
    "huge": [-(2**62), 0, 3, 2**40, 2**41, 2**62],
    "floats": [-1.5, 0.0, 0.25, 1.0, 2.0, 1e300],
    "strings": ["", "a", "ab", "b", "a long name that does not fit inline"[::-1], "é"],
    "dates": [datetime.date(2024, month, 1) for month in range(1, 7)],
    "times": [datetime.datetime(2024, 1, 1, hour, tzinfo=datetime.UTC) for hour in range(6)],
}


def long_table(make, **keys):
    rows = ORDER // X.shape[1]
    columns = {name: [values[row] for row in rows] for name, values in keys.items()}
    return make({**columns, "count": X.ravel()[ORDER], "note": ["x"] * X.size})


@libraries
@pytest.mark.parametrize("keys", KEYS.values(), ids=KEYS)
def test_one_key(make, keys):
    table = long_table(make, key=keys)
    result, expected = (
        fu.fit_frame(table, "count", "poisson", by="key"),
        fu.fit(X, "poisson", axis=1),
    )
    assert type(result) is type(table)
    result = pa.table(result)
    assert result.column_names == ["key", "estimate", "stderr", "umed", "n"]
    assert result["key"].to_pylist() == keys
    assert result["key"].type == pa.table(table)["key"].type
    for name in result.column_names[1:]:
        assert_array_equal(result[name], getattr(expected, name))
    grouped = fu.fit_groups(table["count"], table["key"], "poisson")
    assert_same_fit(grouped, expected)
    flags = grouped.outliers(table["count"], by=table["key"])
    assert_array_equal(flags, expected.outliers(X).ravel()[ORDER])


@libraries
@pytest.mark.parametrize("keys", KEYS.values(), ids=KEYS)
def test_missing_keys_are_the_last_stream(make, keys):
    result = fu.fit_frame(long_table(make, key=[None, *keys[1:]]), "count", by="key")
    assert_array_equal(result["estimate"], np.roll(fu.fit(X, axis=1).estimate, -1))
    assert pa.table(result)["key"].is_null().to_pylist() == [False] * 5 + [True]


@libraries
def test_several_keys_and_every_column(make):
    table = long_table(make, host=[*"aaabb", None], port=[1, 2, 10**12, 1, 2, 1])
    result = fu.fit_frame(
        table, "count", "negative-binomial", by=["host", "port"], confidence_level=0.9
    )
    expected = fu.fit(X, "negative-binomial", axis=1)
    assert np.asarray(result["port"]).tolist() == [1, 2, 10**12, 1, 2, 1]
    assert_array_equal(result["dispersion"], expected.family.dispersion)
    assert_array_equal([result["low"], result["high"]], expected.confidence_interval(0.9))


@libraries
@given(awkward.matrices(dtypes=awkward.DTYPES[:9] + awkward.DTYPES[10:12], streams=(1, 9)))
def test_any_counts(make, x):
    table = make({"key": np.tile(np.arange(len(x)), x.shape[1]), "count": x.T.ravel()})
    assert_array_equal(
        fu.fit_frame(table, "count", by="key")["estimate"], fu.fit(x, axis=1).estimate
    )


@given(
    st.lists(st.text("\0aé", max_size=9), min_size=1),
    st.sampled_from([1, 4, 9]),
    st.sampled_from([pa.string(), pa.large_string()]),
)
def test_arrow_strings_equal_python_strings(names, repeats, kind):
    names = [name * repeats for name in names]
    keys = pa.chunked_array([pa.array(["x", *names], kind)[1:], [], names], kind)
    counts = np.arange(len(keys))
    expected = fu.fit_groups(counts, names * 2)
    for same in (keys, pd.Series(pd.arrays.ArrowExtensionArray(keys))):
        result = fu.fit_groups(counts, same)
        assert result.keys.tolist() == sorted(set(names))
        assert_same_fit(result, expected)


def test_categoricals_sort_as_their_library_does():
    names, counts = ["low", "high", None, "low"], [1, 9, 5, 1]
    order = ["unused", "low", "high"]
    for keys, expected in [
        (pd.Series(pd.Categorical(names, order)), ["low", "high"]),
        (pd.Categorical(names), ["high", "low"]),
        (pl.Series(names, dtype=pl.Enum(order)), ["low", "high"]),
        (pl.Series(names, dtype=pl.Categorical), ["high", "low"]),
        (pa.array(names, pa.string_view()), ["high", "low"]),
        (pa.array(names).dictionary_encode(), ["high", "low"]),
        (pa.array(pd.Categorical(names, order, ordered=True)), ["low", "high"]),
    ]:
        result = fu.fit_groups(counts, keys)
        assert result.keys.tolist() == [*expected, None]
        assert result.umed.tolist() == [*(1 if key == "low" else 9 for key in expected), 5]


@libraries
def test_missing_values_are_left_out_by_default(make):
    table = make({"key": [1, 1, 2], "count": [None, 4, 5]})
    assert np.asarray(fu.fit_frame(table, "count", by="key")["umed"]).tolist() == [4, 5]
    assert len(fu.fit_frame(table[:0], "count", by="key")) == 0


def test_a_lazy_frame_and_odd_pandas_labels():
    table = long_table(pl.DataFrame, key=KEYS["strings"])
    expected = fu.fit_frame(table, "count", by="key")
    assert fu.fit_frame(table.lazy(), "count", by="key").collect().equals(expected)
    numbered = pd.DataFrame({1: [7, 5, 7], 0: [1, 2, 1]}, index=[9, 9, 3])
    result = fu.fit_frame(numbered, 0, by=1)
    assert (result[1].tolist(), result.index.tolist(), result.umed.tolist()) == (
        [5, 7],
        [0, 1],
        [2, 1],
    )


@libraries
def test_refusals(make):
    table = long_table(make, key=KEYS["integers"], n=KEYS["integers"])
    for column, by, error, match in [
        ("cont", "key", ValueError, "no column 'cont'"),
        ("count", [], ValueError, "by must"),
        ("count", "n", ValueError, "rename"),
        ("note", "key", TypeError, "column 'note'"),
        ("key", "count", ValueError, "negative value -5"),
    ]:
        with pytest.raises(error, match=match):
            fu.fit_frame(table, column, by=by)
    with pytest.raises(TypeError, match="DataFrame"):
        fu.fit_frame({"a": [1]}, "a", by="a")
