/* Moves particles through a mesh. kernel.py compiles this file, and cells.py fills its tables.
 *
 * A particle is a cell and an offset from that cell's first corner, so a periodic seam is an edge
 * like any other, and a mesh far from the origin loses no digits. 1D is 2D with y = 0.
 */
#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
enum { BLOCK = 32, MOST_CROSSINGS = 1000000, MOST_NEWTON_STEPS = 20, NO_DOOR = -1 };

typedef struct {
    double normal[2][4], offset[4]; /* A straight cell is normal . y <= offset, on every edge. */
    double inverse[2][2], bias[2];  /* Reference coordinates about the centre, if not warped. */
    int32_t next[4];                /* The cell across each edge; -1 at a wall; -2 - n at door n. */
    int32_t curved, warped, index[2]; /* The last is the cell's place on a lattice. */
    double size;
    double shift[4][2];    /* What crossing an edge adds to the offset. */
    double curve[4][3][2]; /* An edge is c0 + c1 s + c2 s^2, anticlockwise. */
    double shape[9][2];    /* The offset as a polynomial in the reference coordinates. */
} Cell;

typedef struct { double y[2]; int64_t cell; } Place;

INLINE int door_of(const Cell *cell, int edge) { return -2 - cell->next[edge]; }

/* Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): random bits as a function of a counter. */
INLINE void philox(uint64_t seed, uint64_t particle, uint32_t step, uint32_t draw, uint32_t *bits) {
    uint32_t a = particle, b = particle >> 32, c = step, d = draw, k = seed, l = seed >> 32;
#pragma GCC unroll 10
    for (int round = 0; round < 10; round++, k += 0x9E3779B9, l += 0xBB67AE85) {
        uint64_t first = (uint64_t)0xD2511F53 * a, second = (uint64_t)0xCD9E8D57 * c;
        a = (second >> 32) ^ b ^ k, b = second, c = (first >> 32) ^ d ^ l, d = first;
    }
    bits[0] = a, bits[1] = b, bits[2] = c, bits[3] = d;
}

INLINE double unit(uint32_t bits) { return (bits + 0.5) * 0x1p-32; }

/* The Box-Muller transform, good to 1e-6. libm's branches cost more than the rest of a step. */
INLINE void two_normals(uint32_t first, uint32_t second, float *one, float *other) {
    /* The uniform number is m 2^e, with m within a factor sqrt(2) of 1. */
    union { float number; int32_t bits; } m = {((int32_t)(first >> 1) + 0.5f) * 0x1p-31f};
    int32_t e = (m.bits - 0x3F3504F3) >> 23;
    m.bits -= e * (1 << 23);
    float z = (m.number - 1) / (m.number + 1), w = z * z;
    float log = e * 0.69314718f + z * (2 + w * (2 / 3.f + w * (2 / 5.f + w * (2 / 7.f))));
    /* A quarter of the angle suits Taylor's series, and is then doubled twice. */
    float x = (int32_t)second * (0.78539816f * 0x1p-31f), v = x * x, radius = sqrtf(-2 * log);
    float sine = x * (1 - v * (1 / 6.f - v * (1 / 120.f - v * (1 / 5040.f - v / 362880.f))));
    float cosine = 1 - v * (1 / 2.f - v * (1 / 24.f - v * (1 / 720.f - v / 40320.f)));
    float sine2 = 2 * sine * cosine, cosine2 = 1 - 2 * sine * sine;
    *one = radius * (1 - 2 * sine2 * sine2), *other = radius * 2 * sine2 * cosine2;
}

/* Horner's rule for `width` polynomials, whose coefficients are [rows][columns][width]. */
INLINE void horner(const double *table, int rows, int columns, int width, const double *at,
                   double *out) {
    double sum[4] = {0}, row[4];
    for (int j = rows - 1; j >= 0; j--) {
        const double *line = table + j * columns * width;
        for (int k = 0; k < width; k++) row[k] = line[(columns - 1) * width + k];
        for (int i = columns - 2; i >= 0; i--)
            for (int k = 0; k < width; k++) row[k] = row[k] * at[0] + line[i * width + k];
        for (int k = 0; k < width; k++) sum[k] = sum[k] * at[1] + row[k];
    }
    for (int k = 0; k < width; k++) out[k] = sum[k];
}

static void unwarp(const Cell *cell, const double *y, double *at) {
    for (int step = 0; step < MOST_NEWTON_STEPS; step++) {
        double u = at[0] = fmin(fmax(at[0], -0.7), 0.7), v = at[1] = fmin(fmax(at[1], -0.7), 0.7);
        double miss[2], du[2], dv[2];
        for (int k = 0; k < 2; k++) {
            double row[3], slope[3];
            for (int j = 0; j < 3; j++) {
                const double(*c)[2] = cell->shape + 3 * j;
                row[j] = c[0][k] + u * (c[1][k] + u * c[2][k]);
                slope[j] = c[1][k] + 2 * u * c[2][k];
            }
            miss[k] = y[k] - (row[0] + v * (row[1] + v * row[2]));
            du[k] = slope[0] + v * (slope[1] + v * slope[2]), dv[k] = row[1] + 2 * v * row[2];
        }
        double determinant = du[0] * dv[1] - du[1] * dv[0];
        if (!(determinant > 0)) return;
        u = (miss[0] * dv[1] - miss[1] * dv[0]) / determinant;
        v = (du[0] * miss[1] - du[1] * miss[0]) / determinant;
        at[0] += u, at[1] += v;
        if (u * u + v * v < 1e-11) return;
    }
}

INLINE void reference(const Cell *cells, const Place *place, double *at) {
    const Cell *cell = cells + place->cell;
    const double *y = place->y;
    for (int k = 0; k < 2; k++)
        at[k] = cell->inverse[k][0] * y[0] + cell->inverse[k][1] * y[1] + cell->bias[k];
    if (cell->warped) unwarp(cell, y, at);
}

/* Each returns the edge by which y + t d leaves the cell, with its t and its outward normal. */
INLINE int straight_exit(const Cell *cell, const double *y, const double *d, double *t, double *n) {
    double times[4];
    for (int e = 0; e < 4; e++) {
        double speed = cell->normal[0][e] * d[0] + cell->normal[1][e] * d[1];
        double gap = cell->offset[e] - cell->normal[0][e] * y[0] - cell->normal[1][e] * y[1];
        times[e] = (gap > 0 ? gap : 0) / (speed > 0 ? speed : 0) + (speed > 0 ? 0 : 2);
    }
    int edge = 0;
    *t = 2;
    for (int e = 0; e < 4; e++) edge = times[e] < *t ? e : edge, *t = times[e] < *t ? times[e] : *t;
    n[0] = cell->normal[0][edge], n[1] = cell->normal[1][edge];
    return edge;
}

static int curved_exit(const Cell *cell, const double *y, const double *d, double *t, double *n) {
    double square = d[0] * d[0] + d[1] * d[1], slack = 1e-9 * cell->size * sqrt(square), best = 0;
    int edge = -1;
    for (int e = 0; e < 4; e++) {
        /* The side of the ray that the edge is on is quadratic in s. It rises at a way out. */
        const double(*p)[2] = cell->curve[e];
        double a = d[0] * p[2][1] - d[1] * p[2][0], b = d[0] * p[1][1] - d[1] * p[1][0];
        double c = d[0] * (p[0][1] - y[1]) - d[1] * (p[0][0] - y[0]), root = b * b - 4 * a * c;
        if (!(root > 0)) continue;
        double s = b > 0 ? -2 * c / (b + sqrt(root)) : (sqrt(root) - b) / (2 * a), ahead = 0;
        if (!(s > -1e-8 && s < 1 + 1e-8)) continue;
        for (int k = 0; k < 2; k++) ahead += (p[0][k] + s * (p[1][k] + s * p[2][k]) - y[k]) * d[k];
        /* An exit behind counts only if there is none ahead: rounding has put y outside. */
        if (edge < 0 || (best < -slack ? ahead > best : ahead >= -slack && ahead < best)) {
            edge = e, best = ahead;
            n[0] = p[1][1] + 2 * s * p[2][1], n[1] = -p[1][0] - 2 * s * p[2][0];
        }
    }
    *t = best > 0 ? best / square : 0;
    return edge;
}

/* Go straight on by (dx, dy), and bounce off walls like a billiard ball. Stop at a door, and
 * return it. */
static int walk(const Cell *cells, Place *place, double dx, double dy) {
    double d[2] = {dx, dy}, y[2] = {place->y[0], place->y[1]}, t, n[2] = {0};
    int64_t here = place->cell;
    int door = NO_DOOR;
    for (int crossing = 0; crossing < MOST_CROSSINGS; crossing++) {
        const Cell *cell = cells + here;
        int edge = cell->curved ? curved_exit(cell, y, d, &t, n) : straight_exit(cell, y, d, &t, n);
        if (edge < 0) break;
        if (t >= 1) {
            y[0] += d[0], y[1] += d[1];
            break;
        }
        for (int k = 0; k < 2; k++) y[k] += t * d[k] + cell->shift[edge][k], d[k] *= 1 - t;
        if (cell->next[edge] >= 0) {
            here = cell->next[edge];
        } else if ((door = door_of(cell, edge)) != NO_DOOR) {
            break;
        } else {
            double twice = 2 * (d[0] * n[0] + d[1] * n[1]) / (n[0] * n[0] + n[1] * n[1]);
            d[0] -= twice * n[0], d[1] -= twice * n[1];
        }
    }
    *place = (Place){{y[0], y[1]}, here};
    return door;
}

typedef struct {
    const Cell *cells;
    const double *velocity;  /* Polynomials on each cell for b. */
    const double *charges;   /* For the control's two components, the price and a spare; or NULL. */
    const int32_t *substeps; /* For the particles that start in each cell. */
    Place *places;
    double (*paid)[2]; /* Each particle's control cost, and the prices that it has paid. */
    int64_t first, count, seed, step, dim, degree;
    double width, diffusion;
    const int32_t *lattice; /* The cell at each [column][row] of a box of equal cells, or NULL. */
    int64_t counts[2];
    double spacing[2], per_length[2];
} Step;

/* A move needs no walk if it stays in a lattice's box, or in one straight cell. */
INLINE int go(const Step *s, Place *place, int plane, double dx, double dy) {
    if (s->lattice) {
        double y[2] = {place->y[0] + dx, place->y[1] + dy};
        int64_t number = 0, inside = 1;
        for (int k = 0; k <= plane; k++) {
            int64_t from = s->cells[place->cell].index[k];
            double along = from + y[k] * s->per_length[k];
            inside &= (along >= 0) & (along < s->counts[k]);
            int64_t to = along;
            y[k] -= (to - from) * s->spacing[k], number = number * s->counts[k] + to;
        }
        if (inside) {
            *place = (Place){{y[0], y[1]}, s->lattice[number]};
            return NO_DOOR;
        }
    } else {
        const Cell *cell = s->cells + place->cell;
        double x = place->y[0] + dx, y = place->y[1] + dy;
        int inside = !cell->curved;
        for (int e = 0; e < 4; e++)
            inside &= cell->normal[0][e] * x + cell->normal[1][e] * y <= cell->offset[e];
        if (inside) {
            place->y[0] = x, place->y[1] = y;
            return NO_DOOR;
        }
    }
    return walk(s->cells, place, dx, dy);
}

/* Half the noise, the midpoint rule for the drift, then the other half: weak order 2.
 * Each stage runs over a block of particles, so that the processor overlaps their work. */
INLINE void move_block(const Step *s, int64_t begin, int count, int rows, int columns) {
    Place *place = s->places + begin, middle[BLOCK];
    double h[BLOCK], spread[BLOCK], b[BLOCK][2], at[2], charge[4];
    float noise[4][BLOCK];
    int left[BLOCK], active[BLOCK], terms = rows * columns, plane = rows > 1, a, p;
    for (p = 0; p < count; p++) {
        left[p] = s->substeps[place[p].cell], active[p] = p;
        h[p] = s->width / left[p], spread[p] = sqrt(s->diffusion * h[p]);
    }
#define EACH for (a = 0; a < count && (p = active[a], 1); a++)
    while (count) {
        uint32_t bits[4][BLOCK], drawn[4];
        EACH {
            philox(s->seed, s->first + begin + p, s->step, left[p], drawn);
            for (int k = 0; k < 4; k++) bits[k][a] = drawn[k];
        }
        for (int k = 0; k < (plane ? 4 : 2); k += 2)
            for (a = 0; a < count; a++)
                two_normals(bits[k][a], bits[k + 1][a], noise[k] + a, noise[k + 1] + a);
        EACH go(s, place + p, plane, spread[p] * noise[0][a], plane ? spread[p] * noise[2][a] : 0);
        EACH {
            reference(s->cells, place + p, at);
            horner(s->velocity + place[p].cell * terms * 2, rows, columns, 2, at, b[p]);
            middle[p] = place[p];
        }
        EACH go(s, middle + p, plane, h[p] / 2 * b[p][0], h[p] / 2 * b[p][1]);
        EACH {
            reference(s->cells, middle + p, at);
            horner(s->velocity + middle[p].cell * terms * 2, rows, columns, 2, at, b[p]);
            if (!s->charges) continue;
            horner(s->charges + middle[p].cell * terms * 4, rows, columns, 4, at, charge);
            s->paid[begin + p][0] += h[p] / 2 * (charge[0] * charge[0] + charge[1] * charge[1]);
            s->paid[begin + p][1] += h[p] * charge[2];
        }
        EACH go(s, place + p, plane, h[p] * b[p][0] + spread[p] * noise[1][a],
                plane ? h[p] * b[p][1] + spread[p] * noise[3][a] : 0);
        int going = 0;
        EACH active[going] = p, going += --left[p] > 0;
        count = going;
    }
}

void move(const Step *s) {
    for (int64_t begin = 0; begin < s->count; begin += BLOCK) {
        int count = s->count - begin < BLOCK ? s->count - begin : BLOCK;
        if (s->dim == 1 && s->degree == 3) move_block(s, begin, count, 1, 4);
        else if (s->dim == 1) move_block(s, begin, count, 1, s->degree + 1);
        else if (s->degree == 3) move_block(s, begin, count, 4, 4);
        else move_block(s, begin, count, s->degree + 1, s->degree + 1);
    }
}

void references(const Cell *cells, const Place *places, int64_t count, double (*out)[2]) {
    for (int64_t p = 0; p < count; p++) reference(cells, places + p, out[p]);
}

/* Counters are rows (particle, step, draw). Each gives four numbers between 0 and 1. */
void uniforms(int64_t seed, const int64_t (*counters)[3], int64_t count, double (*out)[4]) {
    for (int64_t p = 0; p < count; p++) {
        uint32_t bits[4];
        philox(seed, counters[p][0], counters[p][1], counters[p][2], bits);
        for (int k = 0; k < 4; k++) out[p][k] = unit(bits[k]);
    }
}
