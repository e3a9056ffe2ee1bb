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
UPDATES = 2500  # enough to include the merges of those that wait
standard = lru_cache(1)(data.standard)
events = lru_cache(1)(data.events)


class Workload(NamedTuple):
    name: str
    make: Callable[[], Any]
    ours: Call
    peers: dict[str, Call]
    calls: int = 1  # that `ours` makes, of which the mean is reported
    repeats: bool = True  # whether it is timed again in each pass


class Seconds(float):
    """What a contender returns if it times itself."""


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


def masked(x: Any) -> Any:
    return np.ma.array(x, mask=np.random.default_rng(0).random(x.shape) < 0.02), x


def short_arrays() -> Any:
    lengths = np.random.default_rng(0).integers(10, 51, 200_000)
    return [row[:n].copy() for row, n in zip(rows(), lengths, strict=False)]


def live_accumulator() -> Any:
    accumulator, rng = fu.Accumulator(MILLION), np.random.default_rng(0)
    accumulator.update(rows(), axis=1)
    ids = rng.integers(0, MILLION, (UPDATES, 100))
    return accumulator, list(zip(rows()[ids, 0], ids, strict=True))


def update_often(made: Any) -> Any:
    for values, ids in made[1]:
        made[0].update_groups(values, ids, workers=1)
    return made[0]


def first(call: Call) -> Call:
    return lambda both: call(both[0])


def second(call: Call) -> Call:
    return lambda both: call(both[1])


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
            first(fit()),
            {"int64": second(fit()), "x.mean": first(partial(np.mean, axis=1))},
        )
        for dtype in ("float64", "float32", "int32", "uint16", "uint8")
    ],
    Workload(
        "uint16 columns",
        lambda: rows_as("u2").T.copy(),
        fit(0),
        {"x.mean": partial(np.mean, axis=0)},
    ),
    Workload(
        "big-endian int16 columns",
        lambda: [rows_as(code).T.copy() for code in (">i2", "<i2")],
        first(fit(0)),
        {"little-endian": second(fit(0))},
    ),
    Workload("2% masked, rows", lambda: masked(rows()), first(fit()), {"unmasked": second(fit())}),
    Workload(
        "2% masked, columns",
        lambda: masked(rows().T.copy()),
        first(fit(0)),
        {"unmasked": second(fit(0))},
    ),
    Workload(
        "polars, 5,000 columns of 50",
        lambda: pl.DataFrame(rows()[:5000].T),
        fit(0),
        {"its own median": pl.DataFrame.median},
    ),
    Workload(
        "a list of 200,000 arrays of 10 to 50",
        short_arrays,
        lambda streams: fu.fit_ragged(streams, workers=1).estimate,
        {"np.concatenate": np.concatenate},
    ),
    Workload(
        "100 values added to an accumulator of a million streams",
        live_accumulator,
        update_often,
        {"x.max": lambda _: rows().max()},
        UPDATES,
    ),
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
        lambda x: fu.fit(x, "poisson", axis=1, workers=1).confidence_interval(),
        ROW_MEDIAN,
    ),
    *[
        Workload(f"method={method!r}", rows, fit(method=method), ROW_MEDIAN)
        for method in ("ql", "mt", fu.Hampel(0.5))
    ],
    Workload(
        "one exact interval, n = 1e9",
        lambda: 1000 * np.bincount(standard(1, MILLION, 5, 5)[0]),
        lambda frequencies: fu.fit_frequencies(frequencies, "poisson").confidence_interval(),
        {},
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
