"""Trouble is seen whatever came before it, and is said to be over only when it is."""

import copy
import datetime as dt
import pickle
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastumed as fu
from studies import hidden_trouble as study
from studies import watchful
from tests.monitor.streams import found
from tests.optional import pd

SLUMP, WEEKENDS, BURSTS, DECLINE, SUCCESSES = study.CASES
SIZES = {SLUMP: 100, WEEKENDS: 1000, BURSTS: 100, DECLINE: 100, SUCCESSES: 1000}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("case", "step"),
    [(BURSTS, 5)] + [(case, step) for case in SIZES if case != BURSTS for step in (15, 60, 1440)],
)
def test_it_sees_what_a_simple_rule_sees(case, step, large):
    streams = 256 if step == 1440 else 64
    seen, false = study.outcome(case, step, 100_000 if large else SIZES[case], streams)
    assert seen >= watchful.LEAST_SEEN and false <= watchful.MOST_FALSE


@pytest.mark.parametrize(("step", "size", "streams"), [(1, 100_000, 64), (15, 1000, 512)])
def test_bursts_are_kept_out_of_the_season_at_other_steps(step, size, streams):
    seen, false = study.outcome(BURSTS, step, size, streams)
    assert seen >= watchful.LEAST_SEEN and false <= watchful.MOST_FALSE


def test_the_sum_that_bursts_leave_does_not_delay_a_fall():
    """Each burst is under the habit's threshold, so it is no incident."""
    x = np.full(3000, 400)
    x[500::50] = 900
    fall = [300] * 12
    delays = []
    for before in ([400] * 3, [620] * 3):
        table = found(np.r_[x, before, fall], seasons=())
        [row] = table[table.start >= len(x)]
        assert row.kind == "fall"
        delays.append(row.start - len(x) - 3)
    assert 0 < delays[1] <= delays[0]


def test_a_box_that_always_has_a_burst_follows_a_change():
    """A mild job runs every hour, and the mornings double."""
    s = study.Streams(5, 1000, 8, np.random.default_rng(0))
    days = s.days(42)
    means = np.where(days * 24 % 1 < 1 / 12, 2400, 1000.0)
    means *= np.where((days > 14) & (days % 1 < 0.25), 2, 1)
    x, monitor = s.counts(means), fu.Monitor("5min")
    monitor.update(x[: -s.day], library="numpy")
    expected = monitor.bands(x[-s.day :]).expected[:72]
    assert np.all(np.abs(expected / 2200 - 1) < 0.25)


def test_an_outage_of_days_that_has_ended_is_not_accepted_for_its_age():
    s = study.Streams(1440, 150, 512, np.random.default_rng(0))
    days = s.days(70)
    table = found(s.counts(np.where((days > 40) & (days < 43), 0, s.means(days))), "1d")
    table = table[table.start == 40]
    at_last = table[table.end == 40 + 13]
    assert len(table) == 512 and np.mean(table.outcome == "recovered") > 0.95
    assert np.mean(at_last.outcome == "recovered") > 0.7


@settings(max_examples=settings().max_examples // 5)
@given(st.integers(0, 2**32), st.sampled_from([15, 60, 1440]), st.sampled_from([1, 0.3]))
def test_any_past_is_forgotten(seed, step, weekend):
    """A few streams are still in an incident, or have lately started anew."""
    s = study.Streams(step, 1000, 64, np.random.default_rng(seed))
    past = study.any_past(s, s.rng.integers(2, 150 if step == 1440 else 30))
    for ratios in study.widths(s, past, weekend):
        assert np.mean(ratios <= study.WIDEST) >= 0.85 and 0.8 < np.median(ratios) < 1.25


@pytest.mark.parametrize(("step", "least"), [(60, 0.98), (1440, 0.97)])
@pytest.mark.parametrize("weekend", [1, 0.3])
def test_nearly_every_past_is_forgotten_on_each_day_of_the_week(step, least, weekend):
    s = study.Streams(step, 1000, 128, np.random.default_rng(0))
    lengths = np.arange(14, 21) * (5 if step == 1440 else 1)
    ratios = [study.widths(s, study.any_past(s, length), weekend)[0] for length in lengths]
    assert np.mean(np.less_equal(ratios, study.WIDEST)) >= least


@pytest.mark.parametrize("days", [16, 17, 18])
def test_a_stale_weekly_season_is_not_scaled_back_and_forth(days):
    s = study.Streams(1, 1000, 8, np.random.default_rng(0))
    rungs = np.geomspace(150, 1e7, days * s.day)[:, None]
    past = s.counts(np.where(np.arange(len(rungs))[:, None] % 40, 100, rungs) + 0 * s.days(days))
    assert np.max(study.widths(s, past, 1)) <= study.WIDEST


@pytest.mark.parametrize("step", [5, 60, 1440])
@pytest.mark.parametrize("factor", [0, 0.2, 0.5, 3, 1e6, np.nan])
def test_every_stream_forgets_a_spell_at_another_level(step, factor):
    s = study.Streams(step, 1000, 64, np.random.default_rng(0))
    days = s.days(154 if step == 1440 else 24)
    past = s.counts(s.means(days, 0.7))
    spell = past[-14 if step == 1440 else -3 * s.day :]
    spell[:] = np.round(spell * factor)
    assert np.max(study.widths(s, past, 0.7)[0]) <= study.WIDEST


@pytest.mark.parametrize("step", [5, 60, 1440])
@pytest.mark.parametrize(("factor", "kind"), [(4, "rise"), (1 / 4, "fall"), (1.7, None)])
def test_a_level_that_moves_far_in_four_weeks_is_reported(step, factor, kind):
    s = study.Streams(step, 1000, 32, np.random.default_rng(0))
    first = 56 if step == 1440 else 21
    days = s.days(first + 28)
    x = s.counts(s.means(days) * factor ** ((days - first) / 28).clip(0))
    table = found(x, f"{step}min")
    table = table[table.start > first * s.day]
    if kind:
        assert len(set(table.stream[table.kind == kind])) == 32 and len(table) <= 3 * 32
    elif step < 1440:  # where a week is only seven values, the sum sees that too
        assert len(table) <= 2


def test_a_drift_is_accepted_as_it_is_reported_against_the_old_level():
    x = np.r_[[9000] * 14 * 288, 9000 * 0.5 ** (np.arange(14 * 288) / 2016)].round()
    monitor = fu.Monitor("5min")
    [row] = monitor.update(x, library="numpy")
    assert (row.kind, row.outcome, row.end, row.last) == ("fall", "accepted", row.start, row.start)
    assert row.expected == pytest.approx(9000, 0.05) and 2500 < row["count"] == row.peak < 4500
    assert row.excess == pytest.approx(row["count"] - row.expected) and row.score > 12
    assert not len(monitor.incidents("numpy"))
    assert monitor.update([x[-1] // 2], library="numpy").kind.tolist() == ["dip"]
    assert not len(found(x, min_change=0.9)) and not len(found(x, alternative="greater"))


def test_failures_are_not_mistaken_for_trials():
    """A rate near 1 whose counts pass their exposure varies as Poisson's do."""
    rng = np.random.default_rng(0)
    for rate in (0.5, 0.75, 0.9, 0.999, 1.02):
        x = rng.poisson(1000 * rate, (4000, 32))
        x[-1] //= 2
        starts = found(x, exposure=1000).start
        assert np.sum(starts == 3999) == 32 and len(starts) <= 32 + 4


def test_events_a_second_are_not_mistaken_for_successes():
    """Their rate swings up to 0.8, so no count passes its 300 seconds."""
    rates = 0.5 + 0.3 * np.sin(2 * np.pi * np.arange(28 * 288) / 288)
    x = np.random.default_rng(0).poisson(300 * rates[:, None], (len(rates), 32))
    x[-1] //= 4
    starts = found(x, exposure=300).start
    assert np.sum(starts == len(x) - 1) == 32 and np.sum(starts > 3 * 288) <= 32 + 8


def test_the_limits_of_successes_are_exact_and_keep_the_least_change():
    monitor = fu.Monitor("5min")
    monitor.update(np.random.default_rng(0).binomial(1000, 0.999, 2000), exposure=1000)
    [expected], [low], _ = monitor.bands([0], exposure=1000)
    assert expected == pytest.approx(999, abs=0.5) and low == pytest.approx(0.95 * 999, abs=1)
    for count, opens in [(np.floor(low), 1), (np.ceil(low), 0)]:
        table = copy.deepcopy(monitor).update([count], exposure=1000, library="numpy")
        assert len(table) == opens and np.allclose(table.excess, count - expected, atol=0.01)


@pytest.mark.parametrize("step", [5, 15, 60])
@pytest.mark.parametrize("size", [100, 1000])
def test_a_quiet_night_is_no_recovery(step, size):
    s = study.Streams(step, size, 64, np.random.default_rng(0))
    days = s.days(35)
    means = size * (0.01 + np.cos(2 * np.pi * days).clip(None, 0) ** 2)
    for hours, outcome in [(9999, "accepted"), (8, "recovered")]:
        is_halved = (days > 21.4) & (days < 21.4 + hours / 24)
        table = found(s.counts(np.where(is_halved, means / 2, means)), f"{step}min")
        table = table[table.start > 21 * s.day]
        assert np.sum(table.outcome == outcome) >= 62 and len(table) <= 64 + 12
        if outcome == "recovered":  # by the next noon
            assert np.quantile(table.end, 0.9) < 22.5 * s.day


def test_a_broken_service_that_vanishes_is_still_broken_when_it_returns():
    errors = np.repeat([10, 500, np.nan, 500, 10], [1000, 6, 3000, 20, 40])
    x, monitor = pd.DataFrame({"pay": errors, "idle": 3.0}), fu.Monitor("5min", expire="1h")
    x.loc[1000:, "idle"] = np.nan
    [opened] = monitor.update(x[:4000], exposure=1000, library="numpy")
    assert (opened.start, opened.outcome, monitor.keys) == (1000, "", ["pay"])
    assert not len(monitor.update(x[4000:4026], exposure=1000))
    assert monitor.incidents("numpy").last.tolist() == [4025]
    assert monitor.expected()["pay"] == pytest.approx(0.01, 0.05)
    [closed] = monitor.update(x[4026:], exposure=1000, library="numpy")
    assert (closed.start, closed.outcome) == (1000, "recovered")
    monitor.update(x[1006:1020], exposure=1000)
    assert monitor.keys == []


@pytest.mark.parametrize(("alternative", "keys"), [("greater", []), ("less", ["pod"])])
def test_only_an_incident_that_is_reported_keeps_a_stream(alternative, keys):
    monitor = fu.Monitor("5min", alternative=alternative, expire="1h")
    table = monitor.update(pd.DataFrame({"pod": [50] * 100 + [0] * 5 + [np.nan] * 20}))
    assert monitor.keys == keys == table.stream.tolist() and table.end.isna().all()
    assert pickle.loads(pickle.dumps(monitor)).incidents().stream.tolist() == keys


@pytest.mark.parametrize("start", ["2026-03-01", "2026-09-27"])
@pytest.mark.parametrize("given_in", ["UTC", "Asia/Kolkata", None])
def test_seasons_follow_the_named_clock(start, given_in):
    times = pd.date_range(start, periods=42 * 96, freq="15min", tz="Europe/Berlin")
    rates = np.where((times.hour >= 9) & (times.hour < 17), 900, 100)
    rates[-50] = 0
    x = pd.DataFrame(np.random.default_rng(0).poisson(rates[:, None], (len(times), 8)), times)
    moved, late = x.tz_convert(given_in), 21 * 96
    counts = []
    for zone in ("Europe/Berlin", None):
        monitor = fu.Monitor("15min", timezone=zone)
        monitor.update(moved[:late])
        monitor = pickle.loads(pickle.dumps(monitor))
        table = monitor.update(moved[late:])
        assert monitor.timezone == zone and table.start.eq(moved.index[-50]).sum() == 8
        counts.append(len(table) - 8)
    assert counts[0] <= 1 and counts[1] >= 8 * 4


def test_a_zone_is_checked():
    assert fu.Monitor("1h", timezone=ZoneInfo("Asia/Tokyo")).timezone == "Asia/Tokyo"
    assert not len(fu.Monitor("1h", timezone=dt.UTC).status("numpy"))
    for every, zone, message in [
        ("1h", "Mars", "Mars"),
        (None, "UTC", "a step"),
        ("1h", 2, "name"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fu.Monitor(every, timezone=zone)
    with pytest.raises(ValueError, match="x has no times"):
        fu.Monitor("1h", timezone="UTC").update([1, 2])
