# Probabilities of single values that keep their precision at any size. SciPy exports none to
# compiled code. The saddle-point form is from C. Loader, "Fast and accurate computation of binomial
# probabilities" (2000). tests/families holds the results to mpmath's.

from libc.math cimport M_PI, exp, fabs, log, log1p, sqrt, tgamma


cdef inline double stirling_error(double n) noexcept nogil:
    # log(n!) less Stirling's approximation to it.
    if n < 20:
        return log(tgamma(n + 1) / sqrt(2 * M_PI * n)) - n * (log(n) - 1)
    cdef double s = 1 / (n * n)
    return (1 / 12. - (1 / 360. - (1 / 1260. - (1 / 1680. - s / 1188) * s) * s) * s) / n


cdef inline double deviance(double x, double mean, double gap) noexcept nogil:
    # x log(x / mean) + gap, where gap = mean - x, without cancellation.
    cdef double ratio = gap / (x + mean), power = -2 * x * ratio, total = gap * ratio
    cdef int order
    if not fabs(ratio) < 0.1:
        return x * log(x / mean) + gap
    for order in range(3, 19, 2):
        power *= ratio * ratio
        total += power / order
    return total


cdef inline double poisson_pmf(double k, double rate) noexcept nogil:
    if k == 0:
        return exp(-rate)
    return exp(-stirling_error(k) - deviance(k, rate, rate - k)) / sqrt(2 * M_PI * k)


cdef inline double binomial_pmf(double hits, double misses, double p, double q) noexcept nogil:
    # q = 1 - p is passed too, as either may be tiny.
    cdef double n = hits + misses, gap = misses * p - hits * q
    if n == 0:
        return 1
    if hits == 0:
        return exp(n * (log1p(-p) if p < 0.5 else log(q)))
    if misses == 0:
        return exp(n * (log1p(-q) if q < 0.5 else log(p)))
    return sqrt((1 / hits + 1 / misses) / (2 * M_PI)) * exp(
        stirling_error(n) - stirling_error(hits) - stirling_error(misses)
        - deviance(hits, n * p, gap) - deviance(misses, n * q, -gap)
    )
