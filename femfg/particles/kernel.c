/* Integrates dX = b dt + sqrt(2D) dW through one time step of the PDE, in a plane or on a surface.
 *
 * A step is half the noise, the midpoint rule for the drift, and the other half of the noise.
 * Particles pay the running costs on the way, die at the decay's rate, and leave through exits.
 * Steps shrink towards an exit until it is nearly flat on their scale. A Brownian bridge then gives
 * the probability of a crossing between two positions.
 */
#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
enum { NONE = -1, DIED = -2, WALL = -1 };

typedef struct { double y[2]; int64_t cell; } Place;

/* The cell across each edge; or WALL; or -2 - n where the edge is facet n of the exits. */
typedef int32_t Neighbours[4];

INLINE int exit_facet(int32_t beyond) { return -2 - beyond; }

INLINE double dot(const double *a, const double *b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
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

#include "random.c"
#include "plane.c"
#include "surface.c"

enum { BLOCK = 32, PROJECTION_STEPS = 3 };
enum { CONTROL_COST, COUPLING, DECAY, DIFFUSION, RATES };

/* A step does not reach what is this many standard deviations away, but for 5 in 10,000. */
static const double REACH = 3.5;
/* A rest of the time step that is this share of a step is rounding. */
static const double SLACK = 1e-6;
/* The draws that decide on exit and death have this bit set in their time step's number. */
static const uint32_t REMOVAL_STREAM = 1u << 31;

/* `facet` is NONE while the particle is there. `along` is where on that facet it left. */
typedef struct { double entered, left, along, paid[2]; int64_t facet; } State;

/* An exit's facet is c0 + c1 s + c2 s^2 from the first corner of its cell. */
typedef struct { double curve[3][3], normal[3]; int64_t cell, edge, curved; } Facet;

/* Adding `shift` to an offset in a nearby cell makes it one in the facet's cell. */
typedef struct { double shift[3]; int64_t facet; } Candidate;

/* A cell's range of candidates, the distance to any other exit, and the least noise of a step. */
typedef struct { int64_t begin, end; double clearance, finest; } Vicinity;

typedef struct {
    const Plane *plane; /* One of these two is NULL. */
    const Surface *surface;
    const Neighbours *next;
    const Facet *facets; /* NULL if there are no exits. */
    const Candidate *candidates;
    const Vicinity *vicinities;
    const double *velocity;  /* Polynomials on each cell for b. */
    const double *rates;     /* The same for the RATES, or NULL if only D is not zero. */
    const int32_t *substeps; /* For each cell. */
    Place *places;
    State *states;
    int64_t first, count, seed, step, dim, degree;
    double begin, end, diffusion; /* A negative D means that it varies, and is among the rates. */
} Task;

typedef struct { double distance, along; int facet; } Nearest;

/* Put in `gap` the vector from a facet's point s to x, and in `tangent` the derivative by s. */
INLINE void gap_to(const Facet *facet, double s, const double *x, double *gap, double *tangent) {
    for (int k = 0; k < 3; k++) {
        gap[k] = x[k] - facet->curve[0][k] - s * (facet->curve[1][k] + s * facet->curve[2][k]);
        tangent[k] = facet->curve[1][k] + 2 * s * facet->curve[2][k];
    }
}

/* Return the parameter of the facet's closest point to x, and put in `gap` the way from there. */
INLINE double closest(const Facet *facet, const double *x, double *gap) {
    double s = 0.5, t[3];
    gap_to(facet, s, x, gap, t);
    for (int step = 0; step < (facet->curved ? PROJECTION_STEPS : 1) && dot(t, t) > 0; step++) {
        s += dot(gap, t) / dot(t, t);
        gap_to(facet, s = s < 0 ? 0 : s > 1 ? 1 : s, x, gap, t);
    }
    return s;
}

INLINE void offset_of(const Task *s, const Place *place, double *x) {
    x[0] = place->y[0], x[1] = place->y[1], x[2] = 0;
    if (s->surface) shape_at(s->surface, place->cell, 0, place->y, x);
}

/* Return the nearest exit that absorbs, or else NONE and a lower bound of the distance. */
static Nearest nearest_exit(const Task *s, const Place *place) {
    const Vicinity *vicinity = s->vicinities + place->cell;
    Nearest best = {vicinity->clearance, 0, NONE};
    double own[3], x[3], gap[3], tangent[3];
    if (vicinity->begin < vicinity->end) offset_of(s, place, own);
    for (int64_t n = vicinity->begin; n < vicinity->end; n++) {
        const Facet *facet = s->facets + s->candidates[n].facet;
        if (s->next[facet->cell][facet->edge] == WALL) continue;
        for (int k = 0; k < 3; k++) x[k] = own[k] + s->candidates[n].shift[k];
        double along = closest(facet, x, gap);
        /* From the far side of a thin wall, the way to the facet goes round its end. */
        if (dot(gap, facet->normal) > 0) gap_to(facet, along = along > 0.5, x, gap, tangent);
        double distance = sqrt(dot(gap, gap));
        if (distance < best.distance) best = (Nearest){distance, along, s->candidates[n].facet};
    }
    return best;
}

/* Decide whether a step of length h, which may have hit a `facet`, removes particle p.
 * `bridge` is D h if a Brownian bridge is to be drawn, and else 0. Update the `nearest` exit. */
static int removal(const Task *s, int64_t p, uint32_t draw, int facet, Nearest *nearest,
                   double bridge, double decay) {
    if (facet != NONE) {
        double x[3], gap[3];
        offset_of(s, s->places + p, x);
        nearest->along = closest(s->facets + facet, x, gap);
        return facet;
    }
    double before = nearest->distance;
    if (s->facets) *nearest = nearest_exit(s, s->places + p);
    if (!(bridge > 0 || decay > 0)) return NONE;
    uint32_t bits[4];
    philox(s->seed, s->first + p, s->step | REMOVAL_STREAM, draw, bits);
    int crossed = bridge > 0 && unit(bits[0]) < exp(-before * nearest->distance / bridge);
    if (crossed && nearest->facet != NONE) return nearest->facet;
    return unit(bits[1]) > exp(-decay) ? DIED : NONE;
}

/* In the functions below, `dim` is 3 on a surface, and a polynomial has n terms along each axis. */
INLINE void locate(const Task *s, int dim, const Place *place, double *at) {
    if (dim == 3) at[0] = place->y[0], at[1] = place->y[1];
    else reference(s->plane->cells, place, at);
}

INLINE void evaluate(const double *table, int dim, int n, int width, const Place *place,
                     const double *at, double *out) {
    int rows = dim > 1 ? n : 1;
    horner(table + place->cell * rows * n * width, rows, n, width, at, out);
}

/* Move by h b + spread (xi, eta), and on a surface transport b. Return the exit's facet, if any. */
INLINE int displace(const Task *s, int dim, Place *place, Frame *frame, double h, double *b,
                    double spread, float xi, float eta) {
    if (dim < 3) {
        double v[2] = {h * b[0] + spread * xi, dim > 1 ? h * b[1] + spread * eta : 0};
        return move_in_plane(s->plane, s->next, place, dim, v);
    }
    double axes[2][3], vectors[2][3];
    unit_of(frame->along, 1, 0, axes[0]), unit_of(frame->dual, 0, 1, axes[1]);
    project(frame, b);
    for (int k = 0; k < 3; k++) {
        vectors[0][k] = h * b[k] + spread * (xi * axes[0][k] + eta * axes[1][k]);
        vectors[1][k] = b[k];
    }
    int facet = move_on_surface(s->surface, s->next, place, frame, vectors);
    for (int k = 0; k < 3; k++) b[k] = vectors[1][k];
    return facet;
}

/* Each stage runs over a block of particles, so that the processor overlaps their work. */
INLINE void advance_block(const Task *s, int64_t first, int size, int dim, int n) {
    Place *place = s->places + first, trial[BLOCK], *middle = dim == 3 ? place : trial;
    State *state = s->states + first;
    Frame frame[BLOCK];
    Nearest nearest[BLOCK];
    double remaining[BLOCK], h[BLOCK], spread[2][BLOCK], bridge[BLOCK], b[BLOCK][3];
    double rates[BLOCK][RATES] = {{0}}, width = s->end - s->begin, at[2];
    uint32_t draw[BLOCK], bits[4][BLOCK], drawn[4];
    float noise[4][BLOCK] = {{0}};
    int hit[BLOCK], active[BLOCK], count = 0, components = dim == 3 ? 3 : 2, a, p;
    for (p = 0; p < size; p++) {
        if (!(state[p].entered < s->end) || state[p].facet != NONE) continue;
        active[count++] = p;
        remaining[p] = s->end - (state[p].entered > s->begin ? state[p].entered : s->begin);
        draw[p] = s->substeps[place[p].cell];
        if (s->facets) nearest[p] = nearest_exit(s, place + p);
        if (dim == 3) frame[p] = frame_at(s->surface, place[p].cell, place[p].y);
    }
#define EACH for (a = 0; a < count && (p = active[a], 1); a++)
    for (int choose = 1; count; choose = s->facets || s->diffusion < 0) {
        /* With no exits and a constant D, a particle keeps its step up to the last one. */
        EACH if (choose || remaining[p] < h[p] * (1 - SLACK)) {
            double d = s->diffusion;
            if (d < 0) {
                locate(s, dim, place + p, at);
                evaluate(s->rates, dim, n, RATES, place + p, at, rates[p]);
                d = fmax(rates[p][DIFFUSION], 0);
            }
            if (choose) h[p] = width / s->substeps[place[p].cell];
            int close = 0;
            if (s->facets) {
                double safe = nearest[p].distance / REACH;
                double finest = s->vicinities[place[p].cell].finest;
                /* Halving, unlike a formula in the distance, does not amplify rounding errors. */
                while (2 * d * h[p] > safe * safe && 2 * d * h[p] > finest * finest) h[p] /= 2;
                close = 2 * d * h[p] > safe * safe;
            }
            if (remaining[p] < h[p] * (1 + SLACK)) h[p] = remaining[p];
            /* A bridge needs all the noise in one straight move. */
            bridge[p] = close ? d * h[p] : 0;
            spread[1][p] = sqrt(d * h[p] + bridge[p]);
            spread[0][p] = close ? 0 : spread[1][p];
        }
        EACH {
            philox(s->seed, s->first + first + p, s->step, draw[p], drawn);
            for (int k = 0; k < 4; k++) bits[k][a] = drawn[k];
        }
        for (int k = 0; k < (dim > 1 ? 4 : 2); k += 2)
            for (a = 0; a < count; a++)
                two_normals(bits[k][a], bits[k + 1][a], noise[k] + a, noise[k + 1] + a);
        EACH hit[p] = displace(s, dim, place + p, frame + p, 0, (double[3]){0}, spread[0][p],
                               noise[0][a], noise[2][a]);
        EACH {
            locate(s, dim, place + p, at);
            evaluate(s->velocity, dim, n, components, place + p, at, b[p]);
            middle[p] = place[p];
        }
        EACH if (hit[p] == NONE) {
            int facet = displace(s, dim, middle + p, frame + p, h[p] / 2, b[p], 0, 0, 0);
            if (dim == 3) hit[p] = facet;
        }
        EACH {
            double there[3];
            locate(s, dim, middle + p, at);
            evaluate(s->velocity, dim, n, components, middle + p, at, there);
            if (s->rates) evaluate(s->rates, dim, n, RATES, middle + p, at, rates[p]);
            /* On a surface b has no meaning at the start, so the step goes on from the middle. */
            for (int k = 0; k < components; k++)
                b[p][k] = dim == 3 ? there[k] - b[p][k] / 2 : there[k];
        }
        EACH if (hit[p] == NONE)
            hit[p] = displace(s, dim, place + p, frame + p, h[p], b[p], spread[1][p],
                              noise[1][a], noise[3][a]);
        int going = 0;
        EACH {
            double decay = rates[p][DECAY] * h[p];
            if (s->facets || decay > 0)
                hit[p] = removal(s, first + p, draw[p], hit[p], nearest + p, bridge[p], decay);
            double spent = hit[p] == NONE ? h[p] : h[p] / 2;
            state[p].paid[0] += spent * rates[p][CONTROL_COST];
            state[p].paid[1] += spent * rates[p][COUPLING];
            remaining[p] -= spent, draw[p]--;
            if (hit[p] != NONE) {
                state[p].left = s->end - remaining[p];
                state[p].facet = hit[p];
                state[p].along = hit[p] == DIED ? 0 : nearest[p].along;
            }
            active[going] = p, going += hit[p] == NONE && remaining[p] > h[p] * SLACK;
        }
        count = going;
    }
}

/* Constant arguments let the compiler unroll the polynomials of the usual degree. */
void advance(const Task *s) {
    for (int64_t first = 0; first < s->count; first += BLOCK) {
        int size = s->count - first < BLOCK ? s->count - first : BLOCK, n = s->degree + 1;
        if (s->dim == 3) advance_block(s, first, size, 3, n);
        else if (s->dim == 1 && n == 4) advance_block(s, first, size, 1, 4);
        else if (s->dim == 1) advance_block(s, first, size, 1, n);
        else if (n == 4) advance_block(s, first, size, 2, 4);
        else advance_block(s, first, size, 2, n);
    }
}
