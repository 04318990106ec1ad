/* Builds a plan's index: a trie of 8-bit strides that takes an address to a few segments at most.
 *
 * It has a fixed number of nodes, which go to the widest spans first. What they leave is searched.
 */
#ifndef HHHD_INDEX_H
#define HHHD_INDEX_H

#include <stdlib.h>

#include "live/banks.h"

/* A lone counter makes three segments, and two steps cost no more than a node. */
#define SHORT_SPAN 3

struct stem {
    uint32_t *entry; /* that a node could replace */
    struct span span;
    uint64_t first; /* the top half of its first address */
    uint32_t depth;
};

struct stems {
    struct stem *each;
    size_t count;
};

INLINE uint32_t span_entry(struct span span)
{
    return span.first << SPAN_BITS | (span.count < WIDE_SPAN ? span.count : WIDE_SPAN);
}

static inline void fill_node(uint32_t *node, const struct segment *segments, struct stem stem,
                             struct stems *stems)
{
    uint32_t shift = 56 - 8 * stem.depth, at = stem.span.first, end = at + stem.span.count;
    for (uint32_t slot = 0; slot < 256;) {
        struct address first = {stem.first | (uint64_t)slot << shift, 0};
        if (at + 1 < end && !is_before(first, segments[at + 1].first))
            at++;
        struct span span = {at, 1};
        while (at + 1 < end && (segments[at + 1].first.high >> shift & 255) == slot)
            at++, span.count++;
        if (span.count > SHORT_SPAN && stem.depth + 1 < INDEX_DEPTH)
            stems->each[stems->count++] =
                (struct stem){node + slot, span, first.high, stem.depth + 1};
        node[slot++] = span_entry(span);
        uint32_t next = at + 1 < end ? segments[at + 1].first.high >> shift & 255 : 256;
        for (uint32_t entry = span_entry((struct span){at, 1}); slot < next; slot++)
            node[slot] = entry;
    }
}

/* The plan must have room for the segments. Returns false if memory runs out. */
static inline bool write_table(struct plan *plan, const void *segments, uint32_t count,
                               uint32_t ipv4)
{
    memcpy(plan->segments, segments, count * sizeof(struct segment));
    plan->table[0] = (struct span){0, ipv4};
    plan->table[1] = (struct span){ipv4, count - ipv4};
    /* Stems overlap only at their ends, so there are fewer of them than segments. */
    struct stems stems = {malloc(count * sizeof(struct stem)), 0};
    if (!stems.each)
        return false;
    uint32_t nodes = 0;
    for (; nodes < 2; nodes++)
        fill_node(plan->index[nodes], plan->segments, (struct stem){.span = plan->table[nodes]},
                  &stems);
    for (; nodes < INDEX_NODES && stems.count; nodes++) {
        struct stem *widest = stems.each;
        for (struct stem *other = widest; other < stems.each + stems.count; other++)
            widest = other->span.count > widest->span.count ? other : widest;
        struct stem stem = *widest;
        *widest = stems.each[--stems.count];
        *stem.entry = nodes << SPAN_BITS;
        fill_node(plan->index[nodes], plan->segments, stem, &stems);
    }
    free(stems.each);
    return true;
}

#endif
