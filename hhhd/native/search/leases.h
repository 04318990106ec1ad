/* A detector's blocks and pins, in address order.
 *
 * The nodes of a block are numbered as in a heap: 1 is its prefix, and 2n and 2n + 1 are the halves
 * of n. Those of the last level are its cells. */
#ifndef HHHD_SEARCH_LEASES_H
#define HHHD_SEARCH_LEASES_H

#include "proof.h"

#define MAX_BITS 8
#define MAX_CELLS (1 << MAX_BITS)
#define PERIODS 3 /* A surge is looked for over periods of so many lengths. */

struct prefix {
    uint64_t high, low; /* An IPv4 address fills the top of `high`. */
    int version, length;
};

/* A prefix's residual over consecutive periods of one length. */
struct period {
    struct fading peak;            /* of the periods that are over, in thresholds */
    double count, allowed, opened; /* of the latest period */
};

/* Traffic is *claimed* by the innermost target or busy block that holds it. */
struct demand {
    double backlog; /* This is the unclaimed traffic over the lowest threshold below, in steps. */
    struct period periods[PERIODS];
};

/* Python reads one of these for each block. */
struct usage {
    double busy;    /* It is above zero while the block is busy. */
    double traffic; /* This is the block's own count of late. */
};

/* This is all that is read of a quiet node, so it is kept apart from the rest. */
struct head {
    double own, lowest; /* Its threshold and the lowest at or below it. They may be infinite. */
    bool awake;         /* It or a node under it has state. */
    bool promising;     /* It, or what may be reported under it, is gathering evidence. */
    bool visited;       /* It may remember a penalty or a peak. */
};

struct node {
    struct test test;
    struct demand demand; /* of a cell */
};

struct subtree {
    struct head heads[2 * MAX_CELLS];
    struct node nodes[2 * MAX_CELLS];
};

/* A lease with a subtree is a block. One without is a pin, which counts a single prefix. */
struct lease {
    struct prefix prefix;
    uint32_t first, cells;
    int bits;
    struct subtree *subtree;
    struct demand demand;
    double lowest, since, promising_at;
    bool placed;
    bool is_target;     /* The traffic of this pin is taken off the prefixes around it. */
    bool is_new;        /* The block has not had a sample yet. */
    bool is_descending; /* None of the block's cells has asked for a block of its own yet. */
};

/* A lease comes before those inside it, so they are a range of positions. */
struct position {
    struct lease *lease;
    uint32_t beyond;              /* This is the position after the last lease inside it. */
    bool has_counted_halves;      /* A block holds its halves. */
    uint64_t targets[2], claimed; /* These are sums over this position and all after it. */
};

struct range {
    uint32_t first, beyond;
};

struct leases {
    struct position *order; /* with room for an empty one after the last */
    uint32_t count;
    bool linked;
};

static inline int bit_at(const struct prefix *prefix, int index)
{
    return (index < 64 ? prefix->high >> (63 - index) : prefix->low >> (127 - index)) & 1;
}

static inline int host_bits(const struct prefix *prefix)
{
    return (prefix->version == 4 ? 32 : 128) - prefix->length;
}

static inline bool covers(const struct prefix *outer, const struct prefix *inner)
{
    int length = outer->length;
    uint64_t high = outer->high ^ inner->high, low = outer->low ^ inner->low;
    if (outer->version != inner->version || length > inner->length)
        return false;
    return length > 64 ? !high && !(low >> (128 - length)) : !length || !(high >> (64 - length));
}

static inline bool comes_before(const struct lease *a, const struct lease *b)
{
    const struct prefix *p = &a->prefix, *q = &b->prefix;
    if (p->version != q->version)
        return p->version < q->version;
    if (p->high != q->high)
        return p->high < q->high;
    if (p->low != q->low)
        return p->low < q->low;
    if (p->length != q->length)
        return p->length < q->length;
    /* On one prefix the block comes first and the target last, so each sees what is inside it. */
    return (a->subtree ? 0 : 1 + a->is_target) < (b->subtree ? 0 : 1 + b->is_target);
}

/* A new block or target takes over traffic from the blocks around it, which may then go idle. */
static inline void insert(struct leases *leases, struct lease *lease)
{
    struct position *order = leases->order;
    uint32_t at = leases->count++;
    for (; at && comes_before(lease, order[at - 1].lease); at--)
        order[at].lease = order[at - 1].lease;
    order[at].lease = lease;
    while (at-- && (lease->subtree || lease->is_target))
        if (order[at].lease->subtree && covers(&order[at].lease->prefix, &lease->prefix))
            order[at].lease->demand.backlog = smaller(order[at].lease->demand.backlog, 1);
    lease->placed = true;
    leases->linked = false;
}

static inline void withdraw(struct leases *leases, struct lease *lease)
{
    uint32_t kept = 0;
    for (uint32_t at = 0; at < leases->count; at++)
        if (leases->order[at].lease != lease)
            leases->order[kept++].lease = leases->order[at].lease;
    leases->count = kept;
    lease->placed = leases->linked = false;
}

static inline void link_leases(struct leases *leases)
{
    struct position *order = leases->order;
    for (uint32_t at = leases->count; at--;) {
        const struct lease *lease = order[at].lease;
        uint32_t next = at + 1;
        while (next < leases->count && covers(&lease->prefix, &order[next].lease->prefix))
            next = order[next].beyond;
        order[at].beyond = next;
        order[at].has_counted_halves = false;
        for (uint32_t inner = at + 1; lease->subtree && inner < next; inner++)
            order[inner].has_counted_halves |=
                order[inner].lease->prefix.length < lease->prefix.length + lease->bits;
    }
    order[leases->count] = (struct position){0};
    leases->linked = true;
}

/* Divides the leases at or inside a prefix of `length` between its halves. */
static inline void split(const struct position *order, struct range range, int length,
                         struct range halves[2])
{
    uint32_t first = range.first;
    while (first < range.beyond && order[first].lease->prefix.length == length)
        first++;
    uint32_t low = first, high = range.beyond;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        if (bit_at(&order[middle].lease->prefix, length))
            high = middle;
        else
            low = middle + 1;
    }
    halves[0] = (struct range){first, low};
    halves[1] = (struct range){low, range.beyond};
}

/* When a target comes or goes, the evidence of the prefixes around it is about other traffic.
 * Nothing changes outside the next target around it. */
static inline void forget_around(const struct leases *leases, const struct prefix *prefix)
{
    int shortest = 0;
    for (uint32_t at = 0; at < leases->count; at++) {
        const struct lease *pin = leases->order[at].lease;
        if (pin->is_target && pin->prefix.length < prefix->length && covers(&pin->prefix, prefix))
            shortest = pin->prefix.length;
    }
    for (uint32_t at = 0; at < leases->count; at++) {
        const struct lease *block = leases->order[at].lease;
        if (!block->subtree || !covers(&block->prefix, prefix))
            continue;
        int length = block->prefix.length, last = length + block->bits;
        for (uint32_t node = 1;; node = 2 * node + bit_at(prefix, length++)) {
            if (length >= shortest)
                forget(&block->subtree->nodes[node].test);
            if (length == last || length == prefix->length)
                break;
        }
    }
}

#endif
