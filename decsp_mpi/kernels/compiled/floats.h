/* Vectors of floats: uncompressed on the wire, and mixed on arrival. */
#ifndef DECSP_FLOATS_H
#define DECSP_FLOATS_H

#include <float.h>

#include "octets.h"
#include "quantizer.h"

VECTORIZED static void write_float64(const double *vector, size_t size, uint8_t *restrict target, double *sent) {
    for (size_t i = 0; i < size; i++) {
        sent[i] = fabs(vector[i]) <= DBL_MAX ? vector[i] : (double)NAN;
        store64(target + 8 * i, bits_of(sent[i]));
    }
}

VECTORIZED static void read_float64(const uint8_t *restrict source, size_t size, double *restrict out) {
    for (size_t i = 0; i < size; i++) out[i] = double_of(load64(source + 8 * i));
}

VECTORIZED static void write_float32(const double *vector, size_t size, uint8_t *restrict target, double *sent) {
    for (size_t i = 0; i < size; i++) {
        double magnitude = fabs(vector[i]);
        double clipped = copysign(magnitude < FLT_MAX ? magnitude : FLT_MAX, vector[i]);
        float single = (float)(magnitude <= DBL_MAX ? clipped : (double)NAN);
        uint32_t bits;
        memcpy(&bits, &single, sizeof bits);
        store32(target + 4 * i, bits);
        sent[i] = single;
    }
}

VECTORIZED static void read_float32(const uint8_t *restrict source, size_t size, double *restrict out) {
    for (size_t i = 0; i < size; i++) {
        uint32_t bits = load32(source + 4 * i);
        float single;
        memcpy(&single, &bits, sizeof single);
        out[i] = single;
    }
}

VECTORIZED static void add_difference(double weight, const double *sent, const double *received, size_t size,
                                      double *out) {
    for (size_t i = 0; i < size; i++) out[i] += weight * (sent[i] - received[i]);
}

#endif
