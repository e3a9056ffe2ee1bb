# Estimators that clip x - centre to +-width: quasi-likelihood and Hampel's.
# Values are measured from an integer anchor, so a tiny width keeps its digits.

from libc.math cimport INFINITY, floor, log1p, sqrt
from libc.stdint cimport int64_t, uint64_t

from ..counting.common cimport Cell, cell_offset
from ..counting.tally cimport Histogram
from ..models.families.poisson cimport poisson_mass
from ..models.mass cimport Mass
from ..models.roots cimport find_root
from .scores cimport Score, Tuning

cdef enum:
    FEW_TERMS = 64  # a stretch of counts up to this is summed one by one


cdef struct Clipping:
    const Histogram* stream
    uint64_t anchor
    double tuning


cdef inline double from_anchor(uint64_t value, uint64_t anchor) noexcept nogil:
    if (value | anchor) >> 63 == 0:
        return <int64_t>(value - anchor)
    return <double>(value - anchor) if value >= anchor else -<double>(anchor - value)


cdef inline Score clip_score(
    double rate, double anchor, double centre, double width, bint mean_only
) noexcept nogil:
    # The moments of clip(X - anchor - centre, -width, width), for Poisson X.
    cdef double low = max(floor(centre - width), -anchor - 1), high = floor(centre + width)
    cdef double k = anchor + low, lead = rate - anchor, inside = 0, x, first, second
    cdef Mass lower = poisson_mass(max(k, 0.0), rate, 0), upper
    cdef double under = lower.below + lower.at if k >= 0 else 0
    cdef double at_low = lower.at if k >= 0 else 0
    cdef Score score = Score(0, 0, 0, width)
    cdef int j
    if high - low <= FEW_TERMS:
        upper.at, upper.above = lower.at, lower.above
        for j in range(1, <int>(high - low) + 1):
            if k + j > 0:
                upper.at *= rate / (k + j)
                upper.above -= upper.at
            x = (low + j) - centre
            score.mean += x * upper.at
            if not mean_only:
                score.square += x * x * upper.at
                score.covariance += x * ((low + j) - lead) * upper.at
    else:
        upper = poisson_mass(anchor + high, rate, 0)
        inside = 1 - under - upper.above
        first = rate * (at_low - upper.at)
        second = rate * (inside + (low + 1 - lead) * at_low - (high + 1 - lead) * upper.at)
        x = lead - centre
        score.mean = first + x * inside
        score.square = second + x * (2 * first + x * inside)
        score.covariance = second + x * first
    score.mean += width * (upper.above - under)
    if mean_only:
        return score
    score.square += width * width * (upper.above + under)
    score.covariance += width * rate * (upper.at + at_low)
    # No count lies under 0, so the lower clip may be out of reach.
    score.largest = max(width - score.mean, min(width, anchor + centre) + score.mean)
    return score


cdef inline double quasi_likelihood_gap(double rate, void* context) noexcept nogil:
    cdef const Clipping* clipping = <const Clipping*>context
    cdef const Histogram* stream = clipping.stream
    cdef double width = clipping.tuning * sqrt(rate), total = 0
    cdef double centre = rate - <double>clipping.anchor
    cdef Py_ssize_t i
    for i in range(stream.size):
        total += stream.counts[i] * min(
            max(from_anchor(stream.values[i], clipping.anchor) - centre, -width), width
        )
    return (clip_score(rate, clipping.anchor, centre, width, True).mean - total / stream.n) / width


cdef inline double huber_centre(
    const Histogram* stream, uint64_t anchor, double width
) noexcept nogil:
    # The lowest root of sum(clip(x - centre)) = 0. It lies within `width` of the
    # median, and the sum is linear between the points where a value enters or
    # leaves the clip. Values first..stop are inside it.
    cdef Py_ssize_t first = 0, stop
    cdef int64_t balance = stream.n, inside = 0
    cdef double total = 0, enters, leaves, event, x
    while from_anchor(stream.values[first], anchor) < -2 * width:
        balance -= 2 * stream.counts[first]
        first += 1
    stop = first
    while True:
        enters = leaves = INFINITY
        if stop < stream.size:
            enters = from_anchor(stream.values[stop], anchor) - width
        if first < stop:
            leaves = from_anchor(stream.values[first], anchor) + width
        event = min(enters, leaves)
        if inside and (event >= width or width * balance + total <= inside * event):
            return (width * balance + total) / inside
        if enters <= leaves:
            x = from_anchor(stream.values[stop], anchor)
            total += x * stream.counts[stop]
            inside += stream.counts[stop]
            balance -= stream.counts[stop]
            stop += 1
        else:
            x = from_anchor(stream.values[first], anchor)
            total -= x * stream.counts[first]
            inside -= stream.counts[first]
            balance -= stream.counts[first]
            first += 1


cdef inline double hampel_gap(double rate, void* context) noexcept nogil:
    cdef const Clipping* clipping = <const Clipping*>context
    cdef double width = clipping.tuning * rate
    cdef double centre = huber_centre(clipping.stream, clipping.anchor, width)
    return clip_score(rate, clipping.anchor, centre, width, True).mean / width


cdef inline double solve_clipped(
    const Histogram* stream, const Cell* cell, double tuning, bint hampel
) noexcept nogil:
    cdef Clipping clipping = Clipping(stream, cell.k, tuning)
    cdef double offset = cell_offset(cell)
    cdef double start = cell.k + offset + 1 / 6. if cell.k else log1p(2 * offset)
    if start == 0:
        return 0
    cdef double deviation = sqrt(start), width = tuning * (start if hampel else deviation)
    return find_root(
        hampel_gap if hampel else quasi_likelihood_gap, &clipping, start,
        1 / sqrt(width * width + start * min(start, 1.0)), min(deviation, start) / 2,
        0, INFINITY, 1e-13,
    )


cdef inline double quasi_likelihood_rate(
    const Histogram* stream, const Cell* cell, Tuning* tuning
) noexcept nogil:
    return solve_clipped(stream, cell, tuning.constant, False)


cdef inline double hampel_rate(
    const Histogram* stream, const Cell* cell, Tuning* tuning
) noexcept nogil:
    return solve_clipped(stream, cell, tuning.constant, True)


cdef inline Score quasi_likelihood_score(double rate, double c) noexcept nogil:
    return clip_score(rate, floor(rate), rate - floor(rate), c * sqrt(rate), False)


cdef inline Score hampel_score(double rate, double m) noexcept nogil:
    # Bisects for the centre at which the model's clipped mean is 0.
    cdef double width = m * rate, low = -1, high = 1, centre, anchor = floor(rate)
    cdef Mass mass = poisson_mass(anchor, rate, 0)
    anchor += mass.above > 0.5
    cdef double reach = min(width, 2.0)
    cdef int _
    for _ in range(56):
        centre = (low + high) / 2
        if clip_score(rate, anchor, centre * reach, width, True).mean > 0:
            low = centre
        else:
            high = centre
    return clip_score(rate, anchor, high * reach, width, False)
