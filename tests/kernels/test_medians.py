"""Median cells and the other order statistics, against exact arithmetic."""

import itertools
import statistics
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from tests import awkward, slow
from tests.helpers import allow_empty_streams, assert_matches_twin, assert_same_fit, cells_of

pytestmark = pytest.mark.kernels


@given(awkward.matrices())
def test_any_storage_matches_the_twin(instruction_set, x):
    first = fu.fit(x, axis=1)
    assert_matches_twin(first, x)
    for same in awkward.disguises(x):
        assert_same_fit(fu.fit(same, axis=1), first)


@pytest.mark.parametrize("length", awkward.LENGTHS)
def test_lengths_around_each_width(instruction_set, length):
    for seed, pattern in enumerate(awkward.PATTERNS):
        x = awkward.make(seed, (67 if length < 999 else 9, length), 40, pattern, np.dtype("i8"))
        rows = fu.fit(x, axis=1)
        assert_matches_twin(rows, x)
        assert_same_fit(fu.fit(np.ascontiguousarray(x.T)), rows)


@pytest.mark.parametrize("level", awkward.LEVELS)
def test_values_around_each_edge(instruction_set, level):
    for seed, (pattern, code) in enumerate(itertools.product(awkward.PATTERNS, ["u8", "f8", "f4"])):
        for shape in [(33, 10), (1, 2500)]:
            x = awkward.make(seed, shape, level, pattern, np.dtype(code))
            assert_matches_twin(fu.fit(x, axis=1), x)
            assert_matches_twin(fu.fit(np.asfortranarray(x), axis=1), x)


@pytest.mark.parametrize("code", "?bBhHiIqQfd")
@pytest.mark.parametrize("length", [6, 16, 17, 256])
def test_small_medians_among_outliers_of_any_size(instruction_set, code, length):
    dtype, rng = np.dtype(code), np.random.default_rng(length)
    x = awkward.make(0, (135, length), 100, "wide", dtype)
    for level in (255, 256, 2**15, 2**16, 2**29, 2**32, 2**63):
        x[rng.integers(135, size=9), rng.integers(length, size=9)] = min(
            level, awkward.largest(dtype)
        )
        rows = fu.fit(x, axis=1)
        assert_matches_twin(rows, x)
        assert_same_fit(fu.fit(np.asfortranarray(x), axis=1), rows)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("odd", [254, 255, 256, 2**40, np.nan])
def test_one_odd_stream_among_thousands_of_small_ones(instruction_set, order, odd):
    x = np.array(awkward.standard(7001, 9).clip(max=200), type(odd), order=order)
    x[[700, 6500], :5] = odd
    assert_matches_twin(fu.fit(x, axis=1, nan_policy="omit", workers=1), x)
    x[6000, 8] = -1
    with pytest.raises(ValueError, match="6000, 8"):
        fu.fit(x, axis=1, workers=1)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("bad", [0.5, -0.25, 5e-324, -5e-324, 300.5, 2**40 + 0.5, np.inf, -np.inf])
def test_one_bad_float_among_small_counts(instruction_set, order, bad):
    x = np.array(awkward.standard(256, 9).clip(max=200), float, order=order)
    x[70, 4] = bad
    with pytest.raises(ValueError, match="70, 4"):
        fu.fit(x, axis=1)


@given(awkward.matrices(lengths=[2049, 5000, 20011], streams=(1, 2)))
def test_long_streams(instruction_set, x):
    assert_matches_twin(fu.fit(x, axis=1), x)


@pytest.mark.parametrize("length", [8192, 8193, 32767, 32769, 65536, 65537])
def test_long_columns(instruction_set, length):
    x = np.ascontiguousarray(awkward.standard(9, length).T)
    assert_matches_twin(fu.fit(x), x.T)


@pytest.mark.parametrize("workers", [1, 3])
def test_long_columns_that_settle_in_different_passes(instruction_set, workers):
    kinds = zip(itertools.cycle(awkward.PATTERNS), awkward.LEVELS[:-1], strict=False)
    rows = np.array([awkward.make(0, (1, 66_000), level, kind)[0] for kind, level in kinds], float)
    rows[3, 5:] = rows[17, -1] = np.nan
    x = np.ascontiguousarray(rows.T)
    for policy in ("omit", "propagate"):
        alone = [cells_of(fu.fit(row, nan_policy=policy)) for row in rows]
        assert_array_equal(cells_of(fu.fit(x, nan_policy=policy, workers=workers)), alone)
    x[65_999, 11] = -1
    with pytest.raises(ValueError, match=r"65999, 11"):
        fu.fit(x, workers=workers)


@pytest.mark.parametrize(("body", "sampled"), [(7, 2**40), (2**40, 7), (5000, 0), (2**64 - 1, 3)])
def test_a_misleading_sample_is_only_a_guess(instruction_set, body, sampled):
    x = awkward.make(0, (24, 1024), body, "narrow")
    x[:, :8] = sampled
    assert_matches_twin(fu.fit(x, axis=None), [x.ravel()])


@pytest.mark.parametrize("pattern", ["narrow", "wide", "two clusters"])
def test_one_stream_shared_among_threads(pattern):
    x = awkward.make(1, (2**22 + 77,), 10**9, pattern)
    k = np.sort(x)[(len(x) - 1) // 2]
    for workers in (1, 3):
        cell = cells_of(fu.fit(x, workers=workers))
        assert cell.tolist() == [k, (x < k).sum(), (x == k).sum(), len(x)]
    assert fu.uquantile(x, 0.5) == fu.umed(x)


@pytest.mark.slow
def test_a_stream_of_more_than_2_to_the_31_values():
    row = np.repeat(np.array([0, 3, 4, 200], np.uint8), [1000, 3000, 2000, 1000])
    repeats = 2**32 // len(row) + 1
    result = fu.fit(np.broadcast_to(row, (repeats, len(row))), axis=None)
    assert cells_of(result).tolist() == [3, 1000 * repeats, 3000 * repeats, 7000 * repeats]


@allow_empty_streams
@given(awkward.matrices(lengths=[1, 2, 7, 50, 300, 2100], dtypes=[np.dtype("f8")]), st.floats(0, 1))
def test_missing_and_masked_values(instruction_set, x, share):
    x = awkward.with_gaps(x[:20], share=share)
    omitted = fu.fit(x, axis=1, nan_policy="omit")
    assert_matches_twin(omitted, x)
    masked = np.ma.array(np.nan_to_num(x, nan=-1.5), mask=np.isnan(x))
    assert_same_fit(fu.fit(masked, axis=1, nan_policy="propagate"), omitted)
    for same in awkward.disguises(x):
        assert_same_fit(fu.fit(same, axis=1, nan_policy="omit"), omitted)
        expected = np.where(np.isnan(x).any(axis=1), np.nan, omitted.estimate)
        assert_array_equal(fu.fit(same, axis=1, nan_policy="propagate").estimate, expected)


@pytest.mark.parametrize("axis", [0, 1, -1, (0, 2), (3, 1), (0, 1, 3), (), None])
def test_any_axes(instruction_set, axis):
    x = awkward.standard(3 * 4 * 19, 5).reshape(3, 4, 19, 5)
    axes = np.arange(4) if axis is None else np.atleast_1d(axis).astype(int)
    moved = np.moveaxis(x, axes, range(4 - len(axes), 4))
    streams = moved.reshape(int(np.prod(moved.shape[: 4 - len(axes)])), -1)
    for same in [*awkward.disguises(x), x.transpose(2, 0, 3, 1).copy().transpose(1, 3, 0, 2)]:
        result = fu.fit(same, axis=axis)
        assert_matches_twin(result, streams)
        assert np.shape(result.estimate) == x.sum(axis=axis).shape
        assert_array_equal(fu.umed(same, axis=axis), result.umed)
        assert_array_equal(fu.uquantile(same, [0.5, 1], axis=axis)[0], result.umed)
        kept = fu.fit(same, axis=axis, keepdims=True).estimate
        assert_array_equal(kept, np.reshape(result.estimate, x.sum(axis, keepdims=True).shape))


@given(st.lists(st.integers(0, 12), min_size=1, max_size=40))
def test_against_median_grouped(values):
    a, b = statistics.median_low(values), statistics.median_high(values)
    expected = a + 0.5 if b - a >= 2 else statistics.median_grouped(values)
    assert fu.umed(values) == pytest.approx(expected, rel=1e-14, abs=1e-15)


@given(awkward.matrices(streams=(1, 9)), st.integers(0, 100))
def test_quantiles_and_mid_median(x, percent):
    expected = [float(slow.uquantile(row, Fraction(percent, 100))) for row in x]
    assert_allclose(fu.uquantile(x, percent / 100, axis=1), expected, rtol=1e-14, atol=1e-14)
    expected = [float(slow.mid_median(row)) for row in x]
    assert_allclose(fu.mid_median(x, axis=1), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("x", "expected"),
    [([0, 1, 1, 2, 2, 2, 3, 7], 1.8), ([0, 0, 0, 1, 5], 0.5), ([1, 1, 4, 4], 2.5)],
)
def test_known_mid_medians(x, expected):
    assert fu.mid_median(x) == pytest.approx(expected)


def test_the_levels_axes_come_first():
    x = awkward.standard(6, 9).reshape(2, 3, 9)
    for q in (0.3, [], [0.3], [[0.1, 0.2], [0.3, 0.4]]):
        for keepdims in (False, True):
            options = {"axis": 1, "keepdims": keepdims}
            assert fu.uquantile(x, q, **options).shape == np.quantile(x, q, **options).shape


@given(awkward.matrices(lengths=awkward.LENGTHS, streams=(1, 1)))
def test_ecdf(x):
    values, counts, cdf = fu.ecdf(x[0])
    assert list(zip(values.tolist(), counts, strict=True)) == [*Counter(slow.whole(x[0])).items()]
    assert_array_equal(cdf, np.cumsum(counts) / x.size)
