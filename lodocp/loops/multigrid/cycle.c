/* The sweeps of the V-cycle: Gauss-Seidel on each node's pair, in single precision. */
#include "cycle.h"

/* Subtract one row of a triangle, times x, from a node. */
INLINE Single less_row(Single rest, const Triangle *triangle, int64_t row, const Single *x) {
    Starts first = triangle->starts[row], last = triangle->starts[row + 1];
    if (first.couplings < last.couplings) {
        Single crossed = {0};
        for (int64_t e = first.couplings; e < last.couplings; e++) {
            const Coupling *entry = triangle->couplings + e;
            Floats weights = FLOAT_PAIRS(entry->weights[0], entry->weights[1]);
            EACH(i, SINGLE) crossed.part[i] += weights * x[entry->column].part[i];
        }
        EACH(i, SINGLE) rest.part[i] -= SWAPPED_FLOATS(crossed.part[i]);
    }
    for (int64_t e = first.links; e < last.links; e++) {
        Stiffness entry = triangle->links[e];
        EACH(i, SINGLE) rest.part[i] -= BY_FIELD(entry.values) * x[entry.column].part[i];
    }
    return rest;
}

INLINE void solve_node(const Inverse *inverse, Single rest, Single *x) {
    Floats weights = FLOAT_PAIRS(inverse->weights[1], inverse->weights[0]);
    EACH(i, SINGLE)
        x->part[i] = BY_FIELD(inverse->values) * rest.part[i] + weights * SWAPPED_FLOATS(rest.part[i]);
}

/* Set x to a forward sweep from zero. */
void sweep_forward(const Sweeps *given, const Single *b, Single *x) {
    FLUSH_SUBNORMALS;
    Sweeps level = *given;
    for (int64_t row = 0; row < level.rows; row++)
        solve_node(level.inverses + row, less_row(b[row], &level.lower, row, x), x + row);
}

/* Add the restricted residual of that sweep to `coarse`. Only the upper triangle leaves one. */
void restrict_residual(const Sweeps *given, const Interpolation *weights, const Single *x,
                       Single *coarse) {
    int64_t teams = team_size(part_count(weights->rows, LANES));
    EACH_PART(own, weights->columns, teams) {
        FLUSH_SUBNORMALS;
        Sweeps level = *given;
        Interpolation P = *weights;
        EACH_ROW_THAT_REACHES(row, P, own) {
            Single residual = less_row((Single){0}, &level.upper, row, x);
            for (int64_t e = P.starts[row], end = P.starts[row + 1]; e < end; e++) {
                Link weight = P.links[e];
                if (teams == 1 || has(own, weight.column))
                    EACH(i, SINGLE) coarse[weight.column].part[i] += weight.value * residual.part[i];
            }
        }
    }
}

/* Add the interpolated solution of the level below to x. */
void add_correction(const Interpolation *weights, const Single *coarse, Single *x) {
    int64_t parts = part_count(weights->rows, LANES);
    EACH_PART(part, weights->rows, parts) {
        FLUSH_SUBNORMALS;
        Interpolation P = *weights;
        for (int64_t row = part.first; row < part.end; row++) {
            Single sum = x[row];
            for (int64_t e = P.starts[row]; e < P.starts[row + 1]; e++) {
                Link weight = P.links[e];
                EACH(i, SINGLE) sum.part[i] += weight.value * coarse[weight.column].part[i];
            }
            EACH(i, SINGLE) x[row].part[i] = sum.part[i];
        }
    }
}

/* Improve x by a backward sweep. */
void sweep_backward(const Sweeps *given, const Single *b, Single *x) {
    FLUSH_SUBNORMALS;
    Sweeps level = *given;
    for (int64_t row = level.rows - 1; row >= 0; row--) {
        Single rest = less_row(b[row], &level.lower, row, x);
        solve_node(level.inverses + row, less_row(rest, &level.upper, row, x), x + row);
    }
}
