/* What the monitor's kernel shares with Cython: the state of a tile of streams, and its settings.
 *
 * A tile has a row of FU_WATCHED floats for each field, and a stream without a value so far is all
 * zeros. Saved files name their fields, so renaming or redefining one needs a new version of them.
 */
#ifndef FASTUMED_WATCH_H
#define FASTUMED_WATCH_H

#include <stddef.h>
#include <stdint.h>

#define FU_WATCHED 64
#define FU_MOST_SEASONS 3
#define FU_WEEKS_KEPT 4

#define FU_STREAM_FIELDS(X)                                                                        \
    X(SEEN)           /* values, up to the end of the warm-up */                                   \
    X(UNSEEN)         /* 1 plus the ticks since the last value, or 0 if there was none */          \
    X(SEEN_AT_HIGH)   /* the two halves of that value's time, as bits */                           \
    X(SEEN_AT_LOW)                                                                                 \
    X(PREVIOUS)       /* that value */                                                             \
    X(UNBOUNDED)      /* values for which a count over its exposure is still remembered */         \
    X(USUAL_EXPOSURE)                                                                              \
    X(LEVEL)          /* the rate, if there were no season */                                      \
    X(INFORMATION)    /* behind the level, in events */                                            \
    X(LEVEL_1)        /* the level at the start of this week and of the three before, or 0 */      \
    X(LEVEL_2)                                                                                     \
    X(LEVEL_3)                                                                                     \
    X(LEVEL_4)                                                                                     \
    X(RECENT_COUNT)   /* discounted sums of counts and of forecasts; 0 until the first event */    \
    X(RECENT_MEAN)                                                                                 \
    X(LEARNT)         /* values behind the variances */                                            \
    X(DISPERSION)     /* of a value about the recent ones */                                       \
    X(QUICK_DISPERSION)                                                                            \
    X(LOW_DISPERSION) /* the same, from only the values under the recent ones */                   \
    X(CURVATURE)      /* the share of it that grows as the mean's square */                        \
    X(WANDER)         /* the relative variance of the recent values about their forecasts */       \
    X(QUICK_WANDER)                                                                                \
    X(SUM)            /* of the evidence for a rise if positive, and for a fall if negative */     \
    X(RUN_EXCESS)     /* count less forecast, and forecast, over the values in that sum */         \
    X(RUN_MEAN)                                                                                    \
    X(HABIT_UP)       /* what is added to 1 to multiply each side's threshold */                   \
    X(HABIT_DOWN)                                                                                  \
    X(HABIT_LEFT)     /* values until the upward habit ends, unless a burst renews it */           \
    /* The rest are of the open incident, and 0 if there is none. */                               \
    X(SIDE)           /* 1 for up and -1 for down */                                               \
    X(AGE)            /* its values */                                                             \
    X(LASTING)        /* those since it last was a silence */                                      \
    X(QUIET)          /* those since the last troubled one */                                      \
    X(STREAK)         /* zeros in a row; in the warm-up, values in a row that are far off */       \
    X(HELD)           /* its recent events, and those that were expected */                        \
    X(DUE)                                                                                         \
    X(HELD_SQUARES)   /* the former, each times its ratio to the forecast */                       \
    X(SIZE)           /* the usual ratio of its troubled values to their forecasts */              \
    X(RECOVERY)       /* the evidence against that ratio, since the last of those */               \
    X(PEAK)           /* its most evidence in one value */                                         \
    X(WORST)          /* its most extreme ratio of a value to its forecast */                      \
    X(EXCESS)         /* count less forecast, since its start */

/* These follow if there is a season. A season is a ring of boxes, each with its last visits. */
#define FU_SEASONAL_FIELDS(X)                                                                      \
    X(GENERATION) /* a box with another is empty, so a stream forgets its rings at no cost */      \
    X(SCALE)      /* multiplies every visit, so that they follow the level */                      \
    X(SLOW_SCALE) /* divides each new visit, and is too slow to follow a longer season */          \
    X(VISITED)    /* 1 if the shortest season has had a visit in its present turn */               \
    X(VISITS)     /* this and the rest are of that season's present box */                         \
    X(SLOPE)                                                                                       \
    X(ROUGHNESS)  /* the relative variance of its bursts */                                        \
    X(TROUGH)     /* the rate between those, over its mean rate */                                 \
    X(SQUARES)    /* the sum of its counts' squares over their exposures, so far */                \
    X(LOWEST)     /* its least rate so far */

/* And these follow for each season. */
#define FU_SEASON_FIELDS(X)                                                                        \
    X(FACTOR)   /* by which the present box multiplies the simpler forecast */                     \
    X(FLAT)     /* the mean of the shorter seasons' factors over the box, or 0 if unknown */       \
    X(OTHER)    /* times that, a second forecast that the visits cannot rule out */                \
    X(CONTRAST) /* the box's squared distance from the simpler forecast, in standard errors */     \
    X(TRUST)    /* the mean contrast of the ring's boxes */                                        \
    X(EVENTS)   /* in the present box so far */                                                    \
    X(EXPOSURE)

#define FU_FIELD(name) FU_##name,
enum { FU_STREAM_FIELDS(FU_FIELD) FU_SEASONAL_FIELDS(FU_FIELD) FU_FIRST_SEASON };
enum { FU_SEASON_FIELDS(FU_FIELD) FU_ROWS_OF_SEASON };
enum { FU_ROWS_OF_STREAM = FU_GENERATION };

typedef float fu_row[FU_WATCHED];

/* A box has these rows of 16 bits. Its tag is 8 times the generation plus the number of visits.
 * A rate is a float without its sign and its last 15 bits, and the latest visit comes first.
 * Only the shortest season's boxes have the last three rows: the forecast that the visits give,
 * four bits for the roughness of each of the last four, and the rate between the latest bursts. */
enum { FU_SHORT_VISITS = 7, FU_LONG_VISITS = 3, FU_GENERATIONS = 8192 };
enum { FU_TAG, FU_FIRST_VISIT, FU_USUAL = FU_FIRST_VISIT + FU_SHORT_VISITS, FU_ROUGH, FU_FLOOR };
enum { FU_SHORT_BOX_ROWS = FU_FLOOR + 1, FU_LONG_BOX_ROWS = FU_FIRST_VISIT + FU_LONG_VISITS };

typedef uint16_t fu_box_row[FU_WATCHED];

/* A season, and a tile's place in it at a tick. The kernel writes only to the box it leaves. */
typedef struct {
    fu_box_row **boxes; /* where each box starts */
    ptrdiff_t row;      /* the tile's first, in each box */
    int size;           /* in boxes */
    float steps;        /* in a box */
    int left, entered;  /* the boxes of the last tick and of this one */
    int turns;          /* whether this tick starts a visit, which may be to the same box */
    int wraps;          /* whether it also starts a new turn of the ring */
} fu_ring;

/* The settings. Lengths of time are in values. */
typedef struct {
    float threshold, value_threshold; /* of the evidence in a sum, and in one value */
    float min_change, min_excess, expire;
    float memory, slow_memory, quick_memory, habit_decay, quiet, patience, silence, week;
    float unreported_side; /* whose incidents do not keep a stream from expiring, or 0 */
    int seasons;
    int visits;           /* that count in a box of the shortest season */
    int zeros_are_absent; /* whether only an event keeps a stream from expiring */
} fu_watch;

/* What a tick reports of a stream is the kind of an incident that opens, plus the outcome of one
 * that closes, plus flags for the one that is open after it or was accepted in it. */
enum { FU_SPIKE = 1, FU_DIP, FU_RISE, FU_FALL };
enum { FU_RECOVERED = 8, FU_ACCEPTED = 16, FU_REPLACED = 24 };
enum { FU_TROUBLED = 64, FU_NEW_PEAK = 128, FU_DRIFTED = 256 };

/* One tick of a tile. An absent count is NaN. */
typedef struct {
    fu_row count, exposure;
    float offset;          /* in the shortest season's box, from -1/2 to 1/2 */
    float elapsed;         /* steps since the last tick that was run */
    int weeks;             /* that have begun since then, up to FU_WEEKS_KEPT */
    int64_t time;          /* or the position, where there are no times */
    const float *newcomer; /* the fields that an expired stream takes */

    fu_row expected, low, high;
    fu_row due, score, excess; /* of a stream that has news; the first is its expected count */
    int32_t news[FU_WATCHED];

    /* Meanwhile the next tile is fetched, and the last one stored in its place. Either may be 0. */
    uintptr_t next;
    const float *last;
    float *place;
} fu_tick;

static inline int fu_rows_of_tile(int seasons) {
    return seasons ? FU_FIRST_SEASON + seasons * FU_ROWS_OF_SEASON : FU_ROWS_OF_STREAM;
}

#endif
