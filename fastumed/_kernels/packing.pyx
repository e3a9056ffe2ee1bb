"""Cells packed into one word each: k, then `bits` bits for below, equal and n."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t

from .common cimport Cell, check_shape


def pack(const int64_t[:, ::1] cells, int bits, uint64_t[::1] out):
    """Return whether every cell fitted its word."""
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
