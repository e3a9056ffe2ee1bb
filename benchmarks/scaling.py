"""Time and memory at two sizes, ten times apart: python -m benchmarks.scaling [word]

Memory is the peak growth of a fresh process during the first call. It needs Linux,
and 13 GB for the largest case. A word chooses the cases whose names hold it, and the word
"long" also writes the manual's table.
"""

import ctypes
import multiprocessing
import pickle
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

import fastumed as fu
from benchmarks import data, long_tables
from benchmarks.page import markdown, replace_table
from benchmarks.timing import best_times

MILLION = 1_000_000


def huge_outliers(scale: int) -> Any:
    x = data.standard(scale * MILLION, 50).view(np.uint64)
    x[:, 7] = 2**64 - 1
    return x


def columns(scale: int) -> Any:
    return data.standard(scale * MILLION, 50).T.copy()


def ragged(scale: int) -> Any:
    offsets = np.r_[0, np.random.default_rng(0).integers(1, 100, scale * MILLION).cumsum()]
    return np.resize(data.standard(1, MILLION, 5, 5), offsets[-1]), offsets


def accumulate(x: Any) -> Any:
    accumulator = fu.Accumulator(len(x))
    for piece in np.array_split(x, 10, axis=1):
        accumulator.update(piece, axis=1, workers=1)
    return accumulator.fit(workers=1)


def rows(x: Any) -> Any:
    return fu.fit(x, axis=1, workers=1)


def overdispersed(scale: int) -> Any:
    return data.overdispersed(scale * 20_000, 500)


def dispersed(x: Any) -> Any:
    return fu.fit(x, "negative-binomial", axis=1, workers=1)


CASES: dict[str, tuple[Callable[[int], Any], Callable[[Any], Any]]] = {
    "1,000,000 x 50, rows": (lambda scale: data.standard(scale * MILLION, 50), rows),
    "the same, outliers of 2**64 - 1": (huge_outliers, rows),
    "50 x 1,000,000, columns": (columns, lambda x: fu.fit(x, workers=1)),
    "5,000 x 10,000": (lambda scale: data.standard(scale * 5000, 10_000), rows),
    "ragged, a million streams": (ragged, lambda x: fu.fit_ragged(x[0], offsets=x[1], workers=1)),
    "groups, 20 million rows": (
        lambda scale: data.events(scale * MILLION, 20),
        lambda x: fu.fit_groups(*x, workers=1),
    ),
    "sparse, 100,000 x 20,000": (lambda scale: data.sparse_matrix(scale * 100_000), rows),
    "frequencies, a million tables of 20": (
        lambda scale: data.standard(scale * MILLION, 20) + 1,
        lambda x: fu.fit_frequencies(x, axis=1, workers=1),
    ),
    "rolling 60, 10 million values": (
        lambda scale: data.standard(10 * scale, MILLION, 15, 15).ravel(),
        lambda x: fu.fit_rolling(x, 60, workers=1),
    ),
    "overdispersed 20,000 x 500, flags": (overdispersed, lambda x: dispersed(x).outliers(x)),
    "overdispersed 20,000 x 500, p-values": (overdispersed, lambda x: dispersed(x).pvalues(x)),
    "polars 200,000 x 50, flags": (
        lambda scale: pl.DataFrame(data.standard(50, scale * 200_000).T),
        lambda x: fu.fit(x, "poisson", workers=1).outliers(x),
    ),
    "exposure, 300,000 x 50": (
        lambda scale: data.exposed(scale * 300_000, 50),
        lambda x: fu.fit(x[0], axis=1, exposure=x[1], workers=1),
    ),
    "seasonal flags, 10,000 x 100": (
        lambda scale: data.overdispersed(scale * 100, 10_000).T.copy(),
        lambda x: fu.fit_seasonal(x, 288, "negative-binomial", cycles=8, workers=1).outliers(x),
    ),
    "counting a long log of 2 million events, 100,000 keys": (
        lambda scale: data.log(scale * 2 * MILLION, scale * 100_000),
        lambda log: fu.count_events(log, "time", "1m", by="key"),
    ),
    **{
        f"{job.__name__}, a long table of 600,000 rows": (
            lambda scale: long_tables.table(True, 150 * scale).to_pandas(),
            job,
        )
        for job, _ in long_tables.JOBS
    },
    "accumulator, 100,000 x 1,000 in ten pieces": (
        lambda scale: np.tile(data.standard(100_000, 1000).astype(np.uint16), (scale, 1)),
        accumulate,
    ),
}


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 976.6


def beyond_result(call: Callable[[Any], Any], x: Any) -> float:
    """Peak megabytes, less those that the result keeps."""
    fu.fit([1, 9], "negative-binomial").pvalues(1)  # loads SciPy
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    result = call(x)
    if isinstance(result, fu.Fit):
        kept = 16 * result.estimate.size
    elif isinstance(result, fu.EventCounts):
        peak = megabytes("VmHWM")
        return max(peak - before - len(pickle.dumps(result)) / 1e6, 0)
    elif isinstance(result, pd.DataFrame):
        kept = result.memory_usage().sum()
    else:
        kept = result.estimated_size() if isinstance(result, pl.DataFrame) else result.nbytes
    return max(megabytes("VmHWM") - before - kept / 1e6, 0)


def small_memory(name: str) -> float:
    make, call = CASES[name]
    return beyond_result(call, make(1))


def large_memory_and_slowdown(name: str) -> tuple[float, float]:
    make, call = CASES[name]
    large = make(10)
    memory = beyond_result(call, large)
    small = make(1)
    times = best_times([lambda: call(small), lambda: call(large)], 2 if call is accumulate else 3)
    return memory, times[1] / times[0]


def main() -> None:
    rows, context = [], multiprocessing.get_context("spawn")
    for name in [name for name in CASES if all(word in name for word in sys.argv[1:])]:
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            small = pool.submit(small_memory, name).result()
            large, slowdown = pool.submit(large_memory_and_slowdown, name).result()
        rows.append([name, f"{slowdown:.1f} x", f"{small:,.0f}", f"{large:,.0f}"])
        print(*rows[-1], sep="; ", flush=True)
    if sys.argv[1:] == ["long"]:
        heads = "workload", "time at 10 times the size", "MB beyond the result", "at 10 times"
        replace_table("Growth and memory", markdown(heads, rows))


if __name__ == "__main__":
    main()
