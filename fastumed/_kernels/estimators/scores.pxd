# What the file of an estimator of a Poisson rate provides.

from ..counting.common cimport Cell
from ..counting.tally cimport Histogram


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


cdef struct Method:
    RateOf rate
    ScoreOf score
