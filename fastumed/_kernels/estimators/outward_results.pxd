# What the kernels of the outward fit share. simd/outward.h has the fit itself.

from libc.math cimport NAN

from ..counting.common cimport Cell, Outward


# Where the fits go: arrays with an entry for each stream.
cdef struct Results:
    Cell* cells
    double* mean
    double* dispersion  # holds the given ones at first, or NaN
    double* kept
    double* dof


cdef inline double degrees_of_freedom(double kept, double mean, double a) noexcept nogil:
    # Returns those of a dispersion. A heavy tail tells less of it, down to a quarter, but among
    # rare events that discount would hide spikes. A fit is never narrower than Poisson, which is
    # worth two more. These were set by studies/false_alarms.py and studies/panels.py.
    cdef double ratio = 1 + a * mean, heavy = a * mean / (1 + mean), tail = heavy * heavy * mean
    return (kept - 1) * (ratio + tail) / (ratio + 4 * tail) + 2


cdef inline void set_lane(
    Outward* fits, int lane, const Cell* median, double lower, double upper, double given
) noexcept nogil:
    # A stream without an answer keeps only zeros, and admits nothing.
    cdef bint is_answered = median.equal > 0
    fits.low[lane], fits.high[lane] = lower * is_answered, upper * is_answered
    fits.median[lane], fits.present[lane] = median.k, median.n * is_answered
    fits.given[lane] = given


cdef inline void put_fits(
    const Outward* fits, int count, const Results* out, Py_ssize_t first
) noexcept nogil:
    cdef double spoilt
    cdef int i
    for i in range(count):
        spoilt = 0 if fits.present[i] > 0 else NAN
        out.mean[first + i] = fits.mean[i] + spoilt
        out.dispersion[first + i] = fits.dispersion[i] + spoilt
        out.kept[first + i] = fits.kept[i] + spoilt
        out.dof[first + i] = spoilt + degrees_of_freedom(
            fits.kept[i], fits.mean[i], fits.dispersion[i]
        )
