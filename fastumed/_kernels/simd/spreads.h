/* The negative binomial with a given median and interquartile range, many at a time.
 *
 * Positions are counts plus 1/2, so that cell k runs from k to k + 1. Each round finds the
 * model's three quartiles, moves the mean by Newton's step to put the median in place, and
 * moves the dispersion by a secant step. The secant runs on the dispersion that a gamma
 * approximation would infer from the range, which is nearly the dispersion itself.
 */
#define MOST_STEPS 12

typedef struct {
    double median[FU_BATCH], range[FU_BATCH], rate[FU_BATCH], wanted[FU_BATCH];
    double mean[FU_BATCH], dispersion[FU_BATCH], low[FU_BATCH];
    /* What the round before found. */
    double last_dispersion[FU_BATCH], last_inferred[FU_BATCH], last_centre[FU_BATCH];
    double last_cells[FU_BATCH], last_error[FU_BATCH];
} solving;

enum { SOLVING_FIELDS = sizeof(solving) / sizeof(double[FU_BATCH]) };

FU_INLINE double inferred_dispersion(double range, double rate) {
    double w = (range * range * (1 / 1.8198) - rate - 0.1) / (1.6 * rate * rate), wide = greater(w, 0);
    return 1.6 * (log_of(1 + wide, wide) + (w - wide));
}

/* Roughly the log of the mean over the rate that has the same median. */
FU_INLINE double log_skew(double a) {
    return a * (1 / 3. + a * (0.0358 + 0.01206 * a) / (1 + a * (0.3858 + 0.0335 * a)));
}

/* Where the model reaches a level, judging from cell k, and how that moves with log(mean). */
FU_INLINE double reach_level(double level, double k, double below, double at, double mean, double a,
                             double *slope) {
    double t = (level - below) / at, inside = lesser(greater(t, 0), 1);
    *slope = (1 - inside) * k + inside * (1 + a * k) * mean / (1 + a * mean) + (t - inside);
    return k + t;
}

/* The error of a position that was judged from cell k, as a share of the range. */
FU_INLINE double strayed(double position, double k, double range) {
    double off = greater(fabs(position - k - 0.5) - 0.5, 0);
    return off * (off + 1) / (range * lesser(range, k + 1));
}

/* One round for a group. Writes 1 to `done` where it has converged, and -1 where it failed. */
static void solve_round(solving *s, ptrdiff_t first, int opening, double *__restrict done) {
    double k[3][FU_GROUP], below[3][FU_GROUP], at[3][FU_GROUP], onward[FU_GROUP];
    EACH_LANE(i) {
        ptrdiff_t j = first + i;
        k[0][i] = whole_part(s->low[j]), k[1][i] = whole_part(s->median[j]);
        k[2][i] = whole_part(s->low[j] + s->range[j]);
    }
    for (int level = 0; level < 3; level++)
        group_masses(k[level], s->mean + first, s->dispersion + first, 1e-12, below[level],
                     at[level], onward);
    truth later = opening ? 0 : ~(truth)0;
    EACH_LANE(i) {
        ptrdiff_t j = first + i;
        double mean = s->mean[j], a = s->dispersion[j], rate = s->rate[j], wanted = s->range[j];
        double by_low, by_median, by_high;
        double low = reach_level(LIFTED_ONE / 4, k[0][i], below[0][i], at[0][i], mean, a, &by_low);
        double median = reach_level(LIFTED_ONE / 2, k[1][i], below[1][i], at[1][i], mean, a, &by_median);
        double high = reach_level(LIFTED_ONE * 0.75, k[2][i], below[2][i], at[2][i], mean, a, &by_high);
        double move = (s->median[j] - median) / by_median;
        low += by_low * move, high += by_high * move;
        double range = high - low, inferred = inferred_dispersion(range, rate);
        double centre = log_of(mean * (1 + move) / rate, mean * (1 + move) / rate - 1) - log_skew(a);

        double moved = a - s->last_dispersion[j], scale = a + 1e-4 / rate;
        double slope = (inferred - s->last_inferred[j]) / moved;
        double drift = (centre - s->last_centre[j]) / moved;
        truth trusted = later & is_under(1e-11 * scale, fabs(moved)) & is_under(0.2, slope) &
                        is_under(slope, 5) & is_under(fabs(drift), 1);
        slope = choose(trusted, slope, 1), drift = choose(trusted, drift, 0);
        double step = greater((s->wanted[j] - inferred) / slope, -a), next = a + step;
        double new_low = low - 0.5 * (wanted - range) * low * low / (median * high);

        /* The step is as wrong as its slope: by the curvature since the last round, by that
         * round's own error, and by the corner that a quartile turns when it changes cells. */
        double cells = k[0][i] + k[2][i] * 0x1p-20, gain = 4 * (a + 1 / rate) / scale;
        double astray = strayed(low, k[0][i], range) + strayed(high, k[2][i], range);
        double error = gain * astray + move * move * (4 + 4 / scale), span = fabs(moved) / scale;
        double corner = choose(is_under(fabs(cells - s->last_cells[j]), 0x1p-21), 0, gain / range);
        double wrong = choose(trusted, span + corner + s->last_error[j] / span, 3);
        double ahead = strayed(new_low, k[0][i], range) + strayed(new_low + wanted, k[2][i], range);
        truth settled = is_under(fabs(step) / scale * wrong * (1 + a * a) + error + gain * ahead, 1e-9);
        double doubt = 1e-10 - 9 * (move * move * rate + astray);
        truth poisson = is_under(a, 1e-300) & is_under(wanted, range * (1 + doubt)) &
                        is_under(fabs(move), 1e-6);
        truth sound = is_under(next, 30) & is_under(fabs(move), 0.9) & is_under(0, range) &
                      is_under(new_low, 1e13) & is_under(fabs(lesser(range + move + new_low, 1e99)), 1e98);
        truth wider = is_under(0, next) & ~poisson;

        s->last_dispersion[j] = a, s->last_inferred[j] = inferred, s->last_centre[j] = centre;
        s->last_cells[j] = cells, s->last_error[j] = error, s->low[j] = greater(new_low, 0);
        s->dispersion[j] = choose(wider, next, 0);
        s->mean[j] = rate * lifted_exp(choose(wider, centre + drift * step + log_skew(next), 0), 0);
        done[i] = choose(sound, choose(poisson | (settled & wider), 1, 0), -1);
    }
}

static void match_ranges(fu_ranges *ranges, int count) {
    union {
        solving named;
        double fields[SOLVING_FIELDS][FU_BATCH];
    } state;
    solving *s = &state.named;
    int places[FU_BATCH];
    double done[FU_BATCH];
    for (ptrdiff_t j = 0; j < count; j++) {
        double rate = ranges->rate[j], range = ranges->range[j], median = ranges->median[j];
        double wanted = inferred_dispersion(range, rate), a = lesser(greater(wanted, 0), 20);
        s->median[j] = median, s->range[j] = range, s->rate[j] = rate, s->wanted[j] = wanted;
        s->dispersion[j] = a, s->mean[j] = rate * lifted_exp(log_skew(a), 0);
        /* The quartiles lie evenly about the median on the scale of its cube root. */
        double w = range / median, w2 = w * w;
        s->low[j] = median / (1 + w * (0.5 + w * 0.1667) + w2 * w * 0.035);
        s->last_dispersion[j] = s->last_inferred[j] = s->last_centre[j] = 0;
        s->last_cells[j] = s->last_error[j] = 0;
        ranges->mean[j] = ranges->dispersion[j] = NAN, places[j] = j;
    }
    for (int round = 0; round < MOST_STEPS && count; round++) {
        int kept = 0;
        for (ptrdiff_t j = count; j % FU_GROUP; j++)
            for (int f = 0; f < SOLVING_FIELDS; f++) state.fields[f][j] = state.fields[f][count - 1];
        for (ptrdiff_t first = 0; first < count; first += FU_GROUP)
            solve_round(s, first, round == 0, done + first);
        for (ptrdiff_t j = 0; j < count; j++) {
            if (done[j] > 0) {
                ranges->mean[places[j]] = s->mean[j], ranges->dispersion[places[j]] = s->dispersion[j];
            } else if (done[j] == 0) {
                if (kept < j)
                    for (int f = 0; f < SOLVING_FIELDS; f++) state.fields[f][kept] = state.fields[f][j];
                places[kept++] = places[j];
            }
        }
        count = kept;
    }
}
