/* Byte swaps and masks, around the narrowing of native values. */

#define STAGED 1024 /* values handled at a time */

typedef union {
    uint8_t u8[STAGED];
    uint16_t u16[STAGED];
    uint32_t u32[STAGED];
    uint64_t u64[STAGED];
    float f32[STAGED];
    double f64[STAGED];
} stage;

#define SWAP_BYTES(size)                                                      \
    for (ptrdiff_t i = 0; i < count * size; i += size)                        \
        FU_UNROLLED for (int j = 0; j < size; j++) out[i + j] = in[i + size - 1 - j]

static const void *swapped(int size, const uint8_t *in, ptrdiff_t count, uint8_t *__restrict out) {
    if (size == 2) SWAP_BYTES(2);
    else if (size == 4) SWAP_BYTES(4);
    else SWAP_BYTES(8);
    return out;
}

#define CLEAR_MASKED(type)                                                    \
    for (ptrdiff_t i = 0; i < count; i++) {                                   \
        type value;                                                           \
        memcpy(&value, in + i * sizeof value, sizeof value);                  \
        value &= (type)((type)0 - (mask[i] == 0));                            \
        memcpy(out + i * sizeof value, &value, sizeof value);                 \
    }

/* What lies under a mask is often no count. */
static const void *cleared(int size, const uint8_t *in, const uint8_t *mask, ptrdiff_t count,
                           uint8_t *__restrict out) {
    if (size == 1) CLEAR_MASKED(uint8_t)
    else if (size == 2) CLEAR_MASKED(uint16_t)
    else if (size == 4) CLEAR_MASKED(uint32_t)
    else CLEAR_MASKED(uint64_t)
    return out;
}

static int any_nan(const int32_t *words, ptrdiff_t count) {
    int32_t seen = 0;
    for (ptrdiff_t i = 0; i < count; i++) seen |= words[i];
    return seen == FU_ABSENT;
}

/* Up to STAGED native values. `clears` says whether that was needed for those before. */
static int narrow_masked(const fu_format *format, const void *values, const uint8_t *mask,
                         ptrdiff_t count, int32_t *__restrict out, int *clears, fu_ahead *ahead) {
    stage clean;
    for (;; *clears = 1) {
        if (*clears) values = cleared(format->itemsize, values, mask, count, clean.u8);
        if (!narrow_native(format->kind, values, count, out, ahead) &&
            !(format->doubts_nan && any_nan(out, count)))
            break;
        if (*clears) return 1;
    }
    for (ptrdiff_t i = 0; i < count; i++) out[i] |= FU_ABSENT & -(mask[i] != 0);
    return 0;
}

static int narrow(const fu_format *format, const void *values, const uint8_t *mask,
                  ptrdiff_t count, int32_t *out, fu_ahead *ahead) {
    if (!format->swapped && !mask) return narrow_native(format->kind, values, count, out, ahead);
    stage native;
    int clears = format->doubts_nan;
    for (ptrdiff_t i = 0; i < count; i += STAGED) {
        ptrdiff_t taken = count - i < STAGED ? count - i : STAGED;
        const void *in = (const char *)values + i * format->itemsize;
        if (format->swapped) in = swapped(format->itemsize, in, taken, native.u8);
        if (mask ? narrow_masked(format, in, mask + i, taken, out + i, &clears, ahead)
                 : narrow_native(format->kind, in, taken, out + i, ahead))
            return 1;
    }
    return 0;
}
