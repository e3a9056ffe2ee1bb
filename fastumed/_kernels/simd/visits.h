/* How the monitor learns seasons: what it does when a visit to a box ends, and a turn of a ring. */

FU_INLINE void put_if(int32_t condition, uint16_t *place, int32_t value) {
    *place = (uint16_t)either_of(condition, value, *place);
}

/* Notes whether the shortest season's visit had a burst, and the rate between bursts if so.
 * A burst is a part of the season only in a box that often has one. Elsewhere the visit counts as
 * its forecast, as it always does in `smooth`: the events that the longer seasons take. That
 * forecast is kept between the visit's least and mean rates, so that a wrong one cannot last. */
FU_INLINE void record_bursts(fu_row *__restrict s, const fu_ring *ring, int seasons,
                             const box_model *__restrict model, const int32_t *__restrict visited,
                             float *__restrict smooth) {
    fu_box_row *__restrict box = box_of(ring, ring->left);
    fu_row *season = season_of(s, 0);
    const float steps = ring->steps;
    EACH_STREAM(i) smooth[i] = least_of(s[FU_LEVEL][i] * season[FU_EXPOSURE][i], HUGE_RATE);
    for (int each = 0; each < seasons; each++) EACH_STREAM(i) {
        smooth[i] = least_of(smooth[i] * season_of(s, each)[FU_FACTOR][i], HUGE_RATE);
    }
    EACH_STREAM(i) {
        /* The relative variance of the visit's rates, less a generous share for Poisson's. */
        float events = season[FU_EVENTS][i], exposure = season[FU_EXPOSURE][i];
        float inverse = 1 / (events + TINY);
        float variance = s[FU_SQUARES][i] * inverse * exposure * inverse - 1;
        int32_t code = roughness_code(choice(events > 0, variance - CLIP * steps * inverse, 0));
        int32_t visits = visits_to(s, box, i), earlier = either_of(visits > 0, box[FU_ROUGH][i], 0);
        put_if(visited[i], &box[FU_ROUGH][i], earlier << 4 | code);

        /* The least of several values is about a standard deviation under their mean. */
        float count = as_events(s[FU_LOWEST][i] * exposure * (1 / steps));
        float spread = model->low_linear[i] + model->low_square[i] * steps * count;
        count += (1 - 1 / steps) * sqrtf(count * spread);
        float between = count * steps / (exposure * s[FU_SLOW_SCALE][i] + TINY);
        int32_t is_rough = code >= roughness_code(LEAST_ROUGHNESS);
        put_if(visited[i] & is_rough, &box[FU_FLOOR][i], packed(between));

        float usual = within(dispersion_within(model, inverse, steps, i), 0, HUGE_RATE);
        int32_t has_burst = code >= roughness_code(LEAST_ROUGHNESS / 2 + usual);
        float without_burst = within(smooth[i], s[FU_LOWEST][i] * exposure, events);
        smooth[i] = choice(has_burst, without_burst, events);
        season[FU_EVENTS][i] = choice((s[FU_ROUGHNESS][i] == 0) & (visits > 1), smooth[i], events);
    }
}

/* Writes which streams made a visit. A long incident makes none, so it spoils at most one. */
FU_INLINE void find_visitors(fu_row *s, fu_row *season, const fu_ring *ring,
                             int32_t *__restrict visited) {
    const float turn = ring->steps * (float)ring->size;
    EACH_STREAM(i) visited[i] = (season[FU_EXPOSURE][i] > 0) & (s[FU_AGE][i] <= turn);
}

/* Puts the visit first in the box, of whose `rows` visits the latest `counted` count. */
FU_INLINE void record_visit(fu_row *s, fu_row *season, const fu_ring *ring, int rows, int counted,
                            const int32_t *__restrict visited) {
    fu_box_row *__restrict box = box_of(ring, ring->left);
    for (int row = FU_FIRST_VISIT + rows - 1; row > FU_FIRST_VISIT; row--)
        EACH_STREAM(i) put_if(visited[i], &box[row][i], box[row - 1][i]);
    EACH_STREAM(i) {
        float rate = season[FU_EVENTS][i] / (season[FU_EXPOSURE][i] + TINY);
        int32_t visits = visits_to(s, box, i) + 1, tag = 8 * (int32_t)s[FU_GENERATION][i];
        put_if(visited[i], &box[FU_FIRST_VISIT][i], packed(rate / (s[FU_SLOW_SCALE][i] + TINY)));
        put_if(visited[i], &box[FU_TAG][i], tag + (visits < counted ? visits : counted));
    }
    EACH_STREAM(i) season[FU_EVENTS][i] = season[FU_EXPOSURE][i] = 0;
}

/* Also hands the visit to the longer seasons, sets the box's forecast and moves the slow scale. */
FU_INLINE void leave_short_box(fu_row *__restrict s, const fu_watch *watch, const fu_ring *ring,
                               const box_model *__restrict model) {
    fu_box_row *__restrict box = box_of(ring, ring->left);
    fu_row *season = season_of(s, 0), smooth;
    int32_t visited[FU_WATCHED];
    find_visitors(s, season, ring, visited);
    if (ring->steps > 1) record_bursts(s, ring, watch->seasons, model, visited, smooth);
    else memcpy(smooth, season[FU_EVENTS], sizeof smooth);
    for (int longer = 1; longer < watch->seasons; longer++) EACH_STREAM(i) {
        season_of(s, longer)[FU_EVENTS][i] += smooth[i];
        season_of(s, longer)[FU_EXPOSURE][i] += season[FU_EXPOSURE][i];
    }
    record_visit(s, season, ring, FU_SHORT_VISITS, watch->visits, visited);
    EACH_STREAM(i) {
        int32_t visits = visits_to(s, box, i);
        float used;
        float usual = usual_events(box, FU_SHORT_VISITS, visits, model->level[i], model, i, &used);
        put_if(visited[i], &box[FU_USUAL][i], packed(usual / model->unit[i]));
    }
    fu_box_row *next = box_of(ring, ring->left + 1);
    EACH_STREAM(i) {
        /* Until the next box can forecast, the season's swing passes for a wander. */
        int begins = visited[i] & (s[FU_VISITS][i] == 1) & (visits_to(s, next, i) == 2);
        float most = choice(begins, LEAST_DISPERSION, MOST_WANDER);
        s[FU_WANDER][i] = least_of(s[FU_WANDER][i], most);
        s[FU_QUICK_WANDER][i] = least_of(s[FU_QUICK_WANDER][i], most);
    }
    const float gain = 1 / (SCALE_TURNS * (float)ring->size);
    EACH_STREAM(i) {
        s[FU_SLOW_SCALE][i] += choice(visited[i], gain * (s[FU_SCALE][i] - s[FU_SLOW_SCALE][i]), 0);
        s[FU_VISITED][i] = choice(visited[i], 1, s[FU_VISITED][i]), s[FU_SQUARES][i] = 0;
    }
}

/* A longer ring has too many boxes to go through at once, so its trust follows those it leaves. */
FU_INLINE void leave_long_box(fu_row *s, fu_row *season, const fu_ring *ring) {
    fu_box_row *box = box_of(ring, ring->left);
    const float gain = 1 / (float)ring->size;
    int32_t visited[FU_WATCHED];
    fu_row trust;
    find_visitors(s, season, ring, visited);
    EACH_STREAM(i) {
        float change = within(season[FU_CONTRAST][i], TINY, CERTAIN) - season[FU_TRUST][i];
        int is_tested = visited[i] & (visits_to(s, box, i) > 0);
        trust[i] = season[FU_TRUST][i] + choice(is_tested, gain * change, 0);
    }
    memcpy(season[FU_TRUST], trust, sizeof trust);
    record_visit(s, season, ring, FU_LONG_VISITS, FU_LONG_VISITS, visited);
}

/* The differences between each box's last three visits are free of the season, of the forecast's
 * errors and of all that came before. So the variances are held to little over what those show. */
FU_INLINE void bound_variances(fu_row *s, const fu_ring *ring, const box_model *model) {
    fu_row squares = {0}, poisson = {0}, unit = {0}, degrees = {0};
    for (int place = 0; place < ring->size; place++) {
        fu_box_row *box = box_of(ring, place);
        EACH_STREAM(i) {
            int32_t visits = visits_to(s, box, i);
            /* An absent visit is the mean of the others, so it adds no square. */
            float a = events_in(box, FU_FIRST_VISIT, model, i);
            float b = choice(visits > 1, events_in(box, FU_FIRST_VISIT + 1, model, i), a);
            float c = choice(visits > 2, events_in(box, FU_FIRST_VISIT + 2, model, i), (a + b) / 2);
            /* The boxes over the level weigh about alike, and a lull hardly at all. */
            float mean = (a + b + c) * (1 / 3.f), weight = 1 / (mean + model->level[i] + 1);
            float count = yes(visits > 1) + yes(visits > 2), square = squared(mean * weight);
            float sum = squared(a - mean) + squared(b - mean) + squared(c - mean);
            squares[i] += choice(visits > 1, sum * weight * weight, 0);
            poisson[i] += count * mean * weight * weight;
            unit[i] += count * square, degrees[i] += count * least_of(4 * square, 1);
        }
    }
    const float steps = ring->steps;
    EACH_STREAM(i) {
        float margin = VISIT_MARGIN * (1 + YOUTH / (degrees[i] + 1));
        float most = most_of(margin * squares[i] - poisson[i], 0) / (unit[i] + TINY);
        /* A visit is rounded to 16 bits. Over their own mean, wild visits seem too tame. */
        most = least_of(most, MOST_DISPERSION) + 0x1p-16f, most += 2 * most * most;
        most = choice((s[FU_VISITED][i] > 0) & (degrees[i] > 1), most, LARGEST_COUNT);
        /* A visit is a mean, which has less of the dispersion, and of any brief wander. */
        FU_UNROLLED for (int field = FU_DISPERSION; field <= FU_LOW_DISPERSION; field++)
            s[field][i] = least_of(s[field][i], most * steps);
        FU_UNROLLED for (int field = FU_WANDER; field <= FU_QUICK_WANDER; field++)
            s[field][i] = least_of(s[field][i], most * (1 + steps / RECENT_VALUES));
    }
}

/* The level becomes the mean of the shortest season, wherever the past happened to put it, and the
 * trust in that season becomes the mean contrast of its boxes. Amid a long incident they wait, or
 * the forecast would come to meet the trouble, and that would pass for a recovery. */
FU_INLINE void centre_level(fu_row *s, const fu_ring *ring, const box_model *model) {
    const float turn = ring->steps * (float)ring->size;
    fu_row total = {0}, contrast = {0}, boxes = {0};
    for (int box = 0; box < ring->size; box++) {
        short_forecast part;
        forecast_short(s, box_of(ring, box), model, &part);
        EACH_STREAM(i) {
            total[i] += part.events[i] / model->level[i], boxes[i] += yes(part.visits[i] > 0);
            contrast[i] += within(part.contrast[i], 0, CERTAIN);
        }
    }
    EACH_STREAM(i) {
        int visited = (s[FU_VISITED][i] > 0) & (2 * s[FU_AGE][i] <= turn);
        float centred = within(s[FU_LEVEL][i] * (total[i] / (float)ring->size), TINY, HUGE_RATE);
        float *trust = &season_of(s, 0)[FU_TRUST][i];
        s[FU_LEVEL][i] = choice(visited, centred, s[FU_LEVEL][i]);
        *trust = choice(visited, contrast[i] / most_of(boxes[i], 1), *trust), s[FU_VISITED][i] = 0;
    }
}

/* Ends the visits that end before a tick, and sets the forecasts of those that start with it. */
static void turn_rings(fu_row *s, const fu_watch *watch, const fu_ring *rings) {
    box_model model;
    short_forecast present;
    find_box_model(s, rings->steps, &model);
    if (rings->turns) leave_short_box(s, watch, rings, &model);
    if (rings->wraps) {
        bound_variances(s, rings, &model), find_box_model(s, rings->steps, &model);
        centre_level(s, rings, &model), find_box_model(s, rings->steps, &model);
    }
    if (rings->turns) enter_short_box(s, rings, &model, &present);
    else forecast_short(s, box_of(rings, rings->entered), &model, &present);
    for (int season = 1; season < watch->seasons; season++) {
        fu_row simpler;
        if (!rings[season].turns) continue;
        leave_long_box(s, season_of(s, season), rings + season);
        forecast_simpler(s, rings, season, &model, &present, simpler);
        enter_long_box(s, season_of(s, season), rings + season, simpler);
    }
}
