"""Scans of a compressed sparse matrix.

A stream that is half zeros or more has k = 0, so its cell needs only the number of
its positive entries. `indptr` must already be known to rise within its arrays.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from .common cimport ABSENT, INVALID, check_shape
from .source cimport CHUNK, Source, Stream

# The rows of `totals`: all the stored entries, those that are 0, and those that are missing.
cdef enum:
    ALL, ZERO, MISSING, KINDS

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


def count_in_lines(Source lines not None, int64_t start, int64_t stop, int64_t[:, ::1] totals):
    """Add the entries of each of lines start..stop to its column of `totals`, by their kind."""
    lines.check_range(start, stop)
    check_shape(totals.shape[0] == KINDS and totals.shape[1] == stop - start)
    cdef int32_t signs[CHUNK]
    cdef int32_t zeros, absent
    cdef int64_t line, done
    cdef Py_ssize_t i, count
    cdef Stream stream
    cdef int flags = 0
    with nogil:
        for line in range(start, stop):
            stream, done = lines.stream(line), 0
            while done < stream.length:
                count, zeros, absent = min(stream.length - done, CHUNK), 0, 0
                flags |= read_signs(lines, &stream, done, count, signs)
                for i in range(count):
                    zeros += signs[i] == 0
                    absent += signs[i] == ABSENT
                totals[ALL, line - start] += count
                totals[ZERO, line - start] += zeros
                totals[MISSING, line - start] += absent
                done += count
    lines.check_flags(flags)


def count_across_lines(
    Source data not None, const index_t[::1] indices, int64_t start, int64_t stop,
    int64_t[:, ::1] totals,
):
    """Add each of entries start..stop to the column of `totals` at its index, by its kind."""
    data.check_range(0, 1)
    cdef Stream stream = data.stream(0)
    check_shape(0 <= start <= stop <= min(stream.length, indices.shape[0]))
    check_shape(totals.shape[0] == KINDS)
    cdef int32_t signs[CHUNK]
    cdef uint64_t index, width = totals.shape[1]
    cdef Py_ssize_t i, count
    cdef int flags = 0, unusual
    with nogil:
        while start < stop:
            count, unusual = min(stop - start, CHUNK), 0
            flags |= read_signs(data, &stream, start, count, signs)
            for i in range(count):
                index = indices[start + i]
                if index < width:
                    totals[ALL, index] += 1
            for i in range(count):
                unusual |= (signs[i] == 0) | (signs[i] == ABSENT)
            for i in range(count if unusual else 0):
                index = indices[start + i]
                if index < width:
                    totals[ZERO, index] += signs[i] == 0
                    totals[MISSING, index] += signs[i] == ABSENT
            start += count
    data.check_flags(flags)


def move_across_lines(
    const uint8_t[:, ::1] values, const index_t[::1] indices, int64_t[::1] places,
    uint8_t[:, ::1] out,
):
    """Copy each value to the row of `out` that `places` has at its index, and advance that place.

    A value is a row of bytes. It is left behind if its place is negative.
    """
    cdef Py_ssize_t i, size = values.shape[1]
    check_shape(values.shape[0] == indices.shape[0] and out.shape[1] == size)
    cdef uint64_t index, place, width = places.shape[0], room = out.shape[0]
    with nogil:
        for i in range(indices.shape[0]):
            index = indices[i]
            place = places[index] if index < width else -1
            if place >= room:
                continue
            places[index] += 1
            # A copy of a known size takes no call.
            if size == 8:
                memcpy(&out[place, 0], &values[i, 0], 8)
            elif size == 4:
                memcpy(&out[place, 0], &values[i, 0], 4)
            else:
                memcpy(&out[place, 0], &values[i, 0], size)
