/* The medians of a tile of bytes. Its counts are bytes too, so nothing is widened. */

FU_INLINE bytes count_below(const fu_tile *tile, bytes limit, fu_ahead *ahead) {
    const bytes *row = (const bytes *)tile->packed, *end = row + tile->length;
    bytes even = encoded(0), odd = no_bytes();
    for (; end - row >= 16; row += 16) {
        FU_UNROLLED for (int j = 0; j < 16; j += 2)
            even = bump_bytes(even, row[j], limit), odd = bump_bytes(odd, row[j + 1], limit);
        prefetch_next(ahead, LANES / 2);
    }
    for (; row < end; row++) even = bump_bytes(even, *row, limit);
    return sum_bytes(even, odd);
}

typedef union {
    bytes all;
    uint8_t lane[WIDTH];
} byte_lanes;

#define LANE(lanes) ((uint8_t)(lanes.lane[i] ^ BIAS))
#define EACH_BYTE FU_LOOP for (int i = 0; i < WIDTH; i++)

static int byte_cells(fu_tile *tile, int has_absent, fu_lanes *cells, uint64_t *words, int bits) {
    fu_ahead ahead = tile->ahead;
    byte_lanes k, below, upto, n, rank;
    n.all = has_absent ? count_below(tile, encoded(ABSENT_BYTE), &ahead) : encoded((int)tile->length);
    EACH_BYTE rank.lane[i] = (uint8_t)((LANE(n) + 1) / 2 ^ BIAS);
    uint8_t largest;
    /* An empty lane never passes a trial, as its rank is 0. */
    for (;; tile->bits++) {
        bytes found = encoded(0), under = encoded(0), over = n.all;
        for (int bit = 1 << tile->bits >> 1; bit; bit /= 2) {
            bytes trial = sum_bytes(found, splat_bytes((uint8_t)bit));
            bytes count = count_below(tile, trial, &ahead);
            found = pick_bytes(count, rank.all, trial, found);
            under = pick_bytes(count, rank.all, count, under);
            over = pick_bytes(count, rank.all, over, count);
        }
        k.all = found, below.all = under, upto.all = over, largest = 0;
        EACH_BYTE largest = LANE(k) > largest ? LANE(k) : largest;
        if (largest < (1 << tile->bits) - 1 || tile->bits == 8) break;
    }
    tile->ahead = ahead;
    if (largest >= FU_FULL_BYTE) return tile->fits_bytes = 0;
    if (words) {
        EACH_BYTE {
            uint32_t upper = (uint32_t)LANE(k) << bits | LANE(below);
            words[i] = (upper << bits | (uint8_t)(LANE(upto) - LANE(below))) << bits | LANE(n);
        }
    } else {
        EACH_BYTE {
            cells->k[i] = LANE(k), cells->below[i] = LANE(below);
            cells->equal[i] = LANE(upto) - LANE(below), cells->n[i] = LANE(n);
        }
    }
    return 1;
}
