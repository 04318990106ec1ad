/* Counts an interval of only a few records straight into the cells, with no table of leaves. */
#ifndef HHHD_SPARSE_H
#define HHHD_SPARSE_H

#include "counters/layout.h"

#define SPARSE_RECORDS 96 /* sorting more than these costs as much as a pass over the leaves */

struct sparse_record {
    struct address address;
    struct count count;
    uint8_t version;
};

/* In the order of compare_blocks(). */
struct sparse {
    size_t count;
    struct sparse_record records[SPARSE_RECORDS];
};

INLINE bool precedes(const struct sparse_record *record, uint8_t version, struct address address)
{
    return record->version != version ? record->version < version
                                      : is_before(record->address, address);
}

/* There must be room. */
static inline void insert_sparse(struct sparse *sparse, struct sparse_record record)
{
    size_t at = sparse->count++;
    for (; at && precedes(&record, sparse->records[at - 1].version, sparse->records[at - 1].address);
         at--)
        sparse->records[at] = sparse->records[at - 1];
    sparse->records[at] = record;
}

/* Adds to the cells of sorted blocks, and gives the total. */
static inline struct count sum_sparse(const struct sparse *sparse, const struct block *blocks,
                                      size_t count, uint64_t *packets, uint64_t *bytes)
{
    const struct sparse_record *next = sparse->records, *end = next + sparse->count;
    struct count total = {0, 0};
    for (const struct sparse_record *record = next; record < end; record++)
        total = (struct count){total.packets + record->count.packets,
                               total.bytes + record->count.bytes};
    for (const struct block *block = blocks; block < blocks + count && next < end; block++) {
        while (next < end && precedes(next, block->version, block->first))
            next++;
        struct address last = last_address(block->first, block->length);
        struct segment cells = {.base = block->slot,
                                .shift = (128 - block->length - block->bits) & 127,
                                .mask = (1u << block->bits) - 1};
        for (const struct sparse_record *record = next;
             record < end && record->version == block->version && !is_before(last, record->address);
             record++) {
            packets[leaf_in(&cells, record->address)] += record->count.packets;
            bytes[leaf_in(&cells, record->address)] += record->count.bytes;
        }
    }
    return total;
}

#endif
