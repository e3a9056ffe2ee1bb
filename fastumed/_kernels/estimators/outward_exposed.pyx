"""The outward fit of streams with exposures or trials. This finds each stream's core."""

import numpy as np

from libc.math cimport NAN, isfinite, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from ..counting.common cimport OutwardStream, check_shape, lower_rank, upper_rank
from ..counting.ordering cimport select
from ..counting.source cimport Scratch, current_simd
from .outward_results cimport degrees_of_freedom

# Of the usual quantile, for a fit that must keep only what its neighbours surely do. It leaves
# room for an eighth of other values to move the mean and to narrow the spread.
cdef double CAUTION = 0.7

cdef enum:
    THETA
    PARAMETER
    VARIANCE
    EXPOSURE
    DOF
    KEPT
    FIELDS


cdef inline double ranked(
    uint64_t* keys, uint64_t* spare, Py_ssize_t n, Py_ssize_t rank
) noexcept nogil:
    # Returns the float of this rank, or 0 for rank 0. None is negative, so their bits sort alike.
    cdef Py_ssize_t below, equal
    cdef uint64_t key = select(keys, spare, n, rank, &below, &equal) if rank > 0 else 0
    cdef double value
    memcpy(&value, &key, 8)
    return value


cdef double median_rate(
    const OutwardStream* stream, Py_ssize_t unknown, uint64_t* keys
) noexcept nogil:
    # Returns the lowest that the median rate could be, with so many unknown values.
    cdef Py_ssize_t i, n = stream.n
    for i in range(n):
        stream.kept[i] = stream.x[i] / stream.e[i]
    memcpy(keys, stream.kept, 8 * n)
    return ranked(keys, keys + n, n, (n + unknown + 1) // 2 - unknown)


cdef void find_core(OutwardStream* stream, Py_ssize_t unknown, uint64_t* keys) noexcept nogil:
    # The median's own residual is 0, so each quantile is sought on its own side.
    cdef Py_ssize_t i, n = stream.n, under = 0, over = 0
    cdef double* residuals = stream.kept
    cdef double rate = stream.rate, residual
    cdef uint64_t bits
    for i in range(n):
        residual = sqrt(stream.x[i]) - sqrt(rate * stream.e[i])
        residuals[i] = 0 if residuals[i] == rate else residual
    for i in range(n):
        memcpy(&bits, residuals + i, 8)
        keys[under] = keys[n + over] = bits << 1 >> 1
        under += residuals[i] < 0
        over += residuals[i] > 0
    stream.lower = -ranked(keys, keys + 2 * n, under, under + 1 - lower_rank(n + unknown))
    stream.upper = ranked(
        keys + n, keys + 2 * n, over, upper_rank(n + unknown) - unknown - (n - over)
    )


cdef void fit_stream(
    OutwardStream* stream, Py_ssize_t unknown, uint64_t* keys, double* out
) noexcept nogil:
    cdef Py_ssize_t i, over_half, n = stream.n
    cdef double roots = 0, unit = 1, rate, a
    for i in range(n):
        roots += sqrt(stream.e[i])
    stream.typical = (roots / n) * (roots / n)  # which one giant moves less than it does a mean
    if not stream.trials:
        unit, stream.typical = stream.typical, 1
        for i in range(n):
            stream.e[i] /= unit
    stream.rate = median_rate(stream, unknown, keys)
    # Failures are counted where they are the fewer, as the limits are for a skew to the right.
    cdef bint counts_failures = stream.trials and stream.rate > 0.5
    if stream.trials and unknown:
        over_half = 0
        for i in range(n):
            over_half += 2 * stream.x[i] > stream.e[i]
        if n - unknown - 1 <= 2 * over_half <= n + unknown + 1:  # the unknown would choose the side
            return
    if counts_failures:
        for i in range(n):
            stream.x[i] = stream.e[i] - stream.x[i]
        stream.rate = median_rate(stream, unknown, keys)
    find_core(stream, unknown, keys)
    current_simd().outward_exposed(stream)
    rate, a = stream.rate, stream.parameter
    if stream.trials:
        rate = min(rate, 1.0)
        a *= (1 - rate) / rate if rate else 0
    if not (isfinite(rate / unit + a) and stream.exposure > 0):
        return
    out[THETA], out[PARAMETER] = (1 - rate if counts_failures else rate) / unit, stream.parameter
    out[EXPOSURE], out[KEPT] = stream.exposure * unit, stream.count
    out[VARIANCE] = rate * (1 - stream.trials * rate) / unit / out[EXPOSURE]
    out[DOF] = degrees_of_freedom(stream.count, rate * stream.typical, a)


def outward_exposed(
    const double[::1] values, const double[::1] exposure, const int64_t[::1] offsets,
    const double[:] given, bint trials, double z, Py_ssize_t unknown=0,
):
    """Return a row for each stream: theta, the dispersion or correlation, theta's variance, the
    exposure that the fit is worth, the degrees of freedom, and the number of values kept.

    The streams are as for `fit_exposed`. A `given` parameter that is NaN is estimated, and a
    negative one skips its stream. With `unknown`, a fit keeps only the values that it would with up
    to so many more, whatever they were; that gives NaN unless they are few.
    """
    cdef Py_ssize_t size = offsets.shape[0] - 1, longest = 1, index, first, i, n
    cdef bint shared = exposure.shape[0] != values.shape[0]
    check_shape(size == given.shape[0] and unknown >= 0)
    for index in range(size):
        check_shape(0 <= offsets[index] <= offsets[index + 1] <= values.shape[0])
        check_shape(not shared or offsets[index + 1] - offsets[index] == exposure.shape[0])
        longest = max(longest, offsets[index + 1] - offsets[index])
    result = np.full((size, FIELDS), NAN)
    cdef double[:, ::1] out = result
    cdef Py_ssize_t room = longest + 4
    cdef Scratch scratch = Scratch(8 * 6 * room)
    cdef OutwardStream stream
    stream.x = <double*>scratch.data
    stream.e, stream.kept = stream.x + room, stream.x + 2 * room
    stream.trials, stream.is_cautious = trials, unknown > 0
    stream.z = z * CAUTION if unknown else z
    with nogil:
        for index in range(size):
            if given[index] < 0:
                continue
            first, n = offsets[index], 0
            for i in range(offsets[index + 1] - first):
                stream.x[n], stream.e[n] = values[first + i], exposure[i if shared else first + i]
                n += values[first + i] == values[first + i]
            stream.n, stream.given = n, given[index]
            if n > 4 * unknown:
                fit_stream(&stream, unknown, <uint64_t*>(stream.x + 3 * room), &out[index, 0])
    return result
