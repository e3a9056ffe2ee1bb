"""Median cells of dense and ragged streams, checked in the same pass.

Only the order near the median matters, so values are narrowed to 32 bits with
saturation, and an outlier's size costs nothing. Three routes give the same cells:

- many short streams share a tile of vectors (tiles.pxi);
- a long stream is counted around a guess (windows.pxi);
- whatever those cannot settle is read exactly and selected (`stream_cell`).
"""

import numpy as np

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t, uintptr_t
from libc.stdlib cimport llabs
from libc.string cimport memcpy, memset

from .common cimport (
    ABSENT,
    CLIPPED,
    INVALID,
    MAX_LANES,
    MISSING,
    SATURATED,
    Ahead,
    Cell,
    apply_flags,
    highest_bit,
    prefetch,
)
from .ordering cimport select
from .source cimport CHUNK, Run, Scratch, Source, Stream

include "windows.pxi"
include "tiles.pxi"

LONGEST_COLUMN = COLUMN_LIMIT


cdef struct Work:
    uint64_t values[CHUNK]
    uint64_t spare[CHUNK]
    uint64_t copy[CHUNK]
    int32_t narrowed[CHUNK]
    int64_t slots[SLOTS]


cdef int stream_cell(
    Source source, int64_t index, Work* work, Cell* cell
) noexcept nogil:
    cdef Stream stream = source.stream(index)
    cdef Py_ssize_t below = 0, equal = 0
    cdef int flags = 0
    if stream.length > CHUNK:
        flags = long_cell(source, &stream, work, cell)
    else:
        cell.n = source.read_present(&stream, 0, stream.length, work.values, &flags)
        if cell.n:
            cell.k = select(
                work.values, work.spare, cell.n, (cell.n + 1) // 2, &below, &equal
            )
        cell.below, cell.equal = below, equal
    apply_flags(cell, flags & source.kept_flags)
    return flags


def median_cells(Source source not None, int64_t start, int64_t stop):
    """The median cells of streams start..stop, as rows (k, below, equal, n)."""
    source.check_range(start, stop)
    result = np.empty((stop - start, 4), np.int64)
    if start == stop:
        return result
    cdef int64_t[:, ::1] view = result
    cdef Cell* out = <Cell*>&view[0, 0]
    cdef bint tiled = source.vectors and stop - start >= 2
    cdef bint columns = tiled and lies_in_columns(source)
    cdef Py_ssize_t row_values = (min(source.along.size, ROW_LIMIT) + 4) * MAX_LANES
    cdef Py_ssize_t tile_values = 2 * row_values
    if columns:
        tile_values = source.along.size * column_pitch(source)
    cdef Scratch work = Scratch(sizeof(Work))
    cdef Scratch tile = Scratch(tiled * tile_values * sizeof(int32_t))
    cdef Tiling tiling = Tiling(NULL, <int32_t*>tile.data, 4, Ahead(0, 0, 0, 0, 0))
    cdef int flags
    with nogil:
        if columns:
            flags = column_cells(source, start, stop, &tiling, <Work*>work.data, out)
        elif tiled:
            tiling.rows = tiling.tile + row_values
            flags = row_cells(source, start, stop, &tiling, <Work*>work.data, out)
        else:
            flags = one_by_one(source, start, stop - start, <Work*>work.data, out)
    source.check_flags(flags)
    return result
