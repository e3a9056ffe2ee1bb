#include "simd.h"

#ifdef FU_ARM
#include <arm_neon.h>

#define NAME "neon"
#define TABLE fu_neon
#define LANES 4
typedef int32x4_t vec;

static inline vec load(const int32_t *p) { return vld1q_s32(p); }
static inline void store(int32_t *p, vec a) { vst1q_s32(p, a); }
static inline vec splat(int32_t value) { return vdupq_n_s32(value); }
static inline vec add(vec a, vec b) { return vaddq_s32(a, b); }
static inline vec minimum(vec a, vec b) { return vminq_s32(a, b); }
static inline vec zip_low(vec a, vec b) { return vzip1q_s32(a, b); }
static inline vec zip_high(vec a, vec b) { return vzip2q_s32(a, b); }
static inline int any_less(vec a, vec b) { return vmaxvq_u32(vcltq_s32(a, b)) != 0; }

static inline vec bump_if_less(vec count, vec a, vec b) {
    return vsubq_s32(count, vreinterpretq_s32_u32(vcltq_s32(a, b)));
}

static inline vec pick_if_less(vec a, vec b, vec yes, vec no) {
    return vbslq_s32(vcltq_s32(a, b), yes, no);
}

static inline vec load_quads(const int32_t *p, ptrdiff_t step) {
    (void)step;
    return load(p);
}

#include "algorithm.h"
#endif
