"""What is timed, and against what. Everything runs on one thread unless it says so."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import bottleneck as bn
import numpy as np
import pandas as pd
import polars as pl
from scipy import special

import fastumed as fu
from benchmarks import data
from fastumed._kernels.counting import source

Call = Callable[[Any], Any]
MILLION = 1_000_000
standard = lru_cache(1)(data.standard)
events = lru_cache(1)(data.events)


class Workload(NamedTuple):
    name: str
    make: Callable[[], Any]
    ours: Call
    peers: dict[str, Call]


def plain_fit(x: Any, axis: int) -> Any:
    """The same estimator in NumPy and SciPy."""
    n = x.shape[axis]
    k = np.partition(x, (n - 1) // 2, axis).take([(n - 1) // 2], axis)
    t = (n / 2 - (x < k).sum(axis)) / (x == k).sum(axis)
    k = k.squeeze(axis)
    rate = np.where(k, k + t - 1 / 3, np.log(2 * t))
    for _ in range(3):
        at = np.exp(special.xlogy(k, rate) - rate - special.gammaln(k + 1))
        slope = t * at + (1 - t) * at * k / np.maximum(rate, 1e-300)
        rate = rate + (special.pdtr(k, rate) - (1 - t) * at - 0.5) / slope
    return rate


def fit(axis: int = 1, **options: Any) -> Call:
    call = partial(fu.fit, axis=axis, **{"workers": 1} | options)
    return lambda x: call(x).estimate


def dense_peers(axis: int, slow: bool = False) -> dict[str, Call]:
    peers: dict[str, Call] = {
        "x.max": np.max,
        "x.mean": partial(np.mean, axis=axis),
        "bn.median": partial(bn.median, axis=axis),
        "np.sort": partial(np.sort, axis=axis),
    }
    if slow:
        peers["np.median"] = partial(np.median, axis=axis)
        peers["plain fit"] = partial(plain_fit, axis=axis)
    return peers


def rows() -> Any:
    return standard(MILLION, 50)


def rows_as(dtype: str) -> Any:
    # Outliers that do not fit are clipped, which moves no median.
    return (np.minimum(rows(), 255) if dtype == "uint8" else rows()).astype(dtype)


def with_instruction_set(name: str, x: Any) -> Any:
    before = source.instruction_set()
    source.use_instruction_set(name)
    try:
        return fit()(x)
    finally:
        source.use_instruction_set(before)


def read_on_two_threads(x: Any) -> Any:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(np.max, np.array_split(x, 2)))


def jumping() -> Any:
    return np.random.default_rng(0).poisson(np.tile([2, 1e9], 5000).repeat(1000))


def long_table(library: Any, strings: bool) -> Any:
    values, keys = events(MILLION, 20)
    table = pl.DataFrame({"key": keys, "count": values})
    if strings:
        table = table.with_columns(key=pl.format("host-{}", "key"))
    return table if library is pl else table.to_pandas()


def grouped_median(table: Any) -> Any:
    if isinstance(table, pl.DataFrame):
        return table.group_by("key").agg(pl.col("count").median())
    return table.groupby("key")["count"].median()


def fitted(x: Any) -> Any:
    result = fu.fit(x, axis=1, workers=1)
    return x, result, (result.estimate[:, None] * 2).astype(np.int64)


ROW_MEDIAN = {"bn.median": dense_peers(1)["bn.median"]}

DENSE = [
    Workload("1,000,000 x 50, rows", rows, fit(), dense_peers(1, slow=True)),
    *[
        Workload(f"the same, {name}", rows, partial(with_instruction_set, name), dense_peers(1))
        for name in source.instruction_sets()[1:]
    ],
    Workload("50 x 1,000,000, columns", lambda: rows().T.copy(), fit(0), dense_peers(0, slow=True)),
    Workload("4,000,000 x 8", partial(standard, 4 * MILLION, 8), fit(), dense_peers(1, slow=True)),
    Workload("5,000 x 10,000", partial(standard, 5000, 10_000), fit(), dense_peers(1, slow=True)),
    Workload("one stream of 50 million", partial(standard, 1, 50 * MILLION), fit(), dense_peers(1)),
    Workload(
        "1,000,000 x 50, rates 1e3 to 1e6",
        partial(standard, MILLION, 50, 1e3, 1e6),
        fit(),
        dense_peers(1),
    ),
    Workload(
        "one call on 50 values", lambda: standard(1, 50)[0], fit(0), dense_peers(0, slow=True)
    ),
]

OTHERS = [
    *[
        Workload(
            f"rows as {dtype}",
            lambda dtype=dtype: (rows_as(dtype), rows()),
            lambda both: fit()(both[0]),
            {"int64": lambda both: fit()(both[1]), "x.mean": lambda both: both[0].mean(axis=1)},
        )
        for dtype in ("float64", "float32", "int32", "uint16", "uint8")
    ],
    Workload(
        "int32 rows, two threads", partial(rows_as, "int32"), fit(workers=2), {"one thread": fit()}
    ),
    Workload(
        "x.max of them, two threads",
        partial(rows_as, "int32"),
        read_on_two_threads,
        {"one thread": np.max},
    ),
    *[
        Workload(repr(family), rows, fit(family=family), {"Poisson": fit()})
        for family in (fu.Binomial(5000), fu.NegativeBinomial(0.2), fu.Geometric())
    ],
    Workload(
        "ZeroTruncatedPoisson()",
        lambda: rows() + 1,
        fit(family="zero-truncated-poisson"),
        {"Poisson": fit()},
    ),
    Workload(
        "fit and exact intervals",
        rows,
        lambda x: fu.fit(x, axis=1, workers=1).confidence_interval(),
        ROW_MEDIAN,
    ),
    *[
        Workload(f"method={method!r}", rows, fit(method=method), ROW_MEDIAN)
        for method in ("ql", "mt", fu.Hampel(0.5))
    ],
    Workload(
        "one exact interval, n = 1e9",
        lambda: np.tile(standard(1, MILLION, 5, 5)[0].astype(np.uint8), 1000),
        lambda x: fu.fit_frequencies(1000 * np.bincount(x[:MILLION])).confidence_interval(),
        {"x.max as uint8": np.max},
    ),
    Workload(
        "dispersion, 100,000 x 500",
        partial(standard, 100_000, 500),
        fit(family="negative-binomial"),
        ROW_MEDIAN,
    ),
    Workload(
        "outliers, 100,000 x 500",
        lambda: fitted(standard(100_000, 500)),
        lambda made: made[1].outliers(made[0]),
        {"x > threshold": lambda made: made[0] > made[2]},
    ),
    *[
        Workload(
            f"rolling {window:,}, 10 million {kind}",
            make,
            lambda x, window=window: fu.fit_rolling(x, window, workers=1).estimate,
            {"bn.move_median": partial(bn.move_median, window=window)},
        )
        for kind, make in [
            ("values", lambda: standard(1, 10 * MILLION)[0]),
            ("jumping between 2 and 1e9", jumping),
        ]
        for window in (60, 1440)
    ],
    *[
        Workload(
            f"sparse 100,000 x 20,000, axis {axis}",
            partial(data.sparse_matrix, 100_000),
            fit(axis),
            {"x.mean": lambda x, axis=axis: x.mean(axis)},
        )
        for axis in (0, 1)
    ],
    Workload(
        "groups, 20 million rows, a million keys",
        partial(long_table, pl, False),
        lambda table: fu.fit_groups(table["count"], table["key"], workers=1).estimate,
        {"polars' median": grouped_median},
    ),
    *[
        Workload(
            f"fit_frame of them, {library.__name__}, {'string' if strings else 'integer'} keys",
            partial(long_table, library, strings),
            partial(fu.fit_frame, column="count", by="key", workers=1),
            {"its own median": grouped_median},
        )
        for library in (pd, pl)
        for strings in (False, True)
    ],
]
