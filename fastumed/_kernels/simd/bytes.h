/* Filling a tile's bytes straight from the input, for medians under 255. A tile of
 * words is four times the size, and so slower to transpose and to keep in the cache. */

#define STAGED 1024 /* values narrowed at a time */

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
        out[j * step] = to_bytes(row[0], row[1], row[2], row[3]);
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

/* Returns whether every value is present. */
static int pack_words(const int32_t *in, ptrdiff_t rows, bytes *out, ptrdiff_t step,
                      fu_ahead *shared) {
    fu_ahead ahead = *shared;
    vec seen = splat(0);
    for (ptrdiff_t j = 0; j < rows; j++, in += WIDTH) {
        vec row[4];
        EACH_QUARTER(q) row[q] = load(in + q * LANES), seen = either(seen, row[q]);
        out[j * step] = to_bytes(row[0], row[1], row[2], row[3]);
        prefetch_next(&ahead, (LANES + 4) / 6);
    }
    *shared = ahead;
    return !any_less(splat(FU_ABSENT - 1), seen);
}

static int narrow_bytes(int kind, int itemsize, const void *values, ptrdiff_t rows, void *packed,
                        ptrdiff_t step, fu_ahead *ahead) {
    int32_t words[STAGED];
    bytes *out = (bytes *)packed;
    int pairs = kind == FU_U64 || kind == FU_I64;
    if (pairs && pack_small_pairs((const int32_t *)values, rows, out, step, ahead)) return 0;
    if (kind == FU_F64 && pack_small_doubles((const double *)values, rows, out, step, ahead))
        return 0;
    for (ptrdiff_t j = 0; j < rows; j += STAGED / WIDTH) {
        ptrdiff_t count = rows - j < STAGED / WIDTH ? rows - j : STAGED / WIDTH;
        if (narrow(kind, (const char *)values + j * WIDTH * itemsize, count * WIDTH, words, ahead) ||
            !pack_words(words, count, out + j * step, step, ahead))
            return 1;
    }
    return 0;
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
