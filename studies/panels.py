"""Flags and estimates on real panels, with default arguments: python -m studies.panels FOLDER

FOLDER holds panels as .csv.gz files without a header, with a row for each period and a column for
each stream. Each stream is shuffled. Half of it, and at most 60 values, is fitted, and the rest is
scored. The fit is then made again with 5% of its values set to spikes.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import fastumed as fu
from studies.calibration import table

ALPHA, MOST_FITTED, SPIKED = 1e-3, 60, 0.05
Rule = Callable[[Any], tuple[Any, Any]]  # gives each column's estimate and upper threshold


class Figures(NamedTuple):
    flags: float  # the share of the held-back values that is flagged, over ALPHA
    seen: float  # the share of streams whose spiked fit flags 3 times their largest value plus 10
    clean: float  # the sum of the estimates over that of the means
    spiked: float  # the same for the spiked fit, still over the clean means
    beyond: int  # estimates, of either fit, that exceed all of the stream's clean values


def fitted(family: Any, x: Any) -> tuple[Any, Any]:
    result = fu.fit(x, family)
    return result.estimate, result.thresholds(ALPHA).high


def z_score(x: Any) -> tuple[Any, Any]:
    return x.mean(0), x.mean(0) + stats.norm.isf(ALPHA) * x.std(0, ddof=1)


def median_and_mad(x: Any) -> tuple[Any, Any]:
    median, scale = np.median(x, 0), stats.median_abs_deviation(x, scale="normal")
    return median, median + stats.norm.isf(ALPHA) * scale


RULES: dict[str, Rule] = {
    "negative binomial": partial(fitted, "negative-binomial"),
    "shared dispersion": partial(fitted, fu.NegativeBinomial("shared")),
    "Poisson": partial(fitted, "poisson"),
    "z-score": z_score,
    "median and MAD": median_and_mad,
}


def measure(rule: Rule, panel: Any, seed: int = 0) -> Figures:
    x = np.random.default_rng(seed).permuted(panel, axis=0)
    n, largest = min(len(x) // 2, MOST_FITTED), x.max(0)
    spiked = x[:n].copy()
    spiked[: max(round(SPIKED * n), 1)] = 20 * largest + 50
    (clean, high), (spoilt, spoilt_high), total = rule(x[:n]), rule(spiked), x[:n].mean(0).sum()
    return Figures(
        np.mean(x[n:] > high) / ALPHA,
        np.mean(3 * largest + 10 > spoilt_high),
        clean.sum() / total,
        spoilt.sum() / total,
        np.count_nonzero(clean > largest) + np.count_nonzero(spoilt > largest),
    )


def panels_in(folder: Path) -> dict[str, Any]:
    paths = sorted(folder.glob("*.csv.gz"))
    if not paths:
        raise SystemExit(f"{folder} holds no .csv.gz file")
    return {path.name.split(".")[0]: np.loadtxt(path, np.int64, delimiter=",") for path in paths}


def summary(found: list[Figures]) -> list[str]:
    flags, seen, clean, spiked, beyond = np.transpose(found)
    return [
        f"{np.median(flags):.1f}, {flags.max():.1f}",
        f"{seen.mean():.1%}",
        *(f"{sums.min():.2f} to {sums.max():.2f}" for sums in (clean, spiked)),
        f"{beyond.sum():,.0f}",
    ]


def main() -> None:
    panels = panels_in(Path(sys.argv[1]))
    found = {name: [measure(rule, x) for x in panels.values()] for name, rule in RULES.items()}
    heads = ["flags over alpha: median, worst", "seen", "sum, clean", "sum, spiked", "beyond"]
    table("rule", heads, {name: summary(figures) for name, figures in found.items()})
    for field in Figures._fields[:4]:
        rows = {
            name: [f"{getattr(one, field):.2f}" for one in all_] for name, all_ in found.items()
        }
        table(field, panels, rows)


if __name__ == "__main__":
    main()
