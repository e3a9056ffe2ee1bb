# A distribution, seen from a value k.
cdef struct Mass:
    double below
    double at
    double above
    double slope_below  # dF(k - 1) / dtheta
    double slope_upto  # dF(k) / dtheta


cdef struct Moments:
    double mean
    double variance


# A family. Its theta starts at 0, and the last argument is its fixed parameter.
cdef struct Model:
    Mass (*mass)(double k, double theta, double) noexcept nogil
    double (*guess)(double k, double offset, double) noexcept nogil
    Moments (*moments)(double theta, double) noexcept nogil  # rough ones will do
    double lowest  # the least value of the support
    bint bounded  # whether theta ends at 1, and the support at the parameter


cdef const Model* model_named(str name) except NULL
cdef Mass poisson_mass(double k, double rate, double _) noexcept nogil
cdef double quantile(
    const Model* model, double level, bint upper, double theta, double parameter,
    double k, Mass* mass
) noexcept nogil
