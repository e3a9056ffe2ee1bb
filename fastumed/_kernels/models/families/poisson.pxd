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


cdef inline double poisson_expansion(double k, double d) noexcept nogil:
    # The root's series in 1 / k; the next term is under 4e-15 of it from k = 256.
    cdef double r = 1 / k
    cdef double first = -71 / 3240. + d * (1 / 12. + d * (1 / 6. - d * (1 / 3.)))
    cdef double second = -1 / 5103. + d * (
        -29 / 1620. + d * (-4 / 405. + d * (-2 / 27. + d * d * (4 / 15.)))
    )
    cdef double third = 1103279 / 440899200. + d * (
        3767 / 1632960. + d * (2789 / 816480. + d * (121 / 11664. + d * (
            17 / 648. + d * (41 / 540. + d * (-29 / 270. - d * (29 / 105.)))
        )))
    )
    return k + (d + 1 / 6. + r * (first + r * (second + r * third)))
