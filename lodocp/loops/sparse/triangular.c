/* Substitution in SuperLU's factors, for many right-hand sides in one pass. */
#include <complex.h>
#include <stdint.h>

/* Solve with a complex triangular CSC matrix, forwards if it is lower and else backwards.
 * x is (size, 2, width): each row has its real parts, and then its imaginary parts. */
void substitute(int64_t size, const int32_t *starts, const int32_t *rows,
                const double complex *entries, int64_t is_lower, int64_t width, double *x) {
    for (int64_t k = 0; k < size; k++) {
        int64_t column = is_lower ? k : size - 1 - k;
        double *u = x + 2 * column * width, *v = u + width;
        for (int64_t e = starts[column]; e < starts[column + 1]; e++) {
            if (rows[e] != column) continue;
            double complex inverse = 1 / entries[e];
            for (int64_t j = 0; j < width; j++) {
                double real = creal(inverse) * u[j] - cimag(inverse) * v[j];
                v[j] = creal(inverse) * v[j] + cimag(inverse) * u[j];
                u[j] = real;
            }
        }
        for (int64_t e = starts[column]; e < starts[column + 1]; e++) {
            if (rows[e] == column) continue;
            double a = creal(entries[e]), b = cimag(entries[e]);
            double *p = x + 2 * (int64_t)rows[e] * width, *q = p + width;
#pragma omp simd
            for (int64_t j = 0; j < width; j++) {
                p[j] -= a * u[j] - b * v[j];
                q[j] -= a * v[j] + b * u[j];
            }
        }
    }
}
