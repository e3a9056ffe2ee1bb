"""Keywords in combination: each fit with its flags, with time down the columns."""

from functools import partial
from typing import Any

import bottleneck as bn
import numpy as np
import polars as pl

import fastumed as fu
from benchmarks.workloads import Workload

NB = fu.NegativeBinomial


def mixed(
    length: int, streams: int, kind: str = "exposure", low: float = 1, high: float = 1000
) -> Any:
    """Counts with a dispersion of 0.2 and 1% spikes, or successes among log-normal trials."""
    rng, shape = np.random.default_rng(0), (length, streams)
    if kind == "trials":
        exposure = np.ceil(rng.lognormal(6, 1, shape)).astype(np.int64)
        x = rng.binomial(exposure, np.exp(rng.uniform(np.log(1e-3), np.log(0.3), streams)))
    else:
        exposure = rng.lognormal(0, 0.5, shape) if kind == "exposure" else None
        means = np.exp(rng.uniform(np.log(low), np.log(high), streams))
        x = rng.poisson(rng.gamma(5, 0.2 * means, shape) * (1 if exposure is None else exposure))
    x = np.where(rng.random(shape) < 0.01, 20 * x + 50, x)
    return np.minimum(x, exposure) if kind == "trials" else x, exposure


def rare(streams: int = 8000) -> Any:
    rng = np.random.default_rng(0)
    return np.where(rng.random((streams, 500)) < 0.01, 50, rng.poisson(0.01, (streams, 500))), None


def with_nulls(columns: int = 5000) -> Any:
    x = mixed(2000, columns, "plain")[0].astype(float)
    x[np.random.default_rng(0).random(x.shape) < 0.02] = np.nan
    return pl.DataFrame(x, nan_to_null=True).cast(pl.Int64)


def flags(fit: Any, both: Any, workers: int = 1) -> Any:
    x, exposure = both
    return fit(x, exposure=exposure, workers=workers).outliers(x, exposure=exposure)


def rates(both: Any) -> Any:
    return both[0] if both[1] is None else both[0] / both[1]


MEDIAN = {"bn.median(x / e)": lambda both: bn.median(rates(both), axis=0)}


def moving(window: int) -> Any:
    return {"bn.move_median": lambda both: bn.move_median(rates(both), window, axis=0)}


def reweighted(name: str, family: Any, kind: str = "exposure") -> Workload:
    fit = partial(fu.fit_rolling, window=288, family=family)
    by_umed = partial(fit, method="umed", workers=1)
    umed = {"umed's estimates": lambda both: by_umed(both[0], exposure=both[1]).estimate}
    return Workload(
        f"3,000 x 20, rolling 288 with {kind}, reweighted, {name}",
        partial(mixed, 3000, streams=20, kind=kind),
        partial(flags, partial(fit, method="reweighted")),
        moving(288) | umed,
    )


def rolling(name: str, kind: str, family: Any = "poisson", **options: Any) -> Workload:
    fit = partial(fu.fit_rolling, window=288, family=family, **options)
    return Workload(
        name, partial(mixed, 3000, streams=20, kind=kind), partial(flags, fit), moving(288)
    )


def fixed(name: str, family: Any, kind: str = "exposure") -> Workload:
    fit = partial(fu.fit, family=family)
    return Workload(name, partial(mixed, 500, streams=2000, kind=kind), partial(flags, fit), MEDIAN)


COMBINED = [
    fixed("500 x 2,000 with exposure, Poisson", "poisson"),
    fixed("500 x 2,000 with exposure, given dispersion", NB(0.2)),
    fixed("500 x 2,000 with trials", "binomial", "trials"),
    fixed("500 x 2,000 with trials, beta-binomial", "beta-binomial", "trials"),
    fixed("500 x 2,000 with exposure, shared dispersion", NB("shared")),
    fixed("500 x 2,000 with exposure, estimated dispersion", NB()),
    rolling("3,000 x 20, rolling 288, reweighted", "plain", method="reweighted"),
    rolling("3,000 x 20, rolling 288 with exposure, Poisson", "exposure"),
    rolling("3,000 x 20, rolling 288 with trials", "trials", family="binomial"),
    rolling("3,000 x 20, rolling 288 with exposure, estimated dispersion", "exposure", family=NB()),
    rolling("3,000 x 20, rolling 288 with trials, beta-binomial", "trials", "beta-binomial"),
    reweighted("Poisson", "poisson"),
    reweighted("given dispersion", NB(0.2)),
    reweighted("shared dispersion", NB("shared")),
    reweighted("binomial", "binomial", "trials"),
    Workload(
        "3,000 x 200, 8 cycles of 288 with exposure, estimated dispersion",
        partial(mixed, 3000, streams=200),
        partial(flags, partial(fu.fit_seasonal, period=288, family=NB(), cycles=8)),
        moving(8),
    ),
    Workload(
        "8,000 rows of 500 at a mean of 0.01, estimated dispersion",
        partial(rare, streams=8000),
        partial(flags, partial(fu.fit, family=NB(), axis=1)),
        {"bn.median": lambda both: bn.median(both[0], axis=1)},
    ),
    Workload(
        "polars, 5,000 columns of 2,000 with 2% nulls, estimates",
        partial(with_nulls, columns=5000),
        lambda table, workers=1: fu.fit(table, workers=workers).estimate,
        {"its own median": lambda table: table.median()},
    ),
]
