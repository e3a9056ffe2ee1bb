#include "simd.h"

#ifdef FU_X86
#include <immintrin.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx2")
#endif

#define NAME "avx2"
#define TABLE fu_avx2
#define BIAS 128
#define LANES 8
typedef __m256i vec, bytes;

static inline vec load(const int32_t *p) { return _mm256_loadu_si256((const vec *)p); }
static inline void store(int32_t *p, vec a) { _mm256_storeu_si256((vec *)p, a); }
static inline vec splat(int32_t value) { return _mm256_set1_epi32(value); }
static inline vec add(vec a, vec b) { return _mm256_add_epi32(a, b); }
static inline vec minimum(vec a, vec b) { return _mm256_min_epi32(a, b); }
static inline vec subtract(vec a, vec b) { return _mm256_sub_epi32(a, b); }
static inline vec shift_down(vec a, int bits) { return _mm256_srai_epi32(a, bits); }
static inline vec shift_up(vec a, int bits) { return _mm256_slli_epi32(a, bits); }
static inline vec either(vec a, vec b) { return _mm256_or_si256(a, b); }
static inline vec both(vec a, vec b) { return _mm256_and_si256(a, b); }
static inline vec differing(vec a, vec b) { return _mm256_xor_si256(a, b); }
static inline vec where_less(vec a, vec b) { return _mm256_cmpgt_epi32(b, a); }
static inline vec zip_low(vec a, vec b) { return _mm256_unpacklo_epi32(a, b); }
static inline vec zip_high(vec a, vec b) { return _mm256_unpackhi_epi32(a, b); }
static inline int any_less(vec a, vec b) { return _mm256_movemask_epi8(_mm256_cmpgt_epi32(b, a)) != 0; }

static inline vec pick_if_less(vec a, vec b, vec yes, vec no) {
    return _mm256_blendv_epi8(no, yes, _mm256_cmpgt_epi32(b, a));
}

static inline vec even_lanes(vec a, vec b) {
    __m256 mixed = _mm256_shuffle_ps(_mm256_castsi256_ps(a), _mm256_castsi256_ps(b), 0x88);
    return _mm256_permute4x64_epi64(_mm256_castps_si256(mixed), 0xD8);
}

static inline bytes load_runs(const char *p, ptrdiff_t step) {
    bytes runs = _mm256_castsi128_si256(_mm_loadu_si128((const __m128i *)p));
    return _mm256_inserti128_si256(runs, _mm_loadu_si128((const __m128i *)(p + step)), 1);
}

static inline vec load_quads(const int32_t *p, ptrdiff_t step) {
    return load_runs((const char *)p, 4 * step);
}

static inline bytes no_bytes(void) { return splat(0); }

static inline bytes to_bytes(vec a, vec b, vec c, vec d) {
    bytes clamped = _mm256_packus_epi16(_mm256_packs_epi32(a, b), _mm256_packs_epi32(c, d));
    clamped = _mm256_permutevar8x32_epi32(clamped, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
    return _mm256_xor_si256(clamped, _mm256_set1_epi8(-128)); /* compares are signed */
}

static inline void zip_bytes(bytes a, bytes b, bytes out[2]) {
    out[0] = _mm256_unpacklo_epi8(a, b), out[1] = _mm256_unpackhi_epi8(a, b);
}

static inline bytes splat_bytes(uint8_t value) { return _mm256_set1_epi8((char)value); }
static inline bytes sum_bytes(bytes a, bytes b) { return _mm256_add_epi8(a, b); }
static inline bytes least_bytes(bytes a, bytes b) { return _mm256_min_epi8(a, b); }

static inline bytes pick_bytes(bytes a, bytes b, bytes yes, bytes no) {
    return _mm256_blendv_epi8(no, yes, _mm256_cmpgt_epi8(b, a));
}

static inline bytes bump_bytes(bytes count, bytes a, bytes b) {
    return _mm256_sub_epi8(count, _mm256_cmpgt_epi8(b, a));
}

static inline void add_bytes(vec totals[4], bytes counts) {
    vec zero = splat(0);
    counts = _mm256_permutevar8x32_epi32(counts, _mm256_setr_epi32(0, 2, 4, 6, 1, 3, 5, 7));
    vec low = _mm256_unpacklo_epi8(counts, zero), high = _mm256_unpackhi_epi8(counts, zero);
    totals[0] = add(totals[0], _mm256_unpacklo_epi16(low, zero));
    totals[1] = add(totals[1], _mm256_unpackhi_epi16(low, zero));
    totals[2] = add(totals[2], _mm256_unpacklo_epi16(high, zero));
    totals[3] = add(totals[3], _mm256_unpackhi_epi16(high, zero));
}

typedef vec pairs;

static inline pairs no_pairs(void) { return splat(0); }
static inline pairs even_words(vec a) { return both(a, _mm256_set1_epi64x(0xFFFFFFFF)); }
static inline pairs odd_words(vec a) { return _mm256_srli_epi64(a, 32); }
static inline pairs add_pairs(pairs a, pairs b) { return _mm256_add_epi64(a, b); }
static inline pairs add_squares(pairs a, pairs b) { return add_pairs(a, _mm256_mul_epu32(b, b)); }

#include "algorithm.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
