/* The sum of clip((at - start) * slope, 0, 1), in an order that no instruction set changes. */
FU_INLINE double ramps_with(const double *starts, const double *slopes, ptrdiff_t count, double at) {
    double sums[16] = {0}, rest = 0;
    ptrdiff_t i = 0;
    for (; i + 16 <= count; i += 16)
        FU_LOOP for (ptrdiff_t j = 0; j < 16; j++)
            sums[j] += lesser(greater((at - starts[i + j]) * (slopes ? slopes[i + j] : 1), 0), 1);
    for (; i < count; i++) rest += lesser(greater((at - starts[i]) * (slopes ? slopes[i] : 1), 0), 1);
    if (count < 16) return rest;
    for (int j = 0; j < 4; j++) sums[j] = (sums[j] + sums[j + 8]) + (sums[j + 4] + sums[j + 12]);
    return rest + (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* `slopes` may be NULL, for slopes of 1. */
static double sum_ramps(const double *starts, const double *slopes, ptrdiff_t count, double at) {
    return slopes ? ramps_with(starts, slopes, count, at) : ramps_with(starts, NULL, count, at);
}
