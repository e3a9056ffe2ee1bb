from .mass cimport Mass


cdef bint sum_tails(Mass* mass, double k, double log_p0, double growth, double base) noexcept nogil
cdef double gamma_tail(double a, double x, bint upper) noexcept nogil
cdef double beta_tail(double a, double b, double x, double y, bint upper) noexcept nogil


cdef inline bint is_small(double tail) noexcept nogil:
    return tail < 0.02  # too small to be taken by subtraction
