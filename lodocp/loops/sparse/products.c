/* Products of the blocks' matrices with vectors. A vector is (rows, width), row after row. */
#include "stencils.h"

typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

/* Set y to the product of one matrix with x, both in that matrix's own numbering. */
void multiply_stencil(const Stencils *s, const double *entries, int64_t width,
                      const double *restrict x, double *restrict y) {
    memset(y, 0, s->size * width * sizeof(double));
    for (int64_t row = 0; row < s->size; row++)
        EACH_ENTRY(e, s, row) {
            const double *source = x + s->columns[e] * width;
            for (int64_t j = 0; j < width; j++) y[row * width + j] += entries[e] * source[j];
        }
}

/* With one or two columns the sums stay in a register. A single solve needs no other product. */
static void add_pair_products(const Stencils *s, const Entries *all, int64_t width, const double *x,
                              double *y, Pair *sources) {
    double room[CELL_ENTRIES];
    for (int64_t c = 0; c < s->count; c++) {
        const double *entries = entries_of(all, c, 0, s->starts[s->size], room);
        const int64_t *nodes = s->nodes + c * s->size;
        int is_zero = 1;
        for (int64_t i = 0; i < s->size; i++) {
            const double *row = x + nodes[i] * width;
            sources[i] = nodes[i] < 0 ? (Pair){0, 0} : (Pair){row[0], row[width - 1]};
            is_zero = is_zero && sources[i][0] == 0 && sources[i][1] == 0;
        }
        for (int64_t i = 0; i < s->size && !is_zero; i++) {
            if (nodes[i] < 0) continue;
            Pair sum = {0, 0};
            EACH_ENTRY(e, s, i) sum += entries[e] * sources[s->columns[e]];
            if (width == 2)
                *(Pair *)(y + 2 * nodes[i]) += sum;
            else
                y[nodes[i]] += sum[0];
        }
    }
}

/* Add the product of each matrix with x[nodes] to y[nodes]. `work` holds 2 * size * width. */
void add_stencil_products(const Stencils *s, const Entries *all, int64_t width, const double *x,
                          double *y, double *work) {
    if (width == 1 || width == 2) {
        add_pair_products(s, all, width, x, y, (Pair *)work);
        return;
    }
    double *sources = work, *image = work + s->size * width, room[CELL_ENTRIES];
    for (int64_t c = 0; c < s->count; c++) {
        const int64_t *nodes = s->nodes + c * s->size;
        for (int64_t i = 0; i < s->size; i++) {
            if (nodes[i] < 0)
                memset(sources + i * width, 0, width * sizeof(double));
            else
                memcpy(sources + i * width, x + nodes[i] * width, width * sizeof(double));
        }
        multiply_stencil(s, entries_of(all, c, 0, s->starts[s->size], room), width, sources, image);
        for (int64_t i = 0; i < s->size; i++)
            if (nodes[i] >= 0)
                for (int64_t j = 0; j < width; j++) y[nodes[i] * width + j] += image[i * width + j];
    }
}

/* Add sum_j a_ij (x_j - x_i) + row_sums_i x_i to each row i of y. `row_sums` is (count, size). */
void add_differences(const Stencils *s, const Entries *all, const double *row_sums, int64_t width,
                     const double *restrict x, double *restrict y) {
    double room[CELL_ENTRIES];
    for (int64_t c = 0; c < s->count; c++) {
        const double *entries = entries_of(all, c, 0, s->starts[s->size], room);
        const int64_t *nodes = s->nodes + c * s->size;
        for (int64_t i = 0; i < s->size; i++) {
            const double *own = x + nodes[i] * width;
            double *image = y + nodes[i] * width;
            for (int64_t j = 0; j < width; j++) image[j] += row_sums[c * s->size + i] * own[j];
            EACH_ENTRY(e, s, i) {
                const double *other = x + nodes[s->columns[e]] * width;
                for (int64_t j = 0; j < width; j++) image[j] += entries[e] * (other[j] - own[j]);
            }
        }
    }
}
