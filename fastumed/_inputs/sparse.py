"""SciPy sparse arrays and matrices.

SciPy trusts a matrix's index arrays, and reads out of bounds if they lie, so they
are checked before any of its routines sees them. The caller's matrix is never changed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastumed._inputs.base import Input, as_counts
from fastumed._inputs.labels import Labels
from fastumed._kernels.counting.sparse import scan_indices
from fastumed._streams.base import BLOCK_VALUES, Layout
from fastumed._streams.counts import Counts, Position
from fastumed._streams.sparse import Sparse, line_blocks, stored_entries
from fastumed._util.libraries import is_instance
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Place, Span


def is_sparse(x: object) -> bool:
    return is_instance(x, "scipy.sparse", "sparray", "spmatrix")


class SparseInput(Input):
    """`matrix` is CSR or CSC without duplicates; all axes but the last are its rows."""

    def __init__(self, matrix: Any, runner: Runner | None = None) -> None:
        as_counts(np.empty(0, matrix.dtype))  # raises for a dtype that holds no counts
        self.shape = matrix.shape
        self.labels = Labels()
        self.matrix = _compressed(matrix, runner)

    def like(self, matrix: Any) -> Any:
        """Return a sparse result as the caller gets it."""
        return matrix

    def counts(self) -> Counts:
        self.check_dense()
        return Counts(self.matrix.toarray())

    def check_dense(self) -> None:
        raise TypeError(
            "this call does not take a sparse matrix, and would have to make it dense; "
            "pass x.toarray() if that fits in memory"
        )

    def block(self, place: Place) -> Counts:
        return Counts(self.matrix[place].toarray())

    def order(self) -> list[int]:
        return [0, 1] if self.matrix.format == "csr" else [1, 0]

    def entries(self, span: Span) -> tuple[list[Array], Counts]:
        return stored_entries(self.matrix, span)

    def stored(self) -> Array:
        return self.matrix.data[: self.matrix.indptr[-1]]

    def describe_stored(self, at: Position) -> str:
        (row,), (column,) = self.entries((at[0], at[0] + 1))[0]
        return self.labels.describe(
            (*map(int, np.unravel_index(row, self.shape[:-1])), int(column))
        )

    def check(self, nan_policy: str) -> None:
        Counts(self.stored()).check(nan_policy, self.describe_stored)

    def whole_rows(self, array: Any, axes: tuple[int, ...]) -> Any:
        """Return the matrix, or an array that broadcasts to it, without the partial periods."""
        if self.partial is None or 0 not in axes or array.shape[0] != self.shape[0]:
            return array
        return array[int(self.partial[0]) : len(self.partial) - int(self.partial[-1])]

    def _layout(self, axes: tuple[int, ...], nan_policy: str, in_memory_order: bool) -> Layout:
        across = [axis for axis in range(len(self.shape)) if axis not in axes]
        shape = tuple(self.shape[axis] for axis in across)
        matrix = self.whole_rows(self.matrix, axes)
        if len(self.shape) == 2 and len(axes) == 1:
            return Sparse(matrix if axes == (1,) else matrix.T, shape, nan_policy)
        from scipy.sparse import csr_array

        # Any other choice of axes becomes a new matrix, with a row for each stream.
        entries, whole = matrix.tocoo(), matrix.shape if len(self.shape) == 2 else self.shape
        rows = np.unravel_index(entries.row, self.shape[:-1]) if len(self.shape) > 1 else ()
        coords = [*rows, entries.col]
        places = [_ravel(coords, whole, group) for group in (across, axes)]
        length = math.prod(whole[axis] for axis in axes)
        matrix = csr_array((entries.data, tuple(places)), shape=(math.prod(shape), length))
        return Sparse(matrix, shape, nan_policy)


def _ravel(coords: Any, shape: tuple[int, ...], axes: Any) -> Any:
    flat = np.zeros(len(coords[0]), np.int64)
    for axis in axes:
        flat = flat * shape[axis] + coords[axis]
    return flat


def _malformed(reason: str) -> ValueError:
    return ValueError(f"the sparse matrix is malformed: {reason}")


def _compressed(matrix: Any, runner: Runner | None) -> Any:
    """Return a checked matrix of two dimensions in a compressed format, with no entry twice."""
    from scipy.sparse import coo_array

    if matrix.format in ("csr", "csc", "bsr") and check_lines(matrix, runner) and matrix.ndim == 2:
        return matrix
    entries = matrix.tocoo(copy=False)
    for index, extent in zip(entries.coords, entries.shape, strict=True):
        if index.shape != entries.data.shape:
            raise _malformed("its coordinates and its data differ in length")
        if index.size and not 0 <= index.min() <= index.max() < extent:
            raise _malformed(f"an index lies outside range({extent})")
    rows = _ravel(entries.coords, matrix.shape, range(matrix.ndim - 1))
    shape = math.prod(matrix.shape[:-1]), matrix.shape[-1]

    def summed(dtype: Any) -> Any:
        return coo_array((entries.data.astype(dtype), (rows, entries.coords[-1])), shape).tocsr()

    return _without_wrapping(summed, entries.data)


def _without_wrapping(summed: Callable[[Any], Any], data: Any) -> Any:
    """Return the matrix in a dtype in which its duplicates sum exactly."""
    if data.dtype.kind in "bf":
        return summed(bool if data.dtype == bool else np.promote_types(data.dtype, np.float64))
    if int(data.max(initial=0)) * len(data) < 2**63:
        return summed(np.int64)
    rough, exact = summed(np.float64), summed(np.uint64)
    # A sum that wrapped around is 2**64 from its float, which rounding never is.
    fits = np.abs(rough.data - exact.data) < 2.0**62
    if fits.all():
        return exact
    if rough.data.min() >= 0 and np.any(exact.data[fits] > 2**53):
        raise ValueError(
            "the sparse matrix has duplicate entries that sum to 2**64 or more, beside counts that "
            "a float would round; convert it with x.astype(float) if rounding is acceptable"
        )
    return rough


def check_lines(matrix: Any, runner: Runner | None = None) -> bool:
    """Raise if the matrix is malformed, and else tell whether it can be read as it is."""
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
    indices = indices if usable else indices.astype(np.int64)
    scans = (runner or Runner(1)).map(
        lambda span: scan_indices(indptr[span[0] : span[1] + 1], indices, width),
        line_blocks(indptr),
        small=indptr[-1] <= BLOCK_VALUES,
    )
    if not all(in_range for in_range, _ in scans):
        raise _malformed(f"an index lies outside range({width})")
    return usable and all(rising for _, rising in scans) and matrix.format != "bsr"
