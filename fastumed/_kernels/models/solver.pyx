"""The inverse of g: theta from umed = k + offset, for any compiled family.

`solve` is the definition: Newton's method in log(theta), inside a bracket. Its
equation, (1 - t) F(k - 1) + t F(k) = 1/2 with t = offset + 1/2, is written as
(below - above) / 2 + offset * at = 0, so that rare events keep their precision.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, expm1, fabs, sqrt

from ..counting.common cimport BATCH, Points, check_shape
from ..counting.source cimport current_simd
from .families.negative_binomial cimport gamma_median
from .mass cimport Mass
from .models cimport model_named

cdef enum:
    MAX_STEPS = 120  # enough for bisection alone to reach the last digit
    NEWTON_STEPS = 40  # after which bisection takes over
    LONGEST_STEP = 30  # in log(theta); a longer one comes from a tail too flat to trust
    VECTOR_TURNS = 6  # of Halley's method, after which `solve` takes over


cdef double solve(
    const Model* model, double k, double offset, double parameter, int* steps
) noexcept nogil:
    # NaN if umed is beyond the family's range, or the root was not reached. Writes `steps`.
    cdef double low = 0, high = 1 if model.bounded else INFINITY, reach = 4
    cdef double past_start = (k - model.lowest) + offset
    cdef double past_end = (k - parameter) + offset if model.bounded else -1
    cdef double theta, residual, step, proposal
    cdef Mass mass
    steps[0] = 0
    if not (0 <= past_start < INFINITY and past_end <= 0 and parameter == parameter):
        return NAN
    if past_start == 0 or past_end == 0:
        return 0 if past_start == 0 else 1
    theta = min(max(model.guess(k, offset, parameter), 5e-324), min(high, 1e300))
    while steps[0] < MAX_STEPS and theta <= 1e300:
        steps[0] += 1
        mass = model.mass(k, theta, parameter)
        residual = (mass.below - mass.above) / 2 + offset * mass.at
        if residual == 0:
            return theta
        if residual > 0:
            low = theta
        elif residual < 0:
            high = theta
        else:
            return NAN
        step = -residual / (
            theta * ((0.5 - offset) * mass.slope_below + (0.5 + offset) * mass.slope_upto)
        )
        proposal = theta + theta * expm1(step)
        # It ends with a step under the last digit, or one whose square is.
        if fabs(step) <= 4e-16 or (
            fabs(step) <= 1e-8 and fabs(residual) <= 1e-9 * (mass.below + mass.above)
        ):
            return min(max(proposal, low), high)
        if high - low <= 4e-16 * low + 1e-323:
            return theta
        if low < proposal < high and fabs(step) < LONGEST_STEP and steps[0] < NEWTON_STEPS:
            theta = proposal
        elif low == 0 or high == INFINITY:
            theta = theta / reach if low == 0 else theta * reach
            reach = min(reach * reach, 1e30)
        else:
            theta = sqrt(low) * sqrt(high) if high > 2 * low else (low + high) / 2
    return NAN


def solutions(str name, const double[:] k, const double[:] offset, const double[:] parameter):
    """The named family's theta for each umed, and the most steps that any took."""
    check_shape(k.shape[0] == offset.shape[0] == parameter.shape[0])
    cdef const Model* model = model_named(name)
    result = np.empty(k.shape[0])
    cdef double[::1] out = result
    cdef int steps, most = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(k.shape[0]):
            out[i] = solve(model, k[i], offset[i], parameter[i], &steps)
            most = max(most, steps)
    return result, most


def nbinom_means(const double[:] k, const double[:] offset, const double[:] dispersion):
    """As `solutions` for the negative binomial, by Halley's method on a batch at a time."""
    cdef Py_ssize_t size = k.shape[0], i = 0, owner
    check_shape(size == offset.shape[0] == dispersion.shape[0])
    cdef const Model* model = model_named("negative-binomial")
    result = np.empty(size)
    cdef double[::1] out = result
    cdef double below[BATCH]
    cdef double at[BATCH]
    cdef Py_ssize_t owners[BATCH]
    cdef Points points
    cdef int count, kept, j, steps, turn
    cdef double a, mean, t, slope, move, shrunk, inverse, rising, bend, excess
    with nogil:
        while i < size:
            count = 0
            while i < size and count < BATCH:
                a, shrunk = dispersion[i], 1 - dispersion[i] / 9
                # The start is Wilson and Hilferty's gamma median, which suits a small dispersion.
                if 1 <= k[i] < 1e12 and 0 <= a < 3:
                    points.k[count], points.dispersion[count], owners[count] = k[i], a, i
                    points.mean[count] = (k[i] + offset[i] + 1 / 6.) / (shrunk * shrunk * shrunk)
                    count += 1
                else:
                    out[i] = solve(model, k[i], offset[i], a, &steps)
                i += 1
            for turn in range(VECTOR_TURNS):
                for j in range(count, min(count + 8, BATCH)):
                    points.k[j], points.mean[j], points.dispersion[j] = 0, 1, 0
                current_simd().masses(&points, count, below, at)
                kept = 0
                for j in range(count):
                    owner, a, mean = owners[j], points.dispersion[j], points.mean[j]
                    t = offset[owner] + 0.5
                    inverse = 1 / (1 + a * mean)
                    rising = t * (1 + a * k[owner]) * mean * inverse
                    slope = (1 - t) * k[owner] + rising
                    # In the mean's logarithm; `bend` is the second derivative over the first.
                    bend = (k[owner] - mean + rising / slope) * inverse
                    excess = below[j] + t * at[j] - 0.5
                    move = excess / (at[j] * slope + excess * bend / 2)
                    mean *= 1 + move * (1 + move * (0.5 + move * (1 / 6.)))
                    if fabs(move * move * move) * (1 + mean * inverse) < 3e-14:
                        out[owner] = mean
                    elif fabs(move) < 0.5 and move * excess > 0 and turn < VECTOR_TURNS - 1:
                        points.k[kept], points.dispersion[kept], owners[kept] = k[owner], a, owner
                        points.mean[kept] = mean
                        kept += 1
                    else:
                        out[owner] = solve(model, k[owner], offset[owner], a, &steps)
                count = kept
    return result


def median_factors(const double[:] dispersion):
    """Rows of bounds on a negative binomial's median over its mean, at a large mean."""
    result = np.empty((dispersion.shape[0], 2))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(dispersion.shape[0]):
            factor = gamma_median(dispersion[i])
            out[i, 0], out[i, 1] = factor.least, factor.most
    return result
