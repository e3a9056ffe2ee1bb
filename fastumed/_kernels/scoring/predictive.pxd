# The tails of the predictive laws that are no family of their own.

from libc.math cimport exp, expm1, floor, log1p, sqrt

from ..models.densities cimport binomial_pmf
from ..models.families.binomial cimport binomial_mass
from ..models.families.negative_binomial cimport nbinom_mass
from ..models.mass cimport Mass


cdef inline double truncated_tail(double k, double mean, double a, bint upper) noexcept nogil:
    # Of a negative binomial whose zeros go unseen.
    if k <= 1 and (upper or k == 0):
        return upper
    cdef double log_zero = -log1p(a * mean) / a, kept = -expm1(log_zero)
    cdef Mass mass = nbinom_mass(k, mean, a)
    if upper:
        return (mass.at + mass.above) / kept
    if log_zero > -1:
        return 1 - mass.above / kept
    return (mass.below + mass.at - exp(log_zero)) / kept


cdef inline double beta_binomial_sum(double k, double n, double a, double b) noexcept nogil:
    # P(X >= k), for a k over the mean.
    cdef double p = (k + a) / (n + a + b), q = (n - k + b) / (n + a + b)
    cdef double term = binomial_pmf(k, n - k, p, q) * binomial_pmf(a, b, p, q) / binomial_pmf(
        k + a, n - k + b, p, q
    ) * (a * b / (a + b)) / ((k + a) * (n - k + b) / (n + a + b))
    cdef double total = term
    while k < n and term > 1e-17 * total:
        term *= (n - k) * (k + a) / ((k + 1) * (n - k - 1 + b))
        total += term
        k += 1
    return total


cdef inline double beta_binomial_tail(
    double k, double p, double trials, double weight, bint upper
) noexcept nogil:
    # The chance of success is beta, with mean p and parameters that sum to `weight`.
    cdef double q = 1 - p, ratio = (weight + trials) / (weight + 1)
    cdef Mass mass
    if k > trials:
        return not upper
    if not upper:
        k, p, q = trials - k, q, p
    if k == 0:
        return 1
    if trials * p * q * ratio > 1e6:
        # So wide a law is as good as a stretched binomial, and its sum would be long.
        k = floor(trials * p + (k - 0.5 - trials * p) / sqrt(ratio) + 1)
        mass = binomial_mass(k, p, trials)
        return mass.at + mass.above
    if k > trials * p:
        return beta_binomial_sum(k, trials, p * weight, q * weight)
    return 1 - beta_binomial_sum(trials - k + 1, trials, q * weight, p * weight)
