"""SciPy's incomplete gamma and beta functions, for `tails.pyx`.

A module that cimports them imports scipy.special too, which takes twice as long as NumPy's import.
So they have this module to themselves, and it is imported only when they are first needed.
"""

from scipy.special.cython_special cimport betainc, betaincc, gammainc, gammaincc


cdef double incomplete_gamma(double a, double x, bint upper) noexcept nogil:
    return gammaincc(a, x) if upper else gammainc(a, x)


cdef double incomplete_beta(double a, double b, double x, bint upper) noexcept nogil:
    return betaincc(a, b, x) if upper else betainc(a, b, x)


def addresses():
    """Return the addresses of the regularised incomplete gamma function and beta function."""
    return <size_t>&incomplete_gamma, <size_t>&incomplete_beta
