/* Sorting the lanes of a short tile, for a fit that needs three of their quantiles. */

/* Sorts by Batcher's merge exchange, whose steps do not depend on the values. The absent come last.
 * See D. Knuth, The Art of Computer Programming, volume 3, Algorithm 5.2.2M. */
FU_INLINE void sort_rows(int32_t *words, ptrdiff_t n, ptrdiff_t pitch, fu_ahead *ahead) {
    const ptrdiff_t top = n > 1 ? (ptrdiff_t)1 << fu_highest_bit((uint64_t)n - 1) : 0;
    for (ptrdiff_t p = top; p > 0; p /= 2) {
        for (ptrdiff_t q = top, first = 0, gap = p;; gap = q - p, q /= 2, first = p) {
            for (ptrdiff_t i = first; i < n - gap; i += 1 + ((i + 1) & (p - 1) ? 0 : p)) {
                int32_t *low = words + i * pitch, *high = low + gap * pitch;
                EACH_QUARTER(h) {
                    vec a = load(low + h * LANES), b = load(high + h * LANES), least = minimum(a, b);
                    store(low + h * LANES, least);
                    store(high + h * LANES, differing(differing(a, b), least));
                }
                prefetch_next(ahead, (LANES + 7) / 8);
            }
            if (q == p) break;
        }
    }
}

static void sort_tile(fu_tile *tile, fu_lanes *cells) {
    int32_t *words = (int32_t *)tile->words;
    fu_ahead ahead = tile->ahead;
    sort_rows(words, tile->length, tile->pitch, &ahead);
    for (int first = 0; first < WIDTH; first += LANES) {
        vec zero = splat(0), n = zero, k = zero, below = zero, over = zero;
        const int32_t *column = words + first;
        for (ptrdiff_t j = 0; j < tile->length; j++)
            n = subtract(n, where_less(load(column + j * tile->pitch), splat(FU_ABSENT)));
        for (ptrdiff_t j = 0; 2 * j < tile->length; j++)
            k = pick_if_less(splat((int32_t)(2 * j)), n, load(column + j * tile->pitch), k);
        for (ptrdiff_t j = 0; j < tile->length; j++) {
            vec value = load(column + j * tile->pitch);
            below = subtract(below, where_less(value, k)), over = subtract(over, where_less(k, value));
        }
        store(cells->k + first, k), store(cells->below + first, below), store(cells->n + first, n);
        store(cells->equal + first, subtract(subtract(splat((int32_t)tile->length), over), below));
    }
    tile->ahead = ahead;
}
