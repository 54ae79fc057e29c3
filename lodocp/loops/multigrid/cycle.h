/* One level of the cycle, as gauss_seidel.py has it. An entry of its matrix is [[a, o], [-c, a]]. */
#pragma once
#include "lanes.h"

/* A `Link` holds a. This is the rest: what p adds to the state equation, and s y to the adjoint equation. */
typedef struct { int32_t column; float weights[2]; } Coupling;

/* Where a row's links and its couplings start; the next row's say where they end. */
typedef struct { int32_t links, couplings; } Starts;

/* The entries on one side of the diagonal. The link nearest to it comes last in each row. */
typedef struct { Starts *starts; Link *links; Coupling *couplings; } Triangle;

/* The inverse of a block on the diagonal, in the form of a link and a coupling. */
typedef struct { float value, weights[2]; } Inverse;

typedef struct {
    int64_t rows;
    Triangle lower, upper; /* The ghosts' columns are in the upper one. */
    Inverse *inverses;
} Sweeps;

/* The rows of the interpolation from the level below, as levels.py lays them out. */
typedef struct { int64_t rows; int32_t *starts; Link *links; } Interpolation;
