/* The element integrals of kernels.py, one cell at a time, with nothing stored in between.

   It is compiled for a cell's NODES and POINTS, its number of AXES, and the DIM of space.
   `trials` (1 + AXES, NODES, POINTS) holds the basis and its derivatives on the reference cell, and
   `tests` the same with the last two axes swapped. Both pad their last axis to a multiple of 8.
   A cell's inverse Jacobian (AXES, DIM) lies in `inverses` at its place. A curved cell has one for
   each point, in a last axis that is padded alike. `places` ends with the length of `inverses`.
   `matrices` (1 + PAIRS, NODES, NODES) are the mass matrix of a straight cell of volume 1, and the
   parts of its stiffness for each pair of axes. They are padded too. */

#include "native.h"

#define PADDED(count) (((count) + 7) / 8 * 8)
/* Single numbers come back from memory faster than out of a vector. */
#define IN_MEMORY(address) __asm__("" : : "r"(address) : "memory")
enum { PV = VECTORS(POINTS), NV = VECTORS(NODES), PAIRS = AXES * (AXES + 1) / 2 };

typedef struct {
    int64_t count, size;
    const int32_t *dofs;
    const int64_t *places;
    const double *inverses, *weights, *volumes;
    const double (*trials)[NODES][PADDED(POINTS)], (*tests)[POINTS][PADDED(NODES)];
    const double (*matrices)[NODES][PADDED(NODES)];
} Cells;

typedef union {
    vector v[PV];
    double at[PV * WIDTH];
} Points;

/* Reading or writing whole vectors passes the cell's end, so the last cells do without. */
INLINE int roomy(const Cells *cells, int64_t c) {
    return c * POINTS + PV * WIDTH <= cells->count * POINTS;
}

INLINE void fetch(Points *to, const double *from, const Cells *cells, int64_t c) {
    if (roomy(cells, c))
        EACH(v, PV) to->v[v] = AT(from + c * POINTS + v * WIDTH);
    else
        memset(to, 0, sizeof *to), memcpy(to, from + c * POINTS, 8 * POINTS);
}

INLINE void store(double *to, const Points *from, const Cells *cells, int64_t c) {
    if (roomy(cells, c))
        EACH(v, PV) AT(to + c * POINTS + v * WIDTH) = from->v[v];
    else
        memcpy(to + c * POINTS, from, 8 * POINTS);
}

INLINE int curved(const Cells *cells, int64_t c) {
    return cells->places[c + 1] - cells->places[c] > AXES * DIM;
}

INLINE void scatter(double *load, const vector *local, const Cells *cells, int64_t c) {
    IN_MEMORY(local);
    EACH(n, NODES) load[cells->dofs[c * NODES + n]] += ((const double *)local)[n];
}

/* Evaluates `count` tables from the `first` on. */
INLINE void evaluate(Points *out, const double *x, int first, int count, const Cells *cells, int64_t c) {
    vector sums[1 + AXES][PV] = {0};
    _Pragma("GCC unroll 5") for (int n = 0; n < NODES; n++) {
        double coefficient = x[cells->dofs[c * NODES + n]];
        EACH(k, count) EACH(v, PV) sums[k][v] += coefficient * AT(&cells->trials[first + k][n][v * WIDTH]);
    }
    EACH(k, count) EACH(v, PV) out[k].v[v] = sums[k][v];
}

/* Adds the transpose of `evaluate`, weighted for the integral, to a load. */
INLINE void integrate(double *load, Points *parts, int first, int count, const Cells *cells, int64_t c) {
    Points weights;
    fetch(&weights, cells->weights, cells, c);
    EACH(k, count) EACH(v, PV) parts[k].v[v] *= weights.v[v];
    IN_MEMORY(parts);
    /* Separate sums need not wait for each other. */
    vector sums[2][1 + AXES][NV] = {0}, local[NV] = {0};
    EACH(p, POINTS) EACH(k, count) EACH(v, NV)
        sums[p % 2][k][v] += parts[k].at[p] * AT(&cells->tests[first + k][p][v * WIDTH]);
    EACH(k, count) EACH(v, NV) local[v] += sums[0][k][v] + sums[1][k][v];
    scatter(load, local, cells, c);
}

/* Turns derivatives along the cell into a gradient, or a flux `back` into such components. */
INLINE void transform(Points *out, const Points *in, int back, const Cells *cells, int64_t c) {
    const double *inverse = cells->inverses + cells->places[c];
    const int bent = curved(cells, c);
    EACH(i, back ? AXES : DIM) EACH(v, PV) {
        vector sum = {0};
        EACH(j, back ? DIM : AXES) {
            int entry = back ? i * DIM + j : j * DIM + i;
            sum += bent ? in[j].v[v] * AT(inverse + entry * PADDED(POINTS) + v * WIDTH)
                        : in[j].v[v] * inverse[entry];
        }
        out[i].v[v] = sum;
    }
}

/* Adds the product with `count` of a straight cell's matrices, from the `first` on, to `local`. */
INLINE void multiply(vector *local, const double *x, const double *factors, int first, int count,
                     const Cells *cells, int64_t c) {
    vector sums[2][PAIRS][NV] = {0};
    EACH(n, NODES) EACH(k, count) EACH(v, NV)
        sums[n % 2][k][v] += x[cells->dofs[c * NODES + n]] * AT(&cells->matrices[first + k][n][v * WIDTH]);
    EACH(k, count) EACH(v, NV) local[v] += factors[k] * (sums[0][k][v] + sums[1][k][v]);
}

INLINE void straight_form(double *load, const double *x, double mass, double stiffness,
                          const Cells *cells, int64_t c) {
    const double *inverse = cells->inverses + cells->places[c], volume = cells->volumes[c];
    double factors[PAIRS] = {0};
    vector local[NV] = {0};
    if (stiffness) {
        EACH(a, AXES) EACH(b, a + 1) EACH(i, DIM)
            factors[a + b] += stiffness * volume * inverse[a * DIM + i] * inverse[b * DIM + i];
        multiply(local, x, factors, 1, PAIRS, cells, c);
    }
    if (mass) multiply(local, x, (double[]){mass * volume}, 0, 1, cells, c);
    scatter(load, local, cells, c);
}

INLINE int64_t entries(array a) {
    int64_t count = 1;
    for (int axis = 0; axis < PyArray_NDIM((PyArrayObject *)a); axis++) count *= length(a, axis);
    return count;
}

/* Arrays hold rows of coefficients, or of values after any components. `nodal` is of the first kind. */
#define EACH_ROW_AND_CELL(nodal)                                   \
    const Cells local = *(Cells *)data(table), *cells = &local;    \
    const int64_t points = cells->count * POINTS, size = cells->size; \
    const int64_t rows = size ? entries(nodal) / size : 0;         \
    for (int64_t row = 0; row < rows; row++)                       \
        for (int64_t c = 0; c < cells->count; c++)

void values(array table, array coefficients, array result) {
    const double *x = data(coefficients);
    double *out = data(result);
    EACH_ROW_AND_CELL(coefficients) {
        Points value;
        evaluate(&value, x + row * size, 0, 1, cells, c);
        store(out + row * points, &value, cells, c);
    }
}

void gradients(array table, array coefficients, array result) {
    const double *x = data(coefficients);
    double *out = data(result);
    EACH_ROW_AND_CELL(coefficients) {
        Points along[AXES], slope[DIM];
        evaluate(along, x + row * size, 1, AXES, cells, c);
        transform(slope, along, 0, cells, c);
        EACH(i, DIM) store(out + (i * rows + row) * points, &slope[i], cells, c);
    }
}

void load(array table, array scalars, array vectors, array result) {
    const double *scalar = data(scalars), *flux = data(vectors);
    double *out = data(result);
    memset(out, 0, 8 * entries(result));
    EACH_ROW_AND_CELL(result) {
        Points parts[1 + AXES], across[DIM];
        if (scalar) {
            fetch(parts, scalar + row * points, cells, c);
            integrate(out + row * size, parts, 0, 1, cells, c);
        }
        if (flux) {
            EACH(i, DIM) fetch(&across[i], flux + (i * rows + row) * points, cells, c);
            transform(parts, across, 1, cells, c);
            integrate(out + row * size, parts, 1, AXES, cells, c);
        }
    }
}

void form(array table, array coefficients, double mass, double stiffness, array result) {
    const double *x = data(coefficients);
    double *out = data(result);
    memset(out, 0, 8 * entries(result));
    EACH_ROW_AND_CELL(result) {
        Points parts[AXES], slope[DIM];
        if (!curved(cells, c)) {
            straight_form(out + row * size, x + row * size, mass, stiffness, cells, c);
            continue;
        }
        if (mass) {
            evaluate(parts, x + row * size, 0, 1, cells, c);
            EACH(v, PV) parts[0].v[v] *= mass;
            integrate(out + row * size, parts, 0, 1, cells, c);
        }
        if (stiffness) {
            evaluate(parts, x + row * size, 1, AXES, cells, c);
            transform(slope, parts, 0, cells, c);
            EACH(i, DIM) EACH(v, PV) slope[i].v[v] *= stiffness;
            transform(parts, slope, 1, cells, c);
            integrate(out + row * size, parts, 1, AXES, cells, c);
        }
    }
}
