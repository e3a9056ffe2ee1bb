/* Compares each instruction set with the portable one, and both with plain counting.
 * It needs no Python, so that it can be cross-compiled; see .ci/cross. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "simd.h"

extern const fu_simd fu_portable;

#define LONGEST 520
#define CHECK(condition)                                                      \
    if (!(condition)) {                                                       \
        printf("%s fails line %d\n", simd->name, __LINE__);                   \
        exit(1);                                                              \
    }

static uint64_t state = 1;

static uint64_t draw(uint64_t bound) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (state >> 11) % bound;
}

static void fill(int32_t *values, int count, int with_absent) {
    uint64_t level = draw((uint64_t)1 << draw(32)), reach = 1 + draw((uint64_t)1 << draw(31));
    if (draw(2)) level = draw(260), reach = 1 + draw(20);
    for (int i = 0; i < count; i++) {
        uint64_t value = draw(20) ? level + draw(reach) : draw((uint64_t)1 << 31);
        values[i] = value < FU_SATURATED ? (int32_t)value : FU_SATURATED;
        if (with_absent && !draw(4)) values[i] = FU_ABSENT;
    }
}

static int64_t under(const int32_t *values, int count, int64_t limit) {
    int64_t total = 0;
    for (int i = 0; i < count; i++) total += values[i] < limit;
    return total;
}

static void check_narrow(const fu_simd *simd, int kind) {
    static const double odd[] = {-1, 0.5, 1e9, 3e9, 1e30, NAN, INFINITY, -0.0};
    static union {
        uint8_t u8[99];
        uint16_t u16[99];
        uint32_t u32[99];
        uint64_t u64[99];
        float f32[99];
        double f64[99];
    } in;
    int32_t ours[99], portable[99];
    fu_ahead ahead = {0, 0, 0, 0, 0, 0};
    int count = (int)draw(99);
    for (int i = 0; i < count; i++) {
        uint64_t value = draw(99) ? draw(120) : (1 + draw(3)) << draw(64);
        double real = draw(99) ? (double)value : odd[draw(8)];
        if (kind == FU_F32) in.f32[i] = (float)real;
        else if (kind == FU_F64) in.f64[i] = real;
        else if (kind % 4 == FU_U8) in.u8[i] = (uint8_t)value;
        else if (kind % 4 == FU_U16) in.u16[i] = (uint16_t)value;
        else if (kind % 4 == FU_U32) in.u32[i] = (uint32_t)value;
        else in.u64[i] = value;
    }
    int doubtful = fu_portable.narrow(kind, &in, count, portable, &ahead);
    CHECK(simd->narrow(kind, &in, count, ours, &ahead) == doubtful);
    CHECK(doubtful || !memcmp(ours, portable, (size_t)count * sizeof *ours));
}

static void check_cell(const fu_simd *simd, const fu_lanes *cells, int lane, const int32_t *row,
                       int length) {
    int64_t k = cells->k[lane], below = cells->below[lane], n = cells->n[lane];
    int64_t upto = below + cells->equal[lane];
    CHECK(n == under(row, length, FU_ABSENT));
    CHECK(n || !(k | below | upto));
    if (n == 0) return;
    CHECK(below == under(row, length, k) && upto == under(row, length, k + 1));
    CHECK(2 * below < n && n <= 2 * upto);
}

static void check_tile(const fu_simd *simd, fu_tile *tile) {
    static int32_t rows[FU_MAX_WIDTH * LONGEST + 4], words[FU_MAX_WIDTH * (LONGEST + 4)];
    static _Alignas(64) char packed[FU_MAX_WIDTH * LONGEST];
    fu_lanes cells;
    int length = 1 + (int)draw(draw(4) ? 60 : LONGEST), alike = (int)draw(2);
    tile->words = words, tile->packed = packed, tile->length = length, tile->pitch = simd->width;
    tile->has_absent = (int)draw(2);
    fill(rows, simd->width * length, tile->has_absent);
    for (int lane = 0; lane < simd->width && !alike; lane++)
        fill(rows + lane * length, length, tile->has_absent);
    for (int lane = 0; lane < simd->width; lane += simd->lanes)
        simd->transpose(rows + lane * length, length, words + lane, &tile->ahead);
    int state = simd->tile_cells(tile, NULL, &cells);
    for (int lane = 0; lane < simd->width; lane++) {
        int64_t k = cells.k[lane], n = cells.n[lane];
        check_cell(simd, &cells, lane, rows + lane * length, length);
        CHECK(state >= (k >= FU_SATURATED ? FU_SOME_SATURATED : n < length ? FU_SOME_ABSENT : FU_PLAIN));
    }
}

static void check_bytes(const fu_simd *simd) {
    static int32_t rows[FU_MAX_WIDTH * LONGEST];
    static int64_t wide[FU_MAX_WIDTH * LONGEST];
    static double real[FU_MAX_WIDTH * LONGEST];
    static const int kinds[] = {FU_I32, FU_I64, FU_F64};
    const void *inputs[] = {rows, wide, real};
    static _Alignas(64) char narrowed[FU_MAX_WIDTH * (LONGEST + 16)];
    static _Alignas(64) char packed[FU_MAX_WIDTH * (LONGEST + 16)];
    fu_lanes cells;
    fu_tile tile;
    memset(&tile, 0, sizeof tile);
    int length = 1 + (int)draw(draw(4) ? 60 : LONGEST), count = simd->width * length;
    int form = (int)draw(3), is_negative = !draw(8), fits = 1;
    uint64_t level = draw(256), outliers = (uint64_t)1 << draw(32);
    for (int i = 0; i < count; i++) rows[i] = (int32_t)(draw(20) ? level + draw(9) : draw(outliers));
    if (is_negative) rows[draw((uint64_t)count)] = -1;
    for (int i = 0; i < count; i++) wide[i] = rows[i], real[i] = rows[i];
    int doubtful =
        simd->narrow_bytes(kinds[form], form ? 8 : 4, inputs[form], length, narrowed, 1, &tile.ahead);
    CHECK(doubtful == is_negative);
    if (doubtful) return;
    tile.packed = packed, tile.length = length;
    simd->transpose_bytes(narrowed, &tile);
    for (int i = 0; i < count; i += length) fits &= 2 * under(rows + i, length, 255) >= length;
    CHECK(simd->byte_cells(&tile, &cells) == fits);
    for (int lane = 0; lane < simd->width && fits; lane++) {
        CHECK(cells.n[lane] == length);
        check_cell(simd, &cells, lane, rows + lane * length, length);
    }
}

static void check_counts(const fu_simd *simd) {
    int32_t values[FU_MAX_COUNTED];
    int64_t totals[65];
    fu_ahead ahead = {0, 0, 0, 0, 0, 0};
    int count = 1 + (int)draw(FU_MAX_COUNTED), limits = 1 + (int)draw(65);
    fill(values, count, 1);
    int32_t low = values[0];
    if (low == FU_ABSENT) limits = 1;
    simd->count_under(values, count, low, limits, &ahead, totals);
    for (int i = 0; i < limits; i++) CHECK(totals[i] == under(values, count, (int64_t)low + i));
}

static void check(const fu_simd *simd) {
    fu_tile tile;
    memset(&tile, 0, sizeof tile);
    for (int round = 0; round < 3000; round++) {
        for (int kind = 0; kind < FU_VECTOR_KINDS; kind++) check_narrow(simd, kind);
        check_tile(simd, &tile);
        check_bytes(simd);
        check_counts(simd);
    }
    printf("%s agrees\n", simd->name);
}

int main(void) {
#ifdef CANDIDATE
    extern const fu_simd CANDIDATE;
    check(&CANDIDATE);
#else
    for (int i = 0; fu_simd_supported(i); i++) check(fu_simd_supported(i));
#endif
    return 0;
}
