"""A dispersion for each series, from pairs of its values that lie in one slot.

Given their sum, a pair's first value is beta-binomial. Spread over its unit interval, it lies at
an end of that distribution's middle half for one dispersion, and the median of those is an
estimate. The middle 80% gives another. They are kept in histograms, so that a window can slide.
"""

from libc.math cimport NAN, ldexp
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from ..counting.common cimport check_shape

cdef enum:
    SILENT = 255  # a pair whose sum is too small to say anything
    INCOMPLETE = 254  # a pair with a value missing
    LEAST_POWER = -31  # bin 0 is for no more than Poisson; from here there are eight an octave
    FEWEST_POOLED = 6  # pairs, under which the dispersion is taken to be 0
    MOST_SILENT = 60  # that count as evidence: they show that no burst came, and little more

# A pair that sums to 1 says nothing of the dispersion. Exposure makes the sums fractional.
cdef double LEAST_SUM = 1.4999

LEAST_TELLING_SUM = LEAST_SUM
SHARES = 0.5, 0.8  # of the distribution's middle, which `spread_at` knows as levels 0 and 1


cdef inline double spread_at(double square, int level) noexcept nogil:
    # 1 / (2s + 1) for the beta (s, s) distribution whose middle share ends sqrt(square) / 2 from
    # its centre. The constants are the normal's, and then a least-squares fit for s over 0.2.
    cdef double cube = square * square * square
    if level == 0:
        return square / (0.4549 + square * (1.2688 - 0.3522 * square - 0.0858 * cube * cube))
    return square / (1.6424 + square * (0.5981 - 0.1191 * square - 0.6203 * cube * cube))


cdef inline uint8_t bin_of(double size, double spread) noexcept nogil:
    # Of the correlation a / (2 + a), by the beta distribution with the same variance.
    cdef double excess = spread * (size + 1) * (size + 1) - 1 / 3. - size
    cdef double correlation = min(max(excess / (size * (size - 1)), 1e-10), 0.99)
    cdef uint64_t bits
    memcpy(&bits, &correlation, 8)
    return max(<int>(bits >> 49) - 8 * (1023 + LEAST_POWER) + 1, 0)


cdef inline void place_pair(
    double first, double second, double share, double jitter, uint8_t* bins
) noexcept nogil:
    cdef double total = first + second, size = total * 4 * share * (1 - share)
    if not size >= LEAST_SUM:
        bins[0] = bins[1] = SILENT if size == size and 0 < share < 1 else INCOMPLETE
        return
    cdef double one = (first + jitter) * (total * (1 - share) + 0.5)
    cdef double other = (second + 1 - jitter) * (total * share + 0.5)
    cdef double gap = (one - other) / (one + other)
    bins[0] = bin_of(size, spread_at(gap * gap, 0))
    bins[1] = bin_of(size, spread_at(gap * gap, 1))


def pair_bins(
    const double[:, :] values, const double[:, :] exposure, const int64_t[::1] partners,
    uint8_t[:, :, ::1] out,
):
    """Write to `out` the bin of values[t, s] with values[partners[t], s], for each of SHARES.

    A partner may be -1, a value NaN and `exposure` None.
    """
    cdef Py_ssize_t length = values.shape[0], width = values.shape[1], t, s, other
    check_shape(length == partners.shape[0] == out.shape[0] and width == out.shape[1])
    check_shape(out.shape[2] == 2)
    check_shape(exposure is None or (exposure.shape[0] == length and exposure.shape[1] == width))
    cdef double jitter, share = 0.5
    for t in range(length):
        check_shape(partners[t] < length)
    with nogil:
        for t in range(length):
            other = partners[t]
            jitter = ldexp((<uint64_t>t + 1) * 0xC13FA9A902A6328FULL >> 12, -52)
            for s in range(width):
                if other >= 0 and exposure is not None:
                    share = exposure[t, s] / (exposure[t, s] + exposure[other, s])
                    share = (share + 4096) - 4096  # so that the unit cannot change a bin
                place_pair(
                    values[t, s], values[other, s] if other >= 0 else NAN, share, jitter,
                    &out[t, s, 0],
                )


cdef double dispersion_at(const int64_t* counts, int64_t pairs, double share) noexcept nogil:
    cdef double left = pairs * share
    cdef int place = 0
    while left > counts[place]:
        left -= counts[place]
        place += 1
    if place == 0 or pairs < FEWEST_POOLED:
        return 0
    place -= 1
    cdef double correlation = ldexp(
        1 + (place % 8 + left / counts[place + 1]) / 8, LEAST_POWER + place // 8
    )
    return 2 * correlation / (1 - min(correlation, 0.98))


def pool_bins(
    const uint8_t[:, :, :] bins, const int64_t[::1] starts, const int64_t[::1] stops,
    double share, double pairs_a_unit, double[:, :, :] out,
):
    """Write to out[w, s] the dispersion of bins[starts[w]:stops[w], s, :], and its number of pairs.

    The dispersion is at most 1 for each `pairs_a_unit` pairs.
    Neither `starts` nor `stops` may fall.
    """
    cdef Py_ssize_t windows = starts.shape[0], s, w, j, start, stop
    check_shape(windows == stops.shape[0] == out.shape[0])
    check_shape(bins.shape[1] == out.shape[1] and out.shape[2] == 2)
    for w in range(windows):
        check_shape(0 <= starts[w] <= stops[w] <= bins.shape[0])
        check_shape(w == 0 or (starts[w - 1] <= starts[w] and stops[w - 1] <= stops[w]))
    check_shape(0 < share < 1)
    cdef int64_t counts[256]
    cdef int64_t pairs, present
    with nogil:
        for s in range(bins.shape[1]):
            memset(counts, 0, sizeof(counts))
            start = stop = 0
            for w in range(windows):
                while stop < stops[w]:
                    for j in range(bins.shape[2]):
                        counts[bins[stop, s, j]] += 1
                    stop += 1
                while start < starts[w]:
                    for j in range(bins.shape[2]):
                        counts[bins[start, s, j]] -= 1
                    start += 1
                present = (stop - start) * bins.shape[2] - counts[<int>INCOMPLETE]
                pairs = present - counts[<int>SILENT]
                out[w, s, 0] = min(dispersion_at(counts, pairs, share), pairs / pairs_a_unit)
                out[w, s, 1] = max(pairs, min(present, <int64_t>MOST_SILENT))
