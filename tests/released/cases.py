"""Fits of every layout, container, family and method, each with values to score.

A case that a release has pinned must stay as it is.
"""

import datetime as dt

import numpy as np
from scipy import sparse, stats

import fastumed as fu
from studies.watchful import SHAPES
from tests.optional import da, pa, pd, pl, xr

X = np.arange(630).reshape(9, 70) ** 2 % 17
X[4, ::3] = 400
SMALL, NAMES = X[:, :3], ["web", "db", "cache"]
NB = "negative-binomial"


def named(arguments):
    return arguments or ["poisson"]


def plain(x, *arguments, **options):
    return fu.fit(x, *named(arguments), **options), x, {}


def rolling(x, *arguments, **options):
    return fu.fit_rolling(x, 4, *named(arguments), **options), x, {}


def ragged(streams, **options):
    return (
        fu.fit_ragged(streams, "poisson", **options),
        streams,
        {"offsets": options.get("offsets")},
    )


def grouped(by, *arguments, wrap=np.asarray):
    values = wrap(X[:, 0])
    return fu.fit_groups(values, by, *named(arguments)), values, {"by": by}


def accumulator():
    counts = fu.Accumulator(3)
    counts.update(SMALL)
    counts.update_groups([2**40, np.nan], [0, 1])
    return counts


def frame():
    return pd.DataFrame(SMALL, pd.date_range("2026-03-01", periods=9, tz="Asia/Tokyo"), NAMES)


def cube(data):
    return xr.DataArray(data, dims=["time", "host"], coords={"host": NAMES, "site": "north"})


def events(wrap=lambda log: log):
    times = frame().index.repeat(SMALL[:, 1] + 1)
    log = pd.DataFrame({"time": times, "host": np.resize(NAMES, len(times))})
    return fu.count_events(wrap(log), "time", "1D", by="host")


def partial_events():
    """Count a log that starts and ends within days, of which one has 23 hours."""
    times = pd.date_range("2026-03-25 15:10", periods=700, freq="17min", tz="Europe/Berlin")
    log = pd.DataFrame({"time": times, "host": np.resize(NAMES, len(times))})
    return fu.count_events(log, "time", "1D", by="host")


def exposed(x, *arguments, **options):
    exposure = {"exposure": 500 + 100 * np.arange(9)}
    return fu.fit(x, *named(arguments), **options, **exposure), x, exposure | {"predictive": True}


def seasonal(x, period, *arguments, **options):
    return fu.fit_seasonal(x, period, *named(arguments), **options), x, {"predictive": True}


def months():
    return pd.date_range("2020-01-01", periods=70, freq="MS")


def timed(x, fit=fu.fit, *arguments):
    exposure = {"exposure": (1 + np.arange(len(x)) % 4).astype("m8[m]")}
    return fit(x, *named(arguments), **exposure), x, exposure | {"predictive": True}


def columns():
    return dict(zip(NAMES, np.ascontiguousarray(SMALL.T), strict=True))


CASES = {
    "one stream": lambda: plain(X[:, 0].copy()),
    "packed cells": lambda: plain(X),
    "wide cells": lambda: plain(X + 2**60 * (np.arange(70) == 5)),
    "rows, keepdims": lambda: plain(X, axis=1, keepdims=True),
    "three axes, Fortran order": lambda: plain(np.asfortranarray(X[:, :6].reshape(9, 2, 3))),
    "masked": lambda: plain(np.ma.masked_equal(SMALL, 400)),
    "unanswered": lambda: plain(np.where(np.arange(3) == 1, np.nan, SMALL)),
    "sparse": lambda: (fu.fit(sparse.csr_array(SMALL), "poisson"), SMALL, {}),
    "frequencies": lambda: (fu.fit_frequencies(SMALL, "poisson"), SMALL, {}),
    "accumulated": lambda: (accumulator().fit("poisson"), SMALL, {}),
    "rolling": lambda: rolling(SMALL, min_count=2),
    "rolling, dispersion": lambda: rolling(X[0], NB),
    "ragged": lambda: ragged([X[0], X[4, :5]], method="mt"),
    "ragged, offsets": lambda: ragged(X[4], offsets=[0, 30, 70]),
    "groups, integers": lambda: grouped(np.arange(9) % 2, NB),
    "groups, text": lambda: grouped(list("abcabcaba")),
    "groups, dates": lambda: grouped(
        np.datetime64("2026-03-01") + (np.arange(9) % 2).astype("m8[D]")
    ),
    "binomial": lambda: plain(SMALL, fu.Binomial(20)),
    "binomial, trials for each": lambda: plain(SMALL, fu.Binomial([20, 30, 500])),
    "geometric": lambda: plain(SMALL, "geometric"),
    "given dispersion": lambda: plain(SMALL, fu.NegativeBinomial(0.3)),
    "estimated dispersion": lambda: plain(X, NB),
    "zero-truncated": lambda: plain(SMALL + 1, "zero-truncated-poisson"),
    "from SciPy": lambda: plain(SMALL + 1, fu.Family.from_scipy(stats.geom, (0, 1))),
    "ql": lambda: plain(SMALL, method="ql"),
    "ql, tuned": lambda: plain(SMALL, method=fu.QuasiLikelihood(2)),
    "mt, tuned": lambda: plain(SMALL, method=fu.MT(3)),
    "hampel": lambda: plain(SMALL, method=fu.Hampel(0.5)),
    "mle": lambda: plain(SMALL, method="mle"),
    "pandas frame": lambda: plain(frame(), NB),
    "pandas series": lambda: plain(frame()["web"]),
    "pandas, labelled trials": lambda: plain(frame(), fu.Binomial(pd.Series(500, NAMES))),
    "pandas, rolling": lambda: rolling(frame()),
    "pandas, ragged": lambda: ragged(pd.Series([X[0], X[4, :5]], ["a", "b"])),
    "pandas, groups": lambda: grouped(pd.Series(list("abcabcaba"), name="k"), wrap=pd.Series),
    "pandas, zoned groups": lambda: grouped(frame().index[np.arange(9) % 2]),
    "polars frame": lambda: plain(pl.DataFrame(columns())),
    "polars, groups": lambda: grouped(pl.Series("k", list("abcabcaba")), wrap=pl.Series),
    "pyarrow table": lambda: plain(pa.table(columns())),
    "pyarrow, ragged": lambda: ragged(pa.array([X[0], X[4, :5]])),
    "xarray": lambda: plain(cube(SMALL), axis="time"),
    "xarray, rolling": lambda: rolling(cube(SMALL), axis="time"),
    "dask, computed": lambda: (fu.fit(da.from_array(SMALL, (5, 2)), NB).compute(), SMALL, {}),
    "dask, lazy": lambda: (fu.fit(da.from_array(SMALL, (5, 2)), NB), SMALL, {}),
    "dask, lazy, whole streams": lambda: (
        fu.fit(da.from_array(SMALL, (9, 2)), "poisson"),
        SMALL,
        {},
    ),
    # From release 0.2.
    "exposure": lambda: exposed(X),
    "exposure, trials": lambda: exposed(SMALL, "binomial"),
    "exposure, dispersion": lambda: exposed(SMALL, NB, method="reweighted"),
    "reweighted": lambda: plain(X, method=fu.Reweighted(0.01)),
    "shared dispersion": lambda: plain(X, fu.NegativeBinomial("shared")),
    "slots": lambda: seasonal(X[4], 7, NB),
    "cycles": lambda: seasonal(X.T, 7, NB, cycles=4, neighbors=1, min_count=3),
    "pandas, slots": lambda: seasonal(frame(), "3D"),
    "pandas, events": lambda: seasonal(events(), "2D", cycles=2),
    "polars, events": lambda: plain(events(pl.from_pandas)),
    # From release 0.3.
    "pandas, months": lambda: seasonal(pd.Series(X[4], months()), "1y"),
    "exposure, durations": lambda: timed(SMALL),
    "exposure, rolling": lambda: timed(X.T[:, :2], fu.fit_rolling, 20, NB),
    # From release 0.4.
    "pandas, two keys": lambda: grouped(
        pd.DataFrame({"host": list("abcabcaba"), "port": np.arange(9) // 5}), wrap=pd.Series
    ),
    # From release 0.5.
    "beta-binomial": lambda: exposed(SMALL, "beta-binomial"),
    "umed at a dispersion": lambda: plain(X, NB, method="umed"),
    "pandas, partial and unequal periods": lambda: plain(partial_events(), NB),
    "pandas, a missing key": lambda: grouped(pd.Series([*"abcabcab", None]), wrap=pd.Series),
}

# Other results that users may pickle.
OTHERS = {
    "pandas, event counts": events,
    "polars, event counts": lambda: events(pl.from_pandas),
    "interval": lambda: fu.fit(SMALL, "poisson").confidence_interval(),
    "thresholds": lambda: fu.fit(SMALL, "poisson").thresholds(),
}


def hourly():
    """Two hosts whose counts follow the day. `db` stops at 290, and `web` has a burst at 330."""
    ticks = np.arange(400)[:, None]
    x = np.array([20, 3]) * (8 + np.abs(ticks % 24 - 12)) + ticks**2 % 7
    x[290:310, 1], x[330, 0] = 0, 5000
    times = pd.date_range("2026-03-15", periods=400, freq="h", tz="Europe/Berlin")
    return pd.DataFrame(x, times, NAMES[:2])


def updated(owner, x):
    owner.update(x)
    return owner


def watches_on(monitor, x, names=None):
    table = monitor.update(x, library="numpy", **(names or {}))
    return [str(row[:-7]) for row in table.tolist()], numbers(monitor.expected())


def counts_on(accumulator, x):
    return [], numbers(updated(accumulator, x).fit().estimate)


def long_rows(rows):
    """As fractions, with keys of two columns, of which one is a date."""
    table = (hourly()[rows] / 2).stack().rename_axis(["time", "host"]).reset_index(name="errors")
    names = {"time": "time", "by": ["host", "built"], "column": "errors"}
    return table.assign(built=dt.date(2026, 1, 1)), names


def watching_long_rows():
    monitor = fu.Monitor("1h", min_excess=3, expire="1D", fractional=True)
    table, names = long_rows(slice(300))
    monitor.update(table, **names)
    return monitor


# What has `save` and `load`, with what it goes on to say.
SAVED = {
    "pandas, monitor": (
        lambda: updated(fu.Monitor("1h"), hourly()[:300]),
        lambda monitor: watches_on(monitor, hourly()[300:][["db", "web"]]),
    ),
    "plain monitor": (
        lambda: updated(fu.Monitor(seasons=[7], alternative="greater", memory=200), X.T),
        lambda monitor: watches_on(monitor, 50 * X.T),
    ),
    "pandas, monitor in a zone": (
        lambda: updated(fu.Monitor("1h", timezone="America/New_York"), hourly()[:300]),
        lambda monitor: watches_on(monitor, hourly()[300:]),
    ),
    "pandas, long table": (
        watching_long_rows,
        lambda monitor: watches_on(monitor, *long_rows(slice(300, None))),
    ),
    "pandas, accumulator": (
        lambda: updated(fu.Accumulator(2), hourly()),
        lambda accumulator: counts_on(accumulator, hourly()[["db", "web"]]),
    ),
}


def contents(other):
    labels = other._fields if isinstance(other, tuple) else [*other.times, *other.keys]
    return [str(label) for label in labels], np.asarray(other, float).tolist()


def numbers(value):
    if isinstance(value, pa.Table):
        return [number for column in value.columns for number in numbers(column)]
    if isinstance(value, pa.LargeListArray):
        return numbers(value.flatten())
    if isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        return [number for part in value for number in numbers(part)]
    return np.asarray(value, float).ravel().tolist()


def answers(result, x, options):
    """All that a fit says, as lists of floats."""
    low, high = result.confidence_interval()
    options = {"predictive": False} | options
    found = {name: getattr(result, name) for name in ("estimate", "umed", "n", "stderr")}
    found |= {"low": low, "high": high}
    for alternative in ("greater", "two-sided"):
        found[f"pvalues, {alternative}"] = result.pvalues(x, alternative, **options)
        found[f"outliers, {alternative}"] = result.outliers(x, 0.01, alternative, **options)
    return {name: numbers(value) for name, value in found.items()}


def description(result):
    table = result.to_frame(library="pandas")
    labels = [str(label) for label in table.index]
    return [repr(result), type(result.estimate).__name__, list(table.columns), labels]


def shaped_streams(days):
    """Streams with seasons and odd keys, of which the last stops an hour before day 22 ends."""
    names = ["steady", "daily", "peaked", "office", "nightly job", "steady"]
    times = (np.arange(days * 288) + 0.5) / 288
    means = np.column_stack([SHAPES[name](times, 5) for name in names])
    means[22 * 288 - 12 : 22 * 288 + 30, -1] = 0
    noise = stats.norm.ppf((np.arange(means.size) ** 2 * 0.6180339887 % 1).clip(0.001, 0.999))
    x = (means + noise.reshape(means.shape) * np.sqrt(means)).round()
    keys = [b"steady", dt.date(2026, 1, 1), "peaked", 7, ("nightly", 1), "stops"]
    index = pd.date_range("2026-03-02", periods=len(x), freq="5min")
    return pd.DataFrame(x, index, pd.Index(keys, object, tupleize_cols=False))
