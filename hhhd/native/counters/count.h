/* Adds records to the leaves of a table. */
#ifndef HHHD_COUNT_H
#define HHHD_COUNT_H

#include "counters/layout.h"
#include "record.h"

#define LANES 8  /* searches that run side by side, so that none waits for its own loads */
#define RUN 256  /* records that go through each stage together */

struct scope {
    struct table table;
    bool by_source;
};

/* Copies a table that scopes.py made. Call free_table() even if it fails. */
static inline bool load_scope(struct scope *scope, bool by_source, const void *segments,
                              size_t size, size_t ipv4)
{
    size_t count = size / sizeof(struct segment);
    if (ipv4 < 1 || ipv4 >= count || count > MAX_SEGMENTS || !allocate_table(&scope->table, count))
        return false;
    scope->by_source = by_source;
    scope->table.ipv4 = ipv4;
    scope->table.count = count;
    memcpy(scope->table.segments, segments, count * sizeof(struct segment));
    pack_ipv4_firsts(&scope->table);
    return true;
}

INLINE struct address counted_address(const struct scope *scope, const struct record *record)
{
    return address_from(scope->by_source ? record->src : record->dst);
}

INLINE uint32_t find_leaf(const struct table *table, int version, struct address address)
{
    uint32_t first = version == 4 ? 0 : table->ipv4;
    uint32_t count = version == 4 ? table->ipv4 : table->count - table->ipv4;
    return leaf_in(&table->segments[find_segment(table->segments, first, count, address)], address);
}

/* find_leaf() for IPv4 addresses in bulk. Both arrays are padded to a multiple of LANES. */
static inline void find_ipv4_leaves(const struct table *table, const uint32_t *addresses,
                                    uint32_t *leaves, size_t count)
{
    const uint32_t *firsts = table->ipv4_firsts;
    for (size_t done = 0; done < count; done += LANES, addresses += LANES, leaves += LANES) {
        const uint32_t *found[LANES];
        for (int lane = 0; lane < LANES; lane++)
            found[lane] = firsts;
        for (size_t left = table->ipv4, half; (half = left / 2); left -= half)
            for (int lane = 0; lane < LANES; lane++)
                found[lane] =
                    found[lane][half] <= addresses[lane] ? found[lane] + half : found[lane];
        for (int lane = 0; lane < LANES; lane++) {
            const struct segment *segment = &table->segments[found[lane] - firsts];
            leaves[lane] =
                segment->base + (addresses[lane] >> (segment->shift & 31) & segment->mask);
        }
    }
}

INLINE void add_to(struct count *count, const struct record *record)
{
    count->packets += record->packets;
    count->bytes += record->bytes;
}

static inline void count_run(const struct scope *scope, const struct table *table,
                             struct count *counts, const struct record *records, size_t count)
{
    uint32_t addresses[RUN + LANES], leaves[RUN + LANES];
    uint8_t ipv4[RUN], ipv6[RUN];
    size_t ipv4s = 0, ipv6s = 0;
    for (size_t i = 0; i < count; i++) { /* no branch, since the families mix at random */
        PREFETCH(&records[i], 24 * sizeof *records);
        bool is_ipv4 = records[i].version == 4;
        addresses[ipv4s] = counted_address(scope, &records[i]).high >> 32;
        ipv4[ipv4s] = ipv6[ipv6s] = i;
        ipv4s += is_ipv4;
        ipv6s += !is_ipv4;
    }
    memset(addresses + ipv4s, 0, LANES * sizeof *addresses);

    if (scope->table.ipv4 > 1 || !scope->table.segments[0].base) {
        size_t kept = 0;
        find_ipv4_leaves(&scope->table, addresses, leaves, ipv4s);
        for (size_t i = 0; i < ipv4s; i++) {
            addresses[kept] = addresses[i];
            ipv4[kept] = ipv4[i];
            kept += leaves[i] != 0;
        }
        ipv4s = kept;
    }
    find_ipv4_leaves(table, addresses, leaves, ipv4s);
    for (size_t i = 0; i < ipv4s; i++)
        add_to(&counts[leaves[i]], &records[ipv4[i]]);

    for (size_t i = 0; i < ipv6s; i++) {
        struct address address = counted_address(scope, &records[ipv6[i]]);
        if (find_leaf(&scope->table, 6, address))
            add_to(&counts[find_leaf(table, 6, address)], &records[ipv6[i]]);
    }
}

static inline void count_records(const struct scope *scope, const struct table *table,
                                 struct count *counts, const struct record *records, size_t count)
{
    for (size_t done = 0; done < count; done += RUN)
        count_run(scope, table, counts, records + done, count - done < RUN ? count - done : RUN);
}

#endif
