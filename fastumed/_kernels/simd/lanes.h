/* Arithmetic for loops in which each lane is a stream. The compiler vectorises them, as they have
 * no branch. They use only operations that every instruction set rounds alike. */
#define EACH_STREAM(i) FU_LOOP for (int i = 0; i < FU_WATCHED; i++)

FU_INLINE int32_t float_bits(float a) {
    int32_t bits;
    memcpy(&bits, &a, 4);
    return bits;
}
FU_INLINE float bits_float(int32_t bits) {
    float a;
    memcpy(&a, &bits, 4);
    return a;
}

/* These go by bits, as GCC turns conditionals on floats into branches or chains of blends. */
FU_INLINE int32_t either_of(int condition, int32_t a, int32_t b) {
    return (a & -condition) | (b & ~-condition);
}
FU_INLINE float choice(int condition, float a, float b) {
    return bits_float(either_of(condition, float_bits(a), float_bits(b)));
}
FU_INLINE float yes(int condition) { return choice(condition, 1, 0); }

/* Two floats compare as their bits do, unless both are negative. */
FU_INLINE float least_of(float a, float b) {
    int32_t first = float_bits(a), second = float_bits(b);
    return bits_float(first < second ? first : second);
}
FU_INLINE float most_of(float a, float b) {
    int32_t first = float_bits(a), second = float_bits(b);
    return bits_float(first > second ? first : second);
}
FU_INLINE float within(float a, float low, float high) { return least_of(most_of(a, low), high); }

/* From -`below` to `above`, neither of which is negative. */
FU_INLINE float about_zero(float a, float below, float above) {
    uint32_t first = (uint32_t)float_bits(a), second = (uint32_t)float_bits(-below);
    return least_of(bits_float((int32_t)(first < second ? first : second)), above);
}
FU_INLINE float squared(float a) { return a * a; }

/* The log of a positive value, to 7 digits. `excess` is value - 1, with its own digits. */
FU_INLINE float short_log(float value, float excess) {
    int32_t bits = float_bits(value) + (0x3F800000 - 0x3F3504F3), power = (bits >> 23) - 127;
    float part = bits_float((bits & 0x7FFFFF) + 0x3F3504F3);
    float f = choice(power == 0, excess, part - 1), s = f / (2 + f), z = s * s;
    return (float)power * 0.69314718f + s * (2 + z * (2 / 3.f + z * (2 / 5.f + z * (2 / 7.f))));
}
