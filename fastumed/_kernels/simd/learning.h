/* What a value teaches a stream. A missing one changes nothing, so a gap need not be run. */

typedef struct {
    fu_row clipped; /* the value, as far as it is believed */
    fu_row weight;  /* that turns it into events of a Poisson variance */
    fu_row share;   /* of a typical value's say in the variances */
    fu_row gain;    /* of a mean over all that those were learnt from */
} lesson;

FU_INLINE void fade_habits(fu_row *__restrict s, const working *__restrict w, float decay) {
    for (int field = FU_HABIT_UP; field <= FU_HABIT_DOWN; field++) EACH_STREAM(i) {
        float habit = s[field][i] * (1 - decay * w->present[i]);
        s[field][i] = choice(habit > TINY, habit, 0);
    }
}

FU_INLINE void weigh_lesson(fu_row *__restrict s, const working *__restrict w,
                            const float *__restrict roughness, const fu_watch *watch,
                            lesson *__restrict l) {
    const float memory = watch->slow_memory;
    EACH_STREAM(i) {
        float local = w->local[i], typical = w->typical[i], mean = w->mean[i];
        float spread = w->linear[i] + w->square[i] * local, reach = CLIP * sqrtf(local * spread);
        float high = local + reach + squared(CLIP) / 2 * skew_of(spread) + 1;
        l->clipped[i] = within(w->x[i], most_of(local - reach, 0), high);
        l->weight[i] = 1 / (w->linear[i] + w->square[i] * mean);
        /* A value weighs by its information beside a typical one's, so lulls teach nothing. */
        float usual = (w->linear[i] + (w->square[i] - roughness[i]) * typical) / (typical + TINY);
        float share = squared(least_of(mean * l->weight[i] * usual, 1));
        /* An incident's own side is its trouble, but the other side shows the stream's noise. */
        int is_noise = (w->calm[i] > 0) | (w->side[i] * (w->x[i] - mean) < 0);
        l->share[i] = choice(is_noise, w->present[i] * share, 0);
        s[FU_LEARNT][i] = least_of(s[FU_LEARNT][i] + l->share[i], memory);
        l->gain[i] = 1 / (s[FU_LEARNT][i] + 1);
    }
}

/* A slow estimate is held near a quick one, so that it soon leaves what no longer holds. Either
 * may be negative by chance, and `noise` is about how far. */
FU_INLINE void learn_both(float *slow, float *quick, float excess, float share, float slow_gain,
                          float quick_gain, float noise, float most) {
    float gain = share * most_of(slow_gain, quick_gain);
    *quick = about_zero(*quick + gain * (excess - *quick), 1, most);
    float ceiling = least_of(QUICK_FACTOR * most_of(*quick, 0) + noise, most);
    float moved = about_zero(*slow + share * slow_gain * (excess - *slow), noise, ceiling);
    *slow = choice(share > 0, moved, *slow);
}

FU_INLINE void learn_dispersion(fu_row *__restrict s, const working *__restrict w,
                                const float *__restrict roughness, const lesson *__restrict l,
                                const fu_watch *watch) {
    const float quick_gain = 1 / watch->quick_memory;
    EACH_STREAM(i) {
        float local = w->local[i], typical = w->typical[i], curvature = s[FU_CURVATURE][i];
        float dispersion = s[FU_DISPERSION][i], noise = 1 / (typical + 1);
        /* The roughness is rounded up to a power of two, so half of it is surely there. */
        float known = l->clipped[i] + roughness[i] * local * local / 2;
        float unit = local * (curvature * local + (1 - curvature) * typical + 1);
        float excess = (squared(l->clipped[i] - local) - known) / unit;
        float variance = most_of(dispersion, 0) + noise;
        excess = least_of(excess, MOST_SURPRISE * (variance + LEAST_DISPERSION + l->gain[i]));
        /* Surprises at high means say that the variance grows faster than was thought. */
        float surprise = about_zero((excess - dispersion) / variance, 1, squared(CLIP) - 1);
        float pace = CURVATURE_PACE * l->share[i] * l->gain[i];
        float step = pace * surprise * (local - typical) / (local + typical);
        s[FU_CURVATURE][i] = within(curvature + step, 0, 1);
        learn_both(&s[FU_DISPERSION][i], &s[FU_QUICK_DISPERSION][i], excess, l->share[i],
                   l->gain[i], quick_gain, noise, MOST_DISPERSION);
    }
}

FU_INLINE void learn_wander(fu_row *__restrict s, const working *__restrict w,
                            const lesson *__restrict l, const fu_watch *watch) {
    const float quick_gain = WANDER_PACE / watch->quick_memory;
    EACH_STREAM(i) {
        float kept = 1 - w->present[i] * (1 / RECENT_VALUES), weight = w->present[i] * l->weight[i];
        float count = s[FU_RECENT_COUNT][i] * kept + weight * l->clipped[i];
        s[FU_RECENT_COUNT][i] = count = choice(count > 0, most_of(count, TINY), 0);
        float mean = s[FU_RECENT_MEAN][i] = s[FU_RECENT_MEAN][i] * kept + weight * w->mean[i];
        /* `noise` is the variance that independent values would give to the recent ratio. */
        float inverse = 1 / (mean + 1), noise = inverse * (1 / (2 - 1 / RECENT_VALUES));
        float most = squared(CLIP) * (most_of(s[FU_WANDER][i], 0) + noise);
        float excess = least_of(squared((count - mean) * inverse), most) - noise * mean * inverse;
        learn_both(&s[FU_WANDER][i], &s[FU_QUICK_WANDER][i], excess, l->share[i] * w->calm[i],
                   l->gain[i], quick_gain, noise / 2, MOST_WANDER);
    }
}

FU_INLINE void learn_level(fu_row *__restrict s, const working *__restrict w,
                           const lesson *__restrict l, const fu_watch *watch) {
    const float forgetting = 1 / watch->memory, bar = watch->bar;
    fu_row factor;
    EACH_STREAM(i) {
        /* Amid rising evidence the level is wary, or it would follow what the sum looks for.
         * Between two forecasts a value has no error, which would pull the level one way. */
        float pace = w->calm[i] * w->sure[i] * choice(fabsf(s[FU_SUM][i]) > bar / 2, WARY_PACE, 1);
        float information = s[FU_INFORMATION][i], mean = w->mean[i], weight = pace * l->weight[i];
        information -= choice(information > LEAST_INFORMATION, pace * forgetting * information, 0);
        float gap = weight * (l->clipped[i] - mean), known = information + weight * mean + TINY;
        float step = choice((mean > LEAST_MEAN) | (gap > 0), gap / known, 0);
        s[FU_LEVEL][i] = within(s[FU_LEVEL][i] * (1 + step), TINY * w->present[i], HUGE_RATE);
        /* A level that rests on few events moves far, but the visits do not rest on those. */
        factor[i] = 1 + gap / most_of(known, LEAST_INFORMATION);
        s[FU_INFORMATION][i] = information + weight * l->clipped[i];
        float exposure = s[FU_USUAL_EXPOSURE][i];
        s[FU_USUAL_EXPOSURE][i] += w->present[i] * (1 / RECENT_VALUES) * (w->e[i] - exposure);
    }
    /* Until a box forecasts, the level follows the season's swing, and the scale must not. */
    if (watch->seasons) EACH_STREAM(i) {
        float scale = within(s[FU_SCALE][i] * factor[i], 1 / LARGEST_COUNT, LARGEST_COUNT);
        s[FU_SCALE][i] = choice(s[FU_VISITS][i] > 1, scale, s[FU_SCALE][i]);
    }
}

/* The seasons learn nothing before a stream's first event. A longer one has too few visits to
 * outvote frequent spikes, so it takes a large value only if the one before bears it out. */
FU_INLINE void add_to_boxes(fu_row *__restrict s, const working *__restrict w,
                            const fu_watch *watch) {
    for (int season = 0; season < watch->seasons; season++) {
        fu_row *fields = season_of(s, season);
        const float believed = season && watch->is_wide ? 0 : LARGEST_COUNT;
        EACH_STREAM(i) {
            float counts = choice(s[FU_RECENT_COUNT][i] > 0, w->present[i], 0);
            float borne = most_of(w->usual_high[i], BORNE_OUT * s[FU_PREVIOUS][i]);
            float most = most_of(borne, believed);
            fields[FU_EVENTS][i] += counts * least_of(w->x[i], most);
            fields[FU_EXPOSURE][i] += counts * w->e[i];
        }
    }
    if (watch->seasons) EACH_STREAM(i) {
        float square = least_of(w->x[i] * (w->x[i] / w->e[i]), HUGE_RATE);
        s[FU_SQUARES][i] += w->present[i] * square;
    }
    EACH_STREAM(i) s[FU_PREVIOUS][i] = choice(w->present[i] > 0, w->x[i], s[FU_PREVIOUS][i]);
}
