/* How incidents open, go on and close, and how a stream starts.
 *
 * Few streams need any of this at a tick, so it takes them one at a time, and may branch.
 */
enum { DOWN, UP };

/* What a tick's stages hand on to each other. */
typedef struct {
    fu_row present, x, e;        /* 1 or 0, the count and the exposure */
    fu_row size;                 /* of the events that those are counted in, which is mostly 1 */
    fu_row typical;              /* count */
    fu_row roughness, trough;    /* of the shortest season's present box */
    fu_row mean, local;          /* the forecast nearest x, and that times the recent ratio */
    fu_row sure;                 /* 1 if the forecasts agree, and near 0 if they are far apart */
    fu_row top, bottom;          /* the highest and the lowest plausible mean */
    fu_row linear[2], square[2]; /* the terms of the variance, DOWN and UP from the mean */
    fu_row usual_high;           /* the upper limit, before an open incident raises it */
    fu_row side;                 /* of the incident that was open before the tick */
    fu_row calm;                 /* 1 if the value may teach the level */
} working;

FU_INLINE float spread_at(const working *w, int side, float mean, int i) {
    return w->linear[side][i] + w->square[side][i] * mean;
}

FU_INLINE void clear_fields(fu_row *s, int first, int stop, int i) {
    for (int field = first; field < stop; field++) s[field][i] = 0;
}

FU_INLINE float softened_ratio(float x, float mean) {
    return (x + FEW_EVENTS) / (mean + FEW_EVENTS);
}

FU_INLINE int is_beyond(float ratio, float factor) { return ratio > factor || ratio * factor < 1; }

FU_INLINE float next_generation(float generation) {
    return (float)(((int)generation + 1) % FU_GENERATIONS);
}

/* Forgets all but the values seen and when, and starts from a rate worth about one value. */
static void restart(fu_row *s, int seasons, float rate, float exposure, int i) {
    float count = least_of(rate * exposure, LARGEST_COUNT);
    clear_fields(s, FU_LEVEL, FU_ROWS_OF_STREAM, i);
    s[FU_LEVEL][i] = within(rate, TINY, HUGE_RATE), s[FU_INFORMATION][i] = count / (1 + count);
    s[FU_USUAL_EXPOSURE][i] = exposure, s[FU_CURVATURE][i] = 1;
    s[FU_DISPERSION][i] = s[FU_QUICK_DISPERSION][i] = s[FU_LOW_DISPERSION][i] = FIRST_DISPERSION;
    if (!seasons) return;
    clear_fields(s, FU_SCALE, fu_rows_of_tile(seasons), i);
    s[FU_GENERATION][i] = next_generation(s[FU_GENERATION][i]);
    s[FU_SCALE][i] = s[FU_SLOW_SCALE][i] = s[FU_TROUGH][i] = 1;
    for (int season = 0; season < seasons; season++)
        season_of(s, season)[FU_FACTOR][i] = season_of(s, season)[FU_OTHER][i] = 1;
}

/* A stream starts from its first value, and again if the next ones show that to be far off. */
static void warm_up(fu_row *s, working *w, int seasons, int i) {
    int far_off = is_beyond(softened_ratio(w->x[i], w->mean[i]), FAR_OFF);
    s[FU_STREAK][i] = far_off ? s[FU_STREAK][i] + 1 : 0;
    if (s[FU_SEEN][i] == 0 || s[FU_STREAK][i] >= FIRST_VALUES) {
        restart(s, seasons, (w->x[i] + UNSEEN_EVENTS) / w->e[i], w->e[i], i);
        far_off = 1;
        w->mean[i] = w->local[i] = w->x[i] + UNSEEN_EVENTS; /* or it would pass for a wander */
    }
    w->calm[i] = !far_off;
    s[FU_SEEN][i] += 1, s[FU_SUM][i] = 0;
}

/* The stream becomes what a new one would be. An incident that nobody is told of ends with it. */
static void expire(fu_row *s, working *w, int seasons, fu_tick *tick, int i) {
    tick->news[i] = s[FU_SIDE][i] ? FU_ACCEPTED : 0;
    for (int field = 0; field < fu_rows_of_tile(seasons); field++)
        s[field][i] = field == FU_GENERATION ? next_generation(s[field][i]) : tick->newcomer[field];
    w->present[i] = w->calm[i] = 0;
}

FU_INLINE int habit_field(float side) { return side > 0 ? FU_HABIT_UP : FU_HABIT_DOWN; }

/* A stream that often has such incidents raises its threshold. A grave one is no habit. */
static void learn_habit(fu_row *s, const fu_watch *watch, int i) {
    float side = s[FU_SIDE][i], factor = 1 + s[habit_field(side)][i];
    if (s[FU_PEAK][i] > NO_HABIT * watch->threshold * factor) return;
    if (watch->seasons && s[FU_VISITS][i] == 0) return; /* it may be the season's first swing */
    float wanted = HABIT_SHARE * s[FU_PEAK][i] / watch->value_threshold;
    factor = within(wanted, factor * LEAST_HABIT_GROWTH, factor * MOST_HABIT_GROWTH);
    s[habit_field(side)][i] = least_of(factor, side > 0 ? MOST_HABIT_UP : MOST_HABIT_DOWN) - 1;
    if (side > 0) s[FU_HABIT_LEFT][i] = watch->week;
}

FU_INLINE int has_drifted_from(fu_row *s, int week, int i) {
    float now = s[FU_LEVEL][i], then = s[week][i];
    return (then > LARGEST_DRIFT * now) | ((then > 0) & (now > LARGEST_DRIFT * then));
}

FU_INLINE void forget_earlier_levels(fu_row *s, int i) {
    clear_fields(s, FU_LEVEL_2, FU_LEVEL_4 + 1, i);
    s[FU_LEVEL_1][i] = s[FU_LEVEL][i];
}

/* Returns the news of a level that has moved far in small steps, against what it was; or 0. */
static int32_t report_drift(fu_row *s, const working *w, const fu_watch *watch, fu_tick *tick,
                            int i) {
    int week = FU_LEVEL_4;
    while (week >= FU_LEVEL_1 && !has_drifted_from(s, week, i)) week--;
    if (week < FU_LEVEL_1) return 0;
    float ratio = within(s[week][i] / s[FU_LEVEL][i], 1 / LARGEST_COUNT, LARGEST_COUNT);
    /* The longer seasons lag behind a drift, so their factor may be a part of it. Where that is
     * large, as on a quiet weekend, the report waits. */
    float longer = 1;
    for (int season = 1; season < watch->seasons; season++)
        longer *= season_of(s, season)[FU_FACTOR][i];
    longer = ratio > 1 ? most_of(longer, 1) : least_of(longer, 1);
    if (is_beyond(longer, LARGEST_MISFIT)) return 0;
    float due = as_mean(tick->due[i] * ratio / longer), change = fabsf(tick->due[i] - due);
    if (change < watch->min_change * due || change * watch->week < watch->min_excess) return 0;
    float events = as_mean(s[FU_INFORMATION][i]);
    tick->score[i] = evidence_of(events, as_mean(events * ratio), 1 + LEAST_DISPERSION);
    tick->due[i] = due, tick->excess[i] = w->x[i] * w->size[i] - due;
    forget_earlier_levels(s, i);
    return (ratio > 1 ? FU_FALL : FU_RISE) | FU_TROUBLED | FU_NEW_PEAK | FU_DRIFTED;
}

/* Whether what was learnt is too weak to be scaled by a large ratio. A variance that is over a new
 * stream's is little to lose, and a young season has too few visits to outvote the incident's. A
 * longer season that departs from it in most boxes, and here by about that ratio, is stale. */
static int is_weak(fu_row *s, int seasons, float ratio, int i) {
    if (s[FU_DISPERSION][i] + s[FU_WANDER][i] > FIRST_DISPERSION) return 1;
    if (seasons && 2 * s[FU_VISITS][i] < FU_SHORT_VISITS) return 1;
    if (seasons < 2 || 2 * season_of(s, 1)[FU_TRUST][i] <= CERTAIN) return 0;
    float factor = season_of(s, 1)[FU_FACTOR][i];
    return is_beyond(factor, LARGEST_MISFIT) && !is_beyond(factor * ratio, LARGEST_MISFIT);
}

/* A change that has lasted is the new normal. If its values are the forecasts times one ratio,
 * and vary about as much as was thought, all that was learnt is scaled. Else none of it holds. */
static void accept_change(fu_row *s, working *w, int seasons, int i) {
    float held = s[FU_HELD][i] + TINY, due = s[FU_DUE][i], ratio = held / due;
    /* Relative variances. The noise may have changed with the level, as Poisson's does, or not. */
    float values = least_of(s[FU_AGE][i], HELD_VALUES), information = least_of(held, due);
    float found = s[FU_HELD_SQUARES][i] / held / ratio - 1 + FIRST_DISPERSION;
    float least = values / most_of(held, due) + FIRST_DISPERSION;
    float most = values / information + FIRST_DISPERSION;
    int fits = found <= LARGEST_MISFIT * most && found * LARGEST_MISFIT >= least;
    if (!fits || is_beyond(ratio, is_weak(s, seasons, ratio, i) ? LARGEST_MISFIT : FAR_OFF)) {
        float count = w->mean[i] * ratio;
        count = is_beyond(softened_ratio(w->x[i], count), FAR_OFF) ? w->x[i] : count;
        restart(s, seasons, as_mean(count) / w->e[i], w->e[i], i);
        w->present[i] = 0; /* as its forecast no longer holds, the value teaches nothing more */
        return;
    }
    s[FU_LEVEL][i] = within(s[FU_LEVEL][i] * ratio, TINY, HUGE_RATE);
    for (int field = FU_SCALE; seasons && field <= FU_SLOW_SCALE; field++)
        s[field][i] = within(s[field][i] * ratio, 1 / LARGEST_COUNT, LARGEST_COUNT);
    s[FU_INFORMATION][i] = information + 0.5f, s[FU_RECENT_COUNT][i] = s[FU_RECENT_MEAN][i];
    s[FU_SUM][i] = s[FU_HABIT_UP][i] = s[FU_HABIT_DOWN][i] = 0;
    forget_earlier_levels(s, i);
}

/* The count that would be far worse than anything in the open incident. */
FU_INLINE float worse_limit(fu_row *s, float mean, int i) {
    if (s[FU_SIDE][i] > 0) return ESCALATION * s[FU_WORST][i] * (mean + FEW_EVENTS) - FEW_EVENTS;
    return s[FU_WORST][i] * mean / ESCALATION - FEW_EVENTS;
}

/* The kind of incident that this tick's value, or else the sum, would open; or 0. */
static int kind_of_alarm(fu_row *s, const working *w, const fu_watch *watch, const fu_tick *tick,
                         int i) {
    if (w->x[i] > tick->high[i]) return FU_SPIKE;
    if (w->x[i] < tick->low[i]) return FU_DIP;
    float side = s[FU_SUM][i] > 0 ? 1.f : -1.f, excess = side * s[FU_RUN_EXCESS][i];
    if (side == s[FU_SIDE][i] || side * (w->x[i] - w->mean[i]) <= 0) return 0;
    if (side * s[FU_SUM][i] < watch->threshold * (1 + s[habit_field(side)][i])) return 0;
    if (excess < watch->min_excess || excess < watch->min_change * s[FU_RUN_MEAN][i]) return 0;
    return side > 0 ? FU_RISE : FU_FALL;
}

/* A value without trouble is evidence of recovery only as far as the trouble would have shown in
 * it. That is its log-likelihood ratio for the forecast, against the incident's own size. */
FU_INLINE void add_to_recovery(fu_row *s, const working *w, int side, int i) {
    float x = w->x[i], mean = w->mean[i], amid = as_mean(mean * s[FU_SIZE][i]);
    float against = evidence_of(x, amid, spread_at(w, side, amid, i));
    against -= evidence_of(x, mean, spread_at(w, side, mean, i));
    s[FU_RECOVERY][i] = most_of(s[FU_RECOVERY][i] + against, 0);
}

/* Adds a value to the open incident, and returns the flags to report. */
static int32_t add_to_incident(fu_row *s, const working *w, fu_tick *tick, int troubled,
                               int extreme, int i) {
    float x = w->x[i], mean = w->mean[i], age = s[FU_AGE][i];
    int up = s[FU_SIDE][i] > 0;
    float spread = spread_at(w, up, mean, i), kept = 1 - 1 / HELD_VALUES;
    /* A burst within it counts only if the value before bears it out. */
    float borne = age ? least_of(x, most_of(w->usual_high[i], BURST * s[FU_PREVIOUS][i])) : x;
    float held = borne / spread, squares = s[FU_HELD_SQUARES][i] * kept + held * (borne / mean);
    s[FU_HELD][i] = s[FU_HELD][i] * kept + held, s[FU_DUE][i] = s[FU_DUE][i] * kept + mean / spread;
    s[FU_HELD_SQUARES][i] = least_of(squares, HUGE_RATE);
    tick->excess[i] = s[FU_EXCESS][i] += x * w->size[i] - tick->due[i];
    s[FU_AGE][i] += 1, s[FU_LASTING][i] += 1;
    s[FU_STREAK][i] = x > 0 ? 0 : s[FU_STREAK][i] + 1;
    /* The troubled values alone would overstate its size, so each one's successor counts too. */
    if (age && (troubled || s[FU_QUIET][i] == 0))
        s[FU_SIZE][i] += (held - mean / spread * s[FU_SIZE][i]) / s[FU_DUE][i];
    s[FU_SIZE][i] = within(s[FU_SIZE][i], 0, LARGEST_COUNT);
    s[FU_QUIET][i] = troubled ? 0 : s[FU_QUIET][i] + 1;
    if (!troubled) return 0;
    s[FU_RECOVERY][i] = 0;
    if (extreme && up) s[FU_WORST][i] = most_of(s[FU_WORST][i], softened_ratio(x, mean));
    if (extreme && !up) s[FU_WORST][i] = least_of(s[FU_WORST][i], x / mean);
    float evidence = evidence_of(x, mean, spread);
    if (age && evidence <= s[FU_PEAK][i]) return FU_TROUBLED;
    s[FU_PEAK][i] = evidence;
    return FU_TROUBLED | FU_NEW_PEAK;
}

static int32_t open_incident(fu_row *s, const working *w, const fu_watch *watch, fu_tick *tick,
                             int kind, int i) {
    int up = kind == FU_SPIKE || kind == FU_RISE, extreme = kind <= FU_DIP;
    float x = w->x[i], mean = w->mean[i], side = up ? 1.f : -1.f;
    /* A step from the recent values can be small beside the forecast, or the reverse. */
    float from = up ? least_of(mean, w->local[i]) : most_of(mean, w->local[i]);
    from = side * (x - from) > 0 ? from : mean;
    float evidence = evidence_of(x, from, spread_at(w, up, from, i));
    tick->score[i] = extreme ? evidence : side * s[FU_SUM][i];
    clear_fields(s, FU_SIDE, FU_ROWS_OF_STREAM, i);
    s[FU_SIDE][i] = side, s[FU_WORST][i] = 1;
    s[FU_SIZE][i] = extreme ? x / mean : 1 + s[FU_RUN_EXCESS][i] / (s[FU_RUN_MEAN][i] + TINY);
    s[FU_SUM][i] = up ? within(s[FU_SUM][i], 0, watch->threshold) : -watch->threshold;
    return kind | add_to_incident(s, w, tick, 1, extreme, i);
}

/* Takes the open incident through a value that opens no other. `extreme` says whether that lies
 * beyond the usual limit on the incident's side. */
static int32_t follow_incident(fu_row *s, working *w, const fu_watch *watch, fu_tick *tick,
                               int extreme, int i) {
    float side = s[FU_SIDE][i], sum = side * s[FU_SUM][i], threshold = watch->threshold;
    int troubled = extreme || (sum >= threshold && side * (w->x[i] - w->mean[i]) > 0);
    if (sum > threshold) s[FU_SUM][i] = side * threshold;
    int32_t news = add_to_incident(s, w, tick, troubled, extreme, i);
    if (!troubled && s[FU_RECOVERY][i] < threshold) add_to_recovery(s, w, side > 0, i);
    if (troubled && side < 0 && s[FU_STREAK][i] >= least_of(MOST_QUIET, watch->patience / 2))
        s[FU_LASTING][i] = 0;
    int has_lasted = s[FU_LASTING][i] >= watch->patience && w->x[i] > 0;
    int is_overdue = s[FU_AGE][i] >= watch->silence;
    int is_over = s[FU_QUIET][i] >= watch->quiet && s[FU_RECOVERY][i] >= threshold;
    /* At a daily step, the sum can take that long to drain by chance. */
    if (is_over && (sum < threshold / 2 || is_overdue)) {
        learn_habit(s, watch, i);
        news |= FU_RECOVERED;
    } else if ((troubled && has_lasted) || is_overdue) {
        accept_change(s, w, watch->seasons, i);
        news |= FU_ACCEPTED;
    } else {
        return news;
    }
    clear_fields(s, FU_SIDE, FU_ROWS_OF_STREAM, i);
    return news;
}

/* Completes a stream's limits, and does whatever its value calls for. */
static void take_care(fu_row *s, working *w, const fu_watch *watch, fu_tick *tick, int i) {
    float side = s[FU_SIDE][i];
    int extreme = side > 0 ? w->x[i] > tick->high[i] : w->x[i] < tick->low[i];
    tick->due[i] = tick->expected[i] * w->size[i];
    if (side > 0) tick->high[i] = most_of(tick->high[i], worse_limit(s, tick->expected[i], i));
    if (side < 0) tick->low[i] = within(worse_limit(s, tick->expected[i], i), 0, tick->low[i]);
    if (s[FU_SEEN][i] < WARM_UP) tick->low[i] = tick->high[i] = NAN;
    if (s[FU_SEEN][i] < FIRST_VALUES) tick->expected[i] = NAN;

    if (s[FU_UNSEEN][i] > watch->expire && (!side || side == watch->unreported_side)) {
        expire(s, w, watch->seasons, tick, i);
    } else if (w->present[i] && s[FU_SEEN][i] < WARM_UP) {
        warm_up(s, w, watch->seasons, i);
    } else if (w->present[i]) {
        int kind = kind_of_alarm(s, w, watch, tick, i);
        if (kind && side) tick->news[i] = FU_REPLACED;
        if (kind) tick->news[i] |= open_incident(s, w, watch, tick, kind, i);
        else if (side) tick->news[i] = follow_incident(s, w, watch, tick, extreme, i);
        else tick->news[i] = report_drift(s, w, watch, tick, i);
        if (kind || side) w->calm[i] = 0;
    }
}
