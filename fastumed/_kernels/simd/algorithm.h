/* The vector algorithm, included once by each instruction set's file.
 *
 * That file defines LANES (a multiple of 4), `vec` (LANES int32 values), `bytes`
 * (four times as many 8-bit ones), NAME, TABLE and these primitives:
 *
 *   load, store, splat                  as named; no alignment is needed
 *   add, subtract, minimum              lane by lane
 *   either(a, b)                        bitwise or
 *   even_lanes(a, b)                    the low halves of the 64-bit values in a and b
 *   bump_if_less(count, a, b)           count + (a < b)
 *   pick_if_less(a, b, yes, no)         a < b ? yes : no
 *   any_less(a, b)                      whether a < b in any lane
 *   load_quads(p, step)                 four values from p, four from p + step, ...
 *   zip_low, zip_high                   interleave half of each group of four
 *   to_bytes(a, b, c, d)                clamped to 0..255, in any order and encoding
 *   no_bytes, bump_bytes                a byte counter's start, and its bump_if_less
 *   add_bytes(totals, counts)           adds each counter to the lane it came from
 *
 * Each lane is a stream, and a tile is four vectors wide. The median is found one
 * bit at a time, and a bit costs a compare and an add for each row of the tile:
 * of bytes while medians are under 255, and otherwise of 32-bit words. No branch
 * depends on a value, so the order of the data does not matter.
 */
#include "compiler.h"
#include "narrow.h"

#define WIDTH (4 * LANES)
#define EACH_QUARTER(q) FU_UNROLLED for (int q = 0; q < 4; q++)

/* A few lines at a time: a burst would stall until its lines arrived. */
static inline void prefetch_next(fu_ahead *ahead, int lines) {
    if (ahead->runs <= 0) return;
    for (int line = 0; line < lines; line++) fu_prefetch(ahead->next + 64 * (uintptr_t)line);
    ahead->next += 64 * (uintptr_t)lines;
    if (ahead->next >= ahead->end) {
        ahead->end += (uintptr_t)ahead->stride;
        ahead->next = ahead->end - (uintptr_t)ahead->run_bytes;
        ahead->runs--;
    }
}

static void transpose(const int32_t *rows, ptrdiff_t length, int32_t *tile) {
    for (ptrdiff_t j = 0; j < length; j += 4, rows += 4, tile += 4 * WIDTH) {
        vec a = load_quads(rows, 4 * length);
        vec b = load_quads(rows + length, 4 * length);
        vec c = load_quads(rows + 2 * length, 4 * length);
        vec d = load_quads(rows + 3 * length, 4 * length);
        vec ac_low = zip_low(a, c), ac_high = zip_high(a, c);
        vec bd_low = zip_low(b, d), bd_high = zip_high(b, d);
        store(tile, zip_low(ac_low, bd_low));
        store(tile + WIDTH, zip_high(ac_low, bd_low));
        store(tile + 2 * WIDTH, zip_low(ac_high, bd_high));
        store(tile + 3 * WIDTH, zip_high(ac_high, bd_high));
    }
}

static inline void pack_rows(const int32_t *words, ptrdiff_t length, ptrdiff_t pitch,
                             int32_t base, bytes *packed) {
    vec shift = splat(-base);
    for (ptrdiff_t j = 0; j < length; j++, words += pitch) {
        packed[j] = to_bytes(add(load(words), shift), add(load(words + LANES), shift),
                             add(load(words + 2 * LANES), shift),
                             add(load(words + 3 * LANES), shift));
    }
}

static inline void count_bytes(const bytes *packed, ptrdiff_t length, const vec limits[4],
                               fu_ahead *ahead, vec under[4]) {
    bytes limit = to_bytes(limits[0], limits[1], limits[2], limits[3]);
    EACH_QUARTER(q) under[q] = splat(0);
    for (; length > 0; length -= 248) { /* a byte counter holds no more than 255 */
        const bytes *end = packed + (length < 248 ? length : 248);
        bytes count = no_bytes();
        for (; end - packed >= 8; packed += 8) {
            for (int j = 0; j < 8; j++) count = bump_bytes(count, packed[j], limit);
            prefetch_next(ahead, LANES / 4);
        }
        for (; packed < end; packed++) count = bump_bytes(count, *packed, limit);
        add_bytes(under, count);
    }
}

static inline void count_words(const fu_tile *tile, const vec limits[4], fu_ahead *ahead,
                               vec under[4]) {
    const int32_t *row = tile->words;
    EACH_QUARTER(q) under[q] = splat(0);
    for (ptrdiff_t j = 0; j < tile->length; j++, row += tile->pitch) {
        EACH_QUARTER(q) under[q] = bump_if_less(under[q], load(row + q * LANES), limits[q]);
        if (j % 2) prefetch_next(ahead, 1);
    }
}

/* k is the least value with half of n at or under it; `upto` counts those. */
typedef struct {
    vec k[4], below[4], upto[4], n[4];
} search;

static inline void take_bit(search *s, const vec trial[4], const vec under[4]) {
    EACH_QUARTER(q) {
        vec twice = add(under[q], under[q]);
        s->k[q] = pick_if_less(twice, s->n[q], trial[q], s->k[q]);
        s->below[q] = pick_if_less(twice, s->n[q], under[q], s->below[q]);
        s->upto[q] = pick_if_less(twice, s->n[q], s->upto[q], under[q]);
    }
}

static inline int any_over(const vec values[4], int32_t limit) {
    int found = 0;
    EACH_QUARTER(q) found |= any_less(splat(limit), values[q]);
    return found;
}

static inline void search_bytes(fu_tile *tile, search *result) {
    /* Local copies stay in registers. */
    fu_ahead ahead = tile->ahead;
    search s;
    vec trial[4], under[4];
    pack_rows(tile->words, tile->length, tile->pitch, 0, (bytes *)tile->packed);
    EACH_QUARTER(q) s.k[q] = s.below[q] = splat(0), s.upto[q] = s.n[q] = result->n[q];
    for (int bit = 128; bit; bit /= 2) {
        EACH_QUARTER(q) trial[q] = add(s.k[q], splat(bit));
        count_bytes((const bytes *)tile->packed, tile->length, trial, &ahead, under);
        take_bit(&s, trial, under);
    }
    EACH_QUARTER(q) result->k[q] = s.k[q], result->below[q] = s.below[q], result->upto[q] = s.upto[q];
    tile->ahead = ahead;
}

/* Searches above each lane's minimum, so that the spread sets the number of bits. */
static void search_words(fu_tile *tile, search *s) {
    fu_ahead ahead = tile->ahead;
    vec least[4], trial[4], under[4];
    EACH_QUARTER(q) least[q] = splat(FU_SATURATED);
    for (ptrdiff_t j = 0; j < tile->length; j++)
        EACH_QUARTER(q)
            least[q] = minimum(least[q], load(tile->words + j * tile->pitch + q * LANES));

    int width = tile->bits;
    for (;; width = width < 27 ? width + 1 + width / 8 : 30) {
        int too_narrow = 0;
        EACH_QUARTER(q) trial[q] = add(least[q], splat(1 << width));
        count_words(tile, trial, &ahead, under);
        EACH_QUARTER(q) too_narrow |= any_less(add(under[q], under[q]), s->n[q]);
        if (!too_narrow) break;
    }
    EACH_QUARTER(q) s->k[q] = least[q], s->below[q] = splat(0), s->upto[q] = under[q];
    for (int bit = width - 1; bit >= 0; bit--) {
        EACH_QUARTER(q) trial[q] = add(s->k[q], splat(1 << bit));
        count_words(tile, trial, &ahead, under);
        take_bit(s, trial, under);
    }
    /* The next tile starts from the width that this one turned out to need. */
    for (; width > 1; width--) {
        int needed = 0;
        EACH_QUARTER(q) needed |= any_less(add(least[q], splat((1 << (width - 1)) - 1)), s->k[q]);
        if (needed) break;
    }
    tile->bits = width;
    tile->ahead = ahead;
}

static int tile_cells(fu_tile *tile, fu_cell *cells) {
    search s;
    vec full = splat((int32_t)tile->length);
    int unusual = 0;
    EACH_QUARTER(q) s.n[q] = full;
    if (tile->has_absent) {
        vec absent = splat(FU_ABSENT), limits[4] = {absent, absent, absent, absent}, n[4];
        fu_ahead ahead = tile->ahead;
        count_words(tile, limits, &ahead, n);
        tile->ahead = ahead;
        EACH_QUARTER(q) s.n[q] = n[q], unusual |= any_less(n[q], full);
    }
    if (tile->fits_bytes) search_bytes(tile, &s);
    if (!tile->fits_bytes || any_over(s.k, 254)) {
        search_words(tile, &s);
        tile->fits_bytes = !any_over(s.k, 254);
        unusual |= any_over(s.k, FU_SATURATED - 1);
    }

    /* With its four fields side by side, a cell is widened in one step. */
    EACH_QUARTER(q) {
        uint32_t fields[4 * LANES];
        vec equal = subtract(s.upto[q], s.below[q]);
        vec ke_low = zip_low(s.k[q], equal), ke_high = zip_high(s.k[q], equal);
        vec bn_low = zip_low(s.below[q], s.n[q]), bn_high = zip_high(s.below[q], s.n[q]);
        store((int32_t *)fields, zip_low(ke_low, bn_low));
        store((int32_t *)fields + LANES, zip_high(ke_low, bn_low));
        store((int32_t *)fields + 2 * LANES, zip_low(ke_high, bn_high));
        store((int32_t *)fields + 3 * LANES, zip_high(ke_high, bn_high));
        for (int lane = 0; lane < LANES; lane++) {
            const uint32_t *own = fields + lane % 4 * LANES + lane / 4 * 4;
            int64_t wide[4] = {own[0], own[1], own[2], own[3]};
            memcpy(cells + q * LANES + lane, wide, sizeof wide);
        }
    }
    return unusual;
}

static void count_under(const int32_t *values, ptrdiff_t count, int32_t low, int limits,
                        fu_ahead *shared, int64_t *totals) {
    fu_ahead ahead = *shared;
    bytes packed[FU_MAX_COUNTED / WIDTH];
    ptrdiff_t rows = count / WIDTH;
    int32_t base = low ? low - 1 : 0, lanes[LANES];
    pack_rows(values, rows, WIDTH, base, packed);
    for (int i = 0; i < limits; i++) {
        vec limit = splat(low - base + i), trial[4] = {limit, limit, limit, limit}, under[4];
        int32_t total = 0;
        count_bytes(packed, rows, trial, &ahead, under);
        store(lanes, add(add(under[0], under[1]), add(under[2], under[3])));
        for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
        for (ptrdiff_t j = rows * WIDTH; j < count; j++) total += values[j] < low + i;
        totals[i] = total;
    }
    *shared = ahead;
}

const fu_simd TABLE = {NAME, LANES, WIDTH, narrow, transpose, tile_cells, count_under};
