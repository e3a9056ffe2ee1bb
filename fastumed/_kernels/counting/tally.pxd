from libc.stdint cimport int64_t, uint8_t, uint64_t

from .common cimport Cell, apply_flags


# One stream's distinct values, ascending, with their positive counts.
cdef struct Histogram:
    const uint64_t* values
    const int64_t* counts
    Py_ssize_t size
    int64_t n
    int flags


cdef class Tally:
    cdef object arrays
    cdef int64_t* offsets
    cdef uint64_t* values
    cdef int64_t* counts
    cdef int64_t* totals
    cdef uint8_t* flags
    cdef Py_ssize_t used
    cdef Py_ssize_t closed
    cdef bint overflowed
    cdef readonly Py_ssize_t size

    cdef Histogram stream(self, Py_ssize_t index) noexcept nogil
    cdef void close_stream(self, int flags) noexcept nogil
    cdef Tally finish(self)


cdef inline void append(Tally tally, uint64_t value, int64_t count) noexcept nogil:
    # Values must not fall. One that repeats joins the entry before it.
    cdef Py_ssize_t used = tally.used
    if used > tally.offsets[tally.closed] and tally.values[used - 1] == value:
        tally.overflowed |= (<uint64_t>count | tally.counts[used - 1]) >> 62 != 0
        tally.counts[used - 1] = <uint64_t>tally.counts[used - 1] + <uint64_t>count
    elif count:
        tally.values[used], tally.counts[used] = value, count
        tally.used = used + 1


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
