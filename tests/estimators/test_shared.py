"""One dispersion for all the streams."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastumed as fu
from fastumed._estimators.dispersion import across_streams as shared
from tests.helpers import assert_same_fit, one_warning
from tests.streams.test_layouts import in_every_layout

SHARED = fu.NegativeBinomial("shared")


def replicates(dispersion, shape, top=400):
    rng = np.random.default_rng(0)
    means = np.exp(rng.uniform(np.log(3), np.log(top), shape[1:]))
    return rng.poisson(rng.gamma(1 / dispersion, dispersion * means, shape))


@pytest.mark.parametrize("dispersion", [0.03, 0.05, 0.5, 2])
def test_it_is_recovered_from_four_replicates(dispersion):
    x = replicates(dispersion, (4, 6000))
    assert_allclose(fu.fit(x, SHARED).family.dispersion, dispersion, rtol=0.12)
    x = np.where(np.random.default_rng(1).random(x.shape) < 0.02, 20 * x + 50, x)
    assert_allclose(fu.fit(x, SHARED).family.dispersion, dispersion, rtol=0.2)


@pytest.mark.parametrize("dispersion", [0.01, 0.4, 3])
@pytest.mark.parametrize("total", [2, 7, 47, 300])
def test_the_pairs_distribution_against_scipy(dispersion, total):
    k, ones = np.arange(total + 1.0), np.ones(total + 1)
    inside = shared.PairDistribution(shared.Pairs(k, total - k, ones / 2, ones)).inside(dispersion)
    chances = stats.betabinom(total, 1 / dispersion, 1 / dispersion).pmf(k)
    assert_allclose(chances @ inside, 0.5, rtol=1e-9 if total < 48 else 5e-3)


def test_it_does_not_depend_on_layout_order_or_workers():
    x = replicates(0.3, (5, 9000), 20).T
    expected = fu.fit(x, SHARED, axis=1, workers=1)
    by_umed = fu.fit(x, SHARED, axis=1, method="umed")
    assert by_umed.family == expected.family
    assert_same_fit(by_umed, fu.fit(x, expected.family, axis=1, method="umed"))
    cube = np.asfortranarray(x[:, ::-1].reshape(90, 100, 5))
    assert fu.fit(cube, SHARED, axis=2, workers=3).family == expected.family
    for result in in_every_layout(x, family=SHARED):
        assert result.family == expected.family
        assert_same_fit(result, expected)
    assert pickle.loads(pickle.dumps(expected)).family == expected.family
    with one_warning("depends on later ones"):
        rolling = fu.fit_rolling(replicates(0.3, (500, 9)), 20, SHARED)
    assert_allclose(rolling.family.dispersion, 0.3, 0.15)


def test_too_few_pairs_give_the_one_warning():
    with one_warning(
        "missing ones). Drop those streams from the input, or filter this warning. Too few pairs"
    ):
        assert fu.fit_ragged([[0, 1, 0], [7], []], SHARED).family.dispersion == 0
    with pytest.raises(ValueError, match="given dispersion"):
        fu.theory.g(1, SHARED)
