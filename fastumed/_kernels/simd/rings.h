/* How the monitor forecasts from seasons. visits.h has how it learns them.
 *
 * A box forecasts a robust mean of its last few visits, so nothing matters for longer than those.
 * That replaces the simpler forecast, of the level and the shorter seasons, as far as the two
 * differ by more than noise: in this box, or on average. All of it is reckoned in events a box.
 */
FU_INLINE fu_row *season_of(fu_row *s, int season) {
    return s + FU_FIRST_SEASON + season * FU_ROWS_OF_SEASON;
}

FU_INLINE fu_box_row *box_of(const fu_ring *ring, int box) {
    return ring->boxes[(box + ring->size) % ring->size] + ring->row;
}

FU_INLINE float unpacked(uint16_t rate) { return bits_float((int32_t)rate << 15); }

/* A mean of visits often lies half way between two results. So this rounds up from just under half,
 * and the last bit of the arithmetic does not decide. */
FU_INLINE uint16_t packed(float rate) {
    return (uint16_t)((float_bits(within(rate, 1 / HUGE_RATE, HUGE_RATE)) + 0x4080) >> 15);
}

FU_INLINE int32_t visits_to(fu_row *s, fu_box_row *box, int i) {
    int32_t tag = box[FU_TAG][i];
    return tag & 7 & -(tag >> 3 == (int32_t)s[FU_GENERATION][i]);
}

/* What turns a stream's rates into events in a box, and the terms of those events' variance. */
typedef struct {
    fu_row level, unit; /* the events at the level, and those at a stored rate of 1 */
    fu_row linear, square, low_linear, low_square; /* over the mean, and under it */
    fu_row wander;
} box_model;

FU_INLINE float as_events(float events) { return within(events, 1 / LARGEST_COUNT, LARGEST_COUNT); }

FU_INLINE float events_in(fu_box_row *box, int row, const box_model *model, int i) {
    return as_events(unpacked(box[row][i]) * model->unit[i]);
}

FU_INLINE void find_box_model(fu_row *__restrict s, float steps, box_model *__restrict model) {
    const float inverse = 1 / steps;
    EACH_STREAM(i) {
        float exposure = s[FU_USUAL_EXPOSURE][i] * steps;
        model->level[i] = as_events(s[FU_LEVEL][i] * exposure);
        model->unit[i] = within(s[FU_SCALE][i] * exposure, 1 / HUGE_RATE, HUGE_RATE);
        float typical = model->level[i] * inverse;
        variance_terms high = terms_of(s, i, typical, dispersion_of(s, i));
        variance_terms low = terms_of(s, i, typical, low_dispersion_of(s, i, 1 / (typical + 1)));
        model->linear[i] = high.linear, model->low_linear[i] = low.linear;
        model->square[i] = (high.square + LEAST_DISPERSION) * inverse;
        model->low_square[i] = (low.square + LEAST_DISPERSION) * inverse;
        model->wander[i] = most_of(s[FU_WANDER][i], 0);
    }
}

FU_INLINE void order(float *low, float *high) {
    float least = least_of(*low, *high);
    *high = most_of(*low, *high), *low = least;
}

FU_INLINE float median_of_3(float a, float b, float c) {
    return within(c, least_of(a, b), most_of(a, b));
}

FU_INLINE float median_of_7(float *v) {
    order(v, v + 5), order(v, v + 3), order(v + 1, v + 6), order(v + 2, v + 4), order(v, v + 1);
    order(v + 3, v + 5), order(v + 2, v + 6), order(v + 2, v + 3), order(v + 3, v + 6);
    order(v + 4, v + 5);
    return median_of_3(v[1], v[3], v[4]);
}

/* The mean of the visits that agree with their median, and in `used` how many do. The simpler
 * forecast breaks a tie, and the other absent visits are in turn very low and very high. */
FU_INLINE float usual_events(fu_box_row *box, int kept, int32_t visits, float simpler,
                             const box_model *model, int i, float *used) {
    float events[FU_SHORT_VISITS], votes[FU_SHORT_VISITS], total = 0, agreeing = 0;
    FU_UNROLLED for (int j = 0; j < kept; j++) {
        events[j] = events_in(box, FU_FIRST_VISIT + j, model, i);
        float filler = j % 2 ? 0 : choice(j == visits, simpler, HUGE_RATE);
        votes[j] = choice(j < visits, events[j], filler);
    }
    float median = kept == 3 ? median_of_3(votes[0], votes[1], votes[2]) : median_of_7(votes);
    float spread = model->low_linear[i] + (model->low_square[i] + model->wander[i]) * median;
    float reach = AGREEMENT * sqrtf((median + 1) * spread);
    FU_UNROLLED for (int j = 0; j < kept; j++) {
        float agrees = yes((j < visits) & (fabsf(events[j] - median) <= reach));
        total += agrees * events[j], agreeing += agrees;
    }
    *used = agreeing;
    return choice(agreeing > 0, total / most_of(agreeing, 1), median);
}

/* The squared distance of the visits from the simpler forecast, in standard errors. Bursts cannot
 * put a box under that forecast, so there they may widen its error only a little. */
FU_INLINE float contrast_of(float usual, float simpler, float visits, const box_model *model,
                            int i) {
    float mean = simpler + UNSEEN_EVENTS / most_of(visits, 1);
    float wander = WANDER_IN_BOX * model->wander[i];
    float spread = model->linear[i] + (model->square[i] + wander) * mean;
    float low_spread = model->low_linear[i] + (model->low_square[i] + wander) * mean;
    spread = choice(usual < simpler, least_of(spread, LARGEST_MISFIT * low_spread), spread);
    return 2 * visits * most_of(evidence_of(usual + mean - simpler, mean, spread), 0);
}

/* The box's share of a forecast. It is all from a contrast of twice `enough`, and else what James
 * and Stein would give to the boxes of this ring. */
FU_INLINE float share_of(float contrast, float trust, float enough) {
    float share = most_of(contrast * (1 / enough) - 1, 0);
    return least_of(most_of(share, 1 - CHANCE_CONTRAST / (trust + TINY)), 1);
}

/* A box that saw nothing may still have a rate, though no higher than the simpler forecast's. */
FU_INLINE float blended(float usual, float simpler, float share, float visits) {
    float least = least_of(UNSEEN_EVENTS / most_of(visits, 1), simpler);
    return (1 - share) * simpler + share * most_of(usual, least);
}

/* The forecast of a box of the shortest season, and what it was made of. */
typedef struct {
    fu_row events, visits, usual, contrast, share;
} short_forecast;

FU_INLINE void forecast_short(fu_row *__restrict s, fu_box_row *__restrict box,
                              const box_model *__restrict model, short_forecast *__restrict out) {
    EACH_STREAM(i) {
        float visits = (float)visits_to(s, box, i), level = model->level[i];
        float usual = events_in(box, FU_USUAL, model, i);
        float contrast = contrast_of(usual, level, visits, model, i);
        float share = share_of(contrast, season_of(s, 0)[FU_TRUST][i], CERTAIN) * yes(visits > 1);
        out->events[i] = blended(usual, level, share, visits);
        out->visits[i] = visits, out->usual[i] = usual;
        out->contrast[i] = contrast, out->share[i] = share;
    }
}

/* Roughness is kept as the power of two above it, from 2**-6 to 2**8, or as 0. */
FU_INLINE int32_t roughness_code(float roughness) {
    return (float_bits(within(roughness, 0x1p-8f, 0x1p7f)) >> 23) - (127 - 8);
}

/* The second largest of four: a job recurs, but one visit's trouble does not. */
FU_INLINE float roughness_of(int32_t codes) {
    float a = (float)(codes & 15), b = (float)(codes >> 4 & 15);
    float c = (float)(codes >> 8 & 15), d = (float)(codes >> 12);
    order(&a, &b), order(&c, &d);
    int32_t code = (int32_t)most_of(least_of(b, d), most_of(a, c));
    return choice(code > 0, bits_float((code + 127 - 7) << 23), 0);
}

/* The relative variance of a box's values without bursts. `inverse` is 1 over its events. */
FU_INLINE float dispersion_within(const box_model *model, float inverse, float steps, int i) {
    return ((model->low_linear[i] - 1) * inverse + model->low_square[i]) * steps;
}

FU_INLINE void enter_short_box(fu_row *__restrict s, const fu_ring *ring, const box_model *model,
                               short_forecast *__restrict present) {
    fu_box_row *box = box_of(ring, ring->entered);
    fu_row *season = season_of(s, 0);
    const float steps = ring->steps;
    forecast_short(s, box, model, present);
    EACH_STREAM(i) {
        /* One visit cannot tell a season from trouble, so it is only a second forecast. */
        float visits = present->visits[i], contrast = present->contrast[i];
        float share = choice(visits > 0, share_of(contrast, season[FU_TRUST][i], PLAUSIBLE), 0);
        float other = blended(present->usual[i], model->level[i], share, visits);
        season[FU_FACTOR][i] = present->events[i] / model->level[i];
        season[FU_OTHER][i] = other / present->events[i];
        s[FU_VISITS][i] = visits, s[FU_TROUGH][i] = 1;
    }
    if (steps <= 1) return;
    fu_box_row *before = box_of(ring, ring->entered - 1), *after = box_of(ring, ring->entered + 1);
    EACH_STREAM(i) {
        float usual = present->usual[i], inverse = 1 / present->events[i];
        float left = usual - events_in(before, FU_USUAL, model, i);
        float right = events_in(after, FU_USUAL, model, i) - usual;
        int known = (visits_to(s, before, i) > 0) & (visits_to(s, after, i) > 0);
        /* The lesser of the two slopes keeps a step sharp, and follows a smooth swing. */
        float slope = about_zero(left, most_of(-right, 0), most_of(right, 0)) * present->share[i];
        s[FU_SLOPE][i] = choice(known, about_zero(slope * inverse, 1, 1), 0);
        float roughness = roughness_of(box[FU_ROUGH][i]);
        roughness -= dispersion_within(model, inverse, steps, i);
        int is_rough = (present->visits[i] > 0) & (roughness > LEAST_ROUGHNESS);
        s[FU_ROUGHNESS][i] = choice(is_rough, roughness, 0);
        float trough = least_of(events_in(box, FU_FLOOR, model, i) * inverse, 1);
        s[FU_TROUGH][i] = choice(is_rough, trough, 1);
    }
}

/* What the shorter seasons forecast for a whole box of a longer one. So the longer one only scales
 * their shape. `present` is the forecast of the shortest season's present box. */
FU_INLINE void forecast_simpler(fu_row *__restrict s, const fu_ring *rings, int season,
                                const box_model *model, const short_forecast *present,
                                float *__restrict simpler) {
    double ratio = (double)rings[season].steps / rings->steps;
    int first = (int)(rings[season].entered * ratio + 0.5), count = (int)(ratio + 0.5);
    count = count < 1 ? 1 : count;
    EACH_STREAM(i) simpler[i] = 0;
    for (int box = first; box < first + count; box++) {
        short_forecast other;
        const short_forecast *part = box % rings->size == rings->entered ? present : &other;
        if (part != present) forecast_short(s, box_of(rings, box), model, &other);
        EACH_STREAM(i) simpler[i] += part->events[i] * (float)(ratio / count);
    }
    for (int shorter = 1; shorter < season; shorter++)
        EACH_STREAM(i) simpler[i] = as_events(simpler[i] * season_of(s, shorter)[FU_FACTOR][i]);
}

FU_INLINE void enter_long_box(fu_row *s, fu_row *season, const fu_ring *ring,
                              const float *__restrict simpler) {
    fu_box_row *box = box_of(ring, ring->entered);
    fu_row factor, flat, other, contrast;
    box_model model;
    find_box_model(s, ring->steps, &model);
    EACH_STREAM(i) {
        int32_t count = visits_to(s, box, i);
        float visits = (float)count, trust = season[FU_TRUST][i], used;
        float usual = usual_events(box, FU_LONG_VISITS, count, simpler[i], &model, i, &used);
        contrast[i] = contrast_of(usual, simpler[i], used, &model, i);
        float share = choice(count > 1, share_of(contrast[i], trust, CERTAIN), 0);
        float events = blended(usual, simpler[i], share, visits);
        /* The latest visit may be right if the others are few, or if it sides with the shorter
         * seasons, which learn a change sooner. */
        float latest = events_in(box, FU_FIRST_VISIT, &model, i);
        latest = choice(count < FU_LONG_VISITS, latest, median_of_3(latest, usual, simpler[i]));
        share = share_of(contrast_of(latest, simpler[i], visits, &model, i), trust, PLAUSIBLE);
        other[i] = blended(latest, simpler[i], choice(count > 0, share, 0), visits) / events;
        factor[i] = events / simpler[i];
        flat[i] = simpler[i] / model.level[i];
    }
    memcpy(season[FU_FACTOR], factor, sizeof factor), memcpy(season[FU_OTHER], other, sizeof other);
    memcpy(season[FU_FLAT], flat, sizeof flat);
    memcpy(season[FU_CONTRAST], contrast, sizeof contrast);
}
