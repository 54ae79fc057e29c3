/* Small sparse matrices of one pattern, one for each block of the mesh. */
#pragma once
#include <stdint.h>
#include <string.h>

typedef struct {
    int64_t count;    /* The number of matrices. */
    int64_t size;     /* The rows of each. */
    int64_t *starts;  /* (size + 1), where each row starts among a matrix's entries. */
    int64_t *columns; /* The column of each entry. */
    int64_t *nodes;   /* (count, size), the row of a vector that each row acts on; -1 for none. */
} Stencils;

#define EACH_ENTRY(e, s, row) for (int64_t e = (s)->starts[row]; e < (s)->starts[(row) + 1]; e++)
