"""Public data sets, which are not ours to ship; docs/contributing.md lists them."""

import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io

import fastumed as fu
from tests import slow, slow_outward
from tests.helpers import assert_matches_twin, one_warning
from tests.optional import optional, pd, pl

pd.DataFrame()  # skips this module if pandas, which the studies need, is absent
labelled, nab, panels = (optional(f"studies.{name}") for name in ("labelled", "nab", "panels"))

DATA = Path(os.environ.get("FASTUMED_REAL_DATA", ""))
pytestmark = pytest.mark.skipif(
    not os.environ.get("FASTUMED_REAL_DATA"), reason="set FASTUMED_REAL_DATA"
)

TWEETS = [f"Twitter_volume_{name}" for name in ("AAPL", "CRM", "CVS", "GOOG", "UPS")]


def series(name):
    return pd.read_csv(DATA / "nab" / f"{name}.csv", index_col="timestamp")["value"]


def assert_fit_matches_twin(result, streams):
    assert_matches_twin(result, streams)
    cells = [slow.cell(stream) for stream in streams]
    roots = {cell: slow.inverse(slow.umed_of(cell)) if cell[3] else np.nan for cell in set(cells)}
    assert_allclose(np.ravel(result.estimate), [roots[cell] for cell in cells], rtol=1e-12)


@pytest.mark.parametrize("name", [*TWEETS, "elb_request_count_8c0756"])
def test_monitoring_series(name):
    assert_fit_matches_twin(fu.fit(series(name)), [series(name)])


def test_tweets_as_ragged_streams():
    streams = [series(name) for name in TWEETS]
    assert_fit_matches_twin(fu.fit_ragged(streams), streams)


@pytest.mark.parametrize("name", TWEETS)
def test_few_tweets_are_flagged(name):
    x = series(name)
    result = fu.fit(x, "negative-binomial")
    threshold = slow.negative_binomial(*slow_outward.outward(x)).isf(1e-4)
    assert result.outliers(x, predictive=False).equals(x > threshold)
    assert 0 < result.outliers(x).mean() < 0.03


def test_the_defaults_are_right_on_the_panels():
    rule = panels.RULES["negative binomial"]
    found = [panels.measure(rule, x) for x in panels.panels_in(DATA / "panels").values()]
    flags, seen, clean, spiked, beyond = np.transpose(found)
    assert 0.2 < np.median(flags) <= 1.5 and flags.max() <= 13 and seen.mean() >= 0.97
    assert min(*clean, *spiked) >= 0.75 and max(*clean, *spiked) <= 1.1 and not beyond.any()


def test_few_airport_days_are_flagged_and_the_blizzard_is():
    table = pd.read_csv(DATA / "airport_days.csv")
    options = {"by": "origin", "exposure": "flights"}
    days = fu.flag_frame(table, "cancelled", "beta-binomial", **options)["day"]
    assert len(days) < 10 and days.isin(["2013-02-08", "2013-02-09"]).sum() >= 2
    assert len(fu.flag_frame(table, "cancelled", "binomial", **options)) > 150


def test_bikes():
    by_pandas = pd.read_csv(DATA / "bikes.csv", sep=";", encoding="latin-1", index_col="Date")
    by_polars = pl.read_csv(DATA / "bikes.csv", separator=";", encoding="latin-1")
    with pytest.raises(TypeError, match=r"drop\('Date'\)"):
        fu.fit(by_polars)
    for table in (by_pandas, by_polars.drop("Date")):
        with one_warning("2 of 9 streams: 2 empty"):
            result = fu.fit(table)
        assert_fit_matches_twin(result, by_pandas.to_numpy().T)
        assert np.ravel(result.estimate["Berri 1"]) == fu.fit(by_pandas["Berri 1"]).estimate


def test_deaths_with_downward_corrections():
    table = pd.read_csv(DATA / "time_series_covid19_deaths_global.csv")
    daily = np.diff(table.iloc[:, 4:].to_numpy())
    row, column = np.argwhere(daily < 0)[0]
    with pytest.raises(ValueError, match=rf"{daily[row, column]} at position \({row}, {column}\)"):
        fu.fit(daily, axis=1)
    result = fu.fit(np.ma.masked_less(daily, 0), axis=1)
    assert_fit_matches_twin(result, [stream[stream >= 0] for stream in daily])


def test_insect_sprays():
    table = pd.read_csv(DATA / "InsectSprays.csv")
    streams = [counts for _, counts in table.groupby("spray")["count"]]
    assert_fit_matches_twin(fu.fit_groups(table["count"], table["spray"]), streams)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_single_cell_matrix():
    matrix = io.mmread(DATA / "tenx" / "matrix.mtx.gz")
    assert_fit_matches_twin(fu.fit(matrix, axis=1), matrix.toarray())
    assert_fit_matches_twin(fu.fit(matrix.tocsr().astype(np.float32)), matrix.toarray().T)


def test_a_weekly_baseline_finds_the_taxi_events():
    x, windows = nab.load(DATA / "nab", "nyc_taxi")
    result = fu.fit_seasonal(x, "7D", "negative-binomial", cycles=8, min_count=4)
    flags = result.outliers(x, 1e-4, "two-sided").to_numpy()
    inside = np.concatenate([np.arange(first, last + 1) for first, last in windows])
    assert [flags[first : last + 1].any() for first, last in windows] == [True] * 5
    assert np.delete(flags, inside)[4 * 336 :].mean() < 0.01


def test_the_monitor_on_labelled_series():
    for members, least in zip(labelled.load_sets(DATA).values(), [0.8, 0.5, 0.55], strict=True):
        assert least <= labelled.f1([labelled.tally(nab.monitor(s.x), s) for s in members]) < 1


def test_a_bicycle_counter_that_starts_with_zeros_is_watched():
    table = pd.read_csv(DATA / "bikes.csv", sep=";", encoding="latin-1", index_col="Date")
    x = table.dropna(axis=1).to_numpy(float, copy=True)
    x[:13], x[170:172] = 0, 0
    x[230] = 10 * fu.Monitor("1D").bands(x).expected[230].round()
    starts = fu.Monitor("1D").update(x).start
    # The weather moves one of the seven so much that two days of zeros are too few.
    assert starts.between(170, 171).sum() >= 6 and starts.eq(230).sum() == 7
    assert len(starts) <= 7 * 5


def test_the_monitor_on_nab():
    series = nab.load_all(DATA / "nab")
    total, outcomes = nab.standard_score(nab.monitor, series)
    assert 73 < total < 100 and outcomes["nyc_taxi"][0] == 5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_gene_rates_with_depth_as_exposure():
    matrix = io.mmread(DATA / "tenx" / "matrix.mtx.gz").tocsr()
    depth = np.ravel(matrix.sum(axis=0))
    result = fu.fit(matrix, axis=1, exposure=depth)
    assert_allclose(
        result.estimate, fu.fit(matrix.toarray(), axis=1, exposure=depth).estimate, 1e-9
    )
    assert 0.8 < result.estimate.sum() < 1.1  # the genes' shares of a cell's reads
