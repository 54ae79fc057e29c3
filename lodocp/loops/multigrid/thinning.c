/* Laying out one level of the cycle from its Galerkin matrices, without their negligible entries. */
#include <math.h>
#include <stdlib.h>
#include "cycle.h"

/* The blocks of a system on one pattern. Its entry is [[a', t o], [-t c, a]]. */
typedef struct {
    int32_t *starts, *columns;
    double *a[MATRICES], *o, *c;
    double shift; /* t */
    double unit;  /* What the cycle counts as 1. */
} Blocks;

/* At a node, the sizes below which a link and a coupling are negligible; negative if it is fixed. */
typedef struct { double link, coupling; } Limits;

/* The block on the diagonal of a row, and the size of the row's entries on other ranks. */
typedef struct { double a[MATRICES], o, c, abroad; } Diagonal;

INLINE double least(double u, double v) { return u < v ? u : v; }
INLINE double largest(double u, double v) { return u > v ? u : v; }

INLINE void add_link(Triangle *triangle, Starts *next, int32_t column, double scale, const double *a) {
    Stiffness *link = triangle->links + next->links++;
    link->column = column;
    EACH(k, MATRICES) link->values[k] = scale * a[k];
}

INLINE void add_coupling(Triangle *triangle, Starts *next, int32_t column, double o, double c) {
    triangle->couplings[next->couplings++] = (Coupling){column, {-c, o}};
}

/* Append one entry to a triangle, but add what is negligible of it to the diagonal. */
INLINE void place(const Blocks *blocks, double scale, const Limits *limits, int64_t rows,
                  int64_t row, int64_t e, Triangle *triangle, Starts *next, Diagonal *diagonal) {
    int32_t column = blocks->columns[e];
    if (limits[column].link < 0) return;
    double a[MATRICES], o = blocks->shift * blocks->o[e], c = blocks->shift * blocks->c[e];
    EACH(k, MATRICES) a[k] = blocks->a[k][e];
    double size = largest(fabs(a[0]), fabs(a[MATRICES - 1]));
    if (column != row && size > least(limits[row].link, limits[column].link)) {
        add_link(triangle, next, column, scale, a);
        if (column >= rows) diagonal->abroad += size;
    } else {
        EACH(k, MATRICES) diagonal->a[k] += a[k];
    }
    double limit = least(limits[row].coupling, limits[column].coupling);
    if (column != row && (fabs(o) > limit || fabs(c) > limit)) {
        add_coupling(triangle, next, column, scale * o, scale * c);
        if (column >= rows) diagonal->abroad += sqrt(fabs(o * c));
    } else {
        diagonal->o += o, diagonal->c += c;
    }
}

/* A sweep must wait for the node that it has just solved for, so it should come to that one last. */
INLINE void put_nearest_last(Stiffness *links, int32_t first, int32_t end, int32_t row) {
    if (end - first < 2) return;
    int32_t nearest = end - 1;
    for (int32_t e = first; e < end - 1; e++)
        if (abs(links[e].column - row) < abs(links[nearest].column - row)) nearest = e;
    Stiffness last = links[end - 1];
    links[end - 1] = links[nearest], links[nearest] = last;
}

/* Fill in the triangles and the inverses of a level, which have room for all entries.
 * A fixed node gets no entries and an inverse of zero. Each damping is null, or has a size for each row:
 * `damping` for the whole block on the diagonal, and `wall_damping` for its o. */
void thin(const Blocks *blocks, const Limits *limits, const double *damping,
          const double *wall_damping, Sweeps *level) {
    Starts lower = {0, 0}, upper = {0, 0};
    int64_t rows = level->rows;
    double per_unit = 1 / blocks->unit;
    for (int64_t row = 0; row <= rows; row++) {
        level->lower.starts[row] = lower, level->upper.starts[row] = upper;
        if (row == rows || limits[row].link < 0) continue;
        Diagonal d = {{0}, 0, 0, 0};
        for (int64_t e = blocks->starts[row]; e < blocks->starts[row + 1]; e++) {
            if (blocks->columns[e] < row)
                place(blocks, per_unit, limits, rows, row, e, &level->lower, &lower, &d);
            else
                place(blocks, per_unit, limits, rows, row, e, &level->upper, &upper, &d);
        }
        put_nearest_last(level->lower.links, level->lower.starts[row].links, lower.links, row);
        put_nearest_last(level->upper.links, level->upper.starts[row].links, upper.links, row);

        /* The sweep sees other ranks' old values only. To stay stable it solves with a diagonal that
         * has grown by half of those entries, and by the dampings. An entry in the upper triangle takes
         * that back. */
        double added = d.abroad / 2 + (damping ? damping[row] : 0);
        double added_o = wall_damping ? blocks->shift * wall_damping[row] / blocks->unit : 0;
        double a[MATRICES], o = d.o / blocks->unit + added_o, c = d.c / blocks->unit;
        EACH(k, MATRICES) a[k] = d.a[k] / blocks->unit;
        double determinant = a[0] * a[MATRICES - 1] + o * c, growth = 0;
        if (!(determinant > 0)) continue;
        if (added > 0) {
            growth = added / blocks->unit / sqrt(determinant);
            add_link(&level->upper, &upper, row, -growth, a);
        }
        if (added > 0 || added_o > 0)
            add_coupling(&level->upper, &upper, row, -growth * o - added_o, -growth * c);
        double scale = 1 / (determinant * (1 + growth));
        Inverse *inverse = level->inverses + row;
        EACH(k, MATRICES) inverse->values[k] = scale * a[MATRICES - 1 - k];
        inverse->weights[0] = scale * c, inverse->weights[1] = -scale * o;
    }
}
