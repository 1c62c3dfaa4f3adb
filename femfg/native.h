/* What the tuned kernels share: NumPy arrays as arguments, and vectors of doubles.

   Python passes an array itself, which costs a fifth of what its address would. It must be
   contiguous and of the type that the kernel expects. None becomes NULL. */

#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/ndarraytypes.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 64")
#define EACH(i, count) UNROLL for (int i = 0; i < (count); i++)

typedef PyObject *array;

INLINE void *data(array a) { return a == Py_None ? NULL : PyArray_DATA((PyArrayObject *)a); }

INLINE int64_t length(array a, int axis) { return PyArray_DIM((PyArrayObject *)a, axis); }

/* As many doubles as the processor takes at once. They may lie anywhere in an array. */
#if defined __AVX512F__
#define WIDTH 8
#elif defined __AVX__
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

#define AT(address) (*(vector *)(address))
#define VECTORS(count) (((count) + WIDTH - 1) / WIDTH)

INLINE double total(vector terms) {
    typedef double two __attribute__((vector_size(16))), four __attribute__((vector_size(32)));
    union { vector whole; four halves[2]; two pairs[4]; } parts = {terms};
    if (WIDTH == 8) parts.halves[0] += parts.halves[1];
    if (WIDTH >= 4) parts.pairs[0] += parts.pairs[1];
    return parts.pairs[0][0] + parts.pairs[0][1];
}
