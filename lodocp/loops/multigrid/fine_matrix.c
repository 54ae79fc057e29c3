/* The passes over the true fine matrices, in double precision: loads, residuals and norms. */
#include <string.h>
#include "lanes.h"

/* How many nodes ahead of its row a pass loads the vector that it multiplies. */
enum { AHEAD = 320 };

/* As fine_matrix.py lays it out. The system's entry is [[adjoint, t o], [-t c, a]]. */
typedef struct {
    int64_t rows;
    int32_t *starts, *columns; /* The rows are sorted. */
    int64_t *diagonal;
    double *adjoint, *a, *o, *c;
    double *energy, *control_norm, *state_norm; /* The symmetric matrices of the three norms. */
    double shift;                               /* t */
    uint8_t *fixed;
} Matrix;

/* One row of the norms' matrices times a vector. `norm` has each field times its mass matrix. */
typedef struct { Double energy, norm; } Products;

/* Define the addition of a share of entry e, times a vector whose part i at node j is PART. Mostly
 * one mass matrix serves both fields, which saves loading a second. */
#define DEFINE_ADDITION(name, Node, PART)                                                     \
    INLINE void name(Products *sums, const Matrix *m, int64_t e, double share, const Node *x, \
                     int is_one_mass) {                                                       \
        int32_t j = m->columns[e];                                                            \
        double a = share * m->energy[e], mass = share * m->state_norm[e];                     \
        Doubles norms = DOUBLE_PAIRS(is_one_mass ? mass : share * m->control_norm[e], mass);  \
        EACH(i, DOUBLE) {                                                                     \
            Doubles value = PART;                                                             \
            sums->energy.part[i] += a * value, sums->norm.part[i] += norms * value;           \
        }                                                                                     \
    }
DEFINE_ADDITION(add_of_iterate, Double, x[j].part[i])
DEFINE_ADDITION(add_of_step, Single, widened(x + j, i))

/* Start loading the entries of a later row. */
INLINE void read_entries_ahead(const Matrix *m, const double *first, const double *second, int64_t row) {
    for (int64_t e = m->starts[row]; e < m->starts[row + 1]; e += 8) {
        READ_AHEAD(m->columns + e, 1024);
        READ_AHEAD(first + e, 2048);
        if (second) READ_AHEAD(second + e, 2048);
    }
}

/* Return one row of a matrix times p, and that row of another matrix times s y. */
INLINE Double by_field(const Matrix *m, int64_t row, const double *on_adjoint, const double *on_state,
                       const Double *w) {
    Double sums = {0};
    for (int64_t e = m->starts[row]; e < m->starts[row + 1]; e++)
        EACH(i, DOUBLE)
            sums.part[i] += DOUBLE_PAIRS(on_adjoint[e], on_state[e]) * w[m->columns[e]].part[i];
    return sums;
}

/* Set `out` to the first `count` columns of some rows, which are `stride` apart. */
void transpose(int64_t nodes, int64_t count, const double *rows, int64_t stride, double *out) {
    int64_t parts = part_count(nodes, LANES);
    EACH_PART(part, nodes, parts)
        for (int64_t node = part.first; node < part.end; node++)
            EACH(lane, LANES)
                out[node * LANES + lane] = lane < count ? rows[lane * stride + node] : 0;
}

/* Set the load to (o targets, forcing) in the first `count` lanes. `forcing` may be null. */
void form_load(const Matrix *given, const double *o, const Real *targets, const double *forcing,
               int64_t count, double *load) {
    int64_t parts = part_count(given->rows, LANES);
    EACH_PART(part, given->rows, parts) {
        Matrix m = *given;
        for (int64_t row = part.first; row < part.end; row++) {
            READ_AHEAD(targets + row, AHEAD * sizeof(*targets));
            read_entries_ahead(&m, o, NULL, row);
            Real sums = {0};
            for (int64_t e = m.starts[row]; e < m.starts[row + 1]; e++)
                EACH(i, REAL) sums.part[i] += o[e] * targets[m.columns[e]].part[i];
            double source = forcing ? forcing[row] : 0;
            EACH(lane, LANES) {
                load[2 * (row * LANES + lane)] = ((const double *)&sums)[lane];
                load[2 * (row * LANES + lane) + 1] = lane < count ? source : 0;
            }
        }
    }
}

/* What a residual's pass sums over the rows, for each field of each lane. */
typedef struct { Double energy, norm, integral, residual; } Sums;

INLINE void residual_rows(const Matrix *m, Part part, const Double *load, const Double *w, Double scales,
                          Single *out, Sums *total, int is_energy, int is_one_mass, int is_zero) {
    Sums sums = {0};
    Doubles shifts = DOUBLE_PAIRS(m->shift, -m->shift);
    for (int64_t row = part.first; row < part.end; row++) {
        Double rest = load[row];
        READ_AHEAD(load + row, 2048);
        READ_AHEAD(out + row, 1024);
        if (!is_zero) {
            READ_AHEAD(w + row, AHEAD * sizeof(*w));
            read_entries_ahead(m, m->energy, m->state_norm, row);
            Products images = {0};
            for (int64_t e = m->starts[row]; e < m->starts[row + 1]; e++)
                add_of_iterate(&images, m, e, 1, w, is_one_mass);
            Double own = is_energy ? images.energy : by_field(m, row, m->adjoint, m->a, w);
            Double crossed = is_one_mass ? images.norm : by_field(m, row, m->c, m->o, w);
            EACH(i, DOUBLE) {
                rest.part[i] -= own.part[i];
                rest.part[i] -= shifts * SWAPPED_DOUBLES(crossed.part[i]);
                sums.energy.part[i] += images.energy.part[i] * w[row].part[i];
                sums.norm.part[i] += images.norm.part[i] * w[row].part[i];
                sums.integral.part[i] += images.norm.part[i];
            }
        }
        double is_free = !m->fixed[row];
        EACH(i, DOUBLE) {
            Doubles scaled = is_free * scales.part[i] * rest.part[i];
            sums.residual.part[i] += scaled * scaled;
            ((Narrowed *)(out + row))[i] = narrowed(scaled);
        }
    }
    *total = sums;
}

/* Set `out` to the scaled residual of w, in single precision, and measure both. A null w is zero.
 * `sums` has one entry for each part. */
void residual(const Matrix *given, const Double *load, const Double *w, const Double *scales,
              Single *out, Sums *sums) {
    int64_t parts = part_count(given->rows, LANES);
    EACH_PART(part, given->rows, parts) {
        FLUSH_SUBNORMALS;
        Matrix m = *given;
        Sums *own = sums + part.number;
        /* Mostly the system's matrices are the norms' own, and one product serves both. */
        int is_energy = m.a == m.energy && m.adjoint == m.energy;
        int is_one_mass = m.o == m.state_norm && m.c == m.state_norm && m.control_norm == m.state_norm;
        if (!w)
            residual_rows(&m, part, load, w, *scales, out, own, 1, 1, 1);
        else if (is_energy && is_one_mass)
            residual_rows(&m, part, load, w, *scales, out, own, 1, 1, 0);
        else
            residual_rows(&m, part, load, w, *scales, out, own, is_energy, 0, 0);
    }
}

INLINE void measure_rows(const Matrix *m, Part part, int64_t count, Single *const *steps,
                         Products *total, int is_one_mass) {
    Products sums[count]; /* Threads must not write to one cache line all the time. */
    memset(sums, 0, sizeof(sums));
    const Single *last = steps[count - 1];
    for (int64_t row = part.first; row < part.end; row++) {
        READ_AHEAD(last + row, AHEAD * sizeof(*last));
        read_entries_ahead(m, m->energy, m->state_norm, row);
        Products images = {0};
        for (int64_t e = m->starts[row]; e < m->starts[row + 1]; e++)
            add_of_step(&images, m, e, 1, last, is_one_mass);
        for (int64_t k = 0; k < count; k++) EACH(i, DOUBLE) {
            Doubles value = widened(steps[k] + row, i);
            sums[k].energy.part[i] += images.energy.part[i] * value;
            sums[k].norm.part[i] += images.norm.part[i] * value;
        }
    }
    memcpy(total, sums, sizeof(sums));
}

/* Sum a step's squares from the upper triangle alone, for one mass matrix. A ghost's entry counts
 * half, since the other rank has it too. */
INLINE Products squares(const Matrix *m, Part part, const Single *x) {
    Products sums = {0};
    for (int64_t row = part.first; row < part.end; row++) {
        READ_AHEAD(x + row, AHEAD * sizeof(*x));
        read_entries_ahead(m, m->energy, m->state_norm, row);
        Products half = {0};
        int64_t end = m->starts[row + 1], e = m->diagonal[row];
        while (m->columns[end - 1] >= m->rows) add_of_step(&half, m, --end, 0.5, x, 1);
        add_of_step(&half, m, e, 0.5, x, 1);
        while (++e < end) add_of_step(&half, m, e, 1, x, 1);
        EACH(i, DOUBLE) {
            Doubles twice = 2 * widened(x + row, i);
            sums.energy.part[i] += half.energy.part[i] * twice;
            sums.norm.part[i] += half.norm.part[i] * twice;
        }
    }
    return sums;
}

/* Write the products of the last of some steps with each of them, in the three norms. `sums` is
 * (parts, count). */
void measure(const Matrix *given, int64_t count, Single *const *steps, Products *sums) {
    int64_t parts = part_count(given->rows, LANES);
    EACH_PART(part, given->rows, parts) {
        FLUSH_SUBNORMALS;
        Matrix m = *given;
        Products *own = sums + part.number * count;
        if (m.control_norm == m.state_norm && count == 1)
            *own = squares(&m, part, steps[0]);
        else if (m.control_norm == m.state_norm)
            measure_rows(&m, part, count, steps, own, 1);
        else
            measure_rows(&m, part, count, steps, own, 0);
    }
}

/* Add a combination of some steps to w, with weights for each lane. */
void advance(int64_t nodes, int64_t count, Single *const *steps, const Double *weights, Double *w) {
    int64_t parts = part_count(nodes, LANES);
    EACH_PART(part, nodes, parts) {
        FLUSH_SUBNORMALS;
        for (int64_t node = part.first; node < part.end; node++) {
            Double change = {0};
            for (int64_t k = 0; k < count; k++)
                EACH(i, DOUBLE) change.part[i] += weights[k].part[i] * widened(steps[k] + node, i);
            EACH(i, DOUBLE) w[node].part[i] += change.part[i];
        }
    }
}
