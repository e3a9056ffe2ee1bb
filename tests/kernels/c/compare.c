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

/* Reverses each value's bytes. */
static void swap(void *values, int size, int count) {
    for (uint8_t *value = values; count--; value += size)
        for (int j = 0; j < size / 2; j++) {
            uint8_t byte = value[j];
            value[j] = value[size - 1 - j], value[size - 1 - j] = byte;
        }
}

/* Returns what narrowing should give, or -1 if the value may be doubted. */
static int32_t put(void *values, int kind, int i, uint64_t whole, double real) {
    if (kind == FU_F16) {
        /* Any bits, or else a count's. */
        int exponent, bits = (int)draw(1 << 16);
        if (real == (double)whole && whole < 2048)
            bits = (int)(frexp(real, &exponent) * 2048), bits += whole ? (exponent + 13) << 10 : 0;
        ((uint16_t *)values)[i] = (uint16_t)bits, exponent = bits >> 10 & 31;
        real = ldexp((bits & 1023) + (exponent ? 1024 : 0), (exponent ? exponent : 1) - 25);
        real = exponent == 31 ? (bits & 1023 ? NAN : INFINITY) : bits >> 15 ? -real : real;
    } else if (kind == FU_F32) real = ((float *)values)[i] = (float)real;
    else if (kind == FU_F64) ((double *)values)[i] = real;
    else if (kind % 4 == FU_U8) whole = ((uint8_t *)values)[i] = (uint8_t)whole;
    else if (kind % 4 == FU_U16) whole = ((uint16_t *)values)[i] = (uint16_t)whole;
    else if (kind % 4 == FU_U32) whole = ((uint32_t *)values)[i] = (uint32_t)whole;
    else ((uint64_t *)values)[i] = whole;
    if (kind == FU_BOOL) return whole != 0;
    if (kind < FU_BOOL) real = kind >= FU_I8 && whole >> ((8 << kind % 4) - 1) ? -1 : (double)whole;
    else if (real != real) return FU_ABSENT;
    else if (real != floor(real) || real >= 0x1p62) return -1;
    return real < 0 ? -1 : real < FU_SATURATED ? (int32_t)real : FU_SATURATED;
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

static void check_kept(const fu_simd *simd, const void *packed, const int32_t *rows, int length) {
    static int32_t words[FU_MAX_WIDTH * FU_LONGEST_BYTES];
    int32_t low[FU_MAX_WIDTH], high[FU_MAX_WIDTH], counts[2][FU_MAX_WIDTH], sums[2][FU_MAX_WIDTH];
    fu_tile tile = {.words = words, .length = length, .pitch = simd->width};
    for (int lane = 0; lane < simd->width; lane++) {
        high[lane] = (int32_t)draw(FU_FULL_BYTE), low[lane] = (int32_t)draw((uint64_t)high[lane] + 1);
        for (int j = 0; j < length; j++) words[j * simd->width + lane] = rows[lane * length + j];
    }
    simd->sum_kept(&tile, low, high, counts[0], sums[0]);
    simd->sum_kept_bytes(packed, length, low, high, counts[1], sums[1]);
    for (int lane = 0; lane < simd->width; lane++, rows += length) {
        int32_t count = 0, sum = 0;
        for (int j = 0; j < length; j++)
            if (low[lane] <= rows[j] && rows[j] <= high[lane]) count++, sum += rows[j] - low[lane];
        for (int i = 0; i < 2; i++) CHECK(counts[i][lane] == count && sums[i][lane] == sum);
    }
}

/* Loads one kind of value into words and into bytes, with or without swaps and masks. */
static void check_load(const fu_simd *simd, int kind) {
    enum { MOST = FU_MAX_WIDTH * FU_LONGEST_BYTES, ROOM = MOST + 16 * FU_MAX_WIDTH };
    static const double odd[] = {-1, 0.5, 1e9, 3e9, 1e30, NAN, NAN, INFINITY, -0.0};
    static int32_t rows[MOST], narrowed[MOST];
    static uint8_t hidden[MOST];
    static _Alignas(64) char bytes[ROOM], packed[ROOM];
    int size = kind == FU_F16 ? 2 : kind == FU_F32 ? 4 : kind == FU_F64 ? 8 : 1 << kind % 4;
    int length = 1 + (int)draw(draw(16) ? 20 : FU_LONGEST_BYTES), count = simd->width * length;
    const uint8_t *mask = draw(2) ? hidden : NULL;
    fu_format format = {kind, size, size > 1 && !draw(3), mask && kind >= FU_F32 && draw(2)};
    fu_tile tile = {.packed = packed, .length = length, .bits = 1 + (int)draw(8)};
    fu_lanes cells;
    void *values = malloc((size_t)(count * size));
    uint64_t level = draw(1 + draw(260)), rarity = draw(2) ? 2 * (uint64_t)count : 20;
    int doubtful = 0, fits = 1;
    for (int i = 0; i < count; i++) {
        hidden[i] = mask && !draw(5);
        int is_odd = !draw(hidden[i] ? 20 : rarity);
        uint64_t whole = is_odd ? (1 + draw(3)) << draw(64) : level + draw(9);
        rows[i] = put(values, kind, i, whole, is_odd ? odd[draw(9)] : (double)whole);
        doubtful |= !hidden[i] && (rows[i] < 0 || (rows[i] == FU_ABSENT && format.doubts_nan));
        if (hidden[i]) rows[i] = FU_ABSENT;
    }
    if (format.swapped) swap(values, size, count);
    CHECK(!simd->narrow(&format, values, mask, count, narrowed, &tile.ahead) == !doubtful);
    int state = simd->narrow_bytes(&format, values, mask, length, bytes, 1, &tile.ahead);
    free(values);
    CHECK((state == FU_DOUBTFUL) == doubtful);
    if (doubtful) return;
    CHECK(!memcmp(narrowed, rows, (size_t)count * sizeof *rows));
    simd->transpose_bytes(bytes, &tile);
    for (int i = 0; i < count; i += length)
        fits &= 2 * under(rows + i, length, FU_FULL_BYTE) >= under(rows + i, length, FU_ABSENT);
    CHECK(simd->byte_cells(&tile, state, &cells, NULL, 0) == fits);
    for (int lane = 0; lane < simd->width && fits; lane++)
        check_cell(simd, &cells, lane, rows + lane * length, length);
    check_kept(simd, packed, rows, length);
}

static void check_flags(const fu_simd *simd) {
    enum { MOST = 300 };
    int32_t values[MOST], limits[MOST], low[MOST], high[MOST + FU_MAX_WIDTH];
    uint8_t flags[MOST];
    fu_ahead ahead = {0, 0, 0, 0, 0, 0};
    int length = 1 + (int)draw(70), count = length * (int)draw(MOST / (uint64_t)length);
    int has_absent = (int)draw(2), has_low = (int)draw(2);
    fill(values, count, has_absent), fill(limits, MOST, 0), fill(low, count, 0);
    simd->repeat(limits, count / length, length, high, &ahead);
    simd->flag(values, has_low ? low : NULL, high, count, has_absent, flags, &ahead);
    for (int i = 0; i < count; i++) {
        int outside = values[i] > limits[i / length] || (has_low && values[i] < low[i]);
        CHECK(flags[i] == (outside && values[i] != FU_ABSENT));
    }
}

static int same_numbers(const double *a, const double *b, int count) {
    for (int i = 0; i < count; i++)
        if (a[i] != b[i] && (a[i] == a[i] || b[i] == b[i])) return 0;
    return 1;
}

/* The Python tests check the portable numbers, which the others must equal to the bit. */
static void check_models(const fu_simd *simd) {
    enum { COUNT = 2 * FU_GROUP };
    static fu_points points[2];
    double out[2][(2 + FU_RUN) * COUNT];
    int upper = (int)draw(2);
    for (int i = 0; i < COUNT; i++) {
        double mean = exp((double)draw(1000) / 100 - 2), share = (double)draw(200) / 100;
        points->mean[i] = mean, points->k[i] = floor(mean * share);
        points->dispersion[i] = draw(3) ? (double)draw(100) / 50 : 0;
    }
    points[1] = points[0];
    for (int i = 0; i < 2; i++) {
        const fu_simd *tried = i ? simd : &fu_portable;
        tried->masses(points + i, COUNT, out[i], out[i] + COUNT);
        tried->tail_runs(points + i, COUNT, upper, out[i] + 2 * COUNT);
    }
    CHECK(same_numbers(out[0], out[1], (2 + FU_RUN) * COUNT));
}

/* A tile's sums must be the obvious ones, and every fit the portable code's to the bit. */
static void check_outward(const fu_simd *simd) {
    enum { LENGTH = 21, ROOM = 24 };
    static int32_t words[LENGTH * FU_MAX_WIDTH];
    static fu_outward fits[2];
    const int width = simd->width;
    const uint64_t bound = (uint64_t)1 << (1 + draw(22));
    fu_tile tile = {words, NULL, LENGTH, width, 1, 0, 0, 0, {0, 0, 0, 0, 0, 0}};
    for (int i = 0; i < LENGTH * width; i++) words[i] = draw(9) ? (int32_t)draw(bound) : FU_ABSENT;
    for (int i = 0; i < width; i++) {
        fits->low[i] = (double)draw(bound), fits->median[i] = fits->low[i] + (double)draw(bound);
        fits->high[i] = fits->median[i] + (double)draw(bound);
        fits->present[i] = LENGTH, fits->given[i] = draw(2) ? NAN : 0.3;
    }
    fits[1] = fits[0];
    fu_portable.open_cores(fits, width), simd->open_cores(fits + 1, width);
    CHECK(simd->sum_outward(&tile, fits + 1));
    for (int i = 0; i < width; i++) {
        fits->n[i] = fits->sum[i] = fits->squares[i] = 0;
        for (int j = 0; j < LENGTH; j++) {
            double past = words[j * width + i] - fits->low[i];
            if (past >= 0 && words[j * width + i] <= fits->high[i])
                fits->n[i] += 1, fits->sum[i] += past, fits->squares[i] += past * past;
        }
    }
    CHECK(fu_portable.widen(fits, width, 4.3, 1) == simd->widen(fits + 1, width, 4.3, 1));
    CHECK(same_numbers((const double *)fits, (const double *)(fits + 1), sizeof *fits / sizeof(double)));

    double x[ROOM], e[ROOM], kept[2][ROOM], trials = (double)draw(2);
    for (int j = 0; j < LENGTH; j++) {
        e[j] = 1 + (double)draw(bound), x[j] = (double)draw((uint64_t)e[j] / 2 + 1);
        kept[0][j] = kept[1][j] = j ? sqrt(x[j]) - sqrt(x[0] / e[0] * e[j]) : 0;
    }
    fu_outward_stream streams[2];
    for (int i = 0; i < 2; i++) {
        streams[i] = (fu_outward_stream){
            x, e, kept[i], LENGTH, -1, 1, e[0], trials, NAN, 4.3, 0, x[0] / e[0], 0, 0, 0,
        };
        (i ? simd : &fu_portable)->outward_exposed(streams + i);
    }
    CHECK(streams[0].rate == streams[1].rate && streams[0].parameter == streams[1].parameter);
    CHECK(streams[0].exposure == streams[1].exposure && same_numbers(kept[0], kept[1], LENGTH));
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

static void check_monitor(const fu_simd *simd) {
    enum { BOXES = 6, LONG_BOXES = 9, ROWS = FU_FIRST_SEASON + 2 * FU_ROWS_OF_SEASON };
    static fu_row state[2][ROWS];
    static fu_box_row boxes[2][BOXES * FU_SHORT_BOX_ROWS + LONG_BOXES * FU_LONG_BOX_ROWS];
    static const float newcomer[ROWS];
    const fu_watch watch = {10, 11, 0.05f, 1, 2, 100, 300, 24, 1e-3f, 5, 50, 200, 90, 0, 2, 7, 0};
    static fu_tick ticks[2];
    int32_t any = 0, drifts = 0;
    for (int step = 1; step < 2000; step++) {
        for (int i = 0; i < FU_WATCHED; i++) {
            uint64_t level = (uint64_t)((1 + i * i) * (1 + step / 2 % BOXES + step / 500 * 9));
            ticks->count[i] = draw(50) ? (float)(level + draw(level)) : (float)draw(1 << 30);
            ticks->exposure[i] = draw(50) ? 1 + (float)draw(8) / 16 : 0;
        }
        /* One stream has successes among trials, which it once exceeds, and one a slow drift. */
        ticks->count[1] = step == 300 ? 1001 : (float)(1000 - draw(step % 200 ? 4 : 400));
        ticks->count[2] = (float)((1000 + step * step / 20) * (int)(10 + draw(10)));
        ticks->exposure[1] = ticks->exposure[2] = 1000;
        ticks->offset = step % 2 ? 0.25f : -0.25f, ticks->elapsed = 1, ticks->newcomer = newcomer;
        ticks->weeks = step % 90 == 0, ticks[1] = ticks[0];
        for (int side = 0; side < 2; side++) {
            const fu_simd *tried = side ? simd : &fu_portable;
            fu_box_row *starts[BOXES + LONG_BOXES], *next = boxes[side];
            for (int box = 0; box < BOXES + LONG_BOXES; box++)
                starts[box] = next, next += box < BOXES ? FU_SHORT_BOX_ROWS : FU_LONG_BOX_ROWS;
            const fu_ring rings[2] = {
                {starts, 0, BOXES, 2, (step - 1) / 2 % BOXES, step / 2 % BOXES, step % 2 == 0,
                 step % (2 * BOXES) == 0},
                {starts + BOXES, 0, LONG_BOXES, 4, (step - 1) / 4 % LONG_BOXES,
                 step / 4 % LONG_BOXES, step % 4 == 0, step % (4 * LONG_BOXES) == 0},
            };
            if (rings->turns) tried->turn_rings(state[side], &watch, rings);
            tried->watch_tick(state[side], &watch, ticks + side);
        }
        any |= ticks->news[0], drifts |= ticks->news[2];
        CHECK(!memcmp(ticks[0].news, ticks[1].news, sizeof ticks->news));
    }
    CHECK(any & FU_RECOVERED && !memcmp(state[0], state[1], sizeof state[0]));
    CHECK(drifts & FU_DRIFTED && !memcmp(boxes[0], boxes[1], sizeof boxes[0]));
}

static void check(const fu_simd *simd) {
    fu_tile tile;
    memset(&tile, 0, sizeof tile);
    for (int round = 0; round < 3000; round++) {
        check_load(simd, round % FU_VECTOR_KINDS);
        check_tile(simd, &tile);
        check_flags(simd);
        check_models(simd);
        check_outward(simd);
        check_counts(simd);
    }
    check_monitor(simd);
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
