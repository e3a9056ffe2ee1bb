"""The two-parameter negative binomial fit."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import fastumed as fu
from tests import awkward, slow
from tests.helpers import allow_empty_streams

pytestmark = pytest.mark.kernels

MODELS = [(0.3, 1), (10, 0.2), (100, 1)]


def draw(mean, dispersion, shape, seed=0):
    return slow.negative_binomial(mean, dispersion).rvs(shape, random_state=seed)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "dispersion"), [*MODELS, (4, 0), (0.1, 5), (3, 8), (5e4, 0.01)])
@pytest.mark.parametrize("n", [12, 301])
def test_equals_the_scipy_twin(mean, dispersion, n):
    x = draw(mean, dispersion, (2, n))
    result = fu.fit(x, "negative-binomial", axis=1)
    expected = np.transpose([slow.dispersion_fit(row) for row in x])
    assert_allclose([result.estimate, result.family.dispersion], expected, rtol=1e-6)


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
