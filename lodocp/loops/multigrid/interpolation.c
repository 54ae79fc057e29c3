/* Ruge and Stueben's interpolation, with De Sterck and Yang's care for entries of the wrong sign.
 *
 * PyAMG finds the same weights by searching a row for each pair of neighbours. On the coarse levels
 * of a 3D field that takes a third of the set-up, so this marks the neighbours instead.
 */
#include <math.h>
#include "lanes.h"

typedef struct {
    Sparse matrix;           /* With the rows of all local nodes. */
    Sparse strong;           /* Its strong links; their values are not read. */
    int32_t *coarse_numbers; /* -1 for a fine node. */
    double *diagonal;
    int32_t *marks; /* Zeros, one for each local node. */
    int64_t rows;
} Splitting;

/* While a row is worked on, a strong fine neighbour has this mark, and a strong coarse one has the
 * place of its weight plus 1. */
enum { STRONG_FINE = -1 };

/* Share out the link to a fine neighbour among the row's coarse ones, in proportion to its own links
 * with those. Return whether it has any. */
INLINE int shared_out(const Splitting *s, int32_t neighbour, double link, double *weights) {
    const Sparse *a = &s->matrix;
    int32_t first = a->starts[neighbour], end = a->starts[neighbour + 1];
    double sign = s->diagonal[neighbour] < 0 ? -1 : 1, total = 0;
    for (int32_t e = first; e < end; e++)
        total += (s->marks[a->columns[e]] > 0) & (sign * a->values[e] < 0) ? a->values[e] : 0;
    if (total == 0) return 0;
    for (int32_t e = first; e < end; e++) {
        int32_t mark = s->marks[a->columns[e]];
        if (mark > 0 && sign * a->values[e] < 0) weights[mark - 1] += link * (a->values[e] / total);
    }
    return 1;
}

/* Append the weights of a fine row, which start at `first`, and return where they end. */
INLINE int32_t fine_row(const Splitting *s, int64_t row, int32_t first, Sparse *out) {
    const Sparse *a = &s->matrix, *strong = &s->strong;
    int32_t end = first;
    for (int32_t e = strong->starts[row]; e < strong->starts[row + 1]; e++) {
        int32_t node = strong->columns[e];
        if (s->coarse_numbers[node] >= 0) {
            out->columns[end] = s->coarse_numbers[node], out->values[end] = 0;
            s->marks[node] = ++end;
        } else if (node != row) {
            s->marks[node] = STRONG_FINE;
        }
    }
    double diagonal = 0;
    for (int32_t e = a->starts[row]; e < a->starts[row + 1]; e++) {
        int32_t mark = s->marks[a->columns[e]];
        if (mark > 0)
            out->values[mark - 1] += a->values[e];
        else if (mark != STRONG_FINE || !shared_out(s, a->columns[e], a->values[e], out->values))
            diagonal += a->values[e];
    }
    /* An island's last node has a diagonal of zero. */
    for (int32_t e = first; e < end; e++) out->values[e] = diagonal ? -out->values[e] / diagonal : 0;
    for (int32_t e = strong->starts[row]; e < strong->starts[row + 1]; e++)
        s->marks[strong->columns[e]] = 0;
    return end;
}

/* Write the first rows of the interpolation. `out` has room for each strong link and each row. */
void interpolate(const Splitting *given, Sparse *out) {
    Splitting s = *given;
    for (int64_t row = 0; row < s.rows; row++) {
        int32_t first = out->starts[row];
        if (s.coarse_numbers[row] < 0) {
            out->starts[row + 1] = fine_row(&s, row, first, out);
        } else {
            out->columns[first] = s.coarse_numbers[row], out->values[first] = 1;
            out->starts[row + 1] = first + 1;
        }
    }
}

/* Set the weights below a share of their row's largest to zero, and let each row keep its sum. */
void truncate_rows(int64_t rows, const Sparse *p, double share) {
    for (int64_t row = 0; row < rows; row++) {
        double *first = p->values + p->starts[row], *end = p->values + p->starts[row + 1];
        double largest = 0, before = 0, after = 0;
        for (double *w = first; w < end; w++) before += *w, largest = fabs(*w) > largest ? fabs(*w) : largest;
        for (double *w = first; w < end; w++) after += *w = fabs(*w) < share * largest ? 0 : *w;
        if (after != 0 && after != before)
            for (double *w = first; w < end; w++) *w *= before / after;
    }
}

/* Copy a matrix's diagonal, and its links between free nodes that are above a share of the diagonal. */
void keep_free_links(int64_t rows, const Sparse *a, const int64_t *diagonal, const uint8_t *fixed,
                     double share, Sparse *out) {
    int32_t end = out->starts[0] = 0;
    for (int64_t row = 0; row < rows; row++) {
        double least = fixed[row] ? INFINITY : share * fabs(a->values[diagonal[row]]);
        for (int64_t e = a->starts[row]; e < a->starts[row + 1]; e++) {
            out->columns[end] = a->columns[e], out->values[end] = a->values[e];
            end += (e == diagonal[row]) | ((fabs(a->values[e]) > least) & !fixed[a->columns[e]]);
        }
        out->starts[row + 1] = end;
    }
}
