"""Fits a million streams with outliers, then a classic set of counts."""

import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import fastumed as fu

STREAMS, LENGTH = 1_000_000, 50

rng = np.random.default_rng(0)
rates = np.exp(rng.uniform(np.log(0.5), np.log(100), STREAMS))
x = rng.poisson(rates[:, None], (STREAMS, LENGTH))
spikes = rng.random(x.shape, np.float32) < 0.05
x[spikes] = 20 * x[spikes] + 50


def report(name: str, estimate: Callable[[], NDArray[np.float64]]) -> None:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        found = estimate()
        seconds.append(time.perf_counter() - start)
    print(f"{name:<22}{min(seconds) * 1e3:>7.0f} ms{np.mean(np.abs(found / rates - 1)):>14.1%}")


print(f"{STREAMS:,} streams of {LENGTH} counts, 5% of them spikes\n")
print(f"{'':<22}{'time':>10}{'mean error':>14}")
report("fastumed", lambda: fu.fit(x, axis=1).estimate)
report("fastumed, one thread", lambda: fu.fit(x, axis=1, workers=1).estimate)
report("mean", lambda: x.mean(axis=1))
report("median", lambda: np.median(x, axis=1))

# How often Rutherford and Geiger (1910) saw 0, 1, 2, ... alpha particles in an interval.
frequencies = [57, 203, 383, 525, 532, 408, 273, 139, 45, 27, 10, 4, 0, 1, 1]
result = fu.fit_frequencies(frequencies, "poisson")
low, high = result.confidence_interval()
print(f"\nRutherford and Geiger's {result.n:,} counts: rate {result.estimate:.15f}")
print(f"95% interval {low:.3f} to {high:.3f}")
