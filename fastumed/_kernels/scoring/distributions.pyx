"""The distributions that values are scored against.

A value's tail depends on nothing but the value and its distribution, so that p-values, thresholds
and flags agree to the bit. For Poisson and the negative binomial it is an entry of the run
of RUN values that it lies in. Where the vector code gives NaN for that, and for the other
distributions, it is `Distributions.tail`.
"""

cimport cython
from libc.math cimport INFINITY, exp, expm1, isfinite, log

from ..counting.common cimport check_shape
from ..counting.source cimport current_simd
from ..models.mass cimport Mass
from ..models.models cimport model_named
from .predictive cimport beta_binomial_tail, truncated_tail

cdef enum:
    FAMILY
    BETA_BINOMIAL
    TRUNCATED


@cython.final
@cython.auto_pickle(False)
cdef class Distributions:
    """A distribution for each `theta`, of a family or of "beta-binomial" or "truncated-nbinom".

    `weight` is the beta-binomial's. A finite `dof` makes the tails heavier, much as
    Student's distribution with so many degrees of freedom does to the normal's.
    """

    def __init__(
        self, str name, const double[:] theta, const double[:] parameter,
        const double[:] weight, const double[:] dof,
    ):
        self.size = theta.shape[0]
        check_shape(self.size == parameter.shape[0] == weight.shape[0] == dof.shape[0])
        self.theta, self.parameter, self.weight, self.dof = theta, parameter, weight, dof
        kinds = {"beta-binomial": BETA_BINOMIAL, "truncated-nbinom": TRUNCATED}
        self.kind = kinds.get(name, FAMILY)
        self.model = model_named([name, "binomial", "negative-binomial"][self.kind])
        self.in_runs = name in ("poisson", "negative-binomial")

    cdef bint has_answer(self, Py_ssize_t index) noexcept nogil:
        return isfinite(self.theta[index] + self.parameter[index])

    cdef Moments moments(self, Py_ssize_t index) noexcept nogil:
        return self.model.moments(self.theta[index], self.parameter[index])

    cdef double tail(self, Py_ssize_t index, double k, bint upper) noexcept nogil:
        # P(X >= k), or P(X <= k).
        cdef double theta = self.theta[index], parameter = self.parameter[index], tail
        cdef Mass mass
        if self.kind == BETA_BINOMIAL:
            tail = beta_binomial_tail(k, theta, parameter, self.weight[index], upper)
        elif self.kind == TRUNCATED:
            tail = truncated_tail(k, theta, parameter, upper)
        elif upper and k <= self.model.lowest:
            tail = 1
        else:
            mass = self.model.mass(k, theta, parameter)
            tail = mass.at + (mass.above if upper else mass.below)
        return 1 if tail > 1 else 0 if tail < 0 else tail

    cdef double reported(self, Py_ssize_t index, double tail) noexcept nogil:
        cdef double half = self.dof[index] / 2
        if half < INFINITY and 0 < tail < 0.5:
            current_simd().thicken(&tail, &half, 1)
        return tail

    cdef double unreported(self, Py_ssize_t index, double pvalue) noexcept nogil:
        cdef double half = self.dof[index] / 2
        if half == INFINITY or not 0 < pvalue < 0.5:
            return pvalue
        return 0.5 * exp(-half * expm1(-log(2 * pvalue) / half))
