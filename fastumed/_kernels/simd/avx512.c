#include "simd.h"

#ifdef FU_X86
#include <immintrin.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx512f,avx512bw,avx512dq,avx512vl")
#endif

#define NAME "avx512"
#define TABLE fu_avx512
#define BIAS 0
#define LANES 16
typedef __m512i vec, bytes;

static inline vec load(const int32_t *p) { return _mm512_loadu_si512(p); }
static inline void store(int32_t *p, vec a) { _mm512_storeu_si512(p, a); }
static inline vec splat(int32_t value) { return _mm512_set1_epi32(value); }
static inline vec add(vec a, vec b) { return _mm512_add_epi32(a, b); }
static inline vec minimum(vec a, vec b) { return _mm512_min_epi32(a, b); }
static inline vec subtract(vec a, vec b) { return _mm512_sub_epi32(a, b); }
static inline vec shift_down(vec a, int bits) { return _mm512_srav_epi32(a, splat(bits)); }
static inline vec shift_up(vec a, int bits) { return _mm512_sllv_epi32(a, splat(bits)); }
static inline vec either(vec a, vec b) { return _mm512_or_si512(a, b); }
static inline vec both(vec a, vec b) { return _mm512_and_si512(a, b); }
static inline vec differing(vec a, vec b) { return _mm512_xor_si512(a, b); }
static inline vec where_less(vec a, vec b) { return _mm512_movm_epi32(_mm512_cmpgt_epi32_mask(b, a)); }
static inline vec zip_low(vec a, vec b) { return _mm512_unpacklo_epi32(a, b); }
static inline vec zip_high(vec a, vec b) { return _mm512_unpackhi_epi32(a, b); }
static inline int any_less(vec a, vec b) { return _mm512_cmpgt_epi32_mask(b, a) != 0; }

static inline vec pick_if_less(vec a, vec b, vec yes, vec no) {
    return _mm512_mask_blend_epi32(_mm512_cmpgt_epi32_mask(b, a), no, yes);
}

static inline vec even_lanes(vec a, vec b) {
    static const int32_t even[] = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    return _mm512_permutex2var_epi32(a, load(even), b);
}

static inline bytes load_runs(const char *p, ptrdiff_t step) {
    bytes runs = _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)p));
    runs = _mm512_inserti32x4(runs, _mm_loadu_si128((const __m128i *)(p + step)), 1);
    runs = _mm512_inserti32x4(runs, _mm_loadu_si128((const __m128i *)(p + 2 * step)), 2);
    return _mm512_inserti32x4(runs, _mm_loadu_si128((const __m128i *)(p + 3 * step)), 3);
}

static inline vec load_quads(const int32_t *p, ptrdiff_t step) {
    return load_runs((const char *)p, 4 * step);
}

static inline bytes no_bytes(void) { return splat(0); }

/* Packing and unpacking work within groups of four lanes; this makes up for it. */
static inline vec cross_groups(vec a) {
    static const int32_t order[] = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
    return _mm512_permutexvar_epi32(load(order), a);
}

static inline bytes to_bytes(vec a, vec b, vec c, vec d) {
    return cross_groups(_mm512_packus_epi16(_mm512_packs_epi32(a, b), _mm512_packs_epi32(c, d)));
}

static inline void zip_bytes(bytes a, bytes b, bytes out[2]) {
    out[0] = _mm512_unpacklo_epi8(a, b), out[1] = _mm512_unpackhi_epi8(a, b);
}

static inline bytes splat_bytes(uint8_t value) { return _mm512_set1_epi8((char)value); }
static inline bytes sum_bytes(bytes a, bytes b) { return _mm512_add_epi8(a, b); }
static inline bytes least_bytes(bytes a, bytes b) { return _mm512_min_epu8(a, b); }

static inline bytes pick_bytes(bytes a, bytes b, bytes yes, bytes no) {
    return _mm512_mask_blend_epi8(_mm512_cmpgt_epu8_mask(b, a), no, yes);
}

static inline bytes bump_bytes(bytes count, bytes a, bytes b) {
    return _mm512_mask_sub_epi8(count, _mm512_cmpgt_epu8_mask(b, a), count, splat(-1));
}

static inline void add_bytes(vec totals[4], bytes counts) {
    vec zero = splat(0);
    counts = cross_groups(counts);
    vec low = _mm512_unpacklo_epi8(counts, zero), high = _mm512_unpackhi_epi8(counts, zero);
    totals[0] = add(totals[0], _mm512_unpacklo_epi16(low, zero));
    totals[1] = add(totals[1], _mm512_unpackhi_epi16(low, zero));
    totals[2] = add(totals[2], _mm512_unpacklo_epi16(high, zero));
    totals[3] = add(totals[3], _mm512_unpackhi_epi16(high, zero));
}

typedef vec pairs;

static inline pairs no_pairs(void) { return splat(0); }
static inline pairs even_words(vec a) { return both(a, _mm512_set1_epi64(0xFFFFFFFF)); }
static inline pairs odd_words(vec a) { return _mm512_srli_epi64(a, 32); }
static inline pairs add_pairs(pairs a, pairs b) { return _mm512_add_epi64(a, b); }
static inline pairs add_squares(pairs a, pairs b) { return add_pairs(a, _mm512_mul_epu32(b, b)); }

#include "algorithm.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
