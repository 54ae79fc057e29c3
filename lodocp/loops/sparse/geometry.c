/* One pass over a mesh's cells, which finds their volumes and what kind of cells they are. */
#include <math.h>
#include "../threads.h"

typedef struct {
    int64_t count, vertices, dimension;
    int32_t *corners;  /* (count, vertices), each cell's rows of `x`. */
    double *x;         /* (nodes, 3) */
    double *gradients; /* (vertices, dimension, vertices), of the hats, at each reference vertex. */
} Cells;

typedef double Edges[8][3]; /* From a cell's first vertex to each of its vertices. */

/* Set the edges of a cell, and the widths of its bounding box. */
static void find_edges(const Cells *mesh, int64_t cell, Edges edges, double widths[3]) {
    const int32_t *corners = mesh->corners + cell * mesh->vertices;
    for (int axis = 0; axis < 3; axis++) {
        double low = 0, high = 0;
        for (int v = 0; v < mesh->vertices; v++) {
            double edge = mesh->x[3 * (int64_t)corners[v] + axis] - mesh->x[3 * (int64_t)corners[0] + axis];
            edges[v][axis] = edge;
            low = edge < low ? edge : low;
            high = edge > high ? edge : high;
        }
        widths[axis] = high - low;
    }
}

/* In a parallelepiped, the edge to vertex v is the sum of those to the vertices of the bits of v. */
static int is_affine(const Cells *mesh, Edges edges, const double widths[3]) {
    if (mesh->vertices == mesh->dimension + 1) return 1;
    for (int v = 3; v < mesh->vertices; v++)
        for (int axis = 0; axis < mesh->dimension; axis++) {
            double sum = edges[v & 1][axis] + edges[v & 2][axis] + edges[v & 4][axis];
            if (!(fabs(edges[v][axis] - sum) <= 1e-10 * widths[axis])) return 0;
        }
    return 1;
}

static int is_translate(const Cells *mesh, Edges edges, Edges other, const double widths[3]) {
    for (int v = 1; v < mesh->vertices; v++)
        for (int axis = 0; axis < mesh->dimension; axis++)
            if (!(fabs(edges[v][axis] - other[v][axis]) <= 1e-11 * widths[axis])) return 0;
    return 1;
}

/* Return the determinant of the Jacobian at one vertex. */
static double determinant(const Cells *mesh, Edges edges, int vertex) {
    double j[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    for (int i = 0; i < mesh->dimension; i++) {
        const double *slopes = mesh->gradients + (vertex * mesh->dimension + i) * mesh->vertices;
        j[i][i] = 0;
        for (int v = 1; v < mesh->vertices; v++)
            if (slopes[v])
                for (int axis = 0; axis < mesh->dimension; axis++) j[i][axis] += slopes[v] * edges[v][axis];
    }
    return j[0][0] * (j[1][1] * j[2][2] - j[1][2] * j[2][1]) -
           j[0][1] * (j[1][0] * j[2][2] - j[1][2] * j[2][0]) +
           j[0][2] * (j[1][0] * j[2][1] - j[1][1] * j[2][0]);
}

/* Return the mean size of the determinant at the first vertices; 0 if it vanishes or changes sign. */
static double mean_determinant(const Cells *mesh, Edges edges, const double widths[3], int vertices) {
    double tiny = 1e-12, sum = 0;
    for (int axis = 0; axis < mesh->dimension; axis++) tiny *= widths[axis];
    for (int vertex = 0; vertex < vertices; vertex++) {
        double value = determinant(mesh, edges, vertex);
        if (!(fabs(value) > tiny) || (vertex && (value > 0) != (sum > 0))) return 0;
        sum += value;
    }
    return fabs(sum) / vertices;
}

/* For each cell, write its mean determinant, whether it is affine, and whether it is a translate of
 * the first cell. */
void measure_cells(const Cells *mesh, double *determinants, uint8_t *affine, uint8_t *translates) {
    if (!mesh->count) return;
    Edges first;
    double unused[3];
    find_edges(mesh, 0, first, unused);
    int64_t parts = part_count(mesh->count, mesh->vertices);
    EACH_PART(part, mesh->count, parts)
        for (int64_t cell = part.first; cell < part.end; cell++) {
            Edges edges;
            double widths[3];
            find_edges(mesh, cell, edges, widths);
            affine[cell] = is_affine(mesh, edges, widths);
            translates[cell] = is_translate(mesh, edges, first, widths);
            determinants[cell] = mean_determinant(mesh, edges, widths, affine[cell] ? 1 : mesh->vertices);
        }
}
