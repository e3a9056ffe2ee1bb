"""The other estimators of a Poisson rate, from a tally.

Each has a function for a stream's rate, and one for the moments of its score under
the model, from which its efficiency and gross-error sensitivity follow.
"""

import numpy as np

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t

from ..counting.common cimport CLIPPED, Cell, check_shape
from ..counting.source cimport Scratch
from ..counting.tally cimport Histogram, Tally
from .bisquare cimport mt_rate, mt_score
from .clipped cimport hampel_rate, hampel_score, quasi_likelihood_rate, quasi_likelihood_score
from .scores cimport Method, RateOf, Score, ScoreOf, Tuning

cdef enum:
    EFFICIENCY
    SENSITIVITY

PERFORMANCE_COLUMNS = EFFICIENCY, SENSITIVITY


cdef double mean_rate(const Histogram* stream, const Cell* cell, Tuning* tuning) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(stream.size):
        total += <double>stream.values[i] * stream.counts[i]
    return NAN if stream.flags & CLIPPED else total / stream.n


cdef Score mean_score(double rate, double _) noexcept nogil:
    return Score(0, rate, rate, INFINITY)


cdef Method methods[16]
cdef dict places = {}


cdef int register(str name, RateOf rate, ScoreOf score) except -1:
    methods[<int>len(places)].rate, methods[<int>len(places)].score = rate, score
    places[name] = len(places)
    return 0


register("ql", quasi_likelihood_rate, quasi_likelihood_score)
register("hampel", hampel_rate, hampel_score)
register("mt", mt_rate, mt_score)
register("mle", mean_rate, mean_score)


def rates(str name, double constant, Tally tally not None, const int64_t[:, ::1] cells):
    """Each stream's rate by the named method and its `constant`; NaN if its cell has no answer."""
    check_shape(cells.shape[0] == tally.size and cells.shape[1] == 4)
    cdef Method method = methods[<int>places[name]]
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
    """The named method's (efficiency, gross-error sensitivity) at each rate, as rows."""
    cdef Method method = methods[<int>places[name]]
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
                out[i, <int>EFFICIENCY] = score.covariance / positive * score.covariance / (
                    score.square - score.mean * score.mean
                )
                out[i, <int>SENSITIVITY] = score.largest * positive / score.covariance
    return result
