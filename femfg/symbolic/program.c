/* Runs the instructions of program.py on blocks of points that stay in the first cache. */

#include "native.h"
#include <math.h>

enum { BLOCK = 256, REGISTERS = 64 };

#define EACH_POINT(value) \
    _Pragma("GCC ivdep") for (int64_t p = 0; p < count; p++) to[p] = (value); \
    break

/* An instruction is an operation, its target and three operands. For an input those are the
   argument and the indices in its leading axes. Returns 0 unless all arguments are arrays of
   doubles that broadcast to the `result`, which has the shape (outputs, times, points). */
int64_t run(array instructions, array constants, array arguments, array result) {
    const int64_t (*code)[5] = data(instructions), size = length(instructions, 0);
    const int64_t times = length(result, 1), points = length(result, 2);
    double scratch[REGISTERS][BLOCK] __attribute__((aligned(64)));
    const double *registers[REGISTERS];
    for (int64_t t = 0; t < times; t++)
        for (int64_t first = 0; first < points; first += BLOCK) {
            const int64_t count = points - first < BLOCK ? points - first : BLOCK;
            double *out = (double *)data(result) + t * points + first;
            for (int64_t k = 0; k < size; k++) {
                const int64_t *step = code[k], target = step[1];
                if (step[0] == OP_OUTPUT) {
                    double *to = out + target * times * points;
                    if (to != registers[step[2]]) memcpy(to, registers[step[2]], 8 * count);
                    continue;
                }
                const int last = k + 1 < size && code[k + 1][0] == OP_OUTPUT && code[k + 1][2] == target;
                double *to = last ? out + code[k + 1][1] * times * points : scratch[target];
                if (step[0] == OP_INPUT) {
                    PyArrayObject *given = (PyArrayObject *)PyTuple_GET_ITEM(arguments, step[2]);
                    if (Py_TYPE(given) != Py_TYPE(result)) return 0;
                    const int n = PyArray_NDIM(given);
                    const npy_intp *shape = PyArray_DIMS(given), *strides = PyArray_STRIDES(given);
                    if (PyArray_TYPE(given) != NPY_DOUBLE || n < 2) return 0;
                    if ((n > 2 && step[3] >= shape[0]) || (n > 3 && step[4] >= shape[1])) return 0;
                    if ((shape[n - 1] != 1 && shape[n - 1] != points) || (shape[n - 2] != 1 && shape[n - 2] != times)) return 0;
                    const int64_t stride = shape[n - 1] > 1 ? strides[n - 1] : 0;
                    const char *from = (const char *)PyArray_DATA(given) + step[3] * strides[0] + step[4] * strides[1]
                                       + (shape[n - 2] > 1 ? t * strides[n - 2] : 0) + first * stride;
                    const double one = *(const double *)from;
                    registers[target] = stride == 8 ? (const double *)from : to;
                    if (stride == 0)
                        for (int64_t p = 0; p < count; p++) to[p] = one;
                    else if (stride != 8)
                        for (int64_t p = 0; p < count; p++) to[p] = *(const double *)(from + p * stride);
                    continue;
                }
                const double constant = step[0] == OP_CONST ? ((double *)data(constants))[step[2]] : 0;
                const double *a = step[0] == OP_CONST ? NULL : registers[step[2]], *b = registers[step[3]];
                switch (step[0]) {
                    case OP_CONST: EACH_POINT(constant);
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
                registers[target] = to;
            }
        }
    return 1;
}
