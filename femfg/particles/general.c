/* Moves the particles of a general game: they enter, leave and die, and their noise may vary.
 *
 * A step's charges are polynomials for L, the price, the decay and D. Steps shrink towards an exit,
 * until it is as good as flat. There a Brownian bridge finds the crossings between two positions.
 */
#include "kernel.c"

enum { EFFORT, PRICE, DECAY, DIFFUSION, CHARGES };
enum { DIED = -2, FOOT_STEPS = 3 };

/* A step cannot reach what is this many standard deviations away, but for 5 in 10,000. */
static const double REACH = 3.5;
/* Steps stop shrinking at a standard deviation of this share of their cell. */
static const double FINEST = 0.05;
/* The draws that decide whether a particle goes have this bit set. */
static const uint32_t FATE = 1u << 31;

typedef struct { double entered, left; int64_t door; } Life;

/* An exit's edge. Adding `shift` to an offset nearby makes it one in that edge's cell. */
typedef struct { double shift[2]; int64_t cell, edge; } Edge;

typedef struct {
    const Edge *edges;       /* The exits near cell c are those from begins[c] to begins[c + 1]. */
    const int64_t *begins;
    const double *clearance; /* No other exit comes closer to the cell than this. */
} Exits;

typedef struct { double distance; int door; Place foot; } Nearest;

INLINE void along(const double (*curve)[2], double s, double *point, double *tangent) {
    for (int k = 0; k < 2; k++) {
        point[k] = curve[0][k] + s * (curve[1][k] + s * curve[2][k]);
        tangent[k] = curve[1][k] + 2 * s * curve[2][k];
    }
}

/* Put in `foot` the point of an edge that is closest to y. From behind a wall that is an end. */
static void drop(const Cell *cell, int edge, const double *y, double *foot) {
    double s = 0.5, t[2];
    along(cell->curve[edge], s, foot, t);
    if (t[0] == 0 && t[1] == 0) return;
    for (int step = 0; step < (cell->curved ? FOOT_STEPS : 1); step++) {
        s += ((y[0] - foot[0]) * t[0] + (y[1] - foot[1]) * t[1]) / (t[0] * t[0] + t[1] * t[1]);
        along(cell->curve[edge], s = s < 0 ? 0 : s > 1 ? 1 : s, foot, t);
    }
    if (t[0] * (y[1] - foot[1]) < t[1] * (y[0] - foot[0]))
        along(cell->curve[edge], s > 0.5, foot, t);
}

/* Return the nearest open exit, or else no door and a lower bound of the distance. */
static Nearest nearest(const Step *s, const Exits *exits, const Place *place) {
    Nearest best = {exits->clearance[place->cell], NO_DOOR};
    for (int64_t n = exits->begins[place->cell]; n < exits->begins[place->cell + 1]; n++) {
        const Edge *near = exits->edges + n;
        int door = door_of(s->cells + near->cell, near->edge);
        if (door == NO_DOOR) continue;
        double y[2] = {place->y[0] + near->shift[0], place->y[1] + near->shift[1]}, foot[2];
        drop(s->cells + near->cell, near->edge, y, foot);
        double dx = y[0] - foot[0], dy = y[1] - foot[1], distance = sqrt(dx * dx + dy * dy);
        if (distance < best.distance)
            best = (Nearest){distance, door, {{foot[0], foot[1]}, near->cell}};
    }
    return best;
}

INLINE void feel(const Step *s, const double *table, int width, const Place *place, double *out) {
    int columns = s->degree + 1, rows = s->dim > 1 ? columns : 1;
    double at[2];
    reference(s->cells, place, at);
    horner(table + place->cell * rows * columns * width, rows, columns, width, at, out);
}

/* The scheme of move_block, with D from the start of each step. `end` ends the time step. */
static void move_one(const Step *s, const Exits *exits, int64_t p, Life *life, double end) {
    Place *place = s->places + p;
    Nearest exit = nearest(s, exits, place);
    double remaining = fmin(s->width, end - life->entered), b[2], charge[CHARGES];
    int plane = s->dim > 1;
    for (uint32_t draw = 0; remaining > 0 && draw < FATE; draw++) {
        feel(s, s->charges, CHARGES, place, charge);
        double d = fmax(charge[DIFFUSION], 0), h = s->width / s->substeps[place->cell];
        double safe = exit.distance / REACH, finest = FINEST * s->cells[place->cell].size;
        /* Halving, unlike a formula in the distance, does not amplify rounding errors. */
        while (2 * d * h > safe * safe && 2 * d * h > finest * finest) h /= 2;
        int close = 2 * d * h > safe * safe;
        if (remaining < h * (1 + 1e-6)) h = remaining;

        uint32_t bits[4];
        float noise[4] = {0};
        philox(s->seed, s->first + p, s->step, draw, bits);
        for (int k = 0; k <= 2 * plane; k += 2)
            two_normals(bits[k], bits[k + 1], noise + k, noise + k + 1);
        double spread = sqrt(d * h), dx = spread * noise[0], dy = spread * noise[2];
        Place shaken = *place;
        int door = go(s, &shaken, plane, dx, dy);
        Place middle = shaken;
        feel(s, s->velocity, 2, &shaken, b);
        go(s, &middle, plane, h / 2 * b[0], h / 2 * b[1]);
        feel(s, s->velocity, 2, &middle, b);
        feel(s, s->charges, CHARGES, &middle, charge);
        /* The bridge needs a step that is one straight move. */
        if (!close) *place = shaken, dx = dy = 0;
        if (close || door == NO_DOOR)
            door = go(s, place, plane, dx + h * b[0] + spread * noise[1],
                      dy + h * b[1] + spread * noise[3]);

        if (door == NO_DOOR) {
            double before = exit.distance;
            exit = nearest(s, exits, place);
            if (close || charge[DECAY] > 0) {
                philox(s->seed, s->first + p, s->step, draw | FATE, bits);
                if (close && unit(bits[0]) < exp(-before * exit.distance / (d * h)))
                    door = exit.door;
                if (door != NO_DOOR) *place = exit.foot;
                else if (unit(bits[1]) > exp(-charge[DECAY] * h)) door = DIED;
            }
        }
        if (door != NO_DOOR) h /= 2;
        s->paid[p][0] += h * charge[EFFORT], s->paid[p][1] += h * charge[PRICE];
        remaining -= h;
        if (door != NO_DOOR) {
            life->left = end - remaining, life->door = door;
            return;
        }
    }
}

void move_general(const Step *s, const Exits *exits, Life *lives, double end) {
    for (int64_t p = 0; p < s->count; p++)
        if (lives[p].entered < end && lives[p].door == NO_DOOR)
            move_one(s, exits, p, lives + p, end);
}
