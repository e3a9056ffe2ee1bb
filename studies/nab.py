"""Detectors on seven series of the Numenta Anomaly Benchmark: python -m studies.nab <folder>

The folder holds the series' CSV files and combined_windows.json, whose labels are Numenta's.
The score is NAB's standard profile (Lavin and Ahmad, arXiv:1510.03336): 0 for a detector that
says nothing, and 100 for one that fires at the start of each labelled window and nowhere else.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fastumed as fu
from studies.calibration import table

FALSE_ALARM, MISS = 0.11, 1.0
Windows = list[tuple[int, int]]

Detector = Callable[[Any], list[int]]


def load(folder: Path, name: str) -> tuple[Any, Windows]:
    """The series on a regular grid, with NaN for lost periods, and its windows as positions."""
    x = pd.read_csv(folder / f"{name}.csv", index_col="timestamp", parse_dates=True)["value"]
    x = x.asfreq(x.index.to_series().diff().min())
    labels = json.loads((folder / "combined_windows.json").read_text())
    [windows] = (listed for path, listed in labels.items() if Path(path).stem == name)
    return x, [tuple(x.index.searchsorted(pd.to_datetime(window)).tolist()) for window in windows]


def alerts(flags: Any) -> list[int]:
    """The first of each run of flags that lie within an hour of the one before."""
    times = flags.index[flags].to_series()
    return flags.index.get_indexer(times[~(times.diff() <= pd.Timedelta("1h"))]).tolist()


def monitor(x: Any) -> list[int]:
    starts = fu.Monitor(x.index[1] - x.index[0]).update(x).start
    return x.index.get_indexer(starts).tolist()


def flags_of(fit: Any, span: str, **options: Any) -> Detector:
    def detect(x: Any) -> list[int]:
        result = fit(x, span, "negative-binomial", **options)
        return alerts(result.outliers(x, 1e-4, "two-sided", predictive=True))

    return detect


DETECTORS: dict[str, Detector] = {
    "`Monitor`": monitor,
    "rolling, one day": flags_of(fu.fit_rolling, "1D", min_count=24),
    "seasonal, 8 days": flags_of(fu.fit_seasonal, "1D", cycles=8, min_count=4),
    "seasonal, 8 weeks": flags_of(fu.fit_seasonal, "7D", cycles=8, min_count=4),
}


def sigmoid(position: float) -> float:
    """Positions are in widths of a window, from its end."""
    return -1.0 if position > 3 else 2 / (1 + np.exp(5 * position)) - 1


def score(found: list[int], windows: Windows, length: int) -> tuple[float, int, int]:
    """The raw score, the windows found and the false alerts. The first 15% is for learning."""
    found = [place for place in found if place >= min(int(0.15 * length), 750)]
    total, hits, false = 0.0, 0, 0
    for first, last in windows:
        inside = [place for place in found if first <= place <= last]
        position = (inside[0] - last - 1) / (last - first + 1) if inside else 0
        total += sigmoid(position) / sigmoid(-1) if inside else -MISS
        hits += bool(inside)
    for place in found:
        if not any(first <= place <= last for first, last in windows):
            earlier = [(place - last) / (last - first) for first, last in windows if last < place]
            total, false = total + FALSE_ALARM * sigmoid(min(earlier, default=4)), false + 1
    return total, hits, false


def load_all(folder: Path) -> dict[str, tuple[Any, Windows]]:
    return {path.stem: load(folder, path.stem) for path in sorted(folder.glob("*.csv"))}


def standard_score(
    detect: Detector, series: dict[str, tuple[Any, Windows]]
) -> tuple[float, dict[str, tuple[int, int]]]:
    """With each series' events found and false alerts."""
    scores = {name: score(detect(x), windows, len(x)) for name, (x, windows) in series.items()}
    events = sum(len(windows) for _, windows in series.values())
    total = (sum(scored[0] for scored in scores.values()) + MISS * events) / ((1 + MISS) * events)
    return 100 * total, {name: scored[1:] for name, scored in scores.items()}


def main() -> None:
    series = load_all(Path(sys.argv[1]))
    rows: dict[str, list[str]] = {name: [] for name in [*series, "score"]}
    for detect in DETECTORS.values():
        total, outcomes = standard_score(detect, series)
        for name, (hits, false) in outcomes.items():
            rows[name].append(f"{hits} of {len(series[name][1])}, {false}")
        rows["score"].append(f"{total:.1f}")
    table("events found, false alerts", DETECTORS, rows)


if __name__ == "__main__":
    main()
