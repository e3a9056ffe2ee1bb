# The MT estimator: the bisquare centre s of sqrt(x), then the rate that has it.

from libc.math cimport ceil, fabs, floor, sqrt
from libc.stdint cimport int64_t

from ..counting.common cimport Cell
from ..counting.tally cimport Histogram
from ..models.densities cimport poisson_pmf
from ..models.roots cimport find_root
from .scores cimport Score, Tuning

cdef enum:
    GRID = 8  # steps of the search in one bisquare radius
    LARGE_ROOT = 128  # from here, rate - s**2 is extrapolated in 1 / s**2


cdef struct Bisquare:
    const double* roots
    const int64_t* counts
    Py_ssize_t size
    double c
    double height  # of the sum of weights, at the last point tried
    double other  # the rate or the centre, whichever is held fixed


cdef inline double psi(double distance, double c) noexcept nogil:
    cdef double u = distance / c, weight = max(1 - u * u, 0.0)
    return u * weight * weight


cdef inline double downhill(double s, void* context) noexcept nogil:
    # Positive where the sum of weights, 1 - rho, falls as s grows.
    cdef Bisquare* window = <Bisquare*>context
    cdef double u, weight, pull = 0, height = 0, scale = 1 / window.c
    cdef Py_ssize_t i
    for i in range(window.size):
        u = (s - window.roots[i]) * scale
        weight = max(1 - u * u, 0.0)
        pull += window.counts[i] * weight * weight * u
        height += window.counts[i] * weight * weight * weight
    window.height = height
    return pull


cdef inline double bisquare_centre(
    const Histogram* stream, const double* roots, double median, double c
) noexcept nogil:
    # The highest peak of the sum of weights. A grid finds the peaks, and skips
    # wherever the values in reach weigh less than a height already seen.
    cdef Bisquare window = Bisquare(roots, stream.counts, stream.size, c, 0, 0)
    cdef double step = c / GRID, s = roots[0], centre = median, peak, slope, height
    cdef double last_s = s, last_slope = -1, last_height = 0, best = 0, to_beat
    cdef Py_ssize_t first = 0, stop = 0
    cdef int64_t in_reach = 0
    downhill(median, &window)
    to_beat = window.height * (1 - 1e-9)
    while True:
        while stop < stream.size and roots[stop] <= s + c + 2 * step:
            in_reach += stream.counts[stop]
            stop += 1
        while first < stop and roots[first] < s - c - 2 * step:
            in_reach -= stream.counts[first]
            first += 1
        if in_reach < to_beat:
            if stop == stream.size:
                return centre
            s, last_slope = max(s + step, roots[stop] - c - step), 0
            continue
        window = Bisquare(roots + first, stream.counts + first, stop - first, c, 0, 0)
        slope = downhill(s, &window)
        height = window.height
        # The curvature bounds how far a peak can rise between two grid points.
        if last_slope < 0 <= slope and (
            max(height, last_height) + 0.75 * in_reach / (GRID * GRID) >= to_beat
        ):
            peak = s
            if slope > 0 and s > last_s:
                peak = find_root(
                    downhill, &window, s - step * slope / (slope - last_slope),
                    (slope - last_slope) / step, step, last_s, s, 1e-14,
                )
            if window.height > best * (1 + 1e-12):
                centre, best = peak, window.height
                to_beat = max(to_beat, best * (1 - 1e-9))
        last_s, last_slope, last_height = s, slope, height
        s += step


cdef inline Score bisquare_moments(double rate, double s, double c) noexcept nogil:
    cdef double reach = 10 * sqrt(rate) + 30, value
    cdef double k = ceil(max(max(s - c, 0.0) * (s - c), rate - reach))
    cdef double last = min((s + c) * (s + c), rate + reach), p = poisson_pmf(k, rate)
    cdef Score score = Score(0, 0, 0, 0)
    while k <= last:
        value = psi(sqrt(k) - s, c)
        score.mean += p * value
        score.square += p * value * value
        score.covariance += p * value * (k - rate)
        k += 1
        p *= rate / k
    return score


cdef inline double pull_at_rate(double rate, void* context) noexcept nogil:
    return bisquare_moments(rate, (<Bisquare*>context).other, (<Bisquare*>context).c).mean


cdef inline double pull_at_centre(double s, void* context) noexcept nogil:
    return -bisquare_moments((<Bisquare*>context).other, s, (<Bisquare*>context).c).mean


cdef inline double rate_excess(double s, double c) noexcept nogil:
    # rate - s**2, which lies in [0, 1]; a wider bracket has false roots.
    cdef Bisquare fixed = Bisquare(NULL, NULL, 0, c, 0, s)
    return find_root(
        pull_at_rate, &fixed, s * s + min(s, 0.2), 0.35 / (c * max(s, 0.5)), 0.5,
        s * s, s * s + 1, 1e-13,
    ) - s * s


cdef inline double mt_rate(
    const Histogram* stream, const Cell* cell, Tuning* tuning
) noexcept nogil:
    cdef double c = tuning.constant, s
    cdef Py_ssize_t i
    for i in range(stream.size):
        tuning.scratch[i] = sqrt(stream.values[i])
    s = bisquare_centre(stream, tuning.scratch, sqrt(cell.k), c)
    if not s > LARGE_ROOT:
        return s * s + rate_excess(s, c) if s > 0 else s
    if tuning.excess == 0:
        tuning.excess = rate_excess(LARGE_ROOT, c)
        tuning.excess_trend = (rate_excess(LARGE_ROOT / 2., c) - tuning.excess) / 3
    return s * s + tuning.excess + tuning.excess_trend * (LARGE_ROOT * LARGE_ROOT / (s * s) - 1)


cdef inline Score mt_score(double rate, double c) noexcept nogil:
    # Past LARGE_ROOT the shape no longer changes, and only the scale grows.
    cdef double capped = min(rate, <double>(LARGE_ROOT * LARGE_ROOT)), peak
    cdef Bisquare fixed = Bisquare(NULL, NULL, 0, c, 0, capped)
    cdef double s = find_root(
        pull_at_centre, &fixed, min(capped, sqrt(max(capped - 0.2, capped / 2))),
        0.7 / c, 0.5, sqrt(max(capped - 1, 0.0)), sqrt(capped), 1e-13,
    )
    cdef Score score = bisquare_moments(capped, s, c)
    cdef int side, up
    for side in range(-1, 2, 2):
        peak = max(s + side * c / sqrt(5), 0.0)
        for up in range(2):
            score.largest = max(score.largest, fabs(psi(sqrt(floor(peak * peak) + up) - s, c)))
    score.covariance *= sqrt(rate / capped)
    return score
