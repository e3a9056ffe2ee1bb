"""Flags from bounds on each value's distribution, which settle all but the few near a threshold.

Most tests rest on the deviance I of a value from the mean. For these families a cdf is at least
the normal one at the signed root of 2 I (Harremoes, arXiv:1601.05179), and a tail at most exp(-I).
docs/explanations/bounds.md lists the tests, and says which are proved.
"""

from libc.math cimport INFINITY, M_LN2, expm1, fabs, log
from libc.stdint cimport uint8_t

from ..counting.common cimport check_shape
from ..models.families.negative_binomial cimport Range, gamma_median, nbinom_mass
from ..models.mass cimport Mass
from ..models.models cimport rough_normal_quantile
from .distributions cimport GREATER, LESS, Alternative, alternative_named, deviance

cdef enum:
    PASSES
    FLAGGED
    UNDECIDED
    AT_ONCE = 256  # streams, whose bounds then stay in the first cache level
    TOP_DISPERSION = 100  # that is tried where there is no bound on it

# The screens that hold by trial reach no further than they do at this alpha.
cdef double LEAST_TRIED = 1e-5

IS_UNDECIDED = UNDECIDED

cdef double LEVEL_MARGIN = 1.1, THRESHOLD_MARGIN = 0.1  # for rough quantiles and tails
cdef double REACH_SHARE = 0.85  # of a normal quantile, as the steps of a count may fall short
cdef double LEAST_SHAPE = 30  # times the level: a beta with a lesser shape is nearly all at its end
cdef double MILLS = 12.5  # just under 4 pi: a normal tail is under exp(-I) / sqrt(4 pi I)


cdef struct Test:
    double level  # on each side
    double reach  # in standard deviations, within which every upper tail is over the level
    double deviance  # under which a normal tail is over the level
    double surprise  # -log(level)
    Alternative side
    bint trials
    bint predictive
    bint of_medians  # whether the bounds are on a mean times its gamma factor's median
    bint is_costly  # whether a fit costs so much that an exact tail is worth trying first


cdef struct Bounds:
    # For one unit of exposure. The dispersion lies from `narrow` to `wide`.
    double least  # the mean of the narrowest distribution
    double most
    double narrow
    double wide
    double median  # the highest that any of them has, or their highest mean
    double worth
    double usual
    double dof
    double flag_mean  # these three are found when first needed
    double flag_dispersion
    double threshold  # on the deviance


cdef inline double worth_at(const Bounds* bounds, double mean, double a) noexcept nogil:
    # The exposure from which maximum likelihood would find a Poisson rate as precisely.
    return bounds.worth / ((1 + a) * (1 + a * mean * bounds.usual))


cdef inline void find_widest(Bounds* bounds, const Test* test) noexcept nogil:
    # Finds a distribution with heavier tails than the bounds allow, and the deviance that it flags.
    cdef double a = bounds.wide, mean, worth, error, half
    bounds.flag_mean, bounds.flag_dispersion = INFINITY, a
    bounds.threshold = test.surprise + THRESHOLD_MARGIN
    if not a < INFINITY:
        return
    mean = bounds.median / gamma_median(a).least if test.of_medians else bounds.median
    if test.predictive:
        worth = worth_at(bounds, mean, a)
        error = 1 / (bounds.least * worth + 0.5)
        mean, bounds.flag_dispersion = mean + 0.5 / worth, a + error * (1 + a)
        half = min(bounds.dof, 3 / error if a else INFINITY) / 2
        if half < INFINITY:
            bounds.threshold = M_LN2 + half * expm1((test.surprise - M_LN2) / half)
            bounds.threshold += THRESHOLD_MARGIN
    bounds.flag_mean = mean


cdef inline int upper_verdict(
    double x, double e, Bounds* bounds, const Test* test
) noexcept nogil:
    cdef double mean = bounds.least * e, gap = x - mean, a = bounds.narrow, past, evidence
    cdef double variance = mean * (1 - bounds.least if test.trials else 1 + a * mean)
    cdef Mass mass
    # A skew to the right makes the upper tail the heavier, unless nearly all values are zeros.
    cdef double reach = test.reach if bounds.most <= 0.5 or not test.trials else 0
    if (x == 0) | ((variance < 3 * mean * mean) & (gap * fabs(gap) < reach * variance)):
        return PASSES
    # The chance of any event is at least mean / (1 + mean * (1 + dispersion)).
    cdef double widest = min(bounds.wide, <double>TOP_DISPERSION)
    if x == 1 and mean > LEVEL_MARGIN * test.level * (1 + mean * (1 + widest)):
        return PASSES
    if bounds.threshold == 0:
        find_widest(bounds, test)
    # Far out, a bound on the deviance saves its logarithms.
    past = x - 1 - bounds.flag_mean * e
    if past * fabs(past) > 2 * bounds.threshold * x * (1 + bounds.flag_dispersion * (x - past / 2)):
        return FLAGGED
    if a == 0 and gap > 0 and deviance(x, mean, -1 / e if test.trials else 0) < test.deviance:
        return PASSES
    if past > 0:
        evidence = deviance(x - 1, bounds.flag_mean * e, bounds.flag_dispersion)
        if evidence > bounds.threshold or evidence + 0.5 * log(MILLS * evidence) > bounds.threshold:
            return FLAGGED
    if test.is_costly and a > 0 and mean > 0:
        mass = nbinom_mass(x, mean, a)
        if mass.at + mass.above > LEVEL_MARGIN * test.level:
            return PASSES
    return UNDECIDED


cdef inline int lower_verdict(
    double x, double e, Bounds* bounds, const Test* test
) noexcept nogil:
    cdef double mean = bounds.most * e, gap = mean - x, a = -1 / e if test.trials else bounds.narrow
    if (gap <= 0) | (gap * gap < 2 * test.deviance * x * (1 + a * (mean if test.trials else x))):
        return PASSES
    if deviance(x, mean, a) < test.deviance:
        return PASSES
    if bounds.threshold == 0:
        find_widest(bounds, test)
    mean = bounds.least * e
    if x < mean and deviance(x, mean, bounds.flag_dispersion) > bounds.threshold:
        return FLAGGED
    return UNDECIDED


cdef inline int correlated_verdict(
    double x, double e, const Bounds* bounds, const Test* test
) noexcept nogil:
    # Of a beta-binomial. A value passes within reach of the mean, whether the standard deviation is
    # taken at the mean or at the value, as the tail towards the nearer end is the lighter.
    cdef double share = x / e, ratio = (1 + (e - 1) * bounds.narrow) / e, p, gap, variance
    cdef int upper
    for upper in range(2):
        p = bounds.least if upper else bounds.most
        gap, variance = share - p if upper else p - share, ratio * p * (1 - p)
        if test.side == (LESS if upper else GREATER) or x == (0 if upper else e):
            continue
        if not LEAST_SHAPE * test.level * variance < min(p, 1 - p) * min(p, 1 - p):
            return UNDECIDED
        if gap * fabs(gap) > test.reach * min(variance, ratio * share * (1 - share)):
            return UNDECIDED
    return PASSES


cdef inline void find_means(Bounds* bounds, double lowest, const Test* test) noexcept nogil:
    cdef Range factor = gamma_median(bounds.narrow) if test.of_medians else Range(1, 1)
    cdef double shift
    bounds.least, bounds.most = lowest / factor.most, bounds.median / factor.least
    if test.predictive and (test.trials or test.side != GREATER):  # a mean moves by half an event
        shift = 0.5 / worth_at(bounds, bounds.most, bounds.narrow)
        bounds.most += shift
        if test.trials and bounds.least > 0.5:
            bounds.least = max(bounds.least - shift, 0.5)
    if test.trials:
        bounds.most = min(bounds.most, 1.0)


cdef inline int verdict(double x, double e, Bounds* bounds, const Test* test) noexcept nogil:
    cdef int found = PASSES
    if not ((x >= 0) & (e > 0) & (bounds.least >= 0)):
        return PASSES
    if (x >= 1e15) | (test.trials & (x > e)):
        return UNDECIDED
    if test.trials and bounds.narrow > 0:
        return correlated_verdict(x, e, bounds, test)
    if test.side != LESS:
        found = upper_verdict(x, e, bounds, test)
    if test.side != GREATER and found != FLAGGED:
        found = lower_verdict(x, e, bounds, test) or found
    return found


def screen(
    const double[:, :, ::1] values, const double[:, :, :] exposure, tuple arrays, str alternative,
    double alpha, bint trials, bint predictive, bint of_medians, bint is_costly,
    uint8_t[:, :, ::1] out,
):
    """Write 0 for a value that passes, 1 for one that is flagged, and IS_UNDECIDED for the rest.

    The values [i, :, j] have entry i * values.shape[2] + j of each of the seven `arrays`, which
    are those of the estimators' `FitBounds`. `alpha` is at most 0.01.
    """
    cdef const double[:] lowest, highest, narrow, wide, worth, usual, dof
    lowest, highest, narrow, wide, worth, usual, dof = arrays
    cdef Py_ssize_t length = values.shape[1], inner = values.shape[2], index = 0, i, j, t
    for i in range(3):
        check_shape(values.shape[i] == exposure.shape[i] == out.shape[i])
    for array in arrays:
        check_shape(len(array) == values.shape[0] * inner)
    cdef Alternative side = alternative_named(alternative)
    cdef double level = alpha if side == GREATER or side == LESS else alpha / 2
    cdef double z = rough_normal_quantile(LEVEL_MARGIN * level)
    cdef double reach = REACH_SHARE * rough_normal_quantile(max(alpha, LEAST_TRIED))
    cdef Test test = Test(
        level, reach * reach, z * z / 2, -log(level), side, trials, predictive, of_medians,
        is_costly,
    )
    cdef Bounds columns[AT_ONCE]
    cdef Bounds* bounds
    cdef Py_ssize_t first, count
    with nogil:
        for i in range(values.shape[0]):
            first = 0
            while first < inner:
                count = min(inner - first, AT_ONCE)
                for j in range(count):
                    bounds, index = columns + j, i * inner + first + j
                    bounds.narrow, bounds.wide = narrow[index], wide[index]
                    bounds.worth, bounds.usual = worth[index], usual[index]
                    bounds.dof, bounds.median, bounds.threshold = dof[index], highest[index], 0
                    find_means(bounds, lowest[index], &test)
                for t in range(length):
                    for j in range(count):
                        out[i, t, first + j] = verdict(
                            values[i, t, first + j], exposure[i, t, first + j], columns + j, &test
                        )
                first += count
