"""Sweeps the overdispersed job for cliffs: python -m benchmarks.sweep_job

An entry has, for each dispersion, the time of a fit that estimates it and of its flags, over that
of bottleneck's median.
"""

from functools import partial
from typing import Any

import bottleneck as bn

import fastumed as fu
from benchmarks.data import overdispersed
from benchmarks.page import markdown, replace_table
from benchmarks.timing import best_times

VALUES = 4_000_000
LENGTHS = 8, 50, 500, 5000, 100_000
MEANS = 0.01, 0.3, 3, 100, 1e4, 1e6
DISPERSIONS = 0.001, 0.2, 2, 10


def flags(x: Any) -> Any:
    return fu.fit(x, "negative-binomial", axis=1, workers=1).outliers(x)


def ratios(mean: float, length: int) -> str:
    found = []
    for dispersion in DISPERSIONS:
        x = overdispersed(VALUES // length, length, mean, mean, dispersion)
        ours, theirs = best_times([partial(flags, x), partial(bn.median, x, 1)], 2)
        found.append(ours / theirs)
    return ", ".join(f"{ratio:.1f}" for ratio in found)


def main() -> None:
    rows = [[f"{mean:,.7g}", *(ratios(mean, length) for length in LENGTHS)] for mean in MEANS]
    table = markdown(["Mean", *(f"n = {length:,}" for length in LENGTHS)], rows)
    replace_table("Dispersions by length and mean", table)
    print(table)


if __name__ == "__main__":
    main()
