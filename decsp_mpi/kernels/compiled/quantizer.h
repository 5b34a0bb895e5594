/* The quantizer's arithmetic. A coordinate becomes a field, 2 * level + sign, and a block shares one step. */
#ifndef DECSP_QUANTIZER_H
#define DECSP_QUANTIZER_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "dispatch.h"
#include "draws.h"

/* A step word stands for mantissa * 2^(exponent - 1074). So it spans all of float64, subnormals
   included, and its product with a level of 32 bits is exact. */
#define MANTISSA_BITS 20
#define MANTISSA_MASK ((UINT32_C(1) << MANTISSA_BITS) - 1)
#define EXPONENT_BITS 12
#define EXPONENT_BIAS 1074
#define NOT_FINITE UINT32_MAX

#define SIGN_BIT (UINT64_C(1) << 63)

/* x or y, with the work space that a message passes through. */
typedef struct {
    size_t size, block, blocks;
    double intervals; /* S */
    uint64_t top;     /* the highest level */
    unsigned width;   /* bits in a field */
    uint32_t *steps;
    uint64_t *fields;
} Part;

static inline uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline double double_of(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static inline double step_of(uint32_t word) {
    if (word == NOT_FINITE) return NAN;
    return ldexp(word & MANTISSA_MASK, (int)(word >> MANTISSA_BITS) - EXPONENT_BIAS);
}

/* peak / S, rounded up. The exponents are kept apart because the quotient may underflow. */
static uint32_t step_word(const Part *part, double peak) {
    if (peak == 0) return 0;
    if (!isfinite(peak)) return NOT_FINITE;
    int outer, inner;
    double fraction = frexp(frexp(peak, &outer) / part->intervals, &inner);
    int power = outer + inner + EXPONENT_BIAS;
    int exponent = power > MANTISSA_BITS ? power - MANTISSA_BITS : 0;
    uint32_t mantissa = (uint32_t)ceil(ldexp(fraction, power - exponent));
    if (mantissa > MANTISSA_MASK) {
        mantissa /= 2;
        exponent++;
    }
    uint32_t word = (uint32_t)exponent << MANTISSA_BITS | mantissa;
    return isfinite(step_of(word) * (double)part->top) ? word : NOT_FINITE;
}

/* Magnitudes order as their bits do, and NaN comes last. */
VECTORIZED static double peak_of(const double *vector, size_t size) {
    int64_t peak = 0;
    for (size_t i = 0; i < size; i++) {
        int64_t magnitude = (int64_t)(bits_of(vector[i]) & ~SIGN_BIT);
        peak = magnitude > peak ? magnitude : peak;
    }
    return double_of((uint64_t)peak);
}

/* Between 2^52 and 2^53 a double's low bits are an integer. That converts both ways in any vector unit. */
#define INTEGER_SHIFT 0x1.8p52

static inline double value_of(uint64_t field, double step) {
    double level = double_of(bits_of(INTEGER_SHIFT) + (field >> 1)) - INTEGER_SHIFT;
    return double_of(bits_of(level * step) ^ field << 63);
}

VECTORIZED static void round_randomly(const double *vector, const int32_t *draws, size_t size, double step,
                                      double top, uint64_t *restrict fields, double *sent) {
    for (size_t i = 0; i < size; i++) {
        double dithered = fabs(vector[i]) / step + (draws[i] + 0.5) * 0x1p-32;
        dithered = dithered < top ? dithered : top;
        uint64_t level = bits_of(dithered + INTEGER_SHIFT) - bits_of(INTEGER_SHIFT);
        uint64_t negative = (bits_of(vector[i]) & -level) >> 63; /* never at level 0 */
        fields[i] = 2 * level + negative;
        sent[i] = value_of(fields[i], step);
    }
}

static void quantize(const Part *part, const double *vector, Draws *draws, double *sent) {
    for (size_t block = 0, i = 0; block < part->blocks; block++) {
        size_t stop = smaller(i + part->block, part->size);
        part->steps[block] = step_word(part, peak_of(vector + i, stop - i));
        double step = step_of(part->steps[block]);
        for (size_t count; i < stop; i += count) {
            const int32_t *random = take_draws(draws, stop - i, &count);
            if (step > 0) {
                round_randomly(vector + i, random, count, step, (double)part->top, part->fields + i, sent + i);
                continue;
            }
            memset(part->fields + i, 0, count * sizeof *part->fields);
            for (size_t j = i; j < i + count; j++) sent[j] = step;
        }
    }
}

/* False if a field is above `highest`, or is 1, a negative zero. */
VECTORIZED static int scale_fields(const uint64_t *restrict fields, size_t size, double step, uint64_t highest,
                                   double *restrict out) {
    uint64_t borrows = 0;
    for (size_t i = 0; i < size; i++) {
        borrows |= (highest - fields[i]) | ((fields[i] ^ 1) - 1);
        out[i] = value_of(fields[i], step);
    }
    return !(borrows & SIGN_BIT);
}

/* False if the steps and fields are not ones that `quantize` can give. */
static int dequantize(const Part *part, double *out) {
    for (size_t block = 0, start = 0; start < part->size; block++, start += part->block) {
        uint32_t word = part->steps[block];
        double step = step_of(word);
        int normalized = word <= MANTISSA_MASK || (word >> (MANTISSA_BITS - 1) & 1);
        if (!normalized || isinf(step * (double)part->top)) return 0;
        size_t size = smaller(part->block, part->size - start);
        uint64_t highest = step > 0 ? 2 * part->top + 1 : 0;
        if (!scale_fields(part->fields + start, size, step, highest, out + start)) return 0;
    }
    return 1;
}

#endif
