"""Predictive p-values against a twin that follows the manual's definition with SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastumed as fu
from tests import slow

NB = fu.NegativeBinomial


def widened(tail, dof):
    with np.errstate(divide="ignore"):
        heavy = 0.5 * (1 - 2 * np.log(2 * np.minimum(tail, 0.5)) / dof) ** (-dof / 2)
    return np.where(tail < 0.5, heavy, tail) if dof < np.inf else tail


def twin(result, family, method, exposure):
    """The distribution of a new value, and the degrees of freedom that widen its tails."""
    theta, variance, n = result.estimate, result.stderr**2, result.n
    if family == "binomial":
        weight = theta * (1 - theta) / variance
        return stats.betabinom(exposure, theta * weight + 0.5, (1 - theta) * weight + 0.5), np.inf
    if family == "poisson":
        size = theta / variance / exposure
        return stats.nbinom(theta * exposure * size + 0.5, size / (size + 1)), np.inf
    a, mean = float(getattr(result.family, "dispersion", 1)), theta * exposure
    dof = result._solution.dof.item() if family == NB() else np.inf
    if family == NB():
        a += np.sqrt(dof) / (2 * theta**2 / variance + 1)
    size = mean * (1 + a * mean) / (variance * exposure**2)
    if method == "umed" and n % 2 == 0:
        mean *= 1 + 1.25 * np.sqrt(a) / n
    size /= 1 + a * mean
    error = 1 / (size * mean + 0.5)
    dof = min(dof, 3 / error * (1 + 1 / (a * mean)) ** 2)
    return slow.negative_binomial(mean + 0.5 / size, a + error * (1 + a)), dof


@pytest.mark.parametrize("family", ["poisson", "geometric", NB(0.3), NB(), "binomial"], ids=str)
@pytest.mark.parametrize("method", ["umed", "reweighted"])
@pytest.mark.parametrize(("mean", "n"), [(1.5, 41), (30, 20)])
@pytest.mark.parametrize("exposed", [False, True])
def test_against_the_twin(family, method, mean, n, exposed):
    rng = np.random.default_rng(0)
    fitted, new = (rng.integers(400, 900, n), 700) if exposed else (np.ones(n), 1)
    x, values = slow.negative_binomial(mean, 0.6).rvs(n, random_state=0), np.arange(6 * mean // 1)
    plain = family == "binomial" and not exposed
    options = {"method": method, "exposure": fitted if exposed else None}
    result = fu.fit(x, fu.Binomial(700) if plain else family, **options)
    dist, dof = twin(result, family, method, 700 if plain else new)
    upper = (
        dist.pmf(np.arange(701.0))[::-1].cumsum()[::-1][: len(values)]
        if family == "binomial"
        else dist.sf(values - 1)
    )
    for alternative, tail in [("greater", upper), ("less", dist.cdf(values))]:
        found = result.pvalues(
            values, alternative, predictive=True, exposure=new if exposed else None
        )
        assert_allclose(found, widened(tail, dof), rtol=1e-7)


def test_scores_are_predictive_wherever_the_family_can_be():
    x = [3, 4, 4, 6, 9]
    result = fu.fit(x, "poisson")
    assert result.pvalues(20) == result.pvalues(20, predictive=True)
    assert result.pvalues(20) > 10 * result.pvalues(20, predictive=False)
    from_scipy = fu.fit(x, fu.Family.from_scipy(stats.poisson, (0, np.inf)))
    assert_allclose(from_scipy.pvalues(20), result.pvalues(20, predictive=False))


def test_a_zero_truncated_fit_against_its_twin():
    result, values = fu.fit([1, 1, 2, 2, 3, 4, 1, 2], "zero-truncated-poisson"), np.arange(1, 20)
    size = result.estimate / result.stderr**2
    dist = stats.nbinom(result.estimate * size + 0.5, size / (size + 1))
    assert_allclose(result.pvalues(values, predictive=True), dist.sf(values - 1) / dist.sf(0), 1e-7)
