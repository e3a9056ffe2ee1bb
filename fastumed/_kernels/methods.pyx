"""The other estimators of a Poisson rate, from a tally.

Each has a function for a stream's rate, and one for the moments of its score under
the model, from which its efficiency and gross-error sensitivity follow.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, ceil, fabs, floor, log1p, sqrt
from libc.stdint cimport int64_t, uint64_t

from .common cimport CLIPPED, Cell, cell_offset, check_shape
from .densities cimport poisson_pmf
from .models cimport Mass, poisson_mass
from .roots cimport find_root
from .source cimport Scratch
from .tally cimport Histogram, Tally


cdef struct Score:
    double mean
    double square
    double covariance  # with X
    double largest  # the farthest that a count's score lies from the mean


cdef struct Tuning:
    double constant
    double* scratch  # as long as the stream's histogram
    double excess  # MT's extrapolation, found when first needed
    double excess_trend


ctypedef double (*RateOf)(const Histogram*, const Cell*, Tuning*) noexcept nogil
ctypedef Score (*ScoreOf)(double rate, double constant) noexcept nogil

include "clipped.pxi"
include "bisquare.pxi"


cdef double mean_rate(
    const Histogram* stream, const Cell* cell, Tuning* tuning
) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(stream.size):
        total += <double>stream.values[i] * stream.counts[i]
    return NAN if stream.flags & CLIPPED else total / stream.n


cdef Score mean_score(double rate, double _) noexcept nogil:
    return Score(0, rate, rate, INFINITY)


cdef struct Method:
    RateOf rate
    ScoreOf score


cdef Method method_named(str name) except *:
    cdef Method method
    if name == "ql":
        method.rate, method.score = quasi_likelihood_rate, quasi_likelihood_score
    elif name == "hampel":
        method.rate, method.score = hampel_rate, hampel_score
    elif name == "mt":
        method.rate, method.score = mt_rate, mt_score
    elif name == "mle":
        method.rate, method.score = mean_rate, mean_score
    else:
        raise KeyError(name)
    return method


def rates(str name, double constant, Tally tally not None, const int64_t[:, ::1] cells):
    """Each stream's rate, given its median cell; NaN where that has no answer."""
    check_shape(cells.shape[0] == tally.size and cells.shape[1] == 4)
    cdef Method method = method_named(name)
    cdef Scratch scratch = Scratch(tally.used * sizeof(double))
    cdef Tuning tuning = Tuning(constant, <double*>scratch.data, 0, 0)
    result = np.full(tally.size, NAN)
    cdef double[::1] out = result
    cdef Histogram stream
    cdef Py_ssize_t index
    with nogil:
        for index in range(tally.size):
            stream = tally.stream(index)
            if cells[index, 2]:
                out[index] = method.rate(&stream, <const Cell*>&cells[index, 0], &tuning)
    return result


def performance(str name, double constant, const double[:] rate):
    """Rows of (efficiency, gross-error sensitivity)."""
    cdef Method method = method_named(name)
    result = np.full((rate.shape[0], 2), NAN)
    cdef double[:, ::1] out = result
    cdef double positive
    cdef Score score
    cdef Py_ssize_t i
    with nogil:
        for i in range(rate.shape[0]):
            if 0 <= rate[i] < INFINITY:
                positive = max(rate[i], 1e-40)  # gives the limit at 0
                score = method.score(positive, constant)
                out[i, 0] = score.covariance / positive * score.covariance / (
                    score.square - score.mean * score.mean
                )
                out[i, 1] = score.largest * positive / score.covariance
    return result
