"""Sweeps shapes and kinds of data for cliffs: python -m benchmarks.sweep [chart.png]"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import bottleneck as bn
import numpy as np
from matplotlib import pyplot

import fastumed as fu
from benchmarks.data import standard
from benchmarks.timing import best_times

VALUES = 10_000_000
LENGTHS = [1, 2, 3, 4, 8, 16, 50, 128, 300, 1000, 2048, 2049, 5000, 20_000, 65_537, 100_000]
RATES = [0.01, 1, 100, 300, 1e4, 1e6, 1e8, 1e9, 2e9, 1e12]


def two_clusters(x: Any) -> Any:
    return x + 10**6 * np.random.default_rng(0).integers(0, 2, x.shape)


def with_nan(x: Any) -> Any:
    return np.where(np.random.default_rng(0).random(x.shape) < 0.1, np.nan, x)


KINDS: dict[str, Callable[[Any], Any]] = {
    "standard": np.asarray,
    "10% NaN, omitted": with_nan,
    "sorted": np.sort,
    "constant": lambda x: x[:, :1].repeat(x.shape[1], axis=1),
    "two clusters": two_clusters,
}


def ratios(x: Any) -> list[float]:
    """fastumed's time over bottleneck's, with streams in rows and then in columns."""
    median = bn.nanmedian if x.dtype.kind == "f" else bn.median
    found = []
    for axis, array in [(1, x), (0, np.ascontiguousarray(x.T))]:
        ours = partial(fu.fit, array, axis=axis, workers=1)
        mine, theirs = best_times([ours, partial(median, array, axis)])
        found.append(mine / theirs)
    return found


def draw(axes: Any, label: str, places: list[Any], arrays: Callable[[Any], Any]) -> None:
    found = np.array([ratios(arrays(place)) for place in places])
    for ax, side, curve in zip(axes, ("rows", "columns"), found.T, strict=True):
        print(f"{label}, {side}:".ljust(28), *(f"{ratio:5.2f}" for ratio in curve), flush=True)
        ax.loglog(places, curve, ".-", label=label)
        ax.set_title(f"streams in {side}", fontsize="medium")


def main() -> None:
    warnings.filterwarnings("ignore", "NaN for")  # the shortest streams may be all NaN
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 6.5), sharey=True, layout="constrained")
    print("lengths", *LENGTHS)
    for label, change in KINDS.items():
        draw(axes[0], label, LENGTHS, lambda n, change=change: change(standard(VALUES // n, n)))
    print("rates", *RATES)
    for n in (8, 50, 10_000):
        draw(axes[1], f"length {n:,}", RATES, lambda r, n=n: standard(VALUES // n, n, r, r))
    for row, label in zip(axes, ("stream length", "rate"), strict=True):
        row[0].set_ylabel("time over bottleneck's median")
        row[1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        for ax in row:
            ax.axhline(1, color="black", lw=0.8)
            ax.set_xlabel(label)
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=100)


if __name__ == "__main__":
    main()
