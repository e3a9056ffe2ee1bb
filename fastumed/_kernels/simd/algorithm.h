/* The vector algorithm, included once by each instruction set's file.
 *
 * That file defines LANES (a multiple of 4), `vec` (LANES int32 values), NAME,
 * TABLE and these primitives:
 *
 *   load, store, splat, add, minimum    as named; no alignment is needed
 *   bump_if_less(count, a, b)           count + (a < b)
 *   pick_if_less(a, b, yes, no)         a < b ? yes : no
 *   any_less(a, b)                      whether a < b in any lane
 *   load_quads(p, step)                 four values from p, four from p + step, ...
 *   zip_low, zip_high                   interleave half of each group of four
 *
 * Each lane is a stream. The median is found one bit at a time above the lane's
 * minimum, and a bit costs one compare and one add for each vector of the tile.
 * No branch depends on a value, so the order of the data does not matter.
 */
#include "compiler.h"
#include "narrow.h"

static void transpose(const int32_t *rows, ptrdiff_t length, int32_t *tile) {
    for (ptrdiff_t j = 0; j < length; j += 4, rows += 4, tile += 4 * LANES) {
        vec a = load_quads(rows, 4 * length);
        vec b = load_quads(rows + length, 4 * length);
        vec c = load_quads(rows + 2 * length, 4 * length);
        vec d = load_quads(rows + 3 * length, 4 * length);
        vec ac_low = zip_low(a, c), ac_high = zip_high(a, c);
        vec bd_low = zip_low(b, d), bd_high = zip_high(b, d);
        store(tile, zip_low(ac_low, bd_low));
        store(tile + LANES, zip_high(ac_low, bd_low));
        store(tile + 2 * LANES, zip_low(ac_high, bd_high));
        store(tile + 3 * LANES, zip_high(ac_high, bd_high));
    }
}

/* One cache line at a time: a burst would stall until its lines arrived. */
static inline void prefetch_next(fu_ahead *ahead) {
    if (ahead->runs <= 0) return;
    fu_prefetch(ahead->run + (uintptr_t)ahead->offset);
    ahead->offset += 64;
    if (ahead->offset >= ahead->run_bytes) {
        ahead->run += (uintptr_t)ahead->stride;
        ahead->offset = 0;
        ahead->runs--;
    }
}

static inline vec lanes_less(const int32_t *tile, ptrdiff_t length, ptrdiff_t pitch,
                             vec limit, fu_ahead *ahead) {
    vec even = splat(0), odd = splat(0);
    ptrdiff_t j = 0;
    for (; j + 4 <= length; j += 4) {
        even = bump_if_less(even, load(tile + j * pitch), limit);
        odd = bump_if_less(odd, load(tile + (j + 1) * pitch), limit);
        even = bump_if_less(even, load(tile + (j + 2) * pitch), limit);
        odd = bump_if_less(odd, load(tile + (j + 3) * pitch), limit);
        prefetch_next(ahead);
    }
    for (; j < length; j++) even = bump_if_less(even, load(tile + j * pitch), limit);
    return add(even, odd);
}

static int tile_cells(const int32_t *tile, ptrdiff_t length, ptrdiff_t pitch, int has_absent,
                      int *bits, fu_ahead *shared_ahead, fu_cell *cells) {
    fu_ahead ahead = *shared_ahead; /* a local copy stays in registers */
    vec full = splat((int32_t)length), n = full, least = splat(FU_SATURATED);
    for (ptrdiff_t j = 0; j < length; j++) least = minimum(least, load(tile + j * pitch));
    if (has_absent) n = lanes_less(tile, length, pitch, splat(FU_ABSENT), &ahead);

    /* Widen until half of every lane lies under least + 2**width. */
    int width = *bits;
    vec upto;
    for (;; width = width < 27 ? width + 1 + width / 8 : 30) {
        upto = lanes_less(tile, length, pitch, add(least, splat(1 << width)), &ahead);
        if (!any_less(add(upto, upto), n)) break;
    }

    vec k = least, below = splat(0);
    while (width-- > 0) {
        vec trial = add(k, splat(1 << width));
        vec under = lanes_less(tile, length, pitch, trial, &ahead);
        vec twice = add(under, under);
        k = pick_if_less(twice, n, trial, k);
        below = pick_if_less(twice, n, under, below);
        upto = pick_if_less(twice, n, upto, under);
    }
    *shared_ahead = ahead;

    int32_t lane_least[LANES], lane_k[LANES], lane_below[LANES], lane_upto[LANES], lane_n[LANES];
    int32_t reach = 1;
    store(lane_least, least);
    store(lane_k, k);
    store(lane_below, below);
    store(lane_upto, upto);
    store(lane_n, n);
    for (int lane = 0; lane < LANES; lane++) reach |= lane_k[lane] - lane_least[lane];
    for (int lane = 0; lane < LANES; lane++) {
        cells[lane].k = (uint32_t)lane_k[lane];
        cells[lane].below = lane_below[lane];
        cells[lane].equal = lane_upto[lane] - lane_below[lane];
        cells[lane].n = lane_n[lane];
    }
    *bits = fu_highest_bit((uint32_t)reach) + 1;
    return any_less(n, full) || any_less(splat(FU_SATURATED - 1), k);
}

static int64_t count_less(const int32_t *values, ptrdiff_t count, int32_t limit,
                          fu_ahead *shared_ahead) {
    fu_ahead ahead = *shared_ahead;
    int32_t lane_total[LANES];
    int64_t total = 0;
    store(lane_total, lanes_less(values, count / LANES, LANES, splat(limit), &ahead));
    *shared_ahead = ahead;
    for (int lane = 0; lane < LANES; lane++) total += lane_total[lane];
    for (ptrdiff_t i = count - count % LANES; i < count; i++) total += values[i] < limit;
    return total;
}

const fu_simd TABLE = {NAME, LANES, narrow, transpose, tile_cells, count_less};
