/* The monitor's step. docs/explanations/monitor.md gives the method, and tests/monitor/slow.py
 * the same in plain Python. A factor of 0 or 1, such as `present`, takes the place of a branch.
 */
#include "lanes.h"
#include "rings.h"

#define FIRST_VALUES 3.f /* whose median starts the level */
#define SILENT_VALUES 32.f
#define SPREAD_MEMORY 1000.f /* values, for the dispersion and the persistence */
#define OUTLYING 12.f        /* the evidence from which a value teaches nothing */
#define SHIFT 1.5f           /* in standard deviations, that the sums look for */
#define LARGEST_STEP 4.f     /* of a sum, so that a spike is no rise */
#define MOST_DOUBT 6.f
#define LONGEST_QUIET 55.f   /* values, after which an incident closes whatever its doubt */
#define HABIT_MARGIN 1.15f   /* times its peak, to which an incident raises a bar */
#define HABIT_GROWTH 1.35f   /* the most by which one incident multiplies a bar */
#define WORST_FALL_HABIT 3.f /* times the bar, so that no habit hides an outage */
#define ESCALATION 4.f       /* times an incident's peak, from which a value starts a new one */
#define LEAST_MEAN 1e-6f
#define LARGEST_COUNT 1e15f

/* What one tick's stages hand on to each other. */
typedef struct {
    fu_row blur, young, present, x, e, mean, a, weight, evidence;
    fu_row capped, trusted;            /* the value, as the level and as the rest learn from it */
    fu_row sum_mean, sum_count, reach; /* as the sums see it, and the shift that they look for */
    fu_row closes, accepted, ended, calm, speed;
} working;

/* The count that lies three standard deviations over a mean, allowing for the skew. */
FU_INLINE float ceiling_of(float mean, float a) {
    return mean + 3 * sqrtf(mean * (1 + a * mean)) + 4 / 3.f * (1 + 2 * a * mean);
}

FU_INLINE float fall_bar(float habit, float bar) {
    return bar + least_of(habit, WORST_FALL_HABIT * bar);
}

/* One over the values behind the spreads. Those from before the shortest ring came round took its
 * season for noise, so they count for as little as the ring is trusted. */
FU_INLINE void find_youth(fu_row *__restrict s, float period, float *__restrict young) {
    const float *trust = s[period > 0 ? FU_FIELDS + FU_TRUST : FU_SEEN];
    EACH_STREAM(i) {
        float seen = s[FU_SEEN][i], fewest = within(seen, 1, SILENT_VALUES);
        young[i] = 1 / within(seen - trust[i] * period, fewest, SPREAD_MEMORY);
    }
}

FU_INLINE void choose_laws(fu_row *__restrict s, fu_tick *__restrict tick, working *__restrict w) {
    EACH_STREAM(i) {
        float present = yes((tick->count[i] >= 0) & (tick->exposure[i] > 0));
        float x = choice(present > 0, least_of(tick->count[i], LARGEST_COUNT), 0);
        float e = choice(present > 0, tick->exposure[i], 1);
        float m = within(e * tick->rate[i], LEAST_MEAN, LARGEST_COUNT);
        /* The dispersion is widened by its own error, and by the level's. */
        float fitted = most_of(s[FU_DISPERSION][i], 0);
        float young = w->young[i];
        float error = (fitted + 1 / (s[FU_TYPICAL][i] + 0.2f)) * (1.5f * sqrtf(young) + 8 * young);
        float a = fitted + error + w->blur[i] + LEAST_DISPERSION;
        a += 1 / (s[FU_INFORMATION][i] + 0.5f);
        w->present[i] = present, w->x[i] = x, w->e[i] = e, w->weight[i] = 1 / (1 + a * m);
        w->mean[i] = tick->mean[i] = m, w->a[i] = tick->dispersion[i] = a;
    }
}

/* How far each value lies from its law. */
FU_INLINE void weigh(fu_row *__restrict s, working *__restrict w) {
    EACH_STREAM(i) {
        float m = w->mean[i], a = w->a[i], x = w->x[i], p = w->weight[i], gap = x - m;
        float stretch = 1 + a * x, inverse = 1 / (m * stretch);
        float own = x * short_log(most_of(x * inverse * (1 + a * m), 1e-30f), gap * inverse);
        w->evidence[i] = own - short_log(stretch * p, a * gap * p) / a;
    }
    EACH_STREAM(i) {
        float m = w->mean[i], a = w->a[i], x = w->x[i];
        /* A value that the two before it or an open incident bear out is trusted, however large. */
        float held = choice(s[FU_SIDE][i] > 0, s[FU_HELD][i] / (s[FU_DUE][i] + 1e-9f), 1);
        float borne = most_of(most_of(least_of(s[FU_LAST][i], s[FU_BEFORE_LAST][i]), held), 1);
        w->capped[i] = least_of(x, ceiling_of(m, a));
        w->trusted[i] = least_of(x, ceiling_of(least_of(m * borne, LARGEST_COUNT), a));
        /* For the sums, a count is scaled to have the variance of a Poisson one. */
        float scale = w->weight[i] / most_of(s[FU_PERSISTENCE][i], 1);
        w->sum_mean[i] = m * scale, w->sum_count[i] = x * scale;
        w->reach[i] = least_of(SHIFT / sqrtf(m * scale), 15);
    }
}

/* Returns whether a stream without an incident has any evidence over the lowest bar. */
FU_INLINE int32_t add_evidence(fu_row *__restrict s, const working *__restrict w, float bar) {
    int32_t any = 0;
    EACH_STREAM(i) {
        float m = w->sum_mean[i], shift = least_of(w->reach[i], 8);
        float events = w->sum_count[i] * short_log(1 + shift, shift);
        float live = w->present[i] * yes(s[FU_SEEN][i] >= SILENT_VALUES);
        /* One value may not undo a sum, any more than make one. */
        float up = about_zero(events - m * shift, bar, LARGEST_STEP);
        float down = about_zero(m * shift / (1 + shift) - events, bar, LARGEST_STEP);
        down *= yes(w->mean[i] > LEAST_MEAN);
        s[FU_RISE][i] = within(s[FU_RISE][i] + live * up, 0, 1e6f);
        s[FU_FALL][i] = within(s[FU_FALL][i] + live * down, 0, 1e6f);
        float most = most_of(w->evidence[i], most_of(s[FU_RISE][i], s[FU_FALL][i]));
        any |= (most > bar) & (s[FU_SIDE][i] == 0);
    }
    return any;
}

/* Follows the open incidents. */
FU_INLINE void follow(fu_row *__restrict s, const working *__restrict w, float bar, size_t first) {
    EACH_OF_BATCH(i, first) {
        float side = s[FU_SIDE][i], m = w->mean[i], evidence = w->evidence[i];
        float live = w->present[i] * fabsf(side), own = evidence * yes(side * (w->x[i] - m) > 0);
        /* The doubt weighs the incident's own level against the expectation. */
        float ratio = (s[FU_HELD][i] + 0.01f) / (s[FU_DUE][i] + 0.01f);
        float nearest = 1 + 0.6f * w->reach[i];
        ratio = choice(side > 0, within(ratio, nearest, 1e6f), within(ratio, 0.05f, 1 / nearest));
        float lasts = w->sum_count[i] * short_log(ratio, ratio - 1) - w->sum_mean[i] * (ratio - 1);
        float doubt = s[FU_DOUBT][i] + live * about_zero(lasts, 3, 3);
        float troubled = most_of(yes(own > bar), yes(doubt >= MOST_DOUBT) * yes(lasts > 0));
        float quiet = (s[FU_QUIET][i] + live) * (1 - live * troubled), age = s[FU_AGE][i] + live;
        float kept = 1 - live * (1 / 64.f);
        s[FU_HELD][i] = s[FU_HELD][i] * kept + live * w->trusted[i] * w->weight[i];
        s[FU_DUE][i] = s[FU_DUE][i] * kept + live * m * w->weight[i];
        s[FU_DOUBT][i] = within(doubt, 0, MOST_DOUBT), s[FU_QUIET][i] = quiet, s[FU_AGE][i] = age;
    }
}

/* Trouble on the other side, or far worse trouble, ends an incident to start its own.
 * Returns whether any ends. */
FU_INLINE int32_t find_ends(fu_row *__restrict s, working *__restrict w, const fu_watch *watch,
                            size_t first) {
    int32_t any = 0;
    const float bar = watch->bar, patience = watch->patience, enough = watch->quiet;
    EACH_OF_BATCH(i, first) {
        float side = s[FU_SIDE][i], live = w->present[i] * fabsf(side), evidence = w->evidence[i];
        float own = evidence * yes(side * (w->x[i] - w->mean[i]) > 0), age = s[FU_AGE][i];
        float quiet = s[FU_QUIET][i], doubt = s[FU_DOUBT][i];
        float rise = s[FU_RISE][i], fall = s[FU_FALL][i], peak = s[FU_PEAK][i];
        float spike_bar = bar + s[FU_SPIKE_HABIT][i], dip_bar = bar + s[FU_DIP_HABIT][i];
        float turned = choice(side > 0, fall - fall_bar(s[FU_FALL_HABIT][i], bar),
                              rise - (bar + s[FU_RISE_HABIT][i]));
        float opposed = evidence - own - choice(side > 0, dip_bar, spike_bar);
        float worse = own - ESCALATION * most_of(peak, choice(side > 0, spike_bar, dip_bar));
        float replaced = yes((turned > 0) | (opposed > 0) | ((worse > 0) & (age > 24)));
        float over = yes(((quiet >= enough) & (doubt == 0)) | (quiet >= LONGEST_QUIET));
        w->closes[i] = live * most_of(over, replaced);
        w->accepted[i] = live * yes(age >= patience) * (1 - w->closes[i]);
        s[FU_PEAK][i] = most_of(peak, live * (1 - replaced) * own);
        s[FU_PEAK_SUM][i] = most_of(s[FU_PEAK_SUM][i], live * choice(side > 0, rise, fall));
        w->ended[i] = w->closes[i] + w->accepted[i], any |= w->ended[i] > 0;
    }
    return any;
}

FU_INLINE float habit_after(float habit, float peak, float bar) {
    return within(HABIT_MARGIN * peak - bar, habit, HABIT_GROWTH * (bar + habit) - bar);
}

/* An incident that passed becomes a habit. Before the shortest season has come round, its swing is
 * no sign of one. */
FU_INLINE void learn_habits(fu_row *__restrict s, const working *__restrict w,
                            const fu_watch *watch) {
    const float bar = watch->bar;
    fu_row learns;
    EACH_STREAM(i) learns[i] = w->closes[i];
    if (watch->seasons) EACH_STREAM(i) learns[i] *= yes(s[FU_FIELDS + FU_HEIGHT][i] > 0);
    EACH_STREAM(i) {
        float up = yes(s[FU_SIDE][i] > 0);
        float peak = learns[i] * s[FU_PEAK][i], peak_sum = learns[i] * s[FU_PEAK_SUM][i];
        s[FU_SPIKE_HABIT][i] = habit_after(s[FU_SPIKE_HABIT][i], peak * up, bar);
        s[FU_DIP_HABIT][i] = habit_after(s[FU_DIP_HABIT][i], peak * (1 - up), bar);
        s[FU_RISE_HABIT][i] = habit_after(s[FU_RISE_HABIT][i], peak_sum * up, bar);
        /* Bursts lift a level, so the lulls between them would be taken for falls. */
        s[FU_FALL_HABIT][i] = habit_after(s[FU_FALL_HABIT][i], peak_sum, bar);
    }
}

/* An incident that outlasted all patience is the new normal. That is rare, so this may branch. */
FU_INLINE void accept_change(fu_row *s, working *w, int seasons, float rate, int i) {
    float held = s[FU_HELD][i], due = s[FU_DUE][i];
    /* The mean, which `due` adds up, is kept within limits that the rate may have passed. */
    float ratio = (held + w->weight[i] / 2) / (due + 1e-30f) * (w->mean[i] / w->e[i] / rate);
    ratio = within(ratio, 1e-20f, 1e20f);
    /* This also brings back a level that had strayed far from the rings. */
    s[FU_LEVEL][i] = within(within(s[FU_LEVEL][i], rate / 16, rate * 16) * ratio, 1e-21f, 1e30f);
    s[FU_TYPICAL][i] = least_of(w->e[i] * (rate * ratio), LARGEST_COUNT);
    s[FU_INFORMATION][i] = least_of(held, due) + 0.5f;
    s[FU_RISE][i] = s[FU_FALL][i] = w->evidence[i] = 0;
    for (int season = 0; season < seasons; season++) {
        fu_row *ring = s + FU_FIELDS + season * FU_SEASON_FIELDS;
        if (ring[FU_HEIGHT][i] > 0) ring[FU_SCALE][i] = least_of(ring[FU_SCALE][i] * ratio, 1e20f);
    }
}

FU_INLINE void close_incidents(fu_row *__restrict s, const working *__restrict w) {
    EACH_STREAM(i) {
        s[FU_RISE][i] *= 1 - w->ended[i] * yes(s[FU_SIDE][i] > 0);
        s[FU_FALL][i] *= 1 - w->ended[i] * yes(s[FU_SIDE][i] < 0);
    }
    for (int field = FU_SIDE; field < FU_FIELDS; field++)
        EACH_STREAM(i) s[field][i] = choice(w->ended[i] > 0, 0, s[field][i]);
}

/* Opens an incident where any evidence has passed its bar. Returns whether there is news. */
FU_INLINE int32_t raise_alarms(fu_row *__restrict s, const working *__restrict w,
                               float bar, fu_tick *__restrict tick) {
    int32_t any = 0;
    EACH_STREAM(i) {
        float ready = w->present[i] * yes((s[FU_SEEN][i] >= SILENT_VALUES) & (s[FU_SIDE][i] == 0));
        float above = choice(w->x[i] > w->mean[i], 1, -1), evidence = w->evidence[i];
        float habit = choice(above > 0, s[FU_SPIKE_HABIT][i], s[FU_DIP_HABIT][i]);
        float value = ready * yes(evidence > bar + habit);
        float rise = (ready - value) * yes(s[FU_RISE][i] > bar + s[FU_RISE_HABIT][i]);
        float falls = yes(s[FU_FALL][i] > fall_bar(s[FU_FALL_HABIT][i], bar));
        float fall = (ready - value - rise) * falls, side = value * above + rise - fall;
        s[FU_SIDE][i] += side, s[FU_DOUBT][i] += (rise + fall) * MOST_DOUBT;
        s[FU_PEAK][i] += choice(side * above > 0, evidence, 0);
        tick->score[i] = value * evidence + rise * s[FU_RISE][i] + fall * s[FU_FALL][i];
        float kind = value * choice(above > 0, FU_SPIKE, FU_DIP) + rise * FU_RISING;
        tick->found[i] = (int32_t)(kind + fall * FU_FALLING + w->ended[i] * FU_CLOSED);
        any |= tick->found[i];
    }
    return any;
}

FU_INLINE void fade_habits(fu_row *__restrict s, float decay) {
    for (int field = FU_SPIKE_HABIT; field <= FU_FALL_HABIT; field++)
        EACH_STREAM(i) s[field][i] = choice(s[field][i] > 1e-3f, s[field][i] * (1 - decay), 0);
}

FU_INLINE void learn_levels(fu_row *__restrict s, working *__restrict w, const fu_watch *watch) {
    const float bar = watch->bar;
    EACH_STREAM(i) {
        /* An outlier teaches nothing, and a value amid rising evidence little. */
        float clear = yes((s[FU_SIDE][i] == 0) & (s[FU_SEEN][i] >= FIRST_VALUES));
        w->calm[i] = w->present[i] * clear * yes(w->evidence[i] < OUTLYING) * (1 - w->ended[i]);
        float rising = s[FU_RISE][i] - s[FU_RISE_HABIT][i];
        float falling = s[FU_FALL][i] - s[FU_FALL_HABIT][i];
        w->speed[i] = w->calm[i] * choice(most_of(rising, falling) > bar / 2, 0.25f, 1);

        float level = s[FU_LEVEL][i], plain = within(w->e[i] * level, LEAST_MEAN, LARGEST_COUNT);
        float weight = w->speed[i] / (1 + most_of(s[FU_DISPERSION][i], LEAST_DISPERSION) * plain);
        float information = s[FU_INFORMATION][i], forgetting = forgetting_of(watch, weight * plain);
        forgetting *= w->speed[i] * yes(information > LEAST_INFORMATION);
        information -= forgetting * information;
        level += level * (weight * (w->capped[i] - plain) / (information + weight * plain + 1e-9f));
        s[FU_LEVEL][i] = within(level, 1e-21f, 1e30f);
        s[FU_INFORMATION][i] = information + weight * least_of(w->capped[i], 4 * plain + 4);
    }
}

FU_INLINE void learn_spreads(fu_row *__restrict s, const working *__restrict w) {
    EACH_STREAM(i) {
        float m = w->mean[i], x = w->capped[i], gap = x - m, typical = s[FU_TYPICAL][i];
        float gain = w->speed[i] * w->young[i];
        /* A value weighs by its information, but no more than twice a typical one's would allow. */
        float fitted = s[FU_DISPERSION][i], a = most_of(fitted, LEAST_DISPERSION);
        float unit = least_of((1 + a * typical) / ((typical + 1e-6f) * (1 + a * m)), 2 / m);
        float excess = squared(gap * unit) - x * unit * unit - fitted * squared(m * unit);
        s[FU_DISPERSION][i] = about_zero(fitted + gain * excess, 0.2f / (typical + 1), 100);
        s[FU_TYPICAL][i] += most_of(gain, w->calm[i] / 64) * (m - typical);

        float residual = about_zero(gap * sqrtf(w->weight[i] / m), 3, 3), drift = s[FU_DRIFT][i];
        float persistence = s[FU_PERSISTENCE][i], most = 6 * most_of(persistence, 1);
        s[FU_DRIFT][i] = drift += w->calm[i] * (residual - drift) / 8;
        s[FU_PERSISTENCE][i] += gain * (least_of(15 * drift * drift, most) - persistence);
    }
}

/* The first rates wait where the last two ratios will be, until their median is known. */
FU_INLINE void start_streams(fu_row *__restrict s, const working *__restrict w) {
    EACH_STREAM(i) {
        float seen = s[FU_SEEN][i], last = s[FU_LAST][i], before = s[FU_BEFORE_LAST][i];
        float waits = w->present[i] * yes(seen < FIRST_VALUES), rate = (w->x[i] + 0.25f) / w->e[i];
        float starts = waits * yes(seen == FIRST_VALUES - 1);
        float median = within(rate, least_of(last, before), most_of(last, before));
        float typical = least_of(median * w->e[i], LARGEST_COUNT);
        s[FU_LEVEL][i] = choice(seen < FIRST_VALUES, starts * median, s[FU_LEVEL][i]);
        s[FU_TYPICAL][i] += starts * typical;
        s[FU_INFORMATION][i] += starts * typical / (1 + typical);
        s[FU_DISPERSION][i] += starts * 0.1f, s[FU_PERSISTENCE][i] += starts;
        s[FU_BEFORE_LAST][i] = choice(waits > 0, last * (1 - starts), before);
        s[FU_LAST][i] = choice(waits > 0, rate * (1 - starts), last);
    }
}

FU_INLINE void remember(fu_row *__restrict s, const working *__restrict w, int seasons) {
    fu_row started;
    EACH_STREAM(i) {
        float last = s[FU_LAST][i], before = s[FU_BEFORE_LAST][i];
        started[i] = w->present[i] * yes(s[FU_SEEN][i] >= FIRST_VALUES);
        s[FU_BEFORE_LAST][i] = choice(started[i] > 0, last, before);
        s[FU_LAST][i] = choice(started[i] > 0, w->x[i] / w->mean[i], last);
        s[FU_SEEN][i] = least_of(s[FU_SEEN][i] + w->present[i], 1e6f);
    }
    for (int season = 0; season < seasons; season++) {
        fu_row *ring = s + FU_FIELDS + season * FU_SEASON_FIELDS;
        EACH_STREAM(i) {
            ring[FU_EVENTS][i] += started[i] * w->trusted[i];
            ring[FU_EXPOSURE][i] += started[i] * w->e[i];
        }
    }
}

/* Does an eighth of the traffic, so that memory works while the arithmetic does. */
FU_INLINE void move_part(const fu_tick *tick, int seasons, size_t part) {
    size_t share = (size_t)(FU_FIELDS + seasons * FU_SEASON_FIELDS) * FU_WATCHED / 16;
    size_t from = share * part / 8 * 16, to = share * (part + 1) / 8 * 16;
    if (tick->next)
        for (size_t at = from; at < to; at += 16) fu_prefetch(tick->next + at * sizeof(float));
    if (tick->last) fu_store_far(tick->place + from, tick->last + from, to - from);
}

static int32_t watch_tick(fu_row *state, const fu_watch *watch, fu_tick *tick) {
    working w;
    int32_t any_ended = 0, any_new = 0;
    EACH_STREAM(i) {
        any_new |= state[FU_SEEN][i] < FIRST_VALUES;
        w.ended[i] = w.closes[i] = w.accepted[i] = 0;
    }
    move_part(tick, watch->seasons, 0);
    expect(state, watch->seasons, tick->offsets, tick->rate, w.blur);
    move_part(tick, watch->seasons, 1);
    find_youth(state, watch->period, w.young);
    choose_laws(state, tick, &w);
    move_part(tick, watch->seasons, 2);
    weigh(state, &w);
    move_part(tick, watch->seasons, 3);
    int32_t any = add_evidence(state, &w, watch->bar);
    move_part(tick, watch->seasons, 4);
    for (size_t first = 0; first < FU_WATCHED; first += BATCH) {
        uint64_t sides[BATCH / 2];
        memcpy(sides, state[FU_SIDE] + first, sizeof sides);
        if (!(sides[0] | sides[1] | sides[2] | sides[3])) continue;
        follow(state, &w, watch->bar, first);
        any_ended |= find_ends(state, &w, watch, first);
    }
    if (any_ended) {
        learn_habits(state, &w, watch);
        for (int i = 0; i < FU_WATCHED; i++)
            if (w.accepted[i] > 0)
                accept_change(state, &w, watch->seasons, most_of(tick->rate[i], 1e-21f), i);
        close_incidents(state, &w);
    }
    if (any | any_ended) any = raise_alarms(state, &w, watch->bar, tick);
    fade_habits(state, watch->habit_decay);
    move_part(tick, watch->seasons, 5);
    learn_levels(state, &w, watch);
    move_part(tick, watch->seasons, 6);
    learn_spreads(state, &w);
    move_part(tick, watch->seasons, 7);
    if (any_new) start_streams(state, &w);
    remember(state, &w, watch->seasons);
    return any;
}
