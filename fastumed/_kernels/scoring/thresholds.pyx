"""Thresholds: where a distribution's p-values cross a level.

Each search starts from a gamma approximation. A probe gives a whole run of tails, whose slope aims
the next one. Where that fails, the search gallops until it has a bracket, and bisects.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, floor, log, sqrt

from ..counting.common cimport BATCH, RUN, Points
from ..counting.source cimport Scratch, current_simd
from ..models.mass cimport Moments
from ..models.models cimport rough_normal_quantile
from .distributions cimport Distributions, pad_points, run_place, set_point

cdef double LARGEST = 18446744073709551616.0  # what any larger value is read as
cdef enum:
    MOST_AIMED = 8  # probes; Newton's method needs fewer, unless rounding has spoilt the slope


# The least count that is past the crossing is over `before` and at most `past`.
cdef struct Search:
    Py_ssize_t index
    double before
    double past
    double probe
    double stride
    double level  # of the tail, before it is reported
    int probes


cdef struct Work:
    Search searches[BATCH]
    Points points
    double tails[BATCH * RUN]


cdef inline double first_guess(Moments dist, double z) noexcept nogil:
    # A shifted gamma with the third moment of a negative binomial, by its cube root.
    if not dist.variance > 0:
        return dist.mean
    cdef double deviation = sqrt(dist.variance)
    cdef double skew = min(max(2 * dist.variance / dist.mean - 1, 1e-3) / deviation, 4.0)
    cdef double root = max(1 + z * skew / 6 - skew * skew / 36, 0.0)
    return dist.mean + 2 * deviation / skew * (root * root * root - 1) + 1


cdef inline bint is_past(
    Distributions dists, const Search* search, double k, double tail, double level, bint upper
) noexcept nogil:
    if tail != tail:
        tail = dists.tail(search.index, k, upper)
    if tail > search.level * (1 + 1e-6) + 1e-300:
        return not upper
    if tail < search.level * (1 - 1e-6):
        return upper
    return (dists.reported(search.index, tail) <= level) == upper


cdef inline double aimed(const Work* work, int i) noexcept nogil:
    # Newton's step on the logarithm of the tail, which is nearly straight far out.
    cdef double start = work.tails[run_place(i, 0)], end = work.tails[run_place(i, RUN - 1)]
    return floor(
        work.points.k[i] + (RUN - 1) * log(work.searches[i].level / start) / log(end / start) + 0.5
    )


cdef inline bint move_on(Search* search, double aim) noexcept nogil:
    # Chooses the next probe, or returns False if the bracket has closed.
    search.probes += 1
    if search.probes <= MOST_AIMED and search.before <= aim <= min(search.past, LARGEST):
        search.probe = min(max(aim, search.before + 1), search.past - 1)
        if search.before < search.probe < search.past:
            return True
    if search.past == INFINITY:
        search.probe = min(search.before + max(search.stride, search.before * 1e-15), LARGEST)
    elif search.before < 0:
        search.probe = max(search.past - max(search.stride, search.past * 1e-15), 0.0)
    else:
        search.probe = floor(search.before / 2 + search.past / 2)
    search.stride *= 4
    return search.before < search.probe < search.past


cdef int probe_all(
    Distributions dists, Work* work, int count, double level, bint upper, double* out
) noexcept nogil:
    # One round. Writes the searches that end to `out`, and returns how many are left.
    cdef int width = RUN if dists.in_runs else 1, i, low, high, middle, kept = 0
    cdef double first, tail = NAN
    cdef Search* search
    cdef bint is_open
    for i in range(count):
        search = &work.searches[i]
        set_point(dists, search.index, floor(search.probe / width) * width, &work.points, i)
    if dists.in_runs:
        pad_points(&work.points, count)
        current_simd().tail_runs(&work.points, count, upper, work.tails)
    for i in range(count):
        search, first, low, high = &work.searches[i], work.points.k[i], -1, width
        while high - low > 1:
            middle = (low + high) >> 1
            if dists.in_runs:
                tail = work.tails[run_place(i, middle)]
            if is_past(dists, search, first + middle, tail, level, upper):
                high = middle
            else:
                low = middle
        if low >= 0:
            search.before = max(search.before, first + low)
        if high < width:
            search.past = min(search.past, first + high)
        is_open = search.past - search.before > 1
        if is_open and move_on(search, aimed(work, i) if dists.in_runs else NAN):
            work.searches[kept] = search[0]
            kept += 1
        else:
            out[search.index] = search.before if upper and search.past < INFINITY else search.past
    return kept


def find_thresholds(Distributions dists not None, double level, bint upper):
    """Return each greatest value whose upper tail is over `level`, or least whose lower is."""
    result = np.full(dists.size + 1, NAN)
    cdef double[::1] out = result
    cdef Scratch scratch = Scratch(sizeof(Work))
    cdef Work* work = <Work*>scratch.data
    cdef double known = NAN, z = 0, tail, guess
    cdef Py_ssize_t index = 0
    cdef int count = 0
    with nogil:
        while index < dists.size or count:
            while index < dists.size and count < BATCH:
                if dists.has_answer(index):
                    tail = dists.unreported(index, level)
                    if tail != known:
                        known, z = tail, rough_normal_quantile(tail) * (-1 if upper else 1)
                    guess = floor(min(max(first_guess(dists.moments(index), z), 0.0), LARGEST))
                    guess = guess if guess >= 0 else 0
                    work.searches[count] = Search(index, -1, INFINITY, guess, 1, tail, 0)
                    count += 1
                index += 1
            count = probe_all(dists, work, count, level, upper, &out[0])
    return result[:dists.size]
