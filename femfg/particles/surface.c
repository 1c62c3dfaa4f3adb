/* Moves the particles of any game along a surface. surface/cells.py fills its tables.
 *
 * A particle is a cell and reference coordinates about its centre. It follows geodesics. At an
 * edge it unfolds the next cell into the plane of its own, and at a wall it is reflected.
 */
#include "general.c"

enum { MOST_LEGS = 10000 };

typedef struct {
    const double *shape;       /* Polynomials on each cell for the two derivatives of x. */
    const double *gap;         /* For the distance to the nearest open exit, or NULL. */
    const int32_t (*next)[4];  /* The cell across each edge; -1 at a wall; -2 - n at door n. */
    const int32_t (*entry)[4]; /* Twice that cell's own edge, plus 1 if it runs the other way. */
    const double (*edge)[4];   /* Of the reference cell: the start, and the step to the end. */
    int64_t edges, order;
} Surface;

/* The tangents along the two reference axes, and the gradients of the reference coordinates. */
typedef struct { double along[2][3], dual[2][3]; } Frame;

INLINE double dot(const double *a, const double *b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static Frame frame_at(const Surface *m, int64_t cell, const double *at) {
    Frame f;
    int64_t n = m->order + 1;
    for (int j = 0; j < 2; j++)
        horner(m->shape + (2 * cell + j) * n * n * 3, n, n, 3, at, f.along[j]);
    double a = dot(f.along[0], f.along[0]), b = dot(f.along[0], f.along[1]);
    double c = dot(f.along[1], f.along[1]), scale = 1 / (a * c - b * b);
    for (int k = 0; k < 3; k++) {
        f.dual[0][k] = scale * (c * f.along[0][k] - b * f.along[1][k]);
        f.dual[1][k] = scale * (a * f.along[1][k] - b * f.along[0][k]);
    }
    return f;
}

/* Put in `out` the unit vector of a combination of two others. */
INLINE void unit_of(const double (*pair)[3], double first, double second, double *out) {
    for (int k = 0; k < 3; k++) out[k] = first * pair[0][k] + second * pair[1][k];
    double scale = 1 / sqrt(dot(out, out));
    for (int k = 0; k < 3; k++) out[k] *= scale;
}

/* The side of an edge's step on which the centre lies: 1 for the left, or -1. */
INLINE double inner_side(const double *e) { return e[0] * e[3] > e[1] * e[2] ? 1 : -1; }

/* Put in `axes` the unit vectors along an edge and into the cell. */
static void edge_axes(const Surface *m, const Place *place, int edge, double (*axes)[3]) {
    Frame f = frame_at(m, place->cell, place->y);
    const double *e = m->edge[edge];
    unit_of(f.along, e[2], e[3], axes[0]);
    unit_of(f.dual, -inner_side(e) * e[3], inner_side(e) * e[2], axes[1]);
}

/* Return the share of a reference step that stays in the cell, and the edge that ends it or -1. */
static double share_inside(const Surface *m, const double *at, const double *step, int *hit) {
    double share = 1;
    *hit = -1;
    for (int n = 0; n < m->edges; n++) {
        const double *e = m->edge[n];
        double room = inner_side(e) * (e[2] * (at[1] - e[1]) - e[3] * (at[0] - e[0]));
        double rate = inner_side(e) * (e[3] * step[0] - e[2] * step[1]);
        if (rate > 0 && room < share * rate) share = fmax(room, 0) / rate, *hit = n;
    }
    return share;
}

/* Keep the parts of two vectors along an edge and across it, as the particle passes or bounces. */
static void cross(const Surface *m, Place *place, int edge, double (*carried)[3]) {
    double before[2][3], after[2][3], sense = 1;
    edge_axes(m, place, edge, before);
    int32_t next = m->next[place->cell][edge], entry = m->entry[place->cell][edge];
    if (next >= 0) {
        const double *e = m->edge[edge], *other = m->edge[edge = entry / 2];
        double s = (place->y[0] - e[0]) * e[2] + (place->y[1] - e[1]) * e[3];
        s /= e[2] * e[2] + e[3] * e[3];
        if (entry % 2) s = 1 - s, sense = -1;
        *place = (Place){{other[0] + s * other[2], other[1] + s * other[3]}, next};
    }
    edge_axes(m, place, edge, after);
    for (int n = 0; n < 2; n++) {
        double along = sense * dot(carried[n], before[0]), out = -dot(carried[n], before[1]);
        for (int k = 0; k < 3; k++) carried[n][k] = along * after[0][k] + out * after[1][k];
    }
}

/* Lay a vector into a tangent plane, at its old length. */
static void lay(const Frame *f, double *v) {
    double length = sqrt(dot(v, v)), first = dot(f->dual[0], v), second = dot(f->dual[1], v);
    if (first == 0 && second == 0) return;
    unit_of(f->along, first, second, v);
    for (int k = 0; k < 3; k++) v[k] *= length;
}

/* Go by the first vector, and carry the second along. Return the door that ends the way, if any. */
static int follow(const Surface *m, Place *place, double (*carried)[3]) {
    Frame f = frame_at(m, place->cell, place->y);
    for (int leg = 0, edge; leg < MOST_LEGS; leg++) {
        double *v = carried[0], *at = place->y, step[2] = {dot(f.dual[0], v), dot(f.dual[1], v)};
        /* The frame half-way makes the leg straight to second order. */
        double half = share_inside(m, at, step, &edge) / 2;
        f = frame_at(m, place->cell, (double[]){at[0] + half * step[0], at[1] + half * step[1]});
        lay(&f, v);
        for (int j = 0; j < 2; j++) step[j] = dot(f.dual[j], v);
        double share = share_inside(m, at, step, &edge);
        for (int j = 0; j < 2; j++) at[j] += share * step[j];
        for (int k = 0; k < 3; k++) v[k] *= 1 - share;
        f = frame_at(m, place->cell, at);
        lay(&f, carried[0]), lay(&f, carried[1]);
        if (edge < 0) break;
        if (m->next[place->cell][edge] < -1) return -2 - m->next[place->cell][edge];
        cross(m, place, edge, carried);
        f = frame_at(m, place->cell, place->y);
    }
    return NO_DOOR;
}

INLINE void sense(const Step *s, const double *table, int width, const Place *place, double *out) {
    int n = s->degree + 1;
    horner(table + place->cell * n * n * width, n, n, width, place->y, out);
}

/* Put in b the part of the velocity that lies along the surface, and return the frame. */
static Frame drift(const Step *s, const Surface *m, const Place *place, double *b) {
    Frame f = frame_at(m, place->cell, place->y);
    sense(s, s->velocity, 3, place, b);
    double first = dot(f.dual[0], b), second = dot(f.dual[1], b);
    for (int k = 0; k < 3; k++) b[k] = first * f.along[0][k] + second * f.along[1][k];
    return f;
}

/* One step of Heun's method. Return the door through which the particle leaves, if any. */
static int stride(const Step *s, const Surface *m, Place *place, double h, double d,
                  const uint32_t *bits) {
    double carried[2][3], axes[2][3], b[3], gaps[2], spread = sqrt(2 * d * h);
    float noise[2];
    two_normals(bits[0], bits[1], noise, noise + 1);
    Frame f = drift(s, m, place, carried[1]);
    unit_of(f.along, 1, 0, axes[0]), unit_of(f.dual, 0, 1, axes[1]);
    for (int k = 0; k < 3; k++)
        carried[0][k] =
            h * carried[1][k] + spread * (noise[0] * axes[0][k] + noise[1] * axes[1][k]);
    if (m->gap) sense(s, m->gap, 1, place, gaps);
    int door = follow(m, place, carried);
    if (door != NO_DOOR) return door;
    drift(s, m, place, b);
    for (int k = 0; k < 3; k++) carried[0][k] = h / 2 * (b[k] - carried[1][k]);
    if ((door = follow(m, place, carried)) != NO_DOOR || !m->gap) return door;
    /* A Brownian bridge may have touched an exit on the way. The caller finds out which. */
    sense(s, m->gap, 1, place, gaps + 1);
    return unit(bits[2]) < exp(-fmax(gaps[0], 0) * fmax(gaps[1], 0) / (d * h)) ? 0 : NO_DOOR;
}

void move_on_surface(const Step *s, const Surface *m, Life *lives, double end) {
    for (int64_t p = 0; p < s->count; p++) {
        Place *place = s->places + p;
        double remaining = fmin(s->width, end - lives[p].entered), before[CHARGES], after[CHARGES];
        for (uint32_t draw = 0; remaining > 0 && lives[p].door == NO_DOOR; draw++) {
            double h = s->width / s->substeps[place->cell];
            if (remaining < h * (1 + 1e-6)) h = remaining;
            uint32_t bits[4];
            philox(s->seed, s->first + p, s->step, draw, bits);
            sense(s, s->charges, CHARGES, place, before);
            int door = stride(s, m, place, h, fmax(before[DIFFUSION], 0), bits);
            sense(s, s->charges, CHARGES, place, after);
            for (int k = 0; k < CHARGES; k++) after[k] = (before[k] + after[k]) / 2;
            if (door == NO_DOOR && unit(bits[3]) > exp(-after[DECAY] * h)) door = DIED;
            if (door != NO_DOOR) h /= 2;
            s->paid[p][0] += h * after[EFFORT], s->paid[p][1] += h * after[PRICE];
            remaining -= h;
            if (door != NO_DOOR) lives[p].left = end - remaining, lives[p].door = door;
        }
    }
}
