/* Kernels on cores. Row i of a core is zero from column ends[i] on. Of a symmetric core only
 * the part from the diagonal on is kept; what lies left of it is zero.
 * So loops can run over whole cache lines. */

enum { CORE_PART = 4096 }; /* the fewest entries worth a thread */

typedef struct {
    const int64_t *ends;
    idx rows, stride, cut[MAX_PARTS + 1];
    int symmetric, parts;
} Wedge;

static idx row_start(const Wedge *w, idx i) { return w->symmetric ? i : 0; }

/* Drops the empty rows and cuts the rest into parts of equal area, at multiples of ROWS. */
static void wedge_cut(Wedge *w) {
    idx area = 0, done = 0, i = 0;
    for (; i < w->rows && w->ends[i] > row_start(w, i); i++) area += w->ends[i] - row_start(w, i);
    w->rows = i;
    w->parts = parts_for((double)area, CORE_PART);
    w->cut[0] = i = 0;
    for (int part = 1; part <= w->parts; part++) {
        for (; i < w->rows && (done * w->parts < area * part || i % ROWS); i++)
            done += w->ends[i] - row_start(w, i);
        w->cut[part] = i;
    }
}

/* Row i's share of the Frobenius inner product of two cores. */
static double row_dot(const Wedge *w, idx i, const double *x, const double *y) {
    idx start = ROUND_DOWN(row_start(w, i));
    double sum = simd.dot(x + start, y + start, ROUND_UP(w->ends[i]) - start);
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
        idx row = i * w->stride, start = ROUND_DOWN(row_start(w, i));
        if (!c->out) {
            sum += row_dot(w, i, c->core[0] + row, c->core[1] + row);
            continue;
        }
        const double *x[GROUP];
        for (int t = 0; t < c->terms; t++) x[t] = c->core[t] + row + start;
        simd.mix(c->out + row + start, ROUND_UP(w->ends[i]) - start, c->terms, c->weight, x,
                 w->stride);
        sum += row_dot(w, i, c->out + row, c->out + row);
    }
    c->sums[part] = sum;
}

/* Q = a H Y + b Y G' + c H Y G' + d Y, with <Y, Q> and <Q, Q>.
 * That is  (a H + d I) Y + U G'  with  U = (c H + b I) Y;  if c = 0, U is Y and b goes into G. */
typedef struct {
    Wedge wedge;
    double *Y, *Q, *scratch, *sums, a, b, c, d;
    const double *H, *diagonals; /* diagonals[e * width + j] = G[j][j + e - g_below] */
    idx all_rows, buffer, h_stride, h_below, h_above, g_below, g_above;
    idx width, u_stride, scratch_stride;
} Apply;

/* Rows i to i + ROWS of (weight H + shift I) Y. The coefficients go into h. */
static Band shifted_rows(const Apply *p, idx i, double weight, double shift, double *h) {
    idx first = MAX(i - p->h_below, 0), stop = MIN(i + ROWS + p->h_above, p->all_rows);
    for (idx k = first; k < stop; k++)
        for (idx r = i; r < i + ROWS; r++)
            h[(k - first) * ROWS + r - i] =
                (r < p->all_rows ? weight * p->H[r * p->h_stride + k] : 0) + (k == r ? shift : 0);
    idx stride = p->wedge.stride;
    return (Band){.h = h, .Y = p->Y + first * stride, .terms = stop - first, .stride = stride};
}

static void apply_part(const void *job, int part) {
    const Apply *p = job;
    const Wedge *w = &p->wedge;
    double *scratch = p->scratch + part * p->scratch_stride, *h = scratch + ROWS * p->u_stride;
    double *U = scratch + ROUND_UP(p->g_below), yq = 0, qq = 0;
    for (idx i = w->cut[part]; i < w->cut[part + 1]; i += ROWS) {
        idx start = ROUND_DOWN(row_start(w, i)), end = ROUND_UP(w->ends[i]), row = i * w->stride;
        /* G's zeros cancel what is read beyond a row of Y, but that must lie within the array. */
        int copy = p->c || row < p->g_below || row + ROWS * w->stride + p->g_above > p->buffer;
        if (copy) {
            Band u = shifted_rows(p, i, p->c, p->c ? p->b : 1, h);
            u.out = U, u.out_stride = p->u_stride;
            simd.band(&u, MAX(start - ROUND_UP(p->g_below), 0), end);
            for (idx r = 0; r < ROWS; r++) memset(U + r * p->u_stride + end, 0, 8 * p->g_above);
        }
        Band q = shifted_rows(p, i, p->a, p->d, h);
        q.out = p->Q + row, q.out_stride = w->stride;
        q.G = p->diagonals, q.g_stride = p->width, q.diagonals = p->g_below + p->g_above + 1;
        q.U = (copy ? U : p->Y + row) - p->g_below, q.u_stride = copy ? p->u_stride : w->stride;
        simd.band(&q, start, end);
        for (idx r = i; r < i + ROWS; r++, row += w->stride) {
            memset(p->Q + row + start, 0, 8 * (row_start(w, r) - start));
            if (r >= w->rows) continue;
            yq += row_dot(w, r, p->Y + row, p->Q + row);
            qq += row_dot(w, r, p->Q + row, p->Q + row);
        }
    }
    p->sums[part] = yq, p->sums[MAX_PARTS + part] = qq;
}

/* The band reaches across the diagonal, so that much of the upper part is copied below it
 * before the product, and cleared after it. */
static void mirror(const Apply *p, int copy) {
    idx stride = p->wedge.stride, reach = p->h_above + p->g_below;
    for (idx i = 1; i < MIN(p->wedge.rows + p->h_above, p->all_rows); i++)
        for (idx j = MAX(i - reach, 0); j < i; j++)
            p->Y[i * stride + j] = copy ? p->Y[j * stride + i] : 0;
}
