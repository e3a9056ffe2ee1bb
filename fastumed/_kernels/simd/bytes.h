/* Filling a tile's bytes straight from the input, for medians under 254. A tile of
 * words is four times the size, and so slower to transpose and to keep in the cache. */

#define ABSENT_BYTE (FU_FULL_BYTE + 1)

FU_INLINE bytes encoded(int value) { return splat_bytes((uint8_t)(value ^ BIAS)); }

FU_INLINE bytes saturated(const vec row[4]) {
    return least_bytes(to_bytes(row[0], row[1], row[2], row[3]), encoded(FU_FULL_BYTE));
}

/* Returns whether no value is negative. */
#define PACK_NARROW(name, type)                                               \
    static int name(const type *in, int is_signed, ptrdiff_t rows, bytes *out, ptrdiff_t step, \
                    fu_ahead *shared) {                                       \
        fu_ahead ahead = *shared;                                             \
        type seen = 0;                                                        \
        for (ptrdiff_t j = 0; j < rows; j++) {                                \
            uint8_t *__restrict row = (uint8_t *)(out + j * step);            \
            FU_LOOP for (int i = 0; i < WIDTH; i++) {                         \
                type value = in[j * WIDTH + i], full = FU_FULL_BYTE;          \
                value = value < full ? value : full;                          \
                row[i] = (uint8_t)(value ^ BIAS);                             \
            }                                                                 \
            if (j % 4 == 0) prefetch_next(&ahead, (LANES * (int)sizeof(type) + 7) / 8); \
        }                                                                     \
        if (is_signed)                                                        \
            for (ptrdiff_t i = 0; i < rows * WIDTH; i++) seen |= in[i];       \
        *shared = ahead;                                                      \
        return !(seen >> (8 * sizeof seen - 1));                              \
    }

PACK_NARROW(pack_singles, uint8_t)
PACK_NARROW(pack_halves, uint16_t)

/* Returns whether every value is small, and so whether `out` is right. */
static int pack_small_pairs(const int32_t *in, ptrdiff_t rows, bytes *out, ptrdiff_t step,
                            fu_ahead *shared) {
    fu_ahead ahead = *shared;
    vec seen = splat(0);
    for (ptrdiff_t j = 0; j < rows; j++, in += 2 * WIDTH) {
        vec row[4];
        EACH_QUARTER(q) {
            vec a = load(in + 2 * q * LANES), b = load(in + (2 * q + 1) * LANES);
            seen = either(seen, either(a, b));
            row[q] = even_lanes(a, b);
        }
        out[j * step] = saturated(row);
        prefetch_next(&ahead, (LANES + 4) / 6);
    }
    *shared = ahead;
    return pairs_are_small(seen);
}

/* Returns whether every value is small and whole. Adding 2**52 leaves those in the low bits. */
static int pack_small_doubles(const double *in, ptrdiff_t rows, bytes *out, ptrdiff_t step,
                              fu_ahead *ahead) {
    enum { AT_ONCE = 256 / WIDTH };
    uint64_t changed = 0;
    int32_t pairs[2 * AT_ONCE * WIDTH];
    for (ptrdiff_t j = 0; j < rows; j += AT_ONCE, in += AT_ONCE * WIDTH) {
        ptrdiff_t count = rows - j < AT_ONCE ? rows - j : AT_ONCE;
        for (ptrdiff_t i = 0; i < count * WIDTH; i++) {
            double shifted = in[i] + 0x1p52, error = (shifted - 0x1p52) - in[i];
            uint64_t whole, error_bits;
            memcpy(&whole, &shifted, sizeof whole);
            memcpy(&error_bits, &error, sizeof error);
            whole ^= 0x4330000000000000; /* the bits of 2**52 */
            memcpy(pairs + 2 * i, &whole, sizeof whole);
            changed |= error_bits;
        }
        if (!pack_small_pairs(pairs, count, out + j * step, step, ahead)) return 0;
    }
    return !changed;
}

/* Returns the bits seen. */
static vec pack_words(const int32_t *in, ptrdiff_t rows, bytes *out, ptrdiff_t step,
                      fu_ahead *shared) {
    fu_ahead ahead = *shared;
    vec seen = splat(0);
    for (ptrdiff_t j = 0; j < rows; j++, in += WIDTH) {
        vec row[4];
        EACH_QUARTER(q) row[q] = load(in + q * LANES), seen = either(seen, row[q]);
        out[j * step] = saturated(row);
        prefetch_next(&ahead, (LANES + 4) / 6);
    }
    *shared = ahead;
    return seen;
}

static void pack_absent(const int32_t *in, ptrdiff_t rows, bytes *out, ptrdiff_t step) {
    for (ptrdiff_t j = 0; j < rows; j++, in += WIDTH) {
        vec row[4];
        EACH_QUARTER(q) row[q] = shift_down(load(in + q * LANES), 30);
        bytes absent = to_bytes(row[0], row[1], row[2], row[3]);
        out[j * step] = bump_bytes(out[j * step], encoded(0), absent);
    }
}

static void pack_mask(const uint8_t *mask, ptrdiff_t rows, bytes *out, ptrdiff_t step) {
    for (ptrdiff_t j = 0; j < rows; j++, mask += WIDTH) {
        bytes hidden = sum_bytes(load_runs((const char *)mask, 16), encoded(0));
        out[j * step] = pick_bytes(encoded(0), hidden, encoded(ABSENT_BYTE), out[j * step]);
    }
}

/* Returns whether the values were plainly counts. */
static int pack_plain(int kind, const void *values, ptrdiff_t rows, bytes *out, ptrdiff_t step,
                      fu_ahead *ahead) {
    switch (kind) {
    case FU_U8: case FU_I8: return pack_singles(values, kind == FU_I8, rows, out, step, ahead);
    case FU_U16: case FU_I16: return pack_halves(values, kind == FU_I16, rows, out, step, ahead);
    case FU_U32: case FU_I32: return !any_less(pack_words(values, rows, out, step, ahead), splat(0));
    case FU_U64: case FU_I64: return pack_small_pairs(values, rows, out, step, ahead);
    case FU_F64: return pack_small_doubles(values, rows, out, step, ahead);
    default: return 0;
    }
}

static int narrow_bytes(const fu_format *format, const void *values, const uint8_t *mask,
                        ptrdiff_t rows, void *packed, ptrdiff_t step, fu_ahead *ahead) {
    stage native, clean;
    int32_t words[STAGED];
    int size = format->itemsize, state = mask ? FU_SOME_ABSENT : FU_PLAIN;
    int clears = format->doubts_nan, plain = 1; /* as those before needed */
    for (ptrdiff_t j = 0; j < rows; j += STAGED / WIDTH) {
        ptrdiff_t taken = rows - j < STAGED / WIDTH ? rows - j : STAGED / WIDTH;
        const void *in = (const char *)values + j * WIDTH * size;
        bytes *out = (bytes *)packed + j * step;
        if (format->swapped) in = swapped(size, in, taken * WIDTH, native.u8);
        if (clears || !(plain && pack_plain(format->kind, in, taken, out, step, ahead))) {
            if (mask) in = cleared(size, in, mask + j * WIDTH, taken * WIDTH, clean.u8), clears = 1;
            plain = plain && mask && pack_plain(format->kind, in, taken, out, step, ahead);
        }
        if (!plain) {
            if (narrow_native(format->kind, in, taken * WIDTH, words, ahead)) return FU_DOUBTFUL;
            if (any_less(splat(FU_ABSENT - 1), pack_words(words, taken, out, step, ahead))) {
                if (format->doubts_nan) return FU_DOUBTFUL;
                pack_absent(words, taken, out, step), state = FU_SOME_ABSENT;
            }
        }
        if (mask) pack_mask(mask + j * WIDTH, taken, out, step);
    }
    return state;
}

/* Four rounds of interleaving transpose a square of sixteen. */
static void transpose_bytes(const void *rows, fu_tile *tile) {
    fu_ahead ahead = tile->ahead;
    ptrdiff_t length = tile->length;
    bytes *packed = (bytes *)tile->packed;
    for (ptrdiff_t j = 0; j < length; j += 16) {
        bytes square[16], zipped[16];
        FU_UNROLLED for (int i = 0; i < 16; i++) {
            square[i] = load_runs((const char *)rows + i * length + j, 16 * length);
            if (i % 4 == 0 && LANES > 4) prefetch_next(&ahead, LANES / 8);
        }
        FU_UNROLLED for (int round = 0; round < 4; round++) {
            FU_UNROLLED for (int i = 0; i < 8; i++)
                zip_bytes(square[i], square[i + 8], zipped + 2 * i);
            FU_UNROLLED for (int i = 0; i < 16; i++) square[i] = zipped[i];
            prefetch_next(&ahead, (LANES + 7) / 8);
        }
        FU_UNROLLED for (int i = 0; i < 16; i++) packed[j + i] = square[i];
    }
    tile->ahead = ahead;
}
