/* One pass over the rows of a basis: sparse product, orthogonalisation and inner products,
 * each on a chunk that the step before left in the cache. */

enum { CHUNK = 512, SWEEP_PART = 8192 }; /* rows at a time; the fewest entries worth a thread */

typedef struct {
    double *block, *sums;  /* `count` vectors of length n; the last s are Z */
    const double *weights; /* s by count, or NULL */
    const double *values;  /* a square matrix, or NULL: CSR, or by diagonals if !starts */
    const int32_t *index, *starts;
    const double *source; /* the s vectors that it multiplies */
    idx n, count, s, diagonals, first, measured;
    int parts;
} Sweep;

static void diagonal_product(const Sweep *p, idx lo, idx hi, const double *x, double *z) {
    const double *values[GROUP], *shifted[GROUP];
    int terms = 0;
    memset(z + lo, 0, (hi - lo) * sizeof *z);
    for (idx d = 0; d < p->diagonals; d++) {
        idx offset = p->index[d], from = MAX(lo, -offset), to = MIN(hi, p->n - offset);
        if (from >= to) continue;
        values[terms] = p->values + d * p->n + from, shifted[terms] = x + from + offset;
        if (to - from < hi - lo) /* this diagonal ends inside the chunk */
            simd.add_products(z + from, to - from, 1, values + terms, shifted + terms);
        else if (++terms == GROUP)
            simd.add_products(z + lo, hi - lo, terms, values, shifted), terms = 0;
    }
    simd.add_products(z + lo, hi - lo, terms, values, shifted);
}

/* Inlined with a constant `width`, so that the sums stay in registers. */
static inline __attribute__((always_inline)) void csr_product(const Sweep *p, idx lo, idx hi,
                                                              const double *x, double *z,
                                                              int width) {
    for (idx i = lo, n = p->n; i < hi; i++) {
        double sum[4] = {0};
        for (idx k = p->starts[i]; k < p->starts[i + 1]; k++)
            for (int j = 0; j < width; j++) sum[j] += p->values[k] * x[j * n + p->index[k]];
        for (int j = 0; j < width; j++) z[j * n + i] = sum[j];
    }
}

static void product(const Sweep *p, idx lo, idx hi, double *Z) {
    for (idx j = 0; j < p->s; j += p->starts ? 4 : 1) {
        const double *x = p->source + j * p->n;
        double *z = Z + j * p->n;
        if (!p->starts) diagonal_product(p, lo, hi, x, z);
        else if (p->s - j == 1) csr_product(p, lo, hi, x, z, 1);
        else if (p->s - j == 2) csr_product(p, lo, hi, x, z, 2);
        else if (p->s - j == 3) csr_product(p, lo, hi, x, z, 3);
        else csr_product(p, lo, hi, x, z, 4);
    }
}

static void sweep_part(const void *job, int part) {
    const Sweep *p = job;
    idx n = p->n, s = p->s, old = p->count - s;
    idx end = MIN(ROUND_UP(n * (part + 1) / p->parts), n);
    double *Z = p->block + old * n, *sums = p->sums + part * ROUND_UP(p->measured * s);
    for (idx lo = ROUND_UP(n * part / p->parts); lo < end; lo += CHUNK) {
        idx size = MIN(CHUNK, end - lo);
        if (p->values) product(p, lo, lo + size, Z);
        /* Vector j takes in only those before it, so the last can be overwritten first. */
        for (idx j = s - 1; p->weights && j >= 0; j--) {
            Sum sum = sum_into(Z + j * n + lo, size);
            for (idx t = old + j; t >= 0; t--)
                sum_add(&sum, p->weights[j * p->count + t], p->block + t * n + lo);
            sum_flush(&sum);
        }
        for (idx t = 0; t < p->measured; t++)
            for (idx j = 0; j < s; j++)
                sums[t * s + j] += simd.dot(p->block + (p->first + t) * n + lo, Z + j * n + lo, size);
    }
}
