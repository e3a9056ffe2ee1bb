"""The negative binomial whose umed and spread are a stream's.

For each trial dispersion the mean comes from the umed equation. The search runs
on log(1 + dispersion * rate), in which the log of the spread is nearly straight.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, expm1, log, log1p, sqrt

from ..counting.common cimport check_shape
from ..models.mass cimport Mass, Model
from ..models.models cimport model_named, quantile
from ..models.roots cimport find_root
from ..models.solver cimport solve


cdef struct Target:
    const Model* model
    double k
    double offset
    double spread
    double levels[2]
    double guesses[2]
    double scale


cdef double excess_spread(double stretch, void* context) noexcept nogil:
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


cdef double find_dispersion(Target* target) noexcept nogil:
    if target.k == 0 and target.offset == 0:
        return 0
    target.scale = max(target.k, 1.0)
    target.guesses[0] = target.k - 0.67 * sqrt(target.k)
    target.guesses[1] = target.k + 0.67 * sqrt(target.k) + 1
    cdef double excess = excess_spread(0, target)
    # A sample no wider than Poisson, to within rounding.
    if excess >= -1e-10:
        return 0
    cdef double start = min(-2 * excess, log1p(4 * target.scale))
    return expm1(find_root(excess_spread, target, start, 0.5, 1, 0, INFINITY, 1e-10)) / target.scale


def fit_dispersions(
    const double[:] k, const double[:] offset,
    const double[:] spread, const double[:] level,
):
    """Rows of (mean, dispersion), for each umed and spread from 1/4 up to `level`."""
    check_shape(k.shape[0] == offset.shape[0] == spread.shape[0] == level.shape[0])
    result = np.full((k.shape[0], 2), NAN)
    cdef double[:, ::1] out = result
    cdef Target target
    cdef Py_ssize_t i
    cdef int steps
    target.model, target.levels[0] = model_named("negative-binomial"), 0.25
    with nogil:
        for i in range(k.shape[0]):
            if spread[i] > 0 and offset[i] == offset[i]:
                target.k, target.offset = k[i], offset[i]
                target.spread, target.levels[1] = spread[i], level[i]
                out[i, 1] = find_dispersion(&target)
                out[i, 0] = solve(target.model, k[i], offset[i], out[i, 1], &steps)
    return result
