/* The values of LANES targets at one node: the pairs (p, s y), side by side in vector registers.
 *
 * A node is an array of registers, so that the compiler keeps sums out of memory on any processor.
 * EACH(i, count) runs over those. With one lane, a node is one short register.
 */
#pragma once
#include "../vectors.h"

#if LANES == 1
enum { FLOATS = 2, DOUBLES = 2, REALS = 1 };
typedef double Reals;
#define FLOAT_PAIRS(u, v) ((Floats){u, v})
#define DOUBLE_PAIRS(u, v) ((Doubles){u, v})
#define SWAPPED_FLOATS(x) ((Floats){x[1], x[0]})
#define SWAPPED_DOUBLES(x) ((Doubles){x[1], x[0]})
#elif defined(__AVX512F__)
enum { FLOATS = 16, DOUBLES = 8, REALS = 8 };
typedef VECTOR(double, REALS) Reals;
#define FLOAT_PAIRS(u, v) ((Floats)_mm512_mask_blend_ps(0xAAAA, _mm512_set1_ps(u), _mm512_set1_ps(v)))
#define DOUBLE_PAIRS(u, v) ((Doubles)_mm512_mask_blend_pd(0xAA, _mm512_set1_pd(u), _mm512_set1_pd(v)))
#define SWAPPED_FLOATS(x) ((Floats)_mm512_permute_ps(x, 0xB1))
#define SWAPPED_DOUBLES(x) ((Doubles)_mm512_permute_pd(x, 0x55))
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

/* A CSR matrix, as `csr_arrays` in ../__init__.py lists it. */
typedef struct { int32_t *starts, *columns; double *values; } Sparse;

/* Part i of a node in single precision, as part i of one in double. */
INLINE Doubles widened(const Single *node, int i) {
#if LANES > 1 && defined(__AVX512F__)
    return _mm512_cvtps_pd(_mm256_loadu_ps((const float *)node + i * DOUBLES));
#elif LANES > 1
    return four_widened((const float *)node + i * DOUBLES);
#elif defined(__AVX__)
    return _mm_cvtps_pd(_mm_castsi128_ps(_mm_loadl_epi64((const __m128i *)node)));
#else
    return (Doubles){node->part[0][0], node->part[0][1]};
#endif
}

/* Doubles as floats. */
INLINE Narrowed narrowed(Doubles x) {
#if LANES == 1
    return (Narrowed){x[0], x[1]};
#elif defined(__AVX512F__)
    return _mm512_cvtpd_ps(x);
#else
    return four_narrowed(x);
#endif
}
