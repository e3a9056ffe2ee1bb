/* Negative binomial probabilities, many at a time. Poisson is the dispersion 0.
 *
 * The pmf is the saddle-point form that models/densities.pxd cites. The tail that lies away from the
 * mean is the pmf over the continued fraction of A. DiDonato and A. Morris, "Algorithm 708", ACM
 * Transactions on Mathematical Software 18 (1992), 360-373. The other follows by subtraction.
 * Each lane stops by its own test, so no result depends on its neighbours. A lane gives
 * NaN where these forms would be slow or lose digits, and the caller has other ways.
 */
#define EACH_LANE(i) FU_LOOP for (ptrdiff_t i = 0; i < FU_GROUP; i++)
#define LIFT 860 /* probabilities are carried times 2**LIFT, so that far tails survive */
#define LIFTED_ONE 0x1p860
#define MOST_ROUNDS 150

FU_INLINE double stirling_series(double inverse) {
    double s = inverse * inverse, s2 = s * s;
    return inverse * ((1 / 12. - s * (1 / 360.)) + (1 / 1260. - s * (1 / 1680.)) * s2 +
                      ((1 / 1188. - s * (691 / 360360.)) + s2 * (1 / 156.)) * (s2 * s2));
}

/* Adds sign * (log(x!) less Stirling's approximation) to `sum`. An x under 8 is raised by 8
 * first, which leaves a ratio whose numerator and denominator multiply `up` and `down`. */
FU_INLINE void add_stirling(const double *x, double sign, double *sum, double *up, double *down) {
    int64_t any_small = 0;
    EACH_LANE(i) {
        sum[i] += sign * stirling_series(1 / (x[i] + (x[i] < 8 ? 8.0 : 0.0)));
        any_small |= x[i] < 8 ? -1 : 0;
    }
    if (!any_small) return;
    EACH_LANE(i) {
        double y = lesser(x[i], 8), ratio = 8 / y, square = (y + 8) * (y + 8), pair = y * (y + 7);
        double shift = (y - 0.5) * log_of(1 + ratio, ratio) - 8;
        sum[i] += y < 8 ? sign * shift : 0;
        up[i] *= y < 8 ? (square * square) * (square * square) : 1;
        down[i] *= y < 8 ? (pair * (pair + 6)) * ((pair + 10) * (pair + 12)) : 1;
    }
}

/* Writes the fraction f, for which I_x(a, b) = x**a y**b f / B(a, b). gap = a y - b x. */
FU_INLINE void beta_fraction(const double *a, const double *b, const double *x, const double *y,
                             const double *gap, double tolerance, double *fraction) {
    double top[FU_GROUP], bottom[FU_GROUP], last_top[FU_GROUP], last_bottom[FU_GROUP];
    double inverse[FU_GROUP], change[FU_GROUP];
    EACH_LANE(i) {
        inverse[i] = 1 / (a[i] + 1);
        top[i] = last_bottom[i] = change[i] = 1, last_top[i] = 0, fraction[i] = NAN;
        bottom[i] = a[i] * (gap[i] + 1) * inverse[i];
    }
    for (int round = 0; round < MOST_ROUNDS; round++) {
        int64_t unfinished = 0;
        EACH_LANE(i) {
            double t = top[i], t0 = last_top[i], d = bottom[i], d0 = last_bottom[i];
            double u = inverse[i], moved = change[i];
            FU_UNROLLED for (int step = 1; step <= 4; step++) {
                double m = 4 * round + step, next = 1 / (a[i] + (2 * m + 1)), before = a[i] + (m - 1);
                double ux = u * x[i], w = m * (b[i] - m) * ux;
                double alpha = w * (before * ux) * (before + b[i]);
                double beta = m + w + (a[i] + m) * next * (gap[i] + 1 + m * (1 + y[i]));
                double t1 = beta * t + alpha * t0, d1 = beta * d + alpha * d0;
                t0 = t, d0 = d, t = t1, d = d1, u = next, moved *= alpha;
            }
            double scale = 1 / d;
            top[i] = t * scale, last_top[i] = t0 * scale, last_bottom[i] = d0 * scale, bottom[i] = 1;
            inverse[i] = u, change[i] = moved * scale * scale;
            double found = fabs(change[i]) <= tolerance * fabs(top[i] * last_bottom[i]) ? top[i] : NAN;
            fraction[i] = fraction[i] == fraction[i] ? fraction[i] : found;
            unfinished |= fraction[i] == fraction[i] ? 0 : -1;
        }
        if (!unfinished) return;
    }
}

/* Writes P(X < k), P(X = k) and P(X >= k) of one group, lifted. No input may be NaN. */
static void group_masses(const double *values, const double *means, const double *dispersions,
                         double tolerance, double *__restrict below, double *__restrict at,
                         double *__restrict onward) {
    double k[FU_GROUP], size[FU_GROUP], both[FU_GROUP], power[FU_GROUP], zero[FU_GROUP];
    double up[FU_GROUP], down[FU_GROUP], width[FU_GROUP], side[FU_GROUP], fraction[FU_GROUP];
    double a[FU_GROUP], b[FU_GROUP], x[FU_GROUP], y[FU_GROUP], gap[FU_GROUP], spoilt[FU_GROUP];
    EACH_LANE(i) {
        double value = values[i], mean = means[i], dispersion = greater(dispersions[i], 1e-40);
        double stretched = 1 + dispersion * mean;
        truth usable = is_under(1e-13 * (value + FU_RUN), mean) & is_under(dispersion, 1e3) &
                       is_under(fabs(mean - value), 2e5 * stretched) & is_under(mean, 1e13) &
                       is_under(mean, 3e6 * stretched);
        spoilt[i] = choose(usable, 0, NAN), value = choose(usable, value, 1);
        mean = choose(usable, mean, 1), dispersion = choose(usable, dispersion, 1);
        double p = 1 / (1 + dispersion * mean), q = dispersion * mean * p, d = (mean - value) * p;
        double stretch = 1 + dispersion * value, inverse = 1 / greater(value, 1);
        k[i] = greater(value, 1), size[i] = 1 / dispersion, both[i] = size[i] + k[i];
        zero[i] = log_of(stretch * p, -dispersion * d) * size[i];
        power[i] = zero[i] + value * log_of(mean * stretch * p * inverse, d * inverse);
        width[i] = 6.283185307179586 * k[i] * stretch, up[i] = down[i] = 1;
        /* The lower tail's fraction is the quicker, and stays accurate a little past the mean. */
        truth lower = is_under(value, 0.5) | is_under(-3 * q * lesser(mean, 1), d);
        side[i] = choose(lower, 1, -1), gap[i] = side[i] * d;
        a[i] = choose(lower, size[i], value), b[i] = choose(lower, k[i], size[i]);
        x[i] = choose(lower, p, q), y[i] = choose(lower, q, p);
    }
    truth any_events = 0;
    EACH_LANE(i) any_events |= is_under(0, values[i]), fraction[i] = 0;
    if (any_events) {
        add_stirling(both, 1, power, up, down);
        add_stirling(size, -1, power, down, up);
        add_stirling(k, -1, power, down, up);
        beta_fraction(a, b, x, y, gap, tolerance, fraction);
    }
    EACH_LANE(i) {
        double value = values[i], factor = value == 0 ? 1 : up[i] / (down[i] * sqrt(width[i]));
        double mass = lifted_exp(value == 0 ? zero[i] : power[i], LIFT) * factor + spoilt[i];
        double tail = value == 0 ? spoilt[i] : mass * (value * fraction[i]), rest = LIFTED_ONE - tail;
        at[i] = mass, below[i] = side[i] > 0 ? tail : rest, onward[i] = side[i] > 0 ? rest : tail;
    }
}

static void masses(fu_points *points, int count, double *below, double *at) {
    for (ptrdiff_t first = 0; first < count; first += FU_GROUP) {
        double onward[FU_GROUP];
        group_masses(points->k + first, points->mean + first, points->dispersion + first, 1e-13,
                     below + first, at + first, onward);
        EACH_LANE(i) {
            /* A lane whose tail did not converge has no answer, and callers test only `at`. */
            below[first + i] *= 1 / LIFTED_ONE;
            at[first + i] = at[first + i] * (1 / LIFTED_ONE) + 0 * below[first + i];
        }
    }
}

FU_INLINE double as_chance(double lifted) {
    double chance = (lifted < 0x1p-161 ? 0 : lifted) * (1 / LIFTED_ONE);
    return chance > 1 ? 1 : chance;
}

/* A run starts from its smallest tail, so that only additions follow. */
static void tail_runs(fu_points *points, int count, int upper, double *__restrict out) {
    for (ptrdiff_t first = 0; first < count; first += FU_GROUP, out += FU_GROUP * FU_RUN) {
        const double *mean = points->mean + first, *a = points->dispersion + first;
        double k[FU_GROUP], below[FU_GROUP], at[FU_GROUP], onward[FU_GROUP], rise[FU_GROUP];
        EACH_LANE(i) k[i] = points->k[first + i] + (upper ? FU_RUN - 1 : 0);
        EACH_LANE(i) rise[i] = mean[i] / (1 + a[i] * mean[i]);
        group_masses(k, mean, a, 1e-13, below, at, onward);
        if (upper) {
            for (ptrdiff_t j = FU_RUN - 1; j >= 0; j--) EACH_LANE(i) {
                out[j * FU_GROUP + i] = k[i] == 0 ? 1 + 0 * onward[i] : as_chance(onward[i]);
                at[i] *= k[i] / (rise[i] * (1 + a[i] * (k[i] - 1)));
                onward[i] += at[i], k[i] -= 1;
            }
        } else {
            for (ptrdiff_t j = 0; j < FU_RUN; j++) EACH_LANE(i) {
                below[i] += at[i];
                out[j * FU_GROUP + i] = as_chance(below[i]);
                at[i] *= rise[i] * (1 + a[i] * k[i]) / (k[i] + 1), k[i] += 1;
            }
        }
    }
}

/* A normal tail is about exp(-z**2 / 2) / 2, and Student's (1 + z**2 / (2 half))**-half / 2. */
static void thicken(double *__restrict tails, const double *__restrict halves, int count) {
    for (int i = 0; i < count; i++) {
        double doubled = greater(2 * tails[i], 0x1p-1020);
        tails[i] = -log_of(doubled, doubled - 1) / halves[i];
    }
    for (int i = 0; i < count; i++) tails[i] = -halves[i] * log_of(1 + tails[i], tails[i]);
    for (int i = 0; i < count; i++) tails[i] = lifted_exp(tails[i], -1);
}
