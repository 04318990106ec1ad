/* Which rows of a batch a detector counts. */
#ifndef HHHD_SCOPE_H
#define HHHD_SCOPE_H

#include "counters/layout.h"
#include "packet/classify.h"
#include "record.h"

struct scope {
    struct table networks; /* leaf 1 is inside */
    enum side side;
    struct classifier *classifier; /* NULL counts every class */
    size_t pages;
};

/* Copies tables that scopes.py made. Call free_scope() even if it fails. */
static inline bool load_scope(struct scope *scope, bool by_source, const void *segments,
                              size_t size, size_t ipv4, const void *classes, size_t classes_size)
{
    *scope = (struct scope){.side = by_source ? SOURCE : DESTINATION};
    size_t count = size / sizeof(struct segment);
    if (ipv4 < 1 || ipv4 >= count || count > MAX_SEGMENTS ||
        !allocate_table(&scope->networks, count))
        return false;
    scope->networks.ipv4 = ipv4;
    scope->networks.count = count;
    memcpy(scope->networks.segments, segments, count * sizeof(struct segment));
    pack_ipv4_firsts(&scope->networks);
    if (!classes_size)
        return true;
    if (classes_size < sizeof(struct classifier) || !(scope->classifier = malloc(classes_size)))
        return false;
    memcpy(scope->classifier, classes, classes_size);
    scope->pages = (classes_size - sizeof(struct classifier)) / sizeof(page);
    return true;
}

static inline void free_scope(struct scope *scope)
{
    free_table(&scope->networks);
    free(scope->classifier);
}

INLINE uint32_t ipv4_in(const struct batch *batch, size_t row, enum side side)
{
    const uint8_t *bytes = batch->ipv4[side][row];
    return be16(bytes) << 16 | be16(bytes + 2);
}

INLINE struct address counted_address(const struct scope *scope, const struct batch *batch,
                                      size_t row)
{
    if (batch->versions[row] == 4)
        return (struct address){(uint64_t)ipv4_in(batch, row, scope->side) << 32, 0};
    return address_from(batch->ipv6[scope->side][row]);
}

INLINE uint32_t find_leaf(const struct table *table, int version, struct address address)
{
    uint32_t first = version == 4 ? 0 : table->ipv4;
    uint32_t count = version == 4 ? table->ipv4 : table->count - table->ipv4;
    return leaf_in(&table->segments[find_segment(table->segments, first, count, address)], address);
}

INLINE bool is_in_networks(const struct scope *scope, const struct batch *batch, size_t row)
{
    return find_leaf(&scope->networks, batch->versions[row], counted_address(scope, batch, row));
}

/* If a row lacks a field that the class asks about, its packets are added to `unjudged`. */
INLINE bool is_in_class(const struct scope *scope, const struct batch *batch, size_t row,
                        uint64_t *unjudged)
{
    if (!scope->classifier)
        return true;
    struct terms terms;
    classify(scope->classifier, scope->pages, &batch->fields[row], &terms);
    if (__builtin_expect(terms.met != terms.possible, false) && !terms.met &&
        is_in_networks(scope, batch, row))
        *unjudged += batch->packets[row];
    return terms.met;
}

#endif
