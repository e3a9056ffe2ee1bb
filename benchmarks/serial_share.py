"""Measures the share of a job that is serial or holds the GIL, on a machine of any size.

The job cuts its blocks as it would for 16 threads, and one thread runs them all. A timer samples
that thread. A sample is serial if it falls outside the loops that threads would share, or if the
thread holds the GIL. A loop whose blocks leave some of 16 threads idle counts as serial in part.
Threads that another library starts get no credit.
"""

import math
import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import pyximport

import fastumed as fu
from fastumed._util import threads

pyximport.install()

from benchmarks import sampler  # noqa: E402

PLANNED_WORKERS = 16
SECONDS = 1  # of sampling, at the least
PACKAGE = Path(fu.__file__).parent


@contextmanager
def _sampling(interval: float, notice: int) -> Iterator[None]:
    share, shares = threads.Runner._share, [1.0]

    def in_turn(runner: Any, function: Any, items: Sequence[Any], workers: int, bar: Any) -> Any:
        # By Amdahl's law, this serial share gives the gain that so many busy threads do.
        busy = len(items) / math.ceil(len(items) / min(workers, PLANNED_WORKERS))
        shares.append(min(shares[-1], (PLANNED_WORKERS / busy - 1) / (PLANNED_WORKERS - 1)))
        sampler.set_serial(shares[-1])
        try:
            return share(runner, function, items, 1, bar)
        finally:
            shares.pop()
            sampler.set_serial(shares[-1])

    sampler.install(notice)
    with (
        mock.patch.object(threads.Runner, "_share", in_turn),
        mock.patch.object(threads, "default_workers", lambda: PLANNED_WORKERS),
    ):
        signal.setitimer(signal.ITIMER_REAL, interval, interval)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)


def serial_share(job: Callable[[], object], interval: float = 251e-6, notice: int = 0) -> float:
    end = time.perf_counter() + SECONDS
    with _sampling(interval, notice):
        before = sampler.totals()
        while time.perf_counter() < end:
            job()
        after = sampler.totals()
    return (after[0] - before[0]) / (after[1] - before[1])


def serial_lines(job: Callable[[], object]) -> list[tuple[float, str]]:
    """Return the package's lines, each with the share of the job that it holds serial."""
    found: dict[str, float] = defaultdict(float)
    counted, first = sampler.totals()

    def note(_: int, frame: Any) -> None:
        nonlocal counted
        serial, counted = sampler.totals()[0] - counted, sampler.totals()[0]
        while frame and not frame.f_code.co_filename.startswith(str(PACKAGE)):
            frame = frame.f_back
        if frame:
            name = frame.f_code.co_filename[len(str(PACKAGE)) + 1 :]
            found[f"{name}:{frame.f_lineno} {frame.f_code.co_name}"] += serial

    previous = signal.signal(signal.SIGUSR1, note)
    serial_share(job, 503e-6, signal.SIGUSR1)
    signal.signal(signal.SIGUSR1, previous)
    samples = sampler.totals()[1] - first
    return sorted(((serial / samples, line) for line, serial in found.items()), reverse=True)
