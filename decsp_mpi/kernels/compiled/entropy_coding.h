/* Entropy coding of a part: its steps, a rough histogram of its levels, then its fields under that model. */
#ifndef DECSP_ENTROPY_CODING_H
#define DECSP_ENTROPY_CODING_H

#include "quantizer.h"
#include "range_coder.h"

/* A low level is a bin of its own. Above, there are two bins an octave. A symbol is 2 * bin + sign. */
#define OWN_BINS 8
#define MOST_BINS 65
#define MOST_SYMBOLS (2 * MOST_BINS)

#define SLOT_BITS 20
#define GUIDE_BITS 9
#define EVEN_SIGNS 8 /* the share of negative signs is (8 + skew) / 16 */

/* A count's square root has the same noise at every size, so rounding that wastes least. */
typedef struct {
    unsigned bins;
    int64_t skew, roots[MOST_BINS];
} Histogram;

static inline unsigned bin_of(uint64_t level) {
    if (level < OWN_BINS) return (unsigned)level;
    unsigned length = bit_length(level);
    return 2 * length + (level >> (length - 2) & 1);
}

static inline unsigned symbol_of(uint64_t field) { return 2 * bin_of(field >> 1) + (field & 1); }

static inline uint64_t lowest_level(unsigned bin) {
    return bin < OWN_BINS ? bin : (uint64_t)(2 + bin % 2) << (bin / 2 - 2);
}

/* The bits that tell apart the levels of a bin. */
static inline unsigned inner_bits(unsigned bin, uint64_t top) {
    uint64_t highest = lowest_level(bin + 1) - 1;
    return bit_length((highest < top ? highest : top) - lowest_level(bin));
}

static inline int64_t rounded_root(uint64_t count) { return (int64_t)(sqrt((double)count) + 0.5); }

static void summarize(const uint64_t *counts, unsigned bins, Histogram *histogram) {
    int64_t signs[2] = {0, 0};
    for (unsigned bin = 1; bin < bins; bin++) {
        histogram->roots[bin] = rounded_root(counts[2 * bin] + counts[2 * bin + 1]);
        signs[0] += (int64_t)counts[2 * bin];
        signs[1] += (int64_t)counts[2 * bin + 1];
    }
    histogram->bins = bins;
    histogram->skew = signs[0] == signs[1] ? 0 : EVEN_SIGNS * (signs[1] - signs[0]) / (signs[0] + signs[1]);
}

/* Symbol s gets the slots from firsts[s] to firsts[s + 1]. Level 0 gets all that the others leave. */
static void share_slots(const Histogram *histogram, size_t size, uint32_t *firsts) {
    uint64_t nonzero = 0;
    for (unsigned bin = 1; bin < histogram->bins; bin++) {
        nonzero += (uint64_t)(histogram->roots[bin] * histogram->roots[bin]);
    }
    uint64_t total = 2 * EVEN_SIGNS * (nonzero < size ? size : nonzero + 1);
    unsigned symbols = 2 * histogram->bins;
    firsts[symbols] = 1 << SLOT_BITS;
    for (unsigned symbol = symbols - 1; symbol >= 2; symbol--) {
        int64_t root = histogram->roots[symbol / 2];
        uint64_t weight = (uint64_t)(root * root * (EVEN_SIGNS + (symbol & 1 ? 1 : -1) * histogram->skew));
        uint64_t slots = weight ? 1 + weight * ((1 << SLOT_BITS) - symbols) / total : 0;
        firsts[symbol] = firsts[symbol + 1] - (uint32_t)slots;
    }
    firsts[1] = firsts[2];
    firsts[0] = 0;
}

static void put_steps(Writer *writer, const Part *part) {
    int64_t previous = -1;
    for (size_t block = 0; block < part->blocks; block++) {
        uint32_t word = part->steps[block];
        put_bits(writer, word != 0, 1);
        if (!word) continue;
        int64_t exponent = word >> MANTISSA_BITS;
        if (previous < 0) {
            put_bits(writer, (uint64_t)exponent, EXPONENT_BITS);
        } else {
            put_number(writer, exponent - previous);
        }
        put_bits(writer, word & MANTISSA_MASK, MANTISSA_BITS);
        previous = exponent;
    }
}

static int take_steps(Reader *reader, const Part *part) {
    int64_t exponent = -1;
    for (size_t block = 0; block < part->blocks; block++) {
        part->steps[block] = 0;
        if (!take_bits(reader, 1)) continue;
        exponent = exponent < 0 ? (int64_t)take_bits(reader, EXPONENT_BITS) : exponent + take_number(reader);
        if (exponent < 0 || exponent >> EXPONENT_BITS) return 0;
        part->steps[block] = (uint32_t)exponent << MANTISSA_BITS | (uint32_t)take_bits(reader, MANTISSA_BITS);
    }
    return 1;
}

/* From the top bin down, where the roots are small and rise slowly. */
static void put_histogram(Writer *writer, const Histogram *histogram) {
    int64_t previous = 1;
    for (unsigned bin = histogram->bins - 1; bin > 0; previous = histogram->roots[bin--]) {
        put_number(writer, histogram->roots[bin] - previous);
    }
    put_number(writer, histogram->skew);
}

static int take_histogram(Reader *reader, const Part *part, Histogram *histogram) {
    int64_t root = 1, largest = rounded_root(part->size);
    histogram->bins = bin_of(part->top) + 1;
    for (unsigned bin = histogram->bins - 1; bin > 0; bin--) {
        histogram->roots[bin] = root += take_number(reader);
        if (root < 0 || root > largest) return 0;
    }
    histogram->skew = take_number(reader);
    return -EVEN_SIGNS <= histogram->skew && histogram->skew <= EVEN_SIGNS;
}

static void write_entropy(const Part *shared_part, Writer *shared) {
    const Part part = *shared_part;
    uint64_t counts[MOST_SYMBOLS];
    uint32_t firsts[MOST_SYMBOLS + 1];
    Histogram histogram;
    unsigned bins = bin_of(part.top) + 1;
    memset(counts, 0, 2 * bins * sizeof *counts);
    for (size_t i = 0; i < part.size; i++) counts[symbol_of(part.fields[i])]++;
    summarize(counts, bins, &histogram);
    share_slots(&histogram, part.size, firsts);
    put_steps(shared, shared_part);
    put_histogram(shared, &histogram);

    Writer writer = *shared; /* a copy can live in registers */
    for (size_t i = 0; i < part.size; i++) {
        unsigned symbol = symbol_of(part.fields[i]), bin = symbol / 2;
        put_slots(&writer, firsts[symbol], firsts[symbol + 1] - firsts[symbol], SLOT_BITS);
        if (bin >= OWN_BINS) {
            put_bits(&writer, (part.fields[i] >> 1) - lowest_level(bin), inner_bits(bin, part.top));
        }
    }
    *shared = writer;
}

/* The guide gives, for the top bits of a slot, the first symbol that may own it. */
static void fill_guide(const uint32_t *firsts, unsigned symbols, uint8_t *guide) {
    const unsigned shift = SLOT_BITS - GUIDE_BITS;
    for (unsigned symbol = 0, start = 0; symbol < symbols; symbol++) {
        unsigned stop = (firsts[symbol + 1] + (1u << shift) - 1) >> shift;
        memset(guide + start, (int)symbol, stop - start);
        start = stop;
    }
}

/* False if the part is malformed. That includes fields that do not have the histogram that came with them. */
static int read_entropy(const Part *shared_part, Reader *shared) {
    const Part part = *shared_part;
    uint64_t counts[MOST_SYMBOLS];
    uint32_t firsts[MOST_SYMBOLS + 1];
    uint8_t guide[1 << GUIDE_BITS];
    Histogram stated, found;
    if (!take_steps(shared, shared_part) || !take_histogram(shared, shared_part, &stated)) return 0;
    share_slots(&stated, part.size, firsts);
    fill_guide(firsts, 2 * stated.bins, guide);
    memset(counts, 0, 2 * stated.bins * sizeof *counts);

    Reader reader = *shared;
    const int mostly_zero = firsts[1] > 0.9 * (1 << SLOT_BITS);
    for (size_t i = 0; i < part.size; i++) {
        if (mostly_zero && reader.offset < (reader.range >> SLOT_BITS) * firsts[1]) { /* spares the division */
            take_slots(&reader, 0, firsts[1], SLOT_BITS);
            part.fields[i] = 0;
            continue;
        }
        uint64_t slot = peek_slot(&reader, SLOT_BITS);
        unsigned symbol = guide[slot >> (SLOT_BITS - GUIDE_BITS)];
        while (__builtin_expect(slot >= firsts[symbol + 1], 0)) symbol++;
        take_slots(&reader, firsts[symbol], firsts[symbol + 1] - firsts[symbol], SLOT_BITS);
        counts[symbol]++;
        part.fields[i] = symbol;
        if (symbol >= 2 * OWN_BINS) {
            uint64_t level = lowest_level(symbol / 2) + take_bits(&reader, inner_bits(symbol / 2, part.top));
            part.fields[i] = 2 * level + (symbol & 1);
        }
    }
    *shared = reader;
    summarize(counts, stated.bins, &found);
    return found.skew == stated.skew &&
           memcmp(found.roots + 1, stated.roots + 1, (stated.bins - 1) * sizeof *found.roots) == 0;
}

#endif
