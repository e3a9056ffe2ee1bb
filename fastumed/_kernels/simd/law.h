/* The law of a stream's next value: its variance, and the limits and evidence that follow.
 *
 * The variance at a mean m is m * (linear + square * m), and the factor in brackets is its spread.
 */
typedef struct {
    float linear, square;
} variance_terms;

/* The stream's typical count, but no more than makes sense beside a mean in a deep lull. */
FU_INLINE float typical_beside(fu_row *s, int i, float mean) {
    return least_of(s[FU_LEVEL][i] * s[FU_USUAL_EXPOSURE][i], LULL * (mean + 1));
}

/* At a large typical count, the dispersion is a negative binomial's whatever the curvature. */
FU_INLINE variance_terms terms_of(fu_row *s, int i, float typical) {
    float dispersion = most_of(s[FU_DISPERSION][i], 0), curvature = s[FU_CURVATURE][i];
    variance_terms terms = {1 + dispersion * ((1 - curvature) * typical + 1),
                            dispersion * curvature + LEAST_DISPERSION};
    return terms;
}

/* A third of the law's third cumulant over its variance. */
FU_INLINE float skew_of(float spread) { return (2 * spread - 1) * (1 / 3.f); }

/* About the count whose evidence is `bar`, by Cornish and Fisher's expansion. The limits are in
 * closed form so that those which a user is shown are the very ones that open an incident. */
FU_INLINE float upper_limit(float mean, float spread, float bar) {
    return mean + sqrtf(2 * bar * mean * spread) + bar * skew_of(spread);
}

/* The same under the mean, where that expansion would turn back. It takes the gamma law that has
 * the count's first three moments, whose limit over its mean is the g < 1 for which g - 1 - log(g)
 * is u^2 / 2. A rational function of u stands for 1 - g, and a 16th power for the exponential. */
FU_INLINE float lower_limit(float mean, float spread, float bar) {
    float scale = spread - 0.5f, u = scale * sqrtf(2 * bar / (mean * spread));
    float y = least_of(u * u / 2 + u / (1 + u * (1 / 3.f + u * 0.1f)), 60) * (1 / 16.f);
    float growth = squared(squared(squared(squared(1 + y * (1 + y / 2))))); /* exp(16 y) */
    return mean * (spread - 0.5f * growth) / (scale * growth);
}

/* The evidence of a zero is known exactly, and is more than that limit allows for. */
FU_INLINE int is_zero_trouble(float mean, float spread, float bar) {
    return mean * short_log(spread, spread - 1) > bar * (spread - 1);
}

/* The negative binomial log-likelihood ratio of a mean of x against `mean`. */
FU_INLINE float evidence_of(float x, float mean, float spread) {
    float a = (spread - 1) / mean + TINY, gap = x - mean, stretch = 1 + a * x;
    float inverse = 1 / (mean * stretch);
    float of_count = x * short_log(most_of(x * inverse * spread, TINY), gap * inverse);
    return of_count - short_log(stretch / spread, a * gap / spread) / a;
}
