/* The vector algorithm, included once by each instruction set's file.
 *
 * That file defines LANES (a multiple of 4), `vec` (LANES int32 values), `bytes`
 * (four times as many 8-bit ones), NAME, TABLE, BIAS (added to a byte to encode it)
 * and these primitives:
 *
 *   load, store, splat                  as named; no alignment is needed
 *   add, subtract, minimum              lane by lane
 *   either, both, differing             bitwise or, and, exclusive or
 *   where_less(a, b)                    a < b ? -1 : 0
 *   even_lanes(a, b)                    the low halves of the 64-bit values in a and b
 *   shift_down(a, bits), shift_up       arithmetic shifts
 *   pick_if_less(a, b, yes, no)         a < b ? yes : no
 *   any_less(a, b)                      whether a < b in any lane
 *   load_quads(p, step)                 four values from p, four from p + step, ...
 *   zip_low, zip_high                   interleave half of each group of four
 *   to_bytes(a, b, c, d)                clamped to 0..255, in order, encoded
 *   load_runs(p, step)                  sixteen bytes from p, sixteen from p + step, ...
 *   zip_bytes(a, b, out)                interleave each group of sixteen, into out[0] and out[1]
 *   no_bytes, bump_bytes                a byte counter's start; count + (a < b)
 *   splat_bytes, sum_bytes              as splat and add, with no encoding
 *   least_bytes, pick_bytes             as minimum and pick_if_less, for encoded bytes
 *   add_bytes(totals, counts)           adds each counter to the lane it came from
 *   even_words(a), odd_words(a)         every other lane of a >= 0, as `pairs`: LANES / 2 uint64
 *   no_pairs, add_pairs, add_squares    zeros; a + b; a + b * b, for b under 2**32
 *
 * Each lane is a stream, and a tile is four vectors wide. Its rows are packed into
 * bytes, in which the median is found one bit at a time: a bit costs a compare and
 * an add for each row. A median over 254 is found a byte at a time, above its lane's
 * minimum. No branch depends on a single value, so the data's order does not matter.
 */
#define WIDTH (4 * LANES)
#define EACH_QUARTER(q) FU_UNROLLED for (int q = 0; q < 4; q++)

#include "ahead.h"
#include "narrow.h"
#include "load.h"
#include "bytes.h"
#include "byte_search.h"
#include "flags.h"
#include "elementary.h"
#include "masses.h"
#include "ramps.h"
#include "kept.h"
#include "quads.h"
#include "exposures.h"
#include "outward.h"
#include "sorting.h"
#include "monitor.h"

static void transpose(const int32_t *rows, ptrdiff_t length, int32_t *tile, fu_ahead *shared) {
    fu_ahead ahead = *shared;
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
        if (LANES > 8) prefetch_next(&ahead, 1);
    }
    *shared = ahead;
}

/* (word - base) >> shift, clamped to a byte. */
FU_INLINE void pack_rows(const int32_t *words, ptrdiff_t length, ptrdiff_t pitch,
                             const vec base[4], int shift, bytes *packed, fu_ahead *ahead) {
    for (ptrdiff_t j = 0; j < length; j++, words += pitch) {
        vec row[4];
        EACH_QUARTER(q) row[q] = shift_down(subtract(load(words + q * LANES), base[q]), shift);
        packed[j] = to_bytes(row[0], row[1], row[2], row[3]);
        prefetch_next(ahead, (LANES + 7) / 8);
    }
}

FU_INLINE void count_bytes(const bytes *packed, ptrdiff_t length, const vec limits[4],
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

FU_INLINE int any_over(const vec values[4], int32_t limit) {
    int found = 0;
    EACH_QUARTER(q) found |= any_less(splat(limit), values[q]);
    return found;
}

/* Fewer than `rank` lie below k, and `upto` counts those under the least value
 * that k is known not to reach. `digit` is the last step that k took. */
typedef struct {
    vec k[4], below[4], upto[4], n[4], rank[4], digit[4];
} search;

/* Raises k by a digit of `bits` bits, in units of 2**shift. The tile is packed. */
FU_INLINE void take_digit(fu_tile *tile, search *s, int bits, int shift) {
    /* Local copies stay in registers. */
    fu_ahead ahead = tile->ahead;
    vec digit[4], below[4], upto[4], trial[4], under[4];
    EACH_QUARTER(q) digit[q] = splat(0), below[q] = s->below[q], upto[q] = s->upto[q];
    for (int bit = 1 << (bits - 1); bit; bit /= 2) {
        EACH_QUARTER(q) trial[q] = add(digit[q], splat(bit));
        count_bytes((const bytes *)tile->packed, tile->length, trial, &ahead, under);
        EACH_QUARTER(q) {
            digit[q] = pick_if_less(under[q], s->rank[q], trial[q], digit[q]);
            below[q] = pick_if_less(under[q], s->rank[q], under[q], below[q]);
            upto[q] = pick_if_less(under[q], s->rank[q], upto[q], under[q]);
        }
    }
    EACH_QUARTER(q) {
        s->k[q] = add(s->k[q], shift_up(digit[q], shift));
        s->digit[q] = digit[q], s->below[q] = below[q], s->upto[q] = upto[q];
    }
    tile->ahead = ahead;
}

FU_INLINE void pack_tile(fu_tile *tile, const vec base[4], int shift) {
    fu_ahead ahead = tile->ahead;
    vec in_registers[4] = {base[0], base[1], base[2], base[3]};
    pack_rows(tile->words, tile->length, tile->pitch, in_registers, shift, (bytes *)tile->packed, &ahead);
    tile->ahead = ahead;
}

/* Returns whether every median lies within a byte's reach of `base`. */
FU_INLINE int take_first_digit(fu_tile *tile, search *s, const vec base[4], int shift) {
    EACH_QUARTER(q) s->k[q] = base[q], s->below[q] = splat(0), s->upto[q] = s->n[q];
    pack_tile(tile, base, shift);
    take_digit(tile, s, 8, shift);
    return !any_over(s->digit, 254);
}

static void search_large(fu_tile *tile, search *s) {
    vec least[4];
    EACH_QUARTER(q) least[q] = splat(FU_SATURATED);
    for (ptrdiff_t j = 0; j < tile->length; j++)
        EACH_QUARTER(q)
            least[q] = minimum(least[q], load(tile->words + j * tile->pitch + q * LANES));
    int shift = tile->shift;
    while (!take_first_digit(tile, s, least, shift)) shift = shift < 15 ? shift + 2 + shift / 2 : 23;
    tile->shift = shift && !any_over(s->digit, 47) ? shift - 1 : shift;
    while (shift > 0) {
        int bits = shift < 8 ? shift : 8;
        shift -= bits;
        pack_tile(tile, s->k, shift);
        take_digit(tile, s, bits, shift);
    }
}

/* Among very few values, trying each costs less than trying eight bits. */
static void search_few(const fu_tile *tile, search *s) {
    vec zero = splat(0), one = splat(1);
    EACH_QUARTER(q) {
        const int32_t *words = tile->words + q * LANES;
        vec k = splat(FU_SATURATED), below = zero, upto = s->n[q];
        for (ptrdiff_t i = 0; i < tile->length; i++) {
            vec value = load(words + i * tile->pitch), over = zero;
            for (ptrdiff_t j = 0; j < tile->length; j++)
                over = add(over, pick_if_less(value, load(words + j * tile->pitch), one, zero));
            vec reached = subtract(splat((int32_t)tile->length), over);
            k = pick_if_less(reached, s->rank[q], k, minimum(k, value));
            upto = pick_if_less(reached, s->rank[q], upto, minimum(upto, reached));
        }
        for (ptrdiff_t j = 0; j < tile->length; j++)
            below = add(below, pick_if_less(load(words + j * tile->pitch), k, one, zero));
        s->k[q] = k, s->below[q] = below, s->upto[q] = upto;
    }
}

static int any_absent(const fu_tile *tile) {
    vec seen[4];
    EACH_QUARTER(q) seen[q] = splat(0);
    for (ptrdiff_t j = 0; j < tile->length; j++)
        EACH_QUARTER(q) seen[q] = either(seen[q], load(tile->words + j * tile->pitch + q * LANES));
    return any_over(seen, FU_ABSENT - 1);
}

static void count_present(fu_tile *tile, vec n[4]) {
    vec last = splat(FU_ABSENT - 1), one = splat(1);
    vec base[4] = {last, last, last, last}, limits[4] = {one, one, one, one};
    pack_tile(tile, base, 0);
    count_bytes((const bytes *)tile->packed, tile->length, limits, &tile->ahead, n);
}

FU_INLINE void store_cells(const search *s, fu_lanes *cells) {
    EACH_QUARTER(q) {
        store(cells->k + q * LANES, s->k[q]);
        store(cells->below + q * LANES, s->below[q]);
        store(cells->equal + q * LANES, subtract(s->upto[q], s->below[q]));
        store(cells->n + q * LANES, s->n[q]);
    }
}

static int tile_cells(fu_tile *tile, const int32_t *ranks, fu_lanes *cells) {
    search s;
    vec zero = splat(0), origin[4] = {zero, zero, zero, zero}, full = splat((int32_t)tile->length);
    int absent = tile->has_absent && any_absent(tile);
    EACH_QUARTER(q) s.n[q] = full;
    if (absent) count_present(tile, s.n);
    EACH_QUARTER(q) s.rank[q] = ranks ? load(ranks + q * LANES) : shift_down(add(s.n[q], splat(1)), 1);
    if (tile->length <= FU_FEW) {
        search_few(tile, &s);
    } else if (!tile->fits_bytes || !take_first_digit(tile, &s, origin, 0)) {
        search_large(tile, &s);
    }
    EACH_QUARTER(q) s.k[q] = pick_if_less(zero, s.n[q], s.k[q], zero);
    tile->fits_bytes = !any_over(s.k, 254);
    store_cells(&s, cells);
    if (!tile->fits_bytes && any_over(s.k, FU_SATURATED - 1)) return FU_SOME_SATURATED;
    return absent ? FU_SOME_ABSENT : FU_PLAIN;
}

static void count_under(const int32_t *values, ptrdiff_t count, int32_t low, int limits,
                        fu_ahead *shared, int64_t *totals) {
    fu_ahead ahead = *shared;
    bytes packed[FU_MAX_COUNTED / WIDTH];
    ptrdiff_t rows = count / WIDTH;
    int32_t base = low ? low - 1 : 0, lanes[LANES];
    vec bases[4] = {splat(base), splat(base), splat(base), splat(base)};
    pack_rows(values, rows, WIDTH, bases, 0, packed, &ahead);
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

const fu_simd TABLE = {
    NAME, LANES, WIDTH, narrow, transpose, tile_cells,
    narrow_bytes, transpose_bytes, byte_cells, count_under,
    masses, tail_runs, flag, repeat, sum_ramps, sum_kept, sum_kept_bytes,
    poisson_exposed, sort_tile, open_cores, widen, sum_outward, outward_exposed, thicken,
    watch_tick, turn_rings,
};
