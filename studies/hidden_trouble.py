"""Trouble that a past, a pattern or a slow pace could hide: python -m studies.hidden_trouble

`studies.watchful` prints these tables after its own. Each case is a stream with 5% noise beside
Poisson's, which starts on a Monday, and the monitor is told only its step.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import fastumed as fu
from studies.calibration import table

DISPERSION, STEPS, WIDEST = 0.0025, (1, 5, 15, 60, 1440), 1.5


class Trial(NamedTuple):
    """The values without trouble, and each trouble's first position and values."""

    x: Any
    troubles: list[tuple[int, Any]]
    is_calm: Any  # where an incident would be false
    exposure: int | None = None


class Streams(NamedTuple):
    """The step is in minutes, and the size is the mean count of a working day."""

    step: int
    size: float
    count: int
    rng: np.random.Generator

    @property
    def day(self) -> int:
        return 1440 // self.step

    def days(self, length: int) -> Any:
        """Return the middle of each step, for each stream."""
        return np.repeat((np.arange(length * self.day)[:, None] + 0.5) / self.day, self.count, 1)

    def means(self, days: Any, weekend: float = 1) -> Any:
        swing = 1 - np.cos(2 * np.pi * days) / 1.5 * (self.day > 1)
        return self.size * swing * np.where(days % 7 < 5, 1, weekend)

    def counts(self, means: Any) -> Any:
        return self.rng.poisson(self.rng.gamma(1 / DISPERSION, DISPERSION * means)).astype(float)

    def trouble(self, means: Any, day: float, length: int, factor: Any) -> tuple[int, Any]:
        start = int(day * self.day)
        return start, self.counts(factor * means[start : start + length])


def after_a_slump(s: Streams) -> Trial:
    """Two weeks of days, or three days of finer steps, run at a fifth. An outage comes later."""
    first, last, outage, length = (140, 154, 190, 7) if s.day == 1 else (21, 24, 30.5, 2)
    days = s.days(int(outage) + 14)
    means = s.means(days, 0.7) * np.where((days >= first) & (days < last), 0.2, 1)
    return Trial(s.counts(means), [s.trouble(means, outage, length, 0)], days > outage)


def quiet_weekends(s: Streams) -> Trial:
    """Weekends run at 0.3. Each day of the seventh week is halved, or of the fourth if finer."""
    first = 42 if s.day == 1 else 21
    days = s.days(first + 14)
    means = s.means(days, 0.3)
    troubles = [s.trouble(means, first + day, s.day, 0.5) for day in range(7)]
    return Trial(s.counts(means), troubles, days > first)


def amid_bursts(s: Streams) -> Trial:
    """Twelve values a day are fourfold. An hour is halved. An incident at a burst is not false."""
    days = s.days(28)
    means, is_burst = s.means(days), s.rng.random(days.shape) < 12 / s.day
    x, trouble = s.counts(means * (1 + 3 * is_burst)), s.trouble(means, 22.45, 60 // s.step, 0.5)
    return Trial(x, [trouble], (days > 21) & ~is_burst)


def slow_decline(s: Streams) -> Trial:
    """The mean halves every week, for four weeks."""
    first = 49 if s.day == 1 else 21
    days = s.days(first + 28)
    means, factors = s.means(days, 0.7), 0.5 ** (days[: 28 * s.day] / 7)
    return Trial(s.counts(means), [s.trouble(means, first, len(factors), factors)], days > first)


def nearly_all_succeed(s: Streams) -> Trial:
    """The size is the number of trials. Their successes fall from 99.9% to 94% for two hours."""
    first, trials = 49 if s.day == 1 else 10, int(s.size)
    days = s.days(first + 14)
    trouble = s.rng.binomial(trials, 0.94, (max(120 // s.step, 2), s.count))
    x = s.rng.binomial(trials, 0.999, days.shape)
    return Trial(x, [(first * s.day, trouble)], days > first, trials)


CASES: dict[str, tuple[Callable[[Streams], Trial], tuple[int, ...]]] = {
    "an outage after a slump": (after_a_slump, STEPS),
    "a halved day, with quiet weekends": (quiet_weekends, STEPS),
    "a halved hour amid bursts": (amid_bursts, STEPS[:3]),
    "a halving every week": (slow_decline, STEPS),
    "94% of successes, for 99.9%": (nearly_all_succeed, STEPS),
}


def outcome(case: str, step: int, size: float, streams: int = 64) -> tuple[float, float]:
    """Return the least share of streams that see trouble, and false incidents a stream-week."""
    trial = CASES[case][0](Streams(step, size, streams, np.random.default_rng(0)))
    monitor, seen, tables, done = fu.Monitor(f"{step}min"), [], [], 0
    options: dict[str, Any] = {"exposure": trial.exposure, "library": "numpy"}
    for start, trouble in trial.troubles:
        tables.append(monitor.update(trial.x[done:start], **options))
        found, done = copy.deepcopy(monitor).update(trouble, **options), start
        found = found[(found.start >= start) & np.isin(found.kind, ["dip", "fall"])]
        seen.append(len(set(found.stream)) / streams)
    tables.append(monitor.update(trial.x[done:], **options))
    starts = {(row.start, row.stream) for rows in tables for row in rows}
    false = sum(trial.is_calm[start] for start in starts)
    return min(seen), false / (trial.is_calm.sum() * step / 10_080)


def any_past(s: Streams, length: int) -> Any:
    """Return spells and glitches of every size, ladders that build a habit, and other shapes."""
    rng, days = s.rng, s.days(length)
    pool = np.array([0, 0, 1, 7, 30, 300, 3000, 1e6, 2**32, 2.0**63, 1e300, np.nan])
    lengths = rng.choice([1, 1, 3, 30, len(days) // 20 + 1, len(days) // 3], len(days))
    lengths = lengths[: np.searchsorted(lengths.cumsum(), len(days)) + 1]
    spells = np.repeat(rng.choice(pool, (len(lengths), s.count)), lengths, axis=0)[: len(days)]
    sizes, rungs = np.exp(rng.uniform(2, 9, s.count)), np.geomspace(150, 1e7, len(days))[:, None]
    means = [
        100 * rng.lognormal(0, rng.uniform(0, 2, s.count), days.shape),
        np.where(rng.random(days.shape) < 0.02, 2**32, 100),
        np.where(np.arange(len(days))[:, None] % 40, 100, rungs),
        sizes / s.size * s.means(days + rng.uniform(0, 7, s.count), 0.3),
        sizes * np.exp(lfilter([1], [1, -0.95], rng.normal(0, 0.2, days.shape), axis=0)),
        sizes,
    ]
    kinds = np.arange(s.count) % 8
    x = s.counts(np.select([kinds == kind for kind in range(len(means))], means) + 0 * days)
    return np.where(kinds < len(means), x, spells)


def widths(s: Streams, past: Any, weekend: float) -> tuple[Any, Any]:
    """Return the width of each stream's limits, over those of two twins without its past.

    That is for a day after three ordinary weeks, or at a daily step for a week after five. One twin
    begins with those weeks, and the other has had ordinary values all along.
    """
    ordinary, judged = (35, 7) if s.day == 1 else (21, 1)
    x = s.counts(s.means(s.days(len(past) // s.day + ordinary + judged), weekend))
    found = []
    for history in (past, np.full_like(past, np.nan), x[: len(past)]):
        monitor = fu.Monitor(f"{s.step}min")
        monitor.update(np.r_[history, x[len(past) : -judged * s.day]], library="numpy")
        _, low, high = monitor.bands(x[-judged * s.day :])
        found.append(np.mean(high - low, axis=0))
    return found[0] / found[1], found[0] / found[2]


def main() -> None:
    columns, rows = [f"{step} min" for step in STEPS], {}
    for case, (_, steps) in CASES.items():
        for size in (100, 1000, 100_000):
            outcomes = [outcome(case, step, size, 256 if step > 5 else 64) for step in steps]
            cells = [f"{seen:.0%}, {false:.2f}" for seen, false in outcomes]
            rows[f"{case}, at {size:,}"] = cells + [""] * (len(STEPS) - len(steps))
    table("seen, false incidents", columns, rows)

    rows = {}
    for weekend in (1, 0.3):
        for step in STEPS:
            s = Streams(step, 1000, 64, np.random.default_rng(0))
            lengths = np.arange(14, 21) * (5 if s.day == 1 else 1)
            ratios = np.concatenate([widths(s, any_past(s, n), weekend) for n in lengths], axis=1)
            for twin, each in zip(["new", "older"], ratios, strict=True):
                cell = f"{np.mean(each <= WIDEST):.1%}, {np.median(each):.2f}"
                rows.setdefault(f"weekends at {weekend}, {twin} twin", []).append(cell)
    table(f"at most {WIDEST} times as wide, median", columns, rows)


if __name__ == "__main__":
    main()
