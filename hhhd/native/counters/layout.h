/* Turns blocks of counters into a table of segments, and the counts of its leaves back into cells.
 *
 * Blocks may overlap, yet a packet increments just one leaf: that of the finest block around its
 * address. Leaves lie in address order, so every cell of every block is a run of leaves, and its
 * count is the difference of two running totals.
 */
#ifndef HHHD_LAYOUT_H
#define HHHD_LAYOUT_H

#include <stdlib.h>

#include "counters/segments.h"

#define MAX_BLOCK_BITS 8
#define MAX_BLOCKS (MAX_SEGMENTS / 2 - 1)

struct block {
    struct address first;
    const void *identity; /* the caller's, to know the block again */
    uint32_t slot;
    uint32_t first_segment, last_segment; /* filled in by lay_out() */
    uint8_t version, length, bits;
};

struct table {
    struct segment *segments;
    uint32_t *ipv4_firsts; /* the IPv4 segments' first addresses again, packed to stay in cache */
    uint32_t ipv4, count, leaves;
};

static inline bool allocate_table(struct table *table, size_t segments)
{
    table->segments = malloc(segments * sizeof *table->segments);
    table->ipv4_firsts = malloc(segments * sizeof *table->ipv4_firsts);
    return table->segments && table->ipv4_firsts;
}

static inline void free_table(struct table *table)
{
    free(table->segments);
    free(table->ipv4_firsts);
}

static inline int compare_blocks(const void *left, const void *right)
{
    const struct block *a = left, *b = right;
    if (a->version != b->version)
        return a->version - b->version;
    if (a->first.high != b->first.high || a->first.low != b->first.low)
        return is_before(a->first, b->first) ? -1 : 1;
    return a->length - b->length;
}

INLINE struct address shifted_left(uint64_t value, uint32_t shift)
{
    if (shift >= 64)
        return (struct address){shift < 128 ? value << (shift - 64) : 0, 0};
    return (struct address){value >> 1 >> (63 - shift), value << shift};
}

INLINE struct address last_address(struct address first, uint32_t length)
{
    if (length >= 64)
        return (struct address){first.high,
                                first.low | (length < 128 ? ~0ull >> (length - 64) : 0)};
    return (struct address){first.high | ~0ull >> length, ~0ull};
}

/* The blocks around the sweep's position, outermost first. Blocks on one prefix share a level. */
struct sweep {
    struct table *table;
    struct address next; /* the first address that has no segment yet */
    bool finished;       /* the family's last address has one */
    int depth;
    struct level {
        struct address last;
        struct block *blocks, *end;
        int length, finest; /* of the prefix, and of the finest cells here or further out */
        uint8_t mask;
    } levels[130];
};

/* Gives the addresses up to `last` a segment, as fine as the innermost level needs. */
INLINE void cover_up_to(struct sweep *sweep, struct address last)
{
    if (sweep->finished || is_before(last, sweep->next))
        return;
    struct table *table = sweep->table;
    const struct level *level = &sweep->levels[sweep->depth];
    struct segment segment = {sweep->next, 0, (128 - level->finest) & 127, level->mask, {0}};
    segment.base = table->leaves - leaf_in(&segment, sweep->next);
    table->leaves = leaf_in(&segment, last) + 1;
    table->segments[table->count++] = segment;
    sweep->next = (struct address){last.high + !~last.low, last.low + 1};
    sweep->finished = !(sweep->next.high | sweep->next.low);
}

INLINE void leave_level(struct sweep *sweep)
{
    const struct level *level = &sweep->levels[sweep->depth];
    cover_up_to(sweep, level->last);
    for (struct block *block = level->blocks; block < level->end; block++)
        block->last_segment = sweep->table->count - 1;
    sweep->depth--;
}

INLINE void enter_block(struct sweep *sweep, struct block *block)
{
    struct address first = block->first;
    while (is_before(sweep->levels[sweep->depth].last, first))
        leave_level(sweep);
    if (first.high | first.low)
        cover_up_to(sweep, (struct address){first.high - !first.low, first.low - 1});
    struct level *level = &sweep->levels[sweep->depth];
    if (level->length != block->length) {
        level[1] = (struct level){last_address(first, block->length), block, block, block->length,
                                  level->finest, level->mask};
        level = &sweep->levels[++sweep->depth];
    }
    level->end = block + 1;
    if (block->length + block->bits > level->finest) {
        level->finest = block->length + block->bits;
        level->mask = (1u << block->bits) - 1;
    }
    block->first_segment = sweep->table->count;
}

static inline void pack_ipv4_firsts(struct table *table)
{
    for (uint32_t i = 0; i < table->ipv4; i++)
        table->ipv4_firsts[i] = table->segments[i].first.high >> 32;
}

/* Fills `table`, which has room for 2 * count + 2 segments, from blocks in sorted order. */
static inline void lay_out(struct table *table, struct block *blocks, uint32_t count)
{
    struct sweep sweep;
    uint32_t next = 0;
    table->count = table->leaves = 0;
    for (int version = 4; version <= 6; version += 2) {
        sweep.table = table;
        sweep.next = (struct address){0, 0};
        sweep.finished = false;
        sweep.depth = 0;
        sweep.levels[0] = (struct level){.last = {~0ull, ~0ull}, .length = -1};
        while (next < count && blocks[next].version == version)
            enter_block(&sweep, &blocks[next++]);
        while (sweep.depth >= 0)
            leave_level(&sweep);
        if (version == 4)
            table->ipv4 = table->count;
    }
    pack_ipv4_firsts(table);
}

INLINE uint32_t first_leaf(const struct table *table, uint32_t segment)
{
    if (segment == table->count)
        return table->leaves;
    return leaf_in(&table->segments[segment], table->segments[segment].first);
}

/* Replaces each leaf's count, and a spare after them, by the total of the leaves before it. */
static inline struct count accumulate(struct count *counts, uint32_t leaves)
{
    struct count total = {0, 0};
    for (uint32_t leaf = 0; leaf < leaves; leaf++) {
        struct count own = counts[leaf];
        counts[leaf] = total;
        total = (struct count){total.packets + own.packets, total.bytes + own.bytes};
    }
    return counts[leaves] = total;
}

/* Writes one block's cells, from what accumulate() left in `before`. */
static inline void sum_block(const struct table *table, const struct block *block,
                             const struct count *before, uint64_t *packets, uint64_t *bytes)
{
    uint32_t cells = 1u << block->bits, shift = 128 - block->length - block->bits;
    uint32_t segment = block->first_segment, last = block->last_segment;
    uint32_t from = first_leaf(table, segment), end = first_leaf(table, last + 1);
    bool is_undivided = segment == last && end - from == cells;
    for (uint32_t cell = 0; cell < cells; cell++) {
        uint32_t to = is_undivided ? from + 1 : end;
        if (!is_undivided && cell + 1 < cells) {
            struct address edge = shifted_left(cell + 1, shift);
            edge = (struct address){edge.high | block->first.high, edge.low | block->first.low};
            if (segment < last && !is_before(edge, table->segments[segment + 1].first))
                segment = find_segment(table->segments, segment + 1, last - segment, edge);
            to = leaf_in(&table->segments[segment], edge);
        }
        packets[block->slot + cell] = before[to].packets - before[from].packets;
        bytes[block->slot + cell] = before[to].bytes - before[from].bytes;
        from = to;
    }
}

#endif
