"""Masks and byte swaps in the vector load, and second passes over the bytes of the first."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastumed as fu
from fastumed._estimators import quasi
from tests import awkward
from tests.helpers import allow_empty_streams, assert_matches_twin, assert_same_fit

pytestmark = pytest.mark.kernels


@allow_empty_streams
@pytest.mark.parametrize(
    "code", ["u1", "i1", "u2", ">i2", ">u4", "i4", ">i8", "u8", "f2", ">f4", "f8"]
)
@pytest.mark.parametrize(("length", "level"), [(1, 3), (7, 100), (50, 251), (255, 9), (300, 900)])
def test_masks_over_any_rubbish(instruction_set, code, length, level):
    dtype, rng = np.dtype(code), np.random.default_rng(length)
    x = (level + rng.integers(-3, 4, (135, length))).clip(max=min(awkward.largest(dtype), 999))
    x = x.astype(dtype)
    mask = rng.random(x.shape) < rng.random((135, 1)) ** 3
    mask[70] = True
    expected = [row[~hidden] for row, hidden in zip(x, mask, strict=True)]
    x[mask] = np.frombuffer(rng.bytes(x.nbytes), dtype)[: mask.sum()]
    rows = fu.fit(np.ma.array(x, mask=mask), axis=1)
    assert_matches_twin(rows, expected)
    for orders in ("FF", "CF", "FC"):
        moved = np.ma.array(x.copy(orders[0]), mask=mask.copy(orders[1]))
        assert_same_fit(fu.fit(moved, axis=1), rows)
    spread = np.ma.array(x, mask=mask).repeat(2, 0).repeat(2, 1)
    for view in (spread[::2, ::2], spread[::2, ::-2], spread[:, ::2].copy()[::2]):
        assert_same_fit(fu.fit(view, axis=1), rows)


@allow_empty_streams
@pytest.mark.parametrize("order", "CF")
def test_a_nan_beside_a_mask_is_still_missing(instruction_set, order):
    x = np.ma.masked_equal(np.array(awkward.standard(200, 20), float, order=order), 3)
    x[130, 4] = np.nan
    estimate = fu.fit(x, axis=1, nan_policy="propagate").estimate
    assert np.flatnonzero(np.isnan(estimate)).tolist() == [130]
    with pytest.raises(ValueError, match="130, 4"):
        fu.fit(x, axis=1, nan_policy="raise")
    x[130, 4] = -1
    with pytest.raises(ValueError, match="130, 4"):
        fu.fit(x, axis=1)


@allow_empty_streams
@pytest.mark.parametrize("method", ["ql", "reweighted"])
@pytest.mark.parametrize("odd", [0, 230, 254, 9000, 2**40])
def test_a_second_pass_changes_from_bytes_to_words_anywhere(instruction_set, method, odd):
    x = np.ma.masked_equal(awkward.standard(1300, 12).clip(max=150), 7)
    x[[300, 1290]] = np.random.default_rng(0).poisson(odd, (2, 12))
    x[5] = np.ma.masked
    accumulator = fu.Accumulator(len(x))
    accumulator.update(x, axis=1)
    tallied = accumulator.fit(method=method)
    assert_same_fit(fu.fit(x, axis=1, method=method), tallied)
    assert_same_fit(fu.fit(x.T.copy(), method=method), tallied)


@pytest.mark.parametrize("c", [0.01, 0.5, 1.345, 2, 8])
@pytest.mark.parametrize("length", [1, 5, 50, 400])
def test_newton_finds_the_root_of_the_bracketing_solver(instruction_set, monkeypatch, c, length):
    rng, method = np.random.default_rng(length), fu.QuasiLikelihood(c)
    x = rng.poisson(np.geomspace(0.01, 12_000, 300)[:, None], (300, length))
    x[rng.random(x.shape) < 0.1] *= 20
    quick = fu.fit(x, axis=1, method=method).estimate
    alone = [fu.fit(row, method=method).estimate for row in x[::29]]
    assert_array_equal(quick[::29], alone)
    monkeypatch.setattr(quasi, "_LARGEST_TABLED_C", 0)
    assert_allclose(quick, fu.fit(x, axis=1, method=method).estimate, rtol=1e-11)


@allow_empty_streams
def test_every_half_precision_float(instruction_set):
    x = np.arange(2**16, dtype=np.uint16).view(np.float16)
    with np.errstate(invalid="ignore"):
        good = np.isnan(x) | ((x >= 0) & (x % 1 == 0))
        expected = x[good].astype(float)  # on ARM, a signalling NaN makes this cast warn
    assert_array_equal(fu.umed(np.tile(x[good], (7, 1))), expected)
    for bad in x[~good][::97]:
        with pytest.raises(ValueError, match="whole numbers"):
            fu.umed(np.full((7, 64), bad))
