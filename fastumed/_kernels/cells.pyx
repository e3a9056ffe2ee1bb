"""Reading umed from cells, and packing each cell into a word."""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport int64_t, uint64_t

from .common cimport Cell, cell_offset, check_shape


def split_umeds(const int64_t[:, ::1] cells):
    """The two parts of each umed, k and the offset; NaN without an answer."""
    check_shape(cells.shape[1] == 4)
    result = np.empty((2, cells.shape[0]))
    cdef double[:, ::1] out = result
    cdef const Cell* cell
    cdef Py_ssize_t i
    with nogil:
        for i in range(cells.shape[0]):
            cell = <const Cell*>&cells[i, 0]
            if cell.equal:
                out[0, i], out[1, i] = cell.k, cell_offset(cell)
            else:
                out[0, i] = out[1, i] = NAN
    return result


def pack(const int64_t[:, ::1] cells, int bits, uint64_t[::1] out):
    """Give below, equal and n `bits` bits each; return whether every cell fitted."""
    check_shape(cells.shape[0] == out.shape[0] and cells.shape[1] == 4 and 0 < bits <= 21)
    cdef const Cell* cell
    cdef uint64_t values = 0, totals = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            cell = <const Cell*>&cells[i, 0]
            values |= cell.k
            totals |= cell.n | cell.below
            out[i] = ((cell.k << bits | cell.below) << bits | cell.equal) << bits | cell.n
    return values >> (64 - 3 * bits) == 0 and totals >> bits == 0


def unpack(const uint64_t[::1] words, int bits):
    check_shape(0 < bits <= 21)
    result = np.empty((words.shape[0], 4), np.int64)
    cdef int64_t[:, ::1] out = result
    cdef uint64_t word, field = (<uint64_t>1 << bits) - 1
    cdef Py_ssize_t i
    with nogil:
        for i in range(words.shape[0]):
            word = words[i]
            out[i, 0] = word >> 3 * bits
            out[i, 1] = word >> 2 * bits & field
            out[i, 2] = word >> bits & field
            out[i, 3] = word & field
    return result
