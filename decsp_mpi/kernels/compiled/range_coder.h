/* A range coder with a window of 64 bits, which moves on by 32 at a time. No message is a prefix of another. */
#ifndef DECSP_RANGE_CODER_H
#define DECSP_RANGE_CODER_H

#include "octets.h"

/* No coded message starts with this byte. */
#define RESERVED_BYTE 0xFF
#define FIRST_RANGE ((uint64_t)RESERVED_BYTE << 56)

/* A signed number is unary this far, and Elias gamma beyond. */
#define UNARY_NUMBERS 4
#define LONGEST_GAMMA 24

/* `length` runs past `limit` when the message does not fit. Nothing is written there. */
typedef struct {
    uint64_t low, range;
    uint8_t *message;
    size_t length, limit;
} Writer;

/* `offset` is the window less the writer's `low`. Past the end, the window reads zeros. */
typedef struct {
    uint64_t offset, range, window;
    const uint8_t *message;
    size_t position, length;
    int failed;
} Reader;

static inline unsigned bit_length(uint64_t value) { return value ? 64 - (unsigned)__builtin_clzll(value) : 0; }

/* The fewest bytes that stay in the interval whatever follows them, and their distance above `low`. */
static inline unsigned closing_bytes(uint64_t low, uint64_t range, uint64_t *distance) {
    for (unsigned bytes = 1;; bytes++) {
        uint64_t unit = UINT64_C(1) << (64 - 8 * bytes);
        *distance = -low & (unit - 1);
        if (*distance + unit <= range) return bytes;
    }
}

static inline Writer open_writer(uint8_t *message, size_t limit) {
    return (Writer){.range = FIRST_RANGE, .message = message, .limit = limit};
}

/* An overflow carries into the bytes already written. */
static inline void raise_low(Writer *writer, uint64_t distance) {
    writer->low += distance;
    if (writer->low >= distance || writer->length > writer->limit) return;
    size_t byte = writer->length;
    while (byte > 0 && ++writer->message[--byte] == 0) continue;
}

static inline void emit(Writer *writer, unsigned bytes) {
    if (writer->length + bytes <= writer->limit) {
        for (unsigned byte = 0; byte < bytes; byte++) {
            writer->message[writer->length + byte] = (uint8_t)(writer->low >> (56 - 8 * byte));
        }
    }
    writer->length += bytes;
}

/* Narrows the interval to `count` of its 2^bits slots, from `first` on. */
static inline void put_slots(Writer *writer, uint64_t first, uint64_t count, unsigned bits) {
    uint64_t slot_width = writer->range >> bits;
    raise_low(writer, slot_width * first);
    writer->range = slot_width * count;
    if (writer->range >> 32) return;
    emit(writer, 4);
    writer->low <<= 32;
    writer->range <<= 32;
}

static inline void put_bits(Writer *writer, uint64_t value, unsigned bits) { put_slots(writer, value, 1, bits); }

static void put_number(Writer *writer, int64_t number) {
    uint64_t rank = (uint64_t)(number > 0 ? 2 * number - 1 : -2 * number);
    uint64_t excess = rank < UNARY_NUMBERS ? 1 : rank - UNARY_NUMBERS + 1;
    unsigned bits = bit_length(excess) - 1;
    uint64_t ones = rank < UNARY_NUMBERS ? rank : UNARY_NUMBERS + bits;
    while (ones--) put_bits(writer, 1, 1);
    put_bits(writer, 0, 1);
    if (bits) put_bits(writer, excess - (UINT64_C(1) << bits), bits);
}

static size_t close_writer(Writer *writer) {
    uint64_t distance;
    unsigned bytes = closing_bytes(writer->low, writer->range, &distance);
    raise_low(writer, distance);
    emit(writer, bytes);
    return writer->length;
}

static inline void refill(Reader *reader) {
    uint32_t word = 0;
    if (reader->position + 4 <= reader->length) {
        word = __builtin_bswap32(load32(reader->message + reader->position));
    } else {
        for (size_t byte = reader->position; byte < reader->position + 4; byte++) {
            word = word << 8 | (byte < reader->length ? reader->message[byte] : 0u);
        }
    }
    reader->position += 4;
    reader->window = reader->window << 32 | word;
    reader->offset = reader->offset << 32 | word;
}

static inline Reader open_reader(const uint8_t *message, size_t length) {
    Reader reader = {.range = FIRST_RANGE, .message = message, .length = length};
    refill(&reader);
    refill(&reader);
    return reader;
}

/* The slot, of 2^bits, in which the message lies. After a failure reading goes on, harmlessly. */
static inline uint64_t peek_slot(Reader *reader, unsigned bits) {
    uint64_t slot = reader->offset / (reader->range >> bits);
    if (__builtin_expect(slot >> bits == 0, 1)) return slot;
    reader->failed = 1;
    return reader->offset = 0;
}

static inline void take_slots(Reader *reader, uint64_t first, uint64_t count, unsigned bits) {
    uint64_t slot_width = reader->range >> bits;
    reader->offset -= slot_width * first;
    reader->range = slot_width * count;
    if (reader->range >> 32) return;
    refill(reader);
    reader->range <<= 32;
}

static inline uint64_t take_bits(Reader *reader, unsigned bits) {
    uint64_t value = peek_slot(reader, bits);
    take_slots(reader, value, 1, bits);
    return value;
}

static int64_t take_number(Reader *reader) {
    uint64_t rank = 0;
    while (take_bits(reader, 1)) {
        if (++rank > UNARY_NUMBERS + LONGEST_GAMMA) {
            reader->failed = 1;
            return 0;
        }
    }
    if (rank > UNARY_NUMBERS) {
        unsigned bits = (unsigned)rank - UNARY_NUMBERS;
        rank = (UINT64_C(1) << bits) + take_bits(reader, bits) + UNARY_NUMBERS - 1;
    }
    return rank & 1 ? (int64_t)(rank + 1) / 2 : -(int64_t)rank / 2;
}

/* True if the message ends exactly as the writer would have ended it. */
static int close_reader(const Reader *reader) {
    uint64_t distance;
    unsigned bytes = closing_bytes(reader->window - reader->offset, reader->range, &distance);
    return !reader->failed && reader->offset == distance && reader->position - 8 + bytes == reader->length;
}

#endif
