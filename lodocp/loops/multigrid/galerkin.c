/* The Galerkin products R X P of two matrices X of one pattern, a coarse row at a time.
 *
 * Unlike two products of sparse matrices, this keeps no matrix between them and finds the pattern
 * on its way.
 */
#include "lanes.h"

typedef VECTOR(double, 2) Pair;

/* A sparse row that is being summed: `places` has each column's place in it plus 1, or 0. */
typedef struct { int32_t *places, *columns; Pair *sums; int32_t length; } Row;

INLINE void add(Row *row, int32_t column, Pair value) {
    int32_t place = row->places[column];
    if (place) {
        row->sums[place - 1] += value;
    } else {
        row->columns[row->length] = column, row->sums[row->length] = value;
        row->places[column] = ++row->length;
    }
}

typedef struct {
    Sparse r, x, p;
    double *second;                     /* The values of the other X. */
    int32_t *fine_places, *fine_columns; /* With `fine_sums`, room for a row of R X. */
    Pair *fine_sums;
    int32_t *places; /* Zeros, one for each column of P. */
    int64_t rows;    /* Those of R, as many as P has columns. */
} Factors;

/* Write rows of the products, from row `*next` on, for as long as `room` entries surely suffice. */
void galerkin(const Factors *given, int64_t *next, int64_t room, int32_t *starts, int32_t *columns,
              Pair *values) {
    Factors f = *given;
    for (int64_t row = *next; row < f.rows && starts[row] + f.rows <= room; *next = ++row) {
        Row left = {f.fine_places, f.fine_columns, f.fine_sums, 0};
        for (int64_t e = f.r.starts[row]; e < f.r.starts[row + 1]; e++) {
            int32_t node = f.r.columns[e];
            double weight = f.r.values[e];
            for (int64_t k = f.x.starts[node], end = f.x.starts[node + 1]; k < end; k++)
                if (f.x.values[k] != 0 || f.second[k] != 0)
                    add(&left, f.x.columns[k], weight * (Pair){f.x.values[k], f.second[k]});
        }
        Row result = {f.places, columns + starts[row], values + starts[row], 0};
        for (int32_t e = 0; e < left.length; e++) {
            int32_t node = left.columns[e];
            Pair sum = left.sums[e];
            left.places[node] = 0;
            for (int64_t k = f.p.starts[node], end = f.p.starts[node + 1]; k < end; k++)
                add(&result, f.p.columns[k], f.p.values[k] * sum);
        }
        for (int32_t e = 0; e < result.length; e++) result.places[result.columns[e]] = 0;
        starts[row + 1] = starts[row] + result.length;
    }
}
