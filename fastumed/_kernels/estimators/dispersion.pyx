"""The negative binomial fit: a mean and a dispersion from a stream's `Quartiles`.

Most streams go to the vector solver, in order of size so that a group's lanes finish
together. Those with a median of 0, and those that it gives up on, go to spread.pxd.
Outliers that reach the upper quartile blow the fit up; `is_contradicted` notices.
"""

import numpy as np

cimport cython
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memset

from ..counting.common cimport (
    BATCH, Cell, Quartiles, Ranges, cell_offset, check_shape, highest_bit,
)
from ..counting.source cimport Scratch, current_simd
from ..models.mass cimport Mass, Model
from ..models.models cimport model_named
from ..models.solver cimport solve
from .spread cimport (
    FAR_FROM_POISSON, FARTHEST, FEWEST, FEWEST_EVENTS, HARMLESS, Target, find_dispersion,
    is_crowded, stepped_down,
)

cdef enum:
    SIZES = 66  # the classes of `size_class`, and one more for their ends
    REMEMBERED = 4096  # fits of low counts

FARTHEST_MEAN, HARMLESS_DISPERSION, STEP_DOWN = FARTHEST, HARMLESS, stepped_down(1)

cdef const Model* model = model_named("negative-binomial")


cdef struct Fitted:
    double mean
    double dispersion


cdef struct Entry:
    Quartiles stream
    Fitted fitted


cdef inline double position(const Cell* cell, double level) noexcept nogil:
    # The uniform quantile at a level, less k - 1/2.
    return (level * cell.n - cell.below) / cell.equal


cdef inline double spread_of(const Cell* low, const Cell* high, double level) noexcept nogil:
    return <double>(high.k - low.k) + (position(high, level) - position(low, 0.25))


cdef Fitted match_spread(const Cell* median, double spread, double level) noexcept nogil:
    cdef Target target
    cdef int steps
    target.model, target.k, target.offset = model, median.k, cell_offset(median)
    target.spread, target.levels[0], target.levels[1] = spread, 0.25, level
    cdef double dispersion = find_dispersion(&target)
    return Fitted(solve(model, target.k, target.offset, dispersion, &steps), dispersion)


cdef inline double chance_between(uint64_t first, uint64_t last, Fitted fit) noexcept nogil:
    cdef Mass low = model.mass(first, fit.mean, fit.dispersion)
    cdef Mass high = low if first == last else model.mass(last, fit.mean, fit.dispersion)
    return max(low.above - high.above, 0.0) + low.at


cdef bint is_contradicted(const Quartiles* stream, Fitted fit, double rate) noexcept nogil:
    # Whether the values from the lower quartile to the median are far more than the fit allows.
    # Beside a median of 0, the same is asked of the values that are not 0, and of the ones.
    cdef const Cell* low = &stream.lower
    cdef const Cell* high = &stream.median if stream.median.k else &stream.upper
    cdef double n = high.n, seen = high.below + high.equal - (low.below if low.k else low.equal)
    cdef bint is_suspect = stream.median.k and fit.mean > FAR_FROM_POISSON * rate
    if not fit.mean == fit.mean:
        return True
    if fit.dispersion == 0:
        return False
    if stream.median.k == 0:
        if low.k == 1 and is_crowded(low.equal, n * chance_between(1, 1, fit), False, True):
            return True
    elif is_plain(stream):
        return False
    cdef double expected = n * chance_between(low.k + (low.k == 0), high.k, fit)
    return is_crowded(seen, expected, is_suspect, high.k <= 2)


cdef inline bint is_plain(const Quartiles* stream) noexcept nogil:
    # A fit spreads a quarter of its mass over less than half its range under the median. So
    # the lower cells, if their share is no more than this, hold at least half their due.
    cdef const Cell* low = &stream.lower
    cdef const Cell* median = &stream.median
    cdef double seen = median.below + median.equal - (low.below if low.k else low.equal) - 1
    cdef double width = median.k - (low.k + (low.k == 0)) + 1, reach = stream.upper.k - low.k + 1
    return max(seen, 1.0) * reach <= 0.9 * median.n * width


cdef Fitted uncontradicted(const Quartiles* stream, Fitted fit, double rate) noexcept nogil:
    # The fit, or if it is contradicted that of the lower half alone.
    if not is_contradicted(stream, fit, rate):
        return fit if fit.dispersion else Fitted(rate, 0)
    if stream.median.k == 0:
        return Fitted(rate, 0)
    cdef Fitted lower = match_spread(
        &stream.median, spread_of(&stream.lower, &stream.median, 0.5), 0.5
    )
    if lower.dispersion > fit.dispersion and fit.mean == fit.mean:
        return fit
    return lower if lower.dispersion and lower.mean == lower.mean else Fitted(rate, 0)


cdef Fitted settled(const Quartiles* stream, Fitted fit, double rate) noexcept nogil:
    # With the dispersion lowered until the mean is not far above the upper cell.
    cdef const Cell* median = &stream.median
    cdef double limit = FARTHEST * <double>max(stream.upper.k, median.k)
    cdef int steps
    fit = uncontradicted(stream, fit, rate)
    while fit.dispersion > HARMLESS and fit.mean > limit:
        fit.dispersion = stepped_down(fit.dispersion)
        fit.mean = solve(model, median.k, cell_offset(median), fit.dispersion, &steps)
    return fit


cdef Fitted fit_slowly(const Quartiles* stream, double rate, Entry* memo) noexcept nogil:
    # Low counts, which come here most, repeat their cells often.
    cdef const Cell* median = &stream.median
    cdef uint64_t mixed = (
        median.equal * 0x9E3779B1ULL + stream.lower.equal * 0x85EBCA77ULL
        + stream.upper.k * 0x165667B1ULL
        + stream.upper.equal * 0xC2B2AE3DULL + stream.upper.below * 0x27D4EB2FULL
    )
    cdef Entry* entry = memo + (mixed >> 16) % REMEMBERED
    if memcmp(&entry.stream, stream, sizeof(Quartiles)) == 0:
        return entry.fitted
    cdef double level = 0.75 if median.k else 0.5 + 0.5 * median.equal / median.n
    cdef const Cell* low = &stream.lower if median.k else median
    cdef Fitted fit = Fitted(NAN, NAN)
    if stream.upper.equal:
        fit = match_spread(median, spread_of(low, &stream.upper, level), level)
    entry.stream, entry.fitted = stream[0], settled(stream, fit, rate)
    return entry.fitted


cdef inline int size_class(const Quartiles* stream, bint repeats) noexcept nogil:
    # 0 is for streams that the vector solver does not take.
    if repeats or stream.median.n < FEWEST or not (stream.median.equal and stream.upper.equal):
        return 0
    return highest_bit(stream.median.k) + 1 if 0 < stream.median.k < 1ULL << 40 else 0


cdef inline bint is_repeat(const Quartiles* streams, Py_ssize_t i) noexcept nogil:
    # As many of a moving window's are.
    return i > 0 and memcmp(streams + i, streams + i - 1, sizeof(Quartiles)) == 0


cdef void fit_in_vectors(
    const Quartiles* streams, const Py_ssize_t* places, int count, double* mean, double* dispersion,
) noexcept nogil:
    # Leaves the dispersion NaN, and the mean as it was, where it fails.
    cdef Ranges ranges
    cdef const Quartiles* stream
    cdef Fitted fit
    cdef int j
    for j in range(count):
        stream = streams + places[j]
        ranges.median[j] = stream.median.k + min(position(&stream.median, 0.5), 1 - 1e-13)
        ranges.rate[j] = mean[places[j]]
        ranges.range[j] = spread_of(&stream.lower, &stream.upper, 0.75)
    current_simd().match_ranges(&ranges, count)
    for j in range(count):
        if ranges.mean[j] == ranges.mean[j]:
            fit = Fitted(ranges.mean[j], ranges.dispersion[j])
            fit = settled(streams + places[j], fit, ranges.rate[j])
            mean[places[j]], dispersion[places[j]] = fit.mean, fit.dispersion


@cython.final
@cython.auto_pickle(False)
cdef class KnownFits:
    """The fits of low counts that one thread has met, which recur from block to block.

    Without them, the benchmark of 8,000 rows at a mean of 0.01 takes 1.8 times as long.
    """

    cdef Entry entries[REMEMBERED]


def fit_dispersions(
    const int64_t[:, :, ::1] quartiles, double[::1] mean, double[::1] dispersion, KnownFits known
):
    """Write each stream's `dispersion`, and its `mean`, which comes in as its Poisson rate.

    `known` may be None.
    """
    cdef Py_ssize_t i, size = quartiles.shape[0]
    check_shape(size == mean.shape[0] == dispersion.shape[0] > 0)
    check_shape(quartiles.shape[1] == 3 and quartiles.shape[2] == 4)
    cdef const Quartiles* streams = <const Quartiles*>&quartiles[0, 0, 0]
    cdef Scratch scratch = Scratch(REMEMBERED * sizeof(Entry) + size * (sizeof(Py_ssize_t) + 1))
    cdef Entry* memo = <Entry*>scratch.data
    cdef Py_ssize_t* places = <Py_ssize_t*>(memo + REMEMBERED)
    cdef char* classes = <char*>(places + size)
    cdef Py_ssize_t ends[SIZES]
    cdef const Cell* median
    cdef bint cleared = known is not None
    if cleared:
        memo = known.entries
    cdef Fitted fit
    with nogil:
        memset(ends, 0, sizeof(ends))
        for i in range(size):
            classes[i], dispersion[i] = size_class(streams + i, is_repeat(streams, i)), NAN
            ends[classes[i] + 1] += 1
        for i in range(1, SIZES):
            ends[i] += ends[i - 1]
        for i in range(size):
            places[ends[<int>classes[i]]] = i
            ends[<int>classes[i]] += 1
        i = ends[0]
        while i < size:
            fit_in_vectors(streams, places + i, min(size - i, BATCH), &mean[0], &dispersion[0])
            i += BATCH
        for i in range(size):
            median = &streams[i].median
            if dispersion[i] == dispersion[i] or not (median.equal and mean[i] == mean[i]):
                continue
            if is_repeat(streams, i):
                fit = Fitted(mean[i - 1], dispersion[i - 1])
            elif median.n < FEWEST or (median.k == 0 and median.n - median.equal < FEWEST_EVENTS):
                fit = Fitted(mean[i], 0)
            else:
                if not cleared:
                    memset(memo, 0, REMEMBERED * sizeof(Entry))
                    cleared = True
                fit = fit_slowly(streams + i, mean[i], memo)
            mean[i], dispersion[i] = fit.mean, fit.dispersion


def plainly_pass(
    const int64_t[:, :, ::1] quartiles, const double[::1] values, double reach, bint lower
):
    """Which values lie too near their stream's median to be flagged, whatever its fit is.

    That is at most `reach` interquartile ranges over it, and if `lower` is tested, not
    far under it. Every fit has the stream's median, and one that is not contradicted at
    least its range.
    """
    check_shape(quartiles.shape[0] == values.shape[0])
    check_shape(quartiles.shape[1] == 3 and quartiles.shape[2] == 4)
    result = np.empty(values.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    cdef const Quartiles* stream
    cdef double median, spread
    cdef Py_ssize_t i
    with nogil:
        for i in range(values.shape[0]):
            stream, spread = <const Quartiles*>&quartiles[i, 0, 0], 0
            median = stream.median.k
            if size_class(stream, False) and is_plain(stream):
                spread = spread_of(&stream.lower, &stream.upper, 0.75)
                spread = min(spread, 10 * median)
            out[i] = not stream.median.equal or not (
                values[i] > median + reach * spread
                or (lower and values[i] * (median + spread) < median * median)
            )
    return result.view(bool)
