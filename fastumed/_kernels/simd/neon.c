#include "simd.h"

#ifdef FU_ARM
#include <arm_neon.h>

#define NAME "neon"
#define TABLE fu_neon
#define BIAS 0
#define LANES 4
typedef int32x4_t vec;
typedef uint8x16_t bytes;

static inline vec load(const int32_t *p) { return vreinterpretq_s32_u8(vld1q_u8((const uint8_t *)p)); }
static inline void store(int32_t *p, vec a) { vst1q_s32(p, a); }
static inline vec splat(int32_t value) { return vdupq_n_s32(value); }
static inline vec add(vec a, vec b) { return vaddq_s32(a, b); }
static inline vec minimum(vec a, vec b) { return vminq_s32(a, b); }
static inline vec subtract(vec a, vec b) { return vsubq_s32(a, b); }
static inline vec shift_down(vec a, int bits) { return vshlq_s32(a, splat(-bits)); }
static inline vec shift_up(vec a, int bits) { return vshlq_s32(a, splat(bits)); }
static inline vec either(vec a, vec b) { return vorrq_s32(a, b); }
static inline vec even_lanes(vec a, vec b) { return vuzp1q_s32(a, b); }
static inline vec both(vec a, vec b) { return vandq_s32(a, b); }
static inline vec differing(vec a, vec b) { return veorq_s32(a, b); }
static inline vec where_less(vec a, vec b) { return vreinterpretq_s32_u32(vcltq_s32(a, b)); }
static inline vec zip_low(vec a, vec b) { return vzip1q_s32(a, b); }
static inline vec zip_high(vec a, vec b) { return vzip2q_s32(a, b); }
static inline int any_less(vec a, vec b) { return vmaxvq_u32(vcltq_s32(a, b)) != 0; }

static inline vec pick_if_less(vec a, vec b, vec yes, vec no) {
    return vbslq_s32(vcltq_s32(a, b), yes, no);
}

static inline vec load_quads(const int32_t *p, ptrdiff_t step) {
    (void)step;
    return load(p);
}

static inline bytes load_runs(const char *p, ptrdiff_t step) {
    (void)step;
    return vld1q_u8((const uint8_t *)p);
}

static inline void zip_bytes(bytes a, bytes b, bytes out[2]) {
    out[0] = vzip1q_u8(a, b), out[1] = vzip2q_u8(a, b);
}

static inline bytes no_bytes(void) { return vdupq_n_u8(0); }

static inline bytes to_bytes(vec a, vec b, vec c, vec d) {
    uint16x8_t low = vqmovun_high_s32(vqmovun_s32(a), b), high = vqmovun_high_s32(vqmovun_s32(c), d);
    return vqmovn_high_u16(vqmovn_u16(low), high);
}

static inline bytes splat_bytes(uint8_t value) { return vdupq_n_u8(value); }
static inline bytes sum_bytes(bytes a, bytes b) { return vaddq_u8(a, b); }
static inline bytes least_bytes(bytes a, bytes b) { return vminq_u8(a, b); }

static inline bytes pick_bytes(bytes a, bytes b, bytes yes, bytes no) {
    return vbslq_u8(vcltq_u8(a, b), yes, no);
}

static inline bytes bump_bytes(bytes count, bytes a, bytes b) {
    return vsubq_u8(count, vcltq_u8(a, b));
}

static inline void add_bytes(vec totals[4], bytes counts) {
    int16x8_t low = vreinterpretq_s16_u16(vmovl_u8(vget_low_u8(counts)));
    int16x8_t high = vreinterpretq_s16_u16(vmovl_high_u8(counts));
    totals[0] = vaddw_s16(totals[0], vget_low_s16(low));
    totals[1] = vaddw_high_s16(totals[1], low);
    totals[2] = vaddw_s16(totals[2], vget_low_s16(high));
    totals[3] = vaddw_high_s16(totals[3], high);
}

typedef uint64x2_t pairs;

static inline pairs no_pairs(void) { return vdupq_n_u64(0); }
static inline pairs even_words(vec a) { return vmovl_u32(vmovn_u64(vreinterpretq_u64_s32(a))); }
static inline pairs odd_words(vec a) { return vshrq_n_u64(vreinterpretq_u64_s32(a), 32); }
static inline pairs add_pairs(pairs a, pairs b) { return vaddq_u64(a, b); }
static inline pairs add_squares(pairs a, pairs b) { return vmlal_u32(a, vmovn_u64(b), vmovn_u64(b)); }

#include "algorithm.h"
#endif
