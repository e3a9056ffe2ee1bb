"""Order statistics read from a tally."""

import numpy as np

from libc.math cimport NAN, ceil, fabs, rint
from libc.stdint cimport int64_t

from .common cimport Cell, check_shape
from .tally cimport Histogram, Tally, find_rank

cdef double ONE_ROUNDING = 2.3e-16  # just over a double's relative spacing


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
