/* The values of LANES targets at one node: the pairs (p, s y), side by side in vector registers.
 *
 * A node is an array of registers, so that the compiler keeps sums out of memory on any processor.
 * EACH(i, count) runs over those. With one lane, a node is one short register.
 */
#pragma once
#include <stddef.h>
#include <stdint.h>
#ifdef __AVX__
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define VECTOR(type, count) \
    type __attribute__((vector_size((count) * sizeof(type)), aligned(sizeof(type)), may_alias))
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

#if LANES == 1
enum { FLOATS = 2, DOUBLES = 2, REALS = 1 };
typedef double Reals;
#define FLOAT_PAIRS(u, v) ((Floats){u, v})
#define DOUBLE_PAIRS(u, v) ((Doubles){u, v})
#define SWAPPED_FLOATS(x) ((Floats){x[1], x[0]})
#define SWAPPED_DOUBLES(x) ((Doubles){x[1], x[0]})
#else
enum { FLOATS = 8, DOUBLES = 4, REALS = 4 };
typedef VECTOR(double, REALS) Reals;
#define FLOAT_PAIRS(u, v) ((Floats){u, v, u, v, u, v, u, v})
#define DOUBLE_PAIRS(u, v) ((Doubles){u, v, u, v})
#define SWAPPED_FLOATS(x) ((Floats){x[1], x[0], x[3], x[2], x[5], x[4], x[7], x[6]})
#define SWAPPED_DOUBLES(x) ((Doubles){x[1], x[0], x[3], x[2]})
#endif

/* The registers that a node takes: of pairs in single and in double precision, and of reals. */
enum { SINGLE = 2 * LANES / FLOATS, DOUBLE = 2 * LANES / DOUBLES, REAL = LANES / REALS };

typedef VECTOR(float, FLOATS) Floats;
typedef VECTOR(double, DOUBLES) Doubles;
typedef VECTOR(float, DOUBLES) Narrowed;

typedef struct { Floats part[SINGLE]; } Single;
typedef struct { Doubles part[DOUBLE]; } Double;
typedef struct { Reals part[REAL]; } Real;

typedef VECTOR(double, 4) Quad;

/* A CSR matrix, as `csr_arrays` in ../__init__.py lists it. */
typedef struct { int32_t *starts, *columns; double *values; } Sparse;

/* Four floats as doubles. Left to itself, GCC converts them one by one. */
INLINE Quad four_widened(const float *x) {
#ifdef __AVX__
    return _mm256_cvtps_pd(_mm_loadu_ps(x));
#else
    return (Quad){x[0], x[1], x[2], x[3]};
#endif
}

/* Part i of a node in single precision, as part i of one in double. */
INLINE Doubles widened(const Single *node, int i) {
#if LANES > 1
    return four_widened((const float *)node + i * DOUBLES);
#elif defined(__AVX__)
    return _mm_cvtps_pd(_mm_castsi128_ps(_mm_loadl_epi64((const __m128i *)node)));
#else
    return (Doubles){node->part[0][0], node->part[0][1]};
#endif
}

/* Doubles as floats. GCC has __builtin_convertvector only from version 9. */
INLINE Narrowed narrowed(Doubles x) {
#if LANES == 1
    return (Narrowed){x[0], x[1]};
#elif defined(__AVX__)
    return _mm256_cvtpd_ps(x);
#else
    return (Narrowed){x[0], x[1], x[2], x[3]};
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
