# The tails of the predictive distributions that are no family of their own.

from libc.math cimport exp, expm1, log1p, sqrt

from ..models.densities cimport binomial_pmf
from ..models.families.negative_binomial cimport nbinom_mass
from ..models.mass cimport Mass
from ..models.tails cimport beta_tail

cdef enum:
    # A beta-binomial's tail is summed, unless that would take thousands of terms: if its variance
    # is over the first of these, or over the second times a binomial's.
    WIDEST_SUMMED = 1000000
    MOST_SUMMED_RATIO = 100
    NEAR_AN_END = 500  # within so many counts of 0 or the trials, the sum to that end is short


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
    # P(X >= k). It stops early only past the mode, where the terms fall.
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


cdef inline double matched_beta_tail(
    double k, double p, double q, double n, double weight
) noexcept nogil:
    # P(X >= k), by the shifted and scaled beta distribution with the same three moments.
    cdef double spread = n * (n + weight) / (weight + 1)
    cdef double skew = (weight + 2 * n) / (2 * (weight + 2) * sqrt(spread))
    cdef double root = (1 + sqrt(max(1 - 4 * skew * skew, 0.0))) / (2 * skew)
    cdef double size = root * root - 1, gap = (k - 0.5 - n * p) / (root * sqrt(spread))
    if not (p + gap > 0 and q - gap > 0):
        return gap < 0
    return beta_tail(p * size, q * size, p + gap, q - gap, True)


cdef inline double beta_binomial_tail(
    double k, double p, double trials, double weight, bint upper
) noexcept nogil:
    # The chance of success is beta, with mean p and parameters that sum to `weight`.
    cdef double q = 1 - p, ratio = (weight + trials) / (weight + 1)
    if k > trials:
        return not upper
    if not upper:
        k, p, q = trials - k, q, p
    if k == 0:
        return 1
    if p == 0 or q == 0:
        return q == 0
    cdef bint sums_upward = k > trials * p
    if trials * p * q * ratio > WIDEST_SUMMED or ratio > MOST_SUMMED_RATIO:
        if min(k, trials - k) > NEAR_AN_END:
            return matched_beta_tail(k, p, q, trials, weight)
        sums_upward = trials - k < k
    if sums_upward:
        return beta_binomial_sum(k, trials, p * weight, q * weight)
    return 1 - beta_binomial_sum(trials - k + 1, trials, q * weight, p * weight)
