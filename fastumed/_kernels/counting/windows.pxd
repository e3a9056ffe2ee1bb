from libc.stdint cimport int32_t, int64_t, uint64_t

from .common cimport Cell
from .source cimport CHUNK, Source, Stream

cdef enum:
    BINS = 4096  # counters, which fit the first cache level
    SLOTS = BINS + 2  # under the window, its bins, over it
    ABREAST = 16  # columns that are counted together, as they share cache lines


cdef struct Work:
    uint64_t values[CHUNK]
    uint64_t spare[CHUNK]
    uint64_t copy[CHUNK]
    int32_t narrowed[CHUNK]
    int64_t slots[SLOTS]


# These write `cell` or `cells`, use the other pointers as room, and give the flags met.
cdef int stream_cell(Source source, int64_t index, Work* work, Cell* cell) noexcept nogil
cdef int select_cell(
    Source source, const Stream* stream, uint64_t* values, uint64_t* spare, Cell* cell
) noexcept nogil
cdef void long_cells(
    Source source, int64_t first, Py_ssize_t count, Work* work, int64_t* slots,
    Cell* cells, int* flags,
) noexcept nogil
cdef void prefetch_sample(Source source, int64_t index) noexcept nogil
