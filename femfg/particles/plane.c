/* Straight moves through a flat mesh, with reflection at its walls. cells.py fills the tables.
 *
 * A position is a cell and an offset from that cell's first corner, so a periodic seam is an edge
 * like any other, and a mesh far from the origin loses no digits. 1D is 2D with y = 0.
 */
enum { MOST_CROSSINGS = 1000000, MOST_NEWTON_STEPS = 20 };

typedef struct {
    double normal[2][4], offset[4];   /* A straight cell is normal . y <= offset, on every edge. */
    double inverse[2][2], bias[2];    /* Reference coordinates about the centre, if it is affine. */
    int32_t curved, warped, index[2]; /* `warped` is not affine. `index` is for a lattice. */
    double size;
    double shift[4][2];    /* What crossing an edge adds to the offset. */
    double curve[4][3][2]; /* An edge is c0 + c1 s + c2 s^2, anticlockwise. */
    double shape[9][2];    /* The offset as a polynomial in the reference coordinates. */
} Cell;

typedef struct {
    const Cell *cells;
    const int32_t *lattice; /* The cell at each [column][row] of a box of equal cells, or NULL. */
    int64_t counts[2];
    double spacing[2], per_length[2];
} Plane;

/* Newton's method for the reference coordinates in a cell that is not affine. */
static void invert_map(const Cell *cell, const double *y, double *at) {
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
    if (cell->warped) invert_map(cell, y, at);
}

/* Each returns the edge by which y + t d leaves the cell, with its t and its outward normal. */
INLINE int straight_edge(const Cell *cell, const double *y, const double *d, double *t, double *n) {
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

static int curved_edge(const Cell *cell, const double *y, const double *d, double *t, double *n) {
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
        /* A crossing behind counts only if there is none ahead: rounding has put y outside. */
        if (edge < 0 || (best < -slack ? ahead > best : ahead >= -slack && ahead < best)) {
            edge = e, best = ahead;
            n[0] = p[1][1] + 2 * s * p[2][1], n[1] = -p[1][0] - 2 * s * p[2][0];
        }
    }
    *t = best > 0 ? best / square : 0;
    return edge;
}

/* Move by (dx, dy), with specular reflection at walls. Stop at an exit, and return its facet. */
static int walk(const Cell *cells, const Neighbours *next, Place *place, double dx, double dy) {
    double d[2] = {dx, dy}, y[2] = {place->y[0], place->y[1]}, t, n[2] = {0};
    int64_t here = place->cell;
    int facet = NONE;
    for (int crossing = 0; crossing < MOST_CROSSINGS; crossing++) {
        const Cell *cell = cells + here;
        int edge = cell->curved ? curved_edge(cell, y, d, &t, n) : straight_edge(cell, y, d, &t, n);
        if (edge < 0) break;
        if (t >= 1) {
            y[0] += d[0], y[1] += d[1];
            break;
        }
        for (int k = 0; k < 2; k++) y[k] += t * d[k] + cell->shift[edge][k], d[k] *= 1 - t;
        if (next[here][edge] >= 0) {
            here = next[here][edge];
        } else if ((facet = exit_facet(next[here][edge])) != NONE) {
            break;
        } else {
            double twice = 2 * (d[0] * n[0] + d[1] * n[1]) / (n[0] * n[0] + n[1] * n[1]);
            d[0] -= twice * n[0], d[1] -= twice * n[1];
        }
    }
    *place = (Place){{y[0], y[1]}, here};
    return facet;
}

/* A move needs no walk if it stays in a lattice's box, or in one straight cell. */
INLINE int move_in_plane(const Plane *m, const Neighbours *next, Place *place, int dim,
                         const double *v) {
    double dx = v[0], dy = dim > 1 ? v[1] : 0;
    if (m->lattice) {
        double y[2] = {place->y[0] + dx, place->y[1] + dy};
        int64_t number = 0, inside = 1;
        for (int k = 0; k < dim; k++) {
            int64_t from = m->cells[place->cell].index[k];
            double along = from + y[k] * m->per_length[k];
            inside &= (along >= 0) & (along < m->counts[k]);
            int64_t to = along;
            y[k] -= (to - from) * m->spacing[k], number = number * m->counts[k] + to;
        }
        if (inside) {
            *place = (Place){{y[0], y[1]}, m->lattice[number]};
            return NONE;
        }
    } else {
        const Cell *cell = m->cells + place->cell;
        double x = place->y[0] + dx, y = place->y[1] + dy;
        int inside = !cell->curved;
        for (int e = 0; e < 4; e++)
            inside &= cell->normal[0][e] * x + cell->normal[1][e] * y <= cell->offset[e];
        if (inside) {
            place->y[0] = x, place->y[1] = y;
            return NONE;
        }
    }
    return walk(m->cells, next, place, dx, dy);
}

void references(const Cell *cells, const Place *places, int64_t count, double (*out)[2]) {
    for (int64_t p = 0; p < count; p++) reference(cells, places + p, out[p]);
}
