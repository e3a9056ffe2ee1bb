"""Order statistics read from a tally."""

import numpy as np

from libc.math cimport NAN, ceil, fabs, rint
from libc.stdint cimport int64_t

from .common cimport Cell, Quartiles, apply_flags, check_shape, lower_rank, upper_rank
from .tally cimport Histogram, Tally

cdef double ONE_ROUNDING = 2.3e-16  # just over a double's relative spacing


cdef inline Py_ssize_t find_rank(const Histogram* stream, int64_t rank, Cell* cell) noexcept nogil:
    # Fills the cell of a rank in 1..n, and returns its place in the histogram.
    cdef Py_ssize_t i = 0
    cdef int64_t below = 0
    cell.n = stream.n
    if stream.n:
        while below + stream.counts[i] < rank:
            below += stream.counts[i]
            i += 1
        cell.k, cell.below, cell.equal = stream.values[i], below, stream.counts[i]
    apply_flags(cell, stream.flags)
    return i


def tally_cells(Tally tally not None):
    """The median cells, as rows (k, below, equal, n)."""
    result = np.empty((tally.size, 4), np.int64)
    cdef int64_t[:, ::1] out = result
    cdef Histogram stream
    cdef Py_ssize_t index
    with nogil:
        for index in range(tally.size):
            stream = tally.stream(index)
            find_rank(&stream, (stream.n + 1) // 2, <Cell*>&out[index, 0])
    return result


def uniform_quantiles(Tally tally not None, const double[::1] levels):
    """A row of the quantiles at `levels` for each stream."""
    cdef Py_ssize_t index, j
    for j in range(levels.shape[0]):
        check_shape(0 <= levels[j] <= 1)
    result = np.full((tally.size, levels.shape[0]), NAN)
    cdef double[:, ::1] out = result
    cdef Histogram stream
    cdef Cell cell
    cdef double position
    with nogil:
        for index in range(tally.size):
            stream = tally.stream(index)
            for j in range(levels.shape[0]):
                # 0.07 * 100 is meant as 7, though it rounds to just over.
                position = levels[j] * stream.n
                if fabs(position - rint(position)) <= ONE_ROUNDING * position:
                    position = rint(position)
                find_rank(&stream, min(<int64_t>ceil(position), stream.n), &cell)
                if cell.equal:
                    out[index, j] = cell.k + (
                        (2 * (position - cell.below) - cell.equal) / (2.0 * cell.equal)
                    )
    return result


def mid_medians(Tally tally not None):
    """Each stream's mid-median."""
    result = np.full(tally.size, NAN)
    cdef double[::1] out = result
    cdef Histogram stream
    cdef Cell cell
    cdef Py_ssize_t index, i
    cdef int64_t lean
    cdef double gap
    with nogil:
        for index in range(tally.size):
            stream = tally.stream(index)
            i = find_rank(&stream, (stream.n + 1) // 2, &cell)
            if not cell.equal:
                continue
            out[index] = cell.k
            lean = cell.n - 2 * cell.below - cell.equal
            if lean:
                i += 1 if lean > 0 else -1
                gap = max(stream.values[i], cell.k) - min(stream.values[i], cell.k)
                out[index] += gap * lean / (cell.equal + stream.counts[i])
    return result


def tally_quartiles(Tally tally not None):
    """Each stream's `Quartiles`."""
    result = np.empty((tally.size, 3, 4), np.int64)
    cdef int64_t[:, :, ::1] view = result
    cdef Quartiles* out
    cdef Histogram stream
    cdef Py_ssize_t index
    cdef int64_t zeros
    with nogil:
        for index in range(tally.size):
            stream, out = tally.stream(index), <Quartiles*>&view[index, 0, 0]
            zeros = stream.counts[0] if stream.size and stream.values[0] == 0 else 0
            find_rank(&stream, (stream.n + 1) // 2, &out.median)
            find_rank(&stream, lower_rank(zeros, stream.n), &out.lower)
            find_rank(&stream, upper_rank(zeros, stream.n), &out.upper)
    return result
