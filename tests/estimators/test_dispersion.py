"""The two-parameter negative binomial fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastumed as fu
from tests import awkward, slow
from tests.helpers import allow_empty_streams, assert_same_fit

pytestmark = pytest.mark.kernels

MODELS = [(0.3, 1), (10, 0.2), (100, 1)]


def draw(mean, dispersion, shape, seed=0):
    return slow.negative_binomial(mean, dispersion).rvs(shape, random_state=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "dispersion"), [*MODELS, (4, 0), (0.1, 5), (3, 8), (5e4, 0.01), (900, 3)]
)
@pytest.mark.parametrize("n", [12, 301])
def test_equals_the_scipy_twin(mean, dispersion, n):
    x = draw(mean, dispersion, (2, n))
    result = fu.fit(x, "negative-binomial", axis=1)
    expected = np.transpose([slow.dispersion_fit(row) for row in x])
    assert_allclose([result.estimate, result.family.dispersion], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "clean", "spoilt"),
    [
        (MODELS[0], (0.298, 1.02), (0.444, 2.14)),
        (MODELS[1], (9.96, 0.191), (10.5, 0.234)),
        (MODELS[2], (100.5, 0.999), (111.5, 1.08)),
    ],
)
def test_medians_with_and_without_outliers(model, clean, spoilt):
    x = draw(*model, (500, 3000))
    dirty = np.where(np.random.default_rng(1).random(x.shape) < 0.05, 50 * model[0] + 50, x)
    for data, expected in [(x, clean), (dirty, spoilt)]:
        result = fu.fit(data, "negative-binomial")
        fitted = np.array([result.estimate, result.family.dispersion])
        # The expected figures are medians of 60 samples, and so have errors of their own.
        error = 1.253 * fitted.std(axis=1) / np.sqrt(60)
        assert np.all(np.abs(np.median(fitted, axis=1) - expected) < 3 * error)


@pytest.mark.parametrize(("mean", "dispersion"), [*MODELS, (2, 0.5), (30, 0.01), (1000, 3)])
def test_coverage(mean, dispersion):
    low, high = fu.fit(
        draw(mean, dispersion, (500, 4000)), "negative-binomial"
    ).confidence_interval()
    assert 0.93 <= np.mean((low <= mean) & (mean <= high)) <= 0.97


def test_the_stderr_includes_the_dispersions():
    result = fu.fit(draw(1000, 3, (5000, 2000)), "negative-binomial")
    assert_allclose(np.median(result.stderr), result.estimate.std(), rtol=0.06)
    with pytest.raises(ValueError, match="estimated dispersion"):
        result.confidence_interval(method="exact")


@pytest.mark.parametrize("x", [[0] * 9, [7], [5] * 9, [0] * 50 + [1] * 3, [0, 1], [3, 4, 4, 5]])
def test_streams_that_carry_no_dispersion_are_poisson(x):
    result = fu.fit(x, "negative-binomial")
    assert result.family.dispersion == 0
    assert_allclose(result.estimate, fu.fit(x).estimate, rtol=1e-13)


@allow_empty_streams
@given(awkward.matrices(streams=(1, 5)))
def test_any_answer_reproduces_its_umed(x):
    result = fu.fit(x, "negative-binomial", axis=1)
    assert_allclose(
        fu.theory.g(result.estimate, result.family),
        np.where(np.isnan(result.estimate), np.nan, result.umed),
        rtol=1e-9,
    )
    assert np.all((result.stderr >= 0) | np.isnan(result.estimate))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.1, 0.6, 5, 300])
def test_contradicted_fits_equal_the_twin(rate):
    x = np.random.default_rng(0).poisson(rate, (3, 60))
    x[:, :21] = 20 * x[:, :21] + 50 + np.arange(21)
    result = fu.fit(x, "negative-binomial", axis=1)
    expected = np.transpose([slow.dispersion_fit(row) for row in x])
    assert_allclose([result.estimate, result.family.dispersion], expected, rtol=1e-8)


@pytest.mark.parametrize("n", [9, 50, 400])
def test_fits_match_the_spread_on_every_instruction_set(instruction_set, n):
    rng = np.random.default_rng(n)
    means, dispersions = np.geomspace(2, 1e6, 700), rng.choice([0.001, 0.2, 1], 700)
    x = rng.poisson(rng.gamma(1 / dispersions, dispersions * means, (n, 700)))
    result = fu.fit(x, "negative-binomial")
    mean, dispersion = result.estimate, result.family.dispersion
    k, offset, _ = result.family._model.cell(np.array([[0.25], [0.5], [0.75]]), mean, dispersion)
    low, median, high = fu.uquantile(x, [0.25, 0.5, 0.75])
    assert_allclose(k[1] + offset[1], median, rtol=2e-9)
    ratio = ((k + offset)[2] - (k + offset)[0]) / (high - low)
    wider = (dispersion > 0) & (median > 0.5)
    assert np.mean(np.abs(ratio[wider] - 1) < 4e-9) > 0.99  # the rest are contradicted
    assert np.mean(ratio[(dispersion == 0) & (median > 0.5)] > 1 - 1e-9) > 0.98
    # Neither the route nor a stream's neighbours change a bit.
    accumulator = fu.Accumulator(700)
    accumulator.update(x[:, ::-1])
    assert accumulator.fit("negative-binomial").estimate[::-1].tolist() == mean.tolist()


@allow_empty_streams
@given(awkward.matrices(streams=(12, 70)), st.booleans())
def test_tiles_give_the_quartiles_that_tallies_do(instruction_set, x, gaps):
    x = awkward.with_gaps(x) if gaps else x
    accumulator = fu.Accumulator(len(x))
    accumulator.update(x, axis=1)
    expected = accumulator.fit("negative-binomial", nan_policy="omit")
    for same in (x, np.asfortranarray(x)):
        assert_same_fit(fu.fit(same, "negative-binomial", axis=1, nan_policy="omit"), expected)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_rolling_entry_is_the_fit_of_its_window(workers):
    x = np.r_[draw(0.4, 1, 9000), draw(40, 0.2, 30_000), awkward.standard(1, 3000)[0]]
    windows = np.lib.stride_tricks.sliding_window_view(x, 30)
    expected = fu.fit(windows, "negative-binomial", axis=1)
    result = fu.fit_rolling(x, 30, "negative-binomial", workers=workers)
    assert result.estimate[29:].tolist() == expected.estimate.tolist()
    assert result.family.dispersion[29:].tolist() == expected.family.dispersion.tolist()


@pytest.mark.parametrize(
    "x", [[0] * 40 + [900], [4, 5, 6] * 25 + [10**9] * 27, [5, 5, 900], [0] * 400 + [900] * 9]
)
def test_spikes_do_not_set_the_dispersion(x):
    result = fu.fit(x, "negative-binomial")
    assert result.estimate == fu.fit(x).estimate
    assert result.outliers(x).tolist() == [value >= 900 for value in x]


@pytest.mark.parametrize("rate", [0.001, 0.01, 0.05])
def test_a_spike_among_rare_events_is_flagged(rate):
    x = draw(rate, 0, (500, 2000))
    x[7] = 30
    assert fu.fit(x, "negative-binomial").outliers(x)[7].mean() > 0.99


@pytest.mark.parametrize("rate", [0.5, 1, 5, 50, 500])
@pytest.mark.parametrize("n", [40, 300])
def test_a_third_of_outliers_does_not_carry_the_estimate(rate, n):
    x, bad = draw(rate, 0, (n, 300)), round(0.35 * n)
    for far in (20 * x[:bad] + 50, 10**9, 100 * rate * (1 + np.arange(bad)[:, None])):
        x[:bad] = far
        assert np.median(fu.fit(x, "negative-binomial").estimate) < 2 * np.median(
            fu.fit(x).estimate
        )
