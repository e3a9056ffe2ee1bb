# The uniform median of each value's own model, found many at a time.

from libc.math cimport NAN, floor

from ..counting.common cimport BATCH, Points
from ..models.mass cimport Mass
from ..models.models cimport quantile
from .terms cimport Exposed, Point, find_masses, set_point


cdef inline Point point_singly(
    const Exposed* stream, double theta, double e, double guess
) noexcept nogil:
    cdef Mass mass
    cdef bint trials = stream.model.bounded
    cdef double k = quantile(
        stream.model, 0.5, False, theta if trials else theta * e,
        e if trials else stream.dispersion, guess, &mass,
    )
    cdef double offset = (mass.above - mass.below) / (2 * mass.at)
    return Point(k, min(max(offset, -0.5), 0.5), mass.at)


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


cdef inline void find_medians(const Exposed* stream, double theta, Point* out) noexcept nogil:
    cdef const double* e = stream.e
    cdef double a = stream.dispersion
    cdef double odds = theta / (1 - theta), k, mean, base
    cdef bint trials = stream.model.bounded
    cdef double below[BATCH]
    cdef double at[BATCH]
    cdef Py_ssize_t first = 0
    cdef int count, j
    cdef Points points
    cdef Point point
    while first < stream.n:
        count = min(stream.n - first, BATCH)
        for j in range(count):
            mean = theta * e[first + j]
            k = (mean + theta / 3 if trials else mean) * stream.factor.most + 1 / 3.
            k = <double><long long>k if k < 1e15 else floor(k)
            k = min(k, e[first + j]) if trials else k
            set_point(stream, k, theta, e[first + j], &points, j)
        find_masses(&points, count, below, at)
        for j in range(count):
            mean, k = theta * e[first + j], points.k[j]
            if trials:
                point = walked(0.5, k, below[j], at[j] / (1 - theta), -odds, e[first + j] * odds)
            else:
                base = mean / (1 + a * mean)
                point = walked(0.5, k, below[j], at[j], a * base, base)
            # Near an end of the range, these sums would lose the digits of a small offset.
            if not (point.at > 0 and mean > 1e-3) or (trials and e[first + j] - mean < 1e-3):
                point = point_singly(stream, theta, e[first + j], k)
            out[first + j] = point
        first += count
