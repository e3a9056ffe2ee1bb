"""Bounds on moving fits with exposure, for far less than the fits cost.

Each term of the estimating equation lies between two straight ramps in the model's median, so the
ramps' roots bracket the fit's. A window keeps a *probe* on each side, a little further out, with
the sum of its ramps there. That sum changes by two terms a step, and a new probe is needed only
when it crosses over. That is rarer the longer the window, so the cost does not grow with it.
docs/explanations/bounds.md derives the constants.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from ..counting.common cimport check_shape
from ..counting.ordering cimport select
from ..counting.source cimport Scratch, current_simd
from ..models.families.negative_binomial cimport gamma_median
from .terms cimport OVER, UNDER

cdef enum:
    MOST_PROBE_STEPS = 60  # a guard; the bracket's outer end then serves as the probe

cdef double LEAST_EFFICIENCY = 0.3  # of umed, at about half of its limit
cdef double EARLY_START = 0.4, EARLIEST_START = 0.6, LATE_START = 0.27  # of a ramp, under its count
cdef double STEEPEST_ZERO = 0.76  # the slope of a zero's term, with a margin
# In roots of the window's length. Wider probes are placed less often, and settle fewer flags.
cdef double MEDIAN_MARGIN = 0.25
cdef double SLIDING_ERROR = 1e-6  # more than rounding adds to a sum while its window slides

UNDER_MEDIAN, OVER_MEDIAN, EFFICIENCY = UNDER, OVER, LEAST_EFFICIENCY


# The rows of the result. They are the fields of the estimators' `FitBounds`.
cdef enum:
    LOWEST
    HIGHEST
    NARROW
    WIDE
    WORTH
    USUAL


cdef struct Series:
    const double* x
    const double* e
    double* starts[2]  # of the ramps over the terms, and of those under them
    double* slopes[2]
    Py_ssize_t first  # of the window
    Py_ssize_t stop


cdef struct Window:
    double n
    double events
    double roots  # the sum of the exposures' square roots, and that of their cubes
    double cubes
    double medians[2]  # the probes, low and high
    double sums[2]


cdef inline bint is_present(const Series* series, Py_ssize_t i) noexcept nogil:
    return (series.x[i] >= 0) & (series.e[i] > 0)


cdef void lay_ramps(Series* series, Py_ssize_t length, double a, bint trials) noexcept nogil:
    # A zero's term starts half way up, and is curved.
    cdef double early = EARLY_START if a <= 1 else EARLIEST_START
    cdef double steepest = max(STEEPEST_ZERO, 0.5 / gamma_median(a).least)
    cdef double x, e, inverse
    cdef Py_ssize_t i
    for i in range(length):
        x, e = series.x[i], series.e[i] + (1 / 3. if trials else 0)
        inverse = 1 / e
        series.slopes[0][i] = e if x else e * steepest
        series.slopes[1][i] = e if x else series.e[i] / 2
        series.starts[0][i] = (x - early if x else -0.5 / steepest) * inverse
        series.starts[1][i] = (x - LATE_START) * inverse if x else -1 / series.e[i]
        if trials and x == series.e[i]:
            series.slopes[1][i] = 0
        if not is_present(series, i):
            series.starts[0][i] = series.starts[1][i] = 0
            series.slopes[0][i] = series.slopes[1][i] = 0


cdef inline double ramps_at(const Series* series, int side, double median) noexcept nogil:
    return current_simd().sum_ramps(
        series.starts[side] + series.first, series.slopes[side] + series.first,
        series.stop - series.first, median,
    )


cdef void place_probe(const Series* series, Window* window, int side) noexcept nogil:
    # The ramps sum to a little under n / 2 at the low probe, and a little over at the high one.
    cdef double margin = MEDIAN_MARGIN * sqrt(min(window.n, 2 * window.events + 1))
    cdef double wanted = window.n / 2 + (margin if side else -margin)
    cdef double reach = 1 + 0.5 / sqrt(window.n)
    cdef double low = 0, high = INFINITY, under = 0, over = 0, total, median = window.medians[side]
    cdef int _
    if side == 0 and ramps_at(series, 0, 0) >= wanted:
        window.medians[0] = 0
        window.sums[0] = -INFINITY if window.events == 0 else ramps_at(series, 0, 0)
        return
    if not 0 < median < 1e300:
        median = window.n / (window.roots * window.roots) * (window.events + 1)
    for _ in range(MOST_PROBE_STEPS):
        total = ramps_at(series, side, median) - wanted
        if total >= 0:
            high, over = median, total
        else:
            low, under = median, total
        # A probe need only be near its margin, as its own sum is what is kept.
        if -0.3 * margin < total < 0.3 * margin:
            break
        if high - low < 1e-3 * low / sqrt(window.n):
            median = high if side else low
            break
        if low == 0 or high == INFINITY:
            median = median / reach if total >= 0 else median * reach
            reach = min(reach * reach, 1e9)
        elif high > 2 * low:
            median = sqrt(low) * sqrt(high)
        else:  # by false position, kept a tenth of the bracket from its ends
            median = low + (high - low) * (0.1 + 0.8 * under / (under - over))
    else:
        median = min(high, 1e300) if side else low
    window.medians[side], window.sums[side] = median, ramps_at(series, side, median)
    if side and median == 1e300:
        window.sums[1] = INFINITY


cdef inline void count(
    const Series* series, Window* window, Py_ssize_t i, double sign
) noexcept nogil:
    # Adds a value to the window's sums, or with a sign of -1 takes it away.
    cdef double root = sqrt(series.e[i]), term
    cdef int end
    if not is_present(series, i):
        return
    window.n += sign
    window.events += sign * (series.x[i] > 0)
    window.roots += sign * root
    window.cubes += sign * root * series.e[i]
    if sign < 0 and root > 30 * window.roots:  # what is left of the sums may be rounding errors
        window.roots = NAN
    for end in range(2):
        term = (window.medians[end] - series.starts[end][i]) * series.slopes[end][i]
        window.sums[end] += sign * min(max(term, 0.0), 1.0)


cdef void slide(
    Series* series, Py_ssize_t lead, Py_ssize_t length, Py_ssize_t width, double fewest, double a,
    double* out,
) noexcept nogil:
    # Writes a row for each entry from `lead` on.
    cdef Window window
    cdef Py_ssize_t t, i, age = 4 * width
    cdef bint is_stale
    window.n = window.events = window.roots = window.cubes = 0
    window.medians[0] = window.medians[1] = window.sums[0] = window.sums[1] = 0
    for t in range(length):
        count(series, &window, t, 1)
        if t >= width:
            count(series, &window, t - width, -1)
        if t < lead:
            continue
        series.first, series.stop, age = max(t + 1 - width, 0), t + 1, age + 1
        out[LOWEST] = out[HIGHEST] = out[WORTH] = out[USUAL] = NAN
        out[NARROW] = out[WIDE] = a
        if window.n >= fewest:
            is_stale = age > width or not window.roots > 0
            if is_stale:
                window.roots = window.cubes = 0
                for i in range(series.first, series.stop):
                    if is_present(series, i):
                        window.roots += sqrt(series.e[i])
                        window.cubes += sqrt(series.e[i]) * series.e[i]
            if (
                is_stale or window.sums[1] < window.n / 2 + SLIDING_ERROR
                or (window.sums[0] > window.n / 2 - SLIDING_ERROR and window.medians[0] > 0)
                or (window.sums[0] == -INFINITY and window.events > 0)
            ):
                place_probe(series, &window, 0)
                place_probe(series, &window, 1)
                age *= not is_stale
            out[LOWEST], out[HIGHEST] = window.medians[0], window.medians[1]
            out[WORTH] = LEAST_EFFICIENCY * window.roots * window.roots / window.n
            out[USUAL] = window.cubes / window.roots
        out += 6


def window_bounds(
    const double[::1] values, const double[::1] exposure, Py_ssize_t lead, Py_ssize_t width,
    Py_ssize_t fewest, double dispersion, bint trials, double[:, ::1] out,
):
    """Write the bounds for the windows of one series that end from `lead` on."""
    cdef Py_ssize_t length = values.shape[0]
    check_shape(length == exposure.shape[0] == lead + out.shape[0] and out.shape[1] == 6)
    check_shape(0 <= lead < length and width > 0 and fewest > 0)
    cdef Scratch scratch = Scratch(8 * 4 * length)
    cdef double* room = <double*>scratch.data
    cdef Series series
    series.x, series.e = &values[0], &exposure[0]
    series.starts[0], series.starts[1] = room, room + length
    series.slopes[0], series.slopes[1] = room + 2 * length, room + 3 * length
    with nogil:
        lay_ramps(&series, length, dispersion, trials)
        slide(&series, lead, length, width, fewest, dispersion, &out[0, 0])


def member_bounds(
    const double[:, :] values, const double[:, :] exposure, const int64_t[:, ::1] members,
    bint trials, double[:, :, :] out,
):
    """Write to out[t, s] the bounds for values[members[t], s], but for the dispersion's two.

    So few values need no probes: the fit lies between the medians of its ramps' ends.
    """
    cdef Py_ssize_t size = members.shape[1], width = values.shape[1], t, s, j, n, row, below, equal
    check_shape(values.shape[0] == exposure.shape[0] and width == exposure.shape[1] == out.shape[1])
    check_shape(members.shape[0] == out.shape[0] and out.shape[2] == 6)
    check_shape(np.max(members, initial=-1) < values.shape[0])
    cdef Scratch scratch = Scratch(24 * (size + 1))
    cdef double* ends = <double*>scratch.data
    cdef uint64_t* keys = <uint64_t*>scratch.data
    cdef double x, e, inverse, root, roots, cubes, extra = 1 / 3. if trials else 0
    cdef uint64_t key
    cdef int end
    with nogil:
        for t in range(members.shape[0]):
            for s in range(width):
                n, roots, cubes = 0, 0, 0
                for j in range(size):
                    row = members[t, j]
                    if row >= 0 and values[row, s] >= 0 and exposure[row, s] > 0:
                        x, e = values[row, s], exposure[row, s]
                        inverse, root = 1 / (e + extra), sqrt(e)
                        ends[n] = max(x - UNDER, 0.0) * inverse
                        ends[size + n] = (x + OVER) * inverse
                        n, roots, cubes = n + 1, roots + root, cubes + root * e
                out[t, s, LOWEST] = out[t, s, HIGHEST] = NAN
                for end in range(2 * (n > 0)):
                    key = select(
                        keys + end * size, keys + 2 * size, n, (n + 1) // 2, &below, &equal
                    )
                    memcpy(&out[t, s, end], &key, 8)
                out[t, s, WORTH] = LEAST_EFFICIENCY * roots * roots / n
                out[t, s, USUAL] = cubes / roots
