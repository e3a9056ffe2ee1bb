/* The sum of clip((at - start) * slope, 0, 1), in an order that no instruction set changes. */
static double sum_ramps(const double *starts, const double *slopes, ptrdiff_t count, double at) {
    double sums[8] = {0};
    ptrdiff_t i = 0;
    for (; i + 8 <= count; i += 8)
        FU_LOOP for (ptrdiff_t j = 0; j < 8; j++)
            sums[j] += lesser(greater((at - starts[i + j]) * slopes[i + j], 0), 1);
    double rest = 0;
    for (; i < count; i++) rest += lesser(greater((at - starts[i]) * slopes[i], 0), 1);
    for (int j = 0; j < 4; j++) sums[j] += sums[j + 4];
    return rest + (sums[0] + sums[2]) + (sums[1] + sums[3]);
}
