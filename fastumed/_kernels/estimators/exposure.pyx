"""Fits of streams whose values each have their own exposure.

terms.pxd has the estimating equation, and balance.pxd its root. Here are the estimate's
variance and the search for a dispersion.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, ceil, expm1, fabs, floor, log1p, sqrt
from libc.stdint cimport int64_t

from ..counting.common cimport (
    BATCH, DEGREE, EXPOSED_AT_ONCE, QUARTERED, Exposures, Points, PoissonCell, check_shape,
    prefetch,
)
from ..counting.source cimport Scratch, current_simd
from ..models.mass cimport Mass
from ..models.models cimport model_named, quantile, rough_normal_quantile
from ..models.roots cimport find_root
from .balance cimport solve_exposed
from .spread cimport FARTHEST, FEWEST, FEWEST_EVENTS, HARMLESS, is_crowded, stepped_down
from .terms cimport ORDERS, Exposed, Point, bulk_series, mass_of, poisson_median

cdef enum:
    VALUES_AT_ONCE = 512  # as their room should stay in the first cache level
    WIDEST = 40  # dispersion that is tried

BULK_ORDERS, TABLE_DEGREE, QUARTERED_CELLS = ORDERS, DEGREE, QUARTERED


cdef Point point_singly(
    const Exposed* stream, double level, double theta, double e, double guess
) noexcept nogil:
    cdef Mass mass
    cdef bint trials = stream.model.bounded
    cdef double k = quantile(
        stream.model, level, False, theta if trials else theta * e,
        e if trials else stream.dispersion, guess, &mass,
    )
    cdef double offset = (level * mass.above - (1 - level) * mass.below) / mass.at + (level - 0.5)
    return Point(k, min(max(offset, -0.5), 0.5), mass.at)


cdef void find_points(const Exposed* stream, double level, double theta, Point* out) noexcept nogil:
    # Writes each value's model's uniform quantile at a level.
    cdef double z = rough_normal_quantile(level), a = stream.dispersion, mean, spread, root, t, e
    cdef double below[BATCH]
    cdef double at[BATCH]
    cdef Py_ssize_t owners[BATCH]
    cdef Py_ssize_t i = 0
    cdef int count = 0, kept, j, turns = 0
    cdef Points points
    while i < stream.n or count:
        if count == 0:
            turns = 0
            while i < stream.n and count < BATCH:
                mean = theta * stream.e[i]
                spread = min(a + 1 / (mean + 1), 4.0)
                root = max(1 - spread / 9 + z * sqrt(spread) / 3, 0.0)
                points.k[count] = floor(mean * root * root * root + 0.5)
                points.mean[count], points.dispersion[count], owners[count] = mean, a, i
                count, i = count + 1, i + 1
        for j in range(count, min(count + 8, BATCH)):
            points.k[j], points.mean[j], points.dispersion[j] = 0, 1, 0
        if not stream.model.bounded:
            current_simd().masses(&points, count, below, at)
        kept, turns = 0, turns + 1
        for j in range(count):
            t = NAN if stream.model.bounded else (level - below[j]) / at[j]
            if 0 < t <= 1 and points.mean[j] > 1e-3:
                out[owners[j]] = Point(points.k[j], t - 0.5, at[j])
            elif turns < 6 and fabs(t) < 2 + points.k[j] and not 0 < t <= 1:
                points.k[kept] = max(points.k[j] + ceil(t) - 1, 0.0)
                points.mean[kept], owners[kept] = points.mean[j], owners[j]
                kept += 1
            else:
                e = stream.e[owners[j]]
                out[owners[j]] = point_singly(stream, level, theta, e, points.k[j])
        count = kept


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
        find_points(stream, 0.5, theta, points)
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
        mean, factor = theta * stream.bulk[1], stream.bulk[1] / 2
        noise += bulk_series(stream.bulk + 2 + ORDERS, mean, a, &unused) / 2
        for i in range(1, ORDERS):
            slope += factor * stream.bulk[2 + ORDERS + i]
            factor *= -a * mean
    return noise / slope / slope


cdef struct Widening:
    Exposed* stream
    Point* points
    double levels[2]
    double scale


cdef double shift_to(const Exposed* stream, const Point* points, double level) noexcept nogil:
    # The least d at which a share `level` of the spread values lies under their points plus d.
    cdef double* gaps = stream.room
    cdef double low = INFINITY, high = -INFINITY, d = 0, total, inside, part
    cdef double wanted = level * stream.n
    cdef Py_ssize_t i, n = stream.n, kept
    for i in range(n):
        gaps[i] = (stream.x[i] - points[i].k) - points[i].offset - 0.5
        low, high = min(low, gaps[i]), max(high, gaps[i] + 1)
    while True:
        total = inside = kept = 0
        for i in range(n):
            if gaps[i] + 1 <= low:
                wanted -= 1
            elif gaps[i] < high:
                gaps[kept] = gaps[i]
                kept += 1
                inside += gaps[i] <= low and high <= gaps[i] + 1
        n, d = kept, (low + high) / 2
        if n == 0 or not low < d < high:
            return high
        if inside == n:  # the sum is straight from here on
            for i in range(n):
                total += d - gaps[i]
            return d + (wanted - total) / n
        # A corner inside the bracket, so that its values run out.
        for i in range(n):
            part = gaps[(i + n // 2) % n]
            if low < part < high or low < part + 1 < high:
                d = part if low < part < high else part + 1
                break
        for i in range(n):
            total += min(max(d - gaps[i], 0.0), 1.0)
        if total >= wanted - 1e-11:
            high = d
        else:
            low = d


cdef double excess_width(double stretch, void* context) noexcept nogil:
    # By how much the model is wider than the data, between two levels.
    cdef Widening* search = <Widening*>context
    cdef Exposed* stream = search.stream
    cdef double shifts[2]
    cdef double width = 0
    cdef Py_ssize_t i
    cdef int end
    stream.dispersion = expm1(stretch) / search.scale
    cdef double theta = solve_exposed(stream)
    if not theta < 1e200:
        return INFINITY
    for end in range(2):
        find_points(stream, search.levels[end], theta, search.points)
        shifts[end] = shift_to(stream, search.points, search.levels[end])
        for i in range(stream.n):
            width += (2 * end - 1) * (search.points[i].k + search.points[i].offset) / stream.n
    return (shifts[0] - shifts[1]) / width if width == width else INFINITY


cdef double matched_dispersion(Widening* search, double level) noexcept nogil:
    search.levels[0], search.levels[1] = 0.25, level
    cdef double excess = excess_width(0, search)
    if excess >= -1e-10:
        return 0
    cdef double start = min(2 * log1p(-excess), log1p(4 * search.scale))
    # Some widths are never matched, and far out the search would follow rounding errors.
    cdef double end = log1p(WIDEST * search.scale)
    return expm1(find_root(excess_width, search, start, 0.5, 1, 0, end, 1e-10)) / search.scale


cdef bint is_contradicted(Exposed* stream, double theta, double rate, Point* points) noexcept nogil:
    # Whether far more values than the fit allows lie from half their median up to it, or at 1.
    cdef double seen = 0, expected = 0, first, last, widest = 0
    cdef Mass low, high
    cdef Py_ssize_t i
    if not theta == theta:
        return True
    if theta < 1.2 * rate:
        return False
    # The root is often where some median changes, and rounding must not choose the side.
    find_points(stream, 0.5, theta * (1 - 1e-7), points)
    for i in range(stream.n):
        last = max(points[i].k, 1.0)
        first, widest = ceil(last / 2), widest + last
        low = mass_of(stream, first, theta, stream.e[i])
        high = mass_of(stream, last, theta, stream.e[i])
        seen += first <= stream.x[i] <= last
        expected += low.at + low.above - high.above
    if theta > 2.5 * rate:
        return is_crowded(seen, expected, 2, 2 if widest <= 2 * stream.n else 5)
    return is_crowded(seen, expected, 3, 7)


cdef double find_dispersion(Exposed* stream, double rate, Point* points) noexcept nogil:
    # Given the Poisson rate. It follows the fit without exposure, in dispersion.pyx.
    cdef double events = 0, exposure = 0, found
    cdef Py_ssize_t i, n = stream.n
    for i in range(n):
        events += stream.x[i] > 0
        exposure += stream.e[i] / n
    if n < FEWEST or (2 * events <= n and events < FEWEST_EVENTS):
        return 0
    cdef Widening search
    search.stream, search.points, search.scale = stream, points, max(rate * exposure, 1.0)
    stream.dispersion = found = matched_dispersion(&search, max(0.75, 1 - events / (2 * n)))
    if found == found and not is_contradicted(stream, solve_exposed(stream), rate, points):
        return found
    cdef double lower = matched_dispersion(&search, 0.5) if 2 * events > n else 0
    return 0 if lower != lower else found if found < lower else lower


cdef double restrained_root(Exposed* stream) noexcept nogil:
    # Lowers the dispersion until the root is not far above every value's own rate.
    cdef double theta = solve_exposed(stream), highest = 0
    cdef Py_ssize_t i
    for i in range(stream.n):
        highest = max(highest, stream.x[i] / stream.e[i])
    while stream.dispersion > HARMLESS and not theta <= FARTHEST * highest:
        stream.dispersion = stepped_down(stream.dispersion)
        theta = solve_exposed(stream)
    return theta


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
                &values[first], &exposure[0 if shared else first], n, &out[index, 0]
            )
            count, held = count + 1, held + n + 3
        if count == EXPOSED_AT_ONCE or held >= VALUES_AT_ONCE or index == size - 1:
            current_simd().poisson_exposed(table, tabled, batch, count, room)
            count = held = 0


def fit_exposed(
    str name, str method, const double[::1] values, const double[::1] exposure,
    const int64_t[::1] offsets, const double[:] dispersion, const double[:, ::1] table,
    const double[:, ::1] bulk,
):
    """Rows of (theta, its variance, the dispersion, the total exposure), for a named family.

    Stream i is values[offsets[i]:offsets[i + 1]], less its NaNs. `exposure` is as long as
    `values`, or else as every stream. `method` is "umed", "mle" or "dispersion", which is umed
    with that estimated too. `table` has rows of `PoissonCell`, and `bulk`, which may be
    None, a row for each stream.
    """
    cdef Py_ssize_t size = offsets.shape[0] - 1, longest = 1, index, i, n
    cdef bint shared = exposure.shape[0] != values.shape[0]
    check_shape(size == dispersion.shape[0] and table.shape[1] * 8 == sizeof(PoissonCell))
    check_shape(bulk is None or (bulk.shape[0] == size and bulk.shape[1] == 2 + 2 * ORDERS))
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
        model_named(name), 0, NULL, table.shape[0] - 1, 0, room, room + longest,
        room + 2 * longest, room + 3 * longest, room + 4 * longest,
        <Py_ssize_t*>(points + longest), NULL,
    )
    cdef bint by_mean = method == "mle", widens = method == "dispersion"
    cdef bint usual = method == "umed" and bulk is None and not stream.model.bounded
    cdef double total, theta
    cdef Py_ssize_t first
    cdef Exposures present
    with nogil:
        if usual:
            fit_usual(cells, stream.tabled, values, exposure, offsets, dispersion, room, out)
        for index in range(size):
            if out[index, 0] == out[index, 0]:
                continue
            first, n, total = offsets[index], 0, 0
            for i in range(offsets[index + 1] - first):
                if values[first + i] == values[first + i]:
                    stream.x[n] = values[first + i]
                    stream.e[n] = exposure[i if shared else first + i]
                    total += stream.e[n]
                    n += 1
            if bulk is not None:
                stream.bulk = &bulk[index, 0]
                total += stream.bulk[1] * stream.bulk[3 + ORDERS]
            if total == 0 or dispersion[index] != dispersion[index]:
                continue
            if usual and dispersion[index] == 0 and n < offsets[index + 1] - first:
                present = Exposures(stream.x, stream.e, n, &out[index, 0])
                current_simd().poisson_exposed(cells, stream.tabled, &present, 1, stream.rises)
                if out[index, 0] == out[index, 0]:
                    continue
            stream.n = n
            stream.dispersion = 0 if widens or stream.model.bounded else dispersion[index]
            stream.table = cells if stream.dispersion == 0 and not stream.model.bounded else NULL
            theta = likeliest(&stream, &out[index, 1]) if by_mean else solve_exposed(&stream)
            if widens and theta > 0:
                stream.table = NULL
                stream.dispersion = find_dispersion(&stream, theta, points)
                if stream.dispersion:
                    theta = restrained_root(&stream)
                else:
                    stream.table = cells
            if theta == theta and not by_mean:
                out[index, 1] = variance_at(&stream, theta, points)
            out[index, 0], out[index, 2], out[index, 3] = theta, stream.dispersion, total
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
