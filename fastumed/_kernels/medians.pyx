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
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport llabs
from libc.string cimport memcpy, memset

from .common cimport (
    ABSENT,
    CLIPPED,
    FEW,
    INVALID,
    MAX_COUNTED,
    MAX_WIDTH,
    MISSING,
    PLAIN,
    SATURATED,
    SOME_ABSENT,
    Ahead,
    Cell,
    Lanes,
    Tile,
    apply_flags,
    highest_bit,
    prefetch,
    read_ahead,
)
from .ordering cimport select
from .packing cimport Output, all_fitted, open_output, packed, put_cell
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


cdef int select_cell(
    Source source, const Stream* stream, uint64_t* values, uint64_t* spare, Cell* cell
) noexcept nogil:
    # Both buffers are as long as the stream.
    cdef Py_ssize_t below = 0, equal = 0, n = 0, done = 0
    cdef int flags = 0
    while done < stream.length:
        n += source.read_present(stream, done, min(stream.length - done, CHUNK), values + n, &flags)
        done += CHUNK
    if n:
        cell.k = select(values, spare, n, (n + 1) // 2, &below, &equal)
    cell.below, cell.equal, cell.n = below, equal, n
    apply_flags(cell, flags & source.kept_flags)
    return flags


cdef int stream_cell(Source source, int64_t index, Work* work, Cell* cell) noexcept nogil:
    cdef Stream stream = source.stream(index)
    if stream.length <= CHUNK:
        return select_cell(source, &stream, work.values, work.spare, cell)
    cdef int flags
    long_cells(source, index, 1, work, work.slots, cell, &flags)
    return flags


cdef void long_column_cells(
    Source source, int64_t start, int64_t stop, int64_t* slots, Work* work, Progress* progress
) noexcept nogil:
    cdef Cell cells[ABREAST]
    cdef int flags[ABREAST]
    cdef Py_ssize_t i, count
    while start < stop:
        count = min(stop - start, ABREAST)
        long_cells(source, start, count, work, slots, cells, flags)
        for i in range(count):
            put_found(progress, cells + i, flags[i])
        start += count


def columns_abreast(Source source not None):
    """How many streams to give `median_cells` at once, if they are too long for a tile."""
    return ABREAST if lies_in_columns(source) else 1


def median_cells(Source source not None, int64_t start, int64_t stop, out, int bits=0):
    """Write the cells of streams start..stop, packed if given `bits`; return if they fitted."""
    cdef Progress progress
    source.check_range(start, stop)
    open_output(&progress.out, out, stop - start, bits)
    progress.flags = progress.saturated = progress.wary = 0
    cdef bint abreast = (
        stop - start > 1 and source.along.size > COLUMN_LIMIT and lies_in_columns(source)
    )
    cdef bint tiled = source.vectors and stop - start >= FEWEST_TILED and not abreast
    cdef bint columns = (
        tiled and lies_in_columns(source)
        and source.across.shape[source.across.ndim - 1] >= FEWEST_TILED
    )
    cdef Py_ssize_t width = source.simd.width
    cdef Py_ssize_t length = source.along.size if columns else (
        tiled * (min(source.along.size, ROW_LIMIT) + 16)
    )
    cdef Py_ssize_t pitch = column_pitch(source) if columns else width
    cdef Py_ssize_t words = length * (pitch + (0 if columns else source.simd.lanes))
    cdef size_t size = ABREAST * SLOTS * sizeof(int64_t) if abreast else words * sizeof(int32_t)
    cdef Scratch scratch = Scratch(sizeof(Work) + length * width + size + 128)
    cdef Work* work = <Work*>scratch.data
    cdef Tile tile
    tile.packed, tile.length, tile.pitch = whole_lines(scratch.data, sizeof(Work)), length, pitch
    tile.has_absent = source.floats or source.starts != NULL
    tile.fits_bytes, tile.shift = True, 0
    cdef int32_t* room = <int32_t*>whole_lines(<char*>tile.packed, length * width)
    with nogil:
        if abreast:
            long_column_cells(source, start, stop, <int64_t*>room, work, &progress)
        elif columns:
            column_cells(source, start, stop, &tile, room, work, &progress)
        elif tiled:
            row_cells(source, start, stop, &tile, room, room + length * pitch, work, &progress)
        else:
            one_by_one(source, start, stop - start, work, &progress)
    source.check_flags(progress.flags)
    return all_fitted(&progress.out)


cdef inline char* whole_lines(char* start, size_t size) noexcept nogil:
    return start + (size + 63) // 64 * 64
