"""The two tails around a value k, each to full relative precision.

They come by summation for small k, by SciPy's incomplete gamma and beta functions for
larger k, and by a saddle-point formula where those turn slow or lose their far tails.
"""

from libc.math cimport INFINITY, M_PI, NAN, copysign, erfc, exp, expm1, fabs, sqrt

from .densities cimport deviance

cdef enum:
    SUMMED = 256  # a smaller k is summed, which is quicker than SciPy
    MAX_TERMS = 1000  # of an upper tail, before the sum gives way to SciPy
    SADDLE_POINT = 100000  # the shape from which that formula takes over

ctypedef double (*Gamma)(double a, double x, bint upper) noexcept nogil
ctypedef double (*Beta)(double a, double b, double x, bint upper) noexcept nogil

cdef Gamma incomplete_gamma = NULL
cdef Beta incomplete_beta = NULL
cdef double reciprocal[SUMMED]
reciprocal[:] = [1.0 / (place + 1) for place in range(SUMMED)]


def load_special_functions():
    """Import SciPy's functions. Until then, whatever needs them gives NaN."""
    global incomplete_gamma, incomplete_beta
    if incomplete_beta == NULL:
        from fastumed._kernels.models.special import addresses
        gamma, beta = addresses()
        incomplete_gamma = <Gamma><size_t>gamma
        incomplete_beta = <Beta><size_t>beta


cdef bint sum_tails(Mass* mass, double k, double log_p0, double growth, double base) noexcept nogil:
    # Writes `mass`, for p(j + 1) = p(j) (growth j + base) / (j + 1), if sums will do.
    cdef double term, total = 0, rise = base
    cdef int j
    if not (k < SUMMED and log_p0 > -600):
        return False
    term = exp(log_p0)
    for j in range(<int>k):
        total += term
        term *= rise * reciprocal[j]
        rise = growth * (j + 1) + base
    mass.below, mass.at, mass.above = total, term, 1 - total - term
    if not is_small(mass.above):
        return True
    if k == 0:
        mass.above = -expm1(log_p0)
        return True
    total = 0
    for j in range(<int>k, <int>k + MAX_TERMS):
        term *= max(growth * j + base, 0.0) / (j + 1)
        total += term
        if term <= 1e-18 * total:
            mass.above = total
            return True
    return False


cdef double saddle_point(double a, double b, double gap, double half_square) noexcept nogil:
    # Returns the chance that a beta (or, for infinite b, gamma) variable lies beyond a point `gap`
    # from its centre, on the side of the gap. The formula is from R. Lugannani and S. Rice, "Saddle
    # point approximation for the distribution of the sum of independent random variables", Advances
    # in Applied Probability 12 (1980), 475-490.
    cdef double w = sqrt(2 * half_square), scale = sqrt(1 / a + 1 / b), skew
    if w < 1e-4:
        skew = copysign(1, gap) * (1 / b - 1 / a) / (3 * scale)
    else:
        skew = 1 / (fabs(gap) * scale) - 1 / w
    return max(erfc(w / sqrt(2)) / 2 + exp(-half_square) / sqrt(2 * M_PI) * skew, 0.0)


cdef double gamma_tail(double a, double x, bint upper) noexcept nogil:
    cdef double tail
    if a <= SADDLE_POINT:
        return NAN if incomplete_gamma == NULL else incomplete_gamma(a, x, upper)
    tail = saddle_point(a, INFINITY, x - a, deviance(a, x, x - a))
    return tail if upper == (x >= a) else 1 - tail


cdef double beta_tail(double a, double b, double x, double y, bint upper) noexcept nogil:
    # y = 1 - x. The lower tail is the regularised incomplete beta function.
    cdef double tail, gap = b * x - a * y
    if min(a, b) > SADDLE_POINT:
        tail = saddle_point(
            a, b, gap, deviance(a, (a + b) * x, gap) + deviance(b, (a + b) * y, -gap)
        )
        return tail if upper == (gap >= 0) else 1 - tail
    if incomplete_beta == NULL:
        return NAN
    if y < x:
        a, b, x, y, upper = b, a, y, x, not upper
    tail = incomplete_beta(a, b, x, False)
    if not upper:
        return tail
    if not is_small(1 - tail):
        return 1 - tail
    # SciPy's upper tail is many times slower, and is needed only where y has lost the digits of x.
    return incomplete_beta(b, a, y, False) if x > 0.01 else incomplete_beta(a, b, x, True)
