/* Vector types and helpers that the steady cycle and the cycle in time share. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include "threads.h"
#ifdef __AVX__
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define VECTOR(type, count) \
    type __attribute__((vector_size((count) * sizeof(type)), aligned(sizeof(type)), may_alias))
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

typedef VECTOR(double, 4) Quad;
typedef VECTOR(float, 4) NarrowQuad;

/* An entry of a sparse matrix in single precision. */
typedef struct { int32_t column; float value; } Link;

/* Four floats as doubles. Left to itself, GCC converts them one by one. */
INLINE Quad four_widened(const float *x) {
#ifdef __AVX__
    return _mm256_cvtps_pd(_mm_loadu_ps(x));
#else
    return (Quad){x[0], x[1], x[2], x[3]};
#endif
}

/* Four doubles as floats. GCC has __builtin_convertvector only from version 9. */
INLINE NarrowQuad four_narrowed(Quad x) {
#ifdef __AVX__
    return _mm256_cvtpd_ps(x);
#else
    return (NarrowQuad){x[0], x[1], x[2], x[3]};
#endif
}

/* Start loading what lies some bytes beyond the item at a pointer. A pass reads more streams than the
 * processor follows by itself. */
#define READ_AHEAD(pointer, bytes)                           \
    EACH(line, (int)(sizeof(*(pointer)) + 63) / 64)          \
        __builtin_prefetch((const char *)(pointer) + (bytes) + 64 * line)

/* At small gamma a solution decays to nothing, and sums of subnormal numbers are a hundred times
 * slower. A function that starts with FLUSH_SUBNORMALS takes them for zero until it returns. */
#ifdef __SSE__
INLINE unsigned flush_subnormals(void) {
    unsigned state = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(state | 0x8040);
    return state;
}
INLINE void restore_subnormals(unsigned *state) { __builtin_ia32_ldmxcsr(*state); }
#define FLUSH_SUBNORMALS \
    unsigned state __attribute__((cleanup(restore_subnormals))) = flush_subnormals()
#else
#define FLUSH_SUBNORMALS
#endif

/* The rows of the interpolation P from the level below, as levels.py lays them out. */
enum { RUN = 256 };
typedef struct {
    int64_t rows, columns;
    int32_t *starts;
    Link *links;
    struct { int32_t least, most; } *reach; /* The range of the columns in each run of RUN rows. */
} Interpolation;

/* For a product with the transpose of P, each thread owns a part of the columns. It takes, in order,
 * the rows that may reach that part. So every sum has the same order on any number of threads. */
#define EACH_ROW_THAT_REACHES(row, P, own)                                      \
    for (int64_t run = 0; run * RUN < (P).rows; run++)                          \
        if ((P).reach[run].least < (own).end && (P).reach[run].most >= (own).first) \
            for (int64_t row = run * RUN; row < (run + 1) * RUN && row < (P).rows; row++)
