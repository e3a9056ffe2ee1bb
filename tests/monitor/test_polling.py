"""Polls, gaps and keys: however a log is cut, the monitor says what it says of the whole."""

import datetime as dt
import os
import pickle
import signal
import uuid
from contextlib import nullcontext
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastumed as fu
from fastumed._monitor import advance, wide_feed
from tests.helpers import one_warning, output_of
from tests.optional import da, pa, pd, pl

BERLIN = ZoneInfo("Europe/Berlin")
CHANGES = [
    ("Europe/Berlin", "2026-03-29"),
    ("Europe/Berlin", "2026-10-25"),
    ("America/Santiago", "2026-09-06"),
    ("Australia/Lord_Howe", "2026-10-04"),
]


def latest(tables):
    """Each incident once, as it was last reported."""
    rows = [row for table in tables for row in pa.table(table).to_pylist()]
    return {(row["host"], row["start"].timestamp()): str(row) for row in rows}


def churning_log(rng, times):
    """Hosts that come, go and come back, with bursts of requests and of failures."""
    parts = []
    for host in range(7):
        first, pause, back, last = np.sort(rng.integers(-len(times) // 2, 3 * len(times) // 2, 4))
        places = np.arange(len(times))
        alive = ((places >= first) & (places < pause)) | ((places >= back) & (places < last))
        bursts = np.where(np.repeat(rng.random(len(times)) < 0.02, 4)[: len(times)], 12, 1)
        requests = rng.poisson(rng.choice([0.1, 30]) * bursts * (alive | (host == 0)))
        failures = rng.binomial(requests, np.roll(bursts, 17) / 20)
        parts.append(
            pd.DataFrame({"time": times, "host": f"h{host}", "n": requests, "bad": failures})
        )
    return pd.concat(parts, ignore_index=True)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 3)
@given(
    st.integers(0, 2**32),
    st.sampled_from(CHANGES),
    st.sampled_from(["30min", "1h", "90min", "2h", "3h"]),
    st.booleans(),
    st.sampled_from([None, "12h"]),
)
def test_polls_find_the_incidents_of_one_call(seed, change, every, exposed, expire):
    rng, day = np.random.default_rng(seed), pd.Timestamp(change[1])
    start, end = ((day + pd.Timedelta(days=days)).tz_localize(change[0]) for days in (-8, 4))
    log = churning_log(rng, pd.date_range(start, end, freq="15min", inclusive="left"))

    def poll(monitor, now):
        limits = {"start": monitor.next_time or start, "end": now, "partial": "drop"}
        requests, failures = (
            fu.count_events(log[log[name] > 0], "time", every, by="host", column=name, **limits)
            for name in ("n", "bad")
        )
        if exposed:
            return monitor.update(failures, exposure=requests)
        return monitor.update(requests)

    whole, polled, tables = fu.Monitor(every, expire=expire), fu.Monitor(every, expire=expire), []
    expected = latest([poll(whole, end)])
    around = 8 * 1440 + rng.integers(
        -60, 300, 6
    )  # minutes, with several polls as the clock changes
    for minutes in np.sort(np.r_[rng.integers(0, 11 * 1440, 5), around]):
        tables.append(poll(polled, start + pd.Timedelta(minutes=minutes)))
        polled = pickle.loads(pickle.dumps(polled)) if minutes % 2 else polled
    assert latest([*tables, poll(polled, end), polled.incidents()]) == expected
    ours, theirs = (one.status().set_index("host").sort_index() for one in (polled, whole))
    assert ours.equals(theirs) and polled.next_time == whole.next_time
    assert expected or exposed


def steady_log(start, end, hosts=("a", "b"), zone=BERLIN, rate=2000):
    times = pd.date_range(start, end, freq="15min", tz=zone, inclusive="left")
    counts = np.random.default_rng(0).poisson(rate, len(times) * len(hosts))
    return pd.DataFrame(
        {"time": times.repeat(len(hosts)), "host": [*hosts] * len(times), "n": counts}
    )


def counted(log, every="1h", **options):
    return fu.count_events(log, "time", every, **{"by": "host", "column": "n"} | options)


@pytest.mark.parametrize("every", ["90min", "2h", "3h", "1D"])
@pytest.mark.parametrize("end", ["2026-04-02", "2026-10-29"])
def test_a_change_of_the_clock_is_no_incident_but_hides_none(every, end):
    log = steady_log(pd.Timestamp(end) - pd.Timedelta("60D"), end)
    counts, monitor = counted(log, every, end=end), fu.Monitor(every)
    assert monitor.update(counts).empty and counts.lengths.min() < counts.lengths.max()
    assert f"{len(counts.times):,} ticks" in repr(monitor)
    changed = counts.times[np.argmax(counts.lengths != 1)]
    log.loc[(log.time >= changed) & (log.host == "a"), "n"] *= 2
    assert fu.Monitor(every).update(counted(log, every)).start.tolist()[:1] == [changed]


def test_next_time_goes_through_the_repeated_hour():
    monitor, log = fu.Monitor("1h"), steady_log("2026-10-24", "2026-10-26")
    assert monitor.next_time is None
    monitor.update(counted(log, end="2026-10-25 02:00"))
    seen = []
    for _ in range(3):
        seen.append(monitor.next_time.isoformat()[11:])
        monitor.update([[8000, 8000]])
    assert seen == ["02:00:00+02:00", "02:00:00+01:00", "03:00:00+01:00"]


@pytest.mark.parametrize("cuts", [[3], [1, 2], [2, 1], [1, 1, 1]])
@pytest.mark.parametrize(("last", "reached"), [(31, (4, 30)), (28, (4, 28)), (30, (4, 30))])
def test_a_monthly_monitor_keeps_its_day(cuts, last, reached):
    monitor = fu.Monitor("1mo")
    monitor.update(pd.Series([5], [pd.Timestamp(2026, 1, last)]))
    for length in cuts:
        monitor = pickle.loads(pickle.dumps(monitor))
        monitor.update([5] * length)
    assert monitor.last_time == dt.datetime(2026, *reached)
    assert monitor.next_time == dt.datetime(2026, 5, last)


def test_times_that_step_by_elapsed_hours_are_still_taken():
    times = pd.date_range("2026-03-20", periods=3000, freq="2h", tz=BERLIN)
    monitor = fu.Monitor("2h")
    assert monitor.update(pd.Series(50, times)).empty and "3,000 ticks" in repr(monitor)


@pytest.mark.parametrize("as_events", [False, True])
def test_a_gap_of_years_is_not_run_in_full(as_events, monkeypatch):
    def part(start):
        log = steady_log(start, pd.Timestamp(start) + pd.Timedelta("3D"), zone=None)
        return counted(log, "15min") if as_events else log.pivot(index="time", columns="host")["n"]

    monitor, lengths, usual = fu.Monitor("15min"), [], advance.plan_of
    monitor.update(part("2026-01-01"))
    monkeypatch.setattr(
        advance, "plan_of", lambda *all: lengths.append(len(all[2].rows)) or usual(*all)
    )
    with one_warning("periods after") if as_events else nullcontext():
        monitor.update(part("2036-01-01"), allow_gap=True)
    assert 288 < lengths[0] < (4400 if as_events else 300)
    assert monitor.last_time == dt.datetime(2036, 1, 3, 23, 45) and "350,880 ticks" in repr(monitor)


def test_a_pause_in_events_is_zeros_with_a_warning_whose_cure_works():
    log, monitor = steady_log("2026-01-01", "2026-01-20"), fu.Monitor("1h")
    monitor.update(counted(log, end="2026-01-08"))
    later, cured = counted(log, start="2026-01-15"), pickle.loads(pickle.dumps(monitor))
    with one_warning("168 periods after"):
        assert set(monitor.update(later).kind) == {"dip"}
    assert cured.update(later, exposure=later.lengths).empty


@pytest.mark.parametrize("first", [None, 5000])
def test_an_exposure_that_comes_or_goes_warns(first):
    monitor = fu.Monitor()
    monitor.update([50] * 100, exposure=first)
    with one_warning("pass exposure= in every update, or in none"):
        monitor.update([52], exposure=None if first else 5000)


def test_hosts_without_requests_are_missing_even_beside_just_one():
    log, monitor = steady_log("2026-01-01", "2026-01-05", "abc").assign(bad=12), fu.Monitor("1h")
    log = log[(log.time < "2026-01-04") | (log.host == "a")]
    for limit in ({"end": "2026-01-04"}, {"start": "2026-01-04"}):
        requests = counted(log, **limit)
        assert monitor.update(counted(log, column="bad", **limit), exposure=requests).empty
    assert list(requests.keys) == ["a"]
    shared = fu.Monitor("1h")  # whereas one exposure for all also holds for absent keys
    shared.update(counted(log, end="2026-01-04"), exposure=2)
    assert sorted(shared.update(requests, exposure=2).host) == ["b", "c"]


def test_a_new_keys_first_burst_is_a_spike_and_its_launch_leaves_it_watchful():
    log, monitor = steady_log("2026-01-01", "2026-01-12", "abc", rate=1250), fu.Monitor("1h")
    burst = log.time.between("2026-01-04 10:00", "2026-01-04 10:59")
    launched = (log.time >= "2026-01-04") & (log.time < "2026-01-11 09:00")
    log = log[(log.host == "a") | ((log.host == "b") & burst) | ((log.host == "c") & launched)]
    days = pd.date_range("2026-01-02", "2026-01-12")
    tables = [monitor.update(counted(log, start=monitor.next_time, end=day)) for day in days]
    rows = pd.concat(tables).drop_duplicates(["host", "start"])
    assert rows[["host", "kind"]].to_numpy().tolist() == [
        ["c", "spike"],
        ["b", "spike"],
        ["c", "dip"],
    ]


@pytest.mark.parametrize("make", [lambda log: log, lambda log: pl.from_pandas(log)])
def test_key_columns_are_matched_by_name(make):
    log, monitor = make(steady_log("2026-01-01", "2026-01-05").assign(zone="eu")), fu.Monitor("1h")
    one, other = ["host", "zone"], ["zone", "host"]
    monitor.update(counted(log, by=one, end="2026-01-04"))
    assert not len(monitor.update(counted(log, by=other, start="2026-01-04")))
    assert monitor.keys == [("a", "eu"), ("b", "eu")]
    assert_allclose(fu.fit(counted(log, by=other), exposure=counted(log, by=one)).estimate, 1, 0.01)
    result = fu.fit(counted(log, by=one), "poisson")
    assert not np.isnan(result.pvalues(counted(log, by=other))).any(axis=None)


KEYS = [
    lambda: [("duration", 200), ("time", 5)],
    lambda: [dt.date(2026, 1, 1), dt.date(2026, 1, 2)],
    lambda: [dt.datetime(2026, 1, 1, 5), dt.datetime(2026, 1, 2)],
    lambda: [dt.datetime(2026, 1, 1, tzinfo=BERLIN), dt.datetime(2026, 7, 2, tzinfo=BERLIN)],
    lambda: [dt.timedelta(1), dt.timedelta(0, 5)],
    lambda: [dt.time(9), dt.time(17, 30)],
    lambda: [b"x", b"\xff"],
    lambda: [Decimal("1.50"), Decimal(2)],
    lambda: [uuid.UUID(int=1), uuid.UUID(int=2)],
    lambda: [2**70, 1.5],
    lambda: list(pd.period_range("2026-01", periods=2, freq="M")),
    lambda: list(pd.interval_range(0, 2)),
    lambda: list(pd.interval_range(pd.Timestamp("2026-01-01"), periods=2)),
]


@pytest.mark.parametrize("make", KEYS)
def test_a_key_comes_back_equal(make):
    keys, monitor = make(), fu.Monitor()
    x = pd.DataFrame(
        [[50, 50]] * 100 + [[0, 0]], columns=pd.Index(keys, object, tupleize_cols=False)
    )
    monitor.update(x[:100])
    monitor = pickle.loads(pickle.dumps(monitor))
    assert monitor.keys == keys and monitor.update(x[100:]).stream.tolist() == keys
    monitor.forget([keys[0]])
    assert monitor.keys == keys[1:]


def test_one_level_is_no_tuple_and_a_set_is_refused():
    monitor = fu.Monitor()
    monitor.update(
        pd.DataFrame([[1, 2]], columns=pd.MultiIndex.from_arrays([[*"ab"]], names=["k"]))
    )
    assert monitor.keys == ["a", "b"] and monitor.status().k.tolist() == ["a", "b"]
    with pytest.raises(TypeError, match="frozenset would not come back"):
        fu.Monitor().update(pd.DataFrame([[1]], columns=[frozenset("ab")]))


def test_each_chunk_of_a_dask_array_is_computed_once_and_keeps_its_mask(monkeypatch):
    monkeypatch.setattr(advance, "_BLOCK", 70)
    x, computed = np.full((400, 10), 50), []
    exposure = np.ma.masked_array(np.ones(x.shape), x < 0)
    x[[99, 300], 3], exposure[300, 3] = 500, np.ma.masked

    def lazy(array):
        chunks = da.from_array(array, (100, 10), asarray=False)
        return chunks.map_blocks(lambda part: computed.append(part.size) or part, meta=array[:0])

    table = fu.Monitor().update(lazy(x), exposure=lazy(exposure), library="numpy")
    assert table.start.tolist() == [99] and [*filter(None, computed)] == [1000] * 8


def test_without_a_table_library_tables_are_numpys():
    code = """
        import sys
        sys.modules.update(pandas=None, polars=None, pyarrow=None)
        import fastumed as fu
        fit = fu.fit([1, 2, 90], "poisson")
        tables = fu.Monitor().update([50] * 100 + [0]), fit.flagged([90]), fit.to_frame()
        print(*(type(table).__name__ for table in tables), len(tables[0]))
    """
    assert output_of(code) == "recarray recarray recarray 1"


def test_an_empty_table_has_no_column_without_chunks():
    monitor = fu.Monitor()
    for table in (monitor.update(pd.DataFrame({"a": [1]})), monitor.incidents()):
        assert table.empty and all(column.num_chunks for column in pa.table(table).columns)


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
def test_a_signal_handler_that_saves_gets_an_error_and_no_deadlock(tmp_path, monkeypatch):
    monitor, usual = fu.Monitor(), wide_feed.WideFeed.block
    monitor.update([5] * 50, library="numpy")
    before = pickle.dumps(monitor)
    interrupted = lambda *all: os.kill(os.getpid(), signal.SIGUSR1) or usual(*all)  # noqa: E731
    monkeypatch.setattr(wide_feed.WideFeed, "block", interrupted)
    handler = signal.signal(signal.SIGUSR1, lambda *_: monitor.save(tmp_path / "state"))
    try:
        with pytest.raises(RuntimeError, match=r"signal handler.*set a flag"):
            monitor.update([5] * 50, library="numpy")
    finally:
        signal.signal(signal.SIGUSR1, handler)
    assert pickle.dumps(monitor) == before


def test_a_missing_time_is_named_and_arrows_long_dates_are_taken():
    times = pl.Series([dt.datetime(2026, 1, 1), None]).dt.replace_time_zone("Europe/Berlin")
    with pytest.raises(ValueError, match="missing time at position 1"):
        fu.Monitor("1h").update(pl.DataFrame({"t": times, "a": [1, 2]}))
    with pytest.raises(ValueError, match="1 missing times"):
        fu.count_events(pl.DataFrame({"t": times}), "t", "1h")
    days = pa.table({"t": pa.array([dt.date(2026, 1, 1), dt.date(2026, 1, 3)], pa.date64())})
    assert np.asarray(fu.count_events(days, "t", "1D")).tolist() == [1, 0, 1]


def test_copies_of_a_row_are_not_to_be_summed():
    with pytest.raises(ValueError, match="if the rows are copies of one another, drop all but one"):
        fu.Monitor("1h").update(pd.Series([5, 5], [pd.Timestamp("2026-01-01")] * 2))
