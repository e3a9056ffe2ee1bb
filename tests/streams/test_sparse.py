import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

import fastumed as fu
from tests import awkward
from tests.helpers import allow_empty_streams, assert_same_fit

pytestmark = pytest.mark.kernels

FORMATS = ["csr", "csc", "coo", "bsr", "lil", "dok"]
DTYPES = [np.dtype(code) for code in ("?", "u1", "i4", "u8", "f4", "f8")]


@allow_empty_streams
@given(
    awkward.matrices(dtypes=DTYPES, streams=(1, 20)),
    st.sampled_from(FORMATS),
    st.sampled_from([0, 1, None]),
    st.sampled_from(["propagate", "omit"]),
)
def test_equals_dense(x, storage, axis, nan_policy):
    rng = np.random.default_rng(0)
    if x.dtype.kind == "f":
        x = awkward.with_gaps(x, share=0.05).astype(x.dtype)
    x[rng.random(x.shape) < rng.random((len(x), 1))] = 0
    options = {"axis": axis, "nan_policy": nan_policy}
    for make in (sparse.csr_array, sparse.csr_matrix):
        matrix = make(x).asformat(storage)
        assert_same_fit(fu.fit(matrix, **options), fu.fit(x, **options))
        for function in (fu.umed, fu.mid_median):
            assert_array_equal(function(matrix, **options), function(x, **options))


def test_duplicates_sum_and_the_input_is_kept():
    data = np.array([200, 0, 200, 3, 1, 1], np.uint8)
    matrix = sparse.csr_array((data, [2, 1, 2, 0, 1, 1], [0, 4, 6]), shape=(2, 3))
    for same in (matrix, matrix.tocoo()):
        for axis in (0, 1):
            assert_same_fit(fu.fit(same, axis=axis), fu.fit([[3, 0, 400], [0, 2, 0]], axis=axis))
        assert same.data.tolist() == data.tolist()
    halves = sparse.coo_array(([0.5, 1.5, -1, 2], ([0] * 4, [0, 0, 1, 1])))
    assert fu.umed(halves).tolist() == [2, 1]


def test_other_dimensions():
    x = awkward.standard(12, 5).reshape(3, 4, 5) // 9
    assert fu.umed(sparse.csr_array(x[0, 0])) == fu.umed(x[0, 0])
    for axis in (0, 2, (0, 1), None):
        assert_array_equal(fu.umed(sparse.coo_array(x), axis=axis), fu.umed(x, axis=axis))


def test_a_matrix_too_large_to_be_dense():
    size = 10**6
    matrix = sparse.eye_array(size, format="csr")
    for axis in (0, 1):
        assert np.all(fu.umed(matrix, axis=axis, workers=3) == 0.5 / (size - 1))
    assert fu.fit(matrix, axis=None).n == size**2


@pytest.mark.parametrize("storage", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("indices", [0, 1, 3]),
        ("indices", [0, -1, 2]),
        ("indices", [0, 1]),
        ("indptr", [0, 2, 1, 3]),
        ("indptr", [0, 1, 2, 2**30]),
        ("indptr", [-5, 1, 2, 3]),
        ("indptr", [0, 1, 2]),
    ],
)
def test_malformed_matrices(storage, name, values):
    matrix = sparse.eye_array(3, format=storage)
    setattr(matrix, name, np.array(values, np.int32))
    for axis in (0, 1):
        with pytest.raises(ValueError, match="malformed"):
            fu.fit(matrix, axis=axis)


def test_malformed_coordinates():
    matrix = sparse.eye_array(3, format="coo")
    matrix.coords = (np.array([0, 1, 7]), matrix.coords[1])
    with pytest.raises(ValueError, match="malformed"):
        fu.fit(matrix)


@pytest.mark.parametrize("storage", FORMATS)
@pytest.mark.parametrize("value", [-1, 0.5, np.nan])
def test_a_bad_value_is_placed(storage, value):
    matrix = sparse.csr_array([[0, 1, 0], [0, 0, value]]).asformat(storage)
    for axis in (0, 1):
        with pytest.raises(ValueError, match=r"position \(1, 2\)"):
            fu.fit(matrix, axis=axis, nan_policy="raise" if value != value else "omit")


@allow_empty_streams
@pytest.mark.parametrize("storage", ["csr", "csc"])
@pytest.mark.parametrize("dtype", ["u1", "f4", "f8", "longdouble"])
@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_many_blocks_on_any_number_of_workers(storage, dtype, nan_policy, monkeypatch):
    for name, size in {"BLOCK_VALUES": 50, "_SCANNED_LINES": 7, "_SCANNED_ENTRIES": 300}.items():
        monkeypatch.setattr(f"fastumed._streams.sparse.{name}", size)
    monkeypatch.setattr("fastumed._streams.sparse.BLOCK_STREAMS", 8)
    monkeypatch.setattr("fastumed._streams.base.BLOCK_VALUES", 50)
    rng = np.random.default_rng(0)
    x = rng.poisson(np.geomspace(0.001, 9, 30)[:, None], (30, 200)).astype(dtype)
    matrix = sparse.csr_array(x).asformat(storage)
    matrix.data[::11] = 0  # zeros that are stored
    if dtype != "u1":
        matrix.data[::301] = np.nan
    matrix.data = matrix.data.repeat(2)[::2]
    for method in ("umed", "reweighted"):
        options = {"axis": 1, "method": method, "nan_policy": nan_policy}
        expected = fu.fit(matrix.toarray(), "poisson", **options)
        for workers in (1, 2, 5):
            assert_same_fit(fu.fit(matrix, "poisson", workers=workers, **options), expected)


@pytest.mark.parametrize("index", [0, 9], ids=["a duplicate", "out of range"])
def test_the_last_block_of_indices_is_checked(index, monkeypatch):
    monkeypatch.setattr("fastumed._streams.sparse._SCANNED_LINES", 2)
    matrix = sparse.csr_array(np.ones((7, 2)))
    matrix.indices[-1] = index
    if index:
        with pytest.raises(ValueError, match="malformed"):
            fu.fit(matrix, axis=1)
    else:
        assert_same_fit(fu.fit(matrix, axis=1), fu.fit([[1, 1]] * 6 + [[2, 0]], axis=1))
