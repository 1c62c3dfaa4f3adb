/* A sparse matrix as a sum of one dense block for each cell of NODES nodes, perhaps in SINGLE
   precision.

   A block is stored column by column. Its product needs no index for each entry, and takes whole
   vectors. The last vector of a column reads on into the next, and those lanes are dropped. */

#include "native.h"

#if SINGLE
typedef float real;
#else
typedef double real;
#endif
enum { PARTS = VECTORS(NODES) };

/* Moves each of the `entries` of a CSR matrix into the block of the first cell that has its two
   nodes. `marks` has a zero for each node. */
void split(array cells, array starts, array columns, array entries, array marks, array blocks) {
    const int32_t *dofs = data(cells);
    const int64_t *start = data(starts);
    const int32_t *column = data(columns);
    int8_t *mark = data(marks);
    real *entry = data(entries), *block = data(blocks);
    for (int64_t c = length(cells, 0); c > 0; c--, dofs += NODES, block += NODES * NODES) {
        for (int i = 0; i < NODES; i++) mark[dofs[i]] = i + 1;
        for (int i = 0; i < NODES; i++)
            for (int64_t k = start[dofs[i]]; k < start[dofs[i] + 1]; k++)
                if (mark[column[k]]) {
                    block[(mark[column[k]] - 1) * NODES + i] += entry[k];
                    entry[k] = 0;
                }
        for (int i = 0; i < NODES; i++) mark[dofs[i]] = 0;
    }
}

/* Adds `scale` times the product with `values` to a `load`, in double precision. */
void multiply(array cells, array blocks, double scale, array values, array load) {
    const int32_t *dofs = data(cells);
    const real *block = data(blocks);
    const double *x = data(values);
    double *out = data(load);
    for (int64_t c = length(cells, 0); c > 0; c--, dofs += NODES, block += NODES * NODES) {
        /* Separate sums need not wait for each other. */
        vector sums[2][PARTS] = {0}, product[PARTS], column;
        EACH(j, NODES) EACH(p, PARTS) {
            EACH(k, WIDTH) column[k] = block[j * NODES + p * WIDTH + k];
            sums[j % 2][p] += x[dofs[j]] * column;
        }
        EACH(p, PARTS) product[p] = scale * (sums[0][p] + sums[1][p]);
        /* Numbers come back from memory faster than out of a vector. */
        __asm__("" : : "r"(product) : "memory");
        EACH(i, NODES) out[dofs[i]] += ((double *)product)[i];
    }
}
