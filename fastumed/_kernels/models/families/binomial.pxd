from libc.math cimport exp, expm1, log1p

from ..densities cimport binomial_pmf
from ..mass cimport Mass, Moments
from ..tails cimport beta_tail, is_small, sum_tails


cdef inline Mass binomial_mass(double k, double p, double trials) noexcept nogil:
    cdef Mass mass
    cdef double q = 1 - p, misses = trials - k
    if misses < 0:
        return Mass(1, 0, 0, 0, 0)
    if q == 0:
        return Mass(0, misses == 0, misses > 0, -trials if misses == 0 else 0, 0)
    if not sum_tails(&mass, k, trials * log1p(-p), -p / q, trials * p / q):
        mass.at = binomial_pmf(k, misses, p, q)
        if k < trials * p:
            mass.below = beta_tail(k, misses + 1, p, q, True) if k else 0
            mass.above = 1 - mass.below - mass.at
        else:
            mass.above = beta_tail(k + 1, misses, p, q, False) if misses else 0
            mass.below = 1 - mass.above - mass.at
            if is_small(mass.below):
                mass.below = beta_tail(k, misses + 1, p, q, True) if k else 0
    if misses == 0:
        mass.above = 0
    mass.slope_below = -mass.at * k / p if p else 0
    mass.slope_upto = -mass.at * misses / q
    return mass


cdef inline double binomial_guess(double k, double offset, double trials) noexcept nogil:
    if k == 0:
        return -expm1(-log1p(2 * offset) / trials)
    if k == trials:
        return exp(-log1p(-2 * offset) / trials)
    return (k + offset + 1 / 6.) / (trials + 1 / 3.)


cdef inline Moments binomial_moments(double p, double trials) noexcept nogil:
    return Moments(trials * p, trials * p * (1 - p))
