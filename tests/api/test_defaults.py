"""A call with no options gives an answer that is right for real data, or says what to name."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import fastumed as fu
from tests.optional import da

X = np.arange(240.0).reshape(40, 6) ** 2 % 23
FITS = {
    "fit": lambda x, *family, **options: fu.fit(x, *family, **options),
    "one stream": lambda x, *family, **options: fu.fit(x[:, 0].copy(), *family, **options),
    "rolling": lambda x, *family, **options: fu.fit_rolling(x, 5, *family, min_count=1, **options),
    "seasonal": lambda x, *family, **options: fu.fit_seasonal(x, 4, *family, **options),
    "ragged": lambda x, *family, **options: fu.fit_ragged(list(x.T), *family, **options),
    "groups": lambda x, *family, **o: fu.fit_groups(x[:, 0], np.arange(40) % 2, *family, **o),
    "frequencies": lambda x, *family, **options: fu.fit_frequencies(x, *family, **options),
    "dask": lambda x, *family, **options: fu.fit(da.from_array(x, (20, 3)), *family, **options),
}
each_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


@each_fit
def test_an_unnamed_family_gives_the_papers_estimates_and_nothing_that_assumes_poisson(fit):
    result, named = fit(X), fit(X, "poisson", method="umed")
    for field in ("estimate", "umed", "stderr"):
        assert_array_equal(getattr(result, field), getattr(named, field))
    assert np.all(np.asarray(named.confidence_interval().high) > 0)
    for unnamed in (result, pickle.loads(pickle.dumps(result))):
        for ask in (unnamed.thresholds, unnamed.confidence_interval):
            with pytest.raises(ValueError, match=r"'negative-binomial' to measure.*'poisson' to"):
                ask()
        for ask, argument in [
            (unnamed.pvalues, X),
            (unnamed.outliers, X),
            (unnamed.flagged, X),
            (unnamed.to_frame, 0.95),
        ]:
            with pytest.raises(ValueError, match="name the family"):
                ask(argument)


@each_fit
def test_missing_values_are_left_out(fit):
    x = X.copy()
    x[7] = np.nan
    assert np.isfinite(np.asarray(fit(x).estimate)).all()
    assert_array_equal(fit(x).estimate, fit(np.ma.masked_invalid(x)).estimate)


@each_fit
@pytest.mark.filterwarnings("ignore:A shared dispersion")
@pytest.mark.parametrize("family", [fu.NegativeBinomial(), fu.NegativeBinomial("shared")], ids=str)
def test_an_estimated_dispersion_is_reweighted(fit, family):
    default, reweighted, umed = (
        np.asarray(fit(X, family, method=method).estimate)
        for method in (None, "reweighted", "umed")
    )
    assert_array_equal(default, reweighted)
    assert np.any(default != umed)


def test_scores_are_predictive_wherever_the_family_has_that():
    result = fu.fit(X, "poisson")
    assert_array_equal(result.pvalues(X), result.pvalues(X, predictive=True))
    assert np.any(result.pvalues(X) != result.pvalues(X, predictive=False))
    result = fu.fit(X + 1, fu.Family.from_scipy(stats.geom, (0, 1)))
    assert_array_equal(result.pvalues(X + 1), result.pvalues(X + 1, predictive=False))
    with pytest.raises(ValueError, match="leave predictive out"):
        result.pvalues(X + 1, predictive=True)
