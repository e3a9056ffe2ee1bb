"""Periods that a log covers only in part, and periods of unequal length."""

import datetime as dt
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from tests.helpers import assert_same_fit
from tests.optional import pd, pl

by_key_or_not = pytest.mark.parametrize("by", [None, "host"])
families = pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
FITS = {
    "fit": fu.fit,
    "rolling": lambda x, family: fu.fit_rolling(x, 8, family, min_count=6),
    "seasonal": lambda x, family: fu.fit_seasonal(x, 2, family),
    "cycles": lambda x, family: fu.fit_seasonal(x, 2, family, cycles=4, min_count=3),
}


def steady(start, end, step="1min", rate=100, zone=None):
    times = pd.date_range(start, end, freq=step, tz=zone, inclusive="left").repeat(2)
    counts = np.random.default_rng(0).poisson(rate, len(times))
    return pd.DataFrame({"time": times, "host": ["db", "web"] * (len(times) // 2), "n": counts})


def counted(log, every="1h", **options):
    return pickle.loads(pickle.dumps(fu.count_events(log, "time", every, column="n", **options)))


def flagged_periods(result, counts, alternative="two-sided"):
    """The three ways to ask must agree."""
    flags = np.asarray(result.outliers(counts, 1e-6, alternative))
    assert_array_equal(flags, np.asarray(result.pvalues(counts, alternative)) <= 1e-6)
    assert len(result.flagged(counts, 1e-6, alternative)) == flags.sum()
    return np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1)).tolist()


@by_key_or_not
@families
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_partial_period_can_be_too_high_but_not_too_low(fit, family, by):
    log = steady("2026-03-01 00:50", "2026-03-03 00:10")
    counts = counted(log, by=by)
    assert np.asarray(counts).sum() == log["n"].sum()
    assert np.flatnonzero(counts.partial).tolist() == [0, 48]
    result, hidden = fit(counts, family), np.ma.array(np.asarray(counts))
    hidden[[0, -1]] = np.ma.masked
    assert_same_fit(result, fit(hidden, family))
    assert flagged_periods(result, counts) == flagged_periods(result, counts, "less") == []

    log.loc[log["time"].between("2026-03-02 06:00", "2026-03-02 06:59"), "n"] = 0
    log.loc[len(log) - 1, "n"] = 10**6
    counts = counted(log, by=by)
    assert flagged_periods(result, counts) == [30, 48]
    assert flagged_periods(result, counts, "less") == [30]
    assert flagged_periods(result, counts, "greater") == [48]


@by_key_or_not
def test_partial_periods_are_left_out_of_every_summary(by):
    log = steady("2026-03-01 00:50", "2026-03-01 04:10")
    counts, whole = counted(log, by=by), counted(log, by=by, partial="drop")
    assert whole.shape[0] == 3 and not whole.partial.any()
    assert_array_equal(fu.umed(counts), fu.umed(whole))
    assert_same_fit(fu.fit(counts, axis=None), fu.fit(whole, axis=None))
    assert_same_fit(fu.fit(counts, exposure=2), fu.fit(whole, exposure=2))
    assert_same_fit(fu.fit(counts, exposure=counts), fu.fit(whole, exposure=whole))
    if by:  # across the keys, each period is a stream like any other
        assert_same_fit(fu.fit(counts, axis=1), fu.fit(np.asarray(counts), axis=1))


@pytest.mark.parametrize("make", [lambda log: log, lambda log: pl.from_pandas(log).lazy()])
@pytest.mark.parametrize(
    ("times", "options", "partial"),
    [
        (["00:00", "01:00", "02:00"], {}, [0, 0, 0]),
        (["00:00", "01:30", "02:00"], {}, [0, 0, 1]),
        (["00:01", "02:00"], {}, [1, 0, 1]),
        (["00:01", "02:01"], {"start": "2026-03-01", "end": "2026-03-01 03:00"}, [0, 0, 0]),
        (["00:00", "02:00"], {"end": "2026-03-01 02:30"}, [0, 0, 1]),
        (["00:30"], {}, [1]),
    ],
)
def test_which_periods_are_whole(make, times, options, partial):
    log = pd.DataFrame({"time": pd.to_datetime([f"2026-03-01 {t}" for t in times]), "n": 1})
    assert counted(make(log), **options).partial.tolist() == partial


@by_key_or_not
@families
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_day_of_25_hours_is_no_outlier(fit, family, by):
    log = steady("2026-10-01", "2026-11-10", "1h", 5000, "Europe/Berlin")
    counts = counted(log, "1D", by=by, end="2026-11-10")
    assert counts.lengths[24] == 25 / 24
    result = pickle.loads(pickle.dumps(fit(counts, family)))
    assert flagged_periods(result, counts) == []
    log.loc[log["time"].dt.date == dt.date(2026, 10, 25), "n"] -= 1000
    assert flagged_periods(result, counted(log, "1D", by=by, end="2026-11-10")) == [24]


@by_key_or_not
@families
def test_a_fit_of_equal_days_allows_for_a_later_long_one(family, by):
    log = steady("2026-09-01", "2026-11-10", "1h", 5000, "Europe/Berlin")
    result = fu.fit(counted(log, "1D", by=by, end="2026-10-20"), family)
    later = counted(log, "1D", by=by, start="2026-10-20", end="2026-11-10")
    assert flagged_periods(result, later) == []
    assert flagged_periods(result, np.asarray(later)) == [5]


def test_months_have_their_lengths_as_the_exposure_unless_one_is_given():
    log = pd.DataFrame({"time": pd.date_range("2026-01-01", "2026-12-31").date, "n": 5000})
    counts = counted(log, "1mo")
    result, given = (fu.fit(counts, "poisson", exposure=e) for e in (None, counts.lengths))
    assert result.n == 12 and flagged_periods(result, counts) == []
    assert result.estimate == given.estimate == pytest.approx(5000 * 30.436875, 1e-4)
    assert result.thresholds() == given.thresholds(exposure=1)
    assert_allclose(result.pvalues(155_000), given.pvalues(155_000, exposure=1))
    assert_allclose(fu.fit(counts, exposure=1).estimate, fu.fit(np.asarray(counts)).estimate)
    for options in ({"family": "zero-truncated-poisson"}, {"method": "ql"}):
        with pytest.raises(ValueError, match=r"differ in length.*np\.asarray\(x\)"):
            fu.fit(counts, **options)
    with pytest.raises(ValueError, match="usual period"):
        result.pvalues(1, exposure=dt.timedelta(days=1))


@pytest.mark.parametrize("exposed", [False, True])
def test_a_monitor_waits_for_the_rest_of_a_last_period(exposed):
    log = steady("2026-03-01 00:50", "2026-03-05 00:00")
    log.loc[log["time"].between("2026-03-04 06:00", "2026-03-04 06:59"), "n"] = 0

    def poll(monitor, now):
        counts = counted(log[log["time"] < now], by="host", start=monitor.next_time)
        options = {"exposure": np.full(counts.shape, 2.0)} if exposed else {}
        assert monitor.bands(counts, **options).expected.shape == counts.shape
        return monitor.update(counts, **options)["start"].tolist()

    monitor, at_once = fu.Monitor("1h"), fu.Monitor("1h")
    polls = pd.date_range("2026-03-03 23:10", "2026-03-04 09:10", freq="25min")
    starts = [start for now in polls for start in poll(monitor, now)]
    assert set(starts) == set(poll(at_once, polls[-1])) == {pd.Timestamp("2026-03-04 06:00")}
    assert monitor.next_time == at_once.next_time == pd.Timestamp("2026-03-04 09:00")
    assert monitor.expected().equals(at_once.expected())
