"""The monitor, with a daily and a weekly season, after it has learnt them."""

from functools import partial
from itertools import cycle, islice
from typing import Any

import bottleneck as bn
import numpy as np
import pandas as pd

import fastumed as fu
from benchmarks.workloads import MILLION, Workload

DAY = 288
HOUR = 12  # ticks, among which the daily ring turns twice and the weekly one once


def counts(ticks: int, streams: int) -> Any:
    """Means log-uniform from 0.1 to 1,000 that follow the day, overdispersed, with 0.1% spikes."""
    rng = np.random.default_rng(0)
    means = np.exp(rng.uniform(np.log(0.1), np.log(1000), streams))
    means = means * (1 + 0.5 * np.sin(2 * np.pi * np.arange(ticks)[:, None] / DAY))
    x = rng.poisson(rng.gamma(10, 0.1 * means))
    return np.where(rng.random(x.shape) < 0.001, 20 * x + 50, x)


def running(labelled: bool) -> Any:
    """A monitor of a million streams that has seen 3 days, and its next hours, tick by tick."""
    x, monitor = counts(3 * DAY + 10 * HOUR, 50_000), fu.Monitor("5min")
    labels = pd.Index([f"host-{stream}" for stream in range(MILLION)])

    def ticks(start: int, stop: int) -> Any:
        wide = np.tile(x[start:stop], MILLION // x.shape[1])
        return pd.DataFrame(wide, columns=labels, copy=False) if labelled else wide

    for start in range(0, 3 * DAY, 2 * HOUR):
        monitor.update(ticks(start, start + 2 * HOUR))
    return monitor, cycle([ticks(start, start + 1) for start in range(3 * DAY, len(x))])


def an_hour(made: Any) -> Any:
    monitor, ticks = made
    return [monitor.update(tick, workers=1) for tick in islice(ticks, HOUR)]


def peer(x: Any) -> Any:
    return bn.move_median(x, DAY, axis=0)


MILLION_VALUES = counts(4000, 250)
TICK_PEER = {"bn.move_median of a million values": lambda _: peer(MILLION_VALUES)}

MONITORING = [
    Workload(
        "Monitor, replaying 4,032 ticks of 2,000 streams",
        partial(counts, 14 * DAY, 2000),
        lambda x: fu.Monitor("5min").update(x, workers=1),
        {"bn.move_median": peer},
    ),
    Workload(
        "Monitor, a tick of a million streams", partial(running, False), an_hour, TICK_PEER, HOUR
    ),
    Workload("Monitor, the same with labels", partial(running, True), an_hour, TICK_PEER, HOUR),
]
