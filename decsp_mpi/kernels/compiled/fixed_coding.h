/* Fixed coding of a part: its step words, then its fields at one width, lowest bit first. */
#ifndef DECSP_FIXED_CODING_H
#define DECSP_FIXED_CODING_H

#include "octets.h"
#include "quantizer.h"

typedef uint64_t FourFields __attribute__((vector_size(32)));

static inline size_t packed_bytes(size_t size, unsigned width) { return (size * width + 7) / 8; }

static inline size_t fixed_bytes(const Part *part) {
    return 4 * part->blocks + packed_bytes(part->size, part->width);
}

/* Eight narrow fields fill `width` bytes of one word. This counts the groups whose word is in bounds. */
static inline size_t word_groups(size_t size, unsigned width) {
    size_t bytes = packed_bytes(size, width);
    return width > 8 || bytes < 8 ? 0 : smaller(size / 8, (bytes - 8) / width + 1);
}

VECTORIZED static void pack_fields(const uint64_t *restrict fields, size_t size, unsigned width,
                                   uint8_t *restrict target) {
    const uint8_t *end = target + packed_bytes(size, width);
    const uint64_t w = width;
    const FourFields shifts = {0, w, 2 * w, 3 * w};
    size_t groups = word_groups(size, width);
    for (size_t group = 0; group < groups; group++, target += width) {
        FourFields low, high;
        memcpy(&low, fields + 8 * group, sizeof low);
        memcpy(&high, fields + 8 * group + 4, sizeof high);
        low = (low | high << 4 * w) << shifts;
        store64(target, low[0] | low[1] | low[2] | low[3]);
    }
    uint64_t pending = 0;
    unsigned count = 0;
    for (size_t i = 8 * groups; i < size; i++) {
        pending |= fields[i] << count;
        count += width;
        if (end - target >= 8) {
            store64(target, pending);
        } else {
            for (unsigned byte = 0; 8 * byte < count; byte++) target[byte] = (uint8_t)(pending >> 8 * byte);
        }
        target += count / 8;
        pending >>= count & ~7u;
        count %= 8;
    }
}

/* False if a padding bit is set. */
VECTORIZED static int unpack_fields(const uint8_t *restrict source, size_t size, unsigned width,
                                    uint64_t *restrict fields) {
    const uint64_t w = width, mask = (UINT64_C(1) << width) - 1;
    const FourFields shifts = {0, w, 2 * w, 3 * w};
    size_t groups = word_groups(size, width), bytes = packed_bytes(size, width);
    for (size_t group = 0; group < groups; group++) {
        uint64_t word = load64(source + group * width);
        FourFields words = {word, word, word, word};
        FourFields low = words >> shifts & mask, high = words >> (shifts + 4 * w) & mask;
        memcpy(fields + 8 * group, &low, sizeof low);
        memcpy(fields + 8 * group + 4, &high, sizeof high);
    }
    size_t i = 8 * groups, bit = i * width;
    for (; i < size && bit / 8 + 8 <= bytes; i++, bit += width) {
        fields[i] = load64(source + bit / 8) >> bit % 8 & mask;
    }
    uint64_t rest = 0; /* fewer than eight bytes are left */
    for (size_t byte = bytes; byte > bit / 8; byte--) rest = rest << 8 | source[byte - 1];
    for (rest >>= bit % 8; i < size; i++, rest >>= width) fields[i] = rest & mask;
    return rest == 0;
}

static void write_fixed(const Part *part, uint8_t *target) {
    for (size_t block = 0; block < part->blocks; block++) store32(target + 4 * block, part->steps[block]);
    pack_fields(part->fields, part->size, part->width, target + 4 * part->blocks);
}

static int read_fixed(const Part *part, const uint8_t *source) {
    for (size_t block = 0; block < part->blocks; block++) part->steps[block] = load32(source + 4 * block);
    return unpack_fields(source + 4 * part->blocks, part->size, part->width, part->fields);
}

#endif
