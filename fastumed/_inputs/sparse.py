"""SciPy sparse arrays and matrices.

SciPy trusts a matrix's index arrays, and reads out of bounds if they lie, so they
are checked before any of its routines sees them. The caller's matrix is never changed.
"""

import math
from typing import Any

import numpy as np

from fastumed._inputs.base import Input
from fastumed._inputs.labels import Labels
from fastumed._kernels.counting.sparse import scan_indices
from fastumed._streams.base import Layout
from fastumed._streams.counts import Counts, Position, as_counts, plain_position
from fastumed._streams.sparse import Sparse


class SparseInput(Input):
    """`matrix` is CSR or CSC without duplicates; all axes but the last are its rows."""

    def __init__(self, matrix: Any) -> None:
        as_counts(np.empty(0, matrix.dtype))
        self.shape = matrix.shape
        self.labels = Labels()
        self.matrix = _compressed(matrix)

    def counts(self) -> Counts:
        raise TypeError(
            "this call does not take a sparse matrix, and would have to make it dense; "
            "pass x.toarray() if that fits in memory"
        )

    def check(self, nan_policy: str) -> None:
        matrix = self.matrix

        def describe(at: Position) -> str:
            line = int(np.searchsorted(matrix.indptr, at[0], side="right")) - 1
            index = int(matrix.indices[at[0]])
            row, column = (line, index) if matrix.format == "csr" else (index, line)
            return plain_position((*map(int, np.unravel_index(row, self.shape[:-1])), column))

        Counts(matrix.data[: matrix.indptr[-1]]).check(nan_policy, describe)

    def _layout(self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool) -> Layout:
        across = [axis for axis in range(len(self.shape)) if axis not in axes]
        shape = tuple(self.shape[axis] for axis in across)
        if len(self.shape) == 2 and len(axes) == 1:
            return Sparse(self.matrix if axes == (1,) else self.matrix.T, shape, nan_policy)
        from scipy.sparse import csr_array

        entries = self.matrix.tocoo()
        rows = np.unravel_index(entries.row, self.shape[:-1]) if len(self.shape) > 1 else ()
        coords = [*rows, entries.col]
        places = [_ravel(coords, self.shape, group) for group in (across, axes)]
        length = math.prod(self.shape[axis] for axis in axes)
        matrix = csr_array((entries.data, tuple(places)), shape=(math.prod(shape), length))
        return Sparse(matrix, shape, nan_policy)


def _ravel(coords: Any, shape: tuple[int, ...], axes: Any) -> Any:
    flat = np.zeros(len(coords[0]), np.int64)
    for axis in axes:
        flat = flat * shape[axis] + coords[axis]
    return flat


def _malformed(reason: str) -> ValueError:
    return ValueError(f"the sparse matrix is malformed: {reason}")


def _compressed(matrix: Any) -> Any:
    from scipy.sparse import coo_array

    if matrix.format in ("csr", "csc", "bsr") and _check_lines(matrix) and matrix.ndim == 2:
        return matrix
    entries = matrix.tocoo(copy=False)
    for index, extent in zip(entries.coords, entries.shape, strict=True):
        if index.shape != entries.data.shape:
            raise _malformed("its coordinates and its data differ in length")
        if index.size and not 0 <= index.min() <= index.max() < extent:
            raise _malformed(f"an index lies outside range({extent})")
    rows = _ravel(entries.coords, matrix.shape, range(matrix.ndim - 1))
    shape = math.prod(matrix.shape[:-1]), matrix.shape[-1]
    return coo_array((_widened(entries.data), (rows, entries.coords[-1])), shape).tocsr()


def _widened(data: Any) -> Any:
    """In a dtype in which duplicates sum without wrapping."""
    if data.dtype.kind == "b":
        return data
    if data.dtype.kind == "f":
        return data.astype(np.promote_types(data.dtype, np.float64), copy=False)
    fits = int(data.max(initial=0)) * len(data) < 2**63
    return data.astype(np.int64 if fits else np.longdouble, copy=False)


def _check_lines(matrix: Any) -> bool:
    """Raises if the matrix is malformed; returns whether it can be read as it is."""
    lines, width = matrix.shape if matrix.ndim == 2 else (1, matrix.shape[0])
    if matrix.format == "csc":
        lines, width = width, lines
    if matrix.format == "bsr":
        lines, width = lines // matrix.blocksize[0], width // matrix.blocksize[1]
    indptr, indices = matrix.indptr, matrix.indices
    if indptr.dtype.kind not in "iu" or indices.dtype.kind not in "iu" or indices.ndim != 1:
        raise _malformed("indptr and indices must be flat arrays of integers")
    indptr = indptr.astype(np.int64)
    if indptr.shape != (lines + 1,):
        raise _malformed(f"indptr must have {lines + 1} entries, not {indptr.size}")
    if len(indices) != len(matrix.data):
        raise _malformed("its indices and its data differ in length")
    if indptr[0] != 0 or indptr[-1] > len(indices) or np.any(indptr[1:] < indptr[:-1]):
        raise _malformed(f"indptr must rise from 0 to at most {len(indices)}")
    usable = indices.dtype in (np.int32, np.int64) and indices.flags.c_contiguous
    in_range, rising = scan_indices(indptr, indices if usable else indices.astype(np.int64), width)
    if not in_range:
        raise _malformed(f"an index lies outside range({width})")
    return usable and rising and matrix.format != "bsr"
