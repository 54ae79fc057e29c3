/* One level of the cycle, as gauss_seidel.py has it. An entry of its matrix is [[a', o], [-c, a]]. */
#pragma once
#include "lanes.h"

/* MATRICES is 1 if a' = a. It is 2 if a' is an entry of the transposed matrix, and a' then comes first. */
#if MATRICES == 2
#define BY_FIELD(values) FLOAT_PAIRS((values)[0], (values)[1])
#else
#define BY_FIELD(values) (values)[0]
#endif

/* The part of an entry that acts within each equation: a' and a. */
typedef struct { int32_t column; float values[MATRICES]; } Stiffness;

/* The rest: what p adds to the state equation, and s y to the adjoint equation. */
typedef struct { int32_t column; float weights[2]; } Coupling;

/* Where a row's links and its couplings start; the next row's say where they end. */
typedef struct { int32_t links, couplings; } Starts;

/* The entries on one side of the diagonal. The link nearest to it comes last in each row. */
typedef struct { Starts *starts; Stiffness *links; Coupling *couplings; } Triangle;

/* The inverse of a block on the diagonal, in the form of a link and a coupling. */
typedef struct { float values[MATRICES], weights[2]; } Inverse;

typedef struct {
    int64_t rows;
    Triangle lower, upper; /* The ghosts' columns are in the upper one. */
    Inverse *inverses;
} Sweeps;
