/* Top-k: the largest magnitudes travel, each behind its index. Of equal ones, the first are taken. */
#ifndef DECSP_TOP_K_H
#define DECSP_TOP_K_H

#include "octets.h"
#include "quantizer.h"

/* As integers, the bits of magnitudes are in the order of the magnitudes. */
static inline uint64_t magnitude_bits(double value) { return bits_of(value) & ~SIGN_BIT; }

/* Leaves the `kept` largest magnitudes in `heap`, with the least of them first. */
static void keep_largest(const double *vector, size_t size, size_t kept, uint64_t *heap) {
    memset(heap, 0, kept * sizeof *heap);
    for (size_t i = 0; i < size; i++) {
        uint64_t magnitude = magnitude_bits(vector[i]);
        if (magnitude <= heap[0]) continue;
        size_t hole = 0;
        for (size_t child; (child = 2 * hole + 1) < kept; hole = child) {
            child += child + 1 < kept && heap[child + 1] < heap[child];
            if (heap[child] >= magnitude) break;
            heap[hole] = heap[child];
        }
        heap[hole] = magnitude;
    }
}

static inline uint8_t *write_entry(uint8_t *target, size_t width, size_t index, double value) {
    for (size_t byte = 0; byte < width; byte++) target[byte] = (uint8_t)(index >> 8 * byte);
    store64(target + width, bits_of(value));
    return target + width + 8;
}

/* `chosen` is room for `kept` words: first the heap, then the indices. */
static void write_largest(const double *vector, size_t size, size_t kept, size_t width, uint64_t *chosen,
                          uint8_t *target) {
    double peak = peak_of(vector, size), unit = peak > 0 ? peak : 1, all = 0, own = 0;
    keep_largest(vector, size, kept, chosen);
    uint64_t least = chosen[0];
    size_t ties = 0;
    for (size_t i = 0; i < kept; i++) ties += chosen[i] == least;
    for (size_t i = 0, count = 0; i < size; i++) {
        uint64_t magnitude = magnitude_bits(vector[i]);
        double share = vector[i] / unit;
        all += share * share;
        if (magnitude < least || (magnitude == least && !ties)) continue;
        ties -= magnitude == least;
        own += share * share;
        chosen[count++] = i;
    }
    double gain = peak > 0 ? all / own : 1;
    for (size_t i = 0; i < kept; i++) {
        target = isfinite(gain * peak) ? write_entry(target, width, chosen[i], gain * vector[chosen[i]])
                                       : write_entry(target, width, i, NAN);
    }
}

/* Returns whether the indices rise and stay below `size`. */
static int read_largest(const uint8_t *source, size_t size, size_t kept, size_t width, double *out) {
    int finite = 1;
    memset(out, 0, size * sizeof *out);
    for (size_t i = 0, least = 0; i < kept; i++, source += width + 8) {
        size_t index = 0;
        for (size_t byte = 0; byte < width; byte++) index |= (size_t)source[byte] << 8 * byte;
        if (index < least || index >= size) return 0;
        out[index] = double_of(load64(source + width));
        finite &= isfinite(out[index]) != 0;
        least = index + 1;
    }
    for (size_t i = 0; !finite && i < size; i++) out[i] = NAN;
    return 1;
}

#endif
