/* The two terms of the cost of some solutions: the norms of the control and of y - y_d. */
#include "lanes.h"

typedef struct {
    int64_t nodes, count;
    double *w; /* (nodes, count) pairs (p, s y). The rows are `w_stride` doubles apart. */
    int64_t w_stride;
    double *targets; /* (count, nodes). The rows are `stride` doubles apart. */
    int64_t stride;
    double to_control, to_state; /* The factors that take p to u, and s y to y. */
} Solutions;

/* Set `out` to the pairs (u, y - y_d). */
void form_misses(const Solutions *given, double *out) {
    int64_t parts = part_count(given->nodes, LANES);
    EACH_PART(part, given->nodes, parts) {
        Solutions s = *given;
        for (int64_t node = part.first; node < part.end; node++) {
            const double *w = s.w + node * s.w_stride;
            double *pairs = out + 2 * node * LANES;
            EACH(lane, LANES) {
                int is_used = lane < s.count;
                pairs[2 * lane] = is_used ? s.to_control * w[2 * lane] : 0;
                pairs[2 * lane + 1] = is_used ? s.to_state * w[2 * lane + 1] - s.targets[lane * s.stride + node] : 0;
            }
        }
    }
}

/* The two symmetric mass matrices, in one pattern with sorted rows. */
typedef struct {
    int64_t rows;
    int32_t *starts, *columns;
    int64_t *diagonal;
    double *controlled, *observed;
} Masses;

INLINE void add_entry(Double *sum, const Masses *m, int64_t e, double share, const Double *x) {
    Doubles masses = share * DOUBLE_PAIRS(m->controlled[e], m->observed[e]);
    EACH(i, DOUBLE) sum->part[i] += masses * x[m->columns[e]].part[i];
}

/* Write the squared norms of some pairs, from the upper triangles alone. A ghost's entry counts half,
 * since the other rank has it too. `sums` has one entry for each part. */
void square_misses(const Masses *given, const Double *x, Double *sums) {
    int64_t parts = part_count(given->rows, LANES);
    EACH_PART(part, given->rows, parts) {
        Masses m = *given;
        Double sum = {0};
        for (int64_t row = part.first; row < part.end; row++) {
            READ_AHEAD(x + row, 320 * sizeof(*x));
            Double half = {0};
            int64_t end = m.starts[row + 1], e = m.diagonal[row];
            while (m.columns[end - 1] >= m.rows) add_entry(&half, &m, --end, 0.5, x);
            add_entry(&half, &m, e, 0.5, x);
            while (++e < end) add_entry(&half, &m, e, 1, x);
            EACH(i, DOUBLE) sum.part[i] += 2 * half.part[i] * x[row].part[i];
        }
        sums[part.number] = sum;
    }
}
