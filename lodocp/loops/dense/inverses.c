/* Inverting the patches' matrices by Cholesky. SciPy's own wrappers would keep to one thread. */
#include "blocks.h"

typedef void Routine(const char *triangle, int *size, double *matrix, int *stride, int *failure);
static Routine *potrf, *potri;

/* Take the addresses of LAPACK's routines, before any other function here is called. */
void use_lapack(Routine *dpotrf, Routine *dpotri) {
    potrf = dpotrf;
    potri = dpotri;
}

/* Replace some positive definite matrices by their inverses. A failure is not zero for any other. */
void invert_definite(int64_t count, double *const *matrices, const int64_t *sizes, int *failures) {
    int64_t entries = 0;
    for (int64_t k = 0; k < count; k++) entries += sizes[k] * sizes[k];
    int teams = team_size(part_count(entries, 1));
#pragma omp parallel for schedule(dynamic) num_threads(teams)
    for (int64_t k = 0; k < count; k++) {
        int n = sizes[k];
        double *a = matrices[k];
        if (!n) continue;
        potrf("U", &n, a, &n, failures + k);
        if (!failures[k]) potri("U", &n, a, &n, failures + k);
        for (int64_t i = 0; i < n; i++)
            for (int64_t j = 0; j < i; j++) a[j * n + i] = a[i * n + j];
    }
}
