# The dispersion of a stream with exposures. It follows the fit without them, in dispersion.pyx.
#
# At each of two levels, the values' own quantiles are shifted alike until the right share of the
# values lies under them. The dispersion is the one for which the two shifts are equal.

from libc.math cimport INFINITY, ceil, expm1, fabs, log1p
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from ..counting.source cimport current_simd
from ..models.mass cimport Mass
from ..models.roots cimport find_root
from .balance cimport FULL_PRECISION, root_from, solve_exposed
from .points cimport find_points
from .spread cimport (
    AS_WIDE, FAR_FROM_POISSON, FARTHEST, FEWEST, FEWEST_EVENTS, HARMLESS, is_crowded, stepped_down,
)
from .terms cimport Exposed, Point, find_ramps, mass_of, set_dispersion

cdef enum:
    WIDEST = 40  # dispersion that is tried
    LONG = 128  # a stream with more values has its quantiles interpolated
    KNOTS = 16  # between so many exposures

cdef extern from *:
    const int64_t BITS_OF_ONE "0x3FF0000000000000LL"
    # Interpolation moves a dispersion by 0.1%, so a long stream's searches can stop early.
    const double ROUGH_THETA "1e-5"
    const double ROUGH_DISPERSION "3e-5"
    const double NEAR_POISSON "1.2"  # times the Poisson rate, under which a fit has not blown up
    const double SUM_ERROR "1e-9"  # so that rounding does not choose the end of a plateau


cdef struct Widening:
    Exposed* stream
    Point* points
    double* places  # of the values among the knots, or NULL if each has its own quantile
    double knots[KNOTS]
    double levels[2]
    double scale
    double theta  # of the last trial


cdef inline int64_t rough_log(double value) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &value, 8)
    return bits - BITS_OF_ONE


cdef inline void lay_knots(Widening* search) noexcept nogil:
    # They rise nearly geometrically, as the bits of a float do. The 1e9 that is added, 2e-7 of an
    # octave, keeps the knots apart where all the exposures are equal.
    cdef const double* e = search.stream.e
    cdef double least = INFINITY, most = 0, inverse, step
    cdef double widths[KNOTS]
    cdef Py_ssize_t i, j
    cdef int64_t bits
    for i in range(search.stream.n):
        least, most = min(least, e[i]), max(most, e[i])
    inverse = 1 / least
    step = (rough_log(min(most * inverse, 1e300)) + 1e9) / (KNOTS - 1)
    for j in range(KNOTS):
        bits = <int64_t>(j * step) + BITS_OF_ONE
        memcpy(&search.knots[j], &bits, 8)
        search.knots[j] *= least
    for j in range(KNOTS - 1):
        widths[j] = 1 / (search.knots[j + 1] - search.knots[j])
    step = 1 / step
    for i in range(search.stream.n):
        j = min(max(<Py_ssize_t>(rough_log(e[i] * inverse) * step), 0), KNOTS - 2)
        search.places[i] = j + min(max((e[i] - search.knots[j]) * widths[j], 0.0), 1.0)


cdef inline double lay_gaps(Widening* search, double level, double* gaps) noexcept nogil:
    # Writes how far each spread value starts over its quantile. Returns the quantiles' mean.
    cdef const Exposed* stream = search.stream
    cdef const Point* points = search.points
    cdef double heights[KNOTS + 1]
    cdef double total = 0, height
    cdef Py_ssize_t i, j, n = stream.n
    if search.places == NULL:
        find_points(stream, level, search.theta, stream.e, n, search.points)
        for i in range(n):
            gaps[i] = (stream.x[i] - points[i].k) - points[i].offset - 0.5
            total += points[i].k + points[i].offset
        return total / n
    find_points(stream, level, search.theta, search.knots, KNOTS, search.points)
    for j in range(KNOTS):
        heights[j] = heights[j + 1] = points[j].k + points[j].offset
    for i in range(n):
        j = <Py_ssize_t>search.places[i]
        height = heights[j] + (search.places[i] - j) * (heights[j + 1] - heights[j])
        gaps[i] = stream.x[i] - height - 0.5
        total += height
    return total / n


cdef inline double shift_to(double* gaps, Py_ssize_t n, double level, double reach) noexcept nogil:
    # The least d at which a share `level` of the spread values lies under their quantiles plus d.
    # It overwrites the gaps. Quick sums narrow a bracket, and the gaps within it then run out.
    cdef double low = -INFINITY, high = INFINITY, d = 0, wanted = level * n
    cdef double under = 0, over = 0, total, inside, part
    cdef Py_ssize_t i, kept, steps = 0
    while low == -INFINITY or high == INFINITY or (steps < 9 and over - under > 3):
        total = current_simd().sum_ramps(gaps, NULL, n, d) - (wanted - SUM_ERROR)
        if total >= 0:
            high, over = d, total
        else:
            low, under = d, total
        if low == -INFINITY or high == INFINITY:
            d, reach = d - reach * (total + (2 if total >= 0 else -2)) / n, 2 * reach
        else:
            d = low + (high - low) * (0.05 + 0.9 * under / (under - over))
        steps += 1
        if not fabs(d) < INFINITY:
            return d
    while True:
        inside = kept = 0
        for i in range(n):
            part = gaps[kept] = gaps[i]
            wanted -= part + 1 <= low
            kept += (part + 1 > low) & (part < high)
        n, d = kept, (low + high) / 2
        if n == 0 or not low < d < high:
            return high
        for i in range(n):
            inside += (gaps[i] <= low) & (high <= gaps[i] + 1)
        if inside == n:  # the sum is straight from here on
            return d + (wanted - current_simd().sum_ramps(gaps, NULL, n, d)) / n
        for i in range(n):  # a corner inside the bracket
            part = gaps[i]
            if low < part < high or low < part + 1 < high:
                d = part if low < part < high else part + 1
                break
        if current_simd().sum_ramps(gaps, NULL, n, d) >= wanted - SUM_ERROR:
            high = d
        else:
            low = d


cdef inline double root_at(Widening* search, double dispersion, double tolerance) noexcept nogil:
    # The root moves nearly as the gamma factor's median does, so the last one is a good start.
    cdef double median = search.theta * search.stream.factor.most
    set_dispersion(search.stream, dispersion)
    return root_from(search.stream, median / search.stream.factor.most, tolerance)


cdef inline double excess_width(double stretch, void* context) noexcept nogil:
    # By how much the model is wider than the data, between two levels.
    cdef Widening* search = <Widening*>context
    cdef Exposed* stream = search.stream
    cdef double dispersion = expm1(stretch) / search.scale
    if dispersion != stream.dispersion:
        search.theta = root_at(
            search, dispersion, ROUGH_THETA if search.places != NULL else FULL_PRECISION
        )
    if not search.theta < 1e200:
        return INFINITY
    cdef double width = lay_gaps(search, search.levels[1], stream.room + stream.n)
    width -= lay_gaps(search, search.levels[0], stream.room)
    if not 0 < width < INFINITY:
        return INFINITY
    return (
        shift_to(stream.room, stream.n, search.levels[0], 3 * width)
        - shift_to(stream.room + stream.n, stream.n, search.levels[1], 3 * width)
    ) / width


cdef inline double matched_dispersion(Widening* search, double level, double rate) noexcept nogil:
    search.levels[0], search.levels[1], search.theta = 0.25, level, rate
    set_dispersion(search.stream, 0)
    cdef double excess = excess_width(0, search)
    if excess >= -AS_WIDE:
        return 0
    cdef double start = min(2 * log1p(-excess), log1p(4 * search.scale))
    # Some widths are never matched, and far out the search would follow rounding errors.
    cdef double end = log1p(WIDEST * search.scale)
    cdef double tolerance = ROUGH_DISPERSION if search.places != NULL else 1e-10
    return expm1(find_root(excess_width, search, start, 0.5, 1, 0, end, tolerance)) / search.scale


cdef inline bint is_contradicted(Widening* search, double theta, double rate) noexcept nogil:
    # Whether far more values than the fit allows lie from half their median up to it, or at 1.
    cdef const Exposed* stream = search.stream
    cdef double seen = 0, expected = 0, first, last, medians = 0
    cdef Mass low, high
    cdef Py_ssize_t i
    if not theta == theta:
        return True
    if theta < NEAR_POISSON * rate:
        return False
    # The root is often where some median changes, and rounding must not choose the side.
    find_points(stream, 0.5, theta * (1 - 1e-7), stream.e, stream.n, search.points)
    for i in range(stream.n):
        last = max(search.points[i].k, 1.0)
        first, medians = ceil(last / 2), medians + last
        low = mass_of(stream, first, theta, stream.e[i])
        high = low if first == last else mass_of(stream, last, theta, stream.e[i])
        seen += first <= stream.x[i] <= last
        expected += low.at + low.above - high.above
    return is_crowded(seen, expected, theta > FAR_FROM_POISSON * rate, medians <= 2 * stream.n)


cdef inline double widen(Exposed* stream, double rate, Point* points, double* room) noexcept nogil:
    # Given the Poisson rate, sets the stream's dispersion and returns its theta.
    cdef double events = 0, exposure = 0, highest = 0, found, lower, theta
    cdef Py_ssize_t i, n = stream.n
    for i in range(n):
        events += stream.x[i] > 0
        exposure += stream.e[i]
    if n < FEWEST or (2 * events <= n and events < FEWEST_EVENTS):
        return rate
    cdef Widening search
    search.stream, search.points, search.scale = stream, points, max(rate * exposure / n, 1.0)
    search.places = room if n > LONG else NULL
    if search.places != NULL:
        lay_knots(&search)
    find_ramps(stream)
    found = matched_dispersion(&search, max(0.75, 1 - events / (2 * n)), rate)
    theta = root_at(&search, found, FULL_PRECISION) if found > 0 else rate + found  # or NaN
    if is_contradicted(&search, theta, rate):
        lower = matched_dispersion(&search, 0.5, rate) if 2 * events > n else 0
        set_dispersion(stream, 0 if lower != lower else found if found < lower else lower)
        theta = solve_exposed(stream)
    if stream.dispersion > HARMLESS:
        for i in range(n):
            highest = max(highest, stream.x[i] / stream.e[i])
    while stream.dispersion > HARMLESS and not theta <= FARTHEST * highest:
        set_dispersion(stream, stepped_down(stream.dispersion))
        theta = solve_exposed(stream)
    return theta
