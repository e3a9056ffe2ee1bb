"""The monitor's false incidents and delays on simulated streams: python -m studies.monitor"""

import math
from typing import Any

import numpy as np

import fastumed as fu
from studies.calibration import table

DAY, ALPHA = 288, 1e-4
# With the days that the monitor gets to learn each.
SHAPES = {
    "steady": 0,
    "with exposure": 0,
    "growing 2% a day": 0,
    "daily": 3,
    "daily and weekly": 14,
    "daily, quiet weekends": 14,
}
# The rate before, the rate during the change, and its length.
CHANGES = {
    "a spike from 10 to 100": (10, 100, 1),
    "a rise from 10 to 15": (10, 15, 150),
    "an outage at a rate of 3": (3, 0, 150),
    "a rise from 0.05 to 0.5": (0.05, 0.5, 150),
}


def false_incidents(
    shape: str,
    rate: float,
    dispersion: float,
    alpha: float = ALPHA,
    streams: int = 256,
    day: int = DAY,
) -> float:
    """For 10,000 values, over four weeks or 2,000 values."""
    rng, size = np.random.default_rng(0), (max(28 * day, 2000), streams)
    days = np.arange(size[0])[:, None] / day
    shifted = days + rng.integers(0, 7 * 24, streams) / 24
    exposure = rng.lognormal(0, 0.7, size) if "exposure" in shape else None
    means = np.full(size, float(rate)) * (1 if exposure is None else exposure)
    means *= 1.02**days if "growing" in shape else 1
    means *= 1 + 0.7 * np.sin(2 * np.pi * shifted) if "daily" in shape else 1
    means *= 1 + 0.3 * np.sin(2 * np.pi * shifted / 7) if "weekly" in shape else 1
    means *= np.where(shifted % 7 >= 5, 0.4, 1) if "weekends" in shape else 1
    x = rng.poisson(rng.gamma(1 / dispersion, dispersion * means) if dispersion else means)
    monitor = fu.Monitor(f"{86_400 // day}s", alpha=alpha)
    starts, learning = monitor.update(x, exposure=exposure, library="numpy").start, SHAPES[shape]
    return 1e4 * np.sum(starts >= learning * day) / x[learning * day :].size


def changing(before: float, during: float, length: int, streams: int) -> tuple[Any, int]:
    rates = np.r_[np.full(3000, before), np.full(length, during), np.full(300, before)]
    return np.random.default_rng(0).poisson(rates[:, None], (len(rates), streams)), 3000


def delays(before: float, during: float, length: int, streams: int = 2000) -> tuple[Any, Any, Any]:
    """For each stream: the values until it opens, from recovery until it closes, and incidents."""
    x, start = changing(before, during, length, streams)
    found = fu.Monitor("5min").update(x, library="numpy")
    found = found[(found.start >= start) & (found.start < start + length)]
    opening, closing = np.full(streams, np.inf), np.full(streams, -np.inf)
    np.minimum.at(opening, found.stream, found.start - start)
    np.maximum.at(closing, found.stream, np.nan_to_num(found.end, nan=np.inf) - start - length)
    return opening, closing[opening < np.inf], np.bincount(found.stream, minlength=streams)


def told_cusum(before: float, during: float, length: int, streams: int = 2000) -> Any:
    """The delays of a CUSUM that knows both rates, and spends all of alpha on this one change."""
    x, start = changing(before, during, length, streams)
    steps = x * math.log(max(during, 1e-300) / before) - (during - before)
    sums, opening = np.zeros(streams), np.full(streams, np.inf)
    for tick, step in enumerate(steps[start - 300 : start + length], -300):
        sums = np.maximum(sums + step, 0)
        if tick >= 0:
            opening[(sums > -math.log(ALPHA)) & (opening == np.inf)] = tick
    return opening


def main() -> None:
    rates, dispersions = [0.01, 0.3, 5, 100, 1e5], [0, 0.05, 0.3, 1]
    for day, step in [(DAY, "5 minutes"), (96, "15 minutes"), (24, "1 hour")]:
        rows = {
            shape: [
                f"{max(false_incidents(shape, rate, a, day=day) for a in dispersions):.2f}"
                for rate in rates
            ]
            for shape in SHAPES
        }
        table(f"every {step}, at a rate of", [f"{rate:,g}" for rate in rates], rows)

    alphas = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
    cells = [f"{false_incidents('steady', 20, 0.2, alpha, 2048):.2g}" for alpha in alphas]
    table("alpha", [f"{alpha:.0e}" for alpha in alphas], {"false incidents in 10,000": cells})

    rows = {}
    for name, change in CHANGES.items():
        opening, closing, _ = delays(*change)
        ends = np.median(closing), np.quantile(closing, 0.95), closing.max()
        rows[name] = [
            f"{delay:.0f}" for delay in (*np.median([opening, told_cusum(*change)], 1), *ends)
        ]
    table("change", ["delay", "the CUSUM's", "closes after", "in 95%", "in all"], rows)


if __name__ == "__main__":
    main()
