"""The sums behind a reweighted fit with exposure, where each value has its own limits.

_estimators/truncation.py has the same mathematics for one model, and says where it comes from.
"""

import numpy as np

from libc.math cimport floor, sqrt
from libc.stdint cimport int64_t

from ..counting.common cimport BATCH, DEGREE, Points, check_shape
from ..models.mass cimport Mass
from ..models.models cimport model_named, quantile, rough_normal_quantile
from .points cimport walked
from .terms cimport Exposed, Point, evaluate_pair, find_masses, set_point

# The columns of the result. Each is a weighted sum over the values that are kept.
cdef enum:
    COUNTS
    MEANS  # of the models within their limits
    SLOPES  # of those means in theta
    EXPOSURES

# The vector code's tails are good to 1e-16 of the whole, which a smaller alpha cannot bear.
cdef double LEAST_VECTOR_ALPHA = 1e-9


cdef enum:
    GUIDES = 8  # for each unit of the mean, so that a search seldom takes a step

GUIDES_PER_COUNT = GUIDES


# Poisson means that share their limits, up to `end` from 1 / `scale` before it. On -1/2 to 1/2
# across them, the polynomials give the mean within the limits over the mean, and its slope.
cdef struct Piece:
    double end
    double scale
    double low
    double high
    double polynomials[DEGREE][2]


# The last count that is kept on one side, with its chance and that of all the counts beyond it.
cdef struct Limit:
    double k
    double at
    double beyond


cdef struct Side:
    bint upper
    double alpha
    double z  # the normal quantile, with the side's sign
    double error  # of the first guess over the mean, which is alike for a stream's large means


cdef inline double guess_limit(
    const Exposed* stream, const Side* side, double theta, double e
) noexcept nogil:
    # Returns Cornish and Fisher's quantile for a binomial, and else Wilson and Hilferty's for a
    # gamma distribution, less the skew that it has beyond a count's. simd/outward.h cites both.
    cdef double mean = theta * e, z = side.z, skew = (z * z - 1) / 6, spread, root
    if stream.model.bounded:
        return mean + z * sqrt(mean * (1 - theta)) + skew * (1 - 2 * theta) + 0.5
    if stream.dispersion == 0:
        return mean + z * sqrt(mean) + skew * min(mean, 1.0) + 0.5
    spread = min(stream.dispersion + 1 / (mean + 0.1), 4.0)
    root = max(1 - spread / 9 + z * sqrt(spread) / 3, 0.0)
    return mean * (root * root * root + side.error) - skew * min(mean, 1.0) + 0.5


cdef inline Limit limit_singly(
    const Exposed* stream, const Side* side, double theta, double e, double guess
) noexcept nogil:
    cdef Mass mass
    cdef bint trials = stream.model.bounded
    cdef double k = quantile(
        stream.model, side.alpha, side.upper, theta if trials else theta * e,
        e if trials else stream.dispersion, guess, &mass,
    )
    return Limit(k, mass.at, mass.above if side.upper else mass.below)


cdef inline void find_recurrence(
    const Exposed* stream, double theta, double e, double* growth, double* base
) noexcept nogil:
    # Of p(k + 1) = p(k) (growth k + base) / (k + 1).
    if stream.model.bounded:
        growth[0], base[0] = -theta / (1 - theta), e * theta / (1 - theta)
    else:
        base[0] = theta * e / (1 + stream.dispersion * theta * e)
        growth[0] = stream.dispersion * base[0]


cdef void find_limits(
    const Exposed* stream, const Side* side, double theta, int count, Limit* limits
) noexcept nogil:
    # For the first `count` of the stream's exposures, by a short walk from each guess.
    cdef double level = 1 - side.alpha if side.upper else side.alpha, k, e, growth, base, under
    cdef double below[BATCH]
    cdef double at[BATCH]
    cdef bint trials = stream.model.bounded
    cdef Points points
    cdef Point point
    cdef int j
    for j in range(count):
        k = floor(max(guess_limit(stream, side, theta, stream.e[j]), 0.0))
        set_point(stream, min(k, stream.e[j]) if trials else k, theta, stream.e[j], &points, j)
    find_masses(&points, count, below, at)
    for j in range(count):
        e, k = stream.e[j], points.k[j]
        find_recurrence(stream, theta, e, &growth, &base)
        point = walked(level, k, below[j], at[j] / (1 - theta) if trials else at[j], growth, base)
        under = (point.offset + 0.5) * point.at
        limits[j] = Limit(
            point.k, point.at, side.alpha - (point.at - under if side.upper else under)
        )
        if not point.at > 0 or side.alpha < LEAST_VECTOR_ALPHA:
            limits[j] = limit_singly(stream, side, theta, e, k)


cdef inline void add_value(
    const Exposed* stream, double theta, double x, double e, Limit low, Limit high, double* sums
) noexcept nogil:
    cdef bint trials = stream.model.bounded
    cdef double mean = theta * e, growth, base, inverse, first, last, shift, square
    cdef double ratio = 1 - theta if trials else 1 + stream.dispersion * mean  # variance over mean
    cdef double weight = 1 if trials else 1 / ratio, relative = 1
    if not (min(low.k, e - 1 if trials else low.k) <= x <= max(high.k, 1.0)):
        return
    if mean * ratio > 0:
        # The limits always take in a single event, and a single failure.
        find_recurrence(stream, theta, e, &growth, &base)
        if high.k == 0:
            high = Limit(1, high.at * base, high.beyond - high.at * base)
        if trials and low.k == e:
            low.at *= e / (growth * (e - 1) + base)
            low = Limit(e - 1, low.at, low.beyond - low.at)
        inverse = 1 / (1 - low.beyond * (low.k > 0) - high.beyond)
        first, last = ratio * low.k * low.at, ratio * high.at * (growth * high.k + base)
        shift = (first - last) * inverse
        square = (first * (low.k - 1 - mean) - last * (high.k - mean)) * inverse
        relative = (square + ratio * (mean + shift) - shift * shift) / (mean * ratio)
        mean += shift
    sums[COUNTS] += weight * x
    sums[MEANS] += weight * mean
    sums[SLOPES] += weight * relative * e
    sums[EXPOSURES] += weight * e


cdef inline void add_tabled(
    const Piece* piece, double mean, double x, double e, double* sums
) noexcept nogil:
    # As `add_value`, for a Poisson mean in `piece` or soon after it.
    cdef double found[2]
    while mean >= piece.end:
        piece += 1
    if piece.low <= x <= piece.high:
        evaluate_pair(piece.polynomials, (mean - piece.end) * piece.scale + 0.5, found)
        sums[COUNTS] += x
        sums[MEANS] += found[0] * mean
        sums[SLOPES] += found[1] * e
        sums[EXPOSURES] += e


cdef void add_batch(
    const Exposed* stream, Side* sides, double theta, int count, bint is_first, double* sums
) noexcept nogil:
    cdef Limit limits[2][BATCH]
    cdef double mean = theta * stream.e[0], guess
    cdef int j, side
    for side in range(2):
        if theta == 0 or (theta == 1 and stream.model.bounded):
            for j in range(count):
                limits[side][j] = Limit(theta * stream.e[j], 1, 0)
            continue
        if is_first and stream.dispersion * mean > 1:
            guess = guess_limit(stream, sides + side, theta, stream.e[0])
            limits[side][0] = limit_singly(stream, sides + side, theta, stream.e[0], guess)
            sides[side].error = (limits[side][0].k + 0.5 - guess) / mean
        find_limits(stream, sides + side, theta, count, limits[side])
    for j in range(count):
        add_value(stream, theta, stream.x[j], stream.e[j], limits[0][j], limits[1][j], sums)


cdef check_streams(values, exposure, offsets, theta, dispersion):
    lengths = np.diff(offsets)
    check_shape(len(lengths) == len(theta) == len(dispersion) and np.all(lengths >= 0))
    check_shape(0 <= offsets[0] and offsets[len(lengths)] <= len(values))
    check_shape(len(exposure) == len(values) or np.all(lengths == len(exposure)))


def kept_sums(
    str name, const double[::1] values, const double[::1] exposure, const int64_t[::1] offsets,
    const double[:] theta, const double[:] dispersion, double alpha,
    const double[:, ::1] table, const int64_t[::1] guide,
):
    """For each stream, four weighted sums over the values that lie within their models' limits.

    They are of the values, of the models' means within those limits, of those means' slopes in
    theta, and of the exposures. The streams are laid out as for `fit_exposed`. `table` has
    rows of `Piece`, and `guide` the row for each multiple of 1 / GUIDES that the table covers.
    """
    check_streams(values, exposure, offsets, theta, dispersion)
    check_shape(table.shape[1] * 8 == sizeof(Piece))
    cdef const Piece* pieces = <const Piece*>&table[0, 0]
    result = np.zeros((theta.shape[0], 4))
    cdef double[:, ::1] out = result
    cdef bint shared = exposure.shape[0] != values.shape[0], is_first
    cdef double x[BATCH]
    cdef double e[BATCH]
    cdef double z = rough_normal_quantile(alpha), mean, tabled_under
    cdef double highest_mean = guide.shape[0] / <double>GUIDES
    cdef Side sides[2]
    cdef Exposed stream
    cdef Py_ssize_t index, i
    cdef int count
    stream.model, stream.x, stream.e = model_named(name), x, e
    with nogil:
        for index in range(theta.shape[0]):
            if theta[index] != theta[index]:
                continue
            stream.dispersion = 0 if stream.model.bounded else dispersion[index]
            sides[0], sides[1] = Side(False, alpha, z, 0), Side(True, alpha, -z, 0)
            tabled_under = 0 if stream.model.bounded or stream.dispersion else highest_mean
            count, is_first = 0, True
            for i in range(offsets[index], offsets[index + 1]):
                x[count], e[count] = values[i], exposure[i - offsets[index] if shared else i]
                mean = theta[index] * e[count]
                if 0 < mean < tabled_under:
                    add_tabled(
                        pieces + guide[<Py_ssize_t>(mean * GUIDES)], mean, x[count], e[count],
                        &out[index, 0],
                    )
                else:
                    count += values[i] == values[i]
                if count == BATCH or (count and i == offsets[index + 1] - 1):
                    add_batch(&stream, sides, theta[index], count, is_first, &out[index, 0])
                    count, is_first = 0, False
    return result


def weighted_exposures(
    const double[::1] values, const double[::1] exposure, const int64_t[::1] offsets,
    const double[:] theta, const double[:] dispersion,
):
    """For each stream, its values' total exposure, and the same as maximum likelihood weighs it."""
    check_streams(values, exposure, offsets, theta, dispersion)
    result = np.zeros((2, theta.shape[0]))
    cdef double[:, ::1] out = result
    cdef bint shared = exposure.shape[0] != values.shape[0]
    cdef double e, stretch, total, weighted
    cdef Py_ssize_t index, i
    with nogil:
        for index in range(theta.shape[0]):
            stretch, total, weighted = dispersion[index] * theta[index], 0, 0
            for i in range(offsets[index], offsets[index + 1]):
                if values[i] == values[i]:
                    e = exposure[i - offsets[index] if shared else i]
                    total += e
                    weighted += e / (1 + stretch * e) if stretch else e
            out[0, index], out[1, index] = total, weighted
    return result
