from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from .common cimport Ahead, Format, Run, Simd, read_ahead

cdef enum:
    MAX_AXES = 64  # NumPy's own limit
    CHUNK = 2048  # values read at a time; small enough for the first cache level


cdef struct Axes:
    int ndim
    int64_t size
    Py_ssize_t shape[MAX_AXES]
    Py_ssize_t stride[MAX_AXES]
    Py_ssize_t mask_stride[MAX_AXES]


cdef struct Stream:
    const char* data
    const uint8_t* mask
    int64_t length


cdef class Source:
    cdef object owners
    cdef const char* data
    cdef const uint8_t* mask
    cdef const int64_t* starts
    cdef const int64_t* stops
    cdef Axes across
    cdef Axes along
    cdef Format format
    cdef int mask_flags
    cdef int kept_flags
    cdef int refused_flags
    cdef int absent_flags  # what it means if a narrowed value is absent
    cdef bint aligned
    cdef bint has_gaps  # whether one can be
    cdef bint vectors
    cdef const Simd* simd
    cdef int turns  # for `read_ahead`
    cdef readonly int64_t size

    cdef Stream stream(self, int64_t index) noexcept nogil
    cdef Run run(self, const Stream* stream, int64_t start, int64_t stop) noexcept nogil
    cdef const char* contiguous(self, const Run* run, char* stage) noexcept nogil
    cdef const uint8_t* contiguous_mask(self, const Run* run, uint8_t* stage) noexcept nogil
    cdef bint narrow(
        self, const Stream* stream, int64_t start, Py_ssize_t count, int32_t* out, Ahead* ahead
    ) noexcept nogil
    cdef int read(
        self, const Stream* stream, int64_t start, Py_ssize_t count, uint64_t* out, uint8_t* present
    ) noexcept nogil
    cdef bint copy_plain(
        self, const Stream* stream, int64_t start, Py_ssize_t count, uint64_t* out
    ) noexcept nogil
    cdef Py_ssize_t read_present(
        self, const Stream* stream, int64_t start, Py_ssize_t count, uint64_t* out, int* flags
    ) noexcept nogil
    cdef int check_range(self, int64_t start, int64_t stop) except -1
    cdef int check_flags(self, int flags) except -1


cdef class Scratch:
    cdef void* allocation
    cdef char* data


cdef const Simd* current_simd() noexcept nogil


cdef inline Ahead chunk_ahead(
    Source source, const Stream* stream, int64_t start, Py_ssize_t count
) noexcept nogil:
    # The chunk after this one. With so little work for each line, two runs leave memory idle.
    cdef Run run = source.run(stream, start, start + count)
    return read_ahead(
        run.data, count * run.stride, count * run.stride, 0, run.stride == source.format.itemsize,
        max(source.turns, 4),
    )
