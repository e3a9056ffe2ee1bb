"""Containers, labels and times: each gives the incidents of the plain array."""

import datetime as dt
import gc
import pickle
import tracemalloc
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastumed as fu
from tests.helpers import one_warning
from tests.monitor.streams import found, merged, troubled
from tests.optional import da, pa, pd, pl, xr

X, EXPOSURE = troubled(336, 3, seed=2)
WHOLE = np.nan_to_num(X).astype(np.int64)
NAMES, HOUR = ["web", "db", "cache"], np.timedelta64(1, "h")
MONDAY = np.datetime64("1970-01-01", "us") + 2900 * 168 * HOUR  # where position 0 lies in a week
TIMES = MONDAY + np.arange(len(X)) * HOUR


def frame(x=X, rows=slice(None)):
    return pd.DataFrame(x, pd.DatetimeIndex(TIMES[: len(x)]), NAMES)[rows]


def columns(x):
    return {"time": TIMES, **dict(zip(NAMES, np.ascontiguousarray(x.T), strict=True))}


def cube(x):
    return xr.DataArray(x, dims=["time", "host"], coords={"time": TIMES, "host": NAMES})


def log_of(x, times=TIMES, names=NAMES):
    rows, streams = np.nonzero(x)
    return pd.DataFrame({"time": times[rows], "host": np.array(names)[streams], "n": x[x > 0]})


def counted(log, every="1h", **options):
    return fu.count_events(log, "time", every, by="host", column="n", **options)


def plain(table):
    """With positions for labels and times."""
    hours = [(table[name] - MONDAY) / HOUR for name in ("start", "end")]
    streams = [NAMES.index(name) for name in table[table.dtype.names[0]]]
    rest = [table[name] for name in ("kind", "count", "expected", "score")]
    return np.rec.fromarrays([streams, *hours, *rest])


CONTAINERS = {
    "pandas": frame,
    "nullable": lambda x: frame(x).astype("Float64"),
    "polars": lambda x: pl.DataFrame(columns(x), nan_to_null=True),
    "pyarrow": lambda x: pa.table(columns(x)),
    "xarray": cube,
    "dask": lambda x: cube(da.from_array(x, (100, 2))),
}


@pytest.mark.parametrize("exposed", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(container, exposed):
    x, exposure, monitor = *map(CONTAINERS[container], (X, EXPOSURE)), fu.Monitor("1h")
    tables = [
        monitor.update(x[rows], exposure=exposure[rows] if exposed else None, library="numpy")
        for rows in (slice(0, 200), slice(200, 200), slice(200, len(X)))
    ]
    expected = found(X, "1h", EXPOSURE if exposed else None)
    assert merged(map(plain, tables)) == merged([expected]) and len(expected) >= 3
    assert monitor.keys == NAMES and monitor.last_time == TIMES[-1].item()


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata", dt.timezone(dt.timedelta(hours=-3))])
@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_tables_have_the_times_and_types_of_their_library(library, zone):
    x = frame(np.full((100, 3), 20)).tz_localize(zone)
    x.iloc[50, 0], x.iloc[-1, 1] = 200, 0
    monitor = fu.Monitor("1h")
    empty, table = (monitor.update(part, library=library) for part in (x[:40], x[40:]))
    assert type(table).__module__.startswith(library)
    empty, table, still_open = map(pa.table, (empty, table, monitor.incidents(library)))
    assert table.column_names[:6] == ["stream", "start", "end", "kind", "count", "expected"]
    # Before version 3, pandas keeps text as objects, which have no type when there are none.
    untyped = ["stream", "kind", "outcome"] if library == "pandas" and pd.__version__ < "3" else []
    assert empty.drop(untyped).schema.types == table.drop(untyped).schema.types and not len(empty)
    assert table["start"].to_pylist() == list(x.index[[50, 99]])
    assert table["start"][0].as_py().utcoffset() == x.index[50].utcoffset()
    assert table["end"].is_null().to_pylist() == [False, True]
    assert still_open.to_pylist() == table.to_pylist()[1:]


def test_event_counts_with_absent_keys_and_periods():
    x = WHOLE + 20
    x[150:170], x[310:, 1] = 0, 0
    log, monitor = log_of(x), fu.Monitor("1h")
    parts = np.searchsorted(TIMES[[100, 160, 315]], log.time, "right")
    with one_warning("starts 20 periods after the monitor's next_time"):
        tables = [monitor.update(counted(part), library="numpy") for _, part in log.groupby(parts)]
    assert merged(map(plain, tables)) == merged([found(x, "1h")])
    assert "db" in monitor.incidents().host.tolist()


def test_a_ratio_of_two_logs():
    requests = 200 + 1000 * (np.arange(len(X)) % 7)[:, None] * np.ones(3, int)
    failures = np.random.default_rng(0).poisson(requests * [0.01, 0, 0.002])
    failures[300, 1] = 40
    table = fu.Monitor("1h").update(
        counted(log_of(failures)), exposure=counted(log_of(requests)), library="numpy"
    )
    assert merged([plain(table)]) == merged([found(failures, "1h", requests)])
    assert table.host.tolist() == ["db"]


def test_elsewhere_absent_keys_and_times_are_missing():
    x, monitor = X.copy(), fu.Monitor("1h")
    x[:100, 0], x[100:130], x[200:260, 2], x[280] = np.nan, np.nan, np.nan, np.nan
    parts = [frame(x)[:100][["cache", "db"]], frame(x)[130:200], frame(x)[200:260][["db", "web"]]]
    parts += [frame(x)[260:].drop(TIMES[280])]
    tables = [plain(monitor.update(part, library="numpy")) for part in parts]
    assert merged(tables) == merged([found(x, "1h")])
    whole = fu.Monitor("1h")
    whole.update(x)
    assert_array_equal(monitor.expected()[NAMES], whole.expected())


def test_rows_of_a_table_and_arrays_that_follow_them():
    x, monitor = frame(), fu.Monitor("1h")
    tables = [monitor.update(x.iloc[row], axis=(), library="numpy") for row in range(150)]
    tables += [monitor.update(X[150:], library="numpy")]
    assert merged(map(plain, tables)) == merged([found(X, "1h")])


def test_streams_on_several_axes_and_levels():
    x = np.full((2, 80, 3), 10)
    x[1, 60, 2] = 99
    monitor = fu.Monitor()
    assert monitor.update(x, axis=1, library="numpy").tolist()[0][:3] == (1, 2, 60)
    assert_allclose(monitor.expected(), np.full((2, 3), 10), 0.02)
    labelled = xr.DataArray(x, {"site": ["n", "s"], "host": NAMES}, ["site", "time", "host"])
    monitor = fu.Monitor()
    monitor.update(labelled[:, :50], axis="time")
    table = monitor.update(labelled[::-1, 50:].transpose("host", "time", "site"), axis="time")
    assert table[["site", "host", "start"]].to_numpy().tolist() == [["s", "cache", 60]]
    assert float(monitor.expected().sel(site="s", host="cache")) == pytest.approx(10, 0.02)
    monitor.forget(monitor.keys[0])
    assert len(monitor.keys) == 5


@pytest.mark.parametrize("start", ["2026-03-01", "2026-09-27"])
def test_seasons_follow_the_local_clock(start):
    times = pd.date_range(start, periods=35 * 48, freq="30min", tz=ZoneInfo("Europe/Berlin"))
    rates = np.where((times.hour >= 9) & (times.hour < 17), 900, 100)
    x = pd.Series(np.random.default_rng(0).poisson(rates), times)
    local, universal = (fu.Monitor("30min").update(counts) for counts in (x, x.tz_convert("UTC")))
    late = times[21 * 48]
    assert not (local.start > late).any() and (universal.start > late).any()


@pytest.mark.parametrize(("every", "frequency"), [("1D", "D"), ("1mo", "MS"), ("1mo", "ME")])
def test_calendar_steps_with_gaps(every, frequency):
    times = pd.date_range("2010-01-01", periods=120, freq=frequency, tz="America/Santiago")
    x = pd.Series(np.where(np.arange(120) == 110, 500, 50.0), times)
    gappy, masked = fu.Monitor(every), fu.Monitor(every)
    table = gappy.update(x.drop(times[70:75]))
    assert table.equals(masked.update(x.mask(times.isin(times[70:75]))))
    assert table.start.tolist() == [times[110]] and pickle.dumps(gappy) == pickle.dumps(masked)


def test_a_step_that_is_probably_wrong_warns():
    with one_warning("one step of 5min apart"):
        fu.Monitor("5min").update(frame())


def test_forgetting_leaves_the_others_as_they_were():
    monitor, alone = fu.Monitor("1h"), fu.Monitor("1h")
    x = frame()
    x.iloc[190:200] = 10**7
    monitor.update(x[:200]), alone.update(x[:200][["db", "cache"]])
    assert len(monitor.incidents()) == 3
    monitor.forget("web")
    assert pickle.dumps(monitor) == pickle.dumps(alone)
    assert monitor.update(x[200:]).equals(alone.update(x[200:]))
    monitor.forget(monitor.keys)
    assert monitor.keys == [] and monitor.incidents().empty and not len(monitor.expected())


@pytest.mark.slow
def test_keys_come_and_go_without_a_leak():
    monitor, sizes = fu.Monitor("1h"), []
    tracemalloc.start()
    for turn in range(40):
        names = [f"{key:05}" for key in range(turn * 50, turn * 50 + 200)]
        monitor.update(pd.DataFrame(np.ones((2, 200)), columns=names), library="numpy")
        monitor.forget(names[:50])
        if turn in (10, 39):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert len(monitor.keys) == 150 and sizes[1] < 1.2 * sizes[0]


@pytest.mark.parametrize("shape", [(0,), (0, 3), (5, 0), (1,), (2, 1)])
def test_nearly_empty_input(shape):
    monitor = pickle.loads(pickle.dumps(fu.Monitor("1s")))
    assert not len(monitor.incidents("numpy")) and not monitor.expected().size
    assert not len(monitor.update(np.ones(shape), library="numpy"))
    expected = pickle.loads(pickle.dumps(monitor)).expected()
    assert expected.shape == shape[1:] and np.isnan(expected).all()


@pytest.mark.parametrize("wrap", [sparse.csr_array, sparse.csc_matrix, np.ndarray.tolist])
def test_other_forms_of_an_array(wrap):
    assert merged([found(wrap(WHOLE), "1h")]) == merged([found(WHOLE, "1h")])


def test_a_poll_without_any_event_is_zeros():
    log, monitor = log_of(np.full((100, 3), 50)), fu.Monitor("1h")
    monitor.update(counted(log))
    table = monitor.update(counted(log, start=TIMES[100], end=TIMES[102]))
    assert sorted(table.host) == sorted(NAMES) and set(table.kind) == {"dip"}
    assert monitor.last_time == TIMES[101].item()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago"])
@pytest.mark.parametrize("every", ["6h", "1D", "1mo"])
def test_a_period_that_is_not_over_is_held_back_but_a_short_one_is_not(every, zone):
    times = pd.date_range("2026-01-01", "2026-10-01", freq="h", tz=zone)
    log, monitor = pd.DataFrame({"time": times, "host": "a", "n": 9}), fu.Monitor(every)
    whole, cut = counted(log, every), counted(log, every, end=times[999] + pd.Timedelta("1min"))
    assert monitor.update(cut).empty and monitor.next_time == cut.times[-1]
    for short in np.flatnonzero(whole.lengths < 1):
        assert fu.Monitor(every).update(counted(log, every, end=whole.times[short + 1])).empty
    assert whole.lengths.min() < 1
