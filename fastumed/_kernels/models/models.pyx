"""The compiled families: their probabilities, slopes and quantiles.

A family is one file in families/, whose functions are registered here.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, floor, isfinite, log, sqrt

from ..counting.common cimport check_shape
from .families.binomial cimport binomial_guess, binomial_mass, binomial_moments
from .families.negative_binomial cimport nbinom_guess, nbinom_mass, nbinom_moments
from .families.poisson cimport poisson_guess, poisson_mass, poisson_moments
from .families.zero_truncated cimport truncated_guess, truncated_mass
from .mass cimport Guess, MassOf, Moments, MomentsOf

cdef Model models[16]
cdef dict places = {}


cdef int register(
    str name, MassOf mass, Guess guess, MomentsOf moments, double lowest, bint bounded
) except -1:
    cdef Model* model = &models[<int>len(places)]
    model.mass, model.guess, model.moments = mass, guess, moments
    model.lowest, model.bounded = lowest, bounded
    places[name] = len(places)
    return 0


cdef const Model* model_named(str name) except NULL:
    return &models[<int>places[name]]


register("poisson", poisson_mass, poisson_guess, poisson_moments, 0, False)
register("zero-truncated", truncated_mass, truncated_guess, poisson_moments, 1, False)
register("binomial", binomial_mass, binomial_guess, binomial_moments, 0, True)
register("negative-binomial", nbinom_mass, nbinom_guess, nbinom_moments, 0, False)


cdef double quantile(
    const Model* model, double level, bint upper, double theta, double parameter,
    double k, Mass* mass
) noexcept nogil:
    # The least k with P(X <= k) >= level, or with P(X > k) <= level if `upper`.
    # Starts from the k given, and leaves the answer's mass.
    cdef double low = model.lowest, high = parameter if model.bounded else INFINITY
    cdef double tail, reach = 2
    cdef bint reached, passed
    cdef int step
    for step in range(1200):
        k = min(max(floor(k), low), high)
        mass[0] = model.mass(k, theta, parameter)
        tail = mass.above if upper else mass.below + mass.at
        if not isfinite(k + tail):
            return k if k == INFINITY else NAN
        reached = tail <= level if upper else tail >= level
        passed = tail + mass.at <= level if upper else mass.below >= level
        if (reached and not passed) or high - low <= 4e-16 * low:
            return k
        if reached:
            high = max(k - 1, low)
        else:
            low = min(k + 1, high)
        # Newton's step on the log of the tail; failing that, gallop or bisect.
        k += 0.5 + (log(tail / level) if upper else log(level / tail)) * tail / mass.at
        if step < 6 and low - 1 <= k < min(high + 1, 100 * (low + 1)):
            continue
        if high == INFINITY:
            k = min((low + 1) * reach, 1e308) if low < 1e308 else high
            reach = min(reach * reach, 1e30)
        elif high > 4 * (low + 1):
            k = sqrt(low + 1) * sqrt(high)
        else:
            k = low + (high - low) / 2
    return NAN


def masses(str name, const double[:] k, const double[:] theta, const double[:] parameter):
    """The named family's `Mass` around each k, as rows."""
    check_shape(k.shape[0] == theta.shape[0] == parameter.shape[0])
    cdef const Model* model = model_named(name)
    result = np.empty((k.shape[0], 5))
    cdef double[:, ::1] view = result
    cdef Mass* out
    cdef Py_ssize_t i
    with nogil:
        for i in range(k.shape[0]):
            out = <Mass*>&view[i, 0]
            if not isfinite(k[i] + theta[i] + parameter[i]):
                out[0] = Mass(NAN, NAN, NAN, NAN, NAN)
            elif k[i] < 0:
                out[0] = Mass(0, 0, 1, 0, 0)
            else:
                out[0] = model.mass(k[i], theta[i], parameter[i])
    return result


def quantiles(
    str name, bint upper, const double[:] level, const double[:] theta, const double[:] parameter
):
    """The least k with P(X <= k) >= level, or with P(X > k) <= level if `upper`."""
    check_shape(level.shape[0] == theta.shape[0] == parameter.shape[0])
    cdef const Model* model = model_named(name)
    result = np.full(level.shape[0], NAN)
    cdef double[::1] out = result
    cdef double z = 0, known = 0.5, deviation, start
    cdef Moments moments
    cdef Mass mass
    cdef Py_ssize_t i
    with nogil:
        for i in range(level.shape[0]):
            if not isfinite(level[i] + theta[i] + parameter[i]):
                continue
            if level[i] != known:
                known = level[i]
                z = rough_normal_quantile(known) * (-1 if upper else 1)
            moments = model.moments(theta[i], parameter[i])
            deviation = min(sqrt(moments.variance), 1e150)
            start = moments.mean + z * deviation + (z * z + 2) / 6
            out[i] = quantile(model, known, upper, theta[i], parameter[i], start, &mass)
    return result


cdef double rough_normal_quantile(double level) noexcept nogil:
    # Abramowitz and Stegun 26.2.22: within 0.003.
    cdef double t = sqrt(-2 * log(max(min(level, 1 - level), 1e-300)))
    cdef double z = t - (2.30753 + 0.27061 * t) / (1 + (0.99229 + 0.04481 * t) * t)
    return z if level > 0.5 else -z
