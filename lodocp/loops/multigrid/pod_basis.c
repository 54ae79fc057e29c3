/* The passes over a compressed basis.
 *
 * Its two factors have the same form: a list of entries, each of which ties one row of a vector to
 * one cell by `count` numbers. The rows are nodes, with their POD vectors, or basis functions, with
 * their amplitudes. A cell has `count` rows of a vector of its own.
 */
#include "lanes.h"

typedef struct {
    int64_t entries, count; /* The count is a multiple of 4. */
    int32_t *rows;         /* Null if each row has the one entry of its own number. */
    int32_t *cells;
    float *values;
} Factor;

/* Add each entry's values, times its row of x, to the rows of its cell. A thread owns some cells. */
void to_cells(const Factor *given, int64_t cell_count, const Double *x, Double *cells) {
    int64_t teams = team_size(part_count(given->entries, LANES));
    EACH_PART(part, cell_count, teams) {
        Factor f = *given;
        for (int64_t e = 0; e < f.entries; e++) {
            if (!has(part, f.cells[e])) continue;
            READ_AHEAD(f.values + e * f.count, 1024);
            if (!f.rows) READ_AHEAD(x + e, 2048);
            Double source = x[f.rows ? f.rows[e] : e], *own = cells + f.count * f.cells[e];
            for (int64_t k = 0; k < f.count; k += 4) {
                Quad values = four_widened(f.values + e * f.count + k);
                EACH(j, 4) EACH(i, DOUBLE) own[k + j].part[i] += values[j] * source.part[i];
            }
        }
    }
}

/* Add one entry's values, times the rows of its cell, to its row of x. Without `rows`, set that. */
INLINE void from_cell(const Factor *f, int64_t e, const Double *cells, Double *x) {
    READ_AHEAD(f->values + e * f->count, 1024);
    const Double *own = cells + f->count * f->cells[e];
    Double *image = x + (f->rows ? f->rows[e] : e);
    Double sums[2] = {0}; /* Two, so that one need not wait for the other. */
    if (f->rows) sums[0] = *image;
    for (int64_t k = 0; k < f->count; k += 4) {
        Quad values = four_widened(f->values + e * f->count + k);
        EACH(j, 4) EACH(i, DOUBLE) sums[j % 2].part[i] += values[j] * own[k + j].part[i];
    }
    EACH(i, DOUBLE) image->part[i] = sums[0].part[i] + sums[1].part[i];
}

/* Do that for all entries. A thread owns some of the rows of x. */
void from_cells(const Factor *given, int64_t row_count, const Double *cells, Double *x) {
    int64_t teams = team_size(part_count(given->entries, LANES));
    EACH_PART(part, row_count, teams) {
        Factor f = *given;
        if (f.rows) {
            for (int64_t e = 0; e < f.entries; e++)
                if (has(part, f.rows[e])) from_cell(&f, e, cells, x);
        } else {
            for (int64_t e = part.first; e < part.end; e++) from_cell(&f, e, cells, x);
        }
    }
}
