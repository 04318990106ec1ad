/* Adds the rows of a batch to the leaves of a table. */
#ifndef HHHD_COUNT_H
#define HHHD_COUNT_H

#include "counters/scope.h"

#define ABREAST 8 /* This many searches run side by side, so that none waits for its loads. */
#define RUN 256 /* This many rows go through each step together. */

/* find_leaf() for IPv4 addresses in bulk. Both arrays are padded to a multiple of ABREAST. */
static inline void find_ipv4_leaves(const struct table *table, const uint32_t *addresses,
                                    uint32_t *leaves, size_t count)
{
    const uint32_t *firsts = table->ipv4_firsts;
    for (size_t done = 0; done < count; done += ABREAST, addresses += ABREAST, leaves += ABREAST) {
        const uint32_t *found[ABREAST];
        for (int i = 0; i < ABREAST; i++)
            found[i] = firsts;
        for (size_t left = table->ipv4, half; (half = left / 2); left -= half)
            for (int i = 0; i < ABREAST; i++)
                found[i] = found[i][half] <= addresses[i] ? found[i] + half : found[i];
        for (int i = 0; i < ABREAST; i++) {
            const struct segment *segment = &table->segments[found[i] - firsts];
            leaves[i] = segment->base + (addresses[i] >> (segment->shift & 31) & segment->mask);
        }
    }
}

INLINE void add_to(struct count *count, const struct batch *batch, size_t row)
{
    count->packets += batch->packets[row];
    count->bytes += batch->bytes[row];
}

static inline void count_run(const struct scope *scope, const struct table *table,
                             struct lane *lane, const struct batch *shared, size_t start,
                             size_t count)
{
    const struct batch columns = *shared, *batch = &columns; /* No store can alias a local copy. */
    uint32_t addresses[RUN + ABREAST], leaves[RUN + ABREAST];
    uint16_t ipv4[RUN], ipv6[RUN];
    size_t ipv4s = 0, ipv6s = 0;
    /* There is no branch, since families and classes mix at random. */
    for (size_t i = 0; i < count; i++) {
        bool is_ipv4 = batch->versions[start + i] == 4;
        bool is_counted = is_in_class(scope, batch, start + i, &lane->unjudged);
        addresses[ipv4s] = ipv4_in(shared, start + i, scope->side);
        ipv4[ipv4s] = ipv6[ipv6s] = i;
        ipv4s += is_counted & is_ipv4;
        ipv6s += is_counted & !is_ipv4;
    }
    memset(addresses + ipv4s, 0, ABREAST * sizeof *addresses);
    /* Another core has written these columns, so they are fetched while the searches run. */
    for (size_t i = 0; i < ipv6s; i++)
        __builtin_prefetch(shared->ipv6[scope->side][start + ipv6[i]]);
    for (size_t i = 0; i < count; i += 8) {
        __builtin_prefetch(&batch->packets[start + i]);
        __builtin_prefetch(&batch->bytes[start + i]);
        PREFETCH(shared->ipv4[scope->side][start + i], RUN * 4);
        PREFETCH(&batch->versions[start + i], RUN);
    }

    if (scope->networks.ipv4 > 1 || !scope->networks.segments[0].base) {
        size_t kept = 0;
        find_ipv4_leaves(&scope->networks, addresses, leaves, ipv4s);
        for (size_t i = 0; i < ipv4s; i++) {
            addresses[kept] = addresses[i];
            ipv4[kept] = ipv4[i];
            kept += leaves[i] != 0;
        }
        ipv4s = kept;
    }
    find_ipv4_leaves(table, addresses, leaves, ipv4s);
    for (size_t i = 0; i < ipv4s; i++)
        add_to(&lane->leaves[leaves[i]], batch, start + ipv4[i]);

    for (size_t i = 0; i < ipv6s; i++) {
        struct address address = address_from(shared->ipv6[scope->side][start + ipv6[i]]);
        if (find_leaf(&scope->networks, 6, address))
            add_to(&lane->leaves[find_leaf(table, 6, address)], batch, start + ipv6[i]);
    }
    lane->is_used |= ipv4s + ipv6s;
}

static inline void count_rows(const struct scope *scope, const struct table *table,
                              struct lane *lane, const struct batch *batch, size_t done)
{
    for (; done < batch->count; done += RUN)
        count_run(scope, table, lane, batch, done,
                  batch->count - done < RUN ? batch->count - done : RUN);
}

#endif
