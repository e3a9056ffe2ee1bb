"""river's detectors beside the monitor, on NAB: python -m studies.nab_river <folder>

Each of them gets the threshold that scores best on these very series, which the monitor does not.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from river import anomaly, drift, time_series

from studies import nab
from studies.calibration import table

Scores = Callable[[list[float], int], list[float]]


def supervised(make: Callable[[int], Any], transform: Any = float) -> Scores:
    """`make` takes the steps in a day."""

    def scores(values: list[float], day: int) -> list[float]:
        model, found = make(day), []
        for value in map(transform, values):
            found.append(model.score_one(None, value))
            model.learn_one(None, value)
        return found

    return scores


def holt_winters(values: list[float], day: int) -> list[float]:
    model = time_series.HoltWinters(alpha=0.05, beta=1e-6, gamma=0.1, seasonality=day)
    errors, found = anomaly.StandardAbsoluteDeviation(), [0.0] * len(values)
    for place, value in enumerate(np.sqrt(values).tolist()):
        if place > day:
            error = value - model.forecast(1)[0]
            found[place] = errors.score_one(None, error)
            errors.learn_one(None, error)
        model.learn_one(value)
    return found


def half_space_trees(values: list[float], day: int) -> list[float]:
    model, found = anomaly.HalfSpaceTrees(window_size=day, seed=0), []
    for value in (np.array(values) / max(values)).tolist():
        found.append(model.score_one({"x": value}))
        model.learn_one({"x": value})
    return found


def adwin(values: list[float], day: int) -> list[float]:
    model, found = drift.ADWIN(), []
    for value in values:
        model.update(value)
        found.append(float(model.drift_detected))
    return found


DETECTORS: dict[str, Scores] = {
    "GaussianScorer, a week": supervised(lambda day: anomaly.GaussianScorer(7 * day)),
    "StandardAbsoluteDeviation": supervised(lambda day: anomaly.StandardAbsoluteDeviation()),
    "the same of HoltWinters' errors": holt_winters,
    "HalfSpaceTrees": half_space_trees,
    "ADWIN": adwin,
}


def best_score(scores: Scores, series: Any) -> tuple[float, float]:
    """With the seconds that scoring took."""
    seconds, scored = 0.0, {}
    for name, (x, windows) in series.items():
        values, day = x.ffill().astype(float).tolist(), pd.Timedelta("1D") // x.index.freq
        start = time.perf_counter()
        found = scores(values, day)
        seconds += time.perf_counter() - start
        scored[name] = pd.Series(found, x.index), windows
    every = np.concatenate([x for x, _ in scored.values()])
    limits = np.unique(np.quantile(every, 1 - np.geomspace(1e-4, 0.05, 60)))
    totals = [nab.standard_score(lambda x, at=at: nab.alerts(x >= at), scored)[0] for at in limits]
    return max(totals), seconds


def main() -> None:
    series = nab.load_all(Path(sys.argv[1]))
    results = {"`Monitor`": (nab.standard_score(nab.monitor, series)[0], 0.0)}
    start = time.perf_counter()
    for x, _ in series.values():
        nab.monitor(x)
    ours = time.perf_counter() - start
    results |= {name: best_score(scores, series) for name, scores in DETECTORS.items()}
    rows = {
        name: [f"{total:.1f}", f"{(seconds or ours) / ours:.1f}"]
        for name, (total, seconds) in results.items()
    }
    table("detector", ["score", "time over the monitor's"], rows)


if __name__ == "__main__":
    main()
