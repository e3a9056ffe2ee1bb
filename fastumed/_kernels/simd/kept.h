/* Sums of the values that lie between each lane's limits. */

static void sum_kept(fu_tile *tile, const int32_t *low, const int32_t *high, int32_t *counts,
                     int32_t *sums) {
    fu_ahead ahead = tile->ahead;
    /* Moved by the least int32, so that one signed comparison checks both ends. */
    vec least = splat(INT32_MIN), zero = splat(0), one = splat(1);
    for (int first = 0; first < WIDTH; first += 2 * LANES) {
        vec start[2], limit[2], count[2] = {zero, zero}, sum[2] = {zero, zero};
        for (int h = 0; h < 2; h++) {
            start[h] = load(low + first + h * LANES);
            limit[h] = either(add(subtract(load(high + first + h * LANES), start[h]), one), least);
        }
        for (ptrdiff_t j = 0; j < tile->length; j++) {
            FU_UNROLLED for (int h = 0; h < 2; h++) {
                vec past = subtract(load(tile->words + j * tile->pitch + first + h * LANES), start[h]);
                vec kept = where_less(differing(past, least), limit[h]);
                count[h] = subtract(count[h], kept), sum[h] = add(sum[h], both(past, kept));
            }
            prefetch_next(&ahead, LANES / 8 + 1);
        }
        for (int h = 0; h < 2; h++)
            store(counts + first + h * LANES, count[h]), store(sums + first + h * LANES, sum[h]);
    }
    tile->ahead = ahead;
}

static void sum_kept_bytes(const void *packed, ptrdiff_t length, const int32_t *low,
                           const int32_t *high, int32_t *counts, int32_t *sums) {
    uint8_t start[WIDTH], reach[WIDTH], count[WIDTH] = {0};
    uint16_t sum[WIDTH] = {0};
    EACH_BYTE start[i] = (uint8_t)(low[i] ^ BIAS), reach[i] = (uint8_t)(high[i] - low[i]);
    const uint8_t *row = (const uint8_t *)packed;
    for (ptrdiff_t j = 0; j < length; j++, row += WIDTH) {
        for (int i = 0; i < WIDTH; i++) {
            uint8_t past = (uint8_t)(row[i] - start[i]), kept = (uint8_t)-(past <= reach[i]);
            count[i] -= kept, sum[i] += past & kept;
        }
    }
    EACH_BYTE counts[i] = count[i], sums[i] = sum[i];
}
