import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from tests import slow
from tests.optional import optional, pd

pyplot = optional("matplotlib.pyplot")

X = slow.negative_binomial(20, 0.3).rvs(2000, random_state=0)
X[[300, 900]] = 10**6


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
@pytest.mark.parametrize("rolling", [False, True])
def test_stream_marks_the_outliers(rolling, alternative):
    x = pd.Series(X, pd.date_range("2024", periods=len(X), freq="min"))
    result = fu.fit_rolling(x, 100, "poisson") if rolling else fu.fit(x, "poisson")
    given = pyplot.subplots()[1]
    ax = fu.plot.stream(x, result, alpha=0.01, alternative=alternative, ax=given)
    assert ax is given
    ax.figure.canvas.draw()
    assert_array_equal(ax.lines[2].get_ydata(), x[result.outliers(x, 0.01, alternative)])


def test_the_rootogram_tells_the_models_apart():
    misfits = []
    for family in ("poisson", "negative-binomial"):
        bars = fu.plot.rootogram(X, fu.fit(X, family), bins=30).patches
        assert len(bars) <= 30
        assert_allclose(sum(bar.get_height() ** 2 for bar in bars), len(X))
        assert_allclose(sum((bar.get_y() + bar.get_height()) ** 2 for bar in bars), len(X))
        misfits.append(max(abs(bar.get_y()) for bar in bars))
    assert misfits[0] > 3 * misfits[1]


def test_a_beta_binomial_fit_is_drawn_with_its_trials():
    rng = np.random.default_rng(0)
    trials = rng.integers(100, 400, 2000)
    x = rng.binomial(trials, rng.beta(2, 38, 2000))
    x[7] = trials[7]
    misfits = []
    for family in ("binomial", "beta-binomial"):
        result = fu.fit(x, family, exposure=trials)
        bars = fu.plot.rootogram(x, result, exposure=trials, bins=30).patches
        misfits.append(max(abs(bar.get_y()) for bar in bars))
    assert misfits[0] > 3 * misfits[1]
    lines = fu.plot.stream(x, result, exposure=trials, alpha=1e-6).lines
    assert_allclose(lines[1].get_ydata(), result.estimate * trials)
    assert_array_equal(lines[2].get_ydata(), [x[7]])


def test_theory_curves():
    counts, influence = fu.plot.influence(5).lines[0].get_data()
    assert_array_equal(influence, fu.theory.influence(counts, 5))
    lines = fu.plot.bias(5).lines
    assert [line.get_label() for line in lines] == ["umed", "quasi-likelihood", "MT"]
    assert_allclose([line.get_ydata()[10] for line in lines], [0.321, 0.430, 0.434], atol=1e-3)


def test_many_streams_are_refused():
    x = np.ones((5, 2))
    for draw in (fu.plot.stream, fu.plot.rootogram):
        with pytest.raises(ValueError, match="one flat stream"):
            draw(x[:, 0], fu.fit(x, "poisson"))


def test_the_band_is_that_of_the_thresholds():
    x = np.random.default_rng(0).poisson(30, 40)
    result = fu.fit(x, "poisson")
    ax = fu.plot.stream(x, result, alternative="two-sided", predictive=True)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == result.thresholds(1e-4, "two-sided", predictive=True)


@pytest.mark.parametrize("exposure", [None, 1 + np.arange(900) % 3])
def test_incidents_are_those_of_a_monitor_and_spikes_lie_outside_the_band(exposure):
    rates = np.r_[[30] * 500, [42] * 80, [30] * 320] * (1 if exposure is None else exposure)
    times = pd.date_range("2026", periods=900, freq="5min", tz="Asia/Tokyo")
    x = pd.Series(np.random.default_rng(0).poisson(rates), times)
    x.iloc[300], x.iloc[800] = 400, 0
    ax = fu.plot.incidents(x, "5min", exposure=exposure)
    ax.figure.canvas.draw()
    table = fu.Monitor("5min").update(x, exposure=exposure)
    assert list(ax.lines[2].get_xdata()) == table.start.tolist()
    assert [text.get_text() for text in ax.texts] == table.kind.tolist() == ["spike", "rise", "dip"]
    assert_allclose(ax.lines[1].get_ydata()[times.get_indexer(table.start)], table.expected, 1e-6)
    band = ax.collections[0].get_paths()[0]
    points = np.c_[ax.lines[0].get_xydata()]
    assert band.contains_points(points[[299, 300, 799, 800]]).tolist() == [True, False] * 2
    with pytest.raises(ValueError, match="one stream"):
        fu.plot.incidents(np.ones((5, 2)))
