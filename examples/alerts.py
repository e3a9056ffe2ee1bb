"""From a Parquet log of errors to a table of alerts and a plot. It needs polars and matplotlib.

It writes errors.parquet, alerts.csv and alerts.png to the current directory.
"""

import numpy as np
import polars as pl

import fastumed as fu


def write_log(path: str) -> None:
    """Three weeks of errors that follow the day, with two incidents."""
    rng, hours = np.random.default_rng(0), np.arange(21 * 24)
    day = 1.1 - np.cos(2 * np.pi * hours / 24)
    parts = []
    for service, level, incident in [("web", 60, 459), ("billing", 4, 422), ("backup", 0.1, None)]:
        counts = rng.poisson(level * day * rng.gamma(20, 1 / 20, len(hours)))
        counts[hours == incident] += 70
        seconds = 3600 * np.repeat(hours, counts) + rng.integers(0, 3600, counts.sum())
        times = np.datetime64("2026-03-02", "ms") + 1000 * seconds
        parts.append(pl.DataFrame({"time": times, "service": service}))
    pl.concat(parts).sample(fraction=1, shuffle=True, seed=0).write_parquet(path)


write_log("errors.parquet")

counts = fu.count_events(pl.scan_parquet("errors.parquet"), "time", "1h", by="service")
model = {"period": "1D", "family": "negative-binomial", "cycles": 14, "min_count": 7}
alerts = fu.fit_seasonal(counts, **model).flagged(counts, 1e-5)
alerts.write_csv("alerts.csv")
with pl.Config(tbl_formatting="ASCII_MARKDOWN"):
    print(alerts)

web = counts.select("web")
ax = fu.plot.stream(web, fu.fit_seasonal(web, **model), alpha=1e-5)
ax.figure.savefig("alerts.png")
