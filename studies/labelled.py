"""F1 of the monitor and two z-scores on labelled series: python -m studies.labelled <folder>

The folder holds microsoft/, from microsoft/cloud-monitoring-dataset and labelled by Microsoft's
experts, and wsd/, from alumik/AnoTransfer-data and labelled by its publishers.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from studies.calibration import table
from studies.nab import alerts, monitor

PER_SECOND = "data-ingress-rate", "mongodb-application-rps", "ecommerce-api-incoming-rps"
WEEK = pd.Timedelta("7D")


class Series(NamedTuple):
    """Counts on a regular grid, and each event's first position and the one after its last."""

    x: Any
    events: Any
    scored_from: int


def load(path: Path) -> Series:
    rows = pd.read_csv(path).set_axis(["time", "count", "label"], axis=1)
    unit = "s" if rows["time"].dtype.kind == "i" else None
    rows.index = pd.DatetimeIndex(pd.to_datetime(rows.pop("time"), unit=unit, utc=True))
    rows = rows[~rows.index.duplicated()].sort_index().tz_localize(None)
    step = rows.index.to_series().diff().median()
    rows = rows.asfreq(step)
    x = (rows["count"] * (step.total_seconds() if path.parent.name in PER_SECOND else 1)).round()
    margin = max(2, pd.Timedelta("10min") // step)
    labelled = np.convolve(rows["label"] > 0, np.ones(2 * margin + 1), "same") > 0
    events = np.flatnonzero(np.diff(np.r_[0, labelled, 0])).reshape(-1, 2)
    first = min(WEEK // step, len(x) // 4)
    return Series(x.where(x >= 0), events[events[:, 1] > first], first)


def load_sets(folder: Path) -> dict[str, list[Series]]:
    microsoft = [load(path) for path in sorted(folder.glob("microsoft/*/*.csv.gz"))]
    return {
        "Web services, by the minute": [load(p) for p in sorted(folder.glob("wsd/*.csv.gz"))],
        "Microsoft, by the hour": [one for one in microsoft if one.x.index.freq == "1h"],
        "Microsoft, by the minute": [one for one in microsoft if one.x.index.freq != "1h"],
    }


def tally(starts: Any, series: Series) -> tuple[int, int, int]:
    """The events in which an alert starts, the alerts that start in none, and all the events."""
    starts = np.array([start for start in starts if start >= series.scored_from])
    inside = (series.events[:, :1] <= starts) & (starts < series.events[:, 1:])
    return inside.any(axis=1).sum(), (~inside.any(axis=0)).sum(), len(series.events)


def f1(tallies: list[tuple[int, int, int]]) -> float:
    found, false, events = np.sum(tallies, axis=0)
    return 2 * found / (found + false + events)


def z_alerts(z: float, gaps: Any) -> list[int]:
    """Where a forecast's error is over `z` times the deviation of all its errors before."""
    return alerts(gaps.abs() > z * gaps.shift().expanding(10).std())


def against_last_values(z: float, x: Any) -> list[int]:
    return z_alerts(z, x - x.shift().rolling(10).mean())


def against_earlier_weeks(z: float, x: Any) -> list[int]:
    week = WEEK // (x.index[1] - x.index[0])
    earlier = pd.concat([x.shift(week * back) for back in (1, 2, 3)], axis=1)
    return z_alerts(z, x - earlier.median(axis=1))


DETECTORS: dict[str, Callable[[Any], list[int]]] = {
    "`Monitor`": monitor,
    **{f"last 10 values, z of {z}": partial(against_last_values, z) for z in (3, 9)},
    **{f"earlier weeks, z of {z}": partial(against_earlier_weeks, z) for z in (3, 9)},
}


def main() -> None:
    rows = {
        name: [
            f"{f1([tally(detect(series.x), series) for series in members]):.2f}"
            for detect in DETECTORS.values()
        ]
        for name, members in load_sets(Path(sys.argv[1])).items()
    }
    table("F1", DETECTORS, rows)


if __name__ == "__main__":
    main()
