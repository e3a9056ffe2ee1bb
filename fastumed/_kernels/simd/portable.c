/* The primitives in plain C, for any CPU. */
#include "simd.h"

#define NAME "portable"
#define TABLE fu_portable
#define LANES 4
typedef struct {
    int32_t lane[LANES];
} vec;
typedef struct {
    int8_t lane[4 * LANES]; /* less 128, as more CPUs compare signed bytes */
} bytes;

#define RETURN_LANES(expression)                                              \
    vec result;                                                               \
    for (int i = 0; i < LANES; i++) result.lane[i] = (expression);            \
    return result

static inline vec load(const int32_t *p) { RETURN_LANES(p[i]); }
static inline vec splat(int32_t value) { RETURN_LANES(value); }
static inline vec add(vec a, vec b) { RETURN_LANES(a.lane[i] + b.lane[i]); }
static inline vec zip_low(vec a, vec b) { RETURN_LANES(i % 2 ? b.lane[i / 2] : a.lane[i / 2]); }
static inline vec zip_high(vec a, vec b) { RETURN_LANES(i % 2 ? b.lane[2 + i / 2] : a.lane[2 + i / 2]); }

static inline void store(int32_t *p, vec a) {
    for (int i = 0; i < LANES; i++) p[i] = a.lane[i];
}

static inline int any_less(vec a, vec b) {
    int found = 0;
    for (int i = 0; i < LANES; i++) found |= a.lane[i] < b.lane[i];
    return found;
}

static inline vec bump_if_less(vec count, vec a, vec b) {
    RETURN_LANES(count.lane[i] + (a.lane[i] < b.lane[i]));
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

static inline bytes no_bytes(void) {
    bytes result = {{0}};
    return result;
}

static inline bytes to_bytes(vec a, vec b, vec c, vec d) {
    int32_t words[4 * LANES];
    bytes result;
    store(words, a), store(words + LANES, b);
    store(words + 2 * LANES, c), store(words + 3 * LANES, d);
    for (int i = 0; i < 4 * LANES; i++) {
        int32_t word = words[i] > 0 ? words[i] : 0;
        result.lane[i] = (int8_t)((word < 255 ? word : 255) - 128);
    }
    return result;
}

static inline bytes bump_bytes(bytes count, bytes a, bytes b) {
    for (int i = 0; i < 4 * LANES; i++)
        count.lane[i] = (int8_t)(count.lane[i] + (a.lane[i] < b.lane[i]));
    return count;
}

static inline void add_bytes(vec totals[4], bytes counts) {
    for (int i = 0; i < 4 * LANES; i++) totals[i / LANES].lane[i % LANES] += (uint8_t)counts.lane[i];
}

#include "algorithm.h"
