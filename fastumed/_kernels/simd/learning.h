/* What a value teaches a stream. A missing one changes nothing, so a gap need not be run. */

typedef struct {
    fu_row clipped; /* the value, as far as the dispersion believes it */
    fu_row steady;  /* the value, as far as the level and the recent ratio do */
    fu_row weight;  /* that turns it into events of a Poisson variance */
    fu_row share;   /* of a typical value's say in the variances */
    fu_row gain;    /* of a mean over all that those remember */
} lesson;

FU_INLINE void fade_habits(fu_row *__restrict s, const working *__restrict w, float decay) {
    EACH_STREAM(i) {
        float kept = 1 - decay * w->present[i], down = s[FU_HABIT_DOWN][i] * kept;
        float up = choice(s[FU_HABIT_LEFT][i] > 0, s[FU_HABIT_UP][i] * kept, 0);
        s[FU_HABIT_UP][i] = choice(up > TINY, up, 0);
        s[FU_HABIT_DOWN][i] = choice(down > TINY, down, 0);
    }
}

FU_INLINE void weigh_lesson(fu_row *__restrict s, const working *__restrict w,
                            const float *__restrict error, const fu_watch *watch,
                            lesson *__restrict l) {
    const float memory = watch->slow_memory, clip = squared(CLIP) / 2;
    EACH_STREAM(i) {
        float local = w->local[i], spread = spread_at(w, DOWN, local, i);
        float reach = CLIP * sqrtf(local * spread), x = most_of(w->x[i], most_of(local - reach, 0));
        l->clipped[i] = least_of(x, upper_limit(local, spread_at(w, UP, local, i), clip) + 1);
        /* A burst says nothing of the level, unless events are so few that it is all of them. */
        float high = local + reach + clip * skew_of(spread) + 1;
        high = choice((x > high) & (x > BURST * local), least_of(high, local + FEW_EVENTS), high);
        l->steady[i] = least_of(x, high);
    }
    EACH_STREAM(i) {
        float typical = w->typical[i], mean = w->mean[i], roughness = w->roughness[i];
        l->weight[i] = 1 / (spread_at(w, DOWN, mean, i) + roughness * mean);
        /* A value weighs by its information beside a typical one's, so lulls teach nothing. */
        float usual = w->linear[UP][i] + (w->square[UP][i] - roughness - error[i]) * typical;
        float share = mean * usual / (spread_at(w, UP, mean, i) * (typical + TINY));
        /* An incident's own side is its trouble, but the other side shows the stream's noise. */
        int is_noise = (w->calm[i] > 0) | (w->side[i] * (w->x[i] - mean) < 0);
        l->share[i] = choice(is_noise, w->present[i] * squared(within(share, 0, 1)), 0);
        /* A discounted mean is as precise as a plain one of twice its memory. */
        s[FU_LEARNT][i] = least_of(s[FU_LEARNT][i] + l->share[i], 2 * memory);
        l->gain[i] = 1 / (least_of(s[FU_LEARNT][i], memory) + 1);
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
                                const float *__restrict error, const lesson *__restrict l,
                                const fu_watch *watch) {
    const float quick_gain = 1 / watch->quick_memory;
    EACH_STREAM(i) {
        float local = w->local[i], typical = w->typical[i], curvature = s[FU_CURVATURE][i];
        float y = l->clipped[i], square = squared(y - local), noise = 1 / (typical + 1);
        float flat = (1 - curvature) * typical + 1, dispersion = s[FU_DISPERSION][i];
        /* The roughness is rounded up to a power of two, so half of it is surely there. */
        float known = y + (w->roughness[i] + error[i]) * local * local / 2;
        float excess = (square - known) / (local * (curvature * local + flat));
        float variance = most_of(dispersion, 0) + noise;
        excess = least_of(excess, MOST_SURPRISE * (variance + LEAST_DISPERSION + l->gain[i]));
        /* Surprises at high means say that the variance grows faster than was thought. */
        float surprise = about_zero(excess - dispersion, variance, (squared(CLIP) - 1) * variance);
        float step = surprise * (local - typical) / (variance * (local + typical));
        s[FU_CURVATURE][i] = within(curvature + CURVATURE_STEP * l->share[i] * step, 0, 1);
        learn_both(&s[FU_DISPERSION][i], &s[FU_QUICK_DISPERSION][i], excess, l->share[i],
                   l->gain[i], quick_gain, noise, MOST_DISPERSION);

        /* The variance a third of the way to the value gives about its deviance, which unlike its
         * square is the same on both sides of a skewed distribution. Half the values are low. */
        float between = (y + 2 * local) * (1 / 3.f), low = s[FU_LOW_DISPERSION][i];
        excess = (square - between) / (between * (curvature * between + flat));
        float gain = least_of(2 * l->share[i] * most_of(l->gain[i], quick_gain), 0.5f);
        low = about_zero(low + gain * (excess - low), 1, dispersion_of(s, i));
        s[FU_LOW_DISPERSION][i] = choice((y < local) & (gain > 0), low, s[FU_LOW_DISPERSION][i]);
    }
}

FU_INLINE void learn_wander(fu_row *__restrict s, const working *__restrict w,
                            const lesson *__restrict l, const fu_watch *watch) {
    const float quick_gain = 1 / watch->quick_memory;
    EACH_STREAM(i) {
        float kept = 1 - w->present[i] * (1 / RECENT_VALUES), weight = w->present[i] * l->weight[i];
        float count = s[FU_RECENT_COUNT][i] * kept + weight * l->steady[i];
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
    const float forgetting = 1 / watch->memory, half = watch->threshold / 2;
    fu_row factor;
    EACH_STREAM(i) {
        /* Amid rising evidence the level waits, or it would follow what the sum looks for.
         * Between two forecasts a value has no error, which would pull the level one way. */
        float pace = choice(fabsf(s[FU_SUM][i]) > half, 0, w->calm[i] * w->sure[i]);
        float information = s[FU_INFORMATION][i], mean = w->mean[i], weight = pace * l->weight[i];
        information -= choice(information > LEAST_INFORMATION, pace * forgetting * information, 0);
        float gap = weight * (l->steady[i] - mean), known = information + weight * mean + TINY;
        float step = choice((mean > LEAST_MEAN) | (gap > 0), gap / known, 0);
        s[FU_LEVEL][i] = within(s[FU_LEVEL][i] * (1 + step), TINY * w->present[i], HUGE_RATE);
        /* A level that rests on few events moves far, but the visits do not rest on those. */
        factor[i] = 1 + step * least_of(known * (1 / LEAST_INFORMATION), 1);
        s[FU_INFORMATION][i] = information + weight * l->steady[i];
        float exposure = s[FU_USUAL_EXPOSURE][i];
        s[FU_USUAL_EXPOSURE][i] += w->present[i] * (1 / RECENT_VALUES) * (w->e[i] - exposure);
        s[FU_PREVIOUS][i] = choice(w->present[i] > 0, w->x[i], s[FU_PREVIOUS][i]);
    }
    /* Until a box forecasts, the level follows the season's swing, and the scale must not. */
    if (watch->seasons) EACH_STREAM(i) {
        float scale = within(s[FU_SCALE][i] * factor[i], 1 / LARGEST_COUNT, LARGEST_COUNT);
        s[FU_SCALE][i] = choice(s[FU_VISITS][i] > 1, scale, s[FU_SCALE][i]);
    }
}

/* Adds the value to the shortest season's visit. That learns nothing before the first event. */
FU_INLINE void add_to_box(fu_row *__restrict s, const working *__restrict w,
                          const fu_watch *watch) {
    if (watch->seasons) EACH_STREAM(i) {
        fu_row *season = season_of(s, 0);
        float counts = choice(s[FU_RECENT_COUNT][i] > 0, w->present[i], 0);
        float rate = w->x[i] / w->e[i];
        float lowest = choice(season[FU_EXPOSURE][i] > 0, s[FU_LOWEST][i], HUGE_RATE);
        s[FU_LOWEST][i] = choice(counts > 0, least_of(rate, lowest), s[FU_LOWEST][i]);
        s[FU_SQUARES][i] += counts * least_of(w->x[i] * rate, HUGE_RATE);
        season[FU_EVENTS][i] += counts * w->x[i], season[FU_EXPOSURE][i] += counts * w->e[i];
    }
}

/* Keeps the level for four weeks, if it rests on enough events and on half of the variances'
 * memory or a week. Before that it still follows the seasons' swing. */
static void start_week(fu_row *s, const fu_watch *watch) {
    const float enough = least_of(watch->slow_memory / 2, watch->week);
    memmove(s[FU_LEVEL_2], s[FU_LEVEL_1], (FU_WEEKS_KEPT - 1) * sizeof(fu_row));
    EACH_STREAM(i) {
        int is_known = (s[FU_INFORMATION][i] >= LEAST_INFORMATION) & (s[FU_LEARNT][i] >= enough);
        s[FU_LEVEL_1][i] = choice(is_known, s[FU_LEVEL][i], 0);
    }
}
