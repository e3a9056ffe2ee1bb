"""The exact distribution of umed, which the exact interval inverts.

Of n fresh values, B fall under k and E at it. Their umed is at most the observed
one when B + t E >= n / 2. The sum over B has O(sqrt n) terms that matter, each a
binomial tail of E. As B grows by one, the tail's threshold falls by one or more,
so each tail follows from the last by a few ratios of neighbouring probabilities.
"""

import numpy as np

from libc.math cimport NAN, sqrt
from libc.stdint cimport int64_t, uint64_t

from ..counting.common cimport Cell, check_shape
from ..models.densities cimport binomial_pmf

cdef double UNDERFLOWING = 1e-250  # a recurrence from a smaller chance would lose its digits


# P(E >= e) for E binomial with m trials.
cdef struct Tail:
    int64_t m
    int64_t e
    double p
    double q
    double at
    double total


cdef inline double reach(int64_t n, double p, double q) noexcept nogil:
    # Less than 1e-19 of a binomial lies this far from its mean.
    return 9.5 * sqrt(n * p * q) + 25


cdef inline void move(Tail* tail, double ratio, double weight) noexcept nogil:
    if tail.at > UNDERFLOWING:
        tail.at *= ratio
    else:
        tail.at = binomial_pmf(tail.e, tail.m - tail.e, tail.p, tail.q)
    tail.total += weight * tail.at


cdef inline bint descend(Tail* tail, int64_t e) noexcept nogil:
    # Lowers the threshold to e. False once the tail is all there is.
    while tail.e > e:
        if tail.at < 1e-20 and tail.total > 0.5:
            return False
        tail.e -= 1
        move(tail, (tail.e + 1) * tail.q / ((tail.m - tail.e) * tail.p), 1)
    return True


cdef inline int64_t threshold(
    const Cell* cell, int64_t b, double estimate, bint strict
) noexcept nogil:
    # The least E with E (n - 2 below) >= equal (n - 2 b), or > if strict. The
    # products may wrap, but their difference is small and so comes out right.
    cdef int64_t divisor = cell.n - 2 * cell.below, e = max(<int64_t>estimate - 1, 0)
    cdef int64_t shortfall = <int64_t>(
        <uint64_t>cell.equal * <uint64_t>(cell.n - 2 * b) - <uint64_t>e * <uint64_t>divisor
    )
    while shortfall + strict > 0:
        shortfall -= divisor
        e += 1
    return e


cdef double chance(
    const Cell* cell, double below, double at, double above, bint strict
) noexcept nogil:
    cdef double rest = at + above, weight = 0, total = 0, estimate, top
    cdef double slope = <double>cell.equal / (cell.n - 2 * cell.below)
    cdef int64_t n = cell.n, b, e
    if not rest + below > 0:
        return NAN
    if rest <= 0:
        return 1
    cdef int64_t first = <int64_t>max(n * below - reach(n, below, rest), 0.0)
    cdef int64_t last = <int64_t>min(n * below + reach(n, below, rest), <double>n)
    cdef Tail tail = Tail(0, 0, at / rest, above / rest, 0, 0)
    cdef bint started = False, certain = False
    for b in range(first, (last if below > 0 else 0) + 1):
        if weight > UNDERFLOWING:
            weight *= (n - b + 1) * below / (b * rest)
        else:
            weight = binomial_pmf(b, n - b, below, rest)
        if certain or 2 * b >= n:
            total += weight
            continue
        estimate = slope * (n - 2 * b)
        if started:
            e = threshold(cell, b, estimate, strict)
            tail.m -= 1
            tail.e -= 1
            move(&tail, (tail.e + 1) / ((tail.m + 1) * tail.p), tail.q)
        else:
            top = min((n - b) * tail.p + reach(n - b, tail.p, tail.q), <double>(n - b))
            if estimate > top + 1 or at <= 0:
                continue
            e = threshold(cell, b, estimate, strict)
            if e > top:
                continue
            started, tail.m, tail.e = True, n - b, <int64_t>top
            move(&tail, 0, 1)
        certain = not descend(&tail, e)
        total += weight * (1 if certain else tail.total)
    return total


def chances(
    const int64_t[:, ::1] cells,
    const double[:] below, const double[:] at, const double[:] above, bint strict,
):
    """The chance of a umed at most each cell's, or less if `strict`, given the mass around k."""
    cdef Py_ssize_t i, size = cells.shape[0]
    check_shape(size == below.shape[0] == at.shape[0] == above.shape[0] and cells.shape[1] == 4)
    result = np.empty(size)
    cdef double[::1] out = result
    with nogil:
        for i in range(size):
            out[i] = chance(<const Cell*>&cells[i, 0], below[i], at[i], above[i], strict)
    return result
