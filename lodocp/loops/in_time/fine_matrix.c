/* The passes over the true fine matrices, in double precision: residuals and norms over time.
 *
 * A field's history is `width` numbers in the order of history.h, or `width / 4` quads.
 */
#include <string.h>
#include "history.h"

/* As fine_matrix.py lays it out. The equations are those of cycle.c, with the shift t on o and c. */
typedef struct {
    int64_t rows, width;
    int32_t *starts, *columns;
    double *adjoint, *a, *s, *o, *c;
    double *energy, *mass;  /* The symmetric matrices of two norms. */
    double adjoint_weight; /* The factor on the energy of p. */
    double shift;
    uint8_t *fixed;
    Quad *rate, *before, *after, *weight;
    Quad *share;     /* Each step's weight in the norms. */
    Quad *is_step;   /* 1, or 0 in the lanes beyond the last step. */
    int64_t last;    /* Where the last step is in a history. */
    float *inactive; /* For each local node; null for 1. */
    Quad *work;      /* Null. A thread's copy has room for 12 histories, with 2 quads around each. */
} Matrix;

/* The right-hand sides. Any of the three histories may be null. */
typedef struct {
    double *targets;          /* At all local nodes. The load is o times these. */
    Quad *adjoint, *state;    /* Loads on the two equations. */
    struct { double adjoint, state, last_adjoint, first_state; } *nodal; /* At all steps, or one. */
} Loads;

/* One field of a vector, in either precision, perhaps with a factor for each value. */
typedef struct { const double *doubles; const float *floats; int64_t stride; const float *factors; } Field;

INLINE void multiply_block(int size, int64_t at, const Matrix *m, int64_t row, Field x,
                           const double *first, Quad *by_first, const double *second, Quad *by_second) {
    Quad u[4] = {0}, v[4] = {0};
    for (int64_t e = m->starts[row], end = m->starts[row + 1]; e < end; e++) {
        int64_t node = m->columns[e], start = node * x.stride + 4 * at;
        EACH(i, size) {
            Quad value = x.floats ? four_widened(x.floats + start + 4 * i) : ((Quad *)(x.doubles + start))[i];
            if (x.factors) value *= four_widened(x.factors + node * m->width + 4 * (at + i));
            u[i] += first[e] * value;
            if (by_second) v[i] += second[e] * value;
        }
    }
    EACH(i, size) {
        by_first[at + i] = u[i];
        if (by_second) by_second[at + i] = v[i];
    }
}

/* Multiply a field by one row of a matrix, and by that of a second one unless `by_second` is null. */
INLINE void multiply(const Matrix *m, int64_t row, Field x, const double *first, Quad *by_first,
                     const double *second, Quad *by_second) {
    int64_t at = 0, count = m->width / 4;
    for (; at + 4 <= count; at += 4) multiply_block(4, at, m, row, x, first, by_first, second, by_second);
    if (at < count) multiply_block(2, at, m, row, x, first, by_first, second, by_second);
}

__attribute__((nonnull, noinline)) static void
multiply_twice(const Matrix *m, int64_t row, const double *x, const double *first, Quad *by_first,
               const double *second, Quad *by_second) {
    multiply(m, row, (Field){x, NULL, 2 * m->width, NULL}, first, by_first, second, by_second);
}

__attribute__((nonnull, noinline)) static void
multiply_step_twice(const Matrix *m, int64_t row, const float *x, const double *first,
                    Quad *by_first, const double *second, Quad *by_second) {
    multiply(m, row, (Field){NULL, x, 2 * m->width, NULL}, first, by_first, second, by_second);
}

INLINE Quad *room(const Matrix *m, int number) { return m->work + 2 + number * (m->width / 4 + 4); }

INLINE double total(Quad x) { return x[0] + x[1] + x[2] + x[3]; }

/* Set the two loads of one row. */
static void form_loads(const Matrix *m, const Loads *loads, int64_t row, Quad *b_p, Quad *b_y) {
    int64_t count = m->width / 4;
    if (loads->targets)
        multiply(m, row, (Field){loads->targets, NULL, m->width, NULL}, m->o, b_p, NULL, NULL);
    else
        memset(b_p, 0, count * sizeof(Quad));
    double adjoint = loads->nodal[row].adjoint, state = loads->nodal[row].state;
    for (int64_t k = 0; k < count; k++) b_p[k] += adjoint * m->is_step[k], b_y[k] = state * m->is_step[k];
    if (loads->adjoint)
        for (int64_t k = 0; k < count; k++) b_p[k] += loads->adjoint[row * count + k];
    if (loads->state)
        for (int64_t k = 0; k < count; k++) b_y[k] += loads->state[row * count + k];
    ((double *)b_p)[m->last] += loads->nodal[row].last_adjoint;
    ((double *)b_y)[0] += loads->nodal[row].first_state;
}

/* The squares of the three norms, and the integral of s y. */
typedef struct { Quad energy, state, control, integral; } Sums;

/* Subtract one row of the system times w from the loads, and add that row's share of the norms. */
static void subtract_images(const Matrix *m, int64_t row, const double *w, Quad *b_p, Quad *b_y,
                            Sums *total) {
    int64_t width = m->width, count = width / 4;
    Quad *ep = room(m, 2), *cp = room(m, 3), *ey = room(m, 4), *my = room(m, 5);
    Quad *ap = ep, *ay = ey, *sp = cp, *sy = my, *oy = my, *acting = cp;
    multiply_twice(m, row, w, m->energy, ep, m->c, cp);
    multiply_twice(m, row, w + width, m->energy, ey, m->mass, my);
    if (m->a != m->energy) {
        multiply(m, row, (Field){w, NULL, 2 * width, NULL}, m->adjoint, ap = room(m, 10), NULL, NULL);
        multiply(m, row, (Field){w + width, NULL, 2 * width, NULL}, m->a, ay = room(m, 11), NULL, NULL);
    }
    if (m->s != m->c)
        multiply(m, row, (Field){w, NULL, 2 * width, NULL}, m->s, sp = room(m, 6), NULL, NULL);
    if (m->s != m->mass || m->o != m->mass)
        multiply_twice(m, row, w + width, m->s, sy = room(m, 7), m->o, oy = room(m, 8));
    if (m->inactive)
        multiply(m, row, (Field){w, NULL, 2 * width, m->inactive}, m->c, acting = room(m, 9), NULL, NULL);
    EACH(lane, LANES - 1) {
        ((double *)sp)[width + lane] = ((double *)sp)[lane + 1];
        ((double *)sy)[lane - LANES + 1] = ((double *)sy)[width - LANES + lane];
    }

    const Quad *p = (Quad *)(w + 2 * row * width), *y = p + count;
    Sums sums = *total;
    for (int64_t k = 0; k < count; k++) {
        Quad rate = m->rate[k], share = m->share[k];
        b_p[k] -= ap[k] + (rate * sp[k] - m->after[k] * sp[k + 2]) + m->shift * m->weight[k] * oy[k];
        b_y[k] -= ay[k] + (rate * sy[k] - m->before[k] * sy[k - 2]) - m->shift * acting[k];
        sums.energy += share * (m->adjoint_weight * p[k] * ep[k] + y[k] * ey[k]);
        sums.state += share * my[k] * y[k];
        sums.control += share * p[k] * cp[k];
        sums.integral += share * my[k];
    }
    *total = sums;
}

/* Return a copy of the matrix that works in this thread's share of some room. */
INLINE Matrix with_work(const Matrix *given, Quad *work) {
    Matrix m = *given;
    m.work = work + thread_number() * 12 * (m.width / 4 + 4);
    return m;
}

/* Set `out` to the scaled residual of w, in single precision. A null w is zero. For each part,
 * `measures` gets the four `Sums`, and the square of the residual's Euclidean norm. */
void residual(const Matrix *given, const Loads *loads, const double *w, double scale, NarrowQuad *out,
              double *measures, Quad *work) {
    int64_t count = given->width / 4, parts = part_count(given->rows, count);
    EACH_PART(part, given->rows, parts) {
        FLUSH_SUBNORMALS;
        Matrix m = with_work(given, work);
        Quad *b_p = room(&m, 0), *b_y = room(&m, 1), squares = {0};
        Sums sums = {0};
        for (int64_t row = part.first; row < part.end; row++) {
            form_loads(&m, loads, row, b_p, b_y);
            if (w) subtract_images(&m, row, w, b_p, b_y, &sums);
            double factor = m.fixed[row] ? 0 : scale;
            NarrowQuad *own = out + 2 * row * count;
            for (int64_t k = 0; k < count; k++) {
                Quad first = factor * b_p[k], second = factor * b_y[k];
                squares += first * first + second * second;
                own[k] = four_narrowed(first), own[count + k] = four_narrowed(second);
            }
        }
        Quad all[] = {sums.energy, sums.state, sums.control, sums.integral, squares};
        EACH(i, 5) measures[5 * part.number + i] = total(all[i]);
    }
}

/* Write the products of the last of some steps with each of them, in the three norms. `totals` is
 * (parts, number). */
void measure(const Matrix *given, int64_t number, float *const *steps, Sums *totals, Quad *work) {
    int64_t width = given->width, count = width / 4, parts = part_count(given->rows, count);
    double weight = given->adjoint_weight;
    EACH_PART(part, given->rows, parts) {
        FLUSH_SUBNORMALS;
        Matrix m = with_work(given, work);
        Quad *ep = room(&m, 2), *cp = room(&m, 3), *ey = room(&m, 4), *my = room(&m, 5);
        Sums sums[number];
        memset(sums, 0, sizeof(sums));
        for (int64_t row = part.first; row < part.end; row++) {
            multiply_step_twice(&m, row, steps[number - 1], m.energy, ep, m.c, cp);
            multiply_step_twice(&m, row, steps[number - 1] + width, m.energy, ey, m.mass, my);
            for (int64_t j = 0; j < number; j++) {
                const float *step = steps[j] + 2 * row * width;
                Sums own = sums[j];
                for (int64_t k = 0; k < count; k++) {
                    Quad p = m.share[k] * four_widened(step + 4 * k);
                    Quad y = m.share[k] * four_widened(step + width + 4 * k);
                    own.energy += weight * p * ep[k] + y * ey[k];
                    own.state += y * my[k], own.control += p * cp[k];
                }
                sums[j] = own;
            }
        }
        memcpy(totals + part.number * number, sums, sizeof(sums));
    }
}

/* Add a combination of some steps to the `size` quads of w, which are a multiple of 4. */
void advance(int64_t size, int64_t number, float *const *steps, const double *weights, Quad *w) {
    int64_t parts = part_count(size, 1);
    EACH_PART(part, size / 4, parts) {
        FLUSH_SUBNORMALS;
        for (int64_t k = 4 * part.first; k < 4 * part.end; k += 4) {
            Quad change[4] = {0};
            for (int64_t j = 0; j < number; j++)
                EACH(i, 4) change[i] += weights[j] * four_widened(steps[j] + 4 * (k + i));
            EACH(i, 4) w[k + i] += change[i];
        }
    }
}
