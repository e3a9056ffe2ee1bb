"""What a monitor promises of false incidents, delays and lasting changes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastumed as fu
from studies.monitor import CHANGES, DAY, SHAPES, delays, false_incidents
from tests.monitor.streams import found


def steady(rate, length=4000, streams=64):
    return np.random.default_rng(0).poisson(rate, (length, streams))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("rate", "dispersion"), [(0.01, 0), (3, 0.2), (100, 1), (1e5, 0)])
def test_few_false_incidents(shape, rate, dispersion):
    assert false_incidents(shape, rate, dispersion, streams=64) <= 1


def test_alpha_bounds_them_and_not_by_far_too_much():
    rates = [false_incidents("steady", 20, 0.2, alpha, streams=64) for alpha in (1e-2, 1e-3, 1e-5)]
    assert 100 > rates[0] > rates[1] > rates[2] and rates[0] > 1 and rates[2] < 0.1


@pytest.mark.parametrize(
    ("change", "least", "most"), list(zip(CHANGES, [0, 5, 4, 8], [0, 15, 12, 25], strict=True))
)
def test_delays(change, least, most):
    opening, closing, incidents = delays(*CHANGES[change], streams=64)
    assert least <= np.median(opening) <= most
    assert np.median(closing) >= 20 and np.quantile(closing, 0.95) <= 60
    assert 1 <= incidents.mean() < 1.1


@pytest.mark.parametrize("rate", [0.5, 20, 1e4])
def test_enormous_spikes_hardly_move_the_expectation(rate):
    x, clean, spoilt = steady(rate), fu.Monitor("5min"), fu.Monitor("5min")
    clean.update(x, library="numpy")
    spoilt.update(np.where(steady(0.01), 10**12, x), library="numpy")
    assert np.quantile(np.abs(spoilt.expected() / clean.expected() - 1), 0.9) < 0.1


@pytest.mark.parametrize("start", [2 * DAY + 30, 3000])
@pytest.mark.parametrize(("before", "after"), [(1, 3), (20, 60), (60, 20), (1e4, 3e4)])
def test_a_lasting_change_is_one_incident_and_then_the_normal(start, before, after):
    monitor = fu.Monitor("5min")
    monitor.update(steady(before, start), library="numpy")
    table = monitor.update(steady(after, 2500), library="numpy")
    assert 64 <= len(table) <= 70 and np.isnan(table.end).sum() <= 1
    assert np.mean(monitor.expected()) == pytest.approx(after, 0.05)


def test_the_expectation_follows_the_seasons():
    ticks = np.arange(23 * DAY + 100)
    rates = 200 * (1.2 + np.sin(2 * np.pi * ticks / DAY)) * np.where(ticks // DAY % 7 == 2, 0.3, 1)
    monitor = fu.Monitor("5min")
    monitor.update(steady(rates[:-1, None], len(ticks) - 1), library="numpy")
    assert_allclose(monitor.expected(), rates[-1], 0.1)


def test_a_habit_quiets_bursts_but_hides_no_outage_or_far_larger_spike():
    x = steady(20, 9000, 1)[:, 0]
    x[400::150] = 70
    x[8000], x[8500:8600] = 400, 0
    table = found(x)
    assert 1 <= np.sum(table.start < 4000) <= 6 and np.sum(table.start > 4000) <= 8
    assert 8000 in table.start and np.any((table.start >= 8500) & (table.start < 8512))


def test_other_or_far_worse_trouble_starts_its_own_incident():
    x = steady(50, 1000, 1)[:, 0]
    x[500:700] += 25
    x[560], x[800:900], x[850] = 5000, 0, 300
    table = found(x, None)
    assert {560, 800, 850} <= set(table.start) and np.all(table.end[:-1] <= table.start[1:])


def test_years_of_zeros_leave_it_ready():
    monitor = fu.Monitor("5min")
    assert len(monitor.update(np.zeros(3 * 365 * DAY, np.uint8), library="numpy")) == 0
    assert 0 < monitor.expected() < 1e-4
    table = monitor.update(steady(5, 2000, 1)[:, 0], library="numpy")
    assert table.start[0] - 3 * 365 * DAY < 2 and len(table) <= 2
    assert monitor.expected() == pytest.approx(5, 0.15)


def test_one_side():
    x = steady(50, 2000, 1)[:, 0]
    x[500], x[900:960] = 500, 0
    kinds = [found(x, alternative=side).kind.tolist() for side in ("two-sided", "greater", "less")]
    assert kinds == [["spike", "dip"], ["spike"], ["dip"]]


def test_a_short_memory_follows_a_drift_that_a_long_one_lags():
    x = steady(np.geomspace(100, 400, 3000)[:, None], 3000, 1)
    short, long = (fu.Monitor("5min", seasons=[], memory=memory) for memory in ("1h", "30D"))
    for monitor in (short, long):
        monitor.update(x, library="numpy")
    assert short.expected() == pytest.approx(400, 0.05) and long.expected() < 330


@pytest.mark.parametrize("rate", [2, 50, 1e4])
@pytest.mark.parametrize("days", [5, 7])
def test_opening_hours_are_learnt(days, rate):
    day, hour = np.divmod(np.arange(56 * DAY) // 12, 24)
    is_open = (day % 7 < days) & (hour >= 9) & (hour < 18)
    starts = found(steady(rate * is_open[:, None], len(day), 16)).start
    assert np.sum(starts < DAY) == 16 and np.sum(starts > 28 * DAY) <= 16


def test_the_first_days_swing_does_not_blind_it():
    rates = 40 * (1.5 - np.cos(2 * np.pi * np.arange(3 * DAY + 145) / DAY))
    rates[-1] *= 2.6
    table = found(steady(rates[:, None], len(rates)))
    assert np.sum(table.start == len(rates) - 1) >= 60
