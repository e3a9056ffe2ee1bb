"""Fits of streams whose values each have their own exposure.

terms.pxd has the estimating equation, and balance.pxd its root. Here are the estimate's variance
and the loop over the streams.
"""

import numpy as np

from libc.math cimport NAN, fabs
from libc.stdint cimport int64_t

from ..counting.common cimport (
    DEGREE, EXPOSED_AT_ONCE, QUARTERED, ExposedFit, Exposures, PoissonCell, check_shape, prefetch,
)
from ..counting.source cimport Scratch, current_simd
from ..models.families.negative_binomial cimport Range
from ..models.models cimport model_named
from .balance cimport solve_exposed
from .points cimport find_medians
from .terms cimport ORDERS, Bulk, Exposed, Point, bulk_series, poisson_median, set_dispersion

cdef enum:
    VALUES_AT_ONCE = 512  # as their room should stay in the first cache level

BULK_ORDERS, TABLE_DEGREE, QUARTERED_CELLS = ORDERS, DEGREE, QUARTERED

cdef Bulk any_bulk
BULK = np.asarray(<Bulk[:1]>&any_bulk).dtype

# Filled in order, each field holds its own column's number.
cdef ExposedFit columns = ExposedFit(0, 1, 2, 3)
FIT_COLUMNS = tuple(map(int, [columns.theta, columns.variance, columns.dispersion, columns.total]))


cdef inline bint is_solved(const ExposedFit* fit) noexcept nogil:
    return fit.theta == fit.theta  # it starts as NaN


cdef inline double noise_of(Point point) noexcept nogil:
    # The variance of a term.
    if point.k == 0:
        return point.offset / 2
    return 0.25 - (0.25 - point.offset * point.offset) * point.at


cdef double variance_at(const Exposed* stream, double theta, Point* points) noexcept nogil:
    cdef double noise = 0, slope = 0, a = stream.dispersion, e, mean, factor, unused
    cdef double lower, upper, inverse = 1 / theta
    cdef Point point
    cdef Py_ssize_t i
    if theta == 0 or (theta == 1 and stream.model.bounded):
        return 0
    if stream.table == NULL:
        find_medians(stream, theta, points)
    for i in range(stream.n):
        e = stream.e[i]
        point = points[i] if stream.table == NULL else poisson_median(stream, theta * e)
        lower, upper = (0.5 - point.offset) * point.k * inverse, 0.5 + point.offset
        if stream.model.bounded:
            upper *= (e - point.k) / (1 - theta)
        else:
            upper *= e * (1 + a * point.k) / (1 + a * theta * e) if a else e
        noise += -point.offset / 2 if stream.model.bounded and point.k == e else noise_of(point)
        slope += point.at * (lower + upper)
    if stream.bulk != NULL:
        mean, factor = theta * stream.bulk.unit, stream.bulk.unit / 2
        noise += bulk_series(stream.bulk.of_all, mean, a, &unused) / 2
        for i in range(1, ORDERS):
            slope += factor * stream.bulk.of_all[i]
            factor *= -a * mean
    return noise / slope / slope


cdef double likeliest(const Exposed* stream, double* variance) noexcept nogil:
    # By weighted means, which need one round unless there is a dispersion.
    cdef double theta = 0, last, events, exposure, weight
    cdef Py_ssize_t i
    cdef int _
    for _ in range(500):
        events = exposure = 0
        for i in range(stream.n):
            weight = 1 / (1 + stream.dispersion * theta * stream.e[i])
            events += weight * stream.x[i]
            exposure += weight * stream.e[i]
        last, theta = theta, events / exposure
        if stream.dispersion == 0 or fabs(theta - last) <= 1e-14 * theta:
            break
    variance[0] = theta * (1 - theta if stream.model.bounded else 1) / exposure
    return theta


cdef void fit_usual(
    const PoissonCell* table, Py_ssize_t tabled, const double[::1] values,
    const double[::1] exposure, const int64_t[::1] offsets, const double[:] dispersion,
    double* room, double[:, ::1] out,
) noexcept nogil:
    # Fits those Poisson streams that the vector code can, a few at a time.
    cdef Exposures batch[EXPOSED_AT_ONCE]
    cdef bint shared = exposure.shape[0] != values.shape[0]
    cdef Py_ssize_t index, first, n, held = 0, size = out.shape[0]
    cdef int count = 0
    for index in range(size):
        first, n = offsets[index], offsets[index + 1] - offsets[index]
        if n and dispersion[index] == 0:
            batch[count] = Exposures(
                &values[first], &exposure[0 if shared else first], n, <ExposedFit*>&out[index, 0]
            )
            count, held = count + 1, held + n + 3
        if count == EXPOSED_AT_ONCE or held >= VALUES_AT_ONCE or index == size - 1:
            current_simd().poisson_exposed(table, tabled, batch, count, room)
            count = held = 0


def fit_exposed(
    str name, str method, const double[::1] values, const double[::1] exposure,
    const int64_t[::1] offsets, const double[:] dispersion, const double[:, ::1] table,
    const Bulk[::1] bulk,
):
    """An `ExposedFit` for each stream of a named family, as rows of floats.

    Stream i is values[offsets[i]:offsets[i + 1]], less its NaNs. `exposure` is as long as
    `values`, or else as every stream. `method` is "umed" or "mle". `table` has rows of
    `PoissonCell`, and `bulk`, which may be None, an entry for each stream.
    """
    cdef Py_ssize_t size = offsets.shape[0] - 1, longest = 1, index, i, n
    cdef bint shared = exposure.shape[0] != values.shape[0]
    check_shape(size == dispersion.shape[0] and table.shape[1] * 8 == sizeof(PoissonCell))
    check_shape(bulk is None or bulk.shape[0] == size)
    for index in range(size):
        check_shape(0 <= offsets[index] <= offsets[index + 1] <= values.shape[0])
        check_shape(not shared or offsets[index + 1] - offsets[index] == exposure.shape[0])
        longest = max(longest, offsets[index + 1] - offsets[index])
    result = np.full((size, 4), NAN)
    cdef double[:, ::1] out = result
    cdef Scratch scratch = Scratch(8 * (10 * longest + 7 * (VALUES_AT_ONCE + 3)))
    cdef double* room = <double*>scratch.data
    cdef Point* points = <Point*>(room + 6 * longest)
    cdef const PoissonCell* cells = <const PoissonCell*>&table[0, 0]
    cdef Exposed stream = Exposed(
        model_named(name), 0, NULL, table.shape[0] - 1, 0, room, room + longest, Range(1, 1),
        room + 2 * longest, room + 3 * longest, room + 4 * longest,
        <Py_ssize_t*>(points + longest), NULL,
    )
    cdef bint by_mean = method == "mle"
    cdef bint usual = not by_mean and bulk is None and not stream.model.bounded
    cdef double total, theta, a
    cdef Py_ssize_t first
    cdef Exposures present
    cdef ExposedFit* fit
    with nogil:
        if usual:
            fit_usual(cells, stream.tabled, values, exposure, offsets, dispersion, room, out)
        for index in range(size):
            fit = <ExposedFit*>&out[index, 0]
            if is_solved(fit):
                continue
            first, n, total = offsets[index], 0, 0
            for i in range(offsets[index + 1] - first):
                if values[first + i] == values[first + i]:
                    stream.x[n] = values[first + i]
                    stream.e[n] = exposure[i if shared else first + i]
                    total += stream.e[n]
                    n += 1
            if bulk is not None:
                stream.bulk = &bulk[index]
                total += stream.bulk.unit * stream.bulk.of_all[1]
            if total == 0 or dispersion[index] != dispersion[index]:
                continue
            if usual and dispersion[index] == 0 and n < offsets[index + 1] - first:
                present = Exposures(stream.x, stream.e, n, fit)
                current_simd().poisson_exposed(cells, stream.tabled, &present, 1, stream.rises)
                if is_solved(fit):
                    continue
            stream.n = n
            a = 0 if stream.model.bounded else dispersion[index]
            stream.table = NULL
            if a == 0 and not stream.model.bounded:
                stream.table = cells
            set_dispersion(&stream, a)
            theta = likeliest(&stream, &fit.variance) if by_mean else solve_exposed(&stream)
            if theta == theta and not by_mean:
                fit.variance = variance_at(&stream, theta, points)
            fit.theta, fit.dispersion, fit.total = theta, stream.dispersion, total
    return result


cdef inline void add_line(const double* source, double* target) noexcept nogil:
    cdef double sums[8]
    cdef int j
    for j in range(8):
        sums[j] = source[j] + target[j]
    for j in range(8):
        target[j] = sums[j]


def add_powers(
    const int64_t[::1] rows, const int64_t[::1] columns, const double[::1] values,
    const double[:, ::1] powers, double[:, ::1] sums,
):
    """For each entry that is not 0, add its row of `powers` to its column's row of `sums`."""
    check_shape(rows.shape[0] == columns.shape[0] == values.shape[0])
    check_shape(powers.shape[1] == sums.shape[1] and sums.shape[1] % 8 == 0)
    cdef Py_ssize_t i, j, orders = sums.shape[1], last = values.shape[0] - 1
    cdef bint inside = True
    cdef size_t ahead
    cdef const double* source
    cdef double* target
    with nogil:
        for i in range(values.shape[0]):
            inside = 0 <= rows[i] < powers.shape[0] and 0 <= columns[i] < sums.shape[0]
            if not inside:
                break
            if values[i] != 0:
                source, target = &powers[rows[i], 0], &sums[columns[i], 0]
                ahead = <size_t>&sums[0, 0] + 8 * <size_t>orders * columns[min(i + 12, last)]
                for j in range(0, orders, 8):
                    prefetch(<char*>(ahead + 8 * j))
                    add_line(source + j, target + j)
    check_shape(inside)
