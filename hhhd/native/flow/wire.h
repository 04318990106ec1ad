/* Reads big-endian fields from untrusted bytes. No flow parser touches a datagram otherwise. */
#ifndef HHHD_FLOW_WIRE_H
#define HHHD_FLOW_WIRE_H

#include <math.h>
#include <stdlib.h>

#include "record.h"

#define MICROSECOND INT64_C(1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)

/* A read past the end gives zero, empties the span and sets `cut`, so a parser may read a whole
 * structure and check once. */
struct span {
    const uint8_t *at;
    uint32_t left;
    bool cut;
};

INLINE struct span take_span(struct span *from, uint32_t size)
{
    if (size > from->left) {
        *from = (struct span){from->at, 0, true};
        return *from;
    }
    struct span taken = {from->at, size, false};
    from->at += size;
    from->left -= size;
    return taken;
}

/* The whole span as a number of any width, or zero if it is wider than 64 bits. */
INLINE uint64_t number_in(struct span span)
{
    if (span.left == 4)
        return be16(span.at) << 16 | be16(span.at + 2);
    if (span.left == 2)
        return be16(span.at);
    if (span.left == 8)
        return (uint64_t)(be16(span.at) << 16 | be16(span.at + 2)) << 32 |
               be16(span.at + 4) << 16 | be16(span.at + 6);
    uint64_t number = 0;
    for (uint32_t i = 0; i < span.left && span.left <= 8; i++)
        number = number << 8 | span.at[i];
    return number;
}

INLINE uint32_t take8(struct span *from) { return number_in(take_span(from, 1)); }
INLINE uint32_t take16(struct span *from) { return number_in(take_span(from, 2)); }
INLINE uint32_t take32(struct span *from) { return number_in(take_span(from, 4)); }

INLINE void take_bytes(struct span *from, uint8_t *to, uint32_t size)
{
    struct span taken = take_span(from, size);
    if (!taken.cut)
        memcpy(to, taken.at, size);
}

static inline bool is_all_zero(struct span span)
{
    for (uint32_t i = 0; i < span.left; i++)
        if (span.at[i])
            return false;
    return true;
}

/* The hash has no secret key, since whoever can choose collisions can as well forge records. */
INLINE uint64_t hash_word(uint64_t hash, uint64_t word)
{
    hash = (hash ^ word) * UINT64_C(0x9e3779b97f4a7c15);
    return hash ^ hash >> 32;
}

INLINE uint64_t hash_bytes(uint64_t hash, const uint8_t *bytes, uint32_t size)
{
    uint64_t word = 0;
    for (; size >= 8; size -= 8, bytes += 8) {
        memcpy(&word, bytes, 8);
        hash = hash_word(hash, word);
    }
    for (word = size; size; size--)
        word = word << 8 | *bytes++;
    return hash_word(hash, word);
}

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }

#endif
