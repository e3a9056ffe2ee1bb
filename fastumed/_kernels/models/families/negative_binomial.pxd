# The variance is mean + a * mean**2. The geometric family is a = 1.

from libc.math cimport expm1, log1p, pow, tgamma

from ..densities cimport binomial_pmf
from ..mass cimport Mass, Moments
from ..tails cimport beta_tail, is_small, sum_tails
from .poisson cimport poisson_mass


cdef inline Mass nbinom_mass(double k, double mean, double a) noexcept nogil:
    if a * (mean + k) < 1e-18 or mean == 0:
        return poisson_mass(k, mean, 0)
    cdef Mass mass
    cdef double size = 1 / a, p = 1 / (1 + a * mean), q = a * mean * p
    if not sum_tails(&mass, k, -log1p(a * mean) / a, q, mean * p):
        mass.at = binomial_pmf(size, k, p, q) / (1 + a * k)
        mass.below = beta_tail(size, k, p, q, False) if k else 0
        mass.above = 1 - mass.below - mass.at
        if is_small(mass.above):
            mass.above = beta_tail(size, k + 1, p, q, True)
    mass.slope_below = -mass.at * k / mean
    mass.slope_upto = -mass.at * (1 + a * k) * p
    return mass


cdef inline double nbinom_guess(double k, double offset, double a) noexcept nogil:
    if k == 0:
        return expm1(a * log1p(2 * offset)) / a if a > 1e-18 else log1p(2 * offset)
    # Divides by the median of the gamma factor that scales the Poisson rate.
    if a < 2:
        return (k + offset + 1 / 6.) / pow(1 - a / 9, 3)
    return (k + offset) * pow(2 / tgamma(1 + 1 / a), a) / a


cdef inline Moments nbinom_moments(double mean, double a) noexcept nogil:
    return Moments(mean, mean * (1 + a * mean))


cdef struct Range:
    double least
    double most


cdef inline Range gamma_median(double a) noexcept nogil:
    # Bounds on the median of the gamma factor, whose mean is 1: by its series for a small a, and
    # by inverting the series of its cdf for a large one.
    cdef double middle, slack, y, shape
    if a <= 1:
        middle = 1 + a * (-1 / 3. + a * (8 / 405. + a * (184 / 25515. + a * (2248 / 3444525.))))
        slack = 2e-3 * a * a * a * a * a + 1e-14
        return Range(middle - slack, middle + slack)
    shape = 1 / a
    y = pow(tgamma(1 + shape) / 2, a)
    middle = 1 + y * (3 * shape + 5) / (2 * (shape + 1) * (shape + 2))
    middle = a * y * (1 + y / (shape + 1) * middle)
    return Range(middle * (1 - 1e-12), middle * (1 + 1e-12 + 3 * y * y * y / (1 + 2 * shape)))
