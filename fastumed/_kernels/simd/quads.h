/* Four doubles at a time, for loops that compilers fail to vectorise. The width is the same
 * on every instruction set, so that sums round alike. A condition has all its bits alike. */

#if LANES >= 8
typedef __m256d quad;

FU_INLINE quad quad_at(const double *p) { return _mm256_loadu_pd(p); }
FU_INLINE void put_quad(double *p, quad a) { _mm256_storeu_pd(p, a); }
FU_INLINE quad all(double value) { return _mm256_set1_pd(value); }
FU_INLINE quad plus(quad a, quad b) { return _mm256_add_pd(a, b); }
FU_INLINE quad minus(quad a, quad b) { return _mm256_sub_pd(a, b); }
FU_INLINE quad times(quad a, quad b) { return _mm256_mul_pd(a, b); }
FU_INLINE quad divided(quad a, quad b) { return _mm256_div_pd(a, b); }
FU_INLINE quad lower(quad a, quad b) { return _mm256_min_pd(a, b); }
FU_INLINE quad higher(quad a, quad b) { return _mm256_max_pd(a, b); }
FU_INLINE quad if_under(quad a, quad b) { return _mm256_cmp_pd(a, b, _CMP_LT_OQ); }
FU_INLINE quad if_equal(quad a, quad b) { return _mm256_cmp_pd(a, b, _CMP_EQ_OQ); }
FU_INLINE quad only(quad condition, quad a) { return _mm256_and_pd(condition, a); }
FU_INLINE quad unless(quad condition, quad a) { return _mm256_andnot_pd(condition, a); }
FU_INLINE unsigned true_lanes(quad condition) { return (unsigned)_mm256_movemask_pd(condition); }

FU_INLINE void transpose_quads(quad rows[4]) {
    quad a = _mm256_unpacklo_pd(rows[0], rows[1]), b = _mm256_unpackhi_pd(rows[0], rows[1]);
    quad c = _mm256_unpacklo_pd(rows[2], rows[3]), d = _mm256_unpackhi_pd(rows[2], rows[3]);
    rows[0] = _mm256_permute2f128_pd(a, c, 0x20), rows[1] = _mm256_permute2f128_pd(b, d, 0x20);
    rows[2] = _mm256_permute2f128_pd(a, c, 0x31), rows[3] = _mm256_permute2f128_pd(b, d, 0x31);
}
#else
typedef struct {
    double v[4];
} quad;

#define RETURN_QUAD(value)                                                    \
    quad result;                                                              \
    for (int i = 0; i < 4; i++) result.v[i] = value;                          \
    return result

FU_INLINE quad quad_at(const double *p) { RETURN_QUAD(p[i]); }
FU_INLINE void put_quad(double *p, quad a) { memcpy(p, &a, sizeof a); }
FU_INLINE quad all(double value) { RETURN_QUAD(value); }
FU_INLINE quad plus(quad a, quad b) { RETURN_QUAD(a.v[i] + b.v[i]); }
FU_INLINE quad minus(quad a, quad b) { RETURN_QUAD(a.v[i] - b.v[i]); }
FU_INLINE quad times(quad a, quad b) { RETURN_QUAD(a.v[i] * b.v[i]); }
FU_INLINE quad divided(quad a, quad b) { RETURN_QUAD(a.v[i] / b.v[i]); }
FU_INLINE quad lower(quad a, quad b) { RETURN_QUAD(lesser(a.v[i], b.v[i])); }
FU_INLINE quad higher(quad a, quad b) { RETURN_QUAD(greater(a.v[i], b.v[i])); }
FU_INLINE quad if_under(quad a, quad b) { RETURN_QUAD(from_bits((truth)0 - (a.v[i] < b.v[i]))); }
FU_INLINE quad if_equal(quad a, quad b) { RETURN_QUAD(from_bits((truth)0 - (a.v[i] == b.v[i]))); }
FU_INLINE quad only(quad condition, quad a) { RETURN_QUAD(choose(bits_of(condition.v[i]), a.v[i], 0)); }
FU_INLINE quad unless(quad condition, quad a) { RETURN_QUAD(choose(bits_of(condition.v[i]), 0, a.v[i])); }

FU_INLINE unsigned true_lanes(quad condition) {
    unsigned lanes = 0;
    for (int i = 0; i < 4; i++) lanes |= (unsigned)(bits_of(condition.v[i]) >> 63) << i;
    return lanes;
}

FU_INLINE void transpose_quads(quad rows[4]) {
    quad before[4] = {rows[0], rows[1], rows[2], rows[3]};
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < 4; j++) rows[i].v[j] = before[j].v[i];
}
#endif

FU_INLINE quad size_of(quad a) { return unless(all(-0.0), a); }

#define ACROSS(name, combined)                                                \
    FU_INLINE double name(quad a) {                                           \
        double v[4];                                                          \
        put_quad(v, a);                                                       \
        return combined;                                                      \
    }

ACROSS(sum_across, (v[0] + v[2]) + (v[1] + v[3]))
ACROSS(least_across, lesser(lesser(v[0], v[2]), lesser(v[1], v[3])))
ACROSS(most_across, greater(greater(v[0], v[2]), greater(v[1], v[3])))
