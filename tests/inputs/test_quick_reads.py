"""Containers that are read in bulk give what their parts give one at a time."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from tests import awkward
from tests.helpers import allow_empty_streams, assert_same_fit
from tests.optional import pa, pd, pl

TABLES = {
    "polars": pl.from_arrow,
    "arrow": lambda table: table,
    "arrow batch": lambda table: table.to_batches()[0],
    "arrow in slices": lambda table: pa.concat_tables([table[:1], table[1:1], table[1:]]),
    "pandas": lambda table: table.to_pandas(split_blocks=True),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
}


def table_of(x, kinds, nulls=None):
    columns = [
        pa.array(column, mask=None if nulls is None else nulls[:, place]).cast(kind)
        for place, (column, kind) in enumerate(zip(x.T, np.resize(kinds, x.shape[1]), strict=True))
    ]
    return pa.table(columns, names=[f"c{place}" for place in range(x.shape[1])])


@allow_empty_streams
@pytest.mark.parametrize("library", TABLES)
@pytest.mark.parametrize("kinds", [["int64"], ["uint64", "int16"], ["float32", "int32", "uint16"]])
@pytest.mark.parametrize("share", [0, 0.02])
def test_wide_tables(library, kinds, share):
    x = awkward.standard(70, 20).T.copy()
    nulls = np.random.default_rng(0).random(x.shape) < share
    table, plain = TABLES[library](table_of(x, kinds, nulls)), np.where(nulls, np.nan, x)
    for options in (
        {"nan_policy": "propagate"},
        {"axis": 1, "nan_policy": "omit"},
        {"method": "reweighted", "nan_policy": "omit"},
        {"family": "negative-binomial"},
    ):
        result, expected = (fu.fit(x, **{"family": "poisson"} | options) for x in (table, plain))
        assert_array_equal(np.ravel(result.estimate), expected.estimate)
        assert_array_equal(np.asarray(result.outliers(table)), expected.outliers(plain))


@pytest.mark.parametrize("library", TABLES)
def test_wide_tables_round_nothing_and_name_a_bad_value(library):
    x = np.full((3, 40), 2)
    x[:, 0] = 2**53 + np.array([0, 1, 1])
    table = TABLES[library](table_of(x, ["int64", "float64"]))
    assert_array_equal(np.ravel(fu.fit(table).n), 3)
    assert fu.fit(table)._solution.cells.get(0, 1).tolist() == [[2**53 + 1, 1, 2, 3]]
    x[1, 35] = -1
    with pytest.raises(ValueError, match=r"negative.*\(1, 35\).*c35"):
        fu.fit(TABLES[library](table_of(x, ["int64", "float64"])))


@pytest.mark.parametrize("library", [name for name in TABLES if name != "pandas"])
@pytest.mark.parametrize("has_null", [False, True])
def test_wide_tables_keep_the_largest_value_of_each_pair_of_types(library, has_null):
    largest = {
        code: np.iinfo(code).max for code in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8")
    }
    largest |= {"f4": 2**24 - 1, "f8": 2**53 - 1}
    nulls = np.array([False, has_null, False])
    for pair in itertools.combinations_with_replacement(largest, 2):
        columns = [pa.array(np.full(3, largest[code], code), mask=nulls) for code in pair] * 16
        table = TABLES[library](pa.table(columns, names=list(map(str, range(32)))))
        cells = fu.fit(table, nan_policy="omit")._solution.cells.get(0, 2)
        assert cells[:, 0].astype(np.uint64).tolist() == [largest[code] for code in pair]


@pytest.mark.parametrize("dtype", ["int8", "int64", "float64"])
@pytest.mark.parametrize("start", [0, 3, 8, 13])
def test_what_lies_under_a_null_is_never_read(dtype, start):
    x = awkward.standard(1, 300)[0].clip(max=100).astype(dtype)
    nulls = np.arange(300) % 7 == 2
    x[nulls] = -5
    arrow = pa.array(x, mask=nulls)[start:290]
    expected = fu.fit(np.ma.array(x, mask=nulls)[start:290], "poisson")
    holder = pd.arrays.FloatingArray if dtype == "float64" else pd.arrays.IntegerArray
    polars = pl.Series(arrow)
    for column in (arrow, polars, pd.Series(holder(x, nulls))[start:290]):
        assert_same_fit(fu.fit(column, "poisson", nan_policy="omit"), expected)
        assert_same_fit(
            fu.fit(column, "poisson", nan_policy="omit", exposure=1),
            fu.fit(arrow.drop_null(), "poisson", exposure=1),
        )
        assert not np.asarray(expected.outliers(column, 0.5))[nulls[start:290]].any()


@allow_empty_streams
def test_lists_of_streams():
    streams = [row[:n] for n, row in enumerate(awkward.standard(40, 40))]
    expected = fu.fit_ragged(np.concatenate(streams), offsets=np.r_[0, np.arange(40).cumsum()])
    mixed = [row.astype("f4" if n % 2 else "u2") for n, row in enumerate(streams)]
    for same in (streams, mixed, [row.tolist() for row in streams], map(tuple, streams)):
        assert_same_fit(fu.fit_ragged(same), expected)
    assert fu.fit_ragged([[1, np.ma.masked], [2, 3]]).n.tolist() == [1, 2]
    for nested in ([np.ones(2), np.ones((2, 2))], [[1], [[2]]], [np.ones(2), np.array(1.0)]):
        with pytest.raises(ValueError, match="stream 1 has shape"):
            fu.fit_ragged(nested)
