/* What the monitor expects of a stream, and how it learns the seasons.
 *
 * Each season's ring makes a forecast of its own. It takes the place of the simpler forecast, that
 * of the level and the shorter seasons, as far as it has proved better.
 */
#define LEAST_DISPERSION 4e-4f /* so that a change of a few percent is never an incident */
#define LEAST_INFORMATION 50.f /* events, under which a level forgets nothing */
#define MOST_VISITS 5.f        /* that a box remembers */
#define TRIFLE 0.04f           /* a difference between forecasts that earns a ring no trust */

FU_INLINE float forgetting_of(const fu_watch *watch, float information) {
    return most_of(watch->forgetting, watch->growth * sqrtf(information));
}

/* Writes each stream's rate, and what the steepness of its seasons adds to the dispersion. */
FU_INLINE void expect(fu_row *__restrict state, int seasons, const float *offsets,
                      float *__restrict rate, float *__restrict blur) {
    EACH_STREAM(i) rate[i] = state[FU_LEVEL][i], blur[i] = 0;
    for (int season = 0; season < seasons; season++) {
        fu_row *ring = state + FU_FIELDS + season * FU_SEASON_FIELDS;
        float offset = offsets[season];
        EACH_STREAM(i) {
            float own = ring[FU_SCALE][i] * (ring[FU_HEIGHT][i] + ring[FU_SLOPE][i] * offset);
            float trust = ring[FU_TRUST][i];
            rate[i] = (1 - trust) * rate[i] + trust * least_of(own, 1e30f);
            blur[i] += trust * (ring[FU_BLUR][i] - blur[i]);
        }
    }
}

/* The ratio that is near exp(step) for a small step, and the step of a ratio. */
FU_INLINE float ratio_of(float step) {
    step = about_zero(step, 1.5f, 1.5f);
    return (2 + step) / (2 - step);
}
FU_INLINE float step_of(float top, float bottom) { return 2 * (top - bottom) / (top + bottom); }

/* The rows of a passage, copied so that the compiler knows that they do not overlap. */
typedef struct {
    fu_row kept[FU_RING_FIELDS], rates[4], simpler, smoothing;
} crossing;

FU_INLINE void leave_box(fu_row *__restrict s, fu_row *__restrict ring, crossing *__restrict c,
                         const fu_watch *watch, float boxes, float steps) {
    const float turn = 1 / boxes;
    fu_row *kept = c->kept;
    EACH_STREAM(i) {
        float events = ring[FU_EVENTS][i], exposure = ring[FU_EXPOSURE][i], rate = c->rates[0][i];
        float scale = choice(ring[FU_SCALE][i] > 0, ring[FU_SCALE][i], 1);
        /* Trouble that lasts for a quarter of the season is no part of it. */
        float brief = yes(s[FU_AGE][i] < boxes * steps / 4);
        float known = yes((exposure > 0) & (rate > 0)) * brief;
        float calm = known * yes(s[FU_SIDE][i] == 0);
        float own = within(exposure * (scale * rate), 1e-6f, 1e18f);
        float other = within(exposure * c->simpler[i], 1e-6f, 1e18f);
        float visits = kept[FU_VISITS][i], error = choice(visits > 0, kept[FU_ERROR][i], 0.1f);

        /* The ring is trusted as far as its differences from the simpler forecast come true. */
        float middle = (own + other) / 2, apart = (own - other) / middle;
        float beyond = apart - about_zero(apart, TRIFLE, TRIFLE);
        float contrast = beyond * known * middle / (middle + 10);
        float fading = 1 - known * turn / 2;
        float sway = 2 * sqrtf(error + 1 / middle) + 0.1f;
        float outcome = about_zero((events - other) / middle, sway - least_of(apart, 0),
                                   sway + most_of(apart, 0));
        float agreed = kept[FU_AGREEMENT][i] * fading + contrast * outcome;
        float contrasted = kept[FU_CONTRAST][i] * fading + contrast * apart;
        /* A box that is absurd, by the other forecast and by what it saw, voids that trust. */
        int absurd = (fabsf(apart) > 1.8f) & (fabsf(step_of(events + 0.1f, own + 0.1f)) > 1.99f);
        absurd &= rate > 0;
        kept[FU_AGREEMENT][i] = choice((contrasted > 1e-9f) & !absurd, agreed, 0);
        kept[FU_CONTRAST][i] = choice((contrasted > 1e-9f) & !absurd, contrasted, 0);

        /* The box moves by a bounded step towards what it saw, or else starts anew. */
        float earlier = own * within(visits + 0.5f, 1, MOST_VISITS);
        float prior = 1 + least_of(earlier, 3), total = own + prior;
        float limit = 3 * sqrtf(error + 1 / total);
        float step = about_zero(step_of(events + prior, total), limit, limit);
        float moved = rate * ratio_of(step * total / (own + 1 + earlier));
        float shrunk = (events + 1) / (exposure + 1 / most_of(c->simpler[i], 1e-21f));
        float first = most_of(shrunk, (events - 4) / (exposure + 1e-30f)) / scale;
        int anew = (exposure > 0) & ((rate == 0) | absurd);
        float learnt = within(choice(anew, first, moved), 1e-30f, 1e30f);
        c->rates[0][i] = choice(anew | (known > 0), learnt, rate);
        float gain = calm * most_of(most_of(2 * turn, 0.02f), 4 * turn / (visits + 8 * turn));
        float excess = step * step - own / total / total - error;
        kept[FU_ERROR][i] = within(error + least_of(gain, 0.5f) * excess, 1e-4f, 1);
        kept[FU_VISITS][i] = least_of(visits + known * turn, MOST_VISITS);

        /* So does the ring's scale, as the level does. */
        float precision = calm / (1 + error * own), information = kept[FU_SCALE_INFORMATION][i];
        float each = least_of(precision * own / steps, 1 / LEAST_DISPERSION);
        float forgetting = least_of(steps * forgetting_of(watch, each), 0.5f);
        forgetting *= calm * yes(information > LEAST_INFORMATION);
        information += precision * own - forgetting * information;
        float change = precision * total * (ratio_of(step) - 1) / (information + 2);
        ring[FU_SCALE][i] = within(scale + scale * about_zero(change, 0.8f, 1e20f), 1e-20f, 1e20f);
        kept[FU_SCALE_INFORMATION][i] = information;

        float noise = (error + 1 / (most_of(own, other) + 0.5f)) / (visits + 1);
        c->smoothing[i] = noise / (noise + 0.01f) / 3;
        ring[FU_EVENTS][i] = ring[FU_EXPOSURE][i] = 0;
    }
}

/* `wide` is 0 if a box is a single step, which needs no slope. */
FU_INLINE void enter_box(fu_row *__restrict ring, const crossing *__restrict c, float wide) {
    EACH_STREAM(i) {
        float height = c->rates[2][i], known = yes(height > 0);
        float left = known * yes(c->rates[1][i] > 0) * (height - c->rates[1][i]);
        float right = known * yes(c->rates[3][i] > 0) * (c->rates[3][i] - height);
        float steepness = 0.15f * (fabsf(left) + fabsf(right)) / (height + 1e-30f);
        ring[FU_BLUR][i] = wide * squared(least_of(steepness, 1));
        /* A noisy box leans on its neighbours, unless one is so far off that it is no noise. */
        float alike = yes(c->rates[1][i] < 30 * height) * yes(c->rates[3][i] < 30 * height);
        alike *= yes(30 * left < 29 * height) * yes(-30 * right < 29 * height);
        height += alike * c->smoothing[i] * (right - left);
        /* The lesser of the two slopes keeps a step sharp, and follows a smooth swing. */
        float slope = about_zero(left, most_of(-right, 0), most_of(right, 0));
        ring[FU_HEIGHT][i] = height, ring[FU_SLOPE][i] = wide * about_zero(slope, height, height);
        float share = c->kept[FU_AGREEMENT][i] / (c->kept[FU_CONTRAST][i] + 1e-3f);
        ring[FU_TRUST][i] = known * within((share - 0.1f) / 0.6f, 0, 1);
    }
}

static void pass_box(fu_row *state, const fu_watch *watch, const fu_passage *passage) {
    static const float centres[FU_MOST_SEASONS] = {0};
    fu_row *ring = state + FU_FIELDS + passage->season * FU_SEASON_FIELDS, blur;
    crossing c;
    expect(state, passage->season, centres, c.simpler, blur);
    for (int row = 0; row < FU_RING_FIELDS; row++)
        memcpy(c.kept[row], passage->fields[row], sizeof(fu_row));
    memcpy(c.rates[0], passage->rates[0], sizeof(fu_row));
    leave_box(state, ring, &c, watch, passage->boxes, passage->steps);
    for (int row = 0; row < FU_RING_FIELDS; row++)
        memcpy(passage->fields[row], c.kept[row], sizeof(fu_row));
    memcpy(passage->rates[0], c.rates[0], sizeof(fu_row));
    for (int row = 1; row < 4; row++) memcpy(c.rates[row], passage->rates[row], sizeof(fu_row));
    enter_box(ring, &c, yes(passage->steps > 1));
}
