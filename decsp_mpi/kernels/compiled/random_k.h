/* Random-k: the receiver finds the chosen coordinates again from a seed, so only their values travel. */
#ifndef DECSP_RANDOM_K_H
#define DECSP_RANDOM_K_H

#include "octets.h"
#include "quantizer.h"

/* SplitMix64. It belongs to the wire format, which must not vary with NumPy's version. */
static inline uint64_t next_mixed(uint64_t *state) {
    uint64_t word = *state += UINT64_C(0x9E3779B97F4A7C15);
    word = (word ^ word >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    word = (word ^ word >> 27) * UINT64_C(0x94D049BB133111EB);
    return word ^ word >> 31;
}

/* The first `kept` swaps of a Fisher-Yates shuffle. */
static void choose_coordinates(uint64_t *state, size_t size, size_t kept, size_t *order) {
    for (size_t i = 0; i < size; i++) order[i] = i;
    for (size_t i = 0; i < kept; i++) {
        size_t other = i + (size_t)(next_mixed(state) % (size - i)), chosen = order[other];
        order[other] = order[i];
        order[i] = chosen;
    }
}

static void gather_values(const double *vector, size_t size, const size_t *order, size_t kept, uint8_t *target) {
    double gain = (double)size / (double)kept;
    int finite = isfinite(gain * peak_of(vector, size));
    for (size_t i = 0; i < kept; i++) {
        store64(target + 8 * i, bits_of(finite ? gain * vector[order[i]] : (double)NAN));
    }
}

static void scatter_values(const uint8_t *source, size_t size, const size_t *order, size_t kept, double *out) {
    int finite = 1;
    memset(out, 0, size * sizeof *out);
    for (size_t i = 0; i < kept; i++) {
        out[order[i]] = double_of(load64(source + 8 * i));
        finite &= isfinite(out[order[i]]) != 0;
    }
    for (size_t i = 0; !finite && i < size; i++) out[i] = NAN;
}

#endif
