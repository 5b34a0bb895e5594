/* Little-endian words at any alignment, on a CPU of either byte order. */
#ifndef DECSP_OCTETS_H
#define DECSP_OCTETS_H

#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
#define LITTLE(bits, word) __builtin_bswap##bits(word)
#else
#define LITTLE(bits, word) (word)
#endif

static inline uint32_t load32(const uint8_t *source) {
    uint32_t word;
    memcpy(&word, source, sizeof word);
    return LITTLE(32, word);
}

static inline uint64_t load64(const uint8_t *source) {
    uint64_t word;
    memcpy(&word, source, sizeof word);
    return LITTLE(64, word);
}

static inline void store32(uint8_t *target, uint32_t word) {
    word = LITTLE(32, word);
    memcpy(target, &word, sizeof word);
}

static inline void store64(uint8_t *target, uint64_t word) {
    word = LITTLE(64, word);
    memcpy(target, &word, sizeof word);
}

#endif
