/* The lookup table behind counters and scopes: flat and free of pointers, so that eBPF can search
 * a copy of it.
 *
 * Each family's address space is cut into segments, sorted by their first address, IPv4 before
 * IPv6. A segment has up to 256 leaves, in address order, and every address falls in just one.
 * Addresses are aligned to the left of 128 bits, so IPv4 fills the top half of `high`.
 */
#ifndef HHHD_SEGMENTS_H
#define HHHD_SEGMENTS_H

#include "packet/dissect.h"

#define MAX_SEARCH_STEPS 20
#define MAX_SEGMENTS (1u << MAX_SEARCH_STEPS)

struct address {
    uint64_t high, low;
};

struct count {
    uint64_t packets, bytes;
};

/* What one CPU or thread has counted for one detector. */
struct lane {
    uint64_t is_used;
    uint64_t unjudged; /* packets that may or may not have been of the class */
    struct count leaves[];
};

#define LANE_BYTES(leaves) (sizeof(struct lane) + (leaves) * sizeof(struct count))

struct segment {
    struct address first;
    uint32_t base; /* leaf = base + (address >> shift & mask), modulo 2**32 */
    uint8_t shift;
    uint8_t mask;
    uint8_t unused[2];
};

INLINE struct address address_from(const uint8_t bytes[16])
{
    struct address address;
    __builtin_memcpy(&address, bytes, 16);
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    address.high = __builtin_bswap64(address.high);
    address.low = __builtin_bswap64(address.low);
#endif
    return address;
}

INLINE bool is_before(struct address a, struct address b)
{
    return (a.high < b.high) | ((a.high == b.high) & (a.low < b.low));
}

INLINE uint32_t leaf_in(const struct segment *segment, struct address address)
{
    uint32_t shift = segment->shift & 63;
    uint64_t bits = segment->shift & 64 ? address.high >> shift
                                        : address.low >> shift | address.high << 1 << (63 - shift);
    return segment->base + (bits & segment->mask);
}

/* The segment that holds `address`, among the `count` that start at index `first`. */
INLINE uint32_t find_segment(const struct segment *table, uint32_t first, uint32_t count,
                             struct address address)
{
    for (uint32_t half; (half = count / 2); count -= half)
        first += half & -(uint32_t)!is_before(address, table[first + half].first);
    return first;
}

#endif
