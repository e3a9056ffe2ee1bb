"""Details, status, bands, least effects, expiry, long tables and fractions."""

import copy
import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastumed as fu
from tests.monitor.streams import found, troubled
from tests.optional import dd, duckdb, pa, pd, pl, xr

LIBRARIES = ["pandas", "polars", "pyarrow", "numpy"]
MAKERS = {
    "pandas": lambda t: t,
    "polars": lambda t: pl.from_pandas(t),
    "pyarrow": lambda t: pa.table(t),
}
DETAILS = ["last", "peak", "peak_expected", "excess", "outcome"]
MONDAY = np.datetime64("1970-01-01", "us") + 2900 * np.timedelta64(7, "D")  # as position 0 is
NAMES = {"time": "t", "by": ["host", "path"], "column": "errors", "exposure": "requests"}


def rows_of(table):
    """Dicts, with None for whatever is missing."""
    if isinstance(table, np.ndarray):
        rows = [dict(zip(table.dtype.names, row, strict=True)) for row in table.tolist()]
    else:
        rows = pa.table(table).to_pylist()
    return [{k: None if v != v or v == "" else v for k, v in row.items()} for row in rows]


def test_the_details_of_an_incident_that_grows():
    x = np.array([100] * 300 + [200, 500, 900, 2000, 700] + [100] * 60)
    monitor = fu.Monitor()
    [early] = monitor.update(x[:302], library="numpy")
    assert (early.last, early.peak, early.outcome) == (301, 500, "")
    assert monitor.incidents("numpy").peak.tolist() == [500]
    [row] = monitor.update(x[302:], library="numpy")
    assert (row.start, row["count"], row.last, row.peak) == (300, 200, 304, 2000)
    assert row.outcome == "recovered" and row.dtype.names[-5:] == tuple(DETAILS)
    assert_allclose([row.peak_expected, row.excess], [100, 3800], 0.002)


def test_peaks_rank_streams_that_ramp_up():
    rng = np.random.default_rng(0)
    levels, sizes = np.exp(rng.uniform([np.log(20), np.log(2)], np.log([2000, 200]), (500, 2))).T
    ramp = np.r_[np.zeros(1500), np.linspace(0, 1, 24), np.ones(6)][:, None]
    monitor = fu.Monitor("5min")
    monitor.update(rng.poisson(rng.gamma(50, levels * sizes**ramp / 50)), library="numpy")
    table = monitor.incidents("numpy")
    assert len(table) > 480
    assert stats.spearmanr(table.peak / table.peak_expected, sizes[table.stream])[0] >= 0.95


@given(
    st.integers(0, 2**32),
    st.sampled_from([None, "1h", "15min"]),
    st.sampled_from(["two-sided", "greater", "less"]),
    st.sampled_from([{}, {"min_change": 0.8}, {"min_excess": 25}, {"expire": 3}]),
)
def test_a_value_opens_a_spike_or_a_dip_exactly_if_it_is_outside_the_limits(
    seed, every, alternative, options
):
    x = np.minimum(troubled(20 + seed % 900, 40, seed=seed)[0], 1e5)
    monitor = fu.Monitor(every, alternative=alternative, **options)
    monitor.update(x, library="numpy")
    before, status = pickle.dumps(monitor), monitor.status("numpy")
    low, high = np.ceil(status.low), np.floor(np.minimum(status.high, 1e7))
    for values in (low - 1, low, high, high + 1, 0 * low, 30 * high):
        values = np.nan_to_num(values, nan=1e6).clip(0)
        table = copy.deepcopy(monitor).update(values[None], library="numpy")
        table = table[(table.start == len(x)) & np.isin(table.kind, ["spike", "dip"])]
        outside = (values < status.low) | (values > status.high)
        assert sorted(table.stream) == np.flatnonzero(outside).tolist()
    if "expire" not in options:
        assert_array_equal(np.isnan(status.low), np.sum(x >= 0, axis=0) < 32)
    assert_array_equal(status.expected, monitor.expected())
    assert_array_equal(np.flatnonzero(status.open), sorted(monitor.incidents("numpy").stream))
    assert pickle.dumps(monitor) == before


def test_bands_are_the_status_before_each_value():
    (x, exposure), monitor = troubled(300, 5), fu.Monitor("1h")
    monitor.update(x[:200], library="numpy")
    before, bands = pickle.dumps(monitor), monitor.bands(x[200:])
    assert pickle.dumps(monitor) == before and bands._fields == ("expected", "low", "high")
    assert_array_equal(monitor.bands(x[200:].T, axis=1).high, bands.high.T)
    for row, values in enumerate(x[200:]):
        status = monitor.status("numpy")
        assert_array_equal([status[name] for name in bands._fields], np.array(bands)[:, row])
        monitor.update(values, axis=(), library="numpy")
    expected, low, high = fu.Monitor("1h").bands(x, exposure=exposure)
    table = found(x, "1h", exposure)
    extreme = table[np.isin(table.kind, ["spike", "dip"])]
    assert np.argwhere((x < low) | (x > high)).tolist() == [[r.start, r.stream] for r in extreme]
    assert_array_equal(expected[table.start, table.stream], table.expected)
    assert len(extreme) and np.isnan(expected[exposure == 0]).all()


def test_the_bands_of_a_long_history_are_those_of_its_parts():
    x = np.random.default_rng(0).poisson(9, (3000, 700))
    monitor = fu.Monitor("5min")
    whole = np.array(monitor.bands(x))
    monitor.update(x[:2990])
    np.testing.assert_array_equal(whole[:, 2990:], monitor.bands(x[2990:]))


def test_bands_are_labelled_like_x():
    x = troubled(100, 2)[0]
    wide = pd.DataFrame(x, MONDAY + np.arange(100) * np.timedelta64(1, "h"), ["a", "b"])
    plain, timed = fu.Monitor("1h").bands(x).high, wide.rename_axis("t").reset_index()
    assert fu.Monitor("1h").bands(wide).high.equals(pd.DataFrame(plain, wide.index, wide.columns))
    assert fu.Monitor("1h").bands(xr.DataArray(wide)).high.dims == ("dim_0", "dim_1")
    for make in (pl.from_pandas, pa.table):
        high = fu.Monitor("1h").bands(make(timed)).high
        assert type(high) is type(make(timed)) and pa.table(high).column_names == ["t", "a", "b"]
        assert_array_equal(high["b"], plain[:, 1])
    long = timed.melt("t").sample(frac=1, random_state=0)
    high = fu.Monitor("1h").bands(long, time="t", by="variable", column="value").high
    assert_array_equal(high.sort_index(), plain.T.ravel())


def long_table(x, exposure):
    """With a row for most of the values, in no order."""
    ticks, streams = np.indices(x.shape).reshape(2, -1)
    table = pd.DataFrame(
        {
            "t": MONDAY + ticks * np.timedelta64(1, "h"),
            "host": np.array(["a", "b", "c"])[streams % 3],
            "path": streams // 3,
            "errors": x.ravel(),
            "requests": exposure.ravel(),
        }
    )
    return table[table.errors.notna() | (ticks % 2 == 0)].sample(frac=1, random_state=0)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(
    st.integers(0, 2**32),
    st.sampled_from(list(MAKERS)),
    st.sampled_from(LIBRARIES),
    st.lists(st.integers(0, 400), max_size=5),
)
def test_every_setting_gives_one_answer_however_a_long_table_comes(seed, source, library, cuts):
    x, exposure = troubled(400, 9, seed=seed)
    x = x * 1.25
    x[100:140, 1], x[:70, 2], x[330:, 3], x[200:203] = np.nan, np.nan, np.nan, np.nan
    options = {"min_change": 0.2, "min_excess": 3, "expire": "20h", "fractional": True}
    whole, polled, latest = fu.Monitor("1h", **options), fu.Monitor("1h", **options), {}
    expected = rows_of(whole.update(x, exposure=exposure, library="numpy"))

    def as_positions(row):
        times = {k: v for k, v in row.items() if k in ("start", "end", "last", "last_seen") and v}
        row |= {k: (np.datetime64(v) - MONDAY) // np.timedelta64(1, "h") for k, v in times.items()}
        return {"stream": "abc".index(row.pop("host")) + 3 * row.pop("path")} | row

    table = long_table(x, exposure)
    hours = (table.t - MONDAY) // pd.Timedelta("1h")
    for turn, (start, stop) in enumerate(pairwise([0, *sorted(cuts), 400])):
        part = MAKERS[source](table[(hours >= start) & (hours < stop)].reset_index(drop=True))
        names = NAMES | {"by": NAMES["by"][:: (-1) ** turn]}
        news = rows_of(polled.update(part, **names, library=library))
        latest |= {(row["start"], row["stream"]): row for row in map(as_positions, news)}
        polled = pickle.loads(pickle.dumps(polled))
    for row in map(as_positions, rows_of(polled.incidents(library))):
        latest[row["start"], row["stream"]] = row
    assert [latest[key] for key in sorted(latest)] == expected
    status = sorted(map(as_positions, rows_of(polled.status(library))), key=lambda r: r["stream"])
    kept = [row for row in rows_of(whole.status("numpy")) if row["stream"] != 3 or row["open"]]
    assert status == kept


def test_lazy_long_tables_and_one_without_keys():
    table, x = long_table(*troubled(200, 6)), troubled(200, 6)[0]
    expected = fu.Monitor("1h").update(table, **NAMES, library="numpy")
    for lazy in (pl.from_pandas(table).lazy(), duckdb.from_df(table), dd.from_pandas(table, 3)):
        rows = rows_of(fu.Monitor("1h").update(lazy, **NAMES, library="numpy"))
        assert sorted(map(str, rows)) == sorted(map(str, rows_of(expected))) and rows
    single = table[(table.host == "a") & (table.path == 0)]
    bands = fu.Monitor("1h").bands(single, time="t", column="errors")
    assert_array_equal(bands.high[single.t.idxmax()], fu.Monitor("1h").bands(x[:, 0]).high[-1])


@pytest.mark.parametrize(
    ("change", "names", "message"),
    [
        (lambda t: pd.concat([t, t[:1]]), NAMES, r"rows 0 and \d+ of x have the same time and key"),
        (lambda t: t, NAMES | {"by": "host"}, "name every key column"),
        (lambda t: t, {}, "time=, by= and column="),
        (lambda t: t, {"time": "t"}, "both time= and column="),
        (lambda t: t, NAMES | {"axis": 1}, "leave axis out"),
        (lambda t: t, NAMES | {"column": "host"}, "'host' holds no counts"),
        (lambda t: t, NAMES | {"time": "path"}, "must hold times"),
        (lambda t: t, NAMES | {"exposure": [1]}, "column's name"),
        (lambda t: t.assign(errors=0.5), NAMES, "fractional=True. A rate must first be multiplied"),
    ],
)
def test_a_refused_long_table_changes_nothing(change, names, message):
    monitor = fu.Monitor("1h")
    before = pickle.dumps(monitor)
    with pytest.raises((TypeError, ValueError), match=message):
        monitor.update(change(long_table(*troubled(50, 6))), **names)
    assert pickle.dumps(monitor) == before


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_wide_tables_are_matched_by_name_and_a_stream_without_counts_has_0(make):
    requests = pd.DataFrame({"a": 1000, "b": 10, "c": 500}, range(200))
    errors, monitor = pd.DataFrame({"c": 50, "a": 100}, range(200)), fu.Monitor()
    assert not len(monitor.update(make(errors), exposure=make(requests)))
    assert monitor.keys == ["a", "b", "c"]
    assert_allclose(monitor.expected(), [0.1, 0, 0.1], atol=1e-3)
    bands = monitor.bands(make(errors[:1]), exposure=make(requests[:1]))
    assert_allclose(list(rows_of(bands.expected)[0].values()), [50, 100], 0.01)
    table = monitor.update(make(errors[["a"]][:1]), exposure=make(requests[:1]), library="numpy")
    assert table[["stream", "kind"]].tolist() == [("c", "dip")]
    with pytest.raises(ValueError, match="column 'c', which exposure lacks"):
        monitor.update(make(errors), exposure=make(requests[["a", "b"]]))


@pytest.mark.parametrize(
    ("options", "hidden", "seen"),
    [
        ({"min_change": 0.5}, [1400] * 200, [1600] * 5),
        ({"min_change": 0.5}, [600] * 200, [400] * 5),
        ({"min_excess": 3000}, [2000] * 2, [2000] * 4),
        ({"min_excess": 3000}, [0] * 2, [0] * 4),
        ({"min_excess": 3000}, [3900], [4100]),
    ],
)
def test_least_effects(options, hidden, seen):
    def opens(change, **options):
        return len(found([1000] * 1000 + change, None, **options)) > 0

    assert opens(hidden) and not opens(hidden, **options) and opens(seen, **options)


def test_an_incident_that_grows_past_the_least_change_is_not_lost():
    x = np.r_[[1000] * 1000, np.linspace(1300, 4000, 30).round()]
    [row] = found(x, None, min_change=1)
    assert 2000 < row["count"] < 2600


def test_a_stream_expires_and_comes_back_new():
    x = pd.DataFrame({"pod": [50] * 105 + [np.nan] * 20 + [900] * 20, "other": 5})
    monitor = fu.Monitor("5min", expire="1h")
    assert monitor.update(x[:116]).empty and monitor.keys == ["pod", "other"]
    assert monitor.status().last_seen.tolist() == [104, 115]
    assert monitor.update(x[116:117]).empty and monitor.keys == ["other"]
    assert monitor.update(x[117:]).empty
    assert monitor.expected()["pod"] == pytest.approx(900, 0.01)


def test_memory_stays_flat_under_churn():
    monitor, sizes = fu.Monitor("1h", expire=2), []
    for turn in range(60):
        monitor.update(pd.DataFrame([[turn % 7] * 500], columns=range(turn * 50, turn * 50 + 500)))
        sizes.append((len(monitor._state.storage.fields), len(monitor._state.roster.slots)))
    assert set(sizes[5:]) == {sizes[5]} and len(monitor.keys) == 550


def test_fractions_keep_rare_errors():
    x = 0.4 * np.random.default_rng(0).poisson(0.5, 3000)
    monitor = fu.Monitor("5min", fractional=True)
    assert not len(monitor.update(np.ma.masked_array(np.r_[x, -1], np.r_[x < 0, True])))
    assert monitor.expected() == pytest.approx(0.2, 0.15)
    assert monitor.update([12.5], library="numpy")["count"].tolist() == [12.5]
    for wrong in (-0.5, np.inf):
        with pytest.raises(ValueError, match=rf"found {wrong} at position 1"):
            monitor.update([1, wrong])


def test_settings_are_read_as_attributes_and_changed_by_configure():
    options = {"seasons": ("1D",), "memory": "6h", "min_excess": 2, "expire": "90min"}
    monitor = pickle.loads(pickle.dumps(fu.Monitor("5min", fractional=True, **options)))
    assert {name: getattr(monitor, name) for name in options} == options
    assert (monitor.every, monitor.alpha, monitor.fractional) == ("5min", 1e-4, True)
    assert 0 < monitor.min_change <= 0.1 and fu.Monitor(seasons=[7]).seasons == (7,)
    with pytest.raises(AttributeError, match=r"configure\(alpha="):
        monitor.alpha = 1e-9
    monitor.note = "a program's own attributes are its business"
    monitor.update([100] * 500)
    [before] = monitor.status("numpy")
    monitor.configure(alpha=1e-9, expire=None)
    [after] = monitor.status("numpy")
    assert after.expected == before.expected and after.high > before.high and not monitor.expire
    for wrong in ({"every": "1h"}, {"alpha": 1e-3, "min_change": -1}, {"expire": "1s"}):
        with pytest.raises((TypeError, ValueError), match=list(wrong)[-1]):
            monitor.configure(**wrong)
    assert monitor.alpha == 1e-9


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_monitor_without_values_has_empty_tables(library):
    monitor = fu.Monitor("1h", expire=1)
    assert not len(monitor.status(library)) and not len(monitor.incidents(library))
    assert monitor.bands(np.empty((0, 3))).low.shape == (0, 3)
    assert not len(monitor.update(long_table(*troubled(9, 3))[:0], **NAMES, library=library))


@pytest.mark.parametrize("convert", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("by", ["name", "number", ["name", "number"]])
def test_polls_of_one_time_give_one_answer_whether_their_keys_repeat_or_move(convert, by):
    x, exposure = troubled(90, 5)
    x[60], names = 10**6, {"time": "t", "by": by, "column": "n", "exposure": "e"}
    keys = pd.DataFrame({"name": [*"abcd", None], "number": [7, 3, 5, 1, 2]})
    times = pd.date_range("2026-01-01", periods=len(x), freq="h")
    tables = [keys.assign(t=t, n=n, e=e) for t, n, e in zip(times, x, exposure, strict=True)]
    polled, whole = fu.Monitor("1h"), fu.Monitor("1h")
    highs = np.ravel(whole.bands(convert(pd.concat(tables)), **names).high).reshape(x.shape)
    whole.update(convert(pd.concat(tables)), **names)
    for tick, table in enumerate(tables):
        order = np.roll(np.arange(5), tick // 20)
        given = convert(table.iloc[order])
        assert_array_equal(polled.bands(given, **names).high, highs[tick, order])
        polled.update(given, **names)
    assert pickle.dumps(polled) == pickle.dumps(whole) and np.sum(highs[60] < x[60]) >= 3
    with pytest.raises(ValueError, match="rows 0 and 1 of x have the same time and key"):
        polled.update(convert(tables[0].iloc[[0, 0, 2, 3, 4]].assign(t=polled.next_time)), **names)


@pytest.mark.parametrize("shape", [(1, 300_000), (600, 500), (3, 100, 1000)])
@pytest.mark.parametrize("order", "CF")
def test_threads_read_a_large_block_as_one_does(shape, order):
    x = np.asarray(np.random.default_rng(0).poisson(9, shape), order=order)
    x = np.ma.masked_array(x, x == 3)
    monitors = [fu.Monitor(), fu.Monitor()]
    monitors[0].update(x, workers=3)
    for tick in x.astype(float).filled(np.nan):
        monitors[1].update(tick[None], workers=1)
    assert pickle.dumps(monitors[0]) == pickle.dumps(monitors[1])
    x.flat[-1] = -1
    with pytest.raises(ValueError, match="-1"):
        monitors[0].update(x, workers=3)
