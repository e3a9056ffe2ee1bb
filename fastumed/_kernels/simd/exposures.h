/* The usual Poisson fit with exposures, whose definition is in estimators/balance.pxd.
 *
 * Straight ramps in place of the terms give a start. Newton's method then runs on the few
 * values near their ramps. Anything unusual is left to the definition.
 */

/* Writes the two polynomials of each cell, at u. Short loops overlap their iterations best. */
FU_INLINE void poisson_polynomials(const fu_poisson_cell *table, const int32_t *k, const double *u,
                                   ptrdiff_t count, double *__restrict sums) {
    for (ptrdiff_t i = 0; i < count; i++) {
        const double *c = (const double *)table[k[i]].polynomials;
        double square = u[i] * u[i];
        FU_LOOP for (ptrdiff_t j = 0; j < 4; j++)
            sums[4 * i + j] =
                (((c[16 + j] * square + c[12 + j]) * square + c[8 + j]) * square + c[4 + j]) * square + c[j];
    }
}

/* The sum of clip(slope * at - start, 0, 1), and in `rise` its slope. `count` is a multiple of 4. */
FU_INLINE double ramps_at(const double *slopes, const double *starts, ptrdiff_t count, double at,
                          double *rise) {
    double sums[4] = {0}, rises[4] = {0};
    for (ptrdiff_t i = 0; i < count; i += 4) {
        FU_LOOP for (ptrdiff_t j = 0; j < 4; j++) {
            double height = slopes[i + j] * at - starts[i + j];
            double clipped = lesser(greater(height, 0), 1);
            sums[j] += clipped, rises[j] += clipped == height ? slopes[i + j] : 0;
        }
    }
    *rise = (rises[0] + rises[2]) + (rises[1] + rises[3]);
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

FU_INLINE double rough_rate(const double *x, const double *e, ptrdiff_t n, const double *slopes,
                            const double *starts) {
    double a = (x[0] + 0.3) / e[0], b = (x[n / 2] + 0.3) / e[n / 2], c = (x[n - 1] + 0.3) / e[n - 1];
    double theta = greater(lesser(a, b), lesser(greater(a, b), c)), low = 0, high = INFINITY, rise;
    /* Aiming a little short keeps clear of a plateau, whose lower end is the root. */
    double goal = 0.5 * (double)n - 0.1, usual = 0.35 * (double)n * sqrt(e[n / 2] / theta);
    for (int step = 0; step < 16; step++) {
        double excess = ramps_at(slopes, starts, (n + 3) & -4, theta, &rise) - goal;
        double trust = fabs(excess) < 1 ? 1 : 0.5;
        double next = theta - excess / (trust * rise + (1 - trust) * usual);
        if (fabs(excess) < 0.09) break;
        low = excess < 0 ? theta : low, high = excess < 0 ? high : theta;
        double middle = high < INFINITY ? (low + high) / 2 : theta + 1 / usual;
        theta = ((low < next) & (next < high)) ? next : middle;
    }
    return theta;
}

static double poisson_variance(const fu_poisson_cell *table, const double *e, ptrdiff_t n, double theta,
                               double *room) {
    double *u = room, *slopes = room + n + 4, *noises = slopes + n + 4, *sums = noises + n + 4;
    int32_t *k = (int32_t *)(sums + 4 * n);
    for (ptrdiff_t i = 0; i < n; i++) k[i] = (int32_t)(theta * e[i] + 1 / 3.);
    for (ptrdiff_t i = 0; i < n; i++) k[i] -= theta * e[i] < table[k[i]].start;
    for (ptrdiff_t i = 0; i < n; i++) u[i] = (theta * e[i] - table[k[i]].start) * table[k[i]].scale - 0.5;
    poisson_polynomials(table, k, u, n, sums);
    double inverse = 1 / theta, noise[4] = {0}, slope[4] = {0};
    for (ptrdiff_t i = 0; i < n; i++) {
        double cell = k[i], at = sums[4 * i + 1] + u[i] * sums[4 * i + 3];
        truth zero = is_under(cell, 0.5);
        double lean = (sums[4 * i] + u[i] * sums[4 * i + 2]) * choose(zero, theta * e[i], 1);
        double offset = lean / at;
        noises[i] = choose(zero, offset / 2, 0.25 - at / 4 + offset * lean);
        slopes[i] = (at / 2 + lean) * e[i] + (at / 2 - lean) * cell * inverse;
    }
    for (ptrdiff_t i = n; i < n + 4; i++) noises[i] = slopes[i] = 0;
    for (ptrdiff_t i = 0; i < n; i += 4)
        FU_LOOP for (ptrdiff_t j = 0; j < 4; j++) noise[j] += noises[i + j], slope[j] += slopes[i + j];
    double total = (slope[0] + slope[2]) + (slope[1] + slope[3]);
    return ((noise[0] + noise[2]) + (noise[1] + noise[3])) / total / total;
}

static int poisson_exposed(const fu_poisson_cell *table, ptrdiff_t tabled, const double *x,
                           const double *e, ptrdiff_t n, double *__restrict room, double *out) {
    double *slopes = room, *starts = room + n + 4, *near_e = starts + n + 4, *u = near_e + n;
    double *sums = u + n;
    int32_t *k = (int32_t *)(sums + 4 * n), *places = k + n;
    uint64_t unusual = 0, events = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        truth zero = is_under(x[i], 0.5);
        slopes[i] = e[i] * choose(zero, 0.68, 1), starts[i] = choose(zero, -0.5, x[i] - 0.325);
        unusual |= x[i] == x[i] ? 0 : ~(uint64_t)0, events |= ~zero;
    }
    if (unusual || !events) return 0;
    for (ptrdiff_t i = n; i < n + 4; i++) slopes[i] = 0, starts[i] = 1;
    double start = rough_rate(x, e, n, slopes, starts), theta = start, largest = 0, total = 0;
    ptrdiff_t count = 0, done = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double height = slopes[i] * start - starts[i];
        places[count] = (int32_t)i, largest = greater(largest, e[i]), total += e[i];
        count += fabs(height - 0.5) < 0.85, done += height >= 1.35;
    }
    /* The others stay flat while no mean moves by more than this. */
    double reach = 0.3 / largest, last = (double)tabled - 2;
    if (!(start > 0 && (start + reach) * largest < last)) return 0;
    for (ptrdiff_t j = 0; j < count; j++) k[j] = (int32_t)x[places[j]], near_e[j] = e[places[j]];
    for (int step = 0; step < 8; step++) {
        double halves = (double)(2 * done + count - n), inside = 0, slope = 0, least = 0, inverse = 1 / theta;
        for (ptrdiff_t j = 0; j < count; j++)
            u[j] = (theta * near_e[j] - table[k[j]].start) * table[k[j]].scale - 0.5;
        poisson_polynomials(table, k, u, count, sums);
        for (ptrdiff_t j = 0; j < count; j++) {
            double cell = k[j];
            double offset = (sums[4 * j] + u[j] * sums[4 * j + 2]) / (sums[4 * j + 1] + u[j] * sums[4 * j + 3]);
            truth over = is_under(0.5, u[j]), active = is_under(fabs(u[j]), 0.5) | (is_under(cell, 0.5) & ~over);
            offset = choose(active, offset * choose(is_under(cell, 0.5), theta * near_e[j], 1), 0);
            slopes[j] = choose(active, (0.5 + offset) * near_e[j] + (0.5 - offset) * cell * inverse, 0);
            starts[j] = offset, u[j] = choose(active, 0, choose(is_under(0, u[j]), 1, -1));
        }
        for (ptrdiff_t j = 0; j < count; j++)
            halves += u[j], inside += starts[j], slope += slopes[j], least = lesser(least, starts[j]);
        double excess = halves / 2 + inside, move = -excess / slope;
        if (slope == 0) {
            double corner = 0;
            for (ptrdiff_t j = 0; j < count; j++)
                corner = greater(corner, u[j] > 0 ? table[k[j] + 1].start / near_e[j] : 0);
            if (excess != 0) return 0;
            move = 0, theta = corner;
        }
        theta += move;
        if (!(fabs(theta - start) < reach && theta > 0) || least < -0.49998) return 0;
        if (fabs(move) <= 2e-11 * theta) {
            out[0] = theta, out[1] = poisson_variance(table, e, n, theta, room), out[2] = 0, out[3] = total;
            return 1;
        }
    }
    return 0;
}
