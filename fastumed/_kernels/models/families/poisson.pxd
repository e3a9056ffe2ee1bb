from libc.math cimport log1p

from ..densities cimport poisson_pmf
from ..mass cimport Mass, Moments
from ..tails cimport gamma_tail, sum_tails


cdef inline Mass poisson_mass(double k, double rate, double _) noexcept nogil:
    cdef Mass mass
    if not sum_tails(&mass, k, -rate, 0, rate):
        mass.at = poisson_pmf(k, rate)
        if k < rate:
            mass.below = gamma_tail(k, rate, True) if k else 0
            mass.above = 1 - mass.below - mass.at
        else:
            mass.above = gamma_tail(k + 1, rate, False)
            mass.below = 1 - mass.above - mass.at
    mass.slope_below = -mass.at * k / rate if rate else 0
    mass.slope_upto = -mass.at
    return mass


cdef inline double poisson_guess(double k, double offset, double _) noexcept nogil:
    return k + offset + 1 / 6. if k else log1p(2 * offset)


cdef inline Moments poisson_moments(double rate, double _) noexcept nogil:
    return Moments(rate, rate)
