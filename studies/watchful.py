"""Whether the monitor sees planted trouble and is otherwise quiet: python -m studies.watchful

Each case is a shape of the mean and a past, over five weeks from a Monday. At a step of a day
those are hardly longer than the warm-up, so three more come before them, and the trouble follows
seven weeks of history. Last come the cases of `studies.hidden_trouble`.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import fastumed as fu
from studies import hidden_trouble
from studies.calibration import table

DAYS, PLANTED_AT = 35, 30 + 11 / 24
LEAST_SEEN, MOST_FALSE, MOST_FALSE_IN_JOBS = 0.9, 0.3, 1.0


def _daily(days: Any) -> Any:
    return 100 * (1.5 - np.cos(2 * np.pi * days))


def _peaked(days: Any) -> Any:
    workday = 20 + 200 * np.exp(-(((days % 1 * 24 - 13) / 3.5) ** 2))
    return workday * np.where(days % 7 < 5, 1, 0.4)


def _between(days: Any, first: float, last: float) -> Any:
    hours = days % 1 * 24
    return (hours >= first) & (hours < last)


# Each gives the mean at some times in days, for a step of so many minutes.
SHAPES: dict[str, Callable[[Any, int], Any]] = {
    "steady": lambda days, _: np.full(days.shape, 100.0),
    "daily": lambda days, _: _daily(days),
    "peaked": lambda days, _: _peaked(days),
    "office": lambda days, _: 100.0 * _between(days, 9.25, 17) * (days % 7 < 5),
    "smooth": lambda days, _: 50 * _daily(days),
    "growing": lambda days, _: 2 * _daily(days) * 1.02**days,
    "nightly job": lambda days, step: 50 + 1000 * _between(days, 2, 2 + step / 60),
    "weekly job": lambda days, _: 50 + 500 * _between(days, 2, 4) * (days % 7 >= 6),
    "hourly job": lambda days, step: 50 + 450 * (days * 1440 % 60 < step),
}
PASTS: dict[str, Callable[[Any], Any]] = {
    "none": lambda days: 1,
    "late launch": lambda days: days >= days[0] + 1.3,
    "three silent days": lambda days: (days < 15.4) | (days >= 18.4),
    "repeated outages": lambda days: (days % 1.37 >= 0.05) | (days < 1) | (days >= 29),
    "tripled": lambda days: np.where(days < 17.3, 1 / 3, 1),
}


class Case(NamedTuple):
    """The step is in minutes."""

    shape: str
    past: str
    step: int

    @property
    def factors(self) -> list[float]:
        return [0, 3, 0.6] if self.shape == "smooth" and self.step <= 15 else [0, 3]

    @property
    def first_day(self) -> int:
        return -3 * 7 if self.step == 1440 else 0

    @property
    def most_false(self) -> float:
        return MOST_FALSE_IN_JOBS if "job" in self.shape else MOST_FALSE


def cases(step: int) -> Iterator[Case]:
    """A job needs a step that is shorter than the time between its runs."""
    for shape in SHAPES:
        if step < (60 if shape == "hourly job" else 1440 if "job" in shape else np.inf):
            pasts = PASTS if shape in list(SHAPES)[:3] else ["none"]
            yield from (Case(shape, past, step) for past in pasts)


def means_of(case: Case, streams: int, rng: np.random.Generator, size: float = 1) -> Any:
    """A step's mean is that of its minutes, so that trouble can fill a part of one."""
    minutes = (np.arange(case.first_day * 1440, DAYS * 1440) + 0.5) / 1440
    means = size * SHAPES[case.shape](minutes, case.step) * PASTS[case.past](minutes)
    means = np.repeat(means.reshape(-1, case.step).mean(axis=1)[:, None], streams, axis=1)
    if case.shape == "smooth":
        kept = 0.99 ** (case.step / 5)
        shocks = rng.normal(0, 0.1 * np.sqrt(1 - kept**2), means.shape)
        means *= np.exp(lfilter([1], [1, -kept], shocks, axis=0))
    return means


def counts_of(case: Case, means: Any, rng: np.random.Generator) -> Any:
    dispersion = 1e-4 if case.shape == "smooth" else 0.01
    return rng.poisson(rng.gamma(1 / dispersion, dispersion * means))


def outcome(
    case: Case, streams: int = 128, first_hour: int = 0, size: float = 1, at: float = PLANTED_AT
) -> tuple[list[float], float]:
    """The share of streams that see each factor, and the false incidents a stream and week."""
    rng, day = np.random.default_rng(0), 1440 // case.step
    means = means_of(case, streams, rng, size)
    first, start = first_hour * 60 // case.step, int((at - case.first_day) * day + 1e-6)
    planted = slice(start, start + max(60 // case.step, 2))
    x = counts_of(case, means, rng).astype(float)
    x[:first] = np.nan
    monitor = fu.Monitor(f"{case.step}min")
    early = monitor.update(x[:start], library="numpy")
    seen = []
    for factor in case.factors:
        trouble = counts_of(case, factor * means[planted], rng)
        found = copy.deepcopy(monitor).update(trouble, library="numpy")
        seen.append(len(set(found.stream[found.start >= start])) / streams)
    late = monitor.update(x[start:], library="numpy")
    calm_from = 29 if case.past == "repeated outages" else 21
    false = np.sum(early.start >= (calm_from - case.first_day) * day) + np.sum(late.start >= start)
    return seen, false / streams / ((DAYS - calm_from) / 7)


def main() -> None:
    columns = {f"{step} min": (step, 0) for step in (1, 5, 15, 60, 1440)}
    rows: dict[str, list[str]] = {}
    for column, (step, _) in enumerate(columns.values()):
        for case in cases(step):
            outcomes = [outcome(case, 64, hour) for hour in range(0, 24, 5)]
            seen, false = min(min(shares) for shares, _ in outcomes), max(f for _, f in outcomes)
            name = case.shape if case.past == "none" else f"{case.shape}, {case.past}"
            rows.setdefault(name, [""] * len(columns))[column] = f"{seen:.0%}, {false:.2f}"
    table("seen, false incidents", list(columns), rows)
    hidden_trouble.main()


if __name__ == "__main__":
    main()
