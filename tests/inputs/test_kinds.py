"""Masks, wide numbers, keys and labels mean the same in every container and entry point."""

import datetime as dt
from collections import deque
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastumed as fu
from tests import awkward
from tests.helpers import assert_same_fit
from tests.optional import da, dd, optional, pa, pd, pl, xr
from tests.released.cases import numbers

CCDData = optional("astropy.nddata").CCDData
NDData = optional("astropy.nddata").NDData
Masked = optional("astropy.utils.masked").Masked

VALUES, HIDDEN = np.array([1, 1, 90, 90, 90]), np.array([0, 0, 1, 1, 1], bool)
MASKED = {
    "numpy": np.ma.array(VALUES, mask=HIDDEN),
    "astropy": Masked(VALUES, mask=HIDDEN),
    "CCDData": CCDData(VALUES, mask=HIDDEN, unit="adu"),
    "NDData": NDData(VALUES, mask=HIDDEN),
    "constants": [1, 1, *[np.ma.masked] * 3],
    "astropy scalars": list(Masked(VALUES, mask=HIDDEN)),
    "objects": np.fromiter([1, 1, *[np.ma.masked] * 3], object),
}


@pytest.mark.parametrize("x", MASKED.values(), ids=MASKED)
def test_a_mask_is_kept_at_any_depth(x):
    for nested in (x, [x], [[x], [x]], deque([(x,)]), [x, [1] * 5]):
        assert fu.umed(nested, axis=None) == 1
    assert fu.fit_ragged([x, [7]], "poisson").n.tolist() == [2, 1]
    assert fu.fit_groups(x, [0] * 5, "poisson").n.tolist() == [2]
    assert fu.fit_rolling(x, 5, "poisson", min_count=1).umed.tolist() == [1] * 5
    assert np.isnan(fu.fit([1], "poisson").pvalues(x)).tolist() == HIDDEN.tolist()
    assert not fu.fit([1], "poisson").outliers(x).any()
    assert fu.fit_groups(VALUES, by=x).keys.tolist() == [1]
    with pytest.raises(ValueError, match="trials"):
        fu.Binomial(x)
    with pytest.raises(TypeError, match="masked"):
        fu.Accumulator(99).update_groups(VALUES, x)


def test_masks_beside_nulls_keep_their_meanings():
    result = fu.fit_ragged([MASKED["numpy"], pl.Series([3, None])], nan_policy="propagate")
    assert_array_equal(result.umed, [1, np.nan])


BIG = 2**53 + 1
WIDE = {
    "Arrow decimal": lambda v: pa.array(
        [None if i is None else Decimal(i) for i in v], pa.decimal128(38, 5)
    ),
    "Arrow decimal256": lambda v: pa.array(
        [None if i is None else Decimal(i) for i in v], pa.decimal256(50, 9)
    ),
    "polars decimal": lambda v: pl.Series(v).cast(pl.Decimal(38, 5)),
    "polars Int128": lambda v: pl.Series(v, dtype=pl.Int128),
    "Decimal": lambda v: [None if i is None else Decimal(i) for i in v],
    "Fraction": lambda v: [None if i is None else Fraction(i) for i in v],
    "beside NaN": lambda v: [np.nan if i is None else i for i in v],
    "categorical": lambda v: pd.Series(pd.array(v, "Int64")).astype("category"),
    "pandas objects": lambda v: pd.Series(v, dtype=object),
}


@pytest.mark.parametrize("make", WIDE.values(), ids=WIDE)
def test_wide_numbers_are_exact(make):
    found = fu.ecdf(make([3, BIG, None, 3]), nan_policy="omit")
    assert (found.values.tolist(), found.counts.tolist()) == ([3, BIG], [2, 1])
    with pytest.raises(ValueError, match=r"negative value -4.* at position 2"):
        fu.fit(make([3, BIG, -4]))


@pytest.mark.parametrize("wrap", [list, pa.array, pl.Series, pd.Series])
def test_the_least_fraction_is_refused(wrap):
    with pytest.raises(ValueError, match=r"fractional value near 3.0 at position 1"):
        fu.fit(wrap([Decimal(1), Decimal("3.00000000000000000001")]))


def test_large_integers_are_not_rounded_beside_floats():
    table = pl.DataFrame({"a": [BIG, BIG + 2], "b": [BIG, 1], "c": [np.nan, 1e30]})
    cells = fu.fit(table, axis=1, nan_policy="omit")._solution.cells.get(0, 2)
    assert cells.tolist() == [[BIG, 0, 2, 2], [BIG + 2, 1, 1, 3]]
    entries = sparse.coo_array((np.array([2**62, 2**62, 1], np.uint64), ([0] * 3, [0] * 3)))
    assert fu.fit(entries)._solution.cells.get(0, 1).view(np.uint64)[0, 0] == 2**63 + 1


SEEN = [7, 7, 7, 9]


@pytest.mark.parametrize(
    "table",
    [
        pl.Series("n", SEEN).value_counts(),
        pl.Series("n", SEEN).value_counts(name="times"),
        pa.table({"n": SEEN}).group_by("n").aggregate([([], "count_all")]),
        pd.Series(SEEN).value_counts().reset_index(),
        pd.DataFrame({"n": SEEN}).value_counts(),
        pd.Series([True, True, False]).value_counts(),
        *(pd.Series(SEEN).astype(t).value_counts() for t in (object, str, "Int64", "category")),
        xr.DataArray([3, 1], {"n": ["7", "9"]}),
    ],
)
def test_tables_that_say_their_values_are_not_read_by_position(table):
    with pytest.raises(ValueError, match="values="):
        fu.fit_frequencies(table)


def test_tables_with_their_values_given():
    table = pd.Series([3, 1], ["a", "b"])
    assert fu.fit_frequencies(table, values=pd.Series([7, 9], ["a", "b"])).umed == fu.umed(SEEN)
    assert fu.fit_frequencies(table, values=pd.Series([7, 9])).umed == fu.umed(SEEN)
    assert fu.fit_frequencies(pd.Series([3, 1], ["0", "1+"])).umed == fu.umed([0, 0, 0, 1])
    with pytest.raises(ValueError, match="different indexes"):
        fu.fit_frequencies(table, values=pd.Series([9, 7], ["b", "a"]))


@pytest.mark.parametrize("wrap", [lambda series: series, xr.DataArray])
def test_labelled_arguments_must_agree(wrap):
    values, keys = pd.Series([2, 2, 80, 80]), pd.Series([0, 0, 1, 1])
    result, shuffled = fu.fit_groups(values, keys, "poisson"), wrap(keys[::-1])
    for call in (
        lambda: fu.fit_groups(wrap(values), shuffled, "poisson"),
        lambda: result.outliers(wrap(values), by=shuffled),
        lambda: result.pvalues(values, by=shuffled),
        lambda: fu.Accumulator(2).update_groups(values, shuffled),
        lambda: fu.theory.influence(wrap(values), shuffled),
        lambda: fu.theory.g(values, fu.NegativeBinomial(shuffled)),
    ):
        with pytest.raises(ValueError, match="different indexes"):
            call()
    with pytest.raises(ValueError, match="not labelled"):
        fu.fit(pd.DataFrame(np.ones((3, 4))), fu.NegativeBinomial(shuffled))


def test_a_table_as_the_parameter_must_agree():
    with pytest.raises(ValueError, match="not labelled"):
        fu.fit(pl.DataFrame({"a": [1], "b": [2]}), fu.Binomial(pl.DataFrame({"b": [9], "a": [5]})))


def test_trials_may_not_vary_within_a_window():
    with pytest.raises(ValueError, match="exposure=trials"):
        fu.fit_rolling([1, 1, 1, 50], 3, fu.Binomial([10, 10, 10, 500]))
    x = np.array([[1, 50]] * 4)
    assert not fu.fit_rolling(x, 3, fu.Binomial([10, 500])).outliers(x).any()


INSTANTS = [dt.datetime(2026, 10, 25, hour, tzinfo=dt.UTC) for hour in (0, 1)]
ZONED = {
    "pandas": lambda zone: pd.Series(INSTANTS).dt.tz_convert(zone),
    "pandas objects": lambda zone: pd.Series(ZONED["list"](zone), dtype=object),
    "polars": lambda zone: pl.Series(INSTANTS).dt.convert_time_zone(zone),
    "pyarrow": lambda zone: pa.array(INSTANTS, pa.timestamp("ms", zone)),
    "list": lambda zone: [time.astimezone(ZoneInfo(zone)) for time in INSTANTS],
}


@pytest.mark.parametrize("fitted", ZONED)
def test_a_key_is_its_instant(fitted):
    result = fu.fit_groups([2, 80], ZONED[fitted]("Europe/Berlin"), "poisson")
    for make in ZONED.values():
        for zone in ("UTC", "Europe/Berlin", "Asia/Tokyo"):
            assert result.outliers([80, 2], 1e-4, "two-sided", by=make(zone)).all()
    clocks = ["2026-10-25T02:00:00+02:00", "2026-10-25T02:00:00+01:00"]
    assert [key.isoformat() for key in result.keys] == clocks
    assert [key.isoformat() for key in result.to_frame(library="pandas").index] == clocks
    if fitted in ("pandas", "polars", "pyarrow"):
        assert [key.isoformat() for key in result.to_frame(library="polars")["key"]] == clocks
    with pytest.raises(TypeError, match="zoned time"):
        result.pvalues([1], by=[dt.datetime(2026, 10, 25)])


def test_keys_that_python_cannot_tell_apart_are_not_matched_at_random():
    keys = pl.Series([1, 2]).cast(pl.Time)
    with pytest.raises(ValueError, match="repeat"):
        fu.fit_groups([1, 80], keys, "poisson").pvalues([1, 80], by=keys)


def test_zoned_labels_come_back_in_any_library():
    x = pd.Series([1, 2], pd.DatetimeIndex(ZONED["pandas"]("Asia/Tokyo"), name="time"))
    result = fu.fit_rolling(x, 1, "poisson")
    assert result.to_frame(library="pyarrow")["time"].type.tz == "Asia/Tokyo"
    assert result.pvalues(x.tz_convert("Europe/Berlin")).notna().tolist() == [False, True]


def test_chunks_whose_dictionaries_outgrow_their_codes():
    kind = pa.dictionary(pa.int8(), pa.string())
    names = [f"{number:03}" for number in range(200)]
    keys = pa.chunked_array([pa.array(names[:100], kind), pa.array(names[100:], kind)])
    table = fu.fit_frame(pa.table({"key": keys, "n": range(200)}), "n", by="key")
    assert table["key"].to_pylist() == names and table["umed"].to_pylist() == list(range(200))
    assert fu.fit_groups(np.arange(200), keys).to_frame()["key"].to_pylist() == names


def test_index_levels_as_keys():
    frame = pd.DataFrame({"host": list("abab"), "day": [1, 1, 2, 2], "n": [1, 9, 1, 9]})
    expected = fu.fit_frame(frame, "n", "poisson", by="host")
    for indexed in (frame.set_index("host"), frame.set_index(["day", "host"])):
        pd.testing.assert_frame_equal(fu.fit_frame(indexed, "n", "poisson", by="host"), expected)
        result = fu.fit_groups(indexed["n"], "host", "poisson")
        assert result.umed.tolist() == [1, 9] and not result.outliers(indexed["n"], by="host").any()
    lazy = dd.from_pandas(frame.set_index("host"), 2)
    assert fu.fit_frame(lazy, "n", "poisson", by="host").compute()["umed"].tolist() == [1, 9]


@pytest.mark.parametrize("dtype", ["boolean", "Int64", "bool[pyarrow]", "Float32"])
def test_a_frame_of_one_nullable_column(dtype):
    frame = pd.DataFrame({"a": pd.array([True, None, True], "boolean")}).astype(dtype)
    assert fu.fit(frame, nan_policy="omit").n.tolist() == [2]


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_dask_chunks_that_are_sparse(kind):
    x = awkward.standard(30, 40) // 20
    lazy = da.from_array(x, (11, 17)).map_blocks(kind, meta=kind((0, 0), dtype=x.dtype))
    for axis in (0, 1):
        result = fu.fit(lazy, "poisson", axis=axis).compute()
        assert_same_fit(result, fu.fit(x, "poisson", axis=axis))
        assert_array_equal(result.outliers(lazy).compute(), result.outliers(x))
    x[13, 20] = -1
    with pytest.raises(ValueError, match=r"\(13, 20\)"):
        fu.umed(da.from_array(x, (11, 17)).map_blocks(kind, meta=lazy._meta)).compute()


COLUMNS = {
    "pandas": [
        *(lambda v, t=t: pd.Series(v).astype(t) for t in ("uint16", "float32", "Int32", object)),
        *(lambda v, t=t: pd.Series(v).astype(t) for t in ("int64[pyarrow]", "category")),
    ],
    "polars": [
        lambda v, t=t: pl.Series(v).cast(t)
        for t in (pl.UInt16, pl.Float64, pl.Int128, pl.Decimal(20, 2))
    ],
    "pyarrow": [
        lambda v: pa.chunked_array([v[:2], v[2:]]),
        lambda v: pa.array(v).dictionary_encode(),
        lambda v: pa.array(v).cast(pa.decimal128(38, 5)),
    ],
}
TEXT = np.array(["a", "b", "c"])
DAYS = np.datetime64("2026-03-01", "ms") + np.arange(3) * np.timedelta64(1, "D")
KEYS = {
    "pandas": [
        *(pd.Series(TEXT).astype(t) for t in (object, "string", "category")),
        *(pd.Series([1, 2, 5]).astype(t) for t in ("int8", "UInt16", "float32", "int32[pyarrow]")),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(TEXT).dictionary_encode())),
        pd.Series(DAYS),
        pd.Series(DAYS).dt.tz_localize("Asia/Tokyo"),
        pd.Series(DAYS - DAYS[0]),
        pd.Series(DAYS).dt.to_period("D"),
    ],
    "polars": [
        *(pl.Series(TEXT).cast(t) for t in (pl.String, pl.Categorical, pl.Enum(TEXT), pl.Binary)),
        *(pl.Series([1, 2, 5]).cast(t) for t in (pl.Int8, pl.Int128, pl.Decimal(9, 2))),
        pl.Series([1000, 2000, 5000]).cast(pl.Time),
        pl.Series(DAYS).cast(pl.Date),
        pl.Series(DAYS).dt.replace_time_zone("Asia/Tokyo"),
    ],
    "pyarrow": [
        *(pa.array(TEXT).cast(t) for t in (pa.large_string(), pa.string_view(), pa.binary())),
        pa.array([b"a", b"b", b"c"], pa.binary_view()),
        pa.table(pl.DataFrame({"k": pl.Series(TEXT).cast(pl.Categorical)}))["k"].chunk(0),
        pa.array([1, 2, 5], pa.uint8()),
        pa.array([1, 2, 5]).cast(pa.decimal128(25, 2)),
        pa.array(DAYS).cast(pa.date32()),
        pa.array(DAYS, pa.timestamp("ms", "Asia/Tokyo")),
    ],
}
TABLES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}


def pick(keys, rows):
    if isinstance(keys, pd.Series):
        return keys.iloc[rows].reset_index(drop=True)
    if isinstance(keys, pl.Series):
        return keys.gather(rows)
    return pa.concat_arrays([keys[row : row + 1] for row in rows])


def contents(keys):
    if isinstance(keys, pa.Array | pa.ChunkedArray):
        return keys.type, keys.to_pylist()
    return keys.dtype, keys.to_list()


def assert_scores_alike(result, x, plain, expected, **options):
    for score in ("pvalues", "outliers"):
        found = numbers(getattr(result, score)(x, **options))
        wanted = getattr(expected[0], score)(plain, **expected[1])
        assert_allclose(sorted(np.nan_to_num(found)), sorted(np.nan_to_num(numbers(wanted))))


@pytest.mark.parametrize(
    ("library", "keys"), [(library, keys) for library in KEYS for keys in KEYS[library]]
)
@settings(max_examples=settings().max_examples // 10)
@given(st.integers(0, 99), st.data())
def test_every_container_gives_the_plain_answer(library, keys, seed, data):
    column = data.draw(st.sampled_from(COLUMNS[library]))
    family = data.draw(st.sampled_from(["poisson", "negative-binomial"]))
    x = np.ascontiguousarray(awkward.standard(3, 12, seed))
    expected = fu.fit(x.T, family)
    rows = np.random.default_rng(seed).permutation(np.repeat(np.arange(3), 12))
    flat = np.empty(36, np.int64)
    flat[np.argsort(rows, kind="stable")] = x.ravel()
    values, by = column(flat), pick(keys, rows)

    grouped = fu.fit_groups(values, by, family)
    assert_same_fit(grouped, expected)
    assert_scores_alike(grouped, values, x.T, (expected, {}), by=by)
    table = grouped.to_frame()
    assert contents(table.index if library == "pandas" else table["key"]) == contents(keys)
    table = fu.fit_frame(TABLES[library]({"k": by, "n": values}), "n", family, by="k")
    assert contents(table["k"]) == contents(keys)
    assert numbers(table["estimate"]) == numbers(expected.estimate)

    wide = TABLES[library]({name: column(row) for name, row in zip("abc", x, strict=True)})
    accumulator = fu.Accumulator(3)
    accumulator.update(wide)
    for result in (fu.fit(wide, family), accumulator.fit(family)):
        assert numbers(result.estimate) == numbers(expected.estimate)
        assert_scores_alike(result, wide, x.T, (expected, {}))
    assert_scores_alike(
        fu.fit_rolling(wide, 5, "poisson"), wide, x.T, (fu.fit_rolling(x.T, 5, "poisson"), {})
    )
    streams = [column(row) for row in x]
    assert_scores_alike(fu.fit_ragged(streams, family), streams, x.T, (expected, {}))
    for statistic in (fu.umed, fu.mid_median, lambda x: fu.uquantile(x, 0.3)):
        assert numbers(statistic(wide)) == numbers(statistic(x.T))
    assert fu.ecdf(values).counts.tolist() == fu.ecdf(flat).counts.tolist()
    distinct, counts, _ = fu.ecdf(flat)
    assert fu.fit_frequencies(column(counts), values=column(distinct)).umed == fu.umed(flat)
