/* The Galerkin products R X P of up to three matrices X, a coarse row at a time.
 *
 * Unlike two products of sparse matrices, this keeps no matrix between them and finds the pattern
 * on its way. The three values of an entry are the first three of a `Quad`.
 */
#include "lanes.h"

/* A sparse row that is being summed. `is_listed` and `sums` have an entry for every column, which is
 * zero unless the column is among the first `length` of `columns`. */
typedef struct { int32_t *is_listed, *columns; Quad *sums; int64_t length; } Row;

/* This has no branch, since no processor could foresee which columns are new. */
INLINE void add(Row *row, int32_t column, Quad value) {
    row->columns[row->length] = column;
    row->length += !row->is_listed[column];
    row->is_listed[column] = 1;
    row->sums[column] += value;
}

/* Return the sum in one column, and clear it. */
INLINE Quad take(Row *row, int32_t column) {
    Quad sum = row->sums[column];
    row->sums[column] = (Quad){0};
    row->is_listed[column] = 0;
    return sum;
}

typedef struct {
    Sparse r, first;
    double *second;    /* The values of the second X, in the pattern of the first. */
    Sparse third;      /* All null if there is none. */
    Sparse p;
    Row fine, coarse;  /* Empty, as room for a row of R X and for one of R X P. */
    int64_t columns;   /* Those of P. */
} Factors;

/* Some rows of the products, with room for a number of entries. The third has no zeros. */
typedef struct { Sparse first; double *second; Sparse third; int64_t room; } Products;

/* Sum one row of R X. */
INLINE void restrict_row(const Factors *f, int64_t row, Row *sum) {
    for (int64_t e = f->r.starts[row]; e < f->r.starts[row + 1]; e++) {
        int32_t node = f->r.columns[e];
        double weight = f->r.values[e];
        for (int64_t k = f->first.starts[node], end = f->first.starts[node + 1]; k < end; k++)
            if (f->first.values[k] != 0 || f->second[k] != 0)
                add(sum, f->first.columns[k], weight * (Quad){f->first.values[k], f->second[k]});
        if (f->third.starts)
            for (int64_t k = f->third.starts[node], end = f->third.starts[node + 1]; k < end; k++)
                add(sum, f->third.columns[k], weight * (Quad){0, 0, f->third.values[k]});
    }
}

/* Append a row to the products, as their row `number`, and clear it. */
INLINE void append(Row *sum, int64_t number, Products *out) {
    int32_t at = out->first.starts[number], third = out->third.starts[number];
    for (int64_t e = 0; e < sum->length; e++, at++) {
        int32_t column = out->first.columns[at] = out->third.columns[third] = sum->columns[e];
        Quad values = take(sum, column);
        out->first.values[at] = values[0];
        out->second[at] = values[1];
        third += (out->third.values[third] = values[2]) != 0;
    }
    out->first.starts[number + 1] = at;
    out->third.starts[number + 1] = third;
}

/* Write `count` rows from row `first` on. `*done` counts them, and the loop stops early unless the
 * room surely suffices. */
void galerkin(const Factors *given, int64_t first, int64_t count, int64_t *done, Products *products) {
    Factors f = *given;
    Products out = *products;
    for (; *done < count && out.first.starts[*done] + f.columns <= out.room; ++*done) {
        Row left = f.fine, result = f.coarse;
        restrict_row(&f, first + *done, &left);
        for (int64_t e = 0; e < left.length; e++) {
            int32_t node = left.columns[e];
            Quad sum = take(&left, node);
            for (int64_t k = f.p.starts[node], end = f.p.starts[node + 1]; k < end; k++)
                add(&result, f.p.columns[k], f.p.values[k] * sum);
        }
        append(&result, *done, &out);
    }
}
