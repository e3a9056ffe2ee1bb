"""Scans of a compressed sparse matrix.

A stream that is half zeros or more has k = 0, so its cell needs only the number of
its positive entries. `indptr` must already be known to rise within its arrays.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from .common cimport ABSENT, INVALID, check_shape
from .source cimport CHUNK, Source, Stream

ctypedef fused index_t:
    int32_t
    int64_t


def scan_indices(const int64_t[::1] indptr, const index_t[::1] indices, int64_t width):
    """Whether the indices lie in range(width), and whether they rise in each line."""
    cdef Py_ssize_t line, i, first, stop
    cdef index_t least = 0, most = -1, unordered = 0
    with nogil:
        for line in range(indptr.shape[0] - 1):
            first, stop = indptr[line], indptr[line + 1]
            for i in range(first, stop):
                least, most = min(least, indices[i]), max(most, indices[i])
            for i in range(first + 1, stop):
                unordered |= indices[i] <= indices[i - 1]
    return least >= 0 and most < width, not unordered


cdef int read_signs(
    Source source, const Stream* stream, int64_t start, Py_ssize_t count, int32_t* out
) noexcept nogil:
    # 0 for a zero, ABSENT for a missing value, and else something between.
    cdef uint64_t values[CHUNK]
    cdef uint8_t present[CHUNK]
    cdef Py_ssize_t i
    if source.vectors and not source.narrow(stream, start, count, out, NULL):
        return 0
    cdef int flags = source.read(stream, start, count, values, present)
    for i in range(count):
        out[i] = values[i] != 0 if present[i] else ABSENT
    return flags & INVALID


def count_in_lines(
    Source lines not None, int64_t start, int64_t stop,
    int64_t[::1] nonzero, int64_t[::1] missing,
):
    """Add to `nonzero` and `missing` the numbers of such entries in lines start..stop."""
    lines.check_range(start, stop)
    check_shape(nonzero.shape[0] == missing.shape[0] == lines.size)
    cdef int32_t signs[CHUNK]
    cdef int32_t stored, absent
    cdef int64_t line, done
    cdef Py_ssize_t i, count
    cdef Stream stream
    cdef int flags = 0
    with nogil:
        for line in range(start, stop):
            stream, done = lines.stream(line), 0
            while done < stream.length:
                count, stored, absent = min(stream.length - done, CHUNK), 0, 0
                flags |= read_signs(lines, &stream, done, count, signs)
                for i in range(count):
                    stored += signs[i] != 0
                    absent += signs[i] == ABSENT
                nonzero[line] += stored
                missing[line] += absent
                done += count
    lines.check_flags(flags)


def count_across_lines(
    Source data not None, const index_t[::1] indices, int64_t start, int64_t stop,
    int64_t[::1] nonzero, int64_t[::1] missing,
):
    """Add each of entries start..stop to `nonzero` and `missing`, at its index, if it is such."""
    data.check_range(0, 1)
    cdef Stream stream = data.stream(0)
    check_shape(0 <= start <= stop <= min(stream.length, indices.shape[0]))
    check_shape(nonzero.shape[0] == missing.shape[0])
    cdef int32_t signs[CHUNK]
    cdef uint64_t index, width = nonzero.shape[0]
    cdef Py_ssize_t i, count
    cdef int flags = 0
    with nogil:
        while start < stop:
            count = min(stop - start, CHUNK)
            flags |= read_signs(data, &stream, start, count, signs)
            for i in range(count):
                index = indices[start + i]
                if index < width:
                    nonzero[index] += signs[i] != 0
                    if signs[i] == ABSENT:
                        missing[index] += 1
            start += count
    data.check_flags(flags)
