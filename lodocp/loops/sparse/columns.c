/* Copying the columns of a fine vector into the rows that users get. */
#include "../threads.h"

/* The nodes that are copied at a time. Their values stay in the cache for all columns. */
enum { TILE = 64 };

/* A matrix whose entry (node, column) is at values[node * along + column * across]. */
typedef struct { double *values; int64_t along, across; } Strided;

/* Set `out`, whose columns are contiguous, to a multiple of x. */
void write_scaled(int64_t nodes, int64_t columns, const Strided *x, double factor, const Strided *out) {
    int64_t parts = part_count(nodes, columns), along = x->along;
    EACH_PART(part, nodes, parts)
        for (int64_t first = part.first; first < part.end; first += TILE) {
            int64_t end = first + TILE < part.end ? first + TILE : part.end;
            for (int64_t column = 0; column < columns; column++) {
                const double *restrict source = x->values + column * x->across;
                double *restrict image = out->values + column * out->across;
                for (int64_t node = first; node < end; node++) image[node] = factor * source[node * along];
            }
        }
}
