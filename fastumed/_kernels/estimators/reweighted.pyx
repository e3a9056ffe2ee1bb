"""The second pass of the reweighted fit: the mean of the values that are kept, and its correction.

Streams share rows of `rules`, so `numbers` has a row's number for each.
"""

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t, uint64_t

from ..counting.common cimport MAX_WIDTH, SATURATED, check_shape, prefetch
from ..counting.tally cimport Histogram, Tally
from ..counting.tiles cimport Tiles


# Values from `low` to `high` are kept. With z their mean less `origin`, the estimate is
# base + z * (linear + z * square), or `first` where that is NaN.
cdef struct Rule:
    double low
    double high
    double first
    double origin
    double base
    double linear
    double square


cdef const Rule* checked(
    const double[:, ::1] rules, const int64_t[::1] numbers, Py_ssize_t size
) except NULL:
    cdef Py_ssize_t i
    cdef uint64_t signs = 0, last = rules.shape[0] - 1
    check_shape(numbers.shape[0] == size > 0 and rules.shape[1] * sizeof(double) == sizeof(Rule))
    for i in range(size):
        signs |= <uint64_t>numbers[i] | (last - <uint64_t>numbers[i])
    check_shape(signs >> 63 == 0)
    return <const Rule*>&rules[0, 0]


cdef inline double corrected(const Rule* rule, double mean, double most) noexcept nogil:
    cdef double z = mean - rule.origin, theta = rule.base + z * (rule.linear + z * rule.square)
    return min(max(theta, 0.0), most) if theta == theta else rule.first


def reweight_tiles(
    Tiles tiles not None, const double[:, ::1] rules, const int64_t[::1] numbers, double most,
    double[::1] out,
):
    """Write to `out` the estimate of each stream of a walk, from 0 to `most`.

    Returns False if the streams do not suit tiles.
    """
    check_shape(out.shape[0] == tiles.stop - tiles.start)
    cdef const Rule* table = checked(rules, numbers, out.shape[0])
    cdef const Rule* rule
    cdef int32_t low[MAX_WIDTH]
    cdef int32_t high[MAX_WIDTH]
    cdef int32_t counts[MAX_WIDTH]
    cdef int32_t sums[MAX_WIDTH]
    cdef Py_ssize_t lane, first, count, last = out.shape[0] - 1
    cdef double widest
    cdef bint fits = True
    with nogil:
        while tiles.advance():
            first, count, widest = tiles.first - tiles.start, tiles.count, 2e9 / tiles.tile.length
            for lane in range(count):
                rule = table + numbers[first + lane]
                if rule.high < SATURATED and rule.high - rule.low < widest:
                    low[lane], high[lane] = <int32_t>rule.low, <int32_t>rule.high
                else:
                    low[lane] = high[lane] = 0
                    fits &= rule.high != rule.high
            for lane in range(count, tiles.source.simd.width):
                low[lane] = high[lane] = 0
            if not (fits and tiles.sum_between(low, high, counts, sums)):
                break
            for lane in range(count):
                prefetch(table + numbers[min(first + count + lane, last)])
                out[first + lane] = corrected(
                    table + numbers[first + lane], low[lane] + <double>sums[lane] / counts[lane],
                    most,
                )
    return tiles.is_finished()


def reweight_tally(
    Tally tally not None, const double[:, ::1] rules, const int64_t[::1] numbers, double most,
    double[::1] out,
):
    """As `reweight_tiles`, for the streams of a tally."""
    check_shape(out.shape[0] == tally.size)
    cdef const Rule* table = checked(rules, numbers, tally.size)
    cdef const Rule* rule
    cdef Histogram stream
    cdef Py_ssize_t index, i
    cdef double count, total, value
    with nogil:
        for index in range(tally.size):
            stream, rule, count, total = tally.stream(index), table + numbers[index], 0, 0
            for i in range(stream.size):
                value = stream.values[i]
                if rule.low <= value <= rule.high:
                    count += stream.counts[i]
                    total += stream.counts[i] * (value - rule.low)
            out[index] = corrected(rule, rule.low + total / count, most)


def reweight_windows(
    const double[::1] values, Py_ssize_t window, const double[:, ::1] rules,
    const int64_t[::1] numbers, double most, double[::1] out,
):
    """As `reweight_tiles`, for the windows that end at the last values of one series.

    The sum of the kept values runs on, and is made anew only when a limit moves.
    """
    cdef Py_ssize_t lead = values.shape[0] - out.shape[0], index, end, i
    check_shape(lead >= 0 and window > 0)
    cdef const Rule* table = checked(rules, numbers, out.shape[0])
    cdef const Rule* rule
    cdef double low = NAN, high = NAN, total = 0, value
    cdef int64_t count = 0, kept
    with nogil:
        for index in range(out.shape[0]):
            rule, end = table + numbers[index], lead + index
            if rule.low == low and rule.high == high and (high - low) * window < 9e15:
                for i in range(1 + (end >= window)):
                    value = values[end - i * window]
                    kept = ((low <= value) & (value <= high)) * (1 - 2 * i)
                    count, total = count + kept, total + (kept * (value - low) if kept else 0)
            else:
                low, high, count, total = rule.low, rule.high, 0, 0
                for i in range(max(end + 1 - window, 0) if low == low else end + 1, end + 1):
                    value = values[i]
                    kept = (low <= value) & (value <= high)
                    count, total = count + kept, total + (min(high, max(low, value)) - low) * kept
            out[index] = corrected(rule, low + total / count, most)
