"""Long tables with text keys.

`pytest benchmarks` times one of 6 million rows, with the peers on one thread. Run as a program,
this times one of 10 million rows with every library on all its threads, and writes that table in
docs/timings.md.
"""

from functools import lru_cache, partial
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa

import fastumed as fu
from benchmarks import data
from benchmarks.page import markdown, replace_table
from benchmarks.timing import best_times
from benchmarks.workloads import Call, Workload, first
from fastumed._util.cpus import usable_cpus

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


def flag_frame(frame: Any, workers: int = 1, family: str = "poisson", **options: Any) -> Any:
    return fu.flag_frame(frame, "errors", family, by=KEYS, workers=workers, **options)


def count_events(frame: Any) -> Any:
    return fu.count_events(frame, "time", "1m", by=KEYS, column="errors", workers=1)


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
    *[
        Workload(
            f"flag_frame, pandas, negative binomial{name}",
            partial(held_by, "pandas"),
            first(partial(flag_frame, family="negative-binomial", exposure=exposure)),
            BESIDE,
        )
        for name, exposure in [("", None), (" with an exposure", "requests")]
    ],
]


def rate(lists: Any) -> Any:
    return fu.fit_ragged(lists, "poisson", workers=1).estimate


def in_a_query(held: Any) -> Any:
    """Fit each group by the recipes of docs/guides/queries.md."""
    if isinstance(frame := held[0], pl.DataFrame):
        rates = pl.col("errors").map_batches(rate, pl.Float64, is_elementwise=True)
        return frame.lazy().group_by(KEYS).agg("errors").with_columns(rates).collect()
    held[1].create_function("rate", rate, ["BIGINT[]"], "DOUBLE", type="arrow")
    result = frame.aggregate("service, route, rate(list(errors))").pl()
    held[1].remove_function("rate")
    return result


LONG_TABLES += [
    Workload(f"fit_ragged in a query, {library}", partial(held_by, library), in_a_query, MEAN)
    for library in ("polars", "DuckDB")
]


def one_key(hosts: int = 10_000, times: int = 1000) -> Any:
    """Return the standard data as shuffled rows, with one text key."""
    rows = np.random.default_rng(0).permutation(times * hosts)
    columns = {
        "time": np.datetime64("2026-03-02", "us") + rows // hosts * 60 * 10**6,
        "host": pl.Series([f"host-{number}" for number in range(hosts)]).gather(rows % hosts),
        "errors": data.standard(hosts, times).T.ravel()[rows],
    }
    return pl.DataFrame(columns)


def main() -> None:
    frame, cpus = one_key(), usable_cpus()
    arrow = frame.to_arrow()
    pa.set_cpu_count(cpus)
    peers = [
        lambda: arrow.group_by("host").aggregate([("errors", "mean")]),
        lambda: frame.group_by("host").agg(pl.col("errors").mean()),
    ]
    jobs: dict[str, Any] = {
        "fit_frame": fu.fit_frame,
        "flag_frame": fu.flag_frame,
        "count_events": partial(fu.count_events, time="time", every="1m"),
    }
    tables = {"Arrow": arrow, "polars": frame, "pandas": frame.to_pandas()}
    ours = {
        (f"{name}, {library}", workers): partial(
            job, held, column="errors", by="host", workers=workers
        )
        for library, held in tables.items()
        for name, job in jobs.items()
        for workers in (1, cpus)
    }
    *best, arrow_time, polars_time = best_times([*ours.values(), *peers], 11)
    times, rows = dict(zip(ours, best, strict=True)), []
    for name in dict.fromkeys(name for name, _ in ours):
        one, shared = times[name, 1], times[name, cpus]
        ratios = [f"{shared / time:.2f}" for time in (one, arrow_time, polars_time)]
        rows.append([name, f"{1e3 * one:,.0f}", f"{1e3 * shared:,.0f}", *ratios])
    heads = ["workload", "ms on 1 thread", f"ms on {cpus}", "of 1 thread"]
    heads += ["of Arrow's mean", "of polars' mean"]
    print(markdown(heads, rows))
    replace_table("Long tables on all threads", markdown(heads, rows))


if __name__ == "__main__":
    main()
