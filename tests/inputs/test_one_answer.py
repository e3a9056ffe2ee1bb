"""One random table gives one answer in every library, and that is what plain Python finds."""

import datetime as dt
import pickle
import uuid
from collections import Counter, defaultdict
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from fastumed._inputs.long import LongTable
from tests.optional import dd, duckdb, optional, pa, pd, pl

dask = optional("dask")

AUTUMN = dt.datetime(2026, 10, 25, tzinfo=dt.UTC)  # Berlin's clock shows 02:00 now and in an hour
# Each kind's type, and three keys in their order.
KEYS = {
    "text": (pa.string(), ["", "Web", "web"]),
    "long text": (pa.large_string(), ["é" * 9 + end for end in ("", "a", "b")]),
    "views": (pa.string_view(), ["a", "a" * 13, "a" * 40]),
    "bytes": (pa.binary(), [b"", b"\0", b"\xff"]),
    "categories": (pa.dictionary(pa.int8(), pa.string()), ["a", "b", "c"]),
    "small integers": (pa.int8(), [-128, 0, 127]),
    "large integers": (pa.int64(), [-(2**63), 2**53, 2**53 + 1]),
    "unsigned": (pa.uint64(), [5, 2**63 + 5, 2**64 - 1]),
    "floats": (pa.float64(), [-1.5, 0.0, 1e300]),
    "booleans": (pa.bool_(), [False, True]),
    "decimals": (pa.decimal128(9, 2), [Decimal("-0.10"), Decimal("1.50"), Decimal("2.00")]),
    "short decimals": (pa.decimal32(9, 2), [Decimal("-0.10"), Decimal("1.50"), Decimal("2.00")]),
    "dates": (pa.date32(), [dt.date(1600, 1, 1), dt.date(2026, 3, 1), dt.date(9999, 12, 31)]),
    "times": (pa.timestamp("us"), [dt.datetime(year, 12, 31) for year in (1969, 2026, 9999)]),
    "zoned times": (
        pa.timestamp("us", "Europe/Berlin"),
        [AUTUMN + dt.timedelta(hours=hours) for hours in range(3)],
    ),
    "times of day": (pa.time64("us"), [dt.time(0), dt.time(9, 30), dt.time(23, 59, 59, 999_999)]),
    "durations": (pa.duration("us"), [dt.timedelta(seconds=seconds) for seconds in (0, 1, 600)]),
    "UUIDs": (pa.uuid(), [uuid.UUID(int=number) for number in (1, 2**64, 2**127)]),
}
TIMES = [
    (pa.timestamp("s"), "1h"),
    (pa.timestamp("ms", "UTC"), "1D"),
    (pa.timestamp("us", "Europe/Berlin"), "1h"),
    (pa.timestamp("ns", "Asia/Kolkata"), "1h"),
    (pa.timestamp("us", "America/Santiago"), "1D"),
    (pa.date32(), "1D"),
    (pa.date64(), "1D"),
]
LENGTH = 48  # periods


def in_pandas(table):
    """In the dtypes that pandas' users have, with Python's integers where there are nulls."""
    return table.to_pandas(integer_object_nulls=True)


def arrow_dtype(kind):
    return None if kind == pa.string_view() else pd.ArrowDtype(kind)  # pandas has no use of views


def in_duckdb(table):
    connection = duckdb.connect(config={"threads": 1})
    connection.execute(f"SET TimeZone = '{getattr(table['time'].type, 'tz', None) or 'UTC'}'")
    in_duckdb.connection = connection  # which must outlive its relations
    return connection.from_arrow(table)


def in_dask(table):
    with dask.config.set({"dataframe.convert-string": False}):  # or Dask makes text of all objects
        return dd.from_pandas(in_pandas(table), 3, sort=False)


HOLDERS = {
    "pandas": in_pandas,
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=arrow_dtype),
    "polars": lambda table: pl.from_arrow(table),
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
    "Arrow": lambda table: table,
    "DuckDB": in_duckdb,
    "Dask": in_dask,
}


def value_of(key, kind):
    """A key of any library, as `KEYS` has it."""
    if key is None or pd.isna(key) is True:
        return None
    if isinstance(key, np.generic):
        key = key.astype(f"{key.dtype.kind}8[us]") if key.dtype.kind in "mM" else key
        key = key.item()
    if kind == "UUIDs":  # which polars holds as bytes, and DuckDB hands over as text
        return uuid.UUID(bytes=key) if isinstance(key, bytes) else uuid.UUID(str(key))
    if isinstance(key, pa.MonthDayNano):  # as DuckDB hands durations over
        return dt.timedelta(key.days, microseconds=key.nanoseconds // 1000)
    if kind == "dates" and isinstance(key, dt.datetime):
        return key.date()
    return key.astimezone(dt.UTC) if kind == "zoned times" else key


def column(result, name):
    """It names neither polars nor Dask, which may be absent."""
    for evaluate in ("collect", "compute"):
        result = getattr(result, evaluate)() if hasattr(type(result), evaluate) else result
    return result[name].to_pylist() if isinstance(result, pa.Table) else result[name].to_list()


def key_column(values, dtype, places):
    is_view = dtype == pa.string_view()  # from which Arrow cannot take rows
    return pa.array(values, pa.string() if is_view else dtype).take(places).cast(dtype)


def random_table(kind, time_type, every, rng):
    """Shuffled rows in three chunks, and the counts of each key, of which one has a spike."""
    dtype, values = KEYS[kind]
    values = [*values, None][: len(values) + rng.integers(2)]
    keys = [(value, site) for value in values for site in ("north", None)]
    counts = rng.poisson(rng.uniform(5, 50, len(keys)), (LENGTH, len(keys)))
    spiked = rng.integers(len(keys))
    counts[-1, spiked] += 1000
    zone = getattr(time_type, "tz", None)
    first = dt.datetime(2026, 10, 24) if every == "1h" else dt.datetime(2026, 4, 6)
    starts = pd.date_range(first, periods=LENGTH, freq=every, tz=zone and ZoneInfo(zone))
    periods, streams = np.divmod(rng.permutation(counts.size), len(keys))
    columns = {
        "row": np.arange(counts.size),
        "time": pa.array(starts[periods]).cast(time_type),
        "key": key_column(values, dtype, streams // 2),
        "site": pa.array([keys[stream][1] for stream in streams], pa.string()),
        "n": counts[periods, streams],
    }
    table, (early, late) = pa.table(columns), np.sort(rng.integers(0, counts.size, 2))
    table = pa.concat_tables([table[:early], table[early:late], table[late:]])
    return table, keys, counts, spiked, list(zip(periods, streams, strict=True))


@pytest.mark.parametrize("kind", KEYS)
@settings(max_examples=max(settings().max_examples // 30, 1))
@given(st.data())
def test_every_library_gives_the_answer_of_plain_python(kind, data):
    rng = np.random.default_rng([list(KEYS).index(kind), data.draw(st.integers(0, 999))])
    time_type, every = TIMES[rng.integers(len(TIMES))]
    table, keys, counts, spiked, cells = random_table(kind, time_type, every, rng)
    expected, by = fu.fit(counts, "poisson"), ["key", "site"]
    flags = expected.outliers(counts)
    assert flags[-1, spiked]

    def keys_in(pairs):
        return [(value_of(key, kind), value_of(site, "text")) for key, site in pairs]

    def keys_of(result):
        return keys_in(zip(column(result, "key"), column(result, "site"), strict=True))

    for name, hold in HOLDERS.items():
        frame = hold(table)
        with dask.config.set(scheduler="sync"):
            fits = fu.fit_frame(frame, "n", by=by)
            assert keys_of(fits) == keys, name
            assert_array_equal(column(fits, "estimate"), expected.estimate, name)

            flagged = fu.flag_frame(frame, "n", "poisson", by=by)
            rows = [row for row, cell in enumerate(cells) if flags[cell]]
            assert column(flagged, "row") == rows, name
            assert keys_of(flagged) == [keys[cells[row][1]] for row in rows], name

            events = fu.count_events(frame, "time", every, by=by, column="n")
            assert keys_in(events.keys) == keys and not events.partial.any(), name
            assert_array_equal(events, counts, name)

            monitor = fu.Monitor(every, seasons=())
            incidents = monitor.update(frame, time="time", by=by, column="n")
        assert keys_of(incidents) == [keys[spiked]], name
        assert column(incidents, "count") == [counts[-1, spiked]], name
        assert Counter(keys_in(pickle.loads(pickle.dumps(monitor)).keys)) == Counter(keys), name


@pytest.mark.parametrize("every", ["7min", "1h", "1D", "1mo"])
@pytest.mark.parametrize("limits", [{}, {"start": "2026-10-24 03:07", "end": "2026-10-26 01:30"}])
@pytest.mark.parametrize("holder", ["lazy polars", "DuckDB", "Dask"])
def test_a_lazy_log_in_many_batches_gives_the_counts_of_the_whole(
    holder, limits, every, monkeypatch
):
    monkeypatch.setattr("fastumed._inputs.libraries.engines.BATCH", 50)
    rng = np.random.default_rng(0)
    seconds = AUTUMN.timestamp() + np.sort(rng.integers(-200_000, 200_000, 1000))
    columns = {
        "time": pa.array(seconds.astype(np.int64), pa.timestamp("s", "Europe/Berlin")),
        "key": pa.array(np.arange(1000) // 300 + rng.integers(0, 3, 1000), mask=seconds % 9 == 0),
        "n": rng.integers(0, 9, 1000) / 2,
    }
    table = pa.table(columns)
    found, whole = (
        fu.count_events(log, "time", every, by="key", column="n", **limits)
        for log in (HOLDERS[holder](table), table)
    )
    assert_array_equal(found, whole)
    assert [time.timestamp() for time in found.times] == [time.timestamp() for time in whole.times]
    assert_array_equal(found.partial, whole.partial)
    if not limits:
        sums = defaultdict(int)
        for row in table.to_pylist():
            sums[row["key"]] += row["n"]
        keys = [value_of(key, "") for key in found.keys]
        assert dict(zip(keys, np.asarray(found).sum(axis=0), strict=True)) == sums


@pytest.mark.parametrize("holder", ["lazy polars", "Dask"])
def test_a_lazy_log_is_never_held_whole(holder, monkeypatch):
    """Each batch has rows of every period and key, so its own totals are nearly as many."""
    monkeypatch.setattr("fastumed._inputs.libraries.engines.BATCH", 500)
    rng, sizes, read = np.random.default_rng(0), [], LongTable.__init__
    monkeypatch.setattr(LongTable, "__init__", lambda *at: sizes.append(len(at[1])) or read(*at))
    hours, keys = rng.integers(0, 20, (2, 25_000))
    log = pd.DataFrame({"time": hours.astype("M8[h]").astype("M8[us]"), "key": keys})
    lazy = dd.from_pandas(log, 50) if holder == "Dask" else pl.from_pandas(log).lazy()
    with dask.config.set(scheduler="sync"):
        counts = fu.count_events(lazy, "time", "1h", by="key")
    assert_array_equal(counts, np.bincount(20 * hours + keys).reshape(20, 20))
    assert 500 <= max(sizes) <= len(log) / 10


@pytest.mark.parametrize("n_keys", [3, 3000, 40_000])
@pytest.mark.parametrize("kind", ["integers", "hashed", "text", "views", "categories"])
def test_threads_change_no_bit(kind, n_keys, monkeypatch):
    monkeypatch.setattr("fastumed._streams.counting_sort.PIECE", 1000)
    monkeypatch.setattr("fastumed._inputs.logs.totals._BLOCK", 1000)
    rng, size = np.random.default_rng(0), 60_000
    numbers = rng.integers(0, n_keys, size)
    keys = pa.array(numbers * 10**12 if kind == "hashed" else numbers)
    if kind in ("text", "views", "categories"):
        keys = pa.array([f"{number:05}" * (1 + number % 5) for number in numbers.tolist()])
        keys = keys.dictionary_encode() if kind == "categories" else keys
        keys = keys.cast(pa.string_view()) if kind == "views" else keys
    hours, exposure = rng.integers(0, 9, size), rng.lognormal(0, 1, size)
    columns = {"key": keys, "n": rng.poisson(9 * exposure), "e": exposure}
    table = pa.table(columns | {"time": hours.astype("M8[h]").astype("M8[s]")})
    table = pa.Table.from_batches(table.to_batches(7001))
    results = [
        (
            fu.fit_frame(table, "n", by="key", exposure="e", method="mle", workers=workers),
            fu.flag_frame(table, "n", "poisson", by="key", workers=workers),
            np.asarray(fu.count_events(table, "time", "1h", by="key", column="e", workers=workers)),
        )
        for workers in (1, 3)
    ]
    (fits, flags, sums), other = results
    assert fits.equals(other[0]) and flags.equals(other[1]) and len(flags)
    assert_array_equal(sums, other[2])
    _, streams = np.unique(numbers, return_inverse=True)
    rates = np.bincount(streams, columns["n"]) / np.bincount(streams, exposure)
    assert_allclose(fits["estimate"], rates, 1e-9)
    plain = np.zeros_like(sums)
    np.add.at(plain, (hours, streams), exposure)
    assert_array_equal(sums, plain)


@pytest.mark.parametrize("holder", ["pandas", "polars", "Arrow"])
def test_rows_that_several_threads_gather_keep_their_order_and_types(holder, monkeypatch):
    monkeypatch.setattr("fastumed._streams.counting_sort.PIECE", 4)
    levels = pa.DictionaryArray.from_arrays(np.arange(400) // 200, ["z", "a", "m"], ordered=True)
    counts = np.where(np.arange(400) % 10, 5, 900)
    frame = HOLDERS[holder](pa.table({"key": levels, "row": np.arange(400), "n": counts}))
    one, three = (fu.flag_frame(frame, "n", "poisson", by="key", workers=n) for n in (1, 3))
    assert three.equals(one) and column(three, "row") == list(range(0, 400, 10))
    if holder == "pandas":
        pd.testing.assert_frame_equal(three[frame.columns], frame.take(three["row"]))
