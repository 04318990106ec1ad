/* Counts an interval of only a few records straight into the cells, with no table of leaves. */
#ifndef HHHD_SPARSE_H
#define HHHD_SPARSE_H

#include "counters/layout.h"

#define SPARSE_ADDRESSES 128 /* Sorting more than this costs as much as a pass over the leaves. */
#define SPARSE_ROWS 512 /* So does looking through more rows than this. */
#define NOTED_CELLS 1024

/* Two rows of cells, and which of them may not be zero. */
struct cells {
    uint64_t *packets, *bytes;
    size_t size, used; /* Once `used` passes NOTED_CELLS, any cell may be nonzero. */
    uint32_t noted[NOTED_CELLS];
};

static inline void clear_cells(struct cells *cells)
{
    if (cells->used > NOTED_CELLS) {
        memset(cells->packets, 0, cells->size * sizeof *cells->packets);
        memset(cells->bytes, 0, cells->size * sizeof *cells->bytes);
    } else {
        for (size_t i = 0; i < cells->used; i++)
            cells->packets[cells->noted[i]] = cells->bytes[cells->noted[i]] = 0;
    }
    cells->used = 0;
}

INLINE void add_to_cell(struct cells *cells, uint32_t cell, struct count count)
{
    cells->packets[cell] += count.packets;
    cells->bytes[cell] += count.bytes;
    cells->noted[cells->used++ % NOTED_CELLS] = cell;
}

struct sparse_record {
    struct address address;
    struct count count;
    uint8_t version;
};

/* The records are kept in the order of compare_blocks(). */
struct sparse {
    size_t count;
    struct sparse_record records[SPARSE_ADDRESSES];
};

INLINE bool precedes(const struct sparse_record *record, uint8_t version, struct address address)
{
    return record->version != version ? record->version < version
                                      : is_before(record->address, address);
}

/* Returns false if the address is new and there is no room for it. */
static inline bool add_sparse(struct sparse *sparse, struct sparse_record record)
{
    struct sparse_record *at = sparse->records, *end = at + sparse->count;
    for (size_t left = sparse->count, half; left; left = half)
        if (half = left / 2, precedes(at + half, record.version, record.address))
            at += left - half;
    if (at < end && !precedes(&record, at->version, at->address)) {
        at->count.packets += record.count.packets;
        at->count.bytes += record.count.bytes;
        return true;
    }
    if (sparse->count == SPARSE_ADDRESSES)
        return false;
    memmove(at + 1, at, (end - at) * sizeof *at);
    *at = record;
    sparse->count++;
    return true;
}

/* Adds the records to the cells of sorted blocks, and returns their total. */
static inline struct count sum_sparse(const struct sparse *sparse, const struct block *blocks,
                                      size_t count, struct cells *cells)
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
        struct segment slots = {.base = block->slot,
                                .shift = (128 - block->length - block->bits) & 127,
                                .mask = (1u << block->bits) - 1};
        for (const struct sparse_record *record = next;
             record < end && record->version == block->version && !is_before(last, record->address);
             record++)
            add_to_cell(cells, leaf_in(&slots, record->address), record->count);
    }
    return total;
}

#endif
