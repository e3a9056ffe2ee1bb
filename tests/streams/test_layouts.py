"""Every layout gives the dense answer, and refuses what is malformed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

import fastumed as fu
from tests import awkward, slow
from tests.helpers import allow_empty_streams, assert_matches_twin, assert_same_fit, one_warning

pytestmark = pytest.mark.kernels

RECIPES = [
    {"family": "poisson"},
    {"family": fu.Binomial(5000)},
    {"family": "negative-binomial"},
    *(
        {"family": "poisson", "method": method}
        for method in ("ql", "mt", "mle", fu.Hampel(0.5), "reweighted")
    ),
    {"family": "negative-binomial", "method": "umed"},
    {"family": fu.NegativeBinomial("shared"), "method": "umed"},
    {"family": fu.NegativeBinomial("shared")},
]


def in_every_layout(x, **recipe):
    rows = np.repeat(np.arange(len(x)), x.shape[1])
    order = np.random.default_rng(0).permutation(x.size)
    yield fu.fit_ragged(list(x), **recipe)
    yield fu.fit_groups(x.ravel()[order], rows[order], **recipe)
    yield fu.fit(sparse.csr_array(x), axis=1, **recipe)
    yield fu.fit(sparse.csr_array(x.T), **recipe)
    table = [np.bincount(row, minlength=x.max() + 1) for row in x]
    yield fu.fit_frequencies(table, axis=1, **recipe)
    accumulator = fu.Accumulator(len(x))
    accumulator.update(x, axis=1)
    yield accumulator.fit(**recipe)


@pytest.mark.parametrize("recipe", RECIPES, ids=repr)
def test_every_family_and_method_in_every_layout(recipe):
    x = awkward.standard(80, 30)
    expected = fu.fit(x, axis=1, **recipe)
    for result in in_every_layout(x, **recipe):
        assert_same_fit(result, expected)
        assert_array_equal(result.confidence_interval(), expected.confidence_interval())


@allow_empty_streams
@given(awkward.matrices(lengths=[3, 20, 70, 2500]), st.randoms())
def test_ragged(instruction_set, x, random):
    streams = [row[: random.choice([0, len(row), random.randrange(len(row))])] for row in x[:40]]
    result = fu.fit_ragged(streams)
    assert_matches_twin(result, streams)
    offsets = np.cumsum([0, *map(len, streams)])
    for flat in awkward.disguises(np.concatenate(streams)):
        assert_same_fit(fu.fit_ragged(flat, offsets=offsets), result)


def test_ragged_streams_of_very_different_lengths():
    streams = [
        awkward.standard(1, n, n)[0] for n in (3, 2**21 + 5, 1, 600_000, 400_000, 400_000, 9)
    ]
    for method in ("umed", "ql"):
        expected = [fu.fit(stream, method=method).estimate for stream in streams]
        assert fu.fit_ragged(streams, method=method, workers=3).estimate.tolist() == expected


def test_ragged_streams_of_mixed_kinds():
    streams = [np.array([2**64 - 1, 5, 6], np.uint64), [1.0, np.nan], np.ma.masked_less([-1, 3], 0)]
    assert fu.fit_ragged(iter(streams), nan_policy="omit").umed.tolist() == [6, 1, 3]
    with one_warning("2 empty"):
        assert fu.fit_ragged([[], None, [1]]).n.tolist() == [0, 0, 1]
    assert fu.fit_ragged([]).estimate.shape == fu.fit_ragged([], offsets=[0]).n.shape == (0,)


@pytest.mark.parametrize(
    "offsets", [[0, 5], [-1, 4], [0, 3, 2, 4], [0, 2], [1, 4], [], [[0, 4]], [0, 2**63 - 1, 4]]
)
def test_bad_offsets(offsets):
    with pytest.raises(ValueError, match="offsets"):
        fu.fit_ragged([1, 2, 3, 4], offsets=offsets)


def test_ragged_refusals():
    with pytest.raises(ValueError, match=r"-2 at position \(2, 1\), as \(stream, value\)"):
        fu.fit_ragged([[1], [], [1, -2]])
    with pytest.raises(ValueError, match="offsets="):
        fu.fit_ragged([1, 2, 3])
    with pytest.raises(TypeError, match="stream 1"):
        fu.fit_ragged([[1], ["a"]])
    with pytest.raises(TypeError, match="offsets"):
        fu.fit_ragged([1, 2], offsets=[0.0, 2.0])


KEYS = [
    np.arange(70),
    np.arange(-128, 127, 3, np.int8),
    np.array([-(2**63), 2**63 - 1, *range(-34, 34)]),
    np.uint64(2**64 - 1) - np.arange(70, dtype=np.uint64),
    (np.arange(70, dtype=np.uint64) << np.uint64(57)).astype(">u8"),
    np.arange(70) / 4 - 3,
    np.array([f"hôte {i}" * (i % 5 + 1) for i in range(70)]),
    np.array([b"k%d" % i for i in range(70)]),
    np.array([f"k{i}" for i in range(70)], object),
    np.datetime64("2024-01-01") + np.arange(70).astype("m8[D]"),
    np.datetime64("1960-01-01", "ns") + (np.arange(70) * 10**15).astype("m8[ns]"),
]


@given(awkward.matrices(), st.sampled_from(KEYS), st.integers(0, 99))
def test_groups(x, keys, seed):
    keys = keys[: len(x)]
    order = np.random.default_rng(seed).permutation(x.size)
    result = fu.fit_groups(x.ravel()[order], np.repeat(keys, x.shape[1])[order])
    assert_array_equal(result.keys, np.sort(keys))
    assert result.keys.dtype.kind == keys.dtype.kind
    assert_matches_twin(result, x[np.argsort(keys)])


@pytest.mark.parametrize("stretch", [1, 10**9])
def test_groups_on_several_threads(stretch):
    x = awkward.standard(5000, 200)
    order = np.random.default_rng(0).permutation(x.size)
    values = np.ma.masked_equal(x.ravel()[order], 7)
    expected = fu.fit(np.ma.masked_equal(x, 7), axis=1)
    for workers in (1, 3):
        assert_same_fit(fu.fit_groups(values, order // 200 * stretch, workers=workers), expected)


@pytest.mark.parametrize(
    "keys",
    [
        ["b", None, "a", "b"],
        ["b", np.nan, "a", "b"],
        [2.0, np.nan, 1.0, 2.0],
        [0.0, np.nan, -1.0, -0.0],
        np.array(["2024", "NaT", "2020", "2024"], "M8[D]"),
    ],
    ids=str,
)
def test_rows_with_a_missing_key_are_the_last_stream(keys):
    result = fu.fit_groups([5, 9, 3, 5], keys)
    assert (result.umed.tolist(), result.n.tolist()) == ([3, 5, 9], [1, 2, 1])


def test_rows_with_a_masked_key_are_left_out():
    keys = np.ma.masked_equal([2, 0, 1, 2], 0)
    result = fu.fit_groups([5, -1, 3, 5], keys)
    assert (result.umed.tolist(), result.n.tolist()) == ([3, 5], [1, 2])
    with pytest.raises(ValueError, match="-2 at position 3"):
        fu.fit_groups([5, -1, 3, -2], keys)


def test_group_refusals():
    with pytest.raises(ValueError, match="as many as the keys"):
        fu.fit_groups([1, 2, 3], [1, 2])
    with pytest.raises(ValueError, match="flat"):
        fu.fit_groups([1, 2], [[1, 2], [1, 2]])
    with pytest.raises(TypeError, match="one kind"):
        fu.fit_groups([1, 2], [1, "1"])
    assert fu.fit_groups([], []).estimate.shape == (0,)


@allow_empty_streams
@given(awkward.matrices(lengths=[1, 2, 9], dtypes=[np.dtype("u8")]), st.integers(0, 99))
def test_frequencies(x, seed):
    table = np.random.default_rng(seed).integers(0, 4, (3, 5, x.shape[1]))
    streams = [np.repeat(x[0], row) for row in table.reshape(15, -1)]
    assert_matches_twin(fu.fit_frequencies(table, values=x[0], axis=-1), streams)
    floats = np.asfortranarray(np.moveaxis(table, 2, 0), float)
    assert_matches_twin(fu.fit_frequencies(floats, values=x[0]), streams)


def test_frequencies_with_huge_totals():
    result = fu.fit_frequencies([2**40, 3 * 2**40, 2**41])
    assert (result.n, result.estimate) == (6 * 2**40, fu.fit([0, 1, 1, 1, 2, 2]).estimate)
    for table in ([2**61, 2**61], np.array([2**63, 2**63], np.uint64), [1e30, 1]):
        for values in ([0, 1], [4, 4]):
            with pytest.raises(ValueError, match="total"):
                fu.fit_frequencies(table, values=values)


@pytest.mark.parametrize("values", [[0, 1], [0, 1, -2], [0, 1, np.nan], [0, 1, 1.5], [0, 1, 1e30]])
def test_bad_table_values(values):
    with pytest.raises(ValueError, match="values"):
        fu.fit_frequencies([1, 2, 3], values=values)


@allow_empty_streams
@pytest.mark.parametrize("n_keys", [2**16, 2**16 + 1, 2**17 + 5])
@pytest.mark.parametrize("spacing", [1, -(10**12)])
def test_groups_with_so_many_keys_that_they_are_sorted_twice(n_keys, spacing):
    rng = np.random.default_rng(0)
    # One key has most of the rows.
    numbers = np.r_[np.arange(n_keys), rng.integers(0, n_keys, n_keys), [7] * 600_000]
    keys = np.ma.array(rng.permutation(numbers) * spacing, mask=rng.random(len(numbers)) < 0.01)
    values = np.ma.array(rng.poisson(5, len(keys)), mask=rng.random(len(keys)) < 0.1)
    present = keys.compressed()
    order = np.argsort(present)
    distinct, starts = np.unique(present[order], return_index=True)
    expected = fu.fit_ragged(values[~keys.mask][order], offsets=np.r_[starts, len(order)])
    for workers in (1, 3):
        result = fu.fit_groups(values, keys, workers=workers)
        assert_array_equal(result.keys, distinct)
        assert_same_fit(result, expected)


def assert_rolling_matches_twin(result, x, window, min_count):
    windows = [
        slow.whole(row[max(i + 1 - window, 0) : i + 1]) for row in x for i in range(len(row))
    ]
    assert result.n.ravel().tolist() == list(map(len, windows))
    expected = [
        float(slow.umed_of(slow.cell(w))) if len(w) >= min_count else np.nan for w in windows
    ]
    np.testing.assert_allclose(result.umed.ravel(), expected, rtol=3e-16)


@given(awkward.matrices(streams=(1, 4)), st.integers(1, 70), st.data())
def test_rolling(x, window, data):
    min_count = data.draw(st.integers(1, window))
    if x.dtype.kind == "f":
        x = awkward.with_gaps(x).astype(x.dtype)
    result = fu.fit_rolling(x, window, axis=1, min_count=min_count)
    assert_rolling_matches_twin(result, x, window, min_count)
    masked = np.ma.masked_invalid(x.T) if x.dtype.kind == "f" else x.T
    assert_array_equal(
        fu.fit_rolling(masked, window, min_count=min_count).estimate.T, result.estimate
    )


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
@pytest.mark.parametrize("window", [4, 61])
def test_rolling_across_blocks_and_jumps(family, window):
    rng = np.random.default_rng(0)
    x = rng.poisson(
        np.repeat(rng.choice([0.2, 2, 4100, 1e9], 20), 1000) * rng.gamma(9, 1 / 9, 20000)
    )
    windows = np.lib.stride_tricks.sliding_window_view(x, window)
    result = fu.fit_rolling(x, window, family, workers=3)
    assert np.isnan(result.estimate[: window - 1]).all()
    assert_array_equal(result.estimate[window - 1 :], fu.fit(windows, family, axis=1).estimate)


def test_rolling_edges():
    assert np.isnan(fu.fit_rolling([1, 2, 3], 10**30).estimate).all()
    assert fu.fit_rolling([1, 3, 3], 99, min_count=1).umed.tolist() == [1, 1.5, 2.75]
    assert fu.fit_rolling(np.empty((0, 2)), 3).estimate.shape == (0, 2)
    for options in ({"window": 0}, {"window": -2}, {"window": 2, "min_count": 3}):
        with pytest.raises(ValueError, match="window"):
            fu.fit_rolling([1, 2], **options)
    x = [np.nan, np.nan, np.nan, 4, 90, 2, 3]
    expected = [np.nan] * 4 + [fu.fit(w, method="ql").estimate for w in (x[3:5], x[3:6], x[4:])]
    assert_array_equal(fu.fit_rolling(x, 3, min_count=2, method="ql").estimate, expected)
