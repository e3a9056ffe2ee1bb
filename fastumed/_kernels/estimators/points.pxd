# The uniform quantile of each value's own model, found many at a time.

from libc.math cimport NAN, floor, sqrt

from ..counting.common cimport BATCH, Points
from ..models.mass cimport Mass
from ..models.models cimport quantile, rough_normal_quantile
from .terms cimport Exposed, Point, find_masses, set_point


cdef inline Point point_singly(
    const Exposed* stream, double level, double theta, double e, double guess
) noexcept nogil:
    cdef Mass mass
    cdef bint trials = stream.model.bounded
    cdef double k = quantile(
        stream.model, level, False, theta if trials else theta * e,
        e if trials else stream.dispersion, guess, &mass,
    )
    cdef double offset = (level * mass.above - (1 - level) * mass.below) / mass.at + (level - 0.5)
    return Point(k, min(max(offset, -0.5), 0.5), mass.at)


cdef inline double rough_quantile(const Exposed* stream, double z, double mean) noexcept nogil:
    if z == 0:
        return mean * stream.factor.most + 1 / 3.
    cdef double spread = min(stream.dispersion + 1 / (mean + 1), 4.0)
    cdef double root = max(1 - spread / 9 + z * sqrt(spread) / 3, 0.0)
    return mean * root * root * root + 0.5


cdef inline Point walked(
    double level, double k, double below, double at, double growth, double base
) noexcept nogil:
    # From the mass around k, by p(j + 1) = p(j) (growth j + base) / (j + 1). NaN if that is far.
    cdef int _
    for _ in range(12):
        if not at > 1e-30:
            break
        if level <= below:
            k -= 1
            at *= (k + 1) / (growth * k + base)
            below -= at
        elif level > below + at:
            below += at
            at *= (growth * k + base) / (k + 1)
            k += 1
        else:
            return Point(k, (level - below) / at - 0.5, at)
    return Point(k, NAN, NAN)


cdef inline void find_points(
    const Exposed* stream, double level, double theta, const double* e, Py_ssize_t n, Point* out
) noexcept nogil:
    # For the exposures e.
    cdef double z = 0 if level == 0.5 else rough_normal_quantile(level), a = stream.dispersion
    cdef double odds = theta / (1 - theta), k, mean, base
    cdef bint trials = stream.model.bounded
    cdef double below[BATCH]
    cdef double at[BATCH]
    cdef Py_ssize_t first = 0
    cdef int count, j
    cdef Points points
    cdef Point point
    while first < n:
        count = min(n - first, BATCH)
        for j in range(count):
            mean = theta * e[first + j]
            k = rough_quantile(stream, z, mean + theta / 3 if trials else mean)
            k = <double><long long>k if k < 1e15 else floor(k)
            k = min(k, e[first + j]) if trials else k
            set_point(stream, k, theta, e[first + j], &points, j)
        find_masses(&points, count, below, at)
        for j in range(count):
            mean, k = theta * e[first + j], points.k[j]
            if trials:
                point = walked(level, k, below[j], at[j] / (1 - theta), -odds, e[first + j] * odds)
            else:
                base = mean / (1 + a * mean)
                point = walked(level, k, below[j], at[j], a * base, base)
            # Near an end of the range, these sums would lose the digits of a small offset.
            if not (point.at > 0 and mean > 1e-3) or (trials and e[first + j] - mean < 1e-3):
                point = point_singly(stream, level, theta, e[first + j], k)
            out[first + j] = point
        first += count
