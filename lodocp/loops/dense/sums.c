/* Adding small dense blocks into larger matrices, and gathering them again. */
#include "blocks.h"

INLINE void add_number(const double *number, int64_t parts, double *target) {
    target[0] += number[0];
    if (parts == 2) target[1] += number[1];
}

/* Return the first place among some rising values at which one is at least `value`. */
INLINE int64_t search(const int64_t *values, int64_t count, int64_t value) {
    int64_t low = 0, high = count;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (values[middle] < value)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Add an (m, n) block to some rows and columns of a matrix that has `length` columns. */
void add_block(const double *block, int64_t m, const int64_t *rows, int64_t n,
               const int64_t *columns, int64_t parts, int64_t length, double *target) {
    for (int64_t i = 0; i < m; i++, block += n * parts) {
        if (rows[i] < 0) continue;
        double *row = target + rows[i] * length * parts;
        for (int64_t j = 0; j < n; j++)
            if (columns[j] >= 0) add_number(block + j * parts, parts, row + columns[j] * parts);
    }
}

/* Add each of some blocks to its own rows and columns of such a matrix. */
void add_blocks(int64_t count, double *const *blocks, const Lists *rows, const Lists *columns,
                int64_t parts, int64_t length, double *target) {
    for (int64_t k = 0; k < count; k++)
        add_block(blocks[k], length_of(rows, k), list_of(rows, k), length_of(columns, k),
                  list_of(columns, k), parts, length, target);
}

/* Add an (n, n) block to the rising rows and columns `at` of a CSR matrix. The matrix has sorted
 * rows, and an entry at each of those places. */
void add_block_to_sparse(const double *block, int64_t n, const int64_t *at, int64_t parts,
                         const int32_t *starts, const int32_t *columns, double *entries) {
    for (int64_t i = 0; i < n; i++) {
        int64_t e = starts[at[i]];
        for (int64_t j = 0; j < n; j++) {
            while (columns[e] != at[j]) e++;
            add_number(block + (i * n + j) * parts, parts, entries + e * parts);
        }
    }
}

/* The basis functions in each cell, as `Details` in details.py keeps them. Cell c has a block with a
 * row for each of the values that it owns, and a column for each of its rising `functions`. */
typedef struct {
    int64_t cells;
    int64_t *first_rows; /* (cells + 1), the number of each cell's first row among all. */
    Lists functions;
    int64_t parts;
} Details;

/* What one tile adds to the basis functions. */
typedef struct {
    int64_t count, *cells; /* The cells that it reaches. */
    int64_t length, *rows; /* (count, length), the row of `values` for each value of those cells. */
    int64_t n, *functions; /* The rising functions of its columns. */
    double *values;
} Summand;

/* Add a summand to the blocks of its cells. `places` is (cells, length): the row that each of a
 * cell's values has in its block, or -1 if another cell owns it. `at` holds n indices. */
void add_summand(const Details *details, const Summand *s, double *const *blocks,
                 const int64_t *places, int64_t *at) {
    for (int64_t k = 0; k < s->count; k++) {
        int64_t cell = s->cells[k], length = length_of(&details->functions, cell);
        for (int64_t j = 0; j < s->n; j++)
            at[j] = search(list_of(&details->functions, cell), length, s->functions[j]);
        for (int64_t i = 0; i < s->length; i++) {
            int64_t row = s->rows[k * s->length + i];
            if (row >= 0)
                add_block(s->values + row * s->n * details->parts, 1, places + cell * s->length + i,
                          s->n, at, details->parts, length, blocks[k]);
        }
    }
}

/* Copy some rows, from the blocks of the cells that own them, into a block of zeros with the columns
 * of one cell. `columns` holds an index for each of that cell's functions. */
void gather_details(const Details *details, double *const *blocks, int64_t cell, int64_t count,
                    const int64_t *rows, double *out, int64_t *columns) {
    const int64_t *firsts = details->first_rows, *ours = list_of(&details->functions, cell);
    int64_t n = length_of(&details->functions, cell), parts = details->parts;
    int64_t owner = -1, length = 0;
    for (int64_t i = 0; i < count; i++) {
        if (rows[i] < 0) continue;
        if (owner < 0 || rows[i] < firsts[owner] || rows[i] >= firsts[owner + 1]) {
            /* Find where each of our functions is among those of the new owner, or -1. */
            owner = search(firsts, details->cells + 1, rows[i] + 1) - 1;
            length = length_of(&details->functions, owner);
            const int64_t *theirs = list_of(&details->functions, owner);
            for (int64_t j = 0, at = 0; j < n; j++) {
                while (at < length && theirs[at] < ours[j]) at++;
                columns[j] = at < length && theirs[at] == ours[j] ? at : -1;
            }
        }
        const double *row = blocks[owner] + (rows[i] - firsts[owner]) * length * parts;
        for (int64_t j = 0; j < n; j++)
            if (columns[j] >= 0)
                add_number(row + columns[j] * parts, parts, out + (i * n + j) * parts);
    }
}
