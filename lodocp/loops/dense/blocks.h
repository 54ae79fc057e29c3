/* Small dense matrices, each at an address of its own, and the vectors that they act on.
 *
 * Everything is stored row after row. A number has `parts` doubles: 1, or 2 if it is complex. A row
 * of a vector has `width` doubles. The index -1 names a row that reads as zero and is not written.
 */
#pragma once
#include <stdint.h>
#include <string.h>
#include "../threads.h"

#define INLINE static inline __attribute__((always_inline))

/* A `Ragged` of ragged.py: list k is values[starts[k]:starts[k + 1]]. */
typedef struct { int64_t *starts, *values; } Lists;

INLINE int64_t length_of(const Lists *lists, int64_t k) {
    return lists->starts[k + 1] - lists->starts[k];
}

INLINE const int64_t *list_of(const Lists *lists, int64_t k) {
    return lists->values + lists->starts[k];
}

/* Copy some rows of x to `part`. */
INLINE void gather(const double *restrict x, const int64_t *rows, int64_t count, int64_t width,
                   double *restrict part) {
    for (int64_t i = 0; i < count; i++, part += width) {
        if (width == 1)
            *part = rows[i] < 0 ? 0 : x[rows[i]];
        else if (rows[i] < 0)
            memset(part, 0, width * sizeof(double));
        else
            memcpy(part, x + rows[i] * width, width * sizeof(double));
    }
}

/* Add `part` to some rows of y. */
INLINE void scatter(const double *restrict part, const int64_t *rows, int64_t count, int64_t width,
                    double *restrict y) {
    for (int64_t i = 0; i < count; i++)
        if (rows[i] >= 0)
            for (int64_t j = 0; j < width; j++) y[rows[i] * width + j] += part[i * width + j];
}

INLINE int is_zero(const double *x, int64_t count) {
    for (int64_t i = 0; i < count; i++)
        if (x[i] != 0) return 0;
    return 1;
}

/* Start loading some bytes, which need not be valid memory. */
INLINE void read_ahead(const void *start, int64_t bytes) {
    for (int64_t offset = 0; offset < bytes; offset += 64)
        __builtin_prefetch((const char *)start + offset, 0, 2);
}

/* Set y, which has m rows, to the product of a matrix with x, which has n. The matrix is (m, n), or
 * (n, m) if it is to be transposed. */
void multiply(const double *matrix, int64_t is_transposed, int m, int n, int64_t parts,
              int64_t width, const double *x, double *y);
