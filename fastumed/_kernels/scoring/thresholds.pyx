"""Thresholds: where a law's p-values cross a level.

Each search starts from a gamma approximation, gallops until it has a bracket, and bisects.
A probe gives a whole run of tails, so one or two usually do.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, floor, sqrt

from ..counting.common cimport BATCH, RUN, Points
from ..counting.source cimport Scratch, current_simd
from ..models.mass cimport Moments
from ..models.models cimport rough_normal_quantile
from .laws cimport Laws, pad_points, run_place, set_point

cdef double LARGEST = 18446744073709551616.0  # what any larger value is read as


# The least count that is past the crossing is over `before` and at most `past`.
cdef struct Search:
    Py_ssize_t index
    double before
    double past
    double probe
    double stride
    double level  # of the tail, before it is reported


cdef struct Work:
    Search searches[BATCH]
    Points points
    double tails[BATCH * RUN]


cdef inline double first_guess(Moments law, double z) noexcept nogil:
    # A shifted gamma with the third moment of a negative binomial, by its cube root.
    if not law.variance > 0:
        return law.mean
    cdef double deviation = sqrt(law.variance)
    cdef double skew = min(max(2 * law.variance / law.mean - 1, 1e-3) / deviation, 4.0)
    cdef double root = max(1 + z * skew / 6 - skew * skew / 36, 0.0)
    return law.mean + 2 * deviation / skew * (root * root * root - 1) + 1


cdef inline bint is_past(
    Laws laws, const Search* search, double k, double tail, double level, bint upper
) noexcept nogil:
    if tail != tail:
        tail = laws.tail(search.index, k, upper)
    if tail > search.level * (1 + 1e-6) + 1e-300:
        return not upper
    if tail < search.level * (1 - 1e-6):
        return upper
    return (laws.reported(search.index, tail) <= level) == upper


cdef inline bint move_on(Search* search) noexcept nogil:
    # Chooses the next probe, or returns False if the bracket has closed.
    if search.past == INFINITY:
        search.probe = min(search.before + max(search.stride, search.before * 1e-15), LARGEST)
    elif search.before < 0:
        search.probe = max(search.past - max(search.stride, search.past * 1e-15), 0.0)
    else:
        search.probe = floor(search.before / 2 + search.past / 2)
    search.stride *= 4
    return search.before < search.probe < search.past


cdef int probe_all(
    Laws laws, Work* work, int count, double level, bint upper, double* out
) noexcept nogil:
    # One round. Writes the searches that end to `out`, and returns how many are left.
    cdef int width = RUN if laws.in_runs else 1, i, low, high, middle, kept = 0
    cdef double first, tail = NAN
    cdef Search* search
    for i in range(count):
        search = &work.searches[i]
        set_point(laws, search.index, floor(search.probe / width) * width, &work.points, i)
    if laws.in_runs:
        pad_points(&work.points, count)
        current_simd().tail_runs(&work.points, count, upper, work.tails)
    for i in range(count):
        search, first, low, high = &work.searches[i], work.points.k[i], -1, width
        while high - low > 1:
            middle = (low + high) >> 1
            if laws.in_runs:
                tail = work.tails[run_place(i, middle)]
            if is_past(laws, search, first + middle, tail, level, upper):
                high = middle
            else:
                low = middle
        if low >= 0:
            search.before = max(search.before, first + low)
        if high < width:
            search.past = min(search.past, first + high)
        if move_on(search):
            work.searches[kept] = search[0]
            kept += 1
        else:
            out[search.index] = search.before if upper and search.past < INFINITY else search.past
    return kept


def find_thresholds(Laws laws not None, double level, bint upper):
    """Each law's greatest value whose upper tail is over `level`, or its least whose lower is."""
    result = np.full(laws.size + 1, NAN)
    cdef double[::1] out = result
    cdef Scratch scratch = Scratch(sizeof(Work))
    cdef Work* work = <Work*>scratch.data
    cdef double known = NAN, z = 0, tail, guess
    cdef Py_ssize_t index = 0
    cdef int count = 0
    with nogil:
        while index < laws.size or count:
            while index < laws.size and count < BATCH:
                if laws.has_answer(index):
                    tail = laws.unreported(index, level)
                    if tail != known:
                        known, z = tail, rough_normal_quantile(tail) * (-1 if upper else 1)
                    guess = floor(min(max(first_guess(laws.moments(index), z), 0.0), LARGEST))
                    guess = guess if guess >= 0 else 0
                    work.searches[count] = Search(index, -1, INFINITY, guess, 1, tail)
                    count += 1
                index += 1
            count = probe_all(laws, work, count, level, upper, &out[0])
    return result[:laws.size]
