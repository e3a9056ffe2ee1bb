/* How the monitor learns seasons.
 *
 * A box forecasts a robust mean of its last few visits, so nothing matters for longer than those.
 * That replaces the simpler forecast, of the level and the shorter seasons, as far as the two
 * differ by more than noise: in this box, or on average. All of it is reckoned in events a box.
 */
FU_INLINE fu_row *season_of(fu_row *s, int season) {
    return s + FU_FIRST_SEASON + season * FU_ROWS_OF_SEASON;
}

FU_INLINE fu_box_row *box_of(const fu_ring *ring, int box) {
    return ring->boxes + (box + ring->size) % ring->size * ring->stride;
}

FU_INLINE float unpacked(uint16_t rate) { return bits_float((int32_t)rate << 15); }
FU_INLINE uint16_t packed(float rate) {
    return (uint16_t)((float_bits(within(rate, 1 / HUGE_RATE, HUGE_RATE)) + (1 << 14)) >> 15);
}

FU_INLINE int32_t visits_to(fu_row *s, fu_box_row *box, int i) {
    int32_t tag = box[FU_TAG][i];
    return tag & 7 & -(tag >> 3 == (int32_t)s[FU_GENERATION][i]);
}

/* What turns a stream's rates into events in a box, and the terms of those events' variance. */
typedef struct {
    fu_row level, unit; /* the events at the level, and those at a stored rate of 1 */
    fu_row linear, square, wander;
} box_law;

FU_INLINE float as_events(float events) { return within(events, 1 / LARGEST_COUNT, LARGEST_COUNT); }

FU_INLINE float events_in(fu_box_row *box, int row, const box_law *law, int i) {
    return as_events(unpacked(box[row][i]) * law->unit[i]);
}

FU_INLINE void find_box_law(fu_row *__restrict s, float steps, box_law *__restrict law) {
    EACH_STREAM(i) {
        float exposure = s[FU_USUAL_EXPOSURE][i] * steps;
        law->level[i] = as_events(s[FU_LEVEL][i] * exposure);
        law->unit[i] = within(s[FU_SCALE][i] * exposure, 1 / HUGE_RATE, HUGE_RATE);
        variance_terms terms = terms_of(s, i, law->level[i] / steps);
        law->linear[i] = terms.linear;
        law->square[i] = terms.square / steps, law->wander[i] = most_of(s[FU_WANDER][i], 0);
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
                             const box_law *law, int i, float *used) {
    float events[FU_SHORT_VISITS], votes[FU_SHORT_VISITS], total = 0, agreeing = 0;
    FU_UNROLLED for (int j = 0; j < kept; j++) {
        events[j] = events_in(box, FU_FIRST_VISIT + j, law, i);
        float filler = j % 2 ? 0 : choice(j == visits, simpler, HUGE_RATE);
        votes[j] = choice(j < visits, events[j], filler);
    }
    float median = kept == 3 ? median_of_3(votes[0], votes[1], votes[2]) : median_of_7(votes);
    float spread = law->linear[i] + (law->square[i] + law->wander[i]) * median;
    float reach = AGREEMENT * sqrtf((median + 1) * spread);
    FU_UNROLLED for (int j = 0; j < kept; j++) {
        float agrees = yes((j < visits) & (fabsf(events[j] - median) <= reach));
        total += agrees * events[j], agreeing += agrees;
    }
    *used = agreeing;
    return choice(agreeing > 0, total / most_of(agreeing, 1), median);
}

/* The squared distance of the visits from the simpler forecast, in standard errors. */
FU_INLINE float contrast_of(float usual, float simpler, float visits, const box_law *law, int i) {
    float mean = simpler + UNSEEN_EVENTS / most_of(visits, 1);
    float spread = law->linear[i] + (law->square[i] + WANDER_IN_BOX * law->wander[i]) * mean;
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
                              const box_law *__restrict law, short_forecast *__restrict out) {
    EACH_STREAM(i) {
        float visits = (float)visits_to(s, box, i), level = law->level[i];
        float usual = events_in(box, FU_USUAL, law, i);
        float contrast = contrast_of(usual, level, visits, law, i);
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

FU_INLINE void enter_short_box(fu_row *__restrict s, const fu_ring *ring, const box_law *law,
                               short_forecast *__restrict present) {
    fu_box_row *box = box_of(ring, ring->entered);
    fu_row *season = season_of(s, 0);
    const float steps = ring->steps;
    forecast_short(s, box, law, present);
    EACH_STREAM(i) {
        /* One visit cannot tell a season from trouble, so it is only a second forecast. */
        float visits = present->visits[i], contrast = present->contrast[i];
        float share = choice(visits > 0, share_of(contrast, season[FU_TRUST][i], PLAUSIBLE), 0);
        float other = blended(present->usual[i], law->level[i], share, visits);
        season[FU_FACTOR][i] = present->events[i] / law->level[i];
        season[FU_OTHER][i] = other / present->events[i];
        season[FU_CONTRAST][i] = contrast;
    }
    EACH_STREAM(i) {
        /* Until a season can forecast, its swing passes for a wander that would fade slowly. */
        int begins = (s[FU_VISITS][i] == 1) & (present->visits[i] == 2);
        float most = choice(begins, KEPT_WANDER, MOST_WANDER);
        s[FU_WANDER][i] = least_of(s[FU_WANDER][i], most);
        s[FU_QUICK_WANDER][i] = least_of(s[FU_QUICK_WANDER][i], most);
        s[FU_VISITS][i] = present->visits[i];
    }
    if (steps <= 1) return;
    fu_box_row *before = box_of(ring, ring->entered - 1), *after = box_of(ring, ring->entered + 1);
    EACH_STREAM(i) {
        float usual = present->usual[i], inverse = 1 / present->events[i];
        float left = usual - events_in(before, FU_USUAL, law, i);
        float right = events_in(after, FU_USUAL, law, i) - usual;
        int known = (visits_to(s, before, i) > 0) & (visits_to(s, after, i) > 0);
        /* The lesser of the two slopes keeps a step sharp, and follows a smooth swing. */
        float slope = about_zero(left, most_of(-right, 0), most_of(right, 0)) * present->share[i];
        s[FU_SLOPE][i] = choice(known, about_zero(slope * inverse, 1, 1), 0);
        float dispersion = ((law->linear[i] - 1) * inverse + law->square[i]) * steps;
        float roughness = roughness_of(box[FU_ROUGH][i]) - dispersion;
        int is_rough = (present->visits[i] > 0) & (roughness > LEAST_ROUGHNESS);
        s[FU_ROUGHNESS][i] = choice(is_rough, roughness, 0);
    }
}

/* What the shorter seasons forecast for a whole box of a longer one. So the longer one only scales
 * their shape. `present` is the forecast of the shortest season's present box. */
FU_INLINE void forecast_simpler(fu_row *__restrict s, const fu_ring *rings, int season,
                                const box_law *law, const short_forecast *present,
                                float *__restrict simpler) {
    double ratio = (double)rings[season].steps / rings->steps;
    int first = (int)(rings[season].entered * ratio + 0.5), count = (int)(ratio + 0.5);
    count = count < 1 ? 1 : count;
    EACH_STREAM(i) simpler[i] = 0;
    for (int box = first; box < first + count; box++) {
        short_forecast other;
        const short_forecast *part = box % rings->size == rings->entered ? present : &other;
        if (part != present) forecast_short(s, box_of(rings, box), law, &other);
        EACH_STREAM(i) simpler[i] += part->events[i] * (float)(ratio / count);
    }
    for (int shorter = 1; shorter < season; shorter++)
        EACH_STREAM(i) simpler[i] = as_events(simpler[i] * season_of(s, shorter)[FU_FACTOR][i]);
}

FU_INLINE void enter_long_box(fu_row *s, fu_row *season, const fu_ring *ring,
                              const float *__restrict simpler) {
    fu_box_row *box = box_of(ring, ring->entered);
    fu_row factor, flat, other, contrast;
    box_law law;
    find_box_law(s, ring->steps, &law);
    EACH_STREAM(i) {
        int32_t count = visits_to(s, box, i);
        float visits = (float)count, trust = season[FU_TRUST][i], used;
        float usual = usual_events(box, FU_LONG_VISITS, count, simpler[i], &law, i, &used);
        contrast[i] = contrast_of(usual, simpler[i], used, &law, i);
        float share = choice(count > 1, share_of(contrast[i], trust, CERTAIN), 0);
        float events = blended(usual, simpler[i], share, visits);
        /* The latest visit may be right if the others are few, or if it sides with the shorter
         * seasons, which learn a change sooner. */
        float latest = events_in(box, FU_FIRST_VISIT, &law, i);
        latest = choice(count < FU_LONG_VISITS, latest, median_of_3(latest, usual, simpler[i]));
        share = share_of(contrast_of(latest, simpler[i], visits, &law, i), trust, PLAUSIBLE);
        other[i] = blended(latest, simpler[i], choice(count > 0, share, 0), visits) / events;
        factor[i] = events / simpler[i];
        flat[i] = simpler[i] / law.level[i];
    }
    memcpy(season[FU_FACTOR], factor, sizeof factor), memcpy(season[FU_OTHER], other, sizeof other);
    memcpy(season[FU_FLAT], flat, sizeof flat);
    memcpy(season[FU_CONTRAST], contrast, sizeof contrast);
}

FU_INLINE void put_if(int32_t condition, uint16_t *place, int32_t value) {
    *place = (uint16_t)either_of(condition, value, *place);
}

/* Writes which streams made a visit. A long incident makes none, so it spoils at most one. */
FU_INLINE void record_visit(fu_row *s, fu_row *season, const fu_ring *ring, int kept,
                            int32_t *__restrict visited) {
    fu_box_row *__restrict box = box_of(ring, ring->left);
    const float oldest = SPOILT_TURN * ring->steps * (float)ring->size;
    const float gain = 1 / most_of((float)ring->size, TRUST_BOXES);
    fu_row trust;
    EACH_STREAM(i) visited[i] = (season[FU_EXPOSURE][i] > 0) & (s[FU_AGE][i] <= oldest);
    for (int row = FU_FIRST_VISIT + kept - 1; row > FU_FIRST_VISIT; row--)
        EACH_STREAM(i) put_if(visited[i], &box[row][i], box[row - 1][i]);
    EACH_STREAM(i) {
        float rate = season[FU_EVENTS][i] / (season[FU_EXPOSURE][i] + TINY);
        int32_t visits = visits_to(s, box, i), tag = 8 * (int32_t)s[FU_GENERATION][i] + visits;
        put_if(visited[i], &box[FU_FIRST_VISIT][i], packed(rate / (s[FU_SLOW_SCALE][i] + TINY)));
        put_if(visited[i], &box[FU_TAG][i], tag + (visits < kept));
        float change = within(season[FU_CONTRAST][i], TINY, CERTAIN) - season[FU_TRUST][i];
        trust[i] = season[FU_TRUST][i] + choice(visited[i] & (visits > 0), gain * change, 0);
    }
    memcpy(season[FU_TRUST], trust, sizeof trust);
}

/* Sets the box's forecast and roughness after a visit, and moves the slow scale. */
FU_INLINE void summarise_short_box(fu_row *__restrict s, const fu_ring *ring,
                                   const int32_t *__restrict visited) {
    fu_box_row *__restrict box = box_of(ring, ring->left);
    fu_row *season = season_of(s, 0);
    const float steps = ring->steps, turn = 1 / (float)ring->size;
    box_law law;
    find_box_law(s, steps, &law);
    EACH_STREAM(i) {
        int32_t visits = visits_to(s, box, i);
        float used;
        float usual = usual_events(box, FU_SHORT_VISITS, visits, law.level[i], &law, i, &used);
        put_if(visited[i], &box[FU_USUAL][i], packed(usual / law.unit[i]));
    }
    if (steps > 1) EACH_STREAM(i) {
        /* The relative variance of the visit's rates, less a generous share for Poisson's. */
        float events = season[FU_EVENTS][i], inverse = 1 / (events + TINY);
        float variance = s[FU_SQUARES][i] * inverse * season[FU_EXPOSURE][i] * inverse - 1;
        int32_t code = roughness_code(choice(events > 0, variance - CLIP * steps * inverse, 0));
        int32_t earlier = either_of(visits_to(s, box, i) > 1, box[FU_ROUGH][i], 0);
        put_if(visited[i], &box[FU_ROUGH][i], earlier << 4 | code);
    }
    EACH_STREAM(i) {
        float lag = s[FU_SCALE][i] - s[FU_SLOW_SCALE][i];
        s[FU_SLOW_SCALE][i] += choice(visited[i], turn * (1 / SCALE_TURNS) * lag, 0);
        s[FU_SQUARES][i] = 0;
    }
}

/* The level becomes the mean of the shortest season, wherever the past happened to put it. */
FU_INLINE void centre_level(fu_row *s, const fu_ring *ring, const int32_t *visited) {
    fu_row total = {0};
    box_law law;
    find_box_law(s, ring->steps, &law);
    for (int box = 0; box < ring->size; box++) {
        short_forecast part;
        forecast_short(s, box_of(ring, box), &law, &part);
        EACH_STREAM(i) total[i] += part.events[i] / law.level[i];
    }
    EACH_STREAM(i) {
        float centred = within(s[FU_LEVEL][i] * (total[i] / (float)ring->size), TINY, HUGE_RATE);
        s[FU_LEVEL][i] = choice(visited[i], centred, s[FU_LEVEL][i]);
    }
}

/* Ends the visits that end before a tick, and sets the forecasts of those that start with it. */
static void turn_rings(fu_row *s, const fu_watch *watch, const fu_ring *rings) {
    int32_t visited[FU_WATCHED];
    for (int season = 0; season < watch->seasons; season++) {
        fu_row *fields = season_of(s, season);
        if (!rings[season].turns) continue;
        record_visit(s, fields, rings + season, season ? FU_LONG_VISITS : FU_SHORT_VISITS, visited);
        if (!season) summarise_short_box(s, rings, visited);
        if (!season && rings->left == rings->size - 1) centre_level(s, rings, visited);
        EACH_STREAM(i) fields[FU_EVENTS][i] = fields[FU_EXPOSURE][i] = 0;
    }
    box_law law;
    short_forecast present;
    find_box_law(s, rings->steps, &law);
    if (rings->turns) enter_short_box(s, rings, &law, &present);
    else forecast_short(s, box_of(rings, rings->entered), &law, &present);
    for (int season = 1; season < watch->seasons; season++) {
        fu_row simpler;
        if (!rings[season].turns) continue;
        forecast_simpler(s, rings, season, &law, &present, simpler);
        enter_long_box(s, season_of(s, season), rings + season, simpler);
    }
}
