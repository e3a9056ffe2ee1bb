/* Arithmetic for loops in which each lane is a stream. The compiler vectorises them, as they have
 * no branch. They use only operations that every instruction set rounds alike. */
#define EACH_STREAM(i) FU_LOOP for (int i = 0; i < FU_WATCHED; i++)

/* By bits, as GCC turns several conditionals into branches that it cannot vectorise. */
FU_INLINE float choice(int condition, float a, float b) {
    uint32_t first, second, mask = 0u - (uint32_t)condition;
    memcpy(&first, &a, 4), memcpy(&second, &b, 4);
    first = (first & mask) | (second & ~mask);
    memcpy(&a, &first, 4);
    return a;
}
FU_INLINE float yes(int condition) { return choice(condition, 1, 0); }
FU_INLINE float least_of(float a, float b) { return a < b ? a : b; }
FU_INLINE float most_of(float a, float b) { return a > b ? a : b; }
FU_INLINE float within(float a, float low, float high) { return least_of(most_of(a, low), high); }
FU_INLINE float squared(float a) { return a * a; }

/* The log of a positive value, to 7 digits. `excess` is value - 1, with its own digits. */
FU_INLINE float short_log(float value, float excess) {
    uint32_t bits;
    float part;
    memcpy(&bits, &value, 4);
    bits += 0x3F800000 - 0x3F3504F3;
    int32_t power = (int32_t)(bits >> 23) - 127;
    bits = (bits & 0x7FFFFF) + 0x3F3504F3;
    memcpy(&part, &bits, 4);
    float f = choice(power == 0, excess, part - 1), s = f / (2 + f), z = s * s;
    return (float)power * 0.69314718f + s * (2 + z * (2 / 3.f + z * (2 / 5.f + z * (2 / 7.f))));
}
