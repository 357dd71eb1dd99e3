/* Kernels on cores. Row i of a core is zero from column ends[i] on. Of a symmetric core only
 * the part from the diagonal on is kept; what lies left of it is scratch. */

enum { CORE_PART = 4096 }; /* the fewest entries worth a thread */

typedef struct {
    const int64_t *ends;
    idx rows, stride, cut[MAX_PARTS + 1];
    int symmetric, parts;
} Wedge;

static idx row_start(const Wedge *w, idx i) { return w->symmetric ? i : 0; }

/* Drops the empty rows and cuts the rest into parts of equal area. */
static void wedge_cut(Wedge *w) {
    idx area = 0, done = 0, i = 0;
    for (; i < w->rows && w->ends[i] > row_start(w, i); i++) area += w->ends[i] - row_start(w, i);
    w->rows = i;
    w->parts = parts_for((double)area, CORE_PART);
    w->cut[0] = i = 0;
    for (int part = 1; part <= w->parts; part++) {
        for (; done * w->parts < area * part; i++) done += w->ends[i] - row_start(w, i);
        w->cut[part] = i;
    }
}

/* Row i's share of the Frobenius inner product of two cores. */
static double row_dot(const Wedge *w, idx i, const double *x, const double *y) {
    idx start = row_start(w, i);
    double sum = simd.dot(x + start, y + start, w->ends[i] - start);
    return w->symmetric ? 2 * sum - x[i] * y[i] : sum;
}

/* out = sum of weight[t] * core[t], and its squared norm.  Without out: <core[0], core[1]>. */
typedef struct {
    Wedge wedge;
    int terms;
    double *out, *sums, weight[GROUP];
    const double *core[GROUP];
} Combine;

static void combine_part(const void *job, int part) {
    const Combine *c = job;
    const Wedge *w = &c->wedge;
    double sum = 0;
    for (idx i = w->cut[part]; i < w->cut[part + 1]; i++) {
        idx row = i * w->stride, start = row_start(w, i);
        if (!c->out) {
            sum += row_dot(w, i, c->core[0] + row, c->core[1] + row);
            continue;
        }
        const double *x[GROUP];
        for (int t = 0; t < c->terms; t++) x[t] = c->core[t] + row + start;
        simd.mix(c->out + row + start, w->ends[i] - start, c->terms, c->weight, x);
        sum += row_dot(w, i, c->out + row, c->out + row);
    }
    c->sums[part] = sum;
}

/* Q = a H Y + b Y G' + c H Y G' + d Y, with <Y, Q> and <Q, Q>.
 * Row by row, that is  q = (a H + d I) Y  and  u = (c H + b I) Y,  then  q += u G'. */
typedef struct {
    Wedge wedge;
    double *Y, *Q, *scratch, *sums, a, b, c, d;
    const double *H, *diagonals; /* diagonals[e * width + j] = G[j][j + e - g_below] */
    idx all_rows, h_stride, h_below, h_above, g_below, g_above, width, scratch_stride;
} Apply;

/* Columns [start, start + n) of row i of (weight H + shift I) Y. */
static void shifted_row(const Apply *p, idx i, double weight, double shift, idx start, idx n,
                        double *out) {
    Sum sum = sum_into(out, n);
    for (idx k = MAX(i - p->h_below, 0); k < MIN(i + p->h_above + 1, p->all_rows); k++)
        sum_add(&sum, weight * p->H[i * p->h_stride + k] + (k == i ? shift : 0),
                p->Y + k * p->wedge.stride + start);
    sum_flush(&sum);
}

static void apply_part(const void *job, int part) {
    const Apply *p = job;
    const Wedge *w = &p->wedge;
    double *u = p->scratch + part * p->scratch_stride + ROUND_UP(p->g_below), yq = 0, qq = 0;
    memset(u - p->g_below, 0, p->g_below * sizeof *u);
    for (idx i = w->cut[part]; i < w->cut[part + 1]; i++) {
        double *q = p->Q + i * w->stride;
        idx first = row_start(w, i), start = ROUND_DOWN(first), end = ROUND_UP(w->ends[i]);
        idx before = MAX(start - ROUND_UP(p->g_below), 0), bands = p->g_below + p->g_above + 1;
        shifted_row(p, i, p->a, p->d, start, end - start, q + start);
        shifted_row(p, i, p->c, p->b, before, end - before, u + before);
        memset(u + end, 0, p->g_above * sizeof *u);
        for (idx e = 0; e < bands; e += GROUP) {
            const double *g[GROUP], *x[GROUP];
            int terms = (int)MIN(GROUP, bands - e);
            for (int t = 0; t < terms; t++) {
                g[t] = p->diagonals + (e + t) * p->width + start;
                x[t] = u + start + e + t - p->g_below;
            }
            simd.add_products(q + start, end - start, terms, g, x);
        }
        memset(q + start, 0, (first - start) * sizeof *q);
        yq += row_dot(w, i, p->Y + i * w->stride, q);
        qq += row_dot(w, i, q, q);
    }
    p->sums[part] = yq, p->sums[MAX_PARTS + part] = qq;
}

/* The band reaches across the diagonal, so copy that much of the upper part below it. */
static void mirror(const Apply *p) {
    idx stride = p->wedge.stride, reach = p->h_above + p->g_below;
    for (idx i = 1; i < MIN(p->wedge.rows + p->h_above, p->all_rows); i++)
        for (idx j = MAX(i - reach, 0); j < i; j++) p->Y[i * stride + j] = p->Y[j * stride + i];
}
