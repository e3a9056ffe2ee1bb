/* The monitor's step, for a tile of streams. docs/explanations/monitor.md gives the method, and
 * tests/monitor/slow.py the same in plain Python. A factor of 0 or 1, such as `present`, takes the
 * place of a branch.
 */
#include "constants.h"

#define AS_FLOAT(name, value, kind, reason) FU_MAY_BE_UNUSED static const float name = (float)value;
FU_CONSTANTS(AS_FLOAT)

#include "lanes.h"
#include "law.h"
#include "rings.h"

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

FU_INLINE float as_mean(float count) { return within(count, LEAST_MEAN, LARGEST_COUNT); }

/* The forecast over the level, a second one over the first, and the box's roughness. */
typedef struct {
    fu_row factor, other, roughness;
} forecast;

FU_INLINE void find_forecast(fu_row *__restrict s, int seasons, float offset,
                             forecast *__restrict f) {
    EACH_STREAM(i) f->factor[i] = f->other[i] = 1, f->roughness[i] = 0;
    if (seasons) EACH_STREAM(i) {
        f->factor[i] = (1 + s[FU_SLOPE][i] * offset) * season_of(s, 0)[FU_FACTOR][i];
        f->other[i] = season_of(s, 0)[FU_OTHER][i];
        f->roughness[i] = s[FU_ROUGHNESS][i];
    }
    for (int season = 1; season < seasons; season++) EACH_STREAM(i) {
        /* The more a box differs from the shorter seasons, the less their shape within it holds.
         * On a day when the shop is shut, its opening time leaves no step at all. */
        fu_row *fields = season_of(s, season);
        float factor = fields[FU_FACTOR][i], shorter = f->factor[i];
        float flat = choice(fields[FU_FLAT][i] > 0, fields[FU_FLAT][i], shorter);
        shorter = choice((factor > UNLIKE) | (factor * UNLIKE < 1), flat, shorter);
        float doubt = least_of(SHAPE_DOUBT * fabsf(factor - 1), 1);
        f->roughness[i] += squared(doubt * least_of((shorter - flat) / (flat + TINY), 1));
        f->factor[i] = least_of(shorter * factor, HUGE_RATE);
        f->other[i] = least_of(f->other[i] * fields[FU_OTHER][i], HUGE_RATE);
    }
}

/* Several means are plausible: both forecasts, and those times the recent ratio of counts to
 * forecasts. In an incident that ratio is the trouble itself, and the second forecast may be too.
 * Then only the first counts, and the wander widens its law. */
FU_INLINE void find_laws(fu_row *__restrict s, const forecast *__restrict f, working *__restrict w,
                         fu_tick *__restrict tick) {
    EACH_STREAM(i) {
        int is_open = s[FU_SIDE][i] != 0;
        float expected = tick->expected[i] = as_mean(w->e[i] * (s[FU_LEVEL][i] * f->factor[i]));
        float other = choice(is_open, expected, as_mean(expected * f->other[i]));
        float least = least_of(expected, other), most = most_of(expected, other);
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
        float error = most_of(s[FU_DISPERSION][i], 0) + 1 / (most_of(typical, most) + 1);
        error = error * YOUTH / (s[FU_LEARNT][i] + 1) + 1 / (s[FU_INFORMATION][i] + 0.5f);
        variance_terms terms = terms_of(s, i, typical);
        w->linear[i] = terms.linear;
        w->square[i] = terms.square + error + f->roughness[i] + choice(is_open, wander, 0);
    }
}

/* They lie outside every plausible mean, by at least the least effects. */
FU_INLINE void find_limits(fu_row *__restrict s, working *__restrict w, const fu_watch *watch,
                           fu_tick *__restrict tick) {
    const float bar = watch->value_bar, change = watch->min_change, excess = watch->min_excess;
    /* A fine step raises the bar for the bursts of busy streams, and not for Poisson's own skew. */
    const float of_rare_events = (bar - watch->bar) * skew_of(1);
    EACH_STREAM(i) {
        float top = w->top[i], spread = w->linear[i] + w->square[i] * top;
        float habit = 1 + s[FU_HABIT_UP][i];
        float high = upper_limit(top, spread, bar * habit) - of_rare_events * habit;
        w->usual_high[i] = tick->high[i] = most_of(high, top + most_of(change * top, excess));
    }
    const float bar_of_zero = watch->bar;
    EACH_STREAM(i) {
        float bottom = w->bottom[i], spread = w->linear[i] + w->square[i] * bottom;
        float habit = 1 + s[FU_HABIT_DOWN][i], low = lower_limit(bottom, spread, bar * habit);
        low = most_of(low, choice(is_zero_trouble(bottom, spread, bar_of_zero * habit), 0.5f, 0));
        tick->low[i] = least_of(low, most_of(bottom - most_of(change * bottom, excess), 0));
    }
}

/* Page's cumulative sum. A value adds its distance past the middle of the shift that is sought,
 * times a slope that by Bernstein's bound makes it a log-likelihood ratio. One signed sum serves
 * both sides, as a rise and a fall cannot go on at once. */
FU_INLINE void add_to_sum(fu_row *__restrict s, const working *__restrict w,
                          const fu_watch *watch) {
    const float bar = watch->bar, least_shift = least_of(2 * watch->min_change, LARGEST_COUNT);
    EACH_STREAM(i) {
        float x = w->x[i], mean = w->mean[i], wander = most_of(s[FU_WANDER][i], 0);
        float spread = w->linear[i] + w->square[i] * mean, skew = skew_of(spread);
        spread += WANDER_VALUES * wander * mean;
        float of_wander = least_of(squared(WANDER_SHIFT) * wander, squared(MOST_WANDER_SHIFT));
        float shift = sqrtf(most_of(squared(SHIFT) * spread / mean, of_wander));
        shift = most_of(shift, least_shift);
        /* An open rise looks for half its own size, so that it ends even where events are rare. */
        float ratio = least_of(s[FU_HELD][i] / (s[FU_DUE][i] + TINY), LARGEST_COUNT);
        float up = most_of(shift, (ratio - 1) / 2);
        up = up / (spread + skew * up) * (x - mean * (1 + up / 2));
        float down = least_of(shift, LARGEST_FALL), slope = down / spread;
        down = slope * (mean * (1 - down / (2 + 2 * skew * slope)) - x);
        /* No wander explains a zero, so that gives at least this, under half of its evidence. */
        down = choice(x > 0, down, most_of(down, mean / (spread + 1)));
        /* One value may not undo a sum, any more than make one. */
        float sum = s[FU_SUM][i], largest_fall = choice(mean > LEAST_MEAN, LARGEST_STEP, 0);
        float rise = most_of(sum, 0) + about_zero(up, bar, LARGEST_STEP);
        float fall = most_of(-sum, 0) + about_zero(down, bar, largest_fall);
        rise = within(rise, 0, bar * (1 + s[FU_HABIT_UP][i]) + LARGEST_STEP);
        fall = within(fall, 0, bar * (1 + s[FU_HABIT_DOWN][i]) + LARGEST_STEP);
        float next = choice(w->present[i] > 0, choice(rise >= fall, rise, -fall), sum);
        float kept = yes((next * sum > 0) | (w->present[i] == 0));
        s[FU_SUM][i] = next;
        s[FU_RUN_EXCESS][i] = kept * s[FU_RUN_EXCESS][i] + w->present[i] * (x - mean);
        s[FU_RUN_MEAN][i] = kept * s[FU_RUN_MEAN][i] + w->present[i] * mean;
    }
}

/* Opens, follows and closes incidents. Returns whether there is any news of them. */
FU_INLINE int32_t find_incidents(fu_row *s, working *w, const fu_watch *watch, fu_tick *tick) {
    const float bar = watch->bar, expire = watch->expire;
    int32_t needs_care[FU_WATCHED], any_care = 0, any_news = 0;
    EACH_STREAM(i) {
        int extreme = (w->x[i] > tick->high[i]) | (w->x[i] < tick->low[i]);
        int alarms = (w->present[i] > 0) & (extreme | (fabsf(s[FU_SUM][i]) >= bar));
        int unsettled = (s[FU_SIDE][i] != 0) | (s[FU_SEEN][i] < WARM_UP);
        any_care |= needs_care[i] = alarms | unsettled | (s[FU_UNSEEN][i] > expire);
        tick->news[i] = 0;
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
    read_values(s, tick, &w, watch);
    find_forecast(s, watch->seasons, tick->offset, &f);
    move_part(tick, watch->seasons, 1);
    find_laws(s, &f, &w, tick);
    move_part(tick, watch->seasons, 2);
    find_limits(s, &w, watch, tick);
    move_part(tick, watch->seasons, 3);
    add_to_sum(s, &w, watch);
    move_part(tick, watch->seasons, 4);
    int32_t any_news = find_incidents(s, &w, watch, tick);
    fade_habits(s, &w, watch->habit_decay);
    weigh_lesson(s, &w, f.roughness, watch, &l);
    move_part(tick, watch->seasons, 5);
    learn_dispersion(s, &w, f.roughness, &l, watch);
    move_part(tick, watch->seasons, 6);
    learn_wander(s, &w, &l, watch);
    move_part(tick, watch->seasons, 7);
    learn_level(s, &w, &l, watch);
    add_to_boxes(s, &w, watch);
    return any_news;
}
