/* log and exp in plain arithmetic, so that loops over them vectorise, and round alike on
 * every instruction set. Both are good to a few units in the last place. */
#include <math.h>
#include <string.h>

#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33

FU_INLINE uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

FU_INLINE double from_bits(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

FU_INLINE double lesser(double a, double b) { return a < b ? a : b; }
FU_INLINE double greater(double a, double b) { return a > b ? a : b; }

/* Conditions are masks, as compilers fail to vectorise several booleans combined.
 * `is_under` may say anything of a NaN. */
typedef uint64_t truth;

FU_INLINE truth is_under(double a, double b) { return (truth)0 - (bits_of(a - b) >> 63); }

FU_INLINE double choose(truth condition, double yes, double no) {
    return from_bits((bits_of(yes) & condition) | (bits_of(no) & ~condition));
}

/* For 0 <= value < 2**52. */
FU_INLINE double whole_part(double value) {
    double nearest = (value + 0x1p52) - 0x1p52;
    return nearest - (nearest > value ? 1.0 : 0.0);
}

/* The log of a positive, normal value. `excess` is value - 1, with its own digits. */
FU_INLINE double log_of(double value, double excess) {
    const uint64_t root_half = 0x3FE6A09E667F3BCD, one = 0x3FF0000000000000;
    uint64_t moved = bits_of(value) + (one - root_half);
    double power = from_bits(moved >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
    double f = power == 0 ? excess : from_bits((moved & 0xFFFFFFFFFFFFF) + root_half) - 1;
    double s = f / (2 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
    double series = ((2 / 3. + 2 / 5. * z) + (2 / 7. + 2 / 9. * z) * z2) +
                    ((2 / 11. + 2 / 13. * z) + (2 / 15. + 2 / 17. * z) * z2 + 2 / 19. * z4) * z4;
    return power * (LN2_HIGH + LN2_LOW) + (f - s * (f - z * series));
}

/* exp(z) * 2**lift, which must not overflow; 0 if it is under 2**-1021. */
FU_INLINE double lifted_exp(double z, int lift) {
    double rounded = z * 1.4426950408889634 + 0x1.8p52, n = rounded - 0x1.8p52;
    double r = (z - n * LN2_HIGH) - n * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    double low = (1 / 2. + r * (1 / 6.)) + (1 / 24. + r * (1 / 120.)) * r2;
    double middle = (1 / 720. + r * (1 / 5040.)) + (1 / 40320. + r * (1 / 362880.)) * r2;
    double high = (1 / 3628800. + r * (1 / 39916800.)) + r2 * (1 / 479001600.);
    double scale = from_bits((bits_of(rounded) + (uint64_t)(1023 + lift)) << 52);
    return n + lift < -1021 ? 0 : (1 + (r + r2 * (low + (middle + high * r4) * r4))) * scale;
}
