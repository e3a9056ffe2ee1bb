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

DETECTORS: dict[str, Callable[[Any], fu.Fit]] = {
    "rolling, one day": lambda x: fu.fit_rolling(x, "1D", "negative-binomial", min_count=24),
    "seasonal, 8 days": lambda x: fu.fit_seasonal(
        x, "1D", "negative-binomial", cycles=8, min_count=4
    ),
    "seasonal, 8 weeks": lambda x: fu.fit_seasonal(
        x, "7D", "negative-binomial", cycles=8, min_count=4
    ),
}


def load(folder: Path, name: str) -> tuple[Any, Windows]:
    """The series on a regular grid, with NaN for lost periods, and its windows as positions."""
    x = pd.read_csv(folder / f"{name}.csv", index_col="timestamp", parse_dates=True)["value"]
    x = x.asfreq(x.index.to_series().diff().min())
    labels = json.loads((folder / "combined_windows.json").read_text())
    [windows] = (own for path, own in labels.items() if Path(path).stem == name)
    return x, [tuple(x.index.searchsorted(pd.to_datetime(window)).tolist()) for window in windows]


def alerts(flags: Any) -> list[int]:
    """The first of each run of flags that lie within an hour of the one before."""
    times = flags.index[flags].to_series()
    return flags.index.get_indexer(times[~(times.diff() <= pd.Timedelta("1h"))]).tolist()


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


def main() -> None:
    folder = Path(sys.argv[1])
    series = {path.stem: load(folder, path.stem) for path in sorted(folder.glob("*.csv"))}
    rows: dict[str, list[str]] = {name: [] for name in [*series, "score"]}
    events = sum(len(windows) for _, windows in series.values())
    for detect in DETECTORS.values():
        total = 0.0
        for name, (x, windows) in series.items():
            flags = detect(x).outliers(x, 1e-4, "two-sided", predictive=True)
            raw, hits, false = score(alerts(flags), windows, len(x))
            rows[name].append(f"{hits} of {len(windows)}, {false}")
            total += raw
        rows["score"].append(f"{100 * (total + MISS * events) / ((1 + MISS) * events):.0f}")
    table("events found, false alerts", DETECTORS, rows)


if __name__ == "__main__":
    main()
