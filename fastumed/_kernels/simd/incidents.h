/* How incidents open, go on and close, and how a stream starts.
 *
 * Few streams need any of this at a tick, so it takes them one at a time, and may branch.
 */

/* What a tick's stages hand on to each other. */
typedef struct {
    fu_row present, x, e;   /* 1 or 0, the count and the exposure */
    fu_row typical;         /* count */
    fu_row mean, local;     /* the forecast that is nearest x, and that times the recent ratio */
    fu_row sure;            /* 1 if the two forecasts agree, and near 0 if they are far apart */
    fu_row top, bottom;     /* the highest and the lowest plausible mean */
    fu_row linear, square;  /* the terms of the variance */
    fu_row usual_high;      /* the upper limit, before an open incident raises it */
    fu_row side;            /* of the incident that was open before the tick */
    fu_row calm;            /* 1 if the value may teach the level */
} working;

FU_INLINE void clear_fields(fu_row *s, int first, int stop, int i) {
    for (int field = first; field < stop; field++) s[field][i] = 0;
}

FU_INLINE float softened_ratio(float x, float mean) {
    return (x + FEW_EVENTS) / (mean + FEW_EVENTS);
}

FU_INLINE float next_generation(float generation) {
    return (float)(((int)generation + 1) % FU_GENERATIONS);
}

/* Forgets all but the values seen and when, and starts from a rate worth about one value. */
static void restart(fu_row *s, int seasons, float rate, float exposure, int i) {
    float count = least_of(rate * exposure, LARGEST_COUNT);
    clear_fields(s, FU_LEVEL, FU_ROWS_OF_STREAM, i);
    s[FU_LEVEL][i] = within(rate, TINY, HUGE_RATE), s[FU_INFORMATION][i] = count / (1 + count);
    s[FU_USUAL_EXPOSURE][i] = exposure, s[FU_CURVATURE][i] = 0.5f;
    s[FU_DISPERSION][i] = s[FU_QUICK_DISPERSION][i] = FIRST_DISPERSION;
    if (!seasons) return;
    clear_fields(s, FU_SCALE, fu_rows_of_tile(seasons), i);
    s[FU_GENERATION][i] = next_generation(s[FU_GENERATION][i]);
    s[FU_SCALE][i] = s[FU_SLOW_SCALE][i] = 1;
    for (int season = 0; season < seasons; season++)
        season_of(s, season)[FU_FACTOR][i] = season_of(s, season)[FU_OTHER][i] = 1;
}

/* A stream starts from its first value, and again if the next ones show that to be far off. */
static void warm_up(fu_row *s, working *w, int seasons, int i) {
    float ratio = softened_ratio(w->x[i], w->mean[i]);
    int far_off = ratio > FAR_OFF || ratio * FAR_OFF < 1;
    s[FU_STREAK][i] = far_off ? s[FU_STREAK][i] + 1 : 0;
    if (s[FU_SEEN][i] == 0 || s[FU_STREAK][i] >= FIRST_VALUES) {
        restart(s, seasons, (w->x[i] + UNSEEN_EVENTS) / w->e[i], w->e[i], i);
        w->usual_high[i] = w->x[i], far_off = 1;
        w->mean[i] = w->local[i] = w->x[i] + UNSEEN_EVENTS; /* or it would pass for a wander */
    }
    w->calm[i] = !far_off;
    s[FU_SEEN][i] += 1, s[FU_SUM][i] = 0;
}

/* The stream becomes what a new one would be. */
static void expire(fu_row *s, working *w, int seasons, fu_tick *tick, int i) {
    tick->news[i] = s[FU_SIDE][i] ? FU_EXPIRED : 0;
    for (int field = 0; field < fu_rows_of_tile(seasons); field++)
        s[field][i] = field == FU_GENERATION ? next_generation(s[field][i]) : tick->newcomer[field];
    w->present[i] = w->calm[i] = 0;
}

FU_INLINE int habit_field(float side) { return side > 0 ? FU_HABIT_UP : FU_HABIT_DOWN; }

/* A stream that often has such incidents raises its bar. One far over the bar is no habit. */
static void learn_habit(fu_row *s, const fu_watch *watch, int i) {
    float side = s[FU_SIDE][i], factor = 1 + s[habit_field(side)][i];
    if (s[FU_PEAK][i] > NO_HABIT * watch->bar * factor) return;
    if (watch->seasons && s[FU_VISITS][i] == 0) return; /* it may be the season's first swing */
    float wanted = HABIT_SHARE * s[FU_PEAK][i] / watch->value_bar;
    factor = within(wanted, factor * LEAST_HABIT_GROWTH, factor * MOST_HABIT_GROWTH);
    s[habit_field(side)][i] = least_of(factor, side > 0 ? MOST_HABIT_UP : MOST_HABIT_DOWN) - 1;
}

/* A change that has lasted is the new normal. After a very large one, nothing learnt holds. Young
 * seasons bear less, as they have too few visits to outvote those that the incident made. */
static void accept_change(fu_row *s, const working *w, int seasons, int i) {
    float ratio = (s[FU_HELD][i] + TINY) / s[FU_DUE][i];
    int is_young = seasons && 2 * s[FU_VISITS][i] < FU_SHORT_VISITS;
    float largest = is_young ? LARGEST_YOUNG_RESCALE : LARGEST_RESCALE;
    if (ratio > largest || ratio * largest < 1) {
        restart(s, seasons, most_of(w->mean[i] * ratio, LEAST_MEAN) / w->e[i], w->e[i], i);
        return;
    }
    s[FU_LEVEL][i] = within(s[FU_LEVEL][i] * ratio, TINY, HUGE_RATE);
    for (int field = FU_SCALE; seasons && field <= FU_SLOW_SCALE; field++)
        s[field][i] = within(s[field][i] * ratio, 1 / LARGEST_COUNT, LARGEST_COUNT);
    s[FU_INFORMATION][i] = least_of(s[FU_HELD][i], s[FU_DUE][i]) + 0.5f;
    s[FU_RECENT_COUNT][i] = s[FU_RECENT_MEAN][i], s[FU_SUM][i] = 0;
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
    if (side * s[FU_SUM][i] < watch->bar * (1 + s[habit_field(side)][i])) return 0;
    if (excess < watch->min_excess || excess < watch->min_change * s[FU_RUN_MEAN][i]) return 0;
    return side > 0 ? FU_RISE : FU_FALL;
}

/* Adds a value to the open incident, and returns the flags to report. */
static int32_t add_to_incident(fu_row *s, const working *w, fu_tick *tick, int troubled,
                               int extreme, int i) {
    float x = w->x[i], mean = w->mean[i], age = s[FU_AGE][i];
    int up = s[FU_SIDE][i] > 0;
    float spread = w->linear[i] + w->square[i] * mean, kept = 1 - 1 / HELD_VALUES;
    float borne = age ? least_of(x, most_of(w->usual_high[i], BORNE_OUT * s[FU_PREVIOUS][i])) : x;
    s[FU_HELD][i] = s[FU_HELD][i] * kept + borne / spread;
    s[FU_DUE][i] = s[FU_DUE][i] * kept + mean / spread;
    tick->excess[i] = s[FU_EXCESS][i] += x - tick->expected[i];
    s[FU_AGE][i] += 1, s[FU_LASTING][i] += 1;
    s[FU_STREAK][i] = x > 0 ? 0 : s[FU_STREAK][i] + 1;
    s[FU_QUIET][i] = troubled ? 0 : s[FU_QUIET][i] + 1;
    if (!troubled) return 0;
    if (extreme && up) s[FU_WORST][i] = most_of(s[FU_WORST][i], softened_ratio(x, mean));
    if (extreme && !up) s[FU_WORST][i] = least_of(s[FU_WORST][i], x / mean);
    float evidence = evidence_of(x, mean, spread);
    if (age && evidence <= s[FU_PEAK][i]) return FU_TROUBLED;
    s[FU_PEAK][i] = evidence;
    return FU_TROUBLED | FU_NEW_PEAK;
}

static int32_t open_incident(fu_row *s, const working *w, const fu_watch *watch, fu_tick *tick,
                             int kind, int i) {
    float side = kind == FU_SPIKE || kind == FU_RISE ? 1.f : -1.f;
    /* A step from the recent values can be small beside the forecast, or the reverse. */
    float from = side > 0 ? least_of(w->mean[i], w->local[i]) : most_of(w->mean[i], w->local[i]);
    from = side * (w->x[i] - from) > 0 ? from : w->mean[i];
    tick->score[i] = kind > FU_DIP ? side * s[FU_SUM][i]
                                   : evidence_of(w->x[i], from, w->linear[i] + w->square[i] * from);
    clear_fields(s, FU_SIDE, FU_ROWS_OF_STREAM, i);
    s[FU_SIDE][i] = side, s[FU_WORST][i] = 1;
    /* A stream that has dropped must show its recovery, which a night of zeros cannot. */
    s[FU_SUM][i] = side > 0 ? within(s[FU_SUM][i], 0, watch->bar) : -watch->bar;
    return kind | add_to_incident(s, w, tick, 1, kind <= FU_DIP, i);
}

/* Takes the open incident through a value that opens no other. `extreme` says whether that lies
 * beyond the usual limit on the incident's side. */
static int32_t follow_incident(fu_row *s, const working *w, const fu_watch *watch,
                               fu_tick *tick, int extreme, int i) {
    float side = s[FU_SIDE][i], sum = side * s[FU_SUM][i];
    int troubled = extreme || (sum >= watch->bar && side * (w->x[i] - w->mean[i]) > 0);
    if (sum > watch->bar) s[FU_SUM][i] = side * watch->bar;
    int32_t news = add_to_incident(s, w, tick, troubled, extreme, i);
    if (troubled && side < 0 && s[FU_STREAK][i] >= least_of(SILENT_ZEROS, watch->patience / 2))
        s[FU_LASTING][i] = 0;
    int has_lasted = s[FU_LASTING][i] >= watch->patience && w->x[i] > 0;
    if (s[FU_QUIET][i] >= watch->quiet && sum < watch->bar / 2) {
        learn_habit(s, watch, i);
        news |= FU_RECOVERED;
    } else if ((troubled && has_lasted) || s[FU_AGE][i] >= watch->silence) {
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
    if (side > 0) tick->high[i] = most_of(tick->high[i], worse_limit(s, tick->expected[i], i));
    if (side < 0) tick->low[i] = within(worse_limit(s, tick->expected[i], i), 0, tick->low[i]);
    if (s[FU_SEEN][i] < WARM_UP) tick->low[i] = tick->high[i] = NAN;
    if (s[FU_SEEN][i] < FIRST_VALUES) tick->expected[i] = NAN;

    if (s[FU_UNSEEN][i] > watch->expire) {
        expire(s, w, watch->seasons, tick, i);
    } else if (w->present[i] && s[FU_SEEN][i] < WARM_UP) {
        warm_up(s, w, watch->seasons, i);
    } else if (w->present[i]) {
        int kind = kind_of_alarm(s, w, watch, tick, i);
        if (kind && side) tick->news[i] = FU_REPLACED;
        if (kind) tick->news[i] |= open_incident(s, w, watch, tick, kind, i);
        else if (side) tick->news[i] = follow_incident(s, w, watch, tick, extreme, i);
        if (kind || side) w->calm[i] = 0;
    }
}
