/* Moves along the geodesics of a surface. surface.py fills the tables.
 *
 * A position is a cell and reference coordinates about its centre. At an edge the next cell is
 * unfolded into the plane of this one, and at a wall the path is reflected.
 */
enum { MOST_SEGMENTS = 10000 };

typedef struct {
    const double *shape;       /* Polynomials on each cell for the offset and its two derivatives. */
    const int32_t (*entry)[4]; /* Twice the neighbour's own edge, plus 1 if it runs the other way. */
    const double (*edge)[4];   /* Of the reference cell: the start, and the step to the end. */
    int64_t edges, order;
} Surface;

/* The tangents along the two reference axes, and the gradients of the reference coordinates. */
typedef struct { double along[2][3], dual[2][3]; } Frame;

/* Evaluate the offset from the cell's first corner (0), or one of its derivatives (1 and 2). */
INLINE void shape_at(const Surface *m, int64_t cell, int which, const double *at, double *out) {
    int64_t n = m->order + 1;
    horner(m->shape + (3 * cell + which) * n * n * 3, n, n, 3, at, out);
}

static Frame frame_at(const Surface *m, int64_t cell, const double *at) {
    Frame f;
    for (int j = 0; j < 2; j++) shape_at(m, cell, 1 + j, at, f.along[j]);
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

/* Keep the parts of two vectors along an edge and across it, at a crossing or a reflection. */
static void cross(const Surface *m, Place *place, int edge, int32_t next, double (*vectors)[3]) {
    double before[2][3], after[2][3], sense = 1;
    edge_axes(m, place, edge, before);
    int32_t entry = m->entry[place->cell][edge];
    if (next >= 0) {
        const double *e = m->edge[edge], *other = m->edge[edge = entry / 2];
        double s = (place->y[0] - e[0]) * e[2] + (place->y[1] - e[1]) * e[3];
        s /= e[2] * e[2] + e[3] * e[3];
        if (entry % 2) s = 1 - s, sense = -1;
        *place = (Place){{other[0] + s * other[2], other[1] + s * other[3]}, next};
    }
    edge_axes(m, place, edge, after);
    for (int n = 0; n < 2; n++) {
        double along = sense * dot(vectors[n], before[0]), out = -dot(vectors[n], before[1]);
        for (int k = 0; k < 3; k++) vectors[n][k] = along * after[0][k] + out * after[1][k];
    }
}

/* Project a vector onto a tangent plane. */
INLINE void project(const Frame *f, double *v) {
    double first = dot(f->dual[0], v), second = dot(f->dual[1], v);
    for (int k = 0; k < 3; k++) v[k] = first * f->along[0][k] + second * f->along[1][k];
}

/* Turn a vector into a tangent plane, and keep its length. */
static void turn_tangent(const Frame *f, double *v) {
    double length = sqrt(dot(v, v)), first = dot(f->dual[0], v), second = dot(f->dual[1], v);
    if (first == 0 && second == 0) return;
    unit_of(f->along, first, second, v);
    for (int k = 0; k < 3; k++) v[k] *= length;
}

/* Move by the first vector, transport the second in parallel, and update the frame.
 * Stop at an exit, and return its facet. */
static int move_on_surface(const Surface *m, const Neighbours *next, Place *place, Frame *f,
                           double (*vectors)[3]) {
    for (int segment = 0, edge; segment < MOST_SEGMENTS; segment++) {
        double *v = vectors[0], *at = place->y, step[2] = {dot(f->dual[0], v), dot(f->dual[1], v)};
        /* The frame half-way makes the segment a geodesic to second order. */
        double half = share_inside(m, at, step, &edge) / 2;
        *f = frame_at(m, place->cell, (double[]){at[0] + half * step[0], at[1] + half * step[1]});
        turn_tangent(f, v);
        for (int j = 0; j < 2; j++) step[j] = dot(f->dual[j], v);
        double share = share_inside(m, at, step, &edge);
        for (int j = 0; j < 2; j++) at[j] += share * step[j];
        for (int k = 0; k < 3; k++) v[k] *= 1 - share;
        *f = frame_at(m, place->cell, at);
        turn_tangent(f, vectors[0]), turn_tangent(f, vectors[1]);
        if (edge < 0) break;
        int32_t beyond = next[place->cell][edge];
        if (beyond < WALL) return exit_facet(beyond);
        cross(m, place, edge, beyond, vectors);
        *f = frame_at(m, place->cell, place->y);
    }
    return NONE;
}
