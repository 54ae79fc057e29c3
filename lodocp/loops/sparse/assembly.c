/* From FFCx's integrals to the blocks' matrices, and from those to one CSR matrix. */
#include "stencils.h"

/* FFCx's function for an integral. It adds a cell's matrix to its first argument. */
typedef void Tabulate(double *matrix, const double *coefficients, const double *constants,
                      const double *coordinates, const int32_t *facet, const uint8_t *permutation,
                      void *user_data);

typedef struct {
    Tabulate *tabulate;
    int64_t count;           /* The number of cells or facets that it runs over. */
    int32_t *cells, *facets; /* (count), each one's fine cell, and its number in that cell. */
    int64_t width;           /* The coefficients of each, as DOLFINx packs them. */
    double *coefficients, *constants;
} Integral;

typedef struct {
    double *x;         /* (geometry nodes, 3) */
    int64_t corners;   /* The geometry nodes of a cell. */
    int32_t *geometry; /* (fine cells, corners) */
    int64_t *places;   /* (fine cells), a cell's block times `children`, plus its place there. */
    int64_t children;  /* The fine cells of a block. */
    int64_t size;      /* The entries of a cell's matrix. */
    int64_t *entry_of; /* (children, size), where each goes among its block's entries. */
} Cells;

/* Add the matrices of one integral to the entries of some blocks, which are (blocks, stride). A thread
 * owns some of the blocks. */
void add_integral(const Integral *integral, const Cells *mesh, int64_t blocks, int64_t stride,
                  double *entries) {
    int64_t teams = team_size(part_count(integral->count, mesh->size));
    EACH_PART(own, blocks, teams) {
        double matrix[mesh->size], coordinates[3 * mesh->corners];
        const uint8_t permutation = 0;
        for (int64_t k = 0; k < integral->count; k++) {
            int64_t cell = integral->cells[k];
            int64_t block = mesh->places[cell] / mesh->children, child = mesh->places[cell] % mesh->children;
            if (!has(own, block)) continue;
            for (int64_t i = 0; i < mesh->corners; i++) {
                int64_t node = mesh->geometry[cell * mesh->corners + i];
                memcpy(coordinates + 3 * i, mesh->x + 3 * node, 3 * sizeof(double));
            }
            memset(matrix, 0, sizeof(matrix));
            integral->tabulate(matrix, integral->coefficients + k * integral->width, integral->constants,
                               coordinates, integral->facets + k, &permutation, 0);
            const int64_t *entry_of = mesh->entry_of + child * mesh->size;
            for (int64_t e = 0; e < mesh->size; e++) entries[block * stride + entry_of[e]] += matrix[e];
        }
    }
}

/* The rows of a sum of the blocks' matrices. */
typedef struct {
    int64_t rows;
    int32_t *firsts;   /* (rows + 1), where each row starts in the next two arrays. */
    int32_t *blocks;   /* The blocks that have the row. */
    int32_t *own_rows; /* The row's number in each of those. */
    int32_t *starts;   /* (rows + 1), with `columns` the CSR pattern of the sum. */
} Sum;

/* Write the pattern of the sum, with sorted rows. `seen_by` is (rows), and -1 at first. */
void list_columns(const Stencils *s, const Sum *sum, int32_t *columns, int32_t *seen_by) {
    int32_t end = sum->starts[0] = 0;
    for (int64_t row = 0; row < sum->rows; row++) {
        for (int64_t k = sum->firsts[row]; k < sum->firsts[row + 1]; k++) {
            const int64_t *nodes = s->nodes + sum->blocks[k] * s->size;
            EACH_ENTRY(e, s, sum->own_rows[k]) {
                int32_t column = nodes[s->columns[e]];
                if (seen_by[column] == row) continue;
                seen_by[column] = row;
                int32_t at = end++;
                for (; at > sum->starts[row] && columns[at - 1] > column; at--)
                    columns[at] = columns[at - 1];
                columns[at] = column;
            }
        }
        sum->starts[row + 1] = end;
    }
}

/* Add the blocks' entries to the values of the sum. `work` is (threads, rows). */
void sum_stencils(const Stencils *s, const Sum *sum, const int32_t *columns, const Entries *all,
                  double *values, int32_t *work) {
    int64_t parts = part_count(sum->rows, 4);
    EACH_PART(part, sum->rows, parts) {
        int32_t *entry_of = work + thread_number() * sum->rows;
        double room[CELL_ENTRIES];
        for (int64_t row = part.first; row < part.end; row++) {
            EACH_ENTRY(e, sum, row) entry_of[columns[e]] = e;
            for (int64_t k = sum->firsts[row]; k < sum->firsts[row + 1]; k++) {
                int64_t first = s->starts[sum->own_rows[k]], end = s->starts[sum->own_rows[k] + 1];
                const int64_t *nodes = s->nodes + sum->blocks[k] * s->size;
                const double *entries = entries_of(all, sum->blocks[k], first, end, room);
                for (int64_t e = first; e < end; e++) values[entry_of[nodes[s->columns[e]]]] += entries[e];
            }
        }
    }
}

typedef struct { int32_t *starts, *columns; double *values; } Sparse;

/* Add a CSR matrix to one whose pattern holds it. A value has `parts` doubles: 1, or 2 if it is
 * complex. `entry_of` has room for every column, and is zero at first. */
void add_into_pattern(int64_t rows, int64_t parts, const Sparse *given, const Sparse *target,
                      int32_t *entry_of) {
    for (int64_t row = 0; row < rows; row++) {
        EACH_ENTRY(e, target, row) entry_of[target->columns[e]] = e;
        EACH_ENTRY(e, given, row) {
            int64_t at = entry_of[given->columns[e]];
            if (at < target->starts[row] || at >= target->starts[row + 1]) continue;
            for (int64_t j = 0; j < parts; j++)
                target->values[at * parts + j] += given->values[e * parts + j];
        }
    }
}

/* Write where the diagonal is among the entries of each row; -1 if the row has none. */
void find_diagonal(int64_t rows, const int32_t *starts, const int32_t *columns, int64_t *places) {
    for (int64_t row = 0; row < rows; row++) {
        int64_t e = starts[row];
        while (e < starts[row + 1] && columns[e] != row) e++;
        places[row] = e < starts[row + 1] ? e : -1;
    }
}
