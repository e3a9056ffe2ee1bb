"""Reading umed from cells, and packing each cell into a word."""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport int64_t, uint64_t

from .common cimport Cell, cell_offset, check_shape
from .packing cimport Output, all_fitted, check_bits, open_output, put_cell, unpacked

# Filled in order, each field holds its own column's number.
cdef Cell columns = Cell(0, 1, 2, 3)
CELL_COLUMNS = columns.k, columns.below, columns.equal, columns.n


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


def pack(const int64_t[:, ::1] cells, words, int bits):
    """Write each cell to `words`, in fields of `bits` bits, and return whether they all fitted."""
    check_shape(cells.shape[1] == 4)
    cdef Output opened
    cdef Py_ssize_t i
    open_output(&opened, words, cells.shape[0], bits)
    cdef Output out = opened  # a copy can stay in registers
    with nogil:
        for i in range(cells.shape[0]):
            put_cell(&out, <const Cell*>&cells[i, 0])
    return all_fitted(&out)


def unpack(const uint64_t[::1] words, int bits):
    """The cells that `pack` wrote to `words`."""
    check_bits(bits)
    result = np.empty((words.shape[0], 4), np.int64)
    cdef int64_t[:, ::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(words.shape[0]):
            (<Cell*>&out[i, 0])[0] = unpacked(words[i], bits)
    return result
