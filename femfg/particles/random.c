/* Random numbers that depend only on a seed and a counter, so on no rank and no order of work. */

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

/* Counters are rows (particle, step, draw). Each gives four numbers between 0 and 1. */
void uniforms(int64_t seed, const int64_t (*counters)[3], int64_t count, double (*out)[4]) {
    for (int64_t p = 0; p < count; p++) {
        uint32_t bits[4];
        philox(seed, counters[p][0], counters[p][1], counters[p][2], bits);
        for (int k = 0; k < 4; k++) out[p][k] = unit(bits[k]);
    }
}
