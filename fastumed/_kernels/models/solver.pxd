from .mass cimport Model


cdef double solve(
    const Model* model, double k, double offset, double parameter, int* steps
) noexcept nogil
