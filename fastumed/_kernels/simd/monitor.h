/* The monitor's step, for a tile of streams. docs/explanations/monitor.md gives the method, and
 * tests/monitor/slow.py the same in plain Python. A factor of 0 or 1, such as `present`, takes the
 * place of a branch.
 */
#include "constants.h"

#define AS_FLOAT(name, value, kind, reason) FU_MAY_BE_UNUSED static const float name = (float)value;
FU_CONSTANTS(AS_FLOAT)

#include "lanes.h"

#include "distribution.h"
#include "rings.h"
#include "visits.h"

#include "incidents.h"
#include "learning.h"

FU_INLINE void read_values(fu_row *__restrict s, const fu_tick *__restrict tick,
                           working *__restrict w, const fu_watch *watch) {
    const float high = bits_float((int32_t)(tick->time >> 32));
    const float low = bits_float((int32_t)tick->time), least = watch->zeros_are_absent ? TINY : 0;
    EACH_STREAM(i) {
        int exposed = tick->exposure[i] > 0, present = (tick->count[i] >= 0) & exposed;
        int seen = present & (tick->count[i] >= least);
        float unseen = s[FU_UNSEEN][i];
        w->present[i] = w->calm[i] = yes(present), w->side[i] = s[FU_SIDE][i];
        w->x[i] = choice(present, least_of(fabsf(tick->count[i]), LARGEST_COUNT), 0);
        w->e[i] = choice(exposed, tick->exposure[i], 1);
        s[FU_UNSEEN][i] = choice(seen, 1, unseen + choice(unseen > 0, tick->elapsed, 0));
        s[FU_SEEN_AT_HIGH][i] = choice(seen, high, s[FU_SEEN_AT_HIGH][i]);
        s[FU_SEEN_AT_LOW][i] = choice(seen, low, s[FU_SEEN_AT_LOW][i]);
    }
}

/* The forecast over the level, a second one over the first, and the relative variance that comes
 * from not knowing the shape within a box of a longer season. */
typedef struct {
    fu_row factor, other, error;
} forecast;

FU_INLINE void find_forecast(fu_row *__restrict s, int seasons, float offset,
                             forecast *__restrict f, working *__restrict w) {
    if (!seasons) EACH_STREAM(i) {
        f->factor[i] = f->other[i] = w->trough[i] = 1, f->error[i] = w->roughness[i] = 0;
    }
    if (seasons) EACH_STREAM(i) {
        f->factor[i] = (1 + s[FU_SLOPE][i] * offset) * season_of(s, 0)[FU_FACTOR][i];
        f->other[i] = season_of(s, 0)[FU_OTHER][i], f->error[i] = 0;
        w->roughness[i] = s[FU_ROUGHNESS][i], w->trough[i] = s[FU_TROUGH][i];
    }
    for (int season = 1; season < seasons; season++) EACH_STREAM(i) {
        /* The more a box differs from the shorter seasons, the less their shape within it holds.
         * On a day when the shop is shut, its opening time leaves no step at all. */
        fu_row *fields = season_of(s, season);
        float factor = fields[FU_FACTOR][i], shorter = f->factor[i];
        float flat = choice(fields[FU_FLAT][i] > 0, fields[FU_FLAT][i], shorter);
        shorter = choice((factor > UNLIKE) | (factor * UNLIKE < 1), flat, shorter);
        float error = least_of(SHAPE_ERROR * fabsf(factor - 1), 1);
        f->error[i] += squared(error * least_of((shorter - flat) / (flat + TINY), 1));
        f->factor[i] = least_of(shorter * factor, HUGE_RATE);
        f->other[i] = least_of(f->other[i] * fields[FU_OTHER][i], HUGE_RATE);
    }
}

/* From here on, counts and exposures are in events of `w->size`, which leaves rates as they are.
 * The exposure is taken for a number of trials only if no count has passed it for a week. The
 * counts may vary as Poisson's all the same, so the dispersion then takes over that variance. */
FU_INLINE void divide_events(fu_row *__restrict s, const forecast *__restrict f,
                             working *__restrict w, float week) {
    EACH_STREAM(i) {
        float unbounded = s[FU_UNBOUNDED][i], x = w->x[i], e = w->e[i], inverse = 1 / e;
        float size = size_of_event(s[FU_LEVEL][i], f->factor[i], inverse);
        float left = choice(x > e, week, most_of(unbounded - w->present[i], 0));
        float handed = choice((unbounded > 0) & (left == 0), (1 - size) * inverse, 0);
        FU_UNROLLED for (int field = FU_DISPERSION; field <= FU_LOW_DISPERSION; field++)
            s[field][i] += handed;
        s[FU_UNBOUNDED][i] = left, size = choice(unbounded > 0, 1, size);
        w->size[i] = size, w->e[i] = e * inverse_of_power(size);
        w->x[i] = least_of(x * inverse_of_power(size), LARGEST_COUNT);
    }
}

/* Several means are plausible: both forecasts, and those times the recent ratio of counts to
 * forecasts. In an incident that ratio is the trouble itself, and the second forecast may be too.
 * Then only the first counts, and the wander widens its distribution. */
FU_INLINE void find_distributions(fu_row *__restrict s, const forecast *__restrict f,
                                  working *__restrict w, fu_tick *__restrict tick) {
    EACH_STREAM(i) {
        int is_open = s[FU_SIDE][i] != 0;
        float expected = tick->expected[i] = as_mean(w->e[i] * (s[FU_LEVEL][i] * f->factor[i]));
        float other = choice(is_open, expected, as_mean(expected * f->other[i]));
        float least = most_of(least_of(expected, other) * w->trough[i], LEAST_MEAN);
        float most = most_of(expected, other);
        /* The recent ratio counts as far as the stream is known to wander, as Kalman's would. */
        float wander = most_of(s[FU_WANDER][i], 0);
        float gap = s[FU_RECENT_COUNT][i] - s[FU_RECENT_MEAN][i];
        float ratio = 1 + gap * wander / (s[FU_RECENT_MEAN][i] * wander + 0.5f);
        w->mean[i] = within(w->x[i], least, most), w->local[i] = as_mean(w->mean[i] * ratio);
        w->sure[i] = squared(squared(least / most));
        ratio = choice(is_open, 1, ratio);
        w->top[i] = most * most_of(ratio, 1), w->bottom[i] = as_mean(least * least_of(ratio, 1));

        /* The variance is widened by its own error, and by the level's. */
        float typical = w->typical[i] = typical_beside(s, i, most);
        float noise = 1 / (most_of(typical, most) + 1), youth = YOUTH / (s[FU_LEARNT][i] + 1);
        float shared = noise * youth + 1 / (s[FU_INFORMATION][i] + 0.5f) + f->error[i];
        shared += choice(is_open, wander, 0) + LEAST_DISPERSION * squared(w->size[i]);
        float dispersion = dispersion_of(s, i), low_dispersion = low_dispersion_of(s, i, noise);
        variance_terms high = terms_of(s, i, typical, dispersion);
        variance_terms low = terms_of(s, i, typical, low_dispersion);
        w->linear[UP][i] = high.linear, w->linear[DOWN][i] = low.linear;
        w->square[UP][i] = high.square + dispersion * youth + shared + w->roughness[i];
        w->square[DOWN][i] = low.square + low_dispersion * youth + shared;
    }
}

/* They lie outside every plausible mean, by at least the least effects. */
FU_INLINE void find_limits(fu_row *__restrict s, working *__restrict w, const fu_watch *watch,
                           fu_tick *__restrict tick) {
    const float threshold = watch->value_threshold, week = watch->week;
    const float change = watch->min_change, excess = watch->min_excess;
    /* A fine step raises the threshold for the bursts of busy streams, not for Poisson's skew. */
    const float of_rare_events = (threshold - watch->threshold) * skew_of(1);
    EACH_STREAM(i) {
        float top = w->top[i], spread = spread_at(w, UP, top, i), habit = 1 + s[FU_HABIT_UP][i];
        float high = upper_limit(top, spread, threshold * habit) - of_rare_events * habit;
        float least = most_of(change * top, excess * inverse_of_power(w->size[i]));
        w->usual_high[i] = tick->high[i] = most_of(high, top + least);
        /* A value that would pass the limit but for the habit shows that this still holds. */
        float over = w->x[i] - top - threshold * skew_of(spread) + of_rare_events;
        int renews = (over > 0) & (over * over > 2 * threshold * top * spread);
        float left = most_of(s[FU_HABIT_LEFT][i] - w->present[i], 0);
        s[FU_HABIT_LEFT][i] = choice(renews, week, left);
    }
    const float of_zero = watch->threshold;
    EACH_STREAM(i) {
        float bottom = w->bottom[i], spread = spread_at(w, DOWN, bottom, i);
        float habit = 1 + s[FU_HABIT_DOWN][i], low = lower_limit(bottom, spread, threshold * habit);
        low = most_of(low, choice(is_zero_trouble(bottom, spread, of_zero * habit), 0.5f, 0));
        float least = most_of(change * bottom, excess * inverse_of_power(w->size[i]));
        tick->low[i] = least_of(low, most_of(bottom - least, 0));
    }
}

/* The one-sided cumulative sum, or CUSUM (SAS/QC 14.2 User's Guide, "The CUSUM Procedure"). A value
 * adds its distance past the middle of the shift that is sought, times a slope that allows for its
 * skew and makes it about a log-likelihood ratio. One signed sum serves both sides, as a rise and a
 * fall cannot go on at once. */
FU_INLINE void add_to_sum(fu_row *__restrict s, const working *__restrict w,
                          const fu_watch *watch) {
    const float threshold = watch->threshold;
    const float least_shift = squared(least_of(2 * watch->min_change, LARGEST_COUNT));
    const float lasts = least_of(WANDER_VALUES, watch->week);
    fu_row ups, downs;
    EACH_STREAM(i) {
        float x = w->x[i], mean = w->mean[i], wander = most_of(s[FU_WANDER][i], 0);
        float least = most_of(squared(WANDER_SHIFT) * wander, least_shift);
        float of_wander = lasts * wander * mean, unit = squared(SHIFT) / mean;

        float spread = spread_at(w, DOWN, mean, i), skew = skew_of(spread);
        spread += of_wander;
        float down = least_of(sqrtf(most_of(unit * spread, least)), LARGEST_FALL);
        down *= (mean - x) / spread - 0.5f * mean * down / (spread + skew * down);
        /* No wander explains a zero, so that gives at least this, under half of its evidence. */
        downs[i] = choice(x > 0, down, most_of(down, mean / (spread + 1)));

        spread = spread_at(w, UP, mean, i), skew = skew_of(spread), spread += of_wander;
        /* An open rise looks for half its own size, so that it ends even where events are rare. */
        float ratio = least_of(s[FU_HELD][i] / (s[FU_DUE][i] + TINY), LARGEST_COUNT);
        float up = most_of(sqrtf(most_of(unit * spread, least)), (ratio - 1) / 2);
        ups[i] = up / (spread + skew * up) * (x - mean * (1 + up / 2));
    }
    EACH_STREAM(i) {
        /* One value may not undo a sum, any more than make one. */
        float mean = w->mean[i], sum = s[FU_SUM][i];
        float largest_fall = choice(mean > LEAST_MEAN, LARGEST_STEP, 0);
        float rise = most_of(sum, 0) + about_zero(ups[i], threshold, LARGEST_STEP);
        float fall = most_of(-sum, 0) + about_zero(downs[i], threshold, largest_fall);
        rise = within(rise, 0, threshold * (1 + s[FU_HABIT_UP][i]) + LARGEST_STEP);
        fall = within(fall, 0, threshold * (1 + s[FU_HABIT_DOWN][i]) + LARGEST_STEP);
        /* Bursts can keep a rise going under a habit, so a fall's usual step takes the sum. */
        int falls = fall > least_of(rise, squared(SHIFT) / 2);
        float next = choice(w->present[i] > 0, choice(falls, -fall, rise), sum);
        float kept = yes((next * sum > 0) | (w->present[i] == 0));
        float size = w->present[i] * w->size[i];
        s[FU_SUM][i] = next;
        s[FU_RUN_EXCESS][i] = kept * s[FU_RUN_EXCESS][i] + size * (w->x[i] - mean);
        s[FU_RUN_MEAN][i] = kept * s[FU_RUN_MEAN][i] + size * mean;
    }
}

/* Opens, follows and closes incidents. Returns whether there is any news of them. */
FU_INLINE int32_t find_incidents(fu_row *s, working *w, const fu_watch *watch, fu_tick *tick) {
    const float threshold = watch->threshold, expire = watch->expire;
    int32_t needs_care[FU_WATCHED], any_care = 0, any_news = 0;
    EACH_STREAM(i) {
        int alarms = (w->x[i] > tick->high[i]) | (w->x[i] < tick->low[i]);
        alarms |= fabsf(s[FU_SUM][i]) >= threshold;
        FU_UNROLLED for (int week = FU_LEVEL_1; week <= FU_LEVEL_4; week++)
            alarms |= has_drifted_from(s, week, i);
        int unsettled = (s[FU_SIDE][i] != 0) | (s[FU_SEEN][i] < WARM_UP);
        needs_care[i] = ((w->present[i] > 0) & alarms) | unsettled | (s[FU_UNSEEN][i] > expire);
        any_care |= needs_care[i], tick->news[i] = 0;
    }
    for (int first = 0; any_care && first < FU_WATCHED; first += 32) {
        uint32_t waiting = 0;
        FU_LOOP for (int i = 0; i < 32; i++) waiting |= (uint32_t)needs_care[first + i] << i;
        for (; waiting; waiting &= waiting - 1) {
            int i = first + fu_lowest_bit(waiting);
            take_care(s, w, watch, tick, i);
            any_news |= tick->news[i];
        }
    }
    EACH_STREAM(i) {
        tick->expected[i] *= w->size[i], tick->low[i] *= w->size[i], tick->high[i] *= w->size[i];
    }
    return any_news;
}

/* Does an eighth of the traffic, so that memory works while the arithmetic does. */
FU_INLINE void move_part(const fu_tick *tick, int seasons, size_t part) {
    size_t lines = (size_t)fu_rows_of_tile(seasons) * FU_WATCHED / 16;
    size_t from = lines * part / 8 * 16, to = lines * (part + 1) / 8 * 16;
    if (tick->next)
        for (size_t at = from; at < to; at += 16) fu_prefetch(tick->next + at * sizeof(float));
    if (tick->last) fu_store_far(tick->place + from, tick->last + from, to - from);
}

/* Scores one value of each stream, and learns from it. Returns whether there is any news. */
static int32_t watch_tick(fu_row *s, const fu_watch *watch, fu_tick *tick) {
    working w;
    forecast f;
    lesson l;
    move_part(tick, watch->seasons, 0);
    for (int week = 0; week < tick->weeks; week++) start_week(s, watch);
    read_values(s, tick, &w, watch);
    find_forecast(s, watch->seasons, tick->offset, &f, &w);
    divide_events(s, &f, &w, watch->week);
    move_part(tick, watch->seasons, 1);
    find_distributions(s, &f, &w, tick);
    move_part(tick, watch->seasons, 2);
    find_limits(s, &w, watch, tick);
    move_part(tick, watch->seasons, 3);
    add_to_sum(s, &w, watch);
    move_part(tick, watch->seasons, 4);
    int32_t any_news = find_incidents(s, &w, watch, tick);
    fade_habits(s, &w, watch->habit_decay);
    weigh_lesson(s, &w, f.error, watch, &l);
    move_part(tick, watch->seasons, 5);
    learn_dispersion(s, &w, f.error, &l, watch);
    move_part(tick, watch->seasons, 6);
    learn_wander(s, &w, &l, watch);
    move_part(tick, watch->seasons, 7);
    learn_level(s, &w, &l, watch);
    add_to_box(s, &w, watch);
    return any_news;
}
