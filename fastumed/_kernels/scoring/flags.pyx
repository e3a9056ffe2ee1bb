"""Flags: values against their stream's thresholds, read in place and checked in the same pass."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from ..counting.common cimport ABSENT, MAX_WIDTH, SATURATED, Ahead, check_shape
from ..counting.source cimport CHUNK, Scratch, Source, Stream, chunk_ahead


cdef struct Work:
    int32_t narrowed[CHUNK]
    int32_t low[CHUNK + MAX_WIDTH]
    int32_t high[CHUNK + MAX_WIDTH]
    uint64_t values[CHUNK]
    uint8_t present[CHUNK]


cdef bint narrow_limits(const double[:] limits, int32_t never, int32_t* out) noexcept nogil:
    # Returns whether narrowed values compare with these as they would in full.
    cdef Py_ssize_t i
    cdef bint fit = True
    for i in range(limits.shape[0]):
        out[i] = <int32_t>limits[i] if 0 <= limits[i] < SATURATED else never
        fit &= not SATURATED <= limits[i] < 1e300
    return fit


cdef inline void repeat_across(
    const int32_t* limits, Py_ssize_t inner, Py_ssize_t count, int32_t* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = limits[i] if i < inner else out[i - inner]


def write_flags(
    Source source not None, const double[:] low, const double[:] high, uint8_t[:, :, ::1] out
):
    """Write to out[i, :, j] which values lie outside the limits at i * out.shape[2] + j.

    `source` is one stream, with the values in the order of `out`. NaN limits flag nothing.
    """
    cdef Py_ssize_t length = out.shape[1], inner = out.shape[2], size = low.shape[0]
    cdef int64_t total = size * length, start = 0, slab = length * inner, first, place
    source.check_range(0, 1)
    cdef Stream stream = source.stream(0)
    check_shape(size == high.shape[0] == out.shape[0] * inner and stream.length == total > 0)
    cdef Scratch scratch = Scratch(sizeof(Work) + 2 * size * sizeof(int32_t))
    cdef Work* work = <Work*>scratch.data
    cdef int32_t* lows = <int32_t*>(work + 1)
    cdef int32_t* highs = lows + size
    cdef const int32_t* low_row
    cdef const int32_t* high_row
    cdef uint8_t* flags = &out[0, 0, 0]
    cdef Py_ssize_t count, rows, i
    cdef bint vectors, has_low = False
    cdef Ahead ahead
    cdef int met = 0
    with nogil:
        vectors = source.vectors & narrow_limits(low, 0, lows) & narrow_limits(high, ABSENT, highs)
        for i in range(size):
            has_low |= lows[i] != 0
        while start < total:
            first, place = start // slab * inner, start % slab
            low_row, high_row = work.low, work.high
            if inner == 1:  # whole rows, or part of one
                rows = max(min(CHUNK // length, size - first), 1)
                count = min(rows * length - place, CHUNK)
            elif inner <= CHUNK // 2:  # whole rows across the streams
                count = min(CHUNK // inner * inner, slab - place)
            else:  # part of one such row
                count = min(inner - place % inner, CHUNK)
                low_row, high_row = lows + first + place % inner, highs + first + place % inner
            ahead = chunk_ahead(source, &stream, start, count)
            if inner == 1:
                source.simd.repeat(highs + first, rows, count // rows, work.high, &ahead)
                if has_low:
                    source.simd.repeat(lows + first, rows, count // rows, work.low, &ahead)
            elif inner <= CHUNK // 2 and place == 0:
                repeat_across(lows + first, inner, count, work.low)
                repeat_across(highs + first, inner, count, work.high)
            if vectors and not source.narrow(&stream, start, count, work.narrowed, &ahead):
                source.simd.flag(
                    work.narrowed, low_row if has_low else NULL, high_row, count, source.has_gaps,
                    flags + start, &ahead,
                )
            else:
                met |= source.read(&stream, start, count, work.values, work.present)
                for i in range(count):
                    place = (start + i) // slab * inner + (start + i) % inner
                    flags[start + i] = work.present[i] and (
                        <double>work.values[i] < low[place] or <double>work.values[i] > high[place]
                    )
            start += count
    source.check_flags(met)
