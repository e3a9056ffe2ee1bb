from .mass cimport Mass, Model


cdef const Model* model_named(str name) except NULL
cdef double quantile(
    const Model* model, double level, bint upper, double theta, double parameter,
    double k, Mass* mass
) noexcept nogil
cdef double rough_normal_quantile(double level) noexcept nogil
