/* The three vector loops that every kernel is made of. This file is included once for each
 * instruction set, with LANES (doubles in a register), TARGET and NAMED defined. */

typedef double NAMED(vec) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define vec NAMED(vec)
#define AT(pointer, k) (((vec *)(pointer))[k])

/* out[j] = sum over t of weight[t] * x[t][j].  out may be one of the x. */
TARGET static void NAMED(mix)(double *out, idx n, int terms, const double *weight,
                              const double *const *x) {
    idx j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES) { /* four sums at once hide the FMA's latency */
        vec sum[4] = {{0}};
        for (int t = 0; t < terms; t++)
            for (int k = 0; k < 4; k++) sum[k] += weight[t] * AT(x[t] + j, k);
        for (int k = 0; k < 4; k++) AT(out + j, k) = sum[k];
    }
    for (; j + LANES <= n; j += LANES) {
        vec sum = {0};
        for (int t = 0; t < terms; t++) sum += weight[t] * AT(x[t] + j, 0);
        AT(out + j, 0) = sum;
    }
    for (; j < n; j++) {
        double sum = 0;
        for (int t = 0; t < terms; t++) sum += weight[t] * x[t][j];
        out[j] = sum;
    }
}

/* out[j] += sum over t of diagonal[t][j] * x[t][j] */
TARGET static void NAMED(add_products)(double *out, idx n, int terms,
                                       const double *const *diagonal, const double *const *x) {
    idx j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES) {
        vec sum[4] = {AT(out + j, 0), AT(out + j, 1), AT(out + j, 2), AT(out + j, 3)};
        for (int t = 0; t < terms; t++)
            for (int k = 0; k < 4; k++) sum[k] += AT(diagonal[t] + j, k) * AT(x[t] + j, k);
        for (int k = 0; k < 4; k++) AT(out + j, k) = sum[k];
    }
    for (; j + LANES <= n; j += LANES) {
        vec sum = AT(out + j, 0);
        for (int t = 0; t < terms; t++) sum += AT(diagonal[t] + j, 0) * AT(x[t] + j, 0);
        AT(out + j, 0) = sum;
    }
    for (; j < n; j++)
        for (int t = 0; t < terms; t++) out[j] += diagonal[t][j] * x[t][j];
}

TARGET static double NAMED(dot)(const double *x, const double *y, idx n) {
    vec sum[4] = {{0}};
    idx j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES)
        for (int k = 0; k < 4; k++) sum[k] += AT(x + j, k) * AT(y + j, k);
    for (; j + LANES <= n; j += LANES) sum[0] += AT(x + j, 0) * AT(y + j, 0);
    vec all = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    double even = 0, odd = 0;
    for (int k = 0; k < LANES; k += 2) even += all[k], odd += all[k + 1];
    for (; j < n; j++) even += x[j] * y[j];
    return even + odd;
}

#undef vec
#undef AT
#undef LANES
#undef TARGET
#undef NAMED
