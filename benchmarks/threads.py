"""Times each main job from one thread to all, and measures its serial share.

Words choose the jobs whose names hold any of them. Without words, it runs every job and writes the
table in docs/explanations/threads.md.
"""

import argparse
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import polars as pl
from scipy import sparse

import fastumed as fu
from benchmarks import data
from benchmarks.page import DOCS, markdown, replace_table
from benchmarks.serial_share import serial_lines, serial_share
from benchmarks.timing import best_times
from fastumed._util import threads
from fastumed._util.cpus import usable_cpus

Job = Callable[[], object]
MILLION = 1_000_000
NB = "negative-binomial"
DAY = 288  # ticks of five minutes
SECONDS = 3  # for the timings of a job, within the limits on their rounds
FEWEST_ROUNDS, MOST_ROUNDS = 3, 25


@cache
def rows() -> Any:
    return data.standard(MILLION, 50)


def fit(x: Any, family: Any = "poisson", axis: int = 1, **options: Any) -> Job:
    return lambda: fu.fit(x, family, axis=axis, **options).estimate


def flags(x: Any, family: Any, predictive: bool = True, **exposure: Any) -> Job:
    result = fu.fit(x, family, axis=1, **exposure)
    return partial(result.outliers, x, predictive=predictive, **exposure)


def with_exposure(job: Callable[..., Job]) -> Job:
    x, exposure = data.exposed(200_000, 50)
    return job(x, "poisson", exposure=exposure)


def rolling() -> Job:
    x = data.standard(20, MILLION, 15, 15).ravel()
    return lambda: fu.fit_rolling(x, 60, "poisson").estimate


def genes() -> Job:
    """Return a fit of the columns of a sparse matrix, of which one in 100 is mostly not zeros."""
    common = sparse.csr_array(data.standard(200, 100_000, 1, 20).T.astype(float))
    return fit(sparse.hstack([data.sparse_matrix(100_000), common], "csr"), axis=0)


def long_table(job: Callable[..., object]) -> Job:
    from benchmarks.long_tables import KEYS, table

    return partial(job, table(shuffled=True), by=KEYS, column="errors")


def ticks(length: int, streams: int) -> Any:
    from benchmarks.monitoring import counts

    return counts(length, streams)


def replay() -> Job:
    x = ticks(14 * DAY, 2000)
    return lambda: fu.Monitor("5min").update(x)


def live(as_table: bool) -> Job:
    """Return the next tick of a monitor of 400,000 streams, which has seen four hours."""
    x, monitor, numbers = ticks(12, 400_000), fu.Monitor("5min"), itertools.count()
    pods = pl.Series("pod", [f"pod-{number}" for number in range(x.shape[1])]).shuffle(0)

    def tick() -> Any:
        number = next(numbers)
        values = x[number % len(x)]
        if not as_table:
            return monitor.update(values[None])
        now = np.datetime64("2026-03-02", "us") + np.timedelta64(5 * number, "m")
        table = pl.DataFrame({"time": np.full(len(pods), now), "pod": pods, "errors": values})
        return monitor.update(table, time="time", by="pod", column="errors")

    for _ in range(48):
        tick()
    return tick


JOBS: dict[str, Callable[[], Job]] = {
    "dense Poisson fit, 1,000,000 x 50": lambda: fit(rows()),
    "dense Poisson fit, 50 x 1,000,000 by columns": lambda: fit(rows().T.copy(), axis=0),
    "plain Poisson flags, 1,000,000 x 50": lambda: flags(rows(), "poisson", predictive=False),
    "predictive Poisson flags, 1,000,000 x 50": lambda: flags(rows(), "poisson"),
    "exact intervals of a million Poisson streams": lambda: (
        fu.fit(rows(), "poisson", axis=1).confidence_interval
    ),
    "each stream's dispersion, 40,000 x 500": lambda: fit(data.overdispersed(40_000, 500), NB),
    "flags with each stream's dispersion, 80,000 x 500": lambda: flags(
        data.overdispersed(80_000, 500), NB
    ),
    "a shared dispersion, 1,000,000 x 50": lambda: fit(
        data.overdispersed(MILLION, 50), fu.NegativeBinomial("shared")
    ),
    "Poisson fit with exposure, 200,000 x 50": partial(with_exposure, fit),
    "Poisson flags with exposure, 200,000 x 50": partial(with_exposure, flags),
    "rolling Poisson estimates, 20 million windows of 60": rolling,
    "sparse 200,000 x 20,000, by rows": lambda: fit(data.sparse_matrix(200_000)),
    "sparse 200,000 x 20,000, by columns": lambda: fit(data.sparse_matrix(200_000), axis=0),
    "sparse 100,000 x 20,200, by columns, 200 of them full": genes,
    "fit_groups, 20 million rows and a million keys": lambda: partial(
        fu.fit_groups, *data.events(MILLION, 20), "poisson"
    ),
    "fit_frame, a long table of 6 million rows": lambda: long_table(
        partial(fu.fit_frame, family="poisson")
    ),
    "flag_frame, a long table of 6 million rows": lambda: long_table(
        partial(fu.flag_frame, family=NB)
    ),
    "count_events, a long table of 6 million rows": lambda: long_table(
        partial(fu.count_events, time="time", every="1m")
    ),
    "monitor, a replay of 4,032 ticks of 2,000 streams": replay,
    "monitor, a tick of 400,000 streams": partial(live, as_table=False),
    "monitor, a long table of 400,000 keys": partial(live, as_table=True),
}


def on_threads(job: Job, workers: int) -> None:
    with mock.patch.object(threads, "default_workers", lambda: workers):
        job()


def plain_read(workers: int) -> None:
    with ThreadPoolExecutor(workers) as pool:
        max(pool.map(np.max, np.array_split(rows(), 8 * workers)))


def measure(job: Job, counts: list[int]) -> list[str]:
    """Return the cells of a job's row. The plain read takes turns with the job."""
    calls = [partial(on_threads, job, workers) for workers in counts]
    calls += [partial(plain_read, workers) for workers in counts]
    rounds = int(SECONDS / sum(best_times(calls, 1)))
    times = best_times(calls, min(max(rounds, FEWEST_ROUNDS), MOST_ROUNDS))
    ours, read = times[: len(counts)], times[len(counts) :]
    gains = [
        f"{1e3 * ours[place]:,.0f} ms, {ours[0] / ours[place]:.2f} x ({read[0] / read[place]:.2f})"
        for place in range(1, len(counts))
    ]
    return [f"{1e3 * ours[0]:,.0f} ms", *gains, f"{serial_share(job):.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.threads", description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument(
        "--lines", action="count", default=0, help="show where the serial time goes"
    )
    options = parser.parse_args()
    names = [name for name in JOBS if any(word in name for word in options.words or [""])]
    if not names:
        parser.error("no job has such a name. The jobs are:\n" + "\n".join(JOBS))
    cpus = usable_cpus()
    counts = sorted({cpus, *(2**power for power in range(cpus.bit_length()))})
    heads = ["job", "1 thread", *(f"{n} threads, gain (a read's)" for n in counts[1:])]
    heads.append("serial share")
    print(*heads, sep="; ")
    table = []
    rows()
    for name in names:
        job = JOBS[name]()
        table.append([name, *measure(job, counts)])
        print(*table[-1], sep="; ", flush=True)
        for share, line in serial_lines(job)[: 10 * options.lines] if options.lines else []:
            print(f"{share:9.1%}  {line}")
    if not options.words:
        replace_table("What threads gain", markdown(heads, table), DOCS / "explanations/threads.md")


if __name__ == "__main__":
    main()
