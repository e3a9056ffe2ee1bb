# A stream whose values each have their own exposure, and its terms in the estimating equation.
#
# A value's term is the chance that it, spread over its unit interval, lies under its own
# model's median, less 1/2. The estimate is the least theta at which the terms sum to 0 or more.

from ..counting.common cimport BATCH, DEGREE, GROUP, Points, PoissonCell
from ..counting.source cimport current_simd
from ..models.densities cimport poisson_pmf
from ..models.families.poisson cimport poisson_expansion
from ..models.families.negative_binomial cimport Range, gamma_median
from ..models.mass cimport Mass, Model

cdef enum:
    ORDERS = 14  # of the sums of powers that stand for a sparse stream's zeros

# How far under and over a count the model's median can lie while its term rises, with a margin.
# docs/explanations/bounds.md derives them. A .pxd has no constant floats but these C literals.
cdef extern from *:
    const double UNDER "0.52"
    const double UNDER_WITH_TRIALS "0.37"
    const double OVER "0.71"


# Values that are not written out, whose models all have a median of 0.
cdef struct Bulk:
    double events  # how many are not 0
    double unit  # of their exposures
    double of_zeros[ORDERS]  # the sums of each power of the zeros' exposures
    double of_all[ORDERS]


cdef struct Exposed:
    const Model* model
    double dispersion
    const PoissonCell* table  # or NULL, unless the family is Poisson
    Py_ssize_t tabled
    Py_ssize_t n
    double* x
    double* e
    # Each term is -1/2 while theta * factor.most is under `rises`, and 1/2 once
    # theta * factor.least has reached `full`.
    Range factor
    double* rises
    double* full
    double* room
    Py_ssize_t* active
    const Bulk* bulk  # or NULL


# A model's uniform quantile, as k + offset.
cdef struct Point:
    double k
    double offset
    double at


cdef inline Mass mass_of(const Exposed* stream, double k, double theta, double e) noexcept nogil:
    # Its slopes are in theta.
    cdef Mass mass
    if stream.model.bounded:
        return stream.model.mass(k, theta, e)
    mass = stream.model.mass(k, theta * e, stream.dispersion)
    mass.slope_below *= e
    mass.slope_upto *= e
    return mass


cdef inline double cell_start(const Exposed* stream, double k) noexcept nogil:
    return stream.table[<Py_ssize_t>k].start if k <= stream.tabled else poisson_expansion(k, -0.5)


cdef inline void evaluate_pair(const double (*pair)[2], double u, double* found) noexcept nogil:
    # Two polynomials at u, with their even and odd powers apart so that the steps overlap.
    cdef double square = u * u
    cdef double even[2]
    cdef double odd[2]
    cdef int j, side
    for side in range(2):
        even[side], odd[side] = pair[DEGREE - 2][side], pair[DEGREE - 1][side]
    for j in range(DEGREE - 4, -1, -2):
        for side in range(2):
            even[side] = even[side] * square + pair[j][side]
            odd[side] = odd[side] * square + pair[j + 1][side]
    for side in range(2):
        found[side] = even[side] + odd[side] * u


cdef inline Point tabled_point(const PoissonCell* cell, double k, double rate) noexcept nogil:
    cdef double found[2]
    evaluate_pair(cell.polynomials, (rate - cell.start) * cell.scale - 0.5, found)
    return Point(k, found[0] * (1 if k else rate) / found[1], found[1])


cdef inline Point poisson_point(const Exposed* stream, double k, double rate) noexcept nogil:
    # For a rate whose median is k.
    if k < stream.tabled:
        return tabled_point(stream.table + <Py_ssize_t>k, k, rate)
    cdef double offset = rate - k - 1 / 6.
    cdef int _
    for _ in range(3):
        offset += rate - poisson_expansion(k, offset)
    return Point(k, offset, poisson_pmf(k, rate))


cdef inline Point poisson_median(const Exposed* stream, double rate) noexcept nogil:
    # A cell starts a little over k - 1/3.
    cdef double k = <double><long long>(rate + 1 / 3.) if rate < 1e15 else rate
    return poisson_point(stream, k - 1 if rate < cell_start(stream, k) else k, rate)


cdef inline double term(
    const Exposed* stream, Py_ssize_t i, double theta, double* slope
) noexcept nogil:
    # Not yet clipped. Writes its slope.
    cdef double x = stream.x[i], e = stream.e[i], offset
    cdef Point point
    cdef Mass mass
    if stream.table != NULL:
        point = poisson_point(stream, x, theta * e)
        slope[0] = (0.5 + point.offset) * e + (0.5 - point.offset) * x / theta
        return point.offset
    mass = mass_of(stream, x, theta, e)
    if not mass.at > 1e-200:
        slope[0] = 0
        return 1e9 if mass.above > mass.below else -1e9
    offset = (mass.above - mass.below) / (2 * mass.at)
    x = min(max(offset, -0.5), 0.5)
    slope[0] = -((0.5 - x) * mass.slope_below + (0.5 + x) * mass.slope_upto) / mass.at
    return offset


cdef inline void set_point(
    const Exposed* stream, double k, double theta, double e, Points* points, int place
) noexcept nogil:
    # A binomial is under k exactly when its successes before trials - k + 1 failures are, and
    # those are negative binomial. Their chance of k is the binomial's times 1 - theta.
    points.k[place], points.mean[place], points.dispersion[place] = k, theta * e, stream.dispersion
    if stream.model.bounded:
        points.mean[place] = (e - k + 1) * theta / (1 - theta)
        points.dispersion[place] = 1 / (e - k + 1)


cdef inline void find_masses(Points* points, int count, double* below, double* at) noexcept nogil:
    cdef int j
    for j in range(count, min(count + GROUP, BATCH)):
        points.k[j], points.mean[j], points.dispersion[j] = 0, 1, 0
    current_simd().masses(points, count, below, at)


cdef inline void find_terms(
    const Exposed* stream, const Py_ssize_t* places, int count, double theta, double* values,
    double* slopes,
) noexcept nogil:
    # As `term`, for a batch of values.
    cdef double a = stream.dispersion, inverse = 1 / theta, x, e, offset, rise
    cdef bint trials = stream.model.bounded
    cdef double below[BATCH]
    cdef double at[BATCH]
    cdef Points points
    cdef int j
    if stream.table != NULL or count < 3:
        for j in range(count):
            values[j] = term(stream, places[j], theta, slopes + j)
        return
    for j in range(count):
        set_point(stream, stream.x[places[j]], theta, stream.e[places[j]], &points, j)
    find_masses(&points, count, below, at)
    for j in range(count):
        x, e = stream.x[places[j]], stream.e[places[j]]
        at[j] = at[j] / (1 - theta) if trials else at[j]
        # Near an end of the range, these sums would lose the digits of a small offset.
        if not (at[j] > 1e-9 and theta * e > 0.01) or (trials and e - theta * e < 0.01):
            values[j] = term(stream, places[j], theta, slopes + j)
            continue
        values[j] = (0.5 - below[j]) / at[j] - 0.5
        offset = min(max(values[j], -0.5), 0.5)
        rise = (e - x) / (1 - theta) if trials else e * (1 + a * x) / (1 + a * theta * e)
        slopes[j] = (0.5 - offset) * x * inverse + (0.5 + offset) * rise


cdef inline void find_ramps(Exposed* stream) noexcept nogil:
    # Writes `rises` and `full`: exactly for Poisson, and else from bounds on the median. In units
    # of the gamma factor's median, every negative binomial's median turns k from k - 0.5 to
    # k - 0.3. So does a binomial's, on a third of a trial more.
    cdef double x, inverse, extra = 1 / 3. if stream.model.bounded else 0
    cdef double early = UNDER_WITH_TRIALS if stream.model.bounded else UNDER
    cdef const double* values = stream.x
    cdef const double* exposures = stream.e
    cdef double* rises = stream.rises
    cdef double* full = stream.full
    cdef Py_ssize_t i, n = stream.n
    if stream.table != NULL:
        for i in range(n):
            x, inverse = values[i], 1 / exposures[i]
            rises[i], full[i] = cell_start(stream, x) * inverse, cell_start(stream, x + 1) * inverse
        return
    for i in range(n):
        x, inverse = values[i], 1 / (exposures[i] + extra)
        rises[i], full[i] = max(x - early, 0.0) * inverse, (x + OVER) * inverse


cdef inline void set_dispersion(Exposed* stream, double dispersion) noexcept nogil:
    stream.dispersion = dispersion
    stream.factor = Range(1, 1) if stream.table != NULL else gamma_median(dispersion)


cdef inline double bulk_series(
    const double* powers, double mean, double a, double* slope
) noexcept nogil:
    # The sum of some zeros' terms, each ((1 + a mean) ** (1 / a) - 1) / 2, for multiples of
    # `mean` whose powers sum as given. Writes its slope in `mean`.
    cdef double factor = 0.5, total = 0
    cdef int j
    slope[0] = 0
    for j in range(1, ORDERS):
        factor *= 1 - a * (j - 1)
        slope[0] += factor * powers[j]
        factor *= mean / j
        total += factor * powers[j]
    return total
