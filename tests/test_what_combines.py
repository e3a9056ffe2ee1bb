"""The manual's table of what combines is what the code does."""

import re
import warnings

import numpy as np
import pytest
from scipy import sparse, stats

import fastumed as fu
from tests.helpers import ROOT
from tests.optional import da, dd, pa, pd, pl, xr

X = 1 + np.arange(120).reshape(40, 3) ** 2 % 7
NAMES = ["a", "b", "c"]


def events(x):
    times = pd.date_range("2026", periods=len(x), freq="h").repeat(3)
    log = pd.DataFrame({"time": times, "key": NAMES * len(x), "n": x.ravel()})
    return fu.count_events(log, "time", "1h", by="key", column="n")


def in_columns(x):
    return dict(zip(NAMES, np.ascontiguousarray(x.T), strict=True))


# For each heading, the choices that it makes. Every one of them must do as the table says.
FAMILIES = {
    "Poisson": ["poisson"],
    "negative binomial, estimated dispersion": ["negative-binomial"],
    "negative binomial, shared dispersion": [fu.NegativeBinomial("shared")],
    "negative binomial, given dispersion; geometric": [fu.NegativeBinomial(0.2), "geometric"],
    "binomial, with trials as exposure": ["binomial"],
    "beta-binomial, with trials as exposure": ["beta-binomial", fu.BetaBinomial(0.1)],
    "`Binomial(trials)`; zero-truncated Poisson": [fu.Binomial(20), "zero-truncated-poisson"],
    "`Family.from_scipy`": [fu.Family.from_scipy(stats.poisson, (0, 100))],
}
WITH_TRIALS = ["binomial", *FAMILIES["beta-binomial, with trials as exposure"]]
METHODS = {
    "umed": ["umed"],
    "reweighted": ["reweighted"],
    "mle": ["mle"],
    "ql, mt, Hampel": ["ql", "mt", fu.Hampel(1)],
}
CONTAINERS = {
    "pandas, polars, Arrow": [
        lambda x: pd.DataFrame(x, columns=NAMES),
        lambda x: pl.DataFrame(in_columns(x)),
        lambda x: pa.table(in_columns(x)),
    ],
    "xarray": [lambda x: xr.DataArray(x, dims=["time", "key"])],
    "`EventCounts`": [events],
    "SciPy sparse": [sparse.csr_array],
    "Dask": [lambda x: da.from_array(x, (20, 2))],
}
CHOICES = {"exposure": [{"exposure": 20}]}
for keyword, groups in {"family": FAMILIES, "method": METHODS, "wrap": CONTAINERS}.items():
    CHOICES |= {name: [{keyword: choice} for choice in group] for name, group in groups.items()}


def long_table(x, exposure=None, **options):
    rows = {"n": X.ravel(), "key": NAMES * len(X), "e": np.full(X.size, 20)}
    makers = {"polars": pl.DataFrame, "pyarrow": pa.table, "numpy": pd.DataFrame}
    makers |= {"pandas": pd.DataFrame, "dask": lambda rows: dd.from_pandas(pd.DataFrame(rows), 2)}
    make = makers.get(type(x).__module__.partition(".")[0], lambda _: x)
    table = fu.fit_frame(make(rows), "n", by="key", exposure=exposure and "e", **options)
    return table.compute() if hasattr(table, "compute") else table


def accumulated(x, exposure=None, **options):
    accumulator = fu.Accumulator(3)
    accumulator.update(x, **{"exposure": exposure} if exposure else {})
    return accumulator.fit(**options)


LAYOUTS = {
    "`fit`": fu.fit,
    "seasonal": lambda x, **options: fu.fit_seasonal(x, 4, cycles=5, **options),
    "rolling": lambda x, **options: fu.fit_rolling(x, 10, **options),
    "`fit_frame`": long_table,
    "`Accumulator`": accumulated,
    "`Monitor`": lambda x, **options: fu.Monitor().update(x, library="numpy", **options),
}
CHOICES |= {name: [{"call": call}] for name, call in LAYOUTS.items()}


def works(call=fu.fit, wrap=np.asarray, **options):
    if options.get("family") in WITH_TRIALS:
        options["exposure"] = 20
    try:
        with warnings.catch_warnings(action="ignore"):
            np.asarray(getattr(call(wrap(X), **options), "estimate", 0))
    except (ValueError, TypeError):
        return False
    return True


def verdicts(row, column):
    """Empty where the two are choices of one kind, and as a monitor has its own model."""
    pairs = [(ours, theirs) for ours in CHOICES[row] for theirs in CHOICES[column]]
    if pairs[0][0].keys() == pairs[0][1].keys() or (
        column == "`Monitor`" and row in FAMILIES | METHODS
    ):
        return {""}
    if all(works(**ours, **theirs) for ours, theirs in pairs):
        return {"yes"}
    exposed = {"exposure": 20}
    return {
        "yes" if works(**a, **b) else "with exposure" if works(**a | b | exposed) else "no"
        for a, b in pairs
    }


LINES = re.findall(r"^\| (.*) \|$", (ROOT / "docs" / "combinations.md").read_text(), re.MULTILINE)
HEAD, *ROWS = ([cell.strip() for cell in line.split("|")] for line in LINES)


def test_the_table_is_whole():
    assert HEAD[1:] == ["exposure", *METHODS, *LAYOUTS]
    assert [row[0] for row in ROWS] == [*FAMILIES, "exposure", *METHODS, *CONTAINERS]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_a_row(row):
    assert [verdicts(row[0], column) for column in HEAD[1:]] == [{cell} for cell in row[1:]]


@pytest.mark.parametrize("name", [*FAMILIES, "exposure", *METHODS])
def test_the_layouts_that_the_table_leaves_out(name):
    def grouped(x, **options):
        return fu.fit_groups(x.ravel(), NAMES * len(x), **options)

    def ragged(x, **options):
        return fu.fit_ragged(x.ravel(), offsets=[0, 50, x.size], **options)

    for choice in CHOICES[name]:
        assert works(grouped, **choice) == works(ragged, **choice) == works(**choice)
        assert works(fu.fit_frequencies, **choice) == works(accumulated, **choice)
