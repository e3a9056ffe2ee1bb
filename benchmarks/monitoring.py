"""The monitor, with a daily and a weekly season, after it has learnt them."""

import time
from functools import partial
from itertools import cycle, islice
from typing import Any

import bottleneck as bn
import numpy as np
import pandas as pd

import fastumed as fu
from benchmarks.workloads import MILLION, Seconds, Workload

DAY = 288
HOUR = 12  # ticks, among which the daily ring turns twice and the weekly one once
CHURN = MILLION // 100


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


def churning() -> Any:
    """A monitor of a million keys, and the keys of the next ticks: 1% come and 1% go at each."""
    names = pd.array([f"pod-{number}" for number in range(MILLION + 140 * CHURN)], "str")
    monitor, rng = fu.Monitor("5min", expire="5min"), np.random.default_rng(0)
    x = counts(20, MILLION)

    def ticks() -> Any:
        for tick in range(140):
            keys = names[tick * CHURN :][:MILLION][rng.permutation(MILLION)]
            now = pd.Timestamp("2026-03-02") + tick * pd.Timedelta("5min")
            yield pd.DataFrame({"time": now, "pod": keys, "errors": x[tick % len(x), ::-1]})

    made = monitor, ticks(), []
    churn(made, 5)
    return made


def churn(made: Any, ticks: int = 100) -> Seconds:
    """The 95th percentile of the ticks' times. The peer takes turns with them."""
    monitor, tables, peers = made
    ours = []
    peers.clear()
    for table in islice(tables, ticks):
        start = time.perf_counter()
        monitor.update(table, time="time", by="pod", column="errors", workers=1)
        middle = time.perf_counter()
        pd.factorize(table["pod"])
        ours.append(middle - start)
        peers.append(time.perf_counter() - middle)
    return Seconds(np.quantile(ours, 0.95))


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
    Workload(
        "Monitor, a long table of a million keys, 1% new and 1% expired, 95th percentile",
        churning,
        churn,
        {"pd.factorize of its keys": lambda made: Seconds(np.median(made[2]))},
        repeats=False,
    ),
    Workload(
        "Monitor, bands of the replay",
        partial(counts, 14 * DAY, 2000),
        lambda x: fu.Monitor("5min").bands(x, workers=1),
        {"the replay": lambda x: fu.Monitor("5min").update(x, workers=1)},
    ),
]
