/* Comparing narrowed values with their limits. */

FU_INLINE void flag_tiles(const int32_t *values, const int32_t *low, const int32_t *high,
                          ptrdiff_t count, int has_absent, uint8_t *out, fu_ahead *ahead) {
    vec zero = splat(0), absent = splat(FU_ABSENT);
    for (ptrdiff_t i = 0; i < count; i += WIDTH) {
        vec excess[4];
        EACH_QUARTER(q) {
            vec value = load(values + i + q * LANES);
            excess[q] = subtract(value, load(high + i + q * LANES));
            if (low) excess[q] = pick_if_less(value, load(low + i + q * LANES), absent, excess[q]);
            if (has_absent) excess[q] = pick_if_less(value, absent, excess[q], zero);
        }
        bytes flags = bump_bytes(no_bytes(), to_bytes(zero, zero, zero, zero),
                                 to_bytes(excess[0], excess[1], excess[2], excess[3]));
        memcpy(out + i, &flags, sizeof flags);
        prefetch_next(ahead, LANES / 4);
    }
}

static void flag(const int32_t *values, const int32_t *low, const int32_t *high, ptrdiff_t count,
                 int has_absent, uint8_t *out, fu_ahead *shared) {
    fu_ahead ahead = *shared;
    ptrdiff_t whole = count - count % WIDTH;
    if (low || has_absent) flag_tiles(values, low, high, whole, has_absent, out, &ahead);
    else flag_tiles(values, NULL, high, whole, 0, out, &ahead);
    for (ptrdiff_t i = whole; i < count; i++)
        out[i] = (values[i] > high[i] && values[i] != FU_ABSENT) || (low && values[i] < low[i]);
    *shared = ahead;
}

static void repeat(const int32_t *limits, ptrdiff_t count, ptrdiff_t length, int32_t *out,
                   fu_ahead *shared) {
    fu_ahead ahead = *shared;
    for (ptrdiff_t i = 0; i < count; i++, out += length) {
        vec limit = splat(limits[i]);
        for (ptrdiff_t j = 0; j < length; j += 4 * LANES) {
            EACH_QUARTER(q) store(out + j + q * LANES, limit);
            prefetch_next(&ahead, 1);
        }
    }
    *shared = ahead;
}
