# The root of a rising function, nearest a starting point, without derivatives.
# SciPy's compiled solvers need a bracket in advance, and an import of SciPy.

from libc.math cimport INFINITY, NAN, copysign, fabs

ctypedef double (*Rising)(double x, void* context) noexcept nogil


cdef inline double find_root(
    Rising function, void* context, double x, double slope, double max_step,
    double low, double high, double tolerance
) noexcept nogil:
    # Secant steps, the first with the slope given. Until the root is bracketed a
    # step's limit doubles each time; after that, slow progress brings bisection.
    cdef double last_x = NAN, last_y = NAN, y, step, width = INFINITY
    cdef bint seen_low = False, seen_high = False, stalled
    cdef int count
    for count in range(400):
        y = function(x, context)
        if y == 0:
            return x
        if y < 0:
            low, seen_low = x, True
        elif y > 0:
            high, seen_high = x, True
        else:
            return NAN
        if count:
            slope = (y - last_y) / (x - last_x)
        step = -y / slope if 0 < slope < INFINITY else copysign(INFINITY, -y)
        if fabs(step) <= tolerance * x and fabs(x - last_x) <= 1e6 * tolerance * x:
            return x + step
        if high - low <= tolerance * x:
            return x
        last_x, last_y, stalled = x, y, False
        if not (seen_low and seen_high):
            step = copysign(max(min(fabs(step), max_step), tolerance * x), step)
            max_step *= 2
        elif count % 4 == 3:
            stalled, width = high - low > width / 2, high - low
        x += step
        if stalled or not low < x < high:
            x = (low + high) / 2
    return NAN
