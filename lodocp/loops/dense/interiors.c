/* The block elimination of interiors.py: solving inside each cell, plane by plane. */
#include "blocks.h"

/* A cell's factors are its entries between planes, and then the inverse of each plane's pivot. */
typedef struct {
    int64_t count;    /* The number of planes. */
    int64_t *planes;  /* The first node of each plane, and then the number of all nodes. */
    int64_t *offsets; /* Where each plane's inverse starts in the factors, and then their size. */
    int64_t *groups;  /* Where each group of those entries starts: forwards for each plane,
                       * backwards for each plane, and from the interior to the boundary. */
    int32_t *rows, *columns;
    int64_t parts;
} Pattern;

/* Subtract from y the product of one group of entries with x. */
INLINE void subtract(const Pattern *p, int64_t group, const double *entries, int64_t width,
                     const double *restrict x, double *restrict y) {
    for (int64_t e = p->groups[group]; e < p->groups[group + 1]; e++) {
        const double *source = x + p->columns[e] * width;
        double *image = y + p->rows[e] * width;
        if (p->parts == 1) {
            for (int64_t j = 0; j < width; j++) image[j] -= entries[e] * source[j];
            continue;
        }
        double a = entries[2 * e], b = entries[2 * e + 1];
        for (int64_t j = 0; j < width; j += 2) {
            image[j] -= a * source[j] - b * source[j + 1];
            image[j + 1] -= a * source[j + 1] + b * source[j];
        }
    }
}

/* Set the rows of plane k in y to the inverse of that plane's pivot times those of x. */
INLINE void solve_plane(const Pattern *p, int64_t k, const double *factors, int64_t width,
                        const double *x, double *y) {
    int size = p->planes[k + 1] - p->planes[k];
    int64_t first = p->planes[k] * width;
    multiply(factors + p->offsets[k] * p->parts, 0, size, size, p->parts, width, x + first,
             y + first);
}

INLINE void solve_cells(const Pattern *p, int64_t cells, double *const *all_factors,
                        const int64_t *nodes, int64_t width, double *values, const double *load,
                        double *reactions, double *work) {
    int64_t boundary = p->planes[0], size = p->planes[p->count], inner = size - boundary;
    double *x = work, *rest = x + size * width, *change = rest + size * width;
    /* The next cell's factors are fetched in equal shares, one with each plane of this cell. */
    int64_t share = p->offsets[p->count] * p->parts * sizeof(double) / (2 * p->count + 1);
    for (int64_t c = 0; c < cells; c++, nodes += size) {
        const double *factors = all_factors[c];
        const char *next = (const char *)all_factors[c + 1 < cells ? c + 1 : c];
        gather(values, nodes, boundary, width, x);
        gather(load, nodes + boundary, inner, width, rest + boundary * width);
        if (is_zero(x, boundary * width) && is_zero(rest + boundary * width, inner * width))
            continue;
        for (int64_t k = 0; k < p->count; k++, next += share) {
            read_ahead(next, share);
            subtract(p, k, factors, width, x, rest);
            solve_plane(p, k, factors, width, rest, x);
        }
        memset(rest, 0, size * width * sizeof(double));
        for (int64_t k = p->count - 2; k >= 0; k--, next += share) {
            read_ahead(next, share);
            subtract(p, p->count + k, factors, width, x, rest);
            solve_plane(p, k, factors, width, rest, change);
            for (int64_t i = p->planes[k] * width; i < p->planes[k + 1] * width; i++)
                x[i] += change[i];
        }
        scatter(x + boundary * width, nodes + boundary, inner, width, values);
        if (!reactions) continue;
        subtract(p, 2 * p->count, factors, width, x, rest);
        scatter(rest, nodes, boundary, width, reactions);
    }
}

/* Add K_II^-1 (load - K_IB values) to the interior of `values`, in each of some cells. If
 * `reactions` is not null, subtract K_BI times that solution from it. `nodes` is (cells, size),
 * their rows in the three vectors. `work` holds 3 * size * width doubles. */
void solve_interiors(const Pattern *p, int64_t cells, double *const *factors, const int64_t *nodes,
                     int64_t width, double *values, const double *load, double *reactions,
                     double *work) {
    if (width == 2) /* One complex column, for which the compiler drops the innermost loops. */
        solve_cells(p, cells, factors, nodes, 2, values, load, reactions, work);
    else
        solve_cells(p, cells, factors, nodes, width, values, load, reactions, work);
}
