from libc.math cimport log, log1p

from ..counting.common cimport GROUP, RUN, Points
from ..models.mass cimport Model, Moments

cdef enum Alternative:
    GREATER
    LESS
    TWO_SIDED


cdef class Distributions:
    cdef const Model* model
    cdef int kind
    cdef const double[:] theta
    cdef const double[:] parameter
    cdef const double[:] weight
    cdef const double[:] dof
    cdef bint in_runs  # whether `set_point` and the vector code may be used
    cdef readonly Py_ssize_t size

    cdef bint has_answer(self, Py_ssize_t index) noexcept nogil
    cdef Moments moments(self, Py_ssize_t index) noexcept nogil
    cdef double tail(self, Py_ssize_t index, double k, bint upper) noexcept nogil
    cdef double reported(self, Py_ssize_t index, double tail) noexcept nogil
    cdef double unreported(self, Py_ssize_t index, double pvalue) noexcept nogil


cdef inline void set_point(
    Distributions dists, Py_ssize_t index, double first, Points* points, int place
) noexcept nogil:
    points.k[place], points.mean[place] = first, dists.theta[index]
    points.dispersion[place] = dists.parameter[index]


cdef inline void pad_points(Points* points, int count) noexcept nogil:
    cdef int place
    for place in range(count, count + (-count & (GROUP - 1))):
        points.k[place], points.mean[place], points.dispersion[place] = 0, 1, 0


cdef inline int run_place(int point, int step) noexcept nogil:
    return (<unsigned>point // GROUP * RUN + step) * GROUP + <unsigned>point % GROUP


cdef inline int point_at(int place) noexcept nogil:
    return <unsigned>place // (GROUP * RUN) * GROUP + <unsigned>place % GROUP


cdef inline Alternative alternative_named(str name):
    return GREATER if name == "greater" else LESS if name == "less" else TWO_SIDED


cdef inline double deviance(double x, double mean, double a) noexcept nogil:
    # A binomial has the dispersion -1 / trials.
    cdef double of_count = x * log(x / mean) if x > 0 else 0
    if -1e-12 < a * (x + mean) < 1e-12:
        return of_count - x + mean
    if a * x <= -1 + 1e-15:
        return of_count
    return of_count - (x + 1 / a) * log1p(a * (x - mean) / (1 + a * mean))
