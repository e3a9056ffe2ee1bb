# The negative binomial with a given umed and a given spread between two levels, one at a time.
# This is the definition. For each trial dispersion the mean comes from the umed equation. The
# search runs on log(1 + dispersion * rate), in which the log of the spread is nearly straight.

from libc.math cimport INFINITY, expm1, floor, log, log1p, sqrt

from ..models.mass cimport Mass, Model
from ..models.models cimport quantile
from ..models.roots cimport find_root
from ..models.solver cimport solve

cdef enum:
    FEWEST = 4  # values; with fewer, the upper quartile is the maximum
    FEWEST_EVENTS = 6  # beside a median of 0, so that three lie over the upper level
    FARTHEST = 4  # times the values, that an estimated dispersion may put the mean
    HARMLESS = 3  # a dispersion up to this cannot put it further

cdef extern from *:
    const double AS_WIDE "1e-10"  # two widths are equal to within this, which is rounding
    const double FAR_FROM_POISSON "2.5"  # times the Poisson rate, where a fit's mean is suspect


cdef inline double stepped_down(double dispersion) noexcept nogil:
    return 0.9 * dispersion


cdef struct Target:
    const Model* model
    double k
    double offset
    double spread
    double levels[2]
    double guesses[2]
    double scale


cdef inline double excess_spread(double stretch, void* context) noexcept nogil:
    cdef Target* target = <Target*>context
    cdef double dispersion = expm1(stretch) / target.scale, k
    cdef double ends[2]
    cdef Mass mass
    cdef int steps, end
    cdef double mean = solve(target.model, target.k, target.offset, dispersion, &steps)
    if mean != mean:
        return INFINITY
    for end in range(2):
        k = quantile(
            target.model, target.levels[end], False, mean, dispersion,
            target.guesses[end], &mass,
        )
        if not k < INFINITY:
            return INFINITY
        target.guesses[end] = k
        ends[end] = (k - target.k) + min(max((target.levels[end] - mass.below) / mass.at, 0.0), 1.0)
    return log((ends[1] - ends[0]) / target.spread)


cdef inline double excess_tail(double stretch, void* context) noexcept nogil:
    # Beside a median of 0, every trial has the stream's share of zeros and so its lower quantile.
    # It remains to match the chance of passing the upper one, which needs no search.
    cdef Target* target = <Target*>context
    cdef double dispersion = expm1(stretch), doubled = 2 * target.offset
    cdef double mean = target.model.guess(0, target.offset, dispersion)
    if not mean < 1e300:
        return INFINITY
    cdef double upper = target.spread + (1 + doubled) / 4, k = floor(upper)
    cdef Mass mass = target.model.mass(k, mean, dispersion)
    return (mass.above + (1 - (upper - k)) * mass.at) * (1 + doubled) / target.offset - 1


cdef inline double find_dispersion(Target* target) noexcept nogil:
    # The search for each quantile starts where a normal law with Poisson's variance has it.
    if target.k == 0 and target.offset == 0:
        return 0
    target.scale = max(target.k, 1.0)
    target.guesses[0] = target.k - 0.67 * sqrt(target.k)
    target.guesses[1] = target.k + 0.67 * sqrt(target.k) + 1
    cdef double excess = excess_spread(0, target)
    if excess >= -AS_WIDE:  # the sample is no wider than Poisson
        return 0
    cdef double start
    if target.k == 0:
        start = log1p(2 * log1p(target.spread) / log1p(2 * target.offset))
        return expm1(find_root(excess_tail, target, start, 0.5, start / 2, 0, INFINITY, 1e-10))
    start = min(-2 * excess, log1p(4 * target.scale))
    return expm1(find_root(excess_spread, target, start, 0.5, 1, 0, INFINITY, 1e-10)) / target.scale


cdef inline bint is_crowded(
    double seen, double expected, bint is_suspect, bint is_coarse
) noexcept nogil:
    # Many more values than expected, and too many for chance. One was there by selection.
    # A suspect fit gets less benefit of the doubt, and least where counts are too low to say much.
    cdef double others = seen - 1, factor = 2 if is_suspect else 3
    cdef double doubt = 7 if not is_suspect else 2 if is_coarse else 5  # a log-likelihood ratio
    if others < 1 or others <= factor * expected:
        return False
    return others * log(others / expected) - others + expected > doubt
