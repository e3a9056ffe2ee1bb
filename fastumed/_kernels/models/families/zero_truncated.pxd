from libc.math cimport exp, expm1

from ..mass cimport Mass
from .poisson cimport poisson_mass


cdef inline Mass truncated_mass(double k, double rate, double _) noexcept nogil:
    if k == 0:
        return Mass(0, 0, 1, 0, 0)
    if k == 1 and rate < 1e-17:
        return Mass(0, 1, rate / 2, 0, -0.5)
    if rate == 0:
        return Mass(1, 0, 0, 0, 0)
    cdef Mass full = poisson_mass(k, rate, 0)
    cdef double zero = exp(-rate), kept = -expm1(-rate)
    cdef double at = full.at / kept, above = full.above / kept, below = 0
    if k > 1:
        below = 1 - at - above if rate < 1 else (full.below - zero) / kept
    return Mass(
        below, at, above,
        (full.slope_below + zero * (at + above)) / kept if k > 1 else 0,
        (full.slope_upto + zero * above) / kept,
    )


cdef inline double truncated_guess(double k, double offset, double _) noexcept nogil:
    return min(4 * ((k - 1) + offset), k + offset)
