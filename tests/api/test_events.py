"""From a log to counts, in each library."""

import datetime as dt
import pickle
from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fastumed as fu
from tests.helpers import assert_same_fit
from tests.optional import duckdb, pa, pd, pl

CONNECTIONS = deque(maxlen=20)  # a relation of an older DuckDB does not keep its own open


def relation(frame):
    CONNECTIONS.append(connection := duckdb.connect())
    connection.execute(f"SET TimeZone = '{getattr(frame['t'].dtype, 'tz', 'UTC')}'")
    return connection.from_arrow(pa.table(frame))


LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "pyarrow": pa.table,
    "duckdb": relation,
}
libraries = pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)


def log_of(dense, starts, seed=0):
    rng = np.random.default_rng(seed)
    periods, keys = (np.repeat(at, dense[dense > 0]) for at in np.nonzero(dense))
    within = pd.to_timedelta(rng.integers(0, 3, len(keys)) * 1799, unit="s")
    frame = pd.DataFrame(
        {"t": starts[periods] + within, "host": np.array(["a", "b"])[keys // 2], "code": keys % 2}
    )
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


@libraries
@pytest.mark.parametrize(
    ("zone", "every"),
    [(None, "1h"), ("Europe/Berlin", "1h"), ("Europe/Berlin", "1D"), ("Asia/Kolkata", "2h")],
)
@settings(max_examples=settings().max_examples // 20)
@given(st.integers(0, 99))
def test_shuffled_events_give_the_dense_table(make, zone, every, seed):
    dense = np.random.default_rng(seed).poisson([0.1, 3, 0.5, 1], (50, 4))
    dense[0], dense[-1] = 1, 2
    starts = pd.date_range(
        "2026-10-24" if every == "1h" else "2026-10-26", periods=50, freq=every, tz=zone
    )
    span = {"start": starts[0], "end": pd.date_range(starts[-1], periods=2, freq=every)[1]}
    log = make(log_of(dense, starts, seed))
    counts = fu.count_events(log, "t", every, by=["host", "code"], **span)
    counts = pickle.loads(pickle.dumps(counts))
    assert_array_equal(counts, dense)
    assert list(counts.keys) == [("a", 0), ("a", 1), ("b", 0), ("b", 1)]
    assert [pd.Timestamp(time).isoformat() for time in counts.times] == [
        t.isoformat() for t in starts
    ]
    for fit in (
        fu.fit,
        lambda x: fu.fit_rolling(x, 4, "poisson"),
        lambda x: fu.fit(x, "poisson", exposure=x),
    ):
        assert_same_fit(pickle.loads(pickle.dumps(fit(counts))), fit(dense))
    result, expected = fu.fit(counts, "poisson"), fu.fit(dense, "poisson")
    assert_array_equal(result.pvalues(counts), expected.pvalues(dense))
    assert_array_equal(result.outliers(counts, 0.2), expected.outliers(dense, 0.2))
    table, plain = result.flagged(counts, 0.2, library="pandas"), expected.flagged(dense, 0.2)
    assert list(table)[:4] == ["host", "code", "t", "count"]
    assert (table["t"] == starts[plain["position"]]).all()
    assert result.to_frame(library="polars").shape[0] == 4
    assert_array_equal(pl.DataFrame(counts.to_frame())["count"], dense.T.ravel())
    assert_array_equal(counts.select(("b", 0)), dense[:, 2])
    duration = 4 * pd.Timedelta(every)
    assert_same_fit(
        fu.fit_rolling(counts, duration, "poisson"), fu.fit_rolling(dense, 4, "poisson")
    )


@libraries
@pytest.mark.parametrize("kind", ["str", "category", "object", "Int64", "float64"])
@pytest.mark.parametrize("column", [None, "n"])
def test_a_log_of_many_keys(make, kind, column, monkeypatch):
    monkeypatch.setattr("fastumed._inputs.logs.totals._BLOCK", 64)
    monkeypatch.setattr("fastumed._inputs.libraries.engines.BATCH", 64)
    monkeypatch.setattr("fastumed._streams.counting_sort.PIECE", 16)
    rng = np.random.default_rng(0)
    days, keys, n = rng.integers([0, 10, 0], [20, 99, 9], (1000, 3)).T
    days, known = 2 * days, rng.random(1000) < 0.9
    starts = pd.date_range("2026-10-20", periods=39, tz="Europe/Berlin")
    labels = pd.Series(keys).astype(kind).where(known)
    log = make(pd.DataFrame({"t": starts[days] + pd.Timedelta("5h"), "k": labels, "n": n}))
    counts = fu.count_events(log, "t", "1D", by="k", column=column)
    dense = np.zeros((39, 100), int)
    keys[~known] = 99
    np.add.at(dense, (days, keys), n if column else 1)
    assert [99 if pd.isna(key) else int(key) for key in counts.keys] == np.unique(keys).tolist()
    assert_array_equal(counts, dense[:, np.unique(keys)])


LOG = pd.DataFrame(
    {
        "t": pd.to_datetime(["2026-03-04 10:00", "2026-03-04 10:59", "2026-03-10 13:00"]),
        "k": ["a", None, "b"],
        "n": np.array([100, 100, 100], np.int8),
    }
)


@libraries
def test_edges_sums_and_missing_keys(make):
    def count(every="1h", **options):
        return fu.count_events(make(LOG), "t", every, **options)

    assert np.asarray(count(column="n"))[[0, 1, -1]].tolist() == [200, 0, 100]
    assert np.asarray(count(by="k")).sum(axis=0).tolist() == [1, 1, 1]
    assert np.asarray(count("1w")).tolist() == [2, 1]
    assert pd.Timestamp(count("1w").times[0]).day_name() == "Monday"
    window = count("30m", start="2026-03-04 09:30", end=dt.datetime(2026, 3, 4, 10, 30))
    assert np.asarray(window).tolist() == [0, 1]
    empty = fu.count_events(make(LOG[:0]), "t", "1D", start="2026-03-01", end="2026-03-03")
    assert np.asarray(empty).tolist() == [0, 0]
    later = count(by="k", start="2026-03-10")
    assert np.asarray(fu.fit(count(by="k"), "poisson").pvalues(later)).shape == (14, 1)


def test_dates():
    frame = pl.DataFrame({"t": [dt.date(2026, 3, 1), dt.date(2026, 3, 3)]})
    for table in (frame, frame.to_arrow(), duckdb.from_arrow(frame.to_arrow())):
        assert np.asarray(fu.count_events(table, "t", "1d")).tolist() == [1, 0, 1]


@libraries
@pytest.mark.parametrize(
    ("change", "options", "match"),
    [
        (
            {"t": [pd.Timestamp(0), *LOG["t"][1:]]},
            {"every": "1min"},
            "1970-01-01.*limit is 5,000,000",
        ),
        ({"t": LOG["t"].where([True, False, True])}, {}, "1 missing times"),
        ({"n": [1, -1, 1]}, {"column": "n"}, "least is -1"),
        ({"n": [1, np.nan, 1]}, {"column": "n"}, "missing values"),
        ({}, {"every": "1mo2h"}, "must be a duration"),
        ({}, {"keys": ["a"]}, "needs by="),
        ({}, {"by": "k", "keys": ["a", "a"]}, "each key once"),
        ({}, {"every": "1y", "partial": "drop"}, "no period is known to be whole"),
        ({}, {"start": "2027-01-01"}, "no period"),
        ({}, {"start": "soon"}, "start must be a time"),
        ({}, {"start": "2026-01-01T00:00Z"}, "time zone"),
        ({}, {"by": "host"}, "no column 'host'"),
    ],
)
def test_what_is_refused(make, change, options, match):
    with pytest.raises(ValueError, match=match):
        fu.count_events(make(LOG.assign(**change)), "t", **{"every": "1h"} | options)


@pytest.mark.parametrize(
    "window",
    [
        "90min",
        "90m",
        "1h30m",
        "1.5h",
        dt.timedelta(minutes=90),
        np.timedelta64(90, "m"),
        pd.Timedelta("90min"),
    ],
)
def test_durations(window):
    x = pd.Series(np.arange(9), pd.date_range("2026-03-01", periods=9, freq="30min"))
    assert_same_fit(fu.fit_rolling(x, window), fu.fit_rolling(x, 3))
    assert_same_fit(fu.fit_rolling(x.to_xarray(), window), fu.fit_rolling(x, 3))


@pytest.mark.parametrize("fit", [fu.fit_rolling, fu.fit_seasonal])
@pytest.mark.parametrize(
    ("hours", "length", "match"),
    [
        ([0, 1, 3, 4], "2h", "gap.*count_events.*missing values"),
        ([0, 1, 1, 2], "2h", "duplicates"),
        ([0, 2, 1, 3], "2h", "out of order"),
        ([0, 1, np.nan, 3], "2h", "missing time at position 2"),
        ([0, 1, 2, 3], "90min", "no whole number"),
        ([0, 1, 2, 3], "0h", "positive"),
        (None, "2h", "no times"),
    ],
)
def test_times_must_be_regular(fit, hours, length, match):
    index = hours and pd.Timestamp("2026-03-01") + pd.to_timedelta(hours, unit="h")
    with pytest.raises(ValueError, match=match):
        fit(pd.Series([1, 2, 3, 4], index), length)
