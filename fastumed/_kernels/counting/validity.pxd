# The one definition of a valid count, for every dtype. The vector code only
# recognises the plainly valid, and leaves whatever it doubts to this.

cimport cython
from libc.math cimport INFINITY, NAN, ldexp
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from .common cimport (
    CLIPPED, F16, F32, F64, I8, I16, I32, I64, INVALID, MISSING, U8, U16, U32, U64, VECTOR_KINDS,
    Run,
)

cdef enum:
    LONG_DOUBLE = VECTOR_KINDS
    LEFT_OUT = 8  # a masked entry, which a Source never reports
    STAGE = 256  # the most values converted at a time

ctypedef fused number:
    uint8_t
    uint16_t
    uint32_t
    uint64_t
    int8_t
    int16_t
    int32_t
    int64_t
    float
    double
    long double


cdef inline int to_count(number value, uint64_t* out) noexcept nogil:
    # Writes the value as a count, and returns its flag if it has one.
    if number is float or number is double or number is cython.longdouble:
        if 0 <= value < 9223372036854775808.0:
            out[0] = <uint64_t><int64_t>value
            return 0 if <number><int64_t>value == value else INVALID
        out[0] = 0
        if value != value:
            return MISSING
        if value < 0 or value == INFINITY:
            return INVALID
        if value >= 18446744073709551616.0:
            out[0] = <uint64_t>-1
            return CLIPPED
        out[0] = <uint64_t>value
        return 0 if <number>out[0] == value else INVALID
    else:
        out[0] = <uint64_t>value
        # A signed type's -1 is under 1, and its negative values have the top bit.
        return INVALID * <int>(out[0] >> 63) if <number>-1 < 1 else 0


cdef inline int convert(
    const number* values, const Run* run, int mask_flags, uint64_t* out, uint8_t* present
) noexcept nogil:
    cdef Py_ssize_t i, count = run.count
    cdef int flags = 0, found, code
    if run.mask == NULL:
        for i in range(count):
            flags |= to_count(values[i], &out[i])
        if not flags & MISSING:
            memset(present, 1, count)
            return flags
        for i in range(count):
            present[i] = values[i] == values[i]
        return flags
    for i in range(count):
        found = to_count(values[i], &out[i])
        code = run.mask[i * run.mask_stride]
        found = (mask_flags if mask_flags else code) if code else found
        present[i] = not found & (MISSING | LEFT_OUT)
        flags |= found
    return flags


cdef inline float half_to_float(uint16_t bits) noexcept nogil:
    cdef int exponent = (bits >> 10) & 31, fraction = bits & 1023
    cdef double magnitude
    if exponent == 31:
        magnitude = NAN if fraction else INFINITY
    elif exponent == 0:
        magnitude = ldexp(fraction, -24)
    else:
        magnitude = ldexp(fraction + 1024, exponent - 25)
    return <float>(-magnitude if bits >> 15 else magnitude)


cdef inline int convert_kind(
    int kind, const char* values, const Run* run, int mask_flags, uint64_t* out, uint8_t* present
) noexcept nogil:
    # Writes each of the run's values to `out` and `present`, and returns the flags met.
    cdef float widened[STAGE]
    cdef Py_ssize_t i
    if kind == U8:
        return convert(<const uint8_t*>values, run, mask_flags, out, present)
    if kind == U16:
        return convert(<const uint16_t*>values, run, mask_flags, out, present)
    if kind == U32:
        return convert(<const uint32_t*>values, run, mask_flags, out, present)
    if kind == U64:
        return convert(<const uint64_t*>values, run, mask_flags, out, present)
    if kind == I8:
        return convert(<const int8_t*>values, run, mask_flags, out, present)
    if kind == I16:
        return convert(<const int16_t*>values, run, mask_flags, out, present)
    if kind == I32:
        return convert(<const int32_t*>values, run, mask_flags, out, present)
    if kind == I64:
        return convert(<const int64_t*>values, run, mask_flags, out, present)
    if kind == F32:
        return convert(<const float*>values, run, mask_flags, out, present)
    if kind == F64:
        return convert(<const double*>values, run, mask_flags, out, present)
    if kind == LONG_DOUBLE:
        return convert(<const long double*>values, run, mask_flags, out, present)
    for i in range(run.count):
        if kind == F16:
            widened[i] = half_to_float((<const uint16_t*>values)[i])
        else:
            widened[i] = values[i] != 0
    return convert(<const float*>widened, run, mask_flags, out, present)
