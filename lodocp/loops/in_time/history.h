/* The history of one node in single precision, and a sparse row times such histories.
 *
 * A field's history is `count` chunks of eight lanes. Step n is in lane n / count of chunk
 * n % count. So the step before is in the chunk before, and a recursion in time runs in all eight
 * lanes at once. A node has the history of p, and then the history of s y.
 */
#pragma once
#include "../vectors.h"

enum { LANES = 8 };
typedef VECTOR(float, LANES) Chunk;

/* The rows of a sparse matrix. */
typedef struct { int32_t *starts; Link *links; } Links;

/* Eight of the sixteen lanes of two chunks, from lane `first` on. */
#ifdef __clang__
#define WINDOW(u, v, first) __builtin_shufflevector(u, v, EIGHT_FROM(first))
#else
#define WINDOW(u, v, first) __builtin_shuffle(u, v, (VECTOR(int32_t, LANES)){EIGHT_FROM(first)})
#endif
#define EIGHT_FROM(i) i, i + 1, i + 2, i + 3, i + 4, i + 5, i + 6, i + 7

/* A chunk moved by some lanes towards the later steps, or the earlier ones. Zeros move in. */
#define DELAYED(x, lanes) WINDOW((Chunk){0}, x, LANES - lanes)
#define ADVANCED(x, lanes) WINDOW(x, (Chunk){0}, lanes)

/* Solve x[l] = value[l] + factor[l] x[l-1] over the lanes, and return what enters each: x[l-1].
 * With ADVANCED, l + 1 takes the place of l - 1. The distance doubles three times. */
#define DEFINE_INFLOW(name, MOVED)                                     \
    INLINE Chunk name(Chunk value, Chunk factor) {                     \
        value += factor * MOVED(value, 1), factor *= MOVED(factor, 1); \
        value += factor * MOVED(value, 2), factor *= MOVED(factor, 2); \
        value += factor * MOVED(value, 4);                             \
        return MOVED(value, 1);                                        \
    }
DEFINE_INFLOW(from_earlier_lanes, DELAYED)
DEFINE_INFLOW(from_later_lanes, ADVANCED)

INLINE int has_entries(const Links *matrix, int64_t row) {
    return matrix->starts[row] < matrix->starts[row + 1];
}

/* The vector that a row multiplies: `count` chunks at each node, which are `stride` chunks apart.
 * If `factors` is not null, it has `count` chunks for each node that multiply the vector first. */
typedef struct { const Chunk *x; int64_t stride, count; const Chunk *factors; } Operand;

INLINE void add_to_block(int size, int64_t at, Chunk *out, const Chunk *base, float sign,
                         const Links *matrix, int64_t row, Operand v) {
    Chunk sums[8];
    EACH(i, size) sums[i] = base ? base[at + i] : (Chunk){0};
    for (int64_t e = matrix->starts[row], end = matrix->starts[row + 1]; e < end; e++) {
        Link link = matrix->links[e];
        const Chunk *x = v.x + link.column * v.stride + at;
        if (v.factors)
            EACH(i, size) sums[i] += sign * link.value * v.factors[link.column * v.count + at + i] * x[i];
        else
            EACH(i, size) sums[i] += sign * link.value * x[i];
    }
    EACH(i, size) out[at + i] = sums[i];
}

/* Set out = base + sign * (a row of the matrix times v). A null base is zero. The sums of up to
 * eight chunks stay in registers while the row is read. */
INLINE void add_row(Chunk *out, const Chunk *base, float sign, const Links *matrix, int64_t row,
                    Operand v) {
    int64_t at = 0;
    for (; at + 8 <= v.count; at += 8) add_to_block(8, at, out, base, sign, matrix, row, v);
    for (; at + 2 <= v.count; at += 2) add_to_block(2, at, out, base, sign, matrix, row, v);
    if (at < v.count) add_to_block(1, at, out, base, sign, matrix, row, v);
}
