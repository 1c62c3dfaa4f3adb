/* Runs the instructions of program.py on blocks of points that stay in the first cache. */

#include "native.h"
#include <math.h>

#if defined __AVX512F__ && !defined __clang__
#pragma GCC target("prefer-vector-width=512")
#endif

enum { BLOCK = 256, REGISTERS = 64, UNIFORMS = 64 };

#define EACH_POINT(value) \
    _Pragma("GCC ivdep") for (int64_t p = 0; p < count; p++) to[p] = (value); \
    break

/* Returns an input's first value at a time, and its stride along the points. It is NULL unless the
   argument is an array of doubles that broadcasts to the result. */
static const char *locate(const int64_t *step, array arguments, array result, int64_t t, int64_t *stride) {
    PyArrayObject *given = (PyArrayObject *)PyTuple_GET_ITEM(arguments, step[2]);
    if (Py_TYPE(given) != Py_TYPE(result) || PyArray_TYPE(given) != NPY_DOUBLE) return NULL;
    const int n = PyArray_NDIM(given);
    const npy_intp *shape = PyArray_DIMS(given), *strides = PyArray_STRIDES(given);
    if (n < 2 || (n > 2 && step[3] >= shape[0]) || (n > 3 && step[4] >= shape[1])) return NULL;
    if (shape[n - 2] != 1 && shape[n - 2] != length(result, 1)) return NULL;
    if (shape[n - 1] != 1 && shape[n - 1] != length(result, 2)) return NULL;
    *stride = shape[n - 1] > 1 ? strides[n - 1] : 0;
    const int64_t time = shape[n - 2] > 1 ? t * strides[n - 2] : 0;
    return (const char *)PyArray_DATA(given) + step[3] * strides[0] + step[4] * strides[1] + time;
}

static int apply(int64_t operation, double *to, const double *a, const double *b, int64_t count) {
    switch (operation) {
        case OP_ADD: EACH_POINT(a[p] + b[p]);
        case OP_SUB: EACH_POINT(a[p] - b[p]);
        case OP_MUL: EACH_POINT(a[p] * b[p]);
        case OP_DIV: EACH_POINT(a[p] / b[p]);
        case OP_NEG: EACH_POINT(-a[p]);
        case OP_SQ: EACH_POINT(a[p] * a[p]);
        case OP_TWICE: EACH_POINT(a[p] + a[p]);
        case OP_INV: EACH_POINT(1 / a[p]);
        case OP_SQRT: EACH_POINT(sqrt(a[p]));
        case OP_FABS: EACH_POINT(fabs(a[p]));
        case OP_COPYSIGN: EACH_POINT(copysign(a[p], b[p]));
        case OP_SIGN: EACH_POINT(a[p] > 0 ? 1.0 : a[p] < 0 ? -1.0 : a[p]);
        case OP_LT: EACH_POINT(a[p] < b[p] ? 1.0 : 0.0);
        case OP_LE: EACH_POINT(a[p] <= b[p] ? 1.0 : 0.0);
        case OP_EQ: EACH_POINT(a[p] == b[p] ? 1.0 : 0.0);
        case OP_NE: EACH_POINT(a[p] != b[p] ? 1.0 : 0.0);
        case OP_NOT: EACH_POINT(a[p] == 0 ? 1.0 : 0.0);
        case OP_AND: EACH_POINT((a[p] != 0) & (b[p] != 0) ? 1.0 : 0.0);
        case OP_OR: EACH_POINT((a[p] != 0) | (b[p] != 0) ? 1.0 : 0.0);
        case OP_IF_ELSE_ZERO: EACH_POINT(a[p] != 0 ? b[p] : 0.0);
        default: return 0;
    }
    return 1;
}

/* An instruction is an operation, its target and three operands. For an input those are the
   argument and the indices in its leading axes. The result has the shape (outputs, times, points).
   Returns 0 if it cannot be computed here. */
int64_t run(array instructions, array constants, array arguments, array result) {
    const int64_t (*code)[5] = data(instructions), size = length(instructions, 0);
    const int64_t times = length(result, 1), points = length(result, 2);
    double scratch[REGISTERS + UNIFORMS][BLOCK] __attribute__((aligned(64)));
    const double *registers[REGISTERS];
    /* What is the same at all points gets a block of its own, which is computed once for each time. */
    char uniform[REGISTERS];
    for (int64_t t = 0; t < times; t++)
        for (int64_t first = 0; first < points; first += BLOCK) {
            const int64_t count = points - first < BLOCK ? points - first : BLOCK;
            double *out = (double *)data(result) + t * points + first;
            for (int64_t k = 0, kept = 0; k < size; k++) {
                const int64_t *step = code[k], operation = step[0], target = step[1];
                if (operation == OP_OUTPUT) {
                    double *to = out + target * times * points;
                    if (to != registers[step[2]]) memcpy(to, registers[step[2]], 8 * count);
                    continue;
                }
                int64_t stride = 0;
                const char *from = operation == OP_CONST ? (const char *)data(constants) + 8 * step[2] : NULL;
                if (operation == OP_INPUT && !(from = locate(step, arguments, result, t, &stride))) return 0;
                const int same = kept < UNIFORMS && (from ? !stride : uniform[step[2]] && uniform[step[3]]);
                const int last = k + 1 < size && code[k + 1][0] == OP_OUTPUT && code[k + 1][2] == target;
                double *to = same   ? scratch[REGISTERS + kept++]
                             : last ? out + code[k + 1][1] * times * points
                                    : scratch[target];
                if (stride == 8)
                    to = (double *)from + first;
                else if (same && first)
                    ;
                else if (from && !stride)
                    for (int64_t p = 0; p < count; p++) to[p] = *(const double *)from;
                else if (from)
                    for (int64_t p = 0; p < count; p++) to[p] = *(const double *)(from + (first + p) * stride);
                else if (!apply(operation, to, registers[step[2]], registers[step[3]], count))
                    return 0;
                registers[target] = to;
                uniform[target] = same;
            }
        }
    return 1;
}
