/* A sparse Cholesky factorisation A = L Lᵀ, laid out for the speed of its solves.

   L is held as panels of up to PANEL neighbouring columns that share their rows. A panel needs one
   index for each row rather than each entry, and dense vector instructions serve it. It holds a
   square for its own columns, with the diagonal inverted, and then the rows below. So a solve
   reads memory straight through, once each way.

   The matrix comes as CSR in its own numbering, with both triangles; `order` lists its
   unknowns as they are eliminated, and `rank` is the inverse of that. */

#include "native.h"
#if SINGLE && WIDTH == 8
#include <immintrin.h>
#endif

/* L is stored in SINGLE precision or in double, and always used in double. */
#if SINGLE
typedef float entry;
#else
typedef double entry;
#endif

INLINE vector widened(const entry *from) {
#if SINGLE && WIDTH == 8 /* GCC would take four instructions for this one. */
    return (vector)_mm512_cvtps_pd(_mm256_loadu_ps(from));
#else
    typedef entry Entries __attribute__((vector_size(sizeof *from * WIDTH), aligned(4), may_alias));
    return __builtin_convertvector(*(const Entries *)from, vector);
#endif
}

enum { PANEL = 8, LANES = 8, LV = LANES / WIDTH };
/* A column joins a panel if that stores at most so many zeros, and a share of its entries more. */
enum { ZEROS = 16, ZERO_SHARE = 4 };
/* Solves wait for memory, unless they ask for it this many entries ahead. */
enum { AHEAD = 4096 / sizeof(entry) };

#define EACH_ENTRY(k, i) \
    for (int32_t e = starts[order[i]], k; e < starts[order[i] + 1] && (k = rank[columns[e]], 1); e++)
/* Gives each width code of its own, whose loops are unrolled. */
#define BY_WIDTH(call, panel, ...)                  \
    switch (panel.width) {                          \
        case 1: call(1, panel, __VA_ARGS__); break; \
        case 2: call(2, panel, __VA_ARGS__); break; \
        case 3: call(3, panel, __VA_ARGS__); break; \
        case 4: call(4, panel, __VA_ARGS__); break; \
        case 5: call(5, panel, __VA_ARGS__); break; \
        case 6: call(6, panel, __VA_ARGS__); break; \
        case 7: call(7, panel, __VA_ARGS__); break; \
        default: call(8, panel, __VA_ARGS__);       \
    }

/* Where a panel begins. One more of them marks the end of the last. */
typedef struct { int64_t column, row, place; } Start;

typedef struct {
    int64_t size, count;
    const Start *starts;
    const int32_t *order, *rank, *rows;
    entry *entries;
} Factor;

typedef struct {
    int64_t first, width, height;
    const int32_t *rows;
    entry *square, *below;
} Panel;

/* One unknown in each of several right-hand sides. */
typedef union {
    vector v[LV];
    double at[LANES];
} Lanes;

INLINE Panel panel_at(const Factor *f, int64_t p) {
    Start a = f->starts[p], b = f->starts[p + 1];
    int64_t width = b.column - a.column;
    entry *square = f->entries + a.place;
    return (Panel){a.column, width, b.row - a.row, f->rows + a.row, square, square + width * width};
}

/* ---- The structure of L ---- */

/* Finds each column's parent in the elimination tree; a root has the parent n. */
void tree(array indptr, array indices, array ordered, array ranked, array parents, array work) {
    const int32_t *starts = data(indptr), *columns = data(indices);
    const int32_t *order = data(ordered), *rank = data(ranked), n = length(ordered, 0);
    int32_t *parent = data(parents), *ancestor = data(work);
    for (int32_t i = 0; i < n; i++) {
        parent[i] = ancestor[i] = n;
        EACH_ENTRY(k, i) for (int32_t next; k < i; k = next) {
            next = ancestor[k], ancestor[k] = i;
            if (next == n) parent[k] = i;
        }
    }
}

/* Gives the first `inner` columns new places, so that each subtree's are next to each other. */
void postorder(int64_t inner, array parents, array places, array work) {
    const int32_t *parent = data(parents);
    int32_t *place = data(places), *room = data(work), end = inner;
    for (int32_t j = 0; j < inner; j++) room[j] = 1;
    for (int32_t j = 0; j < inner; j++)
        if (parent[j] < inner) room[parent[j]] += room[j];
    for (int32_t j = inner - 1; j >= 0; j--) {
        int32_t *free = parent[j] < inner ? &room[parent[j]] : &end, size = room[j];
        room[j] = place[j] = *free - 1;
        *free -= size;
    }
}

/* Walks through the rows below each group of columns, and counts them in `next`. If there is room
   for `listed` rows, it also lists them from `next` on. `group` names each column's, and `tops`
   each group's last column. */
void walk(array indptr, array indices, array ordered, array ranked, array parents, array groups,
          array tops, array cursors, array listed, array work) {
    const int32_t *starts = data(indptr), *columns = data(indices), *order = data(ordered);
    const int32_t *rank = data(ranked), *parent = data(parents), *group = data(groups);
    const int32_t *top = data(tops), n = length(ordered, 0);
    int32_t *rows = data(listed), *seen = data(work);
    int64_t *next = data(cursors);
    for (int32_t i = 0; i < n; i++) {
        seen[group[i]] = i;
        EACH_ENTRY(k, i) for (int32_t g; k < i && seen[g = group[k]] != i; k = parent[top[g]]) {
            if (rows) rows[next[g]] = i;
            seen[g] = i, next[g]++;
        }
    }
}

/* Marks the last column of each panel. No panel holds both an `inner` column and another. */
void divide(int64_t inner, array parents, array counted, array marks) {
    const int32_t *parent = data(parents);
    const int64_t *count = data(counted);
    char *last = data(marks);
    for (int64_t j = length(parents, 0) - 1, top = -1; j >= 0; j--) {
        last[j] = parent[j] > top || top - j >= PANEL || j == inner - 1
                  || count[top] + top - j - count[j] > ZEROS + count[j] / ZERO_SHARE;
        if (last[j]) top = j;
    }
}

/* ---- Substitutions with several right-hand sides, which also serve the factorisation ---- */

/* Takes a panel's rows from the `first` on, times `y`, off x. */
INLINE void spread(int w, Panel p, int64_t first, const Lanes *y, Lanes *x) {
    vector held[PANEL][LV];
    EACH(j, w) EACH(v, LV) held[j][v] = y[j].v[v];
    for (int64_t r = first; r < p.height; r++) {
        __builtin_prefetch(p.below + AHEAD + r * w);
        EACH(v, LV) {
            vector sum = x[p.rows[r]].v[v];
            EACH(j, w) sum -= p.below[r * w + j] * held[j][v];
            x[p.rows[r]].v[v] = sum;
        }
    }
}

INLINE void forward_lanes(int w, Panel p, Lanes *x) {
    Lanes *y = x + p.first;
    EACH(i, w) EACH(v, LV) {
        vector sum = y[i].v[v];
        EACH(j, i) sum -= p.square[i * w + j] * y[j].v[v];
        y[i].v[v] = sum * p.square[i * w + i];
    }
    spread(w, p, 0, y, x);
}

INLINE void backward_lanes(int w, Panel p, Lanes *x) {
    vector sums[PANEL][LV];
    EACH(j, w) EACH(v, LV) sums[j][v] = x[p.first + j].v[v];
    for (int64_t r = p.height; r--;) {
        __builtin_prefetch(p.below - AHEAD + r * w);
        EACH(j, w) EACH(v, LV) sums[j][v] -= p.below[r * w + j] * x[p.rows[r]].v[v];
    }
    EACH(back, w) EACH(v, LV) {
        int i = w - 1 - back;
        x[p.first + i].v[v] = sums[i][v] *= p.square[i * w + i];
        EACH(j, i) sums[j][v] -= p.square[i * w + j] * sums[i][v];
    }
}

/* ---- Substitutions with one. What a vector holds past a row's end meets zeros, or is ignored. ---- */

INLINE void forward_one(int w, Panel p, double *x) {
    Lanes y = {0};
    EACH(i, w) __builtin_prefetch(p.square + AHEAD + i * w);
    EACH(i, w) {
        double sum = x[p.first + i];
        EACH(j, i) sum -= p.square[i * w + j] * x[p.first + j];
        y.v[i / WIDTH][i % WIDTH] = x[p.first + i] = sum * p.square[i * w + i];
    }
    for (int64_t r = 0; r < p.height; r++) {
        __builtin_prefetch(p.below + AHEAD + r * w);
        vector terms = y.v[0] * widened(p.below + r * w);
        EACH(v, VECTORS(w) - 1) terms += y.v[v + 1] * widened(p.below + r * w + (v + 1) * WIDTH);
        x[p.rows[r]] -= total(terms);
    }
}

INLINE void backward_one(int w, Panel p, double *x) {
    Lanes odd = {0}, even = {0};
    int64_t r = p.height;
    if (r % 2 && r--) EACH(v, VECTORS(w)) odd.v[v] = x[p.rows[r]] * widened(p.below + r * w + v * WIDTH);
    while ((r -= 2) >= 0) {
        __builtin_prefetch(p.below - AHEAD + r * w);
        __builtin_prefetch(p.below - AHEAD + r * w + w);
        EACH(v, VECTORS(w)) {
            odd.v[v] += x[p.rows[r + 1]] * widened(p.below + r * w + w + v * WIDTH);
            even.v[v] += x[p.rows[r]] * widened(p.below + r * w + v * WIDTH);
        }
    }
    double y[PANEL];
    EACH(v, VECTORS(w)) even.v[v] += odd.v[v];
    EACH(j, w) y[j] = x[p.first + j] - even.at[j];
    EACH(back, w) {
        int i = w - 1 - back;
        __builtin_prefetch(p.square - AHEAD + i * w);
        x[p.first + i] = y[i] *= p.square[i * w + i];
        EACH(j, i) y[j] -= p.square[i * w + j] * y[i];
    }
}

/* Puts L⁻¹ of up to LANES loads in `work`, in lanes if there are several. */
static void forward_all(array factor, array loads, array work) {
    const Factor f = *(Factor *)data(factor);
    const double *load = data(loads);
    const int64_t count = length(loads, 0);
    double *x = data(work);
    if (count == 1) {
        for (int64_t i = 0; i < f.size; i++) x[f.rank[i]] = load[i];
        for (int64_t p = 0; p < f.count; p++) BY_WIDTH(forward_one, panel_at(&f, p), x)
        return;
    }
    for (int64_t i = 0; i < f.size; i++)
        EACH(k, LANES) x[f.rank[i] * (int64_t)LANES + k] = k < count ? load[k * f.size + i] : 0;
    for (int64_t p = 0; p < f.count; p++) BY_WIDTH(forward_lanes, panel_at(&f, p), (Lanes *)x)
}

/* Uses up what `forward_all` left, and gives L⁻ᵀ of it. */
static void backward_all(array factor, array work, array results) {
    const Factor f = *(Factor *)data(factor);
    const int64_t count = length(results, 0);
    double *x = data(work), *out = data(results);
    if (count == 1) {
        for (int64_t p = f.count; p--;) BY_WIDTH(backward_one, panel_at(&f, p), x)
        for (int64_t i = 0; i < f.size; i++) out[i] = x[f.rank[i]];
        return;
    }
    for (int64_t p = f.count; p--;) BY_WIDTH(backward_lanes, panel_at(&f, p), (Lanes *)x)
    for (int64_t i = 0; i < f.size; i++)
        for (int k = 0; k < count; k++) out[k * f.size + i] = x[f.rank[i] * (int64_t)LANES + k];
}

/* Substitutes forward if there are `loads`, and then backward if there is room for `results`. */
void solve(array factor, array loads, array work, array results) {
    if (data(loads)) forward_all(factor, loads, work);
    if (data(results)) backward_all(factor, work, results);
}

/* ---- The factorisation ---- */

/* Solves for the rows below a square, and moves them out of the lanes of x. */
INLINE void take_below(int w, Panel p, Lanes *x) {
    for (int64_t r = 0; r < p.height; r++) {
        double y[PANEL];
        EACH(i, w) {
            y[i] = x[p.rows[r]].at[i];
            EACH(j, i) y[i] -= p.square[i * w + j] * y[j];
            p.below[r * w + i] = y[i] *= p.square[i * w + i];
        }
        x[p.rows[r]] = (Lanes){0};
    }
}

/* Moves a panel's columns out of the lanes of x, and factors them. False if it cannot. */
static int finish(Panel p, Lanes *x) {
    const int64_t w = p.width;
    for (int i = 0; i < w; i++)
        for (int j = 0; j <= i; j++) {
            double sum = x[p.first + i].at[j];
            for (int k = 0; k < j; k++) sum -= (double)p.square[i * w + k] * p.square[j * w + k];
            if (j == i && !(sum > 0 && sum < INFINITY)) return 0;
            p.square[i * w + j] = j == i ? 1 / sqrt(sum) : sum * p.square[j * w + j];
        }
    BY_WIDTH(take_below, p, x)
    memset(x + p.first, 0, w * sizeof *x);
    return 1;
}

/* Fills the entries, and returns 0 if the matrix is not positive definite. Each panel gathers its
   columns in the lanes of `work`, which must be zero, from the earlier panels that reach it. Those
   wait in its list. `lists` has three rows, of panels, and must hold -1. */
int64_t factorise(array factor, array indptr, array indices, array values, array groups,
                  array lists, array work) {
    const Factor f = *(Factor *)data(factor);
    const int32_t *starts = data(indptr), *columns = data(indices), *order = f.order;
    const int32_t *rank = f.rank, *group = data(groups);
    const double *value = data(values);
    int32_t *head = data(lists), *link = head + f.count, *reached = link + f.count;
    Lanes *x = data(work);
    for (int64_t t = 0; t < f.count; t++) {
        const Panel target = panel_at(&f, t);
        for (int64_t j = 0, i = target.first; j < target.width; j++, i++)
            EACH_ENTRY(k, i) if (k >= i) x[k].at[j] += value[e];
        for (int32_t s = head[t], later;; s = later) {
            /* After all that wait, the target itself goes to wait for the next. */
            const int own = s < 0;
            if (own && !finish(target, x)) return 0;
            const Panel p = panel_at(&f, s = own ? t : s);
            const int64_t first = own ? 0 : reached[s];
            Lanes y[PANEL] = {0};
            int64_t r = first;
            for (; r < p.height && p.rows[r] < target.first + target.width; r++)
                for (int j = 0; j < p.width; j++)
                    y[j].at[p.rows[r] - target.first] = p.below[r * p.width + j];
            if (!own) BY_WIDTH(spread, p, first, y, x)
            later = link[s], reached[s] = r;
            if (r < p.height) link[s] = head[group[p.rows[r]]], head[group[p.rows[r]]] = s;
            if (own) break;
        }
    }
    return 1;
}

/* Writes the last rows and columns of L into a square of zeros. */
void trailing(array factor, array block) {
    const Factor f = *(Factor *)data(factor);
    const int64_t n = length(block, 0), inner = f.size - n;
    double *out = data(block);
    for (int64_t t = f.count - 1; t >= 0 && f.starts[t].column >= inner; t--) {
        const Panel p = panel_at(&f, t);
        for (int64_t j = 0, w = p.width, first = p.first - inner; j < w; j++) {
            out[(first + j) * (n + 1)] = 1 / p.square[j * w + j];
            for (int64_t i = j + 1; i < w; i++) out[(first + i) * n + first + j] = p.square[i * w + j];
            for (int64_t r = 0; r < p.height; r++)
                out[(p.rows[r] - inner) * n + first + j] = p.below[r * w + j];
        }
    }
}
