"""Tables and keys that have misled one library or another."""

import datetime as dt
import pickle
import sys
import uuid
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from fastumed._inputs.clock import Clock
from tests.helpers import REFERENCE, output_of
from tests.optional import dd, duckdb, pa, pd, pl

HOURS = pd.date_range("2026-03-01", periods=50, freq="h")


def test_a_join_is_read_by_the_names_of_its_columns():
    connection = duckdb.connect()
    hosts = connection.sql("SELECT 7 AS id, 'web' AS host, 1 AS note").set_alias("hosts")
    events = connection.sql(
        "SELECT 7 AS id, 3 AS errors, 500 AS requests, DATE '2026-03-01' AS day, 2 AS note"
    ).set_alias("events")
    for joined in (hosts.join(events, "id"), hosts.join(events, "hosts.id = events.id", "outer")):
        [row] = fu.fit_frame(joined, "requests", by="host").to_pylist()
        assert (row["host"], row["umed"]) == ("web", 500)
        counts = fu.count_events(joined, "day", "1D", by="host", column="requests")
        assert (list(counts.keys), np.asarray(counts).tolist()) == (["web"], [[500]])
        with pytest.raises(ValueError, match="more than one column 'note'"):
            fu.fit_frame(joined, "note", by="host")


def test_names_that_differ_only_in_case_are_two_columns():
    relation = duckdb.sql("""SELECT 1 AS n, 90 AS "N", DATE '2026-03-01' AS day""")
    assert fu.fit_frame(relation, "N", by="day")["umed"].to_pylist() == [90]
    assert_array_equal(fu.count_events(relation, "day", "1D", column="N"), [90])


def test_a_collation_and_list_views_change_nothing():
    connection = duckdb.connect()
    connection.execute("SET arrow_output_version = '1.4'; SET arrow_output_list_view = true")
    connection.execute("CREATE TABLE log (t TIMESTAMP, k VARCHAR COLLATE NOCASE, n INT, l INT[])")
    rows = [(HOURS[hour], key, 1 + (key == "web")) for hour, key in enumerate(["Web", "web"] * 2)]
    connection.executemany("INSERT INTO log VALUES (?, ?, ?, [1])", rows)
    log = connection.table("log")
    assert_array_equal(fu.count_events(log, "t", "2h", by="k"), [[1, 1], [1, 1]])
    fits = fu.fit_frame(log, "n", by="k").select(["k", "umed"])
    assert fits.to_pydict() == {"k": ["Web", "web"], "umed": [1, 2]}
    assert fu.flag_frame(log, "n", "poisson", by="k", alpha=0.9)["l"].to_pylist() == [[1]] * 4


@pytest.mark.parametrize("values", [pa.string(), pa.string_view()])
@pytest.mark.parametrize("chunks", [1, 2])
def test_an_ordered_dictionary_keeps_its_order(values, chunks):
    order = ["low", "mid", "high"]
    indices = pa.array([2, 0] * 20, pa.int8())
    levels = pa.DictionaryArray.from_arrays(indices, pa.array(order, values), ordered=True)
    table = pa.concat_tables([pa.table({"level": levels, "n": [1] * 38 + [900] * 2})] * chunks)
    fits, flagged = fu.fit_frame(table, "n", by="level"), fu.flag_frame(table, "n", by="level")
    assert fits["level"].to_pylist() == ["low", "high"]
    assert flagged["level"].to_pylist() == ["high", "low"] * chunks
    for result in (fits, flagged):
        assert result["level"].type == levels.type
        assert result["level"].chunk(0).dictionary.to_pylist() == order
    index = fu.fit_groups(table["n"], table["level"]).to_frame(library="pandas").index
    assert index.ordered and index.categories.tolist() == order


def watched(keys, make=pa.table):
    """A monitor of two keys, and the table of the incident that the second one has."""
    rows, monitor = np.tile([0, 1], len(HOURS)), fu.Monitor("1h")
    counts = np.r_[np.full(len(rows) - 1, 9), 900]
    table = make({"t": HOURS.repeat(2), "k": keys.take(rows), "n": counts})
    return monitor, monitor.update(table, time="t", by="k", column="n")


def objects(keys):
    return np.fromiter(keys, object)


@pytest.mark.parametrize(
    "keys",
    [
        pd.period_range("2026-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        pd.interval_range(pd.Timestamp("2026-03-01", tz="Europe/Berlin"), periods=2),
        pd.CategoricalIndex(pd.cut([1, 5], [0, 3, 9])),
    ],
    ids=["periods", "intervals", "zoned intervals", "bins"],
)
@pytest.mark.parametrize("make", [pd.DataFrame, lambda columns: pa.table(pd.DataFrame(columns))])
def test_the_keys_of_pandas_in_pandas_and_arrow(keys, make):
    try:
        table = make({"k": keys.take([1, 0, 1]), "n": [90, 1, 90]})
    except TypeError:
        pytest.skip("this pandas cannot export intervals of times in a zone")
    result = fu.fit_groups(table["n"], table["k"])
    assert result.keys.tolist() == keys.tolist() and result.umed.tolist() == [1, 90]
    assert fu.fit_frame(table, "n", by="k")["k"].to_numpy().shape == (2,)
    monitor, incidents = watched(keys, make)
    assert getattr(incidents, "to_pandas", lambda: incidents)()["k"].tolist() == [keys[1]]
    monitor = pickle.loads(pickle.dumps(monitor))
    later = make({"t": HOURS[-1] + pd.Timedelta("1h"), "k": keys, "n": 9})
    monitor.update(later, time="t", by="k", column="n")
    assert pickle.loads(pickle.dumps(monitor)).keys == keys.tolist()


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "numpy"])
@pytest.mark.parametrize(
    "keys",
    [
        [5, 2**63 + 5],
        [-1, 2**70],
        [dt.datetime(2026, 1, 1), dt.datetime(9999, 12, 31)],
        [dt.timedelta(0), dt.timedelta(days=200_000)],
    ],
    ids=str,
)
def test_a_monitor_reports_extreme_keys_as_they_are(keys, library):
    monitor, _ = watched(objects(keys), pd.DataFrame)
    [key] = monitor.incidents(library)["k"]
    assert getattr(key, "as_py", getattr(key, "item", lambda: key))() == keys[1]


@pytest.mark.parametrize("same", [["1.5", "0.1"], ["1.50", "0.100"], [1.5, "0.10"]], ids=str)
def test_decimals_are_matched_by_value(same):
    monitor, _ = watched(objects([Decimal("0.10"), Decimal("1.500")]), pd.DataFrame)
    monitor = pickle.loads(pickle.dumps(monitor))
    keys = [Decimal(key) if isinstance(key, str) else key for key in same]
    monitor.update(pd.DataFrame([[9, 9]], columns=pd.Index(keys, object)))
    assert monitor.keys == [Decimal("0.1"), Decimal("1.5")]
    monitor.forget(keys[1])
    assert monitor.keys == [1.5]


def test_a_file_with_two_streams_for_one_key_opens():
    """Release 0.4 saved this after a reload, with a decimal and an interval written two ways."""
    monitor = fu.Monitor.load(REFERENCE / "monitor_0.4_twins.fumed")
    day = pd.interval_range(pd.Timestamp("2026-03-01", tz="Europe/Berlin"), periods=1)[0]
    assert monitor.keys[:2] == [Decimal("1.5"), day] and len(monitor.keys) == 4
    monitor.update(pd.DataFrame([[9, 9]], columns=pd.Index([Decimal("1.500"), day], object)))
    assert len(pickle.loads(pickle.dumps(monitor)).keys) == 4


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("exposure", [None, "e"])
def test_dask_with_a_categorical_key(known, exposure):
    keys = ["c"] * 30 + ["b", None] * 15 + ["a", "c"] * 15
    table = pd.DataFrame({"k": keys, "n": np.r_[np.arange(89) % 7, 900], "e": 2.0})
    whole = table.astype({"k": "category"})
    lazy = dd.from_pandas(whole, 3) if known else dd.from_pandas(table, 3).astype({"k": "category"})
    for job in (fu.fit_frame, fu.flag_frame):
        expected = job(whole, "n", by="k", exposure=exposure)
        found = job(lazy, "n", by="k", exposure=exposure).compute(scheduler="sync")
        assert len(found) and found["k"].dtype == "category"
        keys = [[None if pd.isna(key) else key for key in t.pop("k")] for t in (found, expected)]
        pd.testing.assert_frame_equal(found, expected)
        assert keys[0] == keys[1]


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_a_monitor_of_a_wide_table_of_dates(make):
    days, monitor = np.datetime64("2026-03-01") + np.arange(60), fu.Monitor("1D")
    table = make({"day": days, "web": np.r_[np.full(59, 9), 900]})
    assert monitor.bands(table, exposure=table).expected["day"].equals(table["day"])
    assert np.asarray(monitor.update(table)["start"]) == days[-1:]


def test_a_blank_second_key_is_a_stream(tmp_path):
    (tmp_path / "deaths.csv").write_text(
        "cause,kind,n\nCOVID-19,,900\nCancer,lung,9\nCOVID-19,,900\n"
    )
    for read in (pd.read_csv, pl.read_csv, pl.scan_csv, dd.read_csv, duckdb.read_csv):
        fits = fu.fit_frame(read(str(tmp_path / "deaths.csv")), "n", by=["cause", "kind"])
        fits = getattr(fits, "collect", getattr(fits, "compute", lambda fits=fits: fits))()
        assert np.asarray(fits["umed"]).tolist() == [900, 9]


def test_a_logs_times_are_made_once_and_cannot_be_changed():
    log = pa.table({"t": pa.array([0, 3600], pa.timestamp("s", "Europe/Berlin"))})
    counts = fu.count_events(log, "t", "1h")
    assert counts.times is counts.times and not counts.times.flags.writeable
    assert [time.hour for time in counts.times] == [1, 2]


def test_new_values_find_the_stream_of_missing_keys():
    result = fu.fit_groups([1, 90, 90], [2.0, np.nan, np.nan], "poisson")
    for missing in ([None], [np.nan], pa.array([None], pa.int8()), pd.array([pd.NA], "Int8")):
        assert not result.outliers([90], by=missing) and result.outliers([900], by=missing)
    log = pd.DataFrame({"t": HOURS[0], "k": ["a", None, None]})
    counts = fu.count_events(log, "t", "1h", by="k", keys=[None, "a"])
    assert_array_equal(counts, [[2, 1]])
    assert_array_equal(counts.select(None), [2])


def test_keys_that_arrow_has_no_type_for():
    for keys in (["\ud800", "a"], [uuid.UUID(int=2), uuid.UUID(int=1)], [(1, None), (1, "a")]):
        result = fu.fit_groups([9, 1], pd.Series(keys, dtype=object))
        assert result.keys.tolist() == keys[::-1] and result.umed.tolist() == [1, 9]
    assert fu.fit_groups([9, 1], pd.Categorical(["a", 1], ["a", 1])).keys.tolist() == ["a", 1]
    largest = pl.Series([2**127 - 1, 0], dtype=pl.Int128)
    assert fu.fit_groups([9, 1], largest).keys.tolist() == [0, 2**127 - 1]
    with pytest.raises(TypeError, match="keys must be"):
        fu.fit_groups([9, 1], pd.Series([[1], [2]]))


@pytest.mark.parametrize(
    "make", [pd.DataFrame, pa.table, pl.LazyFrame, lambda log: duckdb.from_arrow(pa.table(log))]
)
def test_dates_are_not_counted_by_parts_of_a_day(make):
    for every in ("5min", "36h"):
        with pytest.raises(ValueError, match="count by whole days"):
            fu.count_events(make({"day": [dt.date(2026, 3, 1)]}), "day", every)


def test_errors_name_their_cause(monkeypatch):
    table = pd.DataFrame({"t": HOURS[0], "k": [1], "n": [1]})
    for call in (
        lambda: fu.fit_frame(table, ["n"], by="k"),
        lambda: fu.count_events(table, "t", "1h", column=["n"]),
        lambda: fu.Monitor().update(table, time="t", column=["n"]),
    ):
        with pytest.raises(TypeError, match="column must be a column's name, not list"):
            call()
    with pytest.raises(TypeError, match="by must be a column's name, not Series"):
        fu.fit_frame(table, "n", by=table["k"])
    cells = type("AnnData", (), {})
    monkeypatch.setitem(sys.modules, "anndata", SimpleNamespace(AnnData=cells))
    with pytest.raises(TypeError, match=r"x\.X"):
        fu.fit(cells())


def test_an_array_with_only_dlpack():
    x = np.array([1, 2, 2, 70])

    def shared(export, device):
        return type("Shared", (), {"__dlpack__": export, "__dlpack_device__": device})()

    on_cpu = shared(lambda _, **options: x.__dlpack__(**options), lambda _: x.__dlpack_device__())
    assert fu.fit(on_cpu).estimate == fu.fit(x).estimate

    def refuse(*arguments, **options):
        raise BufferError("it is on another device")

    with pytest.raises(TypeError, match=r"another device.*copy it to the CPU"):
        fu.fit(shared(refuse, lambda _: (2, 0)))


def test_no_python_time_is_made_for_each_of_millions_of_periods():
    code = """
        import tracemalloc, pyarrow as pa, fastumed as fu
        log = pa.table({"t": pa.array([0, 60 * 10**6], pa.timestamp("s", "Europe/Berlin"))})
        fu.count_events(log[:1], "t", "1min")
        tracemalloc.start()
        counts = fu.count_events(log, "t", "1min")
        print(fu.fit(counts).n, len(tracemalloc.take_snapshot().traces) < 50_000)
    """
    assert output_of(code) == "1000001 True"


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("year", [1975, 2026, 2037, 2038, 2100, 2260])
def test_clocks_agree_with_pythons_in_any_year(zone, year):
    clock, first = Clock(ZoneInfo(zone)), dt.datetime(year, 1, 1, tzinfo=dt.UTC)
    times = [first + dt.timedelta(hours=hours) for hours in range(0, 400 * 24, 5)]
    local = [time.astimezone(clock.zone) for time in times]
    instants = np.array([time.replace(tzinfo=None) for time in times], "M8[ns]").view(np.int64)
    wall_times = np.array([time.replace(tzinfo=None) for time in local], "M8[ns]").view(np.int64)
    assert_array_equal(clock.wall_times(instants), wall_times)
    is_first = np.array([not time.fold for time in local])
    assert_array_equal(clock.instants(wall_times)[is_first], instants[is_first])
