"""The outward fit of a mean and a dispersion: its twin, its layouts and its statistics."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastumed as fu
from studies import dispersion as study
from studies.calibration import draw
from tests import awkward
from tests.helpers import allow_empty_streams, assert_same_fit, one_warning
from tests.optional import pd
from tests.slow_outward import outward

NB = "negative-binomial"
kernels = pytest.mark.kernels


def varied(n, streams=150, seed=0, exposure=1):
    """Columns of every mean and dispersion, some with spikes, ladders, outages or gaps."""
    rng, shape = np.random.default_rng([seed, n]), (n, streams)
    means, a = np.geomspace(0.03, 1e6, streams), rng.choice([1e-9, 0.02, 0.3, 1, 6], streams)
    x = rng.poisson(rng.gamma(1 / a, a * means * exposure, shape)).astype(float)
    for change in (20 * x + 50, np.rint(x * np.exp(rng.uniform(0, 7, shape))), 0, np.nan):
        x = np.where(rng.random(shape) < rng.choice([0, 0, 0.05, 0.25], streams), change, x)
    x[0] = np.nan_to_num(x[0])
    return x


def both(result):
    return np.array([result.estimate, result.family.dispersion])


@kernels
@pytest.mark.parametrize("n", [1, 2, 3, 8, 33, 64, 65, 300])
def test_equals_the_twin(instruction_set, n):
    x = varied(n, 70)
    expected = np.transpose([outward(column) for column in x.T])
    for same in (x, np.asfortranarray(x)):
        assert_allclose(both(fu.fit(same, NB)), expected, rtol=1e-9, atol=1e-13)


@kernels
@pytest.mark.parametrize("n", [1, 2, 7, 50])
@pytest.mark.parametrize("sigma", [0.3, 2])
def test_equals_the_twin_with_exposure(instruction_set, n, sigma):
    exposure = np.random.default_rng(1).lognormal(0, sigma, (n, 70))
    x = varied(n, 70, exposure=exposure)
    expected = np.transpose([outward(*pair) for pair in zip(x.T, exposure.T, strict=True)])
    for unit in (1, 1e-30, 3e40):
        found = both(fu.fit(x, NB, exposure=exposure * unit))
        assert_allclose(found * [[unit], [1]], expected, rtol=1e-7, atol=1e-12)


@kernels
@pytest.mark.parametrize("exposed", [False, True])
def test_a_shared_dispersion_and_a_level_are_heeded(exposed):
    exposure = np.random.default_rng(1).lognormal(0, 1, (30, 70)) if exposed else np.ones((30, 70))
    x, options = varied(30, 70, exposure=exposure), {"exposure": exposure} if exposed else {}
    result = fu.fit(x, fu.NegativeBinomial("shared"), method=fu.Reweighted(0.05), **options)
    a = float(result.family.dispersion)
    expected = [outward(v, e, given=a, alpha=0.05)[0] for v, e in zip(x.T, exposure.T, strict=True)]
    assert a > 0
    assert_allclose(result.estimate, expected, rtol=1e-9)
    assert np.any(result.estimate != fu.fit(x, fu.NegativeBinomial("shared"), **options).estimate)


@kernels
@pytest.mark.parametrize("n", [3, 20, 90])
@pytest.mark.parametrize("method", [None, "umed"])
def test_an_even_exposure_is_none(n, method):
    x = varied(n)
    plain, exposed = fu.fit(x, NB, method=method), fu.fit(x, NB, method=method, exposure=[0.1] * n)
    assert_allclose(both(exposed) * [[0.1], [1]], both(plain), rtol=1e-7, atol=1e-12)
    assert_allclose(exposed.stderr * 0.1, plain.stderr, rtol=1e-5)
    pvalues = exposed.pvalues(x, "two-sided", exposure=[0.1] * n)
    assert_allclose(pvalues, plain.pvalues(x, "two-sided"), rtol=1e-4, atol=1e-30)


@kernels
@pytest.mark.parametrize("n", [9, 50, 400])
def test_no_layout_or_instruction_set_changes_a_bit(instruction_set, n):
    x = np.minimum(np.nan_to_num(varied(n, 300)), 2e6)
    accumulator, rows = fu.Accumulator(300), np.ascontiguousarray(x.T)
    accumulator.update(x[::-1])
    expected = both(accumulator.fit(NB))
    for result in (
        fu.fit(x, NB),
        fu.fit(rows.astype(np.int32), NB, axis=1, workers=3),
        fu.fit(sparse.csr_array(x), NB),
        fu.fit_ragged(list(rows), NB),
        fu.fit_groups(x.ravel(), np.tile(np.arange(300), n), NB),
    ):
        assert_array_equal(both(result), expected)
    assert_array_equal(both(fu.fit_rolling(x[:, ::9], n, NB))[:, -1], expected[:, ::9])


@kernels
@allow_empty_streams
@given(awkward.matrices(streams=(12, 70)), st.booleans())
def test_awkward_counts_give_what_a_tally_does_and_never_exceed_their_values(
    instruction_set, x, gaps
):
    x = awkward.with_gaps(x) if gaps else x
    accumulator = fu.Accumulator(len(x))
    accumulator.update(x, axis=1)
    expected = accumulator.fit(NB)
    for same in (x, np.asfortranarray(x)):
        result = fu.fit(same, NB, axis=1)
        assert_allclose(both(result), both(expected), rtol=1e-9)
        assert_array_equal([result.umed, result.n], [expected.umed, expected.n])
    assert not np.any(result.estimate > np.fmax.reduce(np.ma.filled(x, 0), 1, float, initial=0))
    assert np.all((result.stderr >= 0) | np.isnan(result.estimate))


@kernels
@allow_empty_streams
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("window", [2, 30])
def test_a_rolling_entry_is_the_fit_of_its_window(workers, window):
    x = np.r_[draw(0.4, 1, 9000), draw(40, 0.2, 9000), varied(100, 40).T.ravel() % 4e6]
    expected = fu.fit(np.lib.stride_tricks.sliding_window_view(x, window), NB, axis=1, workers=1)
    result = fu.fit_rolling(x, window, NB, min_count=1, workers=workers)
    assert_array_equal(both(result)[:, window - 1 :], both(expected))


@kernels
@pytest.mark.parametrize(("mean", "dispersion"), [(1e6, 10), (1e8, 0.1), (3e8, 0.1)])
def test_sums_of_squares_near_and_past_64_bits(instruction_set, mean, dispersion):
    x = draw(mean, dispersion, (500, 20))
    expected = np.transpose([outward(column.astype(float)) for column in x.T])
    assert_allclose(both(fu.fit(x, NB)), expected, rtol=1e-9)


@kernels
@pytest.mark.parametrize("mean", [1e5, 1e9, 1e13, 1e17])
def test_rolling_sums_survive_huge_counts_and_forget_them(mean):
    x = np.r_[draw(mean, 0.3, 300), draw(3, 0.3, 100), draw(mean, 0, 100)]
    expected = fu.fit(np.lib.stride_tricks.sliding_window_view(x, 40), NB, axis=1)
    assert_allclose(both(fu.fit_rolling(x, 40, NB))[:, 39:], both(expected), 1e-9, 1e-25)


@kernels
def test_windows_of_months_are_each_their_own_fit():
    x = pd.Series(draw(30, 0.5, 200), pd.date_range("2026-01-01", periods=200))
    result = fu.fit_rolling(x, "1mo", NB)
    assert set(result.n[40:]) == {28, 29, 30, 31}
    for end in range(40, 200, 7):
        assert result.estimate.iloc[end] == fu.fit(x[: end + 1][-result.n.iloc[end] :], NB).estimate


@kernels
def test_missing_and_clipped_values():
    x = np.tile([3.0, 9, 4, 20, 1, 7, np.nan], (20, 1))
    assert_same_fit(fu.fit(x, NB, axis=1), fu.fit(x[:, :-1], NB, axis=1))
    assert np.isnan(both(fu.fit(x, NB, axis=1, nan_policy="propagate"))).all()
    assert fu.fit([3, 9, 4, 20, 1, 7, 1e30], NB).estimate == 44 / 6
    with one_warning("2**64 or more"):
        assert np.isnan(fu.fit([0, 0, 0, 1e30, 1e31], NB).estimate)


@pytest.mark.parametrize("x", [[0] * 9, [7], [5] * 9, [0] * 50 + [1] * 3, [0, 1], [3, 4, 4, 5]])
def test_streams_that_carry_no_dispersion_get_their_mean(x):
    assert both(fu.fit(x, NB)).tolist() == [np.mean(x), 0]


@pytest.mark.parametrize(
    "x",
    [
        [0] * 40 + [900],
        [4, 5, 6] * 25 + [10**9] * 27,
        [5, 5, 900],
        [1, 2, 3, 900],
        [0] * 400 + [900] * 9,
    ],
)
def test_spikes_do_not_set_the_dispersion(x):
    result = fu.fit(x, NB)
    assert_allclose(both(result), [np.mean([value for value in x if value < 900]), 0])
    assert result.outliers(x).tolist() == [value >= 900 for value in x]


def test_a_product_that_is_launched_late_is_not_blown_up():
    result = fu.fit([0] * 39 + [1, 11, 13, 32, 34, 36, 40, 40, 42, 43, 48, 48, 56], NB)
    assert 0 < result.estimate < 8 and 1 <= result.thresholds().high < 200


@pytest.mark.parametrize("rate", [0.001, 0.01, 0.05])
def test_a_spike_among_rare_events_is_flagged_and_they_are_not(rate):
    x = draw(rate, 0, (500, 1000))
    x[7] = 30
    flags = fu.fit(x, NB).outliers(x)
    assert flags[7].all() and flags[8:].mean() < 1e-4


@pytest.mark.parametrize(("mean", "dispersion"), [(3, 0), (10, 0.2), (50, 1), (1000, 0.05)])
@pytest.mark.parametrize("n", [40, 200])
def test_a_third_of_far_outliers_leaves_a_stream_unmoved(mean, dispersion, n):
    x = draw(mean, dispersion, (n, 300))
    far = np.random.default_rng(0).integers(1, 1000, (n // 2, 300)) * 1000 * mean
    moved = fu.fit(np.r_[x, far], NB).estimate / fu.fit(x, NB).estimate
    assert np.median(moved) == 1 and np.all((moved > 0.8) & (moved < 1.2))


@pytest.mark.parametrize("n", [60, 500])
def test_a_ladder_of_outliers_is_not_climbed(n):
    x = draw(10, 0.2, (n, 300))
    x[: n // 5] = 10 * np.exp(np.random.default_rng(0).uniform(1, 7, (n // 5, 300)))
    assert x.mean(0).min() > 30  # so every plain mean is carried away
    assert np.mean(fu.fit(x, NB).estimate > 30) < (0.04 if n < 100 else 0.001)


@pytest.mark.parametrize("mean", [2, 30, 5000])
def test_a_stream_that_is_mostly_off_gets_its_mean(mean):
    x = draw(mean, 0.1, (200, 300))
    x[:120] = 0
    assert_allclose(fu.fit(x, NB).estimate, x.mean(0), rtol=0.1 if mean < 10 else 1e-12)


def test_quiet_weekends_are_kept_in_nearly_every_sample():
    weekend = np.random.default_rng(0).random((60, 1000)) < 2 / 7
    x = draw(np.where(weekend, 500, 1000), 0, weekend.shape)
    assert np.mean(np.isclose(fu.fit(x, NB).estimate, x.mean(0))) > 0.93


@pytest.mark.parametrize(("mean", "dispersion"), study.MODELS)
def test_efficiency(mean, dispersion):
    for n in (20, 200):
        assert 0.9 < study.efficiency(mean, dispersion, n, 2000) < 1.1
    assert 0.9 < study.exposed(mean, dispersion, 60, 2000)[1] < 1.1


@pytest.mark.parametrize(("mean", "dispersion"), [m for m in study.MODELS if m[1] <= 1])
@pytest.mark.parametrize("n", [60, 400])
def test_false_alarms_and_coverage(mean, dispersion, n):
    result = fu.fit(draw(mean, dispersion, (n, 4000)), NB)
    over, under = study.false_alarms(result, study.negative_binomial(mean, dispersion))
    assert (0.03 if mean > 0.1 else 0) < over < 2 and under < 2
    assert 0.93 <= float(study.covered(result, mean)) <= (0.975 if mean > 0.1 else 1)


def test_an_interval_after_zeros_has_width():
    for method in (None, "umed"):
        low, high = fu.fit([0] * 60, NB, method=method).confidence_interval()
        assert low == 0
        assert_allclose(high, -np.log(0.025) / 60)


@pytest.mark.parametrize(("mean", "dispersion"), [(0.02, 1), (0.5, 1), (10, 0.2), (1000, 1)])
def test_umed_is_the_papers_fit_at_that_dispersion(mean, dispersion):
    x = draw(mean, dispersion, (60, 2000))
    result, family = fu.fit(x, NB, method="umed"), fu.fit(x, NB).family
    assert result.family == family
    assert_array_equal(result.estimate, fu.fit(x, family).estimate)
    assert 0.93 <= float(study.covered(result, mean)) <= (0.99 if mean > 0.1 else 1)
    with pytest.raises(ValueError, match="no exact interval"):
        result.confidence_interval(method="exact")


def test_the_stderr_is_the_estimates_spread():
    result = fu.fit(draw(1000, 3, (2000, 1000)), NB)
    assert_allclose(np.median(result.stderr), result.estimate.std(), rtol=0.08)


def test_one_giant_exposure_does_not_hide_the_dispersion():
    exposure = np.r_[1e5, np.ones(199)]
    result = fu.fit(draw(50 * exposure[:, None], 0.2, (200, 300)), NB, exposure=exposure)
    assert np.all((result.family.dispersion > 0.1) & (result.family.dispersion < 0.4))
    assert_allclose(result.estimate, 50, rtol=0.15)


def test_a_pickled_fit_scores_alike():
    x = varied(30)
    result = fu.fit(x, NB)
    assert_array_equal(pickle.loads(pickle.dumps(result)).pvalues(x), result.pvalues(x))
