/* The outward fit of a mean and a dispersion, which docs/explanations/method.md defines.
 *
 * It starts from a core of values that are surely ordinary. Each round matches the kept values'
 * first two moments, and admits every value within that distribution's rough limits.
 * `python -m studies.panels` and `studies.dispersion` measure what the constants below were set on.
 */

/* On the scale of square roots, the core reaches at most so many times as far over a positive
 * median as under it, and a little more. The odd figure keeps a square from tying with it. */
#define CORE_REACH 4
#define CORE_MARGIN 1.01
/* The core lacks both tails. This makes up for about half of that, and saves a round. */
#define CORE_INFLATION 3
/* Outliers of all sizes can form a ladder, which the limits would climb. A stream whose core starts
 * over an eighth of its median is too little skewed to need many rounds, so it gets few. */
#define ROOT_OF_AN_EIGHTH 0.353
#define FEW_ROUNDS 3
#define MOST_ROUNDS_OUTWARD 16
#define FEWEST_DEGREES 5 /* of freedom; with fewer, three values would admit almost anything */
/* In typical exposures, the most that one value counts for, so that no giant sets the fit alone. */
#define HEAVIEST_VALUE 30
#define MOST_CORRELATION 0.99 /* so that a beta distribution has it */

/* All of these are square roots of counts, less any one number. */
FU_INLINE double core_end(double lower, double median) {
    return median + CORE_REACH * (median - lower) + CORE_MARGIN;
}

FU_INLINE double rounds_for(double root_of_lower, double root_of_median) {
    return root_of_lower > ROOT_OF_AN_EIGHTH * root_of_median ? FEW_ROUNDS : MOST_ROUNDS_OUTWARD;
}

/* Student's quantile in place of the normal z, to first order in 1 / (kept - 1). `share`, from 0 to
 * 1, says how much of that correction applies. */
FU_INLINE double studentized(double z, double kept, double share) {
    double factor = 1 + share * (z * z + 1) * 0.125 / greater(kept - 1, FEWEST_DEGREES);
    return z * factor * factor;
}

/* The share for a given dispersion. Where that is large and rules the variance, a handful of values
 * can put the mean many times too low, which narrows the limits as an error of scale does. */
FU_INLINE double share_if_given(double a, double mean, double kept) {
    double fewness = FEWEST_DEGREES / greater(kept - 1, FEWEST_DEGREES);
    return lesser(a * a * mean / (1 + a * mean), 1) * fewness * fewness;
}

/* A new value's dispersion, which takes in the squared relative error of the fitted mean. */
FU_INLINE double with_error(double a, double events, double leverage, double failing) {
    return a + (1 / (events + 0.5) + a * leverage) * (1 + lesser(a, 1)) * failing;
}

/* The upper quantile, from the skewness of a negative binomial. See E. Cornish and R. Fisher,
 * "Moments and cumulants in the specification of distributions", Rev. Inst. Int. Stat. 5, 307-320. */
FU_INLINE double high_limit(double mean, double deviation, double a, double z) {
    return mean + z * deviation + (z * z - 1) * (1 / 6.) * (1 + 2 * a * mean);
}

/* The lower quantile, from the cube root of a gamma variable. See E. Wilson and M. Hilferty, "The
 * distribution of chi-square", Proc. Nat. Acad. Sci. 17 (1931), 684-688. */
FU_INLINE double low_limit(double mean, double deviation, double z) {
    double spread = deviation / (3 * mean), root = greater(1 - spread * (spread + z), 0);
    return mean * root * root * root;
}

static void open_cores(fu_outward *fits, int count) {
    for (int i = 0; i < count; i++) {
        double lower = sqrt(fits->low[i]), median = sqrt(fits->median[i]);
        double end = core_end(lower, median), reach = greater(end * end, fits->median[i]);
        fits->high[i] = median > 0 ? lesser(fits->high[i], reach) : fits->high[i];
        fits->rounds[i] = rounds_for(lower, median);
        fits->kept[i] = 0, fits->is_open[i] = 1;
    }
}

static int widen(fu_outward *fits, int count, double z, int is_first) {
    double a[FU_MAX_WIDTH];
    const double inflation = is_first ? CORE_INFLATION : 1;
    truth any_open = 0;
    for (int i = 0; i < count; i++) {
        double n = fits->n[i], excess = fits->sum[i] / n, mean = fits->low[i] + excess;
        double degrees = greater(n - 1, 1), scale = 1 / (degrees * mean * mean), given = fits->given[i];
        double squares = fits->squares[i] - fits->sum[i] * excess, noise = degrees * mean;
        double found = greater((squares - noise) * scale, 0);
        double inflated = greater((inflation * squares - noise) * scale, 0);
        fits->mean[i] = mean, fits->dispersion[i] = given == given ? given : found;
        a[i] = given == given ? given : inflated;
        truth goes_on = is_under(fits->kept[i], n) & is_under(n, fits->present[i]) &
                        is_under(0, fits->rounds[i]);
        fits->kept[i] = n, fits->rounds[i] -= 1, fits->is_open[i] = choose(goes_on, 1, 0);
        any_open |= goes_on;
    }
    if (!any_open) return 0;
    for (int i = 0; i < count; i++) {
        double n = fits->n[i], inverse = 1 / n, mean = fits->mean[i] + 0.5 * inverse;
        double wider = with_error(a[i], fits->mean[i] * n, inverse, 1);
        double share = share_if_given(a[i], mean, n);
        double t = studentized(z, n, fits->given[i] == fits->given[i] ? share : 1);
        double deviation = sqrt(mean * (1 + wider * mean));
        double low = low_limit(mean, deviation, t), high = high_limit(mean, deviation, wider, t);
        low = low < 0x1p52 ? whole_part(low) : low;
        truth goes_on = is_under(0, fits->is_open[i]);
        fits->low[i] = choose(goes_on, lesser(low, fits->low[i]), fits->low[i]);
        fits->high[i] = choose(goes_on, greater(high, fits->high[i]), fits->high[i]);
    }
    return 1;
}

static int sum_outward(fu_tile *tile, fu_outward *fits) {
    fu_ahead ahead = tile->ahead;
    for (int first = 0; first < WIDTH; first += LANES) {
        truth any_open = 0, too_wide = 0;
        FU_LOOP for (int i = first; i < first + LANES; i++) {
            any_open |= is_under(0, fits->is_open[i]);
            too_wide |= is_under(FU_SATURATED - 1, fits->high[i]);
        }
        if (!any_open) continue;
        if (too_wide) return 0;
        int32_t low[LANES], counts[LANES];
        uint32_t reach[LANES];
        uint64_t sums[2][LANES / 2] = {{0}}, squares[2][LANES / 2] = {{0}};
        FU_LOOP for (int i = 0; i < LANES; i++) {
            low[i] = (int32_t)fits->low[first + i];
            reach[i] = (uint32_t)((int32_t)fits->high[first + i] - low[i] + 1) | 0x80000000u;
        }
        /* Moved by the least int32, so that one signed comparison checks both ends. */
        vec start = load(low), limit = load((const int32_t *)reach), least = splat(INT32_MIN);
        vec count = splat(0);
        pairs even_sum = no_pairs(), odd_sum = even_sum, even_square = even_sum, odd_square = even_sum;
        const int32_t *words = tile->words + first;
        for (ptrdiff_t j = 0; j < tile->length; j++, words += tile->pitch) {
            vec past = subtract(load(words), start), kept = where_less(differing(past, least), limit);
            past = both(past, kept), count = subtract(count, kept);
            pairs even = even_words(past), odd = odd_words(past);
            even_sum = add_pairs(even_sum, even), even_square = add_squares(even_square, even);
            odd_sum = add_pairs(odd_sum, odd), odd_square = add_squares(odd_square, odd);
            if (j % 4 == 0) prefetch_next(&ahead, 2);
        }
        store(counts, count);
        memcpy(sums[0], &even_sum, sizeof even_sum), memcpy(squares[0], &even_square, sizeof even_sum);
        memcpy(sums[1], &odd_sum, sizeof odd_sum), memcpy(squares[1], &odd_square, sizeof odd_sum);
        for (int i = 0; i < LANES; i++) {
            fits->n[first + i] = counts[i];
            fits->sum[first + i] = (double)(int64_t)sums[i % 2][i / 2];
            fits->squares[first + i] = (double)(int64_t)squares[i % 2][i / 2];
        }
        /* The squares add up to no more than this product, so under it they have not wrapped. */
        FU_LOOP for (int i = first; i < first + LANES; i++)
            too_wide |= is_under(0x1p62, fits->sum[i] * (fits->high[i] - fits->low[i]));
        if (too_wide) return 0;
    }
    tile->ahead = ahead;
    return 1;
}

/* With exposures, a value's variance is rate * failing * e * (1 + c (e - trials)). `trials` is 0 or
 * 1, and `failing` is 1 - trials * rate. So c is a dispersion times the rate, or a correlation. */
typedef struct {
    double rate;
    double error;    /* its variance, as the residuals tell it */
    double exposure; /* from which a Poisson rate would be as precise */
    double leverage; /* of a usual value: 1 / n, if the exposures are equal */
    double kept;
} weighted_moments;

/* Each kept value is weighted by the inverse of its rate's variance at c. Residuals are taken about
 * `rate`, which must be near. The four partial sums are the same on every instruction set. */
static weighted_moments weigh(const fu_outward_stream *stream, double rate, double c) {
    quad n = all(0), u_sum = n, y_sum = n, uu = n, uy = n, yy = n, wu = n;
    const quad at_zero = all(1 - c * stream->trials);
    for (ptrdiff_t i = 0; i < stream->n; i += 4) {
        quad e = quad_at(stream->e + i), kept = quad_at(stream->kept + i);
        quad w = divided(kept, plus(at_zero, times(all(c), e))), u = times(w, e);
        quad y = times(w, minus(quad_at(stream->x + i), times(all(rate), e)));
        n = plus(n, kept), u_sum = plus(u_sum, u), y_sum = plus(y_sum, y), wu = plus(wu, times(w, u));
        uu = plus(uu, times(u, u)), uy = plus(uy, times(u, y)), yy = plus(yy, times(y, y));
    }
    double total = sum_across(u_sum), shift = sum_across(y_sum) / total, square = total * total;
    double leverage = sum_across(uu) / square;
    double residuals = sum_across(yy) - shift * (2 * sum_across(uy) - shift * sum_across(uu));
    return (weighted_moments){
        greater(rate + shift, 0), leverage < 1 - 1e-9 ? residuals / (square * (1 - leverage)) : 0,
        square / sum_across(wu), leverage, sum_across(n),
    };
}

/* The c that gives the residuals' size, by the method of moments. */
FU_INLINE double excess_of(const fu_outward_stream *stream, weighted_moments m, double inflation) {
    const double trials = stream->trials, room = m.leverage - trials / m.exposure;
    if (stream->given == stream->given) return trials ? stream->given : stream->given * m.rate;
    if (!(room > 1e-9 * m.leverage)) return 0; /* single trials say nothing of a correlation */
    double c = (inflation * m.error / (m.rate * (1 - trials * m.rate)) - 1 / m.exposure) / room;
    return lesser(greater(c, 0), trials ? MOST_CORRELATION : 1e300);
}

/* Returns whether any value joined. */
static int admit(const fu_outward_stream *stream, weighted_moments m, double c) {
    const double trials = stream->trials, events = m.rate * m.exposure;
    const double rate = (events + 0.5) / (m.exposure + trials), failing = 1 - trials * rate;
    double a = trials ? c * failing / rate : events > 0 ? c / m.rate : greater(stream->given, 0);
    double share = share_if_given(a, rate * stream->typical, m.kept);
    share = stream->given == stream->given ? share : 1;
    const double z = stream->is_cautious ? stream->z : studentized(stream->z, m.kept, share);
    a = with_error(a, events, m.leverage, failing);
    const double *__restrict x = stream->x, *__restrict e = stream->e;
    double *__restrict kept = stream->kept;
    truth joined = 0;
    for (ptrdiff_t i = 0; i < stream->n; i++) {
        double mean = rate * e[i], deviation = sqrt(mean * (failing + a * (mean - trials * rate)));
        truth inside = is_under(low_limit(mean, deviation, z) - 1, x[i]) &
                       is_under(x[i], high_limit(mean, deviation, a, z));
        joined |= inside & is_under(kept[i], 1);
        kept[i] = choose(inside, 1, kept[i]);
    }
    return joined != 0;
}

static void outward_exposed(fu_outward_stream *stream) {
    const double trials = stream->trials, lightest = 1 / (HEAVIEST_VALUE * stream->typical);
    double upper = stream->upper, root = sqrt(stream->rate * stream->typical);
    if (stream->rate > 0 || stream->is_cautious) upper = lesser(upper, core_end(stream->lower, 0));
    double rounds = stream->is_cautious ? FEW_ROUNDS : rounds_for(root + stream->lower, root);
    /* Residuals that are equal but for rounding stay together, in any unit of exposure. */
    const double slack = 1e-13 * (1 + root + upper - stream->lower), lower = stream->lower - slack;
    upper += slack;
    for (ptrdiff_t i = 0; i < stream->n; i++) {
        double residual = stream->kept[i];
        stream->kept[i] = choose(is_under(lower, residual) & is_under(residual, upper), 1, 0);
    }
    for (ptrdiff_t i = stream->n; i % 4; i++) stream->x[i] = stream->kept[i] = 0, stream->e[i] = 1;

    /* The last sums are made twice, so that their weights come from the same values. */
    weighted_moments m = weigh(stream, stream->rate, 1 / stream->typical);
    for (int round = 0, joined = 1; joined; round++) {
        double c = excess_of(stream, m, round ? 1 : CORE_INFLATION);
        joined = round < rounds && m.kept < (double)stream->n && admit(stream, m, c);
        m = weigh(stream, m.rate, greater(c, lightest));
    }
    double c = excess_of(stream, m, 1);
    stream->rate = m.rate, stream->count = m.kept;
    stream->parameter = stream->given == stream->given ? stream->given : trials || !c ? c : c / m.rate;
    stream->exposure = 1 / ((1 - trials * c) / m.exposure + c * m.leverage);
}
