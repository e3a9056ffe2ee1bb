/* What the Cython kernels see of the vector code: one table of functions for
 * each instruction set. algorithm.h defines them all, over a few primitives. */
#ifndef FASTUMED_SIMD_H
#define FASTUMED_SIMD_H

#include <stddef.h>
#include <stdint.h>

#include "watch.h"

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define FU_X86 1
#elif defined(__aarch64__) || defined(_M_ARM64)
#define FU_ARM 1
#endif

/* Counts are narrowed to 32 bits. Larger ones pile up at FU_SATURATED, which a
 * float32 holds exactly and which leaves room to add 2**30 without overflow. */
#define FU_SATURATED 0x3FFFFF80
#define FU_ABSENT 0x7FFFFFFF
#define FU_MAX_WIDTH 64
#define FU_MAX_COUNTED 2048
#define FU_FEW 5 /* up to this length, trying each value beats trying each bit */
#define FU_FULL_BYTE 254 /* where bytes saturate; the next marks an absent value */
#define FU_LONGEST_BYTES 255 /* so that a count of values fits a byte too */

enum {
    FU_U8, FU_U16, FU_U32, FU_U64, FU_I8, FU_I16, FU_I32, FU_I64, FU_BOOL, FU_F32, FU_F64,
    FU_F16, FU_VECTOR_KINDS
};

enum { FU_PLAIN, FU_SOME_ABSENT, FU_SOME_SATURATED, FU_DOUBTFUL };

/* How values are stored. With `doubts_nan`, a NaN must not pass for a masked value. */
typedef struct {
    int kind, itemsize, swapped, doubts_nan;
} fu_format;

/* For each lane: its median k, and how many of its n values lie under it and at it. */
typedef struct {
    int32_t k[FU_MAX_WIDTH], below[FU_MAX_WIDTH], equal[FU_MAX_WIDTH], n[FU_MAX_WIDTH];
} fu_lanes;

/* Input to prefetch while the arithmetic runs: `lines` cache lines, in sweeps of `span`
 * bytes. A sweep goes by `step` to `last`, and the next lies `shift` further on.
 * Addresses are integers, as they may lie past the array. */
typedef struct {
    uintptr_t next, last, step, span, shift;
    ptrdiff_t lines;
} fu_ahead;

/* `length` rows of narrowed values, `pitch` apart, with a stream in each lane. */
typedef struct {
    const int32_t *words;
    void *packed; /* room for the same as bytes, starting on a cache line */
    ptrdiff_t length, pitch;
    int has_absent;
    /* Guesses carried from tile to tile: whether the medians fit a byte, and if not
     * the unit of their first digit; for a tile of bytes, how many bits they have. */
    int fits_bytes, shift, bits;
    fu_ahead ahead;
} fu_tile;

#define FU_GROUP 8 /* models that are evaluated together */
#define FU_BATCH 256
#define FU_RUN 16

/* Values, each with its own negative binomial. Pad them to a whole group with any numbers. */
typedef struct {
    double k[FU_BATCH], mean[FU_BATCH], dispersion[FU_BATCH];
} fu_points;

#define FU_DEGREE 10
#define FU_QUARTERED 4

/* The Poisson rates whose median is k run from `start` for 1 / `scale`. On -1/2 to 1/2 across them,
 * the polynomials give (P(X > k) - P(X < k)) / 2, over the rate if k is 0, and P(X = k).
 * The moments give a term's variance, and its slope in the log rate, in the rate less `piece_start`.
 * Their pieces are the cells, with the first FU_QUARTERED cut in four. */
typedef struct {
    double start, scale, piece_start, padding, polynomials[FU_DEGREE][2], moments[FU_DEGREE][2];
} fu_poisson_cell;

#define FU_EXPOSED 8 /* streams that are solved together */

/* The estimate, its variance, the dispersion and the total exposure of one stream. */
typedef struct {
    double theta, variance, dispersion, total;
} fu_exposed_fit;

/* At least one value, with exposures. */
typedef struct {
    const double *x, *e;
    ptrdiff_t n;
    fu_exposed_fit *out;
} fu_exposed;

typedef double fu_fits_row[FU_MAX_WIDTH];

/* The outward fits of some streams. The values from `low` to `high` are kept; these start as the
 * core's two quantiles. `n`, `sum` and `squares` are of the kept values less `low`, and the caller
 * renews them where a stream `is_open`. A dispersion that is not `given` is NaN there. */
typedef struct {
    fu_fits_row low, median, high, present, given, n, sum, squares;
    fu_fits_row is_open, rounds, kept, mean, dispersion;
} fu_outward;

/* The same for one stream with exposures. Its arrays have room for a multiple of four values. */
typedef struct {
    double *x, *e;
    double *kept; /* starts as each value's sqrt(x) - sqrt(rate e), and ends as 0 or 1 */
    ptrdiff_t n;
    double lower, upper; /* the core's two quantiles of those residuals */
    double typical;      /* exposure */
    double trials;       /* 1 if that is what the exposures are, and else 0 */
    double given, z;
    int is_cautious; /* whether to admit only what a fit with a few more values surely would */
    double rate;     /* starts as the median's, and ends as the fit's */
    double parameter, count; /* the dispersion or correlation, and how many values are kept */
    double exposure;         /* from which a Poisson or binomial fit would be as precise */
} fu_outward_stream;

typedef struct {
    const char *name;
    int lanes, width; /* of a vector, and of a tile */
    /* Saturate aligned, contiguous values. NaN becomes FU_ABSENT, and so does a value whose
     * byte of `mask`, which may be NULL, is not 0. Nonzero means that some value may be no
     * count, and the caller must look closer. */
    int (*narrow)(const fu_format *format, const void *values, const uint8_t *mask,
                  ptrdiff_t count, int32_t *out, fu_ahead *ahead);
    /* Turn `lanes` streams into as many lanes of a tile whose pitch is its width.
     * Both buffers need three positions of slack. */
    void (*transpose)(const int32_t *rows, ptrdiff_t length, int32_t *tile, fu_ahead *ahead);
    /* Write each lane's cell at its rank, or its median's if `ranks` is NULL.
     * An empty lane's is all 0. Returns the last state, in the order above, of any lane. */
    int (*tile_cells)(fu_tile *tile, const int32_t *ranks, fu_lanes *cells);
    /* The same three steps without words. The first saturates `rows` times `width` values
     * at 254, with 255 for the absent, and writes rows `step` apart. It returns FU_PLAIN,
     * FU_SOME_ABSENT or FU_DOUBTFUL. */
    int (*narrow_bytes)(const fu_format *format, const void *values, const uint8_t *mask,
                        ptrdiff_t rows, void *packed, ptrdiff_t step, fu_ahead *ahead);
    /* Takes `width` streams. Both buffers need fifteen positions of slack. */
    void (*transpose_bytes)(const void *rows, fu_tile *tile);
    /* Returns whether the medians are under 254, and so whether the cells are right. Unless
     * `words` is NULL they are packed there instead, in fields of up to 8 `bits`. */
    int (*byte_cells)(fu_tile *tile, int has_absent, fu_lanes *cells, uint64_t *words, int bits);
    /* How many of up to FU_MAX_COUNTED values lie under low, low + 1, ...; there
     * may be up to 254 limits. */
    void (*count_under)(const int32_t *values, ptrdiff_t count, int32_t low, int limits,
                        fu_ahead *ahead, int64_t *totals);
    /* Write P(X < k) and P(X = k), or NaN. */
    void (*masses)(fu_points *points, int count, double *below, double *at);
    /* Write P(X >= k + j), or P(X <= k + j), or NaN, for j under FU_RUN. Point i's is at
     * out[(i / FU_GROUP * FU_RUN + j) * FU_GROUP + i % FU_GROUP]. */
    void (*tail_runs)(fu_points *points, int count, int upper, double *out);
    /* Write whether each narrowed value is present, and under its `low` or over its `high`.
     * `low` may be NULL. */
    void (*flag)(const int32_t *values, const int32_t *low, const int32_t *high, ptrdiff_t count,
                 int has_absent, uint8_t *out, fu_ahead *ahead);
    /* Write each of `count` limits `length` times. `out` needs a tile's width of slack. */
    void (*repeat)(const int32_t *limits, ptrdiff_t count, ptrdiff_t length, int32_t *out,
                   fu_ahead *ahead);
    double (*sum_ramps)(const double *starts, const double *slopes, ptrdiff_t count, double at);
    /* Write each lane's number of values from `low` to `high`, and their sum less `low`. */
    void (*sum_kept)(fu_tile *tile, const int32_t *low, const int32_t *high, int32_t *counts,
                     int32_t *sums);
    /* The same for a tile of bytes, and limits under 254. */
    void (*sum_kept_bytes)(const void *packed, ptrdiff_t length, const int32_t *low,
                           const int32_t *high, int32_t *counts, int32_t *sums);
    /* Leaves an unusual stream's `out` alone. `room` holds 7 (n + 3) doubles for each stream. */
    void (*poisson_exposed)(const fu_poisson_cell *table, ptrdiff_t tabled, const fu_exposed *streams,
                            int count, double *room);
    /* Sort each lane in place, and write its median's cell. */
    void (*sort_tile)(fu_tile *tile, fu_lanes *cells);
    /* An outward fit calls the first once. Then it sums the kept values and calls the second, until
     * that returns 0. `z` is the normal quantile of the limits. */
    void (*open_cores)(fu_outward *fits, int count);
    int (*widen)(fu_outward *fits, int count, double z, int is_first);
    /* Those sums for a whole tile. Returns 0 if some limits are too wide for its integers. */
    int (*sum_outward)(fu_tile *tile, fu_outward *fits);
    void (*outward_exposed)(fu_outward_stream *stream);
    /* Raise tails from 0 to 1/2, as Student's distribution with twice `halves` degrees of freedom
     * raises the normal one's. */
    void (*thicken)(double *tails, const double *halves, int count);
    /* Take a monitor's tile through one tick. Returns whether an incident opened or closed. */
    int32_t (*watch_tick)(fu_row *state, const fu_watch *watch, fu_tick *tick);
    void (*turn_rings)(fu_row *state, const fu_watch *watch, const fu_ring *rings);
} fu_simd;

/* The instruction sets that this CPU runs, best first; NULL past the last. */
const fu_simd *fu_simd_supported(int index);

/* How many runs of memory this CPU fetches best in turns. */
int fu_runs_in_turns(void);

#endif
