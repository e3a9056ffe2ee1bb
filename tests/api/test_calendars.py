"""Months, years, business days, clock changes, and exposures that are lengths of time."""

import datetime as dt
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from tests.helpers import assert_same_fit, one_warning
from tests.optional import da, optional, pa, pd, pl

units = optional("astropy.units")


def dated(values, freq, start="2019-01-01", **options):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq, **options))


def is_calm(result, x):
    scored = result.pvalues(x, "two-sided")
    return scored.notna().any() and not (scored < 1e-4).any()


@pytest.mark.parametrize("freq", ["MS", "ME", "BME"])
@pytest.mark.parametrize(
    "period", [12, "1y", "4q", "YS", pd.offsets.YearEnd(), np.timedelta64(1, "Y")]
)
def test_monthly_data_is_scored_by_its_times(freq, period):
    x = dated(np.tile(10 * 2 ** np.arange(12), 5), freq)
    result = pickle.loads(pickle.dumps(fu.fit_seasonal(x[:48], period, "poisson")))
    assert is_calm(result, x) and is_calm(result, x[50:53])
    assert not is_calm(result, x.shift(1).dropna())
    assert_same_fit(fu.fit_rolling(x, "1q", "poisson"), fu.fit_rolling(x, 3, "poisson"))


@pytest.mark.parametrize("period", [5, "1w"])
def test_business_days(period):
    x = dated(np.tile([5, 50, 500, 5000, 50000], 8), "B")
    result = fu.fit_seasonal(x[:30], period, "poisson")
    assert is_calm(result, x[33:])
    with pytest.raises(ValueError, match="business day"):
        result.pvalues(dated([5], "D", "2019-03-02"))


@pytest.mark.parametrize("cycles", [None, 3])
def test_a_year_keeps_to_its_dates(cycles):
    days = dated(np.zeros(4400), "D").index
    x = pd.Series(np.where((days.month == 12) & (days.day == 25), 900, 10), days)
    assert is_calm(fu.fit_seasonal(x, "1y", "poisson", cycles=cycles), x)
    assert not is_calm(fu.fit_seasonal(x, 365, "poisson", cycles=cycles), x)
    weeks = dated(np.zeros(2000), "7D").index
    x = pd.Series(np.rint(200 + 150 * np.sin(weeks.day_of_year / 58.1)), weeks)
    assert is_calm(fu.fit_seasonal(x, "1y", "poisson", cycles=cycles), x)
    assert not is_calm(fu.fit_seasonal(x, 52, "poisson"), x)


def test_a_monthly_season_of_days():
    days = dated(np.zeros(400), "D").index
    x = pd.Series(np.where(days.day == 1, 900, 10), days)
    result = fu.fit_seasonal(x, "1mo", "poisson")
    assert is_calm(result, x) and len(result.estimate) == 31


@pytest.mark.parametrize("options", [{}, {"method": "reweighted"}, {"exposure": 1}])
def test_a_window_of_a_month(options):
    x = dated(np.random.default_rng(0).poisson(9, 130), "D")
    result = fu.fit_rolling(x, "1mo", **options)
    for time in x.index[31:]:
        window = x[(x.index > time - pd.DateOffset(months=1)) & (x.index <= time)]
        assert result.n[time] == len(window)
        assert_allclose(result.estimate[time], fu.fit(window, **options).estimate)


@pytest.mark.parametrize(
    ("zone", "start", "every"),
    [
        ("Europe/Berlin", "2026-03-20", "6h"),
        ("Europe/Berlin", "2026-03-20", "2h"),
        ("Europe/Berlin", "2026-10-20", "2h"),
        ("America/Santiago", "2025-09-01", "12h"),
    ],
)
def test_counts_on_the_local_clock_are_regular(zone, start, every):
    times = dated(np.zeros(24 * 20), "h", start, tz=zone).index
    log = pd.DataFrame({"t": times, "n": np.where(times.hour == 13, 9000, 0)})
    counts = fu.count_events(log, "t", every, column="n")
    result = fu.fit_seasonal(counts, "1D", "poisson")
    assert not result.outliers(counts, alternative="two-sided").any()
    assert (result.estimate > 0).sum() == 1


def test_likely_mistakes_give_one_warning():
    x = dated(np.tile([100] * 5 + [5] * 2, 8), "D")
    with one_warning("gap, from 2019-01-30"):
        fu.fit_seasonal(x.drop(x.index[30]), 7, "poisson", cycles=3)
    with one_warning("out of order"):
        fu.fit_seasonal(x[::-1], 7, "poisson")
    hourly = dated([4] * 72, "h")
    log = pd.DataFrame({"t": hourly.index.repeat(4)})
    for result in (
        fu.fit(hourly, "poisson"),
        fu.fit_seasonal(fu.count_events(log, "t", "1h"), "1D", "poisson"),
    ):
        for daily in (fu.count_events(log[:9], "t", "1D"), hourly.resample("D").sum()):
            with one_warning("step of 1D, but the fit's counts had one of 1h"):
                pickle.loads(pickle.dumps(result)).outliers(daily)


MINUTES = np.array([60, 120, 180], "m8[s]")


@pytest.mark.parametrize(
    "exposure",
    [
        MINUTES,
        MINUTES.astype("m8[m]"),
        MINUTES.tolist(),
        pd.Series(MINUTES),
        pd.to_timedelta(MINUTES),
        pl.Series(MINUTES.astype("m8[ms]")),
        pa.array(MINUTES),
        [60, 120, 180] * units.s,
    ],
)
def test_durations_are_seconds(exposure):
    x = [60, 120, 180]
    result, expected = fu.fit(x, "poisson", exposure=exposure), fu.fit(x, "poisson", exposure=x)
    assert_allclose(result.estimate, expected.estimate)
    result = pickle.loads(pickle.dumps(result))
    for minute in (1 * units.min, dt.timedelta(minutes=1), 60):
        assert_allclose(result.pvalues(70, exposure=minute), expected.pvalues(70, exposure=60))
        assert result.thresholds(exposure=minute) == expected.thresholds(exposure=60)
    with pytest.raises(ValueError, match="cannot be converted"):
        result.pvalues(70, exposure=1 * units.m)


def test_durations_in_other_layouts():
    table = pd.DataFrame({"k": 1, "n": [60, 120, 180], "open": MINUTES})
    expected = fu.fit(table["n"], exposure=table["n"]).estimate
    assert_allclose(fu.fit_frame(table, "n", by="k", exposure="open")["estimate"], expected)
    assert_allclose(fu.fit_ragged([table["n"]], exposure=[MINUTES]).estimate, expected)


def test_refusals_name_a_way_forward():
    x = np.ones((4, 3), int)
    unknown = da.ones(9, chunks=3)
    for call, match in [
        (lambda: fu.fit(x, fu.Binomial(x + 1)), "exposure=trials"),
        (lambda: fu.fit(x, "poisson", exposure=[1, 2, 3]), r"\[None, :\]"),
        (lambda: fu.fit_rolling(x, 2, "poisson").outliers(x[:1]), "append them"),
        (lambda: fu.fit_rolling(x, 2, "poisson", nan_policy="propagate"), "min_count"),
        (lambda: fu.fit_rolling([1, np.nan], 2, "poisson", nan_policy="raise"), "position 1"),
        (lambda: fu.fit_seasonal(unknown[unknown > 0], 2, "poisson"), "compute_chunk_sizes"),
    ]:
        with pytest.raises(ValueError, match=match):
            call()
    with pytest.raises(TypeError, match="exposure must hold numbers or durations, not text"):
        fu.fit([1], "poisson", exposure=["long"])
    assert_array_equal(fu.fit_rolling(x, 2, "poisson", nan_policy="omit").n[-1], 2)


def test_a_pandas_offset_is_a_duration():
    x = pd.Series(np.arange(90) % 7, pd.date_range("2026-01-01", periods=90, freq="1D"))
    for offset, text in [(pd.DateOffset(days=3), "3D"), (pd.DateOffset(months=1), "1mo")]:
        ours, same = (fu.fit_rolling(x, window, min_count=1).estimate for window in (offset, text))
        assert ours.equals(same) and ours.nunique() > 3


@pytest.mark.parametrize("partial", ["drop", "keep"])
def test_a_poll_of_no_time_has_no_periods(partial):
    now = pd.Timestamp("2026-03-02 10:00")
    log = pd.DataFrame({"time": [now - pd.Timedelta("1h"), now], "host": "web"})
    monitor = fu.Monitor("5min")
    monitor.update(fu.count_events(log, "time", "5min", by="host", end=now))
    again = fu.count_events(log, "time", "5min", by="host", start=now, end=now, partial=partial)
    assert again.shape[0] == len(monitor.update(again)) == 0 and monitor.next_time == now
