# What a family's file provides.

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


# The last argument of each is the family's fixed parameter.
ctypedef Mass (*MassOf)(double k, double theta, double) noexcept nogil
ctypedef double (*Guess)(double k, double offset, double) noexcept nogil
ctypedef Moments (*MomentsOf)(double theta, double) noexcept nogil


# A family, whose theta starts at 0.
cdef struct Model:
    MassOf mass
    Guess guess  # at the root of the umed equation
    MomentsOf moments  # rough ones will do
    double lowest  # the least value of the support
    bint bounded  # whether theta ends at 1, and the support at the parameter
