"""A long table of 6 million rows: 1,500 times by 200 services by 20 routes, with text keys."""

from functools import lru_cache, partial
from typing import Any

import duckdb
import numpy as np
import polars as pl

import fastumed as fu
from benchmarks import data
from benchmarks.workloads import Call, Workload, first

KEYS = ["service", "route"]
SERVICES, ROUTES = 200, 20


@lru_cache(1)
def table(shuffled: bool, times: int = 1500) -> Any:
    """The standard data as errors, with a log-normal number of requests."""
    rng, streams = np.random.default_rng(0), SERVICES * ROUTES
    rows = rng.permutation(times * streams) if shuffled else np.arange(times * streams)
    services = pl.Series([f"service-{number}" for number in range(SERVICES)])
    routes = pl.Series([f"/api/v1/route-{number}" for number in range(ROUTES)])
    columns = {
        "time": np.datetime64("2026-03-02", "us") + rows // streams * 60 * 10**6,
        "service": services.gather(rows // ROUTES % SERVICES),
        "route": routes.gather(rows % ROUTES),
        "errors": data.standard(streams, times).T.ravel()[rows],
        "requests": np.ceil(rng.lognormal(7, 0.1, len(rows))),
    }
    return pl.DataFrame(columns)


def held_by(library: str, shuffled: bool = True, keys: str = "text") -> Any:
    """The table, and whatever must be kept alive for it."""
    frame = table(shuffled)
    if keys != "text":
        frame = frame.with_columns(pl.col(KEYS).cast(pl.Categorical))
    if keys == "integer":
        frame = frame.with_columns(pl.col(KEYS).to_physical().cast(pl.Int64))
    if library != "DuckDB":
        return [frame.to_pandas() if library == "pandas" else frame]
    connection = duckdb.connect(config={"threads": 1})
    connection.from_arrow(frame.to_arrow()).create("long")
    return connection.table("long"), connection


def of_each_group(statistic: str, frame: Any) -> Any:
    if isinstance(frame, pl.DataFrame):
        return frame.group_by(KEYS).agg(getattr(pl.col("errors"), statistic)())
    if isinstance(frame, duckdb.DuckDBPyRelation):
        return frame.aggregate(f"service, route, {statistic}(errors)").pl()
    return frame.groupby(KEYS, observed=True)["errors"].agg(statistic)


def median_beside_each_row(frame: Any) -> Any:
    if isinstance(frame, pl.DataFrame):
        return frame.select(pl.col("errors").median().over(KEYS))
    return frame.groupby(KEYS, observed=True)["errors"].transform("median")


def fit_frame(frame: Any, workers: int = 1, **options: Any) -> Any:
    return fu.fit_frame(frame, "errors", by=KEYS, workers=workers, **options)


def flag_frame(frame: Any, workers: int = 1, **options: Any) -> Any:
    return fu.flag_frame(frame, "errors", by=KEYS, workers=workers, **options)


def count_events(frame: Any) -> Any:
    return fu.count_events(frame, "time", "1m", by=KEYS, column="errors")


MEAN = {"its mean of each group": first(partial(of_each_group, "mean"))}
MEDIAN = {"its median of each group": first(partial(of_each_group, "median"))}
BESIDE = {"its median beside each row": first(median_beside_each_row)}
JOBS: list[tuple[Call, dict[str, Call]]] = [
    (fit_frame, MEAN),
    (count_events, MEAN),
    (flag_frame, BESIDE),
]

LONG_TABLES = [
    *[
        Workload(
            f"{job.__name__}, {library}, {'shuffled' if shuffled else 'in order'}",
            partial(held_by, library, shuffled),
            first(job),
            MEDIAN if library == "DuckDB" else peer,
        )
        for shuffled in (False, True)
        for library in ("pandas", "polars", "DuckDB")
        for job, peer in JOBS[: 1 if library == "DuckDB" else None]
    ],
    *[
        Workload(
            f"{job.__name__}, {library}, {keys} keys",
            partial(held_by, library, keys=keys),
            first(job),
            peer,
        )
        for keys in ("categorical", "integer")
        for library in ("pandas", "polars")
        for job, peer in JOBS[:2]
    ],
    *[
        Workload(
            f"{job.__name__}, pandas, {name}",
            partial(held_by, "pandas"),
            first(partial(job, **options)),
            peer or {"one thread": first(job)},
        )
        for job, usual in JOBS[::2]
        for name, options, peer in [
            ("with an exposure", {"exposure": "requests"}, usual),
            ("two threads", {"workers": 2}, None),
        ]
    ],
]
