"""The exact distribution of umed, and the interval that inverts it.

Of n fresh values, B fall under k and E at it. Their umed is at most the observed
one when B + t E >= n / 2. The sum over B has O(sqrt n) terms that matter, each a
binomial tail of E. As B grows by one, the tail's threshold falls by one or more,
so each tail follows from the last by a few ratios of neighbouring probabilities.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, copysign, exp, fabs, isfinite, isnan, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from scipy.special.cython_special cimport ndtri

from ..counting.common cimport Cell, cell_offset, check_shape
from ..models.densities cimport binomial_pmf
from ..models.mass cimport Mass, Model
from ..models.models cimport model_named
from ..models.roots cimport find_root

cdef double UNDERFLOWING = 1e-250  # a recurrence from a smaller chance would lose its digits
cdef double LIMIT = 690  # of the line; its exponential is still a float
cdef double TOLERANCE = 2e-14  # of an end, relative to it or to its odds
cdef double OVERSHOOT = 1.3  # so that the first step mostly brackets the end
# A step grows fast while it is short, and slowly after, so as not to land far past a root.
cdef double SHORT_STEP = 0.5, FAST_GROWTH = 4, SLOW_GROWTH = 1.6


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


# The search for one end of one interval.
cdef struct Search:
    const Model* model
    const Cell* cell
    double parameter
    double z
    bint strict  # for the low end


cdef inline double theta_of(const Search* search, double odds) noexcept nogil:
    if not search.model.bounded:
        return odds
    return odds / (1 + odds) if odds < 1 else 1 - 1 / (1 + odds)


cdef double z_gap(double odds, void* context) noexcept nogil:
    # How far the chance's z-score lies under the end's. It rises, and nearly in a straight line.
    # `odds` is theta itself, unless that is a probability.
    cdef const Search* search = <const Search*>context
    cdef Mass mass = search.model.mass(search.cell.k, theta_of(search, odds), search.parameter)
    cdef double found = chance(search.cell, mass.below, mass.at, mass.above, search.strict)
    if isnan(found):
        return NAN
    return search.z - ndtri(min(max(found, 1e-300), 1 - 2.0**-53))


cdef double find_end(Search* search, double line, double step) noexcept nogil:
    # Steps along the log of the odds until the end is bracketed. Without one, the range ends.
    cdef double near = exp(line), at_near = z_gap(near, search), far, at_far, slope
    cdef double direction = copysign(1, -at_near)
    if isnan(at_near):
        return NAN
    if at_near == 0:
        return theta_of(search, near)
    while True:
        line = min(max(line + direction * step, -LIMIT), LIMIT)
        step *= FAST_GROWTH if step < SHORT_STEP else SLOW_GROWTH
        far = exp(line)
        at_far = z_gap(far, search)
        if at_far * direction > 0:
            break
        if isnan(at_far) or fabs(line) == LIMIT:
            return theta_of(search, INFINITY if direction > 0 else 0)
        if at_far:
            near, at_near = far, at_far
    slope = (at_far - at_near) / (far - near)
    return theta_of(search, find_root(
        z_gap, search, near + (far - near) * (at_near / (at_near - at_far)), slope, INFINITY,
        min(near, far), max(near, far), TOLERANCE,
    ))


cdef double first_step(const Search* search, double theta) noexcept nogil:
    # A little more than the normal interval's margin, on the log of the odds.
    cdef Mass mass = search.model.mass(search.cell.k, theta, search.parameter)
    cdef double offset = cell_offset(search.cell)
    cdef double noise = (mass.below + mass.above) / 4 + offset * offset * mass.at
    cdef double slope = (0.5 - offset) * mass.slope_below + (0.5 + offset) * mass.slope_upto
    cdef double scale = theta * (1 - theta) if search.model.bounded else theta
    cdef double step = OVERSHOOT * (search.z + 0.5) * sqrt(noise / search.cell.n) / fabs(slope)
    return min(step / scale, 1.0) if step / scale > 0 else 1e-9


def interval_ends(
    str name, const int64_t[:, ::1] cells, const double[:] theta, const double[:] parameter,
    double z,
):
    """Return rows of (low, high) around the estimates `theta`, for tails with the z-score `z`."""
    cdef Py_ssize_t i, size = cells.shape[0]
    check_shape(size == theta.shape[0] == parameter.shape[0] and cells.shape[1] == 4 and z >= 0)
    cdef const Model* model = model_named(name)
    result = np.empty((size, 2))
    cdef double[:, ::1] out = result
    cdef double start, step
    cdef Search search
    with nogil:
        for i in range(size):
            search = Search(model, <const Cell*>&cells[i, 0], parameter[i], z, True)
            start = log(theta[i] / (1 - theta[i]) if model.bounded else theta[i])
            if isfinite(start):
                step = first_step(&search, theta[i])
            else:  # an estimate at an end of its range starts from the middle of the line
                start, step = 0, 1
            out[i, 0] = find_end(&search, start, step)
            search.z, search.strict = -z, False
            out[i, 1] = find_end(&search, start, step)
    return result
