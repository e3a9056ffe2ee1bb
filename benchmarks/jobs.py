"""Whole jobs, each timed from the call to `fit` to the finished array or table."""

from functools import partial
from typing import Any

import bottleneck as bn
import duckdb
import numpy as np
import polars as pl
from astropy.stats import sigma_clipped_stats

import fastumed as fu
from benchmarks import data
from benchmarks.workloads import ROW_MEDIAN, Call, Workload, first, fit, rows

NB = "negative-binomial"
ROW_MEAN = {"x.mean": partial(np.mean, axis=1)}
MOVING_MEDIAN = {"bn.move_median": partial(bn.move_median, window=288, axis=0)}


def scored(make: Any, score: str, workers: int = 1, **options: Any) -> Call:
    return lambda x: getattr(make(x, workers=workers), score)(x, **options)


def field(make: Any, name: str = "estimate") -> Call:
    return lambda x: getattr(make(x, workers=1), name)


poisson, dispersed = partial(fu.fit, family="poisson", axis=1), partial(fu.fit, family=NB, axis=1)
rolling = partial(fu.fit_rolling, window=288, family=NB)
seasonal = partial(fu.fit_seasonal, period=288, cycles=8)
long_rows = partial(data.overdispersed, 20_000, 500)


def series() -> Any:
    return data.overdispersed(100, 10_000).T.copy()


def with_lags(x: Any) -> Any:
    """Stacking the lags is left out of the peer's time."""
    x = x.T.copy()
    return x, np.stack([x[lag * 288 : len(x) - (8 - lag) * 288] for lag in range(8)], -1)


def with_depth() -> Any:
    x = data.sparse_matrix(100_000)
    return x, np.random.default_rng(0).lognormal(0, 0.5, x.shape[0])


def duckdb_log() -> Any:
    connection = duckdb.connect(config={"threads": 1})
    connection.from_arrow(data.log().to_arrow()).create("log")
    return connection.table("log"), connection


COUNT = partial(fu.count_events, time="time", every="1m", by="key")
LAGGED_MEDIAN = {"bn.median of the lags": lambda both: bn.median(both[1], axis=-1)}
LOGS: dict[str, tuple[Any, Call]] = {
    "pandas": (
        lambda: [data.log().to_pandas()],
        lambda log: log.groupby([log["time"].dt.floor("1min"), "key"]).size(),
    ),
    "polars": (
        lambda: [data.log()],
        lambda log: log.group_by(pl.col("time").dt.truncate("1m"), "key").len(),
    ),
    "DuckDB": (
        duckdb_log,
        lambda log: log.aggregate("date_trunc('minute', time), key, count(*)").pl(),
    ),
}

JOBS = [
    Workload("Poisson, flags", rows, scored(poisson, "outliers"), ROW_MEAN),
    Workload("Poisson, p-values", rows, scored(poisson, "pvalues"), ROW_MEDIAN),
    Workload("Poisson, standard errors", rows, field(poisson, "stderr"), ROW_MEAN),
    Workload("Poisson, reweighted", rows, fit(method="reweighted"), ROW_MEAN),
    *[
        Workload(
            f"overdispersed {streams:,} x {length}, means and dispersions",
            partial(data.overdispersed, streams, length),
            field(dispersed),
            {"x.std": partial(np.std, axis=1)} | ROW_MEDIAN,
        )
        for streams, length in [(1_250_000, 8), (200_000, 50), (20_000, 500)]
    ],
    Workload(
        "overdispersed 8 x 1,250,000, the same of columns",
        lambda: data.overdispersed(1_250_000, 8).T.copy(),
        fit(0, family=NB),
        {"x.std": partial(np.std, axis=0)},
    ),
    Workload(
        "overdispersed 20,000 x 500, flags",
        long_rows,
        scored(dispersed, "outliers"),
        ROW_MEDIAN | {"plug-in flags": scored(dispersed, "outliers", predictive=False)},
    ),
    Workload(
        "overdispersed 20,000 x 500, table of flags",
        long_rows,
        scored(dispersed, "flagged"),
        ROW_MEDIAN,
    ),
    Workload(
        "overdispersed 20,000 x 500, p-values", long_rows, scored(dispersed, "pvalues"), ROW_MEDIAN
    ),
    Workload(
        "overdispersed 20,000 x 500, p-values on two threads",
        long_rows,
        scored(dispersed, "pvalues", 2),
        {"one thread": scored(dispersed, "pvalues")},
    ),
    *[
        Workload(
            f"overdispersed {streams:,} x {length}, shared dispersion",
            partial(data.overdispersed, streams, length),
            fit(family=fu.NegativeBinomial("shared")),
            {"a given one": fit(family=fu.NegativeBinomial(0.2))},
        )
        for streams, length in [(1_000_000, 50), (20_000, 500)]
    ],
    Workload(
        "overdispersed 10,000 x 100, rolling 288, estimates", series, field(rolling), MOVING_MEDIAN
    ),
    Workload(
        "overdispersed 10,000 x 100, rolling 288, flags",
        series,
        scored(rolling, "outliers"),
        MOVING_MEDIAN,
    ),
    Workload(
        "overdispersed 10,000 x 100, rolling 288, flags on two threads",
        series,
        scored(rolling, "outliers", 2),
        {"one thread": scored(rolling, "outliers")},
    ),
    Workload(
        "Poisson 10,000 x 1,000, 8 cycles of 288, estimates",
        lambda: with_lags(data.standard(1000, 10_000)),
        first(field(seasonal)),
        LAGGED_MEDIAN,
    ),
    Workload(
        "overdispersed 10,000 x 1,000, 8 cycles of 288, flags",
        lambda: with_lags(data.overdispersed(1000, 10_000)),
        first(scored(partial(seasonal, family=NB), "outliers")),
        LAGGED_MEDIAN,
    ),
    Workload(
        "300,000 x 50 with an exposure for each value",
        partial(data.exposed, 300_000, 50),
        lambda both: fit(exposure=both[1])(both[0]),
        {"bn.median(x / e)": lambda both: bn.median(both[0] / both[1], axis=1)},
    ),
    Workload(
        "sparse 100,000 x 20,000 with an exposure for each row",
        with_depth,
        lambda both: fit(0, exposure=both[1])(both[0]),
        {"no exposure": first(fit(0))},
    ),
    Workload(
        "50 frames of 100,000 uint16 pixels, reweighted",
        lambda: data.frames()[0],
        fit(0, method="reweighted"),
        {"astropy's sigma clipping": partial(sigma_clipped_stats, axis=0)},
    ),
    *[
        Workload(
            f"counting 20 million events in {name}",
            make,
            first(COUNT),
            {"its own group-by": first(group)},
        )
        for name, (make, group) in LOGS.items()
    ],
]
