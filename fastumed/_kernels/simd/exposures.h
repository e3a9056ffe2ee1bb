/* The usual Poisson fit with exposures, whose definition is in estimators/balance.pxd.
 *
 * Straight ramps in place of the terms give a start. Halley's method then runs on the few
 * values near their ramps. Anything unusual is left to the definition. The streams take
 * their steps in turns, as each step must wait for its own stream's last one.
 */

/* A term rises from about 1/3 under its count, at a slope of 1. A zero's starts half way up and is
 * flatter. These ramps give the start, and also choose the values that get exact steps. */
#define RAMP_LEAD 0.325
#define ZERO_EXTRA_LEAD 0.175
#define ZERO_FLATTENING 0.32
/* A value is near while its ramp is within NEAR_MARGIN of rising. The exact steps may move a mean
 * by MOST_MOVE, which leaves the rest of that margin for the error of a straight ramp. */
#define NEAR_MARGIN 0.35
#define MOST_MOVE 0.3
enum { MOST_ROUGH_STEPS = 16, MOST_EXACT_STEPS = 8 }; /* after the last, the definition takes over */

typedef struct {
    const fu_exposed *stream;
    double *slopes, *starts; /* a value's ramp is clip(slope * theta - start, 0, 1) */
    double theta, low, high, usual_rise, largest, total, start, reach;
    double halves; /* the sum of the terms that are flat, in halves */
    ptrdiff_t groups; /* of four near values, which follow the ramps in memory */
} balance;

typedef struct {
    double k[4], e[4], start[4], scale[4];
    const fu_poisson_cell *cell[4];
} near_values;

FU_INLINE ptrdiff_t whole_quads(ptrdiff_t n) { return (n + 3) & -4; }

FU_INLINE near_values *near_of(const balance *b) {
    return (near_values *)(b->starts + whole_quads(b->stream->n));
}

/* The even parts of a pair of polynomials, then their odd parts over the argument. */
FU_INLINE quad pair_at(const double pair[FU_DEGREE][2], quad square) {
    quad sum = quad_at((const double *)pair + 2 * (FU_DEGREE - 2));
    FU_UNROLLED for (int j = FU_DEGREE - 4; j >= 0; j -= 2)
        sum = plus(times(sum, square), quad_at((const double *)pair + 2 * j));
    return sum;
}

/* Returns whether the stream has events, and no NaN. */
FU_INLINE int lay_ramps(balance *b) {
    const double *x = b->stream->x, *e = b->stream->e;
    ptrdiff_t n = b->stream->n, whole = n & -4;
    double last_x[4] = {0.5, 0.5, 0.5, 0.5}, last_e[4] = {0};
    for (ptrdiff_t i = whole; i < n; i++) last_x[i - whole] = x[i], last_e[i - whole] = e[i];
    quad events = all(0), total = all(0), largest = all(0);
    for (ptrdiff_t i = 0; i < n; i += 4) {
        quad value = quad_at(i < whole ? x + i : last_x), unit = quad_at(i < whole ? e + i : last_e);
        quad zero = if_equal(value, all(0));
        put_quad(b->slopes + i, times(unit, minus(all(1), only(zero, all(ZERO_FLATTENING)))));
        put_quad(b->starts + i, minus(value, plus(all(RAMP_LEAD), only(zero, all(ZERO_EXTRA_LEAD)))));
        events = plus(events, value), total = plus(total, unit), largest = higher(largest, unit);
    }
    for (ptrdiff_t i = n; i < whole_quads(n); i++) b->starts[i] = 1;
    /* The start is the median of three values' rates, and `usual_rise` about the sum's slope there. */
    double first = (x[0] + 0.3) / e[0], middle = (x[n / 2] + 0.3) / e[n / 2];
    b->theta = greater(lesser(first, middle), lesser(greater(first, middle), (x[n - 1] + 0.3) / e[n - 1]));
    b->low = 0, b->high = INFINITY, b->total = sum_across(total), b->largest = most_across(largest);
    b->usual_rise = 0.35 * sqrt((double)n * b->total / b->theta);
    return sum_across(events) > 0.5 * (double)(-n & 3);
}

/* Returns whether to go on. */
FU_INLINE int rough_step(balance *b) {
    quad sums = all(0), rises = all(0), at = all(b->theta);
    for (ptrdiff_t i = 0; i < b->stream->n; i += 4) {
        quad slope = quad_at(b->slopes + i), height = minus(times(slope, at), quad_at(b->starts + i));
        quad clipped = lower(higher(height, all(0)), all(1));
        sums = plus(sums, clipped), rises = plus(rises, only(if_equal(clipped, height), slope));
    }
    /* Aiming a little short keeps clear of a plateau, whose lower end is the root. */
    double excess = sum_across(sums) - (0.5 * (double)b->stream->n - 0.1), rise = sum_across(rises);
    truth is_short = is_under(excess, 0), arrived = is_under(fabs(excess), 0.09);
    double next = b->theta - excess / choose(is_under(fabs(excess), 1), rise, (rise + b->usual_rise) / 2);
    b->low = choose(is_short, b->theta, b->low), b->high = choose(is_short, b->high, b->theta);
    double middle = choose(is_under(b->high, 1e300), (b->low + b->high) / 2, b->theta + 1 / b->usual_rise);
    truth inside = (truth)0 - (truth)((b->low < next) & (next < b->high));
    b->theta = choose(arrived, b->theta, choose(inside, next, middle));
    return !arrived;
}

/* Returns whether the table serves every mean within reach. */
FU_INLINE int gather_near(const fu_poisson_cell *table, ptrdiff_t tabled, balance *b) {
    const double *x = b->stream->x, *e = b->stream->e;
    ptrdiff_t n = b->stream->n, count = 0;
    b->start = b->theta, b->reach = MOST_MOVE / b->largest;
    if (!(b->start > 0 && (b->start + b->reach) * b->largest < (double)tabled - 4 * FU_QUARTERED)) return 0;
    near_values *groups = near_of(b);
    quad at = all(b->start), done = all(0);
    for (ptrdiff_t first = 0; first < n; first += 64) {
        uint64_t is_near = 0;
        for (ptrdiff_t i = first; i < n && i < first + 64; i += 4) {
            quad height = minus(times(quad_at(b->slopes + i), at), quad_at(b->starts + i));
            quad unfinished = if_under(height, all(1 + NEAR_MARGIN));
            done = plus(done, unless(unfinished, all(2)));
            quad near_ramp = only(unfinished, if_under(all(-NEAR_MARGIN), height));
            is_near |= (uint64_t)true_lanes(near_ramp) << (i & 63);
        }
        for (; is_near; is_near &= is_near - 1, count++) {
            ptrdiff_t i = first + fu_lowest_bit(is_near), j = count & 3;
            const fu_poisson_cell *cell = table + (ptrdiff_t)x[i];
            near_values *group = groups + (count >> 2);
            group->k[j] = x[i], group->e[j] = e[i], group->cell[j] = cell;
            group->start[j] = cell->start, group->scale[j] = cell->scale;
        }
    }
    b->halves = sum_across(done) - (double)n, b->groups = (count + 3) >> 2;
    for (; count & 3; count++) { /* values whose ramps never start */
        near_values *group = groups + (count >> 2);
        group->k[count & 3] = group->start[count & 3] = group->scale[count & 3] = 1;
        group->e[count & 3] = 0, group->cell[count & 3] = table;
    }
    return 1;
}

/* The end of the last ramp that is complete. */
static double plateau_start(const balance *b) {
    double corner = 0;
    for (const near_values *group = near_of(b); group < near_of(b) + b->groups; group++)
        for (int j = 0; j < 4; j++)
            if ((b->theta * group->e[j] - group->start[j]) * group->scale[j] > 0.5)
                corner = greater(corner, group->cell[j][1].start / group->e[j]);
    return corner;
}

enum { GIVEN_UP, UNSETTLED, SETTLED };

FU_INLINE int exact_step(balance *b) {
    quad theta = all(b->theta), inverse = all(1 / b->theta), zero = all(0), half = all(0.5);
    quad halves = zero, sums = zero, slopes = zero, bends = zero, least = zero, margin = half;
    for (const near_values *group = near_of(b), *end = group + b->groups; group < end; group++) {
        quad k = quad_at(group->k), e = quad_at(group->e), mean = times(theta, e), parts[4];
        quad u = minus(times(minus(mean, quad_at(group->start)), quad_at(group->scale)), half);
        double squares[4];
        put_quad(squares, times(u, u));
        FU_UNROLLED for (int j = 0; j < 4; j++)
            parts[j] = pair_at(group->cell[j]->polynomials, all(squares[j]));
        transpose_quads(parts);
        quad is_zero = if_equal(k, zero), unfinished = if_under(u, half);
        quad active = unless(if_under(u, all(-0.5)), unfinished);
        quad lean = times(plus(parts[0], times(u, parts[2])), plus(only(is_zero, mean), unless(is_zero, all(1))));
        quad offset = only(active, divided(lean, plus(parts[1], times(u, parts[3]))));
        quad ratio = times(k, inverse), rest = times(minus(half, offset), ratio);
        quad slope = plus(times(plus(half, offset), e), rest);
        halves = plus(halves, plus(only(active, all(1)), unless(unfinished, all(2))));
        sums = plus(sums, offset), slopes = plus(slopes, only(active, slope));
        bends = plus(bends, only(active, minus(times(slope, minus(e, ratio)), times(rest, inverse))));
        least = lower(least, offset), margin = lower(margin, size_of(minus(size_of(u), half)));
    }
    double excess = (b->halves + sum_across(halves)) / 2 + sum_across(sums);
    double slope = sum_across(slopes), move = 0;
    if (slope == 0) {
        if (excess != 0) return GIVEN_UP;
        b->theta = plateau_start(b);
    } else {
        double newton = excess / slope;
        move = -newton * (1 + newton * sum_across(bends) / (2 * slope)), b->theta += move;
    }
    /* A ramp that has barely started may have a plateau behind it. */
    if (!(fabs(b->theta - b->start) < b->reach && b->theta > 0) || least_across(least) < -0.49998)
        return GIVEN_UP;
    /* Unless the step turns a corner, its error is of the third order. */
    double share = fabs(move) / b->theta, furthest = fabs(move) * b->largest;
    int is_smooth = (1.5 * furthest < least_across(margin)) & (furthest * furthest * share < 1e-12);
    return UNSETTLED + (is_smooth | (share <= 2e-11));
}

FU_INLINE double poisson_variance(const fu_poisson_cell *table, const balance *b) {
    const double *e = b->stream->e;
    ptrdiff_t n = b->stream->n;
    double theta = b->theta;
    int32_t *__restrict pieces = (int32_t *)b->starts; /* which have served */
    for (ptrdiff_t i = 0; i < n; i++) { /* never too low, and at most one too high */
        double place = theta * e[i] + 1 / 3.;
        pieces[i] = (int32_t)lesser(4 * place, place + 3 * FU_QUARTERED);
    }
    quad even = all(0), odd = all(0);
    for (ptrdiff_t i = 0; i < n; i++) {
        const fu_poisson_cell *piece = table + pieces[i];
        double mean = theta * e[i];
        if (mean < piece->piece_start) piece--;
        quad past = all(mean - piece->piece_start), parts = pair_at(piece->moments, times(past, past));
        even = plus(even, parts), odd = plus(odd, times(parts, past));
    }
    double evens[4], odds[4];
    put_quad(evens, even), put_quad(odds, odd);
    double run = theta / (evens[1] + odds[3]);
    return (evens[0] + odds[2]) * run * run;
}

static void poisson_exposed(const fu_poisson_cell *table, ptrdiff_t tabled, const fu_exposed *streams,
                            int count, double *room) {
    balance balances[FU_EXPOSED], *laid[FU_EXPOSED], *open[FU_EXPOSED], *settled[FU_EXPOSED];
    int usual = 0, left, kept, answered = 0;
    for (int i = 0; i < count; i++) {
        balance *b = open[usual] = laid[usual] = balances + i;
        b->stream = streams + i, b->slopes = room, b->starts = room + whole_quads(streams[i].n);
        room += 7 * whole_quads(streams[i].n);
        usual += lay_ramps(b);
    }
    left = usual;
    for (int step = 0; step < MOST_ROUGH_STEPS; step++, left = kept) {
        kept = 0;
        for (int i = 0; i < left; i++) open[kept] = open[i], kept += rough_step(open[i]);
    }
    left = 0;
    for (int i = 0; i < usual; i++) open[left] = laid[i], left += gather_near(table, tabled, laid[i]);
    for (int step = 0; step < MOST_EXACT_STEPS; step++, left = kept) {
        kept = 0;
        for (int i = 0; i < left; i++) {
            int state = exact_step(open[i]);
            open[kept] = settled[answered] = open[i];
            kept += state == UNSETTLED, answered += state == SETTLED;
        }
    }
    for (int i = 0; i < answered; i++) {
        fu_exposed_fit *out = settled[i]->stream->out;
        out->theta = settled[i]->theta, out->variance = poisson_variance(table, settled[i]);
        out->dispersion = 0, out->total = settled[i]->total;
    }
}
