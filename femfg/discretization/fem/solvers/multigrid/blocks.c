/* A sparse matrix in single precision, as a sum of one dense block for each cell of NODES nodes.

   A block is stored column by column. Its product needs no index for each entry, and takes whole
   vectors. The last vector of a column reads on into the next, and those lanes are dropped. */

#include "native.h"

enum { LANES = 2 * WIDTH, PARTS = (NODES + LANES - 1) / LANES };
typedef float singles __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* Moves each of the `entries` of a CSR matrix into the block of the first cell that has its two
   nodes. `marks` has a zero for each node. */
void split(array cells, array starts, array columns, array entries, array marks, array blocks) {
    const int32_t *dofs = data(cells);
    const int64_t *start = data(starts);
    const int32_t *column = data(columns);
    int8_t *mark = data(marks);
    float *entry = data(entries), *block = data(blocks);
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

/* Takes the product with `values` off a `load`. */
void subtract(array cells, array blocks, array values, array load) {
    const int32_t *dofs = data(cells);
    const float *block = data(blocks), *x = data(values);
    float *out = data(load);
    for (int64_t c = length(cells, 0); c > 0; c--, dofs += NODES, block += NODES * NODES) {
        /* Separate sums need not wait for each other. */
        singles sums[2][PARTS] = {0}, product[PARTS];
        EACH(j, NODES) EACH(p, PARTS)
            sums[j % 2][p] += x[dofs[j]] * *(singles *)(block + j * NODES + p * LANES);
        EACH(p, PARTS) product[p] = sums[0][p] + sums[1][p];
        /* Numbers come back from memory faster than out of a vector. */
        __asm__("" : : "r"(product) : "memory");
        EACH(i, NODES) out[dofs[i]] -= ((float *)product)[i];
    }
}
