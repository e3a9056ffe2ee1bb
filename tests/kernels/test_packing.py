"""Cells written straight into words, and the memo of their estimates, change no result."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastumed as fu
from fastumed._streams.cells import STREAMS_AT_ONCE
from tests import awkward
from tests.helpers import allow_empty_streams, assert_matches_twin, cells_of, one_warning

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("length", [1, 3, 50, 1024, 2049])
@pytest.mark.parametrize("excess", [-1, 0])
def test_the_largest_median_that_fits_a_word(instruction_set, length, excess):
    x = awkward.make(0, (70, length), 9, "narrow")
    x[66] = 2 ** (64 - 3 * length.bit_length()) + excess
    assert_matches_twin(fu.fit(x, axis=1), x)
    assert_matches_twin(fu.fit(np.ascontiguousarray(x.T)), x)


@allow_empty_streams
@pytest.mark.parametrize("family", ["poisson", fu.Binomial(60), "zero-truncated-poisson"], ids=str)
@pytest.mark.parametrize(("low", "high"), [(0.5, 100), (1e3, 1e6)])
def test_a_large_batch_equals_small_ones(family, low, high):
    rng = np.random.default_rng(0)
    rates = np.geomspace(low, high, 3000)[:, None]
    few = awkward.with_gaps(rng.poisson(rates, (3000, 7)), share=0.4)
    options = {"family": family, "axis": 1, "nan_policy": "omit"}
    # A batch of 60 is neither packed nor remembered.
    expected = np.concatenate([fu.fit(part, **options).estimate for part in np.split(few, 50)])
    rows = rng.integers(0, len(few), STREAMS_AT_ONCE + 1000)
    assert_array_equal(fu.fit(few[rows], **options).estimate, expected[rows])


def test_a_memo_that_does_not_pay_is_dropped():
    x = np.arange(STREAMS_AT_ONCE + 1000)[:, None] * [1, 1, 2]
    expected = np.concatenate([fu.fit(part, axis=1).estimate for part in np.array_split(x, 2)])
    assert_array_equal(fu.fit(x, axis=1, workers=1).estimate, expected)


def test_streams_left_for_later_are_found_among_wide_and_packed_blocks():
    x = awkward.standard(20_000, 4).astype(float)
    x[[5, 9000, 19_999]] = np.nan
    x[9001] = 2.0**60
    with one_warning("3 empty"):
        result = fu.fit(x, "geometric", axis=1, nan_policy="omit")
    assert np.flatnonzero(np.isnan(result.estimate)).tolist() == [5, 9000, 19_999]
    assert result.estimate[9001] == fu.fit(x[9001], "geometric").estimate


SERIES = {
    "steady": lambda rng: rng.poisson(15, 9000),
    "sparse": lambda rng: rng.poisson(0.05, 9000),
    "wide gaps": lambda rng: rng.choice([0, 4000], 9000),
    "rising past the direct bins": lambda rng: rng.poisson(np.linspace(3000, 4150, 9000)),
    "a burst of large values": lambda rng: np.r_[rng.poisson(4090, 8000), [2**62] * 1000],
    "large at first": lambda rng: np.r_[10**9, rng.poisson(2, 8999)],
}


@pytest.mark.parametrize("series", SERIES)
@pytest.mark.parametrize("window", [1, 2, 7, 64, 300])
def test_rolling_cells_equal_those_of_sorted_windows(series, window):
    x = SERIES[series](np.random.default_rng(window))
    windows = np.lib.stride_tricks.sliding_window_view(x, window)
    k = np.sort(windows)[:, [(window - 1) // 2]]
    expected = np.c_[k, (windows < k).sum(1), (windows == k).sum(1), np.full(len(k), window)]
    cells = cells_of(fu.fit_rolling(np.c_[x, x], window, min_count=1)).astype(np.int64)
    for column in (0, 1):
        assert_array_equal(cells[window - 1 :, column], expected)
        assert_array_equal(cells[:window, column, 3], np.arange(1, window + 1))
