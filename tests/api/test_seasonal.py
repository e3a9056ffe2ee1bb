"""Seasonal fits."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from fastumed._estimators.outward import OutwardEstimator
from fastumed._inputs.adapters import adapt
from fastumed._results.running import Call
from fastumed._scoring.alignment import AlongAxes
from tests import awkward, slow
from tests.helpers import allow_empty_streams, assert_same_fit, one_warning
from tests.optional import da, pd

SHARED = fu.NegativeBinomial("shared")
RECIPES = st.sampled_from(
    [
        {},
        {"family": fu.Binomial(9000)},
        {"family": "geometric", "method": "reweighted"},
        {"method": "ql"},
        {"exposure": True},
        {"family": "negative-binomial", "method": "umed"},
        {"family": "negative-binomial"},
        {"family": "negative-binomial", "exposure": True, "method": "reweighted"},
    ]
)


def at_dispersion(x, dispersion, family, method="reweighted", exposure=None):
    """The fit that follows once a dispersion has been estimated."""
    call = Call("omit", 1, False, fu.NegativeBinomial(dispersion), method, exposure)
    if method == "reweighted":
        given = call.estimator
        call.estimator = OutwardEstimator(given.family, given.method, given.exposed, False)
    data = adapt(x)
    return call.fit(
        call.layout(data, (0,)), data.labels.reduced((0,), False), AlongAxes((0,), False)
    )


@allow_empty_streams
@given(
    st.integers(0, 99),
    st.integers(3, 7),
    st.sampled_from([None, 1, 3]),
    st.integers(0, 1),
    RECIPES,
    st.booleans(),
    st.booleans(),
)
def test_each_entry_is_the_fit_of_its_values(seed, period, cycles, reach, recipe, gaps, by_rows):
    x = awkward.standard(14, 33, seed).T.copy()
    x = awkward.with_gaps(x, seed) if gaps else x
    exposure = np.random.default_rng(seed).uniform(1, 3, x.shape) if "exposure" in recipe else None
    turn = (lambda a: a if a is None else a.T.copy()) if by_rows else (lambda a: a)
    options = {
        "cycles": cycles,
        "neighbors": reach,
        "min_count": min(2, cycles or 2),
        "nan_policy": "omit",
    }
    result = fu.fit_seasonal(
        turn(x), period, axis=int(by_rows), **recipe | {"exposure": turn(exposure)}, **options
    )
    for entry in range(33 if cycles else period):
        if cycles:
            rows = [
                entry - j * period + d
                for j in range(1, cycles + 1)
                for d in range(-reach, reach + 1)
            ]
        else:
            rows = [
                t for t in range(33) if min((t - entry) % period, (entry - t) % period) <= reach
            ]
        rows, alike = [t for t in rows if t >= 0], dict(recipe)
        if exposure is not None:
            alike["exposure"] = exposure[rows]
        if alike.get("family") == "negative-binomial":
            expected = at_dispersion(x[rows], turn(result.family.dispersion)[entry], **alike)
        else:
            expected = fu.fit(x[rows], **alike)
        wanted = np.where(expected.n < options["min_count"], np.nan, expected.estimate)
        assert_allclose(turn(result.estimate)[entry], wanted, rtol=1e-9)
        assert_array_equal(turn(result.n)[entry], expected.n)


@given(
    st.integers(0, 99),
    st.integers(10, 59),
    st.sampled_from(["poisson", "negative-binomial", SHARED]),
)
def test_nothing_later_changes_a_pvalue(seed, cut, family):
    x = slow.negative_binomial(20, 0.3).rvs((60, 3), random_state=seed)
    changed = np.where(np.arange(60)[:, None] >= cut, 7 * x[::-1], x)
    before, after = (
        fu.fit_seasonal(v, 5, family, cycles=4, neighbors=2, min_count=2) for v in (x, changed)
    )
    assert_array_equal(before.estimate[: cut + 1], after.estimate[: cut + 1])
    assert_array_equal(
        before.pvalues(x, predictive=True)[:cut], after.pvalues(changed, predictive=True)[:cut]
    )


@pytest.mark.parametrize("first", ["2026-03-01", "2026-10-01"])
@pytest.mark.parametrize("cycles", [None, 7])
def test_a_peak_stays_at_nine_after_a_clock_change(first, cycles):
    times = pd.date_range(first, periods=24 * 45, freq="1h", tz="Europe/Berlin")
    x = pd.Series(np.where(times.hour == 9, 500, 5), times)
    result = pickle.loads(
        pickle.dumps(fu.fit_seasonal(x, "1D", "poisson", cycles=cycles, min_count=6))
    )
    assert not result.outliers(x, 1e-4, "two-sided").any()
    assert result.pvalues(x)[-24 * 30 :].notna().all()
    assert (
        fu.fit_seasonal(x.tz_convert("UTC"), "1D", "poisson", cycles=cycles)
        .outliers(x.tz_convert("UTC"))
        .any()
    )
    if cycles is None:
        assert result.estimate.idxmax() == 9
        assert not result.outliers(x[-30::7].tz_convert("Asia/Tokyo"), 1e-4, "two-sided").any()


def test_new_values_find_their_slots():
    result = fu.fit_seasonal([2, 50, 900] * 5, 3, "poisson")
    assert result.outliers([50, 900, 50], start=16).tolist() == [False, False, True]
    assert result.flagged([2, 900])["position"].tolist() == [1]
    x = pd.Series([2, 50, 900] * 5, pd.date_range("2026-03-01", periods=15))
    with one_warning("slots may slip"):
        by_position = fu.fit_seasonal(x.drop(x.index[4]), 3, "poisson")
    for call, match in [
        (lambda: fu.fit([1], "poisson").pvalues([1], start=1), "fit_seasonal"),
        (lambda: fu.fit_seasonal(x, 3, "poisson").pvalues(x, start=1), "drop start"),
        (lambda: fu.fit_seasonal(x, 3, "poisson").pvalues(x.shift(freq="1h")), "no whole number"),
        (lambda: fu.fit_seasonal(x, 3, "poisson").pvalues(x.tz_localize("UTC")), "zone"),
        (lambda: by_position.pvalues(x), "pass start="),
        (lambda: fu.fit_seasonal(x, "30D", "poisson"), "longer than the data"),
        (lambda: fu.fit_seasonal(x, 3, "poisson", neighbors=2), "neighbors"),
        (lambda: fu.fit_seasonal(x, 3, "poisson", cycles=0), "cycles"),
        (lambda: fu.fit_seasonal(x, 3, "poisson", cycles=2, min_count=3), "min_count"),
        (lambda: fu.fit_seasonal([1, 2, 3, -1], 2, "poisson", cycles=1), "position 3"),
    ]:
        with pytest.raises(ValueError, match=match):
            call()


def seasons(dispersion, cycles, series):
    means = np.resize(np.geomspace(2, 400, 48), 48 * cycles)[:, None] + np.zeros(series)
    model = slow.negative_binomial(means, dispersion)
    return model.rvs(random_state=0), model


@pytest.mark.parametrize("dispersion", [0.02, 0.1, 0.3])
def test_false_alarms_and_the_pooled_dispersion(dispersion):
    x, model = seasons(dispersion, 10, 600)
    result = fu.fit_seasonal(x, 48, "negative-binomial", cycles=8)
    assert_allclose(np.median(result.family.dispersion[-1]), dispersion, rtol=0.1)
    assert 0.2e-4 < model.sf(result.thresholds(predictive=True).high)[8 * 48 :].mean() < 3e-4
    fixed = fu.fit_seasonal(x, 48, "negative-binomial").family.dispersion
    assert np.all(fixed == fixed[0]) and fixed[0].std() > 0
    assert_allclose(np.median(fixed), dispersion, rtol=0.1)


@pytest.mark.parametrize("cycles", [None, 3])
@pytest.mark.parametrize("family", ["poisson", "negative-binomial", SHARED], ids=repr)
@pytest.mark.parametrize("exposure", [None, np.linspace(1, 2, 240)])
def test_dask_and_workers(cycles, family, exposure):
    x, _ = seasons(0.1, 5, 9)
    options = {"cycles": cycles, "exposure": exposure}
    expected = fu.fit_seasonal(x, 48, family, workers=1, **options)
    lazy = fu.fit_seasonal(da.from_array(x, (100, 4)), 48, family, **options)
    assert isinstance(lazy.estimate, da.Array)
    for result in (lazy, fu.fit_seasonal(np.asfortranarray(x), 48, family, workers=3, **options)):
        assert_same_fit(pickle.loads(pickle.dumps(result)), expected)
    found = lazy.pvalues(da.from_array(x, (70, 5)), predictive=True, exposure=exposure)
    assert_array_equal(found.compute(), expected.pvalues(x, predictive=True, exposure=exposure))


def test_plots():
    x = seasons(0.1, 5, 1)[0][:, 0]
    for cycles, repeats in [(None, 5), (3, 1)]:
        result = fu.fit_seasonal(x, 48, "poisson", cycles=cycles)
        assert_array_equal(
            fu.plot.stream(x, result).lines[1].get_ydata(), np.tile(result.estimate, repeats)
        )


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
@pytest.mark.parametrize("predictive", [False, True])
@pytest.mark.parametrize("alpha", [1e-2, 1e-4, 1e-9])
def test_flags_that_skip_the_fit_agree_with_p_values(alternative, predictive, alpha):
    rng = np.random.default_rng(0)
    means, dispersions = np.meshgrid([0.1, 1, 2.5, 8, 100, 1e5], [1e-4, 0.1, 0.7, 1.8, 5])
    x = rng.poisson(rng.gamma(1 / dispersions, dispersions * means, (600, *means.shape)))
    y = np.rint(x * rng.lognormal(0, 1, x.shape) + (rng.random(x.shape) < 0.1))
    for method in ("umed", "reweighted"):
        result = fu.fit_seasonal(x, 20, "negative-binomial", method=method, cycles=6, min_count=2)
        flags = result.outliers(y, alpha, alternative, predictive=predictive)
        assert flags.any() and not (method == "umed" and result._solution.is_complete)
        assert_array_equal(flags, result.pvalues(y, alternative, predictive=predictive) <= alpha)
