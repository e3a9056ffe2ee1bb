"""Whatever its past, and whatever is already open, a monitor sees new trouble."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastumed as fu
from studies import watchful
from tests.monitor.streams import found

CASES = [case for step in (5, 60) for case in watchful.cases(step)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))
def test_it_is_watchful_and_quiet(case):
    seen, false = watchful.outcome(case, 64, first_hour=CASES.index(case) * 7 % 24)
    assert min(seen) >= watchful.LEAST_SEEN and false <= case.most_false


def garbage(rng, length, streams):
    """Spells and glitches of every size, and ladders that would build a habit."""
    pool = np.array([0, 0, 1, 7, 30, 300, 3000, 1e6, 2**32, 2.0**63, 1e300, np.nan])
    spells = rng.choice([1, 1, 3, 30, length // 20, length // 3], 200)
    x = np.repeat(rng.choice(pool, (200, streams)), spells, axis=0)[:length]
    bursty = rng.poisson(100 * rng.lognormal(0, rng.uniform(0, 2, streams), x.shape))
    glitchy = np.where(rng.random(x.shape) < 0.02, 2**32, rng.poisson(100, x.shape))
    ladder = np.where(np.arange(len(x))[:, None] % 40, 100, np.geomspace(150, 1e7, len(x))[:, None])
    kind = np.arange(streams) % 8
    return np.select([kind == 0, kind == 1, kind == 2], [bursty, glitchy, ladder.round()], x)


@settings(max_examples=settings().max_examples // 5)
@given(st.integers(0, 2**32), st.sampled_from([12, 96, 24, 288]), st.booleans())
def test_no_past_blinds_it(seed, day, follows_the_day):
    rng, monitor = np.random.default_rng(seed), fu.Monitor(f"{1440 // day}min")
    monitor.update(garbage(rng, rng.integers(20, 30 * day), 64), library="numpy")
    ticks = np.arange(28 * max(day, 24) + 2)  # a step over an hour needs as many values as that
    means = 100 * (1.5 - follows_the_day * np.cos(2 * np.pi * ticks / day))
    x = rng.poisson(rng.gamma(100, means[:, None] / 100, (len(means), 64)))
    monitor.update(x[:-2], library="numpy")
    assert len(monitor.incidents("numpy")) <= 2
    for trouble, kinds in [(0 * x[-2:], {"dip", "fall"}), (10 * x[-2:-1], {"spike"})]:
        table = copy.deepcopy(monitor).update(trouble, library="numpy")
        assert {row.stream for row in table if row.kind in kinds} == set(range(64))


def test_leading_zeros_change_nothing():
    x = np.random.default_rng(0).poisson(100, 1000)
    x[:24], x[700:712], x[900] = 0, 0, 1000
    assert found(x, "1h")[["start", "kind"]].tolist() == [(700, "dip"), (900, "spike")]


def test_a_doubled_value_is_found_on_the_fourth_day():
    means = 1000 * (1.3 - np.cos(2 * np.pi * np.arange(3 * 288 + 145) / 288))
    x = np.random.default_rng(0).poisson(means[:, None], (len(means), 64))
    x[-1] *= 2
    assert np.sum(found(x).start == len(x) - 1) == 64


@pytest.mark.parametrize("day", [4, 11])
@pytest.mark.parametrize(("rate", "factor", "hours"), [(40, 1.5, 6), (4, 2, 6), (4, 0, 1)])
def test_the_swing_of_the_first_days_leaves_no_wander(day, rate, factor, hours):
    start = day * 288 + 108
    means = rate * (1.5 - np.cos(2 * np.pi * np.arange(start + 12 * hours) / 288))
    means[start:] *= factor
    x = np.random.default_rng(0).poisson(means[:, None], (len(means), 64))
    table = fu.Monitor("5min").update(x, library="numpy")
    assert len(set(table.stream[table.start >= start])) >= 58
    assert np.sum((table.start >= 3 * 288) & (table.start < start)) <= 3


def test_an_offices_empty_day_is_seen_after_months():
    days = (np.arange(119 * 96) + 0.5) / 96
    means = watchful.SHAPES["office"](days, 15) * (days // 1 != 114)
    starts = found(np.random.default_rng(0).poisson(means[:, None], (len(days), 32)), "15min").start
    assert np.sum(starts // 96 == 114) == 32 and np.sum(starts > 21 * 96) <= 36


def test_every_one_of_many_outages_is_seen():
    x, starts = np.random.default_rng(0).poisson(40, (9000, 32)), np.arange(1000, 9000, 395)
    x[starts[:, None] + np.arange(12)] = 0
    assert np.isin(found(x).start, starts).sum() == 32 * len(starts)


def test_a_sudden_drop_in_smooth_traffic_is_seen():
    case, rng = watchful.Case("smooth", "none", 5), np.random.default_rng(0)
    means = watchful.means_of(case, 64, rng)[:8000]
    means[-3:] *= 0.7
    assert len({row.stream for row in found(rng.poisson(means)) if row.start >= 7997}) >= 48


@pytest.mark.parametrize("age", [1, 2, 10, 100])
def test_far_worse_trouble_is_reported_at_once(age):
    spikes = [100] * 200 + [170] * age + [100000] * 3
    dips = [100] * 200 + [40] * age + [0] * 3
    for x, kind in [(spikes, "spike"), (dips, "dip")]:
        table = found(x, None)
        assert table[["start", "kind", "outcome"]].tolist() == [
            (200, kind, "replaced"),
            (200 + age, kind, ""),
        ]
    assert found([100] * 200 + [170] + [100] * 9 + [100000] * 3, None).start.tolist() == [200, 210]


@pytest.mark.parametrize(("every", "day"), [("10s", 8640), ("5min", 288), ("1h", 24), ("1D", 1)])
@pytest.mark.parametrize("rate", [5, 1e4])
def test_silence_stays_open_for_two_weeks(every, day, rate):
    before = max(3 * day, 200)
    x = np.r_[np.random.default_rng(0).poisson(rate, before), np.zeros(15 * day + 5, int)]
    [row] = [row for row in found(x, every) if row.start >= before]
    assert (row.end - row.start + 1, row.outcome) == (14 * day, "accepted")


def test_a_dead_stream_at_a_step_of_a_second_stays_open():
    [row] = found([50] * 3000 + [0] * 100_000, "1s")
    assert np.isnan(row.end) and row.last == 102_999


@pytest.mark.parametrize(("every", "day"), [("10s", 8640), ("5min", 288), ("30min", 48)])
@pytest.mark.parametrize("factor", [0.01, 3])
def test_other_changes_are_accepted_after_about_two_days(every, day, factor):
    means = np.repeat([1000, 1000 * factor], [8 * day, 4 * day])
    [row] = found(np.random.default_rng(0).poisson(means), every)
    assert row.outcome == "accepted" and 2 * day < row.end - row.start < 2.5 * day


def test_a_long_outage_that_ends_has_recovered():
    x = np.random.default_rng(0).poisson(np.repeat([100, 0, 100], [3000, 2500, 3000]))
    assert found(x, "5min")[["start", "outcome"]].tolist() == [(3000, "recovered")]


@pytest.mark.parametrize("background", [0, 5])
def test_a_nightly_job_that_fails_to_run(background):
    hours, rng = np.arange(31 * 24), np.random.default_rng(0)
    means = background + 500 * ((hours % 24 == 2) & (hours < 30 * 24))
    starts = found(rng.poisson(rng.gamma(100, means[:, None] / 100, (len(hours), 64))), "1h").start
    assert np.sum(starts == 30 * 24 + 2) == 64 and np.sum(starts > 7 * 24) <= 64 + 8


def test_a_shop_that_opens_within_a_box_of_the_week_is_quiet():
    days = (np.arange(42 * 288) + 0.5) / 288
    means = 2 + 100 * ((days % 1 >= 8.5 / 24) & (days % 1 < 0.75) & (days % 7 < 6))
    means[-288 * 3 + 150 :][:3] = 0
    starts = found(np.random.default_rng(0).poisson(means[:, None], (len(days), 32))).start
    assert 32 <= np.sum(starts > 21 * 288) <= 32 + 8
