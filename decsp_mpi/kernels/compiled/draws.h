/* The random numbers of one message: 32 bits a coordinate, the low half of each 64-bit word first. */
#ifndef DECSP_DRAWS_H
#define DECSP_DRAWS_H

#include <stddef.h>
#include <stdint.h>

#include "numpy/random/bitgen.h"

/* A generator is bound by latency. In short runs, its work overlaps the arithmetic and the memory traffic. */
#define DRAWS_IN_RUN 64

typedef struct {
    bitgen_t *generator;
    size_t undrawn, next, filled;
    int32_t run[DRAWS_IN_RUN];
} Draws;

static inline void open_draws(Draws *draws, bitgen_t *generator, size_t total) {
    draws->generator = generator;
    draws->undrawn = total;
    draws->next = draws->filled = 0;
}

/* The next `*count` draws: at least one, and at most `wanted`. */
static inline const int32_t *take_draws(Draws *draws, size_t wanted, size_t *count) {
    if (draws->next == draws->filled) {
        const bitgen_t generator = *draws->generator;
        const size_t filled = draws->undrawn < DRAWS_IN_RUN ? draws->undrawn : DRAWS_IN_RUN;
        for (size_t i = 0; i < filled; i += 2) {
            uint64_t word = generator.next_uint64(generator.state);
            draws->run[i] = (int32_t)word;
            draws->run[i + 1] = (int32_t)(word >> 32);
        }
        draws->undrawn -= filled;
        draws->filled = filled;
        draws->next = 0;
    }
    const int32_t *first = draws->run + draws->next;
    *count = wanted < draws->filled - draws->next ? wanted : draws->filled - draws->next;
    draws->next += *count;
    return first;
}

#endif
