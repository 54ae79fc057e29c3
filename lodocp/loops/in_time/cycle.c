/* The sweeps of the V-cycle in time: Gauss-Seidel on each node's whole history.
 *
 * With the entries a, s, o and c of the four matrices, step n has the two equations
 *
 *     (a + rate s) p[n] - after s p[n+1] + weight o y[n] = b_p[n],
 *     (a + rate s) y[n] - before s y[n-1] - inactive c p[n] = b_y[n].
 */
#include "history.h"

/* The links of `adjoint` are null if p has the same a as y. Both have the same diagonal. */
typedef struct { Links a, s, o, c, adjoint; } Triangle;

/* The entries on the diagonal, divided by their size, and 1 / size. That is 0 at a fixed node. */
typedef struct { float a, s, o, c, scale; } Diagonal;

/* As smoother.py lays it out. */
typedef struct {
    int64_t rows, count;
    Triangle lower, upper; /* The ghosts' columns are in the upper one. */
    double s_share, o_share, c_share; /* The factors on the links of s that give s, o and c. */
    Diagonal *diagonals;
    Chunk *rate, *before, *after, *weight;
    Chunk *inactive; /* For each local node; null for 1. */
    Chunk *gains;    /* For each row. See `find_gains`. */
    Chunk *work;     /* Room for 7 * count. */
} Sweeps;

/* Set rest = b - (a row of a triangle times x). A null b is zero. */
static void subtract_row(const Sweeps *level, const Triangle *triangle, int64_t row, const Chunk *b,
                         const Chunk *x, Chunk *rest) {
    int64_t count = level->count;
    Operand both = {x, 2 * count, 2 * count, NULL};
    if (triangle->adjoint.starts) {
        add_row(rest, b, -1, &triangle->adjoint, row, (Operand){x, 2 * count, count, NULL});
        Operand state = {x + count, 2 * count, count, NULL};
        add_row(rest + count, b ? b + count : NULL, -1, &triangle->a, row, state);
    } else {
        add_row(rest, b, -1, &triangle->a, row, both);
    }

    Chunk *sums = level->work + 2 * count;
    if (has_entries(&triangle->s, row)) {
        add_row(sums, NULL, 1, &triangle->s, row, both);
        const Chunk *p = sums, *y = sums + count;
        float s = level->s_share, o = level->o_share, c = level->c_share;
        Chunk earlier = DELAYED(y[count - 1], 1);
        for (int64_t k = 0; k < count; k++) {
            Chunk later = k + 1 < count ? p[k + 1] : ADVANCED(p[0], 1);
            rest[k] -= s * (level->rate[k] * p[k] - level->after[k] * later) + o * level->weight[k] * y[k];
            rest[count + k] -= s * (level->rate[k] * y[k] - level->before[k] * earlier) - c * p[k];
            earlier = y[k];
        }
    }
    if (has_entries(&triangle->o, row)) {
        add_row(sums, NULL, 1, &triangle->o, row, (Operand){x + count, 2 * count, count, NULL});
        for (int64_t k = 0; k < count; k++) rest[k] -= level->weight[k] * sums[k];
    }
    if (has_entries(&triangle->c, row)) {
        Operand adjoint = {x, 2 * count, count, level->inactive};
        add_row(rest + count, rest + count, 1, &triangle->c, row, adjoint);
    }
}

/* Fill in the gains, for eight nodes at a time.
 *
 * Elimination forwards in time gives y[n-1] = alpha[n-1] + beta[n-1] p[n]. The factor on p[n] in
 * the state equation is then the gain g[n] = inactive c + before s beta[n-1]. With d = a + rate s,
 * beta follows the Riccati recursion beta[n] = g after s / (d^2 + weight o g).
 */
void find_gains(const Sweeps *given) {
    FLUSH_SUBNORMALS;
    Sweeps level = *given;
    int64_t width = LANES * level.count;
    const float *rate = (float *)level.rate, *weight = (float *)level.weight;
    const float *before = (float *)level.before, *after = (float *)level.after;
    for (int64_t first = 0; first < level.rows; first += LANES) {
        int64_t starts[LANES];
        Chunk a, s, o, c, beta = {0};
        for (int i = 0; i < LANES; i++) {
            int64_t row = first + i < level.rows ? first + i : first;
            Diagonal own = level.diagonals[row];
            starts[i] = row * width, a[i] = own.a, s[i] = own.s, o[i] = own.o, c[i] = own.c;
        }
        for (int lane = 0; lane < LANES; lane++)
            for (int64_t at = lane; at < width; at += LANES) {
                Chunk gain = c, d = a + rate[at] * s;
                if (level.inactive) EACH(i, LANES) gain[i] *= ((float *)level.inactive)[starts[i] + at];
                gain += before[at] * s * beta;
                beta = gain * after[at] * s / (d * d + weight[at] * o * gain);
                EACH(i, LANES) ((float *)level.gains)[starts[i] + at] = gain[i];
            }
    }
}

/* Solve a node's own equations for the right-hand side `rest`.
 *
 * alpha is a linear recursion forwards, and p is one backwards. Each lane first runs from zero, and
 * keeps the product of its factors. A short recursion over the lanes then finds what enters each.
 */
static void solve_node(const Sweeps *level, int64_t row, const Chunk *rest, Chunk *x) {
    int64_t count = level->count;
    Diagonal own = level->diagonals[row];
    const Chunk *gain = level->gains + row * count, *b_p = rest, *b_y = rest + count;
    Chunk *alpha = level->work + 2 * count, *forward = alpha + count;
    Chunk *inverse = forward + count, *p = inverse + count, *backward = p + count;

    Chunk value = {0}, product = value + 1;
    for (int64_t k = 0; k < count; k++) {
        Chunk d = own.a + own.s * level->rate[k];
        inverse[k] = 1 / (d * d + own.o * level->weight[k] * gain[k]);
        Chunk factor = inverse[k] * d * own.s * level->before[k];
        value = own.scale * inverse[k] * (d * b_y[k] + gain[k] * b_p[k]) + factor * value;
        alpha[k] = value, forward[k] = product *= factor;
    }
    Chunk alpha_in = from_earlier_lanes(value, product);

    value = (Chunk){0}, product = value + 1;
    for (int64_t k = count - 1; k >= 0; k--) {
        Chunk d = own.a + own.s * level->rate[k];
        Chunk earlier = k ? (alpha[k - 1] += forward[k - 1] * alpha_in) : alpha_in;
        Chunk state = own.scale * b_y[k] + own.s * level->before[k] * earlier;
        Chunk coupling = inverse[k] * own.s * level->after[k], factor = d * coupling;
        value = inverse[k] * (own.scale * d * b_p[k] - own.o * level->weight[k] * state) + factor * value;
        p[k] = value, backward[k] = product *= factor;
        inverse[k] = coupling * gain[k]; /* This is beta. */
    }
    alpha[count - 1] += forward[count - 1] * alpha_in;

    Chunk p_in = from_later_lanes(value, product), later = p_in;
    for (int64_t k = count - 1; k >= 0; k--) {
        x[count + k] = alpha[k] + inverse[k] * later;
        x[k] = later = p[k] + backward[k] * p_in;
    }
}

/* Start loading some chunks. The processor does not foresee that a sweep goes backwards. */
INLINE void read_ahead(const Chunk *x, int64_t count) {
    for (int64_t k = 0; k < count; k += 2) __builtin_prefetch(x + k);
}

/* Set x to a forward sweep from zero. */
void sweep_forward(const Sweeps *level, const Chunk *b, Chunk *x) {
    FLUSH_SUBNORMALS;
    for (int64_t row = 0, size = 2 * level->count; row < level->rows; row++) {
        subtract_row(level, &level->lower, row, b + row * size, x, level->work);
        solve_node(level, row, level->work, x + row * size);
    }
}

/* Improve x by a backward sweep. */
void sweep_backward(const Sweeps *level, const Chunk *b, Chunk *x) {
    FLUSH_SUBNORMALS;
    for (int64_t row = level->rows - 1, size = 2 * level->count; row >= 0; row--) {
        subtract_row(level, &level->lower, row, b + row * size, x, level->work);
        read_ahead(level->gains + row * level->count, level->count);
        subtract_row(level, &level->upper, row, level->work, x, level->work);
        if (row) read_ahead(b + (row - 1) * size, size);
        solve_node(level, row, level->work, x + row * size);
    }
}

/* Add one row of P, times x, to the rows of `coarse` that a thread owns. */
INLINE void scatter(const Interpolation *P, int64_t row, Part own, int64_t size, const Chunk *x,
                    Chunk *coarse) {
    for (int64_t e = P->starts[row]; e < P->starts[row + 1]; e++) {
        Link weight = P->links[e];
        if (!has(own, weight.column)) continue;
        Chunk *out = coarse + weight.column * size;
        for (int64_t k = 0; k < size; k += 2) EACH(i, 2) out[k + i] += weight.value * x[k + i];
    }
}

/* Add the restricted residual of a forward sweep to `coarse`. Only the upper triangle leaves one.
 * `work` is (threads, 4 * count). */
void restrict_residual(const Sweeps *given, const Interpolation *P, const Chunk *x, Chunk *coarse,
                       Chunk *work) {
    int64_t teams = team_size(part_count(P->rows, given->count));
    EACH_PART(own, P->columns, teams) {
        FLUSH_SUBNORMALS;
        Sweeps level = *given;
        level.work = work + thread_number() * 4 * level.count;
        EACH_ROW_THAT_REACHES(row, *P, own) {
            subtract_row(&level, &level.upper, row, NULL, x, level.work);
            scatter(P, row, own, 2 * level.count, level.work, coarse);
        }
    }
}

/* Add P^T x to `coarse`. */
void add_restriction(const Interpolation *P, int64_t count, const Chunk *x, Chunk *coarse) {
    int64_t teams = team_size(part_count(P->rows, count));
    EACH_PART(own, P->columns, teams) {
        FLUSH_SUBNORMALS;
        EACH_ROW_THAT_REACHES(row, *P, own) scatter(P, row, own, 2 * count, x + row * 2 * count, coarse);
    }
}

/* Add P times `coarse` to x. */
void add_correction(const Interpolation *P, int64_t count, const Chunk *coarse, Chunk *x) {
    int64_t parts = part_count(P->rows, count);
    Links weights = {P->starts, P->links};
    EACH_PART(part, P->rows, parts) {
        FLUSH_SUBNORMALS;
        for (int64_t row = part.first; row < part.end; row++) {
            Chunk *own = x + row * 2 * count;
            add_row(own, own, 1, &weights, row, (Operand){coarse, 2 * count, 2 * count, NULL});
        }
    }
}
