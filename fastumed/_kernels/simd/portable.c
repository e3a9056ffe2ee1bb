/* The primitives in plain C, for any CPU, as loops that compilers vectorise. */
#include <string.h>

#include "compiler.h"
#include "simd.h"

#define NAME "portable"
#define TABLE fu_portable
#define BIAS 128
#define LANES 4
typedef struct {
    int32_t lane[LANES];
} vec;
typedef struct {
    int8_t lane[4 * LANES]; /* less 128, as more CPUs compare signed bytes */
} bytes;

#define EACH(i, count) FU_LOOP for (int i = 0; i < (count); i++)

#define RETURN_LANES(expression)                                              \
    vec result;                                                               \
    EACH(i, LANES) result.lane[i] = (expression);                             \
    return result

static inline vec splat(int32_t value) { RETURN_LANES(value); }
static inline vec add(vec a, vec b) { RETURN_LANES(a.lane[i] + b.lane[i]); }
static inline vec subtract(vec a, vec b) { RETURN_LANES(a.lane[i] - b.lane[i]); }
static inline vec shift_down(vec a, int bits) { RETURN_LANES(a.lane[i] >> bits); }
static inline vec shift_up(vec a, int bits) { RETURN_LANES(a.lane[i] << bits); }
static inline vec either(vec a, vec b) { RETURN_LANES(a.lane[i] | b.lane[i]); }
static inline vec both(vec a, vec b) { RETURN_LANES(a.lane[i] & b.lane[i]); }
static inline vec differing(vec a, vec b) { RETURN_LANES(a.lane[i] ^ b.lane[i]); }
static inline vec where_less(vec a, vec b) { RETURN_LANES(-(a.lane[i] < b.lane[i])); }
static inline vec zip_low(vec a, vec b) { return (vec){{a.lane[0], b.lane[0], a.lane[1], b.lane[1]}}; }
static inline vec zip_high(vec a, vec b) { return (vec){{a.lane[2], b.lane[2], a.lane[3], b.lane[3]}}; }
static inline void store(int32_t *p, vec a) { memcpy(p, &a, sizeof a); }
static inline bytes no_bytes(void) { return (bytes){{0}}; }

static inline vec load(const int32_t *p) {
    vec result;
    memcpy(&result, p, sizeof result);
    return result;
}

static inline vec even_lanes(vec a, vec b) {
    uint64_t pairs[LANES];
    memcpy(pairs, &a, sizeof a);
    memcpy(pairs + LANES / 2, &b, sizeof b);
    RETURN_LANES((int32_t)pairs[i]);
}

static inline int any_less(vec a, vec b) {
    int found = 0;
    EACH(i, LANES) found |= a.lane[i] < b.lane[i];
    return found;
}

/* A mask, as compilers turn a conditional into a branch that mispredicts. */
static inline vec pick_if_less(vec a, vec b, vec yes, vec no) {
    RETURN_LANES(no.lane[i] ^ ((yes.lane[i] ^ no.lane[i]) & -(a.lane[i] < b.lane[i])));
}

static inline vec minimum(vec a, vec b) { return pick_if_less(a, b, a, b); }

static inline vec load_quads(const int32_t *p, ptrdiff_t step) {
    (void)step;
    return load(p);
}

static inline bytes load_runs(const char *p, ptrdiff_t step) {
    bytes result;
    (void)step;
    memcpy(&result, p, sizeof result);
    return result;
}

static inline void zip_bytes(bytes a, bytes b, bytes out[2]) {
    int8_t zipped[8 * LANES];
    EACH(i, 4 * LANES) zipped[2 * i] = a.lane[i], zipped[2 * i + 1] = b.lane[i];
    memcpy(out, zipped, sizeof zipped);
}

static inline bytes to_bytes(vec a, vec b, vec c, vec d) {
    int32_t words[4 * LANES];
    bytes result;
    store(words, a), store(words + LANES, b);
    store(words + 2 * LANES, c), store(words + 3 * LANES, d);
    EACH(i, 4 * LANES) {
        int32_t word = words[i] > 0 ? words[i] : 0;
        result.lane[i] = (int8_t)((word < 255 ? word : 255) - 128);
    }
    return result;
}

#define RETURN_BYTES(expression)                                              \
    bytes result;                                                             \
    EACH(i, 4 * LANES) result.lane[i] = (int8_t)(expression);                 \
    return result

static inline bytes splat_bytes(uint8_t value) { RETURN_BYTES(value); }
static inline bytes sum_bytes(bytes a, bytes b) { RETURN_BYTES(a.lane[i] + b.lane[i]); }

static inline bytes pick_bytes(bytes a, bytes b, bytes yes, bytes no) {
    RETURN_BYTES(no.lane[i] ^ ((yes.lane[i] ^ no.lane[i]) & -(a.lane[i] < b.lane[i])));
}

static inline bytes least_bytes(bytes a, bytes b) { return pick_bytes(a, b, a, b); }

static inline bytes bump_bytes(bytes count, bytes a, bytes b) {
    EACH(i, 4 * LANES) count.lane[i] = (int8_t)(count.lane[i] + (a.lane[i] < b.lane[i]));
    return count;
}

static inline void add_bytes(vec totals[4], bytes counts) {
    int32_t words[4 * LANES];
    EACH(i, 4 * LANES) words[i] = (uint8_t)counts.lane[i];
    for (int q = 0; q < 4; q++) totals[q] = add(totals[q], load(words + q * LANES));
}

typedef struct {
    uint64_t lane[LANES / 2];
} pairs;

#define RETURN_PAIRS(expression)                                              \
    pairs result;                                                             \
    for (int i = 0; i < LANES / 2; i++) result.lane[i] = (expression);        \
    return result

static inline pairs no_pairs(void) { return (pairs){{0}}; }
static inline pairs even_words(vec a) { RETURN_PAIRS((uint32_t)a.lane[2 * i]); }
static inline pairs odd_words(vec a) { RETURN_PAIRS((uint32_t)a.lane[2 * i + 1]); }
static inline pairs add_pairs(pairs a, pairs b) { RETURN_PAIRS(a.lane[i] + b.lane[i]); }
static inline pairs add_squares(pairs a, pairs b) { RETURN_PAIRS(a.lane[i] + b.lane[i] * b.lane[i]); }

#include "algorithm.h"
