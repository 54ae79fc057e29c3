/* The products of `BlockOperator` in blocks.py.
 *
 * With one column the time goes into reading the blocks, so those loops read ahead by themselves.
 * With several, BLAS does the work.
 */
#include "blocks.h"

/* How far ahead a block is fetched, in bytes. Too near, a product waits for memory; too far, the
 * cache drops the block again. */
enum { AHEAD = 4096 };

typedef void Gemm(const char *, const char *, int *, int *, int *, const double *, const double *,
                  int *, const double *, int *, const double *, double *, int *);
typedef void Gemv(const char *, int *, int *, const double *, const double *, int *, const double *,
                  int *, const double *, double *, int *);
static Gemm *gemm[2];
static Gemv *gemv[2];

/* Take the addresses of BLAS's routines, before any other function here is called. */
void use_blas(Gemm *dgemm, Gemm *zgemm, Gemv *dgemv, Gemv *zgemv) {
    gemm[0] = dgemm;
    gemm[1] = zgemm;
    gemv[0] = dgemv;
    gemv[1] = zgemv;
}

void multiply(const double *matrix, int64_t is_transposed, int m, int n, int64_t parts,
              int64_t width, const double *x, double *y) {
    /* BLAS stores by columns, so it sees every array transposed, and forms y^T = x^T matrix^T. */
    const double one[2] = {1, 0}, zero[2] = {0, 0};
    int columns = width / parts, step = 1;
    int length = is_transposed ? m : n, count = is_transposed ? n : m;
    if (m == 0 || n == 0 || columns == 0) return;
    if (columns == 1)
        gemv[parts - 1](is_transposed ? "N" : "T", &length, &count, one, matrix, &length, x, &step,
                        zero, y, &step);
    else
        gemm[parts - 1]("N", is_transposed ? "T" : "N", &columns, &m, &n, one, x, &columns, matrix,
                        &length, zero, y, &columns);
}

/* Set (first, second) to a real (m, n) block times the two vectors (u, v). */
static void multiply_pair(const double *block, int64_t m, int64_t n, const double *u,
                          const double *v, double *first, double *second) {
    for (int64_t i = 0; i < m; i += 2) {
        int64_t k = i + 1 < m ? i + 1 : i;
        const double *upper = block + i * n, *lower = block + k * n;
        double a = 0, b = 0, c = 0, d = 0;
        read_ahead((const char *)upper + AHEAD, 2 * n * sizeof(double));
#pragma omp simd reduction(+ : a, b, c, d)
        for (int64_t j = 0; j < n; j++) {
            a += upper[j] * u[j];
            b += upper[j] * v[j];
            c += lower[j] * u[j];
            d += lower[j] * v[j];
        }
        first[i] = a;
        second[i] = b;
        first[k] = c;
        second[k] = d;
    }
}

/* Set (first, second) to the transpose of a real (m, n) block times the two vectors (u, v). */
static void multiply_pair_transposed(const double *block, int64_t m, int64_t n, const double *u,
                                     const double *v, double *first, double *second) {
    memset(first, 0, n * sizeof(double));
    memset(second, 0, n * sizeof(double));
    for (int64_t i = 0; i < m; i += 2) {
        int64_t k = i + 1 < m ? i + 1 : i;
        const double *upper = block + i * n, *lower = block + k * n;
        double a = u[i], b = v[i], c = k > i ? u[k] : 0, d = k > i ? v[k] : 0;
        read_ahead((const char *)upper + AHEAD, 2 * n * sizeof(double));
#pragma omp simd
        for (int64_t j = 0; j < n; j++) {
            first[j] += a * upper[j] + c * lower[j];
            second[j] += b * upper[j] + d * lower[j];
        }
    }
}

/* A sum of dense blocks, or the transpose of one. */
typedef struct {
    int64_t count;
    double **blocks;
    Lists outs, ins; /* For each block, its rows of the image and of the argument. */
    int64_t is_transposed, parts;
    int64_t longest; /* The most rows or columns of any block. */
} Operator;

/* One block of an operator, with m rows of the image and n of the argument. */
typedef struct { const double *values; const int64_t *outs, *ins; int64_t m, n; } Block;

/* Room for two arguments and their two images. */
typedef struct { double *u, *v, *first, *second; } Pairs;

/* Add a real block times one or two columns. GEMM would spend its time on repacking the block. */
static void add_real_product(Block b, int64_t is_transposed, int64_t width, const double *x,
                             double *y, Pairs w) {
    for (int64_t i = 0; i < b.n; i++) {
        w.u[i] = b.ins[i] < 0 ? 0 : x[b.ins[i] * width];
        w.v[i] = b.ins[i] < 0 ? 0 : x[b.ins[i] * width + width - 1];
    }
    /* A corrector's support grows with every step, so most blocks see zeros until late. */
    if (is_zero(w.u, b.n) && is_zero(w.v, b.n)) return;
    if (is_transposed)
        multiply_pair_transposed(b.values, b.n, b.m, w.u, w.v, w.first, w.second);
    else
        multiply_pair(b.values, b.m, b.n, w.u, w.v, w.first, w.second);
    for (int64_t i = 0; i < b.m; i++) {
        if (b.outs[i] < 0) continue;
        y[b.outs[i] * width] += w.first[i];
        if (width == 2) y[b.outs[i] * 2 + 1] += w.second[i];
    }
}

/* Add a complex block times one column, as a real block of twice the length times a pair. */
static void add_complex_product(Block b, int64_t is_transposed, const double *x, double *y,
                                Pairs w) {
    for (int64_t i = 0; i < b.n; i++) {
        double real = b.ins[i] < 0 ? 0 : x[2 * b.ins[i]];
        double imaginary = b.ins[i] < 0 ? 0 : x[2 * b.ins[i] + 1];
        if (is_transposed) {
            w.u[i] = real;
            w.v[i] = imaginary;
        } else {
            w.u[2 * i] = w.v[2 * i + 1] = real;
            w.u[2 * i + 1] = -imaginary;
            w.v[2 * i] = imaginary;
        }
    }
    if (is_transposed)
        multiply_pair_transposed(b.values, b.n, 2 * b.m, w.u, w.v, w.first, w.second);
    else
        multiply_pair(b.values, b.m, 2 * b.n, w.u, w.v, w.first, w.second);
    for (int64_t i = 0; i < b.m; i++) {
        if (b.outs[i] < 0) continue;
        double *image = y + 2 * b.outs[i];
        image[0] += is_transposed ? w.first[2 * i] - w.second[2 * i + 1] : w.first[i];
        image[1] += is_transposed ? w.first[2 * i + 1] + w.second[2 * i] : w.second[i];
    }
}

INLINE Block block_of(const Operator *op, int64_t k) {
    return (Block){op->blocks[k], list_of(&op->outs, k), list_of(&op->ins, k),
                   length_of(&op->outs, k), length_of(&op->ins, k)};
}

/* Threads share the products with several columns, and add the results in the order of the blocks. */
static void add_wide_products(const Operator *op, int64_t width, const double *x, double *y,
                              double *work) {
    int64_t room = op->longest * width;
    int teams = team_size(part_count(op->count, room));
#pragma omp parallel for ordered schedule(dynamic) num_threads(teams)
    for (int64_t k = 0; k < op->count; k++) {
        Block b = block_of(op, k);
        double *u = work + thread_number() * 4 * room, *v = u + room;
        if (b.m == 0 || b.n == 0) continue;
        gather(x, b.ins, b.n, width, u);
        multiply(b.values, op->is_transposed, b.m, b.n, op->parts, width, u, v);
#pragma omp ordered
        scatter(v, b.outs, b.m, width, y);
    }
}

/* Add the operator's product with x to y. `work` is (threads, 4 * longest * width). */
void add_block_products(const Operator *op, int64_t width, const double *x, double *y,
                        double *work) {
    if (width > 2) {
        add_wide_products(op, width, x, y, work);
        return;
    }
    int64_t room = op->longest * width;
    Pairs pairs = {work, work + room, work + 2 * room, work + 3 * room};
    for (int64_t k = 0; k < op->count && width; k++) {
        Block b = block_of(op, k);
        if (b.m == 0 || b.n == 0) continue;
        if (op->parts == 1)
            add_real_product(b, op->is_transposed, width, x, y, pairs);
        else
            add_complex_product(b, op->is_transposed, x, y, pairs);
    }
}
