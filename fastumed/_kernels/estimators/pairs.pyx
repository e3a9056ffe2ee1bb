"""Draws pairs of values from a sample of streams, and places them in their distribution.

These serve a dispersion that all the streams share.
"""

import numpy as np

from libc.math cimport floor
from libc.stdint cimport int64_t, uint64_t

from ..counting.common cimport check_shape

# As variables, so that a compiler clips without branches, which would mispredict.
cdef double ZERO = 0, ONE = 1


cdef inline double scattered(uint64_t number, uint64_t salt) noexcept nogil:
    # Returns a fixed number from 0 to 1 that passes for random, by the multipliers of SplitMix64.
    cdef uint64_t state = 3 * number + salt
    state = (state ^ state >> 30) * 0x9E3779B97F4A7C15ULL
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9ULL
    state = (state ^ state >> 30) * 0x94D049BB133111EBULL
    return <int64_t>(state >> 11) * 2.0**-53


def scattered_shares(Py_ssize_t size):
    """Return so many fixed numbers from 0 to 1 that pass for random."""
    result = np.empty(size)
    cdef double[::1] out = result
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = scattered(i, 0)
    return result


cdef inline Py_ssize_t entry_of(const double* ends, Py_ssize_t size, double rank) noexcept nogil:
    # Returns the first entry that ends after this rank, or the last.
    cdef Py_ssize_t first = 0, half
    while size > 1:
        half = size // 2
        first += half * (ends[first + half - 1] <= rank)
        size -= half
    return first


def paired_entries(
    const double[::1] counts, const double[::1] sizes, const int64_t[::1] pairs,
    const int64_t[::1] seeds,
):
    """Return two rows: the entries that hold the first and the second value of each pair.

    Entry j occurs counts[j] times, and stream i has the next sizes[i] values. It gives pairs[i]
    pairs: all that it has if it is short, or else a scattered few, which seeds[i] chooses by rank.
    """
    check_shape(sizes.shape[0] == pairs.shape[0] == seeds.shape[0])
    check_shape(np.all(np.greater_equal(pairs, 0)))
    result = np.zeros((2, np.sum(pairs)), np.int64)
    cdef int64_t[:, ::1] out = result
    cdef double[::1] ends = np.empty(counts.shape[0] + 1)
    cdef Py_ssize_t i, turn, start, stop = 0, done = 0
    cdef double n, total, first, gap
    with nogil:
        for i in range(sizes.shape[0]):
            n, start, total = sizes[i], stop, 0
            while total < n and stop < counts.shape[0]:
                total += counts[stop]
                ends[stop - start] = total
                stop += 1
            for turn in range(pairs[i]):
                if pairs[i] == n * (n - 1) / 2:
                    first, gap = turn % <int64_t>n, 1 + turn // <int64_t>n
                else:
                    first = floor(scattered(seeds[i] + turn, 1) * n)
                    gap = 1 + floor(scattered(seeds[i] + turn, 2) * (n - 1))
                out[0, done] = start + entry_of(&ends[0], stop - start, first)
                first += gap - n * (first + gap >= n)
                out[1, done] = start + entry_of(&ends[0], stop - start, first)
                done += 1
    return result


cdef inline double clipped(double x, double low, double high) noexcept nogil:
    x = x if x > low else low
    return x if x < high else high


def shares_between(const double[:, ::1] pairs, const double[::1] quantiles):
    """Return how much of each pair's unit interval lies between a quantile and its mirror.

    A column of `pairs` has the first value, the sum plus 1, the distribution's centre as a share of
    that, and a place among `quantiles`, which are interpolated.
    """
    check_shape(pairs.shape[0] == 4 and quantiles.shape[0] > 1)
    result = np.empty(pairs.shape[1])
    cdef double[::1] out = result
    cdef double zero = ZERO, one = ONE, last = quantiles.shape[0] - 1
    cdef double place, part, centre, low, high
    cdef Py_ssize_t i, row
    with nogil:
        for i in range(out.shape[0]):
            place = clipped(pairs[3, i], zero, last)
            row = min(<Py_ssize_t>place, quantiles.shape[0] - 2)
            out[i] = quantiles[row] + (place - row) * (quantiles[row + 1] - quantiles[row])
        for i in range(out.shape[0]):  # apart from the look-ups, so that it is vectorized
            part, centre = out[i], pairs[2, i]
            low, high = part * centre, (1 - part) * centre
            low = low / (low + (1 - part) * (1 - centre)) * pairs[1, i] - pairs[0, i]
            high = high / (high + part * (1 - centre)) * pairs[1, i] - pairs[0, i]
            out[i] = clipped(high, zero, one) - clipped(low, zero, one)
    return result
