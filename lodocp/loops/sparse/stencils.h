/* Small sparse matrices of one pattern, one for each block of the mesh. */
#pragma once
#include <stdint.h>
#include <string.h>
#include "../threads.h"

typedef struct {
    int64_t count;    /* The number of matrices. */
    int64_t size;     /* The rows of each. */
    int64_t *starts;  /* (size + 1), where each row starts among a matrix's entries. */
    int64_t *columns; /* The column of each entry. */
    int64_t *nodes;   /* (count, size), the row of a vector that each row acts on; -1 for none. */
} Stencils;

#define EACH_ENTRY(e, s, row) for (int64_t e = (s)->starts[row]; e < (s)->starts[(row) + 1]; e++)

/* The values of such matrices. Without weights, those of matrix c start at values + c * stride.
 * With weights, matrix c is the sum over t of weights[c, t] times the values from t * stride on. */
typedef struct { double *values; int64_t stride, terms; double *weights; } Entries;

/* Return the values of matrix c, of which those from `first` to before `end` are valid. They are
 * computed in `room` if need be. */
static inline const double *entries_of(const Entries *all, int64_t c, int64_t first, int64_t end,
                                       double *restrict room) {
    if (!all->weights) return all->values + c * all->stride;
    const double *weights = all->weights + c * all->terms;
    for (int64_t e = first; e < end; e++) room[e] = weights[0] * all->values[e];
    for (int64_t t = 1; t < all->terms; t++)
        for (int64_t e = first; e < end; e++) room[e] += weights[t] * all->values[t * all->stride + e];
    return room;
}

/* Only the matrices of single cells have weights, and a hexahedron's has this many entries. */
enum { CELL_ENTRIES = 64 };
