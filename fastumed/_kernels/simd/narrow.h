/* Narrowing to 32 bits, in loops that compilers vectorise.
 *
 * A first pass assumes small, valid counts and only gathers evidence against
 * that. The rare input that fails it is narrowed again, with saturation.
 */
#include <string.h>

#define SMALL_BITS 29

#define NARROW_INTEGERS(unsigned_type, is_signed)                             \
    {                                                                         \
        const unsigned_type *in = (const unsigned_type *)values;              \
        unsigned_type seen = 0;                                               \
        for (ptrdiff_t i = 0; i < count; i++) {                               \
            seen |= in[i];                                                    \
            out[i] = (int32_t)in[i];                                          \
        }                                                                     \
        if ((uint64_t)seen >> SMALL_BITS)                                     \
            for (ptrdiff_t i = 0; i < count; i++) {                           \
                uint64_t value = in[i];                                       \
                out[i] = value < FU_SATURATED ? (int32_t)value : FU_SATURATED;\
            }                                                                 \
        return is_signed && seen >> (8 * sizeof seen - 1);                    \
    }

/* Adding 2**mantissa_bits leaves a small whole number in the low bits. */
#define NARROW_FLOATS(type, bits_type, mantissa_bits, small_bits)             \
    {                                                                         \
        const type *in = (const type *)values;                                \
        const type shift = (type)((uint64_t)1 << mantissa_bits);              \
        bits_type shift_bits, seen = 0, changed = 0;                          \
        memcpy(&shift_bits, &shift, sizeof shift);                            \
        for (ptrdiff_t i = 0; i < count; i++) {                               \
            type value = in[i], shifted = value + shift;                      \
            type error = (shifted - shift) - value;                           \
            bits_type whole, error_bits;                                      \
            bits_type present = value == value ? ~(bits_type)0 : 0;           \
            memcpy(&whole, &shifted, sizeof whole);                           \
            memcpy(&error_bits, &error, sizeof error);                        \
            whole = (whole ^ shift_bits) & present;                           \
            seen |= whole;                                                    \
            changed |= error_bits & present;                                  \
            out[i] = (int32_t)(whole | (~present & FU_ABSENT));               \
        }                                                                     \
        if (!(seen >> small_bits)) return changed != 0;                       \
        changed = 0;                                                          \
        for (ptrdiff_t i = 0; i < count; i++) {                               \
            type value = in[i];                                               \
            if (value >= 0 && value < FU_SATURATED) {                         \
                out[i] = (int32_t)value;                                      \
                changed |= (type)out[i] != value;                             \
            } else if (value > 0 && value < (type)0x1p62) {                   \
                out[i] = FU_SATURATED;                                        \
                changed |= (type)(int64_t)value != value;                     \
            } else {                                                          \
                changed |= value == value;                                    \
            }                                                                 \
        }                                                                     \
        return changed != 0;                                                  \
    }

/* Given the bits seen in some 64-bit values. */
FU_INLINE int pairs_are_small(vec seen) {
    uint64_t pairs[LANES / 2], all = 0;
    memcpy(pairs, &seen, sizeof seen);
    for (int i = 0; i < LANES / 2; i++) all |= pairs[i];
    return !(all >> SMALL_BITS);
}

/* Compilers shuffle the halves of 64-bit values clumsily, so the usual case is
 * spelt out. Returns how many values it took, which are all small. */
static ptrdiff_t narrow_small_pairs(const uint64_t *in, ptrdiff_t count, int32_t *out,
                                    fu_ahead *shared) {
    fu_ahead ahead = *shared;
    ptrdiff_t taken = count - count % LANES;
    vec seen = splat(0);
    for (ptrdiff_t i = 0; i < taken; i += LANES) {
        vec a = load((const int32_t *)(in + i)), b = load((const int32_t *)(in + i) + LANES);
        seen = either(seen, either(a, b));
        store(out + i, even_lanes(a, b));
        if (!(i & 31)) prefetch_next(&ahead, 1);
    }
    *shared = ahead;
    return pairs_are_small(seen) ? taken : 0;
}

static int narrow_halves(const uint16_t *in, ptrdiff_t count, int32_t *__restrict out) {
    uint32_t changed = 0;
    for (ptrdiff_t i = 0; i < count; i++) {
        uint32_t size = in[i] & 0x7FFF, bits = (size << 13) + (112u << 23);
        float value;
        memcpy(&value, &bits, sizeof value);
        int32_t whole = (int32_t)value;
        uint32_t is_count = (size == 0) | (((float)whole == value) & (in[i] < 0x7C00));
        changed |= (is_count ^ 1) & (size <= 0x7C00);
        out[i] = size > 0x7C00 ? FU_ABSENT : whole;
    }
    return (int)changed;
}

static int narrow_native(int kind, const void *values, ptrdiff_t count, int32_t *__restrict out,
                         fu_ahead *ahead) {
    switch (kind) {
    case FU_U8: case FU_I8: NARROW_INTEGERS(uint8_t, kind == FU_I8)
    case FU_U16: case FU_I16: NARROW_INTEGERS(uint16_t, kind == FU_I16)
    case FU_U32: case FU_I32: NARROW_INTEGERS(uint32_t, kind == FU_I32)
    case FU_U64: case FU_I64: {
        ptrdiff_t taken = narrow_small_pairs((const uint64_t *)values, count, out, ahead);
        values = (const uint64_t *)values + taken, count -= taken, out += taken;
        NARROW_INTEGERS(uint64_t, kind == FU_I64)
    }
    case FU_BOOL: /* any byte but 0 is true, as in NumPy */
        for (ptrdiff_t i = 0; i < count; i++) out[i] = ((const uint8_t *)values)[i] != 0;
        return 0;
    case FU_F32: NARROW_FLOATS(float, uint32_t, 23, 23)
    case FU_F64: NARROW_FLOATS(double, uint64_t, 52, SMALL_BITS)
    case FU_F16: return narrow_halves(values, count, out);
    default: return 1;
    }
}
