/* The two passes over a compressed basis, in which each node has a few profiles of one cell. */
#include "lanes.h"

/* Add each node's load, times its profiles, to the `rank` sums of its cell. */
void test_profiles(int64_t nodes, int64_t rank, const int32_t *cells, const float *profiles,
                   const Double *load, Double *sums) {
    for (int64_t node = 0; node < nodes; node++) {
        Double value = load[node], *own = sums + rank * cells[node];
        for (int64_t k = 0; k < rank; k++) {
            double profile = profiles[node * rank + k];
            EACH(i, DOUBLE) own[k].part[i] += profile * value.part[i];
        }
    }
}

/* Set each node's value to its profiles times the `rank` amplitudes of its cell; rank is even. */
void sum_profiles(int64_t nodes, int64_t rank, const int32_t *cells, const float *profiles,
                  const Double *amplitudes, Double *values) {
    for (int64_t node = 0; node < nodes; node++) {
        const Double *own = amplitudes + rank * cells[node];
        Double even = {0}, odd = {0}; /* Two sums, so that one need not wait for the other. */
        for (int64_t k = 0; k < rank; k += 2) {
            double first = profiles[node * rank + k], second = profiles[node * rank + k + 1];
            EACH(i, DOUBLE) {
                even.part[i] += first * own[k].part[i];
                odd.part[i] += second * own[k + 1].part[i];
            }
        }
        EACH(i, DOUBLE) values[node].part[i] = even.part[i] + odd.part[i];
    }
}
