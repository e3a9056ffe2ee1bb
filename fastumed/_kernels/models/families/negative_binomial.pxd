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
