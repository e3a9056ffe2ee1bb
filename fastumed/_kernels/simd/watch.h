/* What the monitor's kernel shares with Cython: the state of a tile of streams, and its settings.
 *
 * A tile has a row of FU_WATCHED floats for each field. A new stream is all zeros. The order of the
 * fields is that of the saved file, so a change here needs a new version of that.
 */
#ifndef FASTUMED_WATCH_H
#define FASTUMED_WATCH_H

#include <stdint.h>

#define FU_WATCHED 64
#define FU_MOST_SEASONS 3

enum {
    FU_SEEN,        /* values, up to a limit */
    FU_LEVEL,       /* the rate, if there were no season */
    FU_INFORMATION, /* behind the level, in events */
    FU_TYPICAL,     /* expected count */
    FU_DISPERSION,
    FU_DRIFT,                /* the recent mean of the standardised residuals */
    FU_PERSISTENCE,          /* its variance, over that for independent residuals */
    FU_LAST, FU_BEFORE_LAST, /* counts over their expectations */
    FU_RISE, FU_FALL,        /* cumulative sums of evidence */
    FU_SPIKE_HABIT, FU_DIP_HABIT, FU_RISE_HABIT, FU_FALL_HABIT, /* added to the bars */
    /* The rest are of the open incident, and 0 if there is none. */
    FU_SIDE,              /* 1 for up and -1 for down */
    FU_AGE, FU_QUIET,     /* its values, and those since the last troubled one */
    FU_DOUBT,             /* the evidence that it goes on */
    FU_HELD, FU_DUE,      /* its recent events, and those that were expected */
    FU_PEAK, FU_PEAK_SUM, /* its most evidence in one value, and in a sum */
    FU_FIELDS
};

/* These follow for each season. A season is a ring of boxes, each with a rate. */
enum {
    FU_SCALE,                     /* the ring's own level, which multiplies its rates */
    FU_HEIGHT, FU_SLOPE, FU_BLUR, /* of the present box: 0 if it has no rate yet */
    FU_TRUST,                     /* the ring's share of the expectation */
    FU_EVENTS, FU_EXPOSURE,       /* in the present box so far */
    FU_SEASON_FIELDS
};

/* These are needed only between boxes, and are kept before the ring's rates. */
enum {
    FU_VISITS,                 /* how often the ring has come round, up to a limit */
    FU_SCALE_INFORMATION,      /* behind its scale */
    FU_ERROR,                  /* the relative variance of its forecast of a box */
    FU_AGREEMENT, FU_CONTRAST, /* the two sums of the regression that gives its trust */
    FU_RING_FIELDS
};

enum { FU_SPIKE = 1, FU_DIP, FU_RISING, FU_FALLING, FU_CLOSED = 8 };

typedef float fu_row[FU_WATCHED];

/* The level forgets `forgetting` a step, or `growth` for each root of a value's information. */
typedef struct {
    float bar, forgetting, growth, habit_decay, quiet, patience;
    int seasons;
    float period; /* of the shortest season, in steps, or 0 to forget none of the spreads */
} fu_watch;

/* One tick of a tile. The counts, exposures and offsets go in. An absent count is NaN. */
typedef struct {
    fu_row count, exposure;
    fu_row rate, mean, dispersion, score;
    int32_t found[FU_WATCHED]; /* the kind of an incident that opened, plus FU_CLOSED if one did */
    float offsets[FU_MOST_SEASONS]; /* where the tick lies in each season's box, from -1/2 to 1/2 */
    /* Meanwhile the next tile is fetched, and the last one stored in its place. Either may be 0. */
    uintptr_t next;
    const float *last;
    float *place;
} fu_tick;

/* The passage of a tile from one box of a ring to another. `rates` are those of the box that is
 * left, and then of the new one between its two neighbours. */
typedef struct {
    float *fields[FU_RING_FIELDS], *rates[4];
    float boxes, steps; /* in the ring, and in a box */
    int season;
} fu_passage;

#endif
