"""Logs as they come: odd clocks, names and keys, and counts that are matched with each other."""

import datetime as dt
import pickle
from collections import Counter
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from tests.api.test_events import LIBRARIES, libraries
from tests.helpers import one_warning, output_of
from tests.optional import dd, duckdb, optional, pa, pd, pl

tz = optional("dateutil.tz")

TIMES = pd.to_datetime(["2026-03-01 00:10", "2026-03-01 02:30", "2026-03-01 02:40"])
LOG = pd.DataFrame({"t": TIMES, "k": ["db", "web", "web"]})
DENSE = [[1, 0], [0, 0], [0, 2]]
CHANGES = [
    ("America/Santiago", "2025-09-07"),  # no midnight
    ("America/Havana", "2025-11-02"),  # two midnights
    ("Europe/Berlin", "2026-03-29"),
    ("Europe/Berlin", "2026-10-25"),
    ("Australia/Lord_Howe", "2026-10-04"),  # half an hour
    ("Pacific/Apia", "2011-12-30"),  # a day is skipped
    ("Asia/Kathmandu", "1986-01-01"),
    ("America/New_York", "1969-04-27"),
    ("UTC", "1970-01-01"),
]
QUARTER = dt.timedelta(minutes=15)


def period_start(time, zone, every):
    """Walks back until the local clock has never yet reached this time's period."""

    def number(instant):
        local = instant.astimezone(zone)
        if every == "1mo":
            return local.year * 12 + local.month
        minutes = (local.toordinal() - 1) * 1440 + local.hour * 60 + local.minute
        return minutes // (pd.Timedelta(every) // pd.Timedelta("1min"))

    def reached(instant):
        return max(number(instant - back * QUARTER) for back in range(0, 5, 2))

    start = time.replace(minute=time.minute // 15 * 15, second=0)
    period = reached(start)
    while reached(start - QUARTER) == period:
        start -= QUARTER
    return start


@pytest.mark.slow
@settings(max_examples=2 * settings().max_examples)
@given(
    st.sampled_from(CHANGES),
    st.sampled_from(["2h", "6h", "1D", "1W", "1mo"]),
    st.sampled_from([*LIBRARIES, "dask"]),
    st.lists(
        st.tuples(st.integers(-200_000, 200_000), st.sampled_from("abc")), min_size=1, max_size=9
    ),
)
def test_against_plain_python(change, every, library, events):
    zone, centre = ZoneInfo(change[0]), dt.datetime.fromisoformat(change[1] + "T00:00Z")
    times = [centre + dt.timedelta(seconds=seconds) for seconds, _ in events]
    keys = [key for _, key in events]
    log = pd.DataFrame({"t": pd.DatetimeIndex(times).tz_convert(change[0]), "k": keys})
    make = LIBRARIES.get(library, lambda frame: dd.from_pandas(frame, 2))
    counts = fu.count_events(make(log), "t", every, by="k")
    starts = [time.astimezone(dt.UTC) for time in counts.times]
    rows, columns = np.nonzero(dense := np.asarray(counts))
    found = {(starts[r], counts.keys[c]): dense[r, c] for r, c in zip(rows, columns, strict=True)}
    assert found == Counter(zip((period_start(t, zone, every) for t in times), keys, strict=True))
    assert dense[0].any() and dense[-1].any()
    assert [period_start(start - QUARTER, zone, every) for start in starts[1:]] == starts[:-1]


def test_a_lazy_log_is_read_once():
    reads = []

    def read():
        reads.append(pl.from_pandas(LOG))
        return reads[-1]

    lazy = pl.defer(read, schema=pl.from_pandas(LOG).schema)
    assert_array_equal(fu.count_events(lazy, "t", "1h", by="k"), DENSE)
    assert len(reads) == 1


def test_a_pickle_with_an_index_out_of_range_is_refused():
    state = fu.count_events(LOG, "t", "1h", by="k").__getstate__()
    state["matrix"].indices[-1] = 4
    with pytest.raises(ValueError, match="outside range"):
        object.__new__(fu.EventCounts).__setstate__(state)


@libraries
@pytest.mark.parametrize("name", ["http.host", "^k.*$", 'a "b"', "tick", "*"])
def test_names_are_taken_literally(make, name):
    counts = fu.count_events(make(LOG.rename(columns={"k": name})), "t", "1h", by=name)
    assert_array_equal(counts, DENSE)
    assert name in counts.to_frame(library="pandas")


def test_ordinary_logs():
    assert_array_equal(fu.count_events(LOG.set_axis([1, 0], axis=1), 1, "1h", by=0), DENSE)
    dates = pd.DataFrame({"t": [dt.date(2026, 3, 1), dt.date(2026, 3, 3)]})
    for log in (dates, dates.astype("date32[pyarrow]")):
        assert_array_equal(fu.count_events(log, "t", "1D"), [1, 0, 1])
    if pd.__version__ >= "3":  # earlier ones cannot themselves read dateutil's present zones
        zoned = LOG.assign(t=TIMES.tz_localize(tz.gettz("Europe/Berlin")))
        assert_array_equal(fu.count_events(zoned, "t", "1h", by="k"), DENSE)
    chunks = [pa.array(part).dictionary_encode() for part in (["db", "web"], ["web"])]
    table = pa.table({"t": TIMES, "k": pa.chunked_array(chunks)})
    assert_array_equal(fu.count_events(table, "t", "1h", by="k"), DENSE)
    large = fu.count_events(LOG.assign(k=np.array([2**60, 2**60 + 1, None])), "t", "1h", by="k")
    assert list(large.keys) == [2**60, 2**60 + 1, None]


def test_a_fixed_offset_stays_fixed_whatever_its_name():
    times = pd.to_datetime(["2026-07-01 10:00", "2026-07-01 23:30"])
    log = pd.DataFrame({"t": times.tz_localize(dt.timezone(dt.timedelta(hours=1), "CET"))})
    assert_array_equal(fu.count_events(log, "t", "1D"), [2])


@libraries
def test_a_clock_that_was_set_to_the_second(make):
    times = pd.to_datetime(["1971-06-01 23:59:50", "1971-06-02 00:00:10"])
    log = pd.DataFrame({"t": times.tz_localize(ZoneInfo("Africa/Monrovia"))})
    assert_array_equal(fu.count_events(make(log), "t", "1D"), [1, 1])


def test_utc_needs_no_database_of_zones():
    code = """
        import sys, zoneinfo
        zoneinfo.reset_tzpath([]); sys.modules["tzdata"] = None
        from fastumed._inputs.clock import zone_named
        print(zone_named("Etc/UTC"), zone_named("+05:30"))
    """
    assert output_of(code) == "UTC UTC+05:30"


def test_duckdbs_own_types():
    connection = duckdb.connect()

    def count(time, every="1D", **options):
        columns = f"{time} AS t, (1::HUGEINT << 70) + i AS k, i::HUGEINT AS n"
        query = f"SELECT {columns} FROM range(1, 3) r(i)"
        return fu.count_events(connection.sql(query), "t", every, **options)

    counts = count("DATE '2026-03-01'", by="k", column="n")
    assert [int(key) for key in counts.keys] == [2**70 + 1, 2**70 + 2]
    assert_array_equal(counts, [[1, 2]])
    with pytest.raises(ValueError, match=r"12026-01-01.*stray"):
        count("TIMESTAMP '12026-01-01'")
    with pytest.raises(ValueError, match="infinite"):
        count("TIMESTAMP 'infinity'")
    zone = "GMT+05:30" if duckdb.__version__ >= "2" else "Asia/Kolkata"  # as 1.2 has no such name
    connection.execute(f"SET TimeZone = '{zone}'")
    for kind in ["TIMESTAMPTZ", "TIMESTAMPTZ_NS"][: 1 + (duckdb.__version__ >= "2")]:
        assert str(count(f"'2026-03-01 20:00:00Z'::{kind}").times[0]) == "2026-03-02 00:00:00+05:30"
    connection.execute("SET TimeZone = 'PST'")
    with pytest.raises(ValueError, match="SET TimeZone"):
        count("'2026-03-01 20:00:00Z'::TIMESTAMPTZ")
    with pytest.raises(TypeError, match=r"x\.df\(\)"):
        fu.fit(connection.sql("SELECT 1"))


@libraries
def test_listed_keys_and_partial_periods(make):
    def count(**options):
        return pickle.loads(pickle.dumps(fu.count_events(make(LOG), "t", "1h", **options)))

    listed = count(by="k", keys=["web", "silent"])
    assert (
        list(listed.keys) == list(listed.to_frame(library="pandas")["k"][::3]) == ["web", "silent"]
    )
    assert_array_equal(listed, [[0, 0], [0, 0], [2, 0]])
    assert_array_equal(count(by=["k", "t"], keys=[("db", TIMES[0])]), [[1], [0], [0]])
    assert_array_equal(count(partial="drop"), [0])
    assert_array_equal(count(partial="drop", start="2026-03-01", end="2026-03-01 03:00"), [1, 0, 2])
    assert_array_equal(count(partial="drop", start="2026-03-01", end="2026-03-01 02:35"), [1, 0])
    cut = count(end="2026-03-01 02:36")
    assert_array_equal(cut, [1, 0, 1])
    assert_allclose(cut.lengths, [1, 1, 0.6])


def test_lengths():
    times = pd.to_datetime(["2026-10-24", "2026-10-26"]).tz_localize("Europe/Berlin")
    log = pd.DataFrame({"t": times})
    days = fu.count_events(log, "t", "1D")
    assert_allclose(days.lengths, [1, 25 / 24, 1])
    assert fu.fit(days, exposure=days.lengths).n == 3
    months = fu.count_events(log, "t", "MS", start="2026-09-16", end="2026-11-01")
    assert [time.day for time in months.times] == [1, 1]
    assert_allclose(months.lengths * 30.436875, [15, 31 + 1 / 24])


@libraries
def test_failures_are_matched_with_requests(make):
    def count(log, **options):
        return fu.count_events(make(log), "t", **{"every": "1h", "by": "k"} | options)

    whole = {"start": "2026-03-01", "end": "2026-03-01 03:00"}
    requests, failures = count(pd.concat([LOG] * 5, ignore_index=True), **whole), count(LOG[1:])
    result = fu.fit(failures, "binomial", exposure=requests)
    expected = fu.fit([[0, 0], [0, 0], [0, 2]], "binomial", exposure=np.asarray(requests))
    assert_array_equal(result.estimate, expected.estimate)
    assert np.shape(result.pvalues(failures, exposure=requests)) == (3, 2)
    assert fu.fit_rolling(failures, 2, exposure=requests).n.shape == (3, 2)
    assert np.asarray(fu.fit(failures, exposure=count(LOG, by=None, **whole)).n).tolist() == [2]
    for exposure, match in [
        (count(LOG[1:], start="2026-03-01"), "key 'db'"),
        (count(LOG, end="2026-03-01 02:00"), "the time.*02:00"),
        (count(LOG, every="30min"), "same periods"),
    ]:
        with pytest.raises(ValueError, match=match):
            fu.fit(count(LOG), exposure=exposure)


def test_one_labelled_exposure_does_not_serve_the_others():
    x = pd.DataFrame({"a": [1, 2], "b": [3, 4]})
    with pytest.raises(ValueError, match="only the label 'a'"):
        fu.fit(x, exposure=x[["a"]])


def test_an_accumulator_matches_labels(tmp_path):
    x = pd.DataFrame({"a": [1] * 5, "b": [90] * 5})
    first, other = fu.Accumulator(2), fu.Accumulator(2)
    first.update(x)
    first.save(tmp_path / "saved")
    other.update(pl.from_pandas(x[["b", "a"]]))
    for counts in (
        first,
        fu.Accumulator.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(first)),
    ):
        counts.update(x[["b", "a"]])
        counts.merge(other)
        result = pickle.loads(pickle.dumps(counts.fit("poisson")))
        assert result.umed.tolist() == [1, 90]
        assert not result.outliers(x[["b", "a"]]).any(axis=None)
    with one_warning("has not seen, such as 'c'"):
        first.update(x[["b", "a"]].rename(columns={"a": "c"}))
    assert first.fit().umed.tolist() == [1, 90]
