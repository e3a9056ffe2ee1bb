"""The second pass of the reweighted fit: the mean of the values that are kept, and its correction.

Streams share rows of limits and of coefficients, so `rule` has a row's number for each.
"""

from libc.stdint cimport int32_t, int64_t

from ..counting.common cimport MAX_WIDTH, SATURATED, check_shape
from ..counting.source cimport Source
from ..counting.tally cimport Histogram, Tally
from ..counting.tiles cimport Tiles


cdef int check_rules(
    const double[:, ::1] rows, Py_ssize_t width, const int64_t[::1] rule, Py_ssize_t size
) except -1:
    cdef Py_ssize_t i
    cdef size_t largest = 0
    for i in range(rule.shape[0]):
        largest = max(largest, <size_t>rule[i])
    return check_shape(
        rule.shape[0] == size and largest < <size_t>rows.shape[0] and rows.shape[1] == width
    )


def kept_in_tiles(
    Source source not None, int64_t start, int64_t stop,
    const double[:, ::1] limits, const int64_t[::1] rule, double[::1] out,
):
    """Write to `out` the mean of each of streams start..stop from its low to its high limit.

    It is NaN if no value lies there. Returns False if the streams do not suit tiles.
    """
    check_shape(out.shape[0] == stop - start)
    check_rules(limits, 2, rule, stop - start)
    cdef Tiles tiles = Tiles(source, start, stop)
    cdef int32_t low[MAX_WIDTH]
    cdef int32_t high[MAX_WIDTH]
    cdef int32_t counts[MAX_WIDTH]
    cdef int32_t sums[MAX_WIDTH]
    cdef Py_ssize_t lane, first
    cdef const double* own
    cdef double widest
    cdef bint fits = True
    with nogil:
        while tiles.advance():
            first, widest = tiles.first - start, 2e9 / tiles.tile.length
            for lane in range(tiles.count):
                own = &limits[rule[first + lane], 0]
                if own[1] < SATURATED and own[1] - own[0] < widest:
                    low[lane], high[lane] = <int32_t>own[0], <int32_t>own[1]
                else:
                    low[lane] = high[lane] = 0
                    fits &= own[1] != own[1]
            if not fits:
                break
            for lane in range(tiles.count, source.simd.width):
                low[lane] = high[lane] = 0
            source.simd.sum_kept(&tiles.tile, low, high, counts, sums)
            for lane in range(tiles.count):
                out[first + lane] = low[lane] + <double>sums[lane] / counts[lane]
    return tiles.is_finished()


def kept_in_tally(
    Tally tally not None, const double[:, ::1] limits, const int64_t[::1] rule, double[::1] out
):
    """As `kept_in_tiles`, for the streams of a tally."""
    check_shape(out.shape[0] == tally.size)
    check_rules(limits, 2, rule, tally.size)
    cdef Histogram stream
    cdef Py_ssize_t index, i
    cdef double count, total, value, low, high
    with nogil:
        for index in range(tally.size):
            stream, count, total = tally.stream(index), 0, 0
            low, high = limits[rule[index], 0], limits[rule[index], 1]
            for i in range(stream.size):
                value = stream.values[i]
                if low <= value <= high:
                    count += stream.counts[i]
                    total += stream.counts[i] * (value - low)
            out[index] = low + total / count


def correct(const double[:, ::1] rows, const int64_t[::1] rule, double most, double[::1] means):
    """Overwrite `means` with estimates, by rows of (first, origin, base, linear, square).

    With z a mean less `origin`, that is base + z * (linear + z * square), from 0 to `most`.
    Where that is NaN it is `first`.
    """
    check_rules(rows, 5, rule, means.shape[0])
    cdef const double* row
    cdef double z, theta
    cdef Py_ssize_t i
    with nogil:
        for i in range(means.shape[0]):
            row = &rows[rule[i], 0]
            z = means[i] - row[1]
            theta = row[2] + z * (row[3] + z * row[4])
            means[i] = min(max(theta, 0.0), most) if theta == theta else row[0]
