/* The distribution of a stream's next value: its variance, and the limits and evidence that follow.
 *
 * The variance at a mean m is m * (linear + square * m), and the factor in brackets is its spread.
 * Each side of the mean has its own, so that bursts do not hide a fall.
 */
typedef struct {
    float linear, square;
} variance_terms;

FU_INLINE float as_mean(float count) { return within(count, LEAST_MEAN, LARGEST_COUNT); }

/* The stream's typical count, but no more than makes sense beside a mean in a deep lull. */
FU_INLINE float typical_beside(fu_row *s, int i, float mean) {
    return least_of(s[FU_LEVEL][i] * s[FU_USUAL_EXPOSURE][i], LULL * (mean + 1));
}

/* At a large typical count, the dispersion is a negative binomial's whatever the curvature. */
FU_INLINE variance_terms terms_of(fu_row *s, int i, float typical, float dispersion) {
    float curvature = s[FU_CURVATURE][i];
    variance_terms terms = {1 + dispersion * ((1 - curvature) * typical + 1),
                            dispersion * curvature};
    return terms;
}

FU_INLINE float dispersion_of(fu_row *s, int i) { return most_of(s[FU_DISPERSION][i], 0); }

/* The dispersion under the mean. It is the common one, unless the low values clearly vary less.
 * `noise` is Poisson's relative variance, beside which they cannot show that. */
FU_INLINE float low_dispersion_of(fu_row *s, int i, float noise) {
    return least_of(dispersion_of(s, i), LOW_MARGIN * most_of(s[FU_LOW_DISPERSION][i], 0) + noise);
}

/* Successes that nearly fill their trials vary only as their few failures do. So each is counted as
 * many smaller events, whose Poisson variance is the binomial one. This returns the size of those:
 * the share of failures, rounded up to a power of two so that no limit gains a rounding error. */
FU_INLINE float size_of_event(float level, float factor, float inverse_trials) {
    float failures = most_of(fabsf(1 - level), fabsf(1 - level * factor));
    float share = within(failures + FEW_EVENTS * inverse_trials, LEAST_FAILURES, 1);
    return bits_float((float_bits(share) + 0x7FFFFF) & 0x7F800000);
}

FU_INLINE float inverse_of_power(float power) { return bits_float(0x7F000000 - float_bits(power)); }

/* A third of the distribution's third cumulant over its variance. */
FU_INLINE float skew_of(float spread) { return (2 * spread - 1) * (1 / 3.f); }

/* About the count whose evidence is `threshold`, by the term for skewness in Cornish and Fisher's
 * expansion (https://en.wikipedia.org/wiki/Cornish%E2%80%93Fisher_expansion), with 2 * threshold
 * for z^2 - 1. Against SciPy, its tail is under 1.5 exp(-threshold) at a threshold of 10. The
 * limits are in closed form so that the ones a user is shown are those that open incidents. */
FU_INLINE float upper_limit(float mean, float spread, float threshold) {
    return mean + sqrtf(2 * threshold * mean * spread) + threshold * skew_of(spread);
}

/* The same under the mean, where that expansion would turn back. It takes the gamma distribution
 * that has the count's first three moments, whose limit over its mean is the g < 1 for which
 * g - 1 - log(g) is u^2 / 2. A rational function of u stands for 1 - g, and a 16th power for the
 * exponential. */
FU_INLINE float lower_limit(float mean, float spread, float threshold) {
    float scale = spread - 0.5f, u = scale * sqrtf(2 * threshold / (mean * spread));
    float y = least_of(u * u / 2 + u / (1 + u * (1 / 3.f + u * 0.1f)), 60) * (1 / 16.f);
    float growth = squared(squared(squared(squared(1 + y * (1 + y / 2))))); /* exp(16 y) */
    return mean * (spread - 0.5f * growth) / (scale * growth);
}

/* The evidence of a zero is known exactly, and is more than that limit allows for. */
FU_INLINE int is_zero_trouble(float mean, float spread, float threshold) {
    return mean * short_log(spread, spread - 1) > threshold * (spread - 1);
}

/* The negative binomial log-likelihood ratio of a mean of x against `mean`. */
FU_INLINE float evidence_of(float x, float mean, float spread) {
    float a = (spread - 1) / mean + TINY, gap = x - mean, stretch = 1 + a * x;
    float inverse = 1 / (mean * stretch);
    float of_count = x * short_log(most_of(x * inverse * spread, TINY), gap * inverse);
    return of_count - short_log(stretch / spread, a * gap / spread) / a;
}
