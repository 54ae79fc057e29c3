/* Splitting one matrix of a level into two triangles and a diagonal, less its negligible entries. */
#include <math.h>
#include "history.h"

typedef struct { int64_t rows; int32_t *starts, *columns; double *values; double scale; } Matrix;

/* Fill in the triangles, which have room for all entries, and the diagonal. All are scaled.
 *
 * An entry below the limits of both its nodes is added to the diagonal. A negative limit marks a
 * fixed node, which gets no entries. The diagonal comes with any damping in it. If `has_diagonal`, it
 * is complete and stays as it is.
 */
void split(const Matrix *m, const double *limits, Links *lower, Links *upper, double *diagonal,
           int64_t has_diagonal) {
    int32_t below = 0, above = 0;
    for (int64_t row = 0; row <= m->rows; row++) {
        lower->starts[row] = below, upper->starts[row] = above;
        if (row == m->rows || limits[row] < 0) continue;
        double own = 0, abroad = 0;
        for (int64_t e = m->starts[row]; e < m->starts[row + 1]; e++) {
            int32_t column = m->columns[e];
            double value = m->scale * m->values[e], size = fabs(value);
            if (limits[column] < 0) continue;
            if (column == row || (size <= limits[row] && size <= limits[column]))
                own += value;
            else if (column < row)
                lower->links[below++] = (Link){column, value};
            else
                upper->links[above++] = (Link){column, value}, abroad += size * (column >= m->rows);
        }
        /* The sweep sees other ranks' old values only. To stay stable it solves with a diagonal that
         * has grown by half of those entries, and an entry in the upper triangle takes that back. */
        if (!has_diagonal) diagonal[row] += own + abroad / 2;
        if (own != diagonal[row]) upper->links[above++] = (Link){row, own - diagonal[row]};
    }
}
