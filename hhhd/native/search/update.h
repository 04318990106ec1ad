/* Takes one interval's counts to every prefix that has counters. */
#ifndef HHHD_SEARCH_UPDATE_H
#define HHHD_SEARCH_UPDATE_H

#include "demand.h"
#include "halves.h"

#define GROUP_BITS 4 /* Most cells are empty, so they are summed and skipped in groups. */
#define GROUP (1 << GROUP_BITS)
#define MAX_SIGNALS 64 /* of each kind in one interval, which bounds the work of Python */

/* The nodes that Python should look at. */
struct signals {
    struct {
        uint32_t lease, node;
    } nodes[MAX_SIGNALS];
    uint32_t count;
};

struct search {
    struct sample sample;
    struct standard standards[2][2]; /* by whether it is IPv6, and whether it is for a host */
    double first_level;              /* A walk first asks about a prefix at this level. */
    struct lease *numbered;
    struct leases leases;

    /* Python reads these arrays. */
    uint64_t *totals[2];   /* for each cell, since its block was placed */
    uint64_t (*meters)[4]; /* for each pin: packets and bytes, whole and residual */
    struct usage *usage;   /* for each block */

    /* These describe the lease at hand. */
    const uint64_t *cells[2];
    uint64_t sums[2][MAX_CELLS / GROUP + 1]; /* of its cells before each group */
    bool has_promise, has_descended;
    double at_stake; /* This is the largest residual of a promising node with no such half. */

    struct signals crossed, carpets;
    struct requests requests;
};

static inline void add_signal(struct signals *signals, uint32_t lease, uint32_t node)
{
    if (signals->count < MAX_SIGNALS) {
        signals->nodes[signals->count].lease = lease;
        signals->nodes[signals->count++].node = node;
    }
}

/* Counters that were read a moment apart may disagree. */
static inline uint64_t less(uint64_t whole, uint64_t part)
{
    return whole > part ? whole - part : 0;
}

static inline uint64_t less_targets(const struct search *search, uint64_t count, struct range range,
                                    int measure)
{
    const struct position *order = search->leases.order;
    return less(count, order[range.first].targets[measure] - order[range.beyond].targets[measure]);
}

static inline uint64_t less_claimed(const struct search *search, uint64_t count, struct range range)
{
    const struct position *order = search->leases.order;
    return less(count, order[range.first].claimed - order[range.beyond].claimed);
}

static inline uint64_t sum_of(const uint64_t *cells, uint32_t count)
{
    uint64_t sum = 0;
    for (uint32_t cell = 0; cell < count; cell++)
        sum += cells[cell];
    return sum;
}

static inline uint64_t count_of(const struct search *search, const struct lease *block,
                                uint32_t node, int depth, int measure)
{
    int shift = block->bits - depth;
    uint32_t cell = (node << shift) - block->cells, beyond = cell + (1 << shift);
    if (shift < GROUP_BITS)
        return sum_of(search->cells[measure] + cell, 1 << shift);
    return search->sums[measure][beyond / GROUP] - search->sums[measure][cell / GROUP];
}

static inline const struct standard *standard_of(const struct search *search,
                                                 const struct lease *block, int depth)
{
    return &search->standards[block->prefix.version == 6][depth == host_bits(&block->prefix)];
}

/* Gives the block that begins at a cell, if there is one among the leases in the cell. */
static inline const struct subtree *block_under(const struct search *search, struct range range,
                                                int length)
{
    if (range.first == range.beyond)
        return NULL;
    const struct lease *lease = search->leases.order[range.first].lease;
    return lease->prefix.length == length ? lease->subtree : NULL;
}

/* Follows a cell that is wider than a host. Gives whether there is promise in it. */
static inline bool follow_cell(struct search *search, const struct lease *block, uint32_t index,
                               struct range range, uint64_t count, uint64_t residual)
{
    const struct sample *sample = &search->sample;
    struct demand *demand = &block->subtree->nodes[index].demand;
    double lowest = block->subtree->heads[index].lowest;
    /* A cell with a block is followed too, or it would seem to surge when that is taken away. */
    double surge = surge_of(sample, block, demand, residual, lowest);
    const struct subtree *below = block_under(search, range, block->prefix.length + block->bits);
    if (below || lowest == INFINITY) {
        demand->backlog = 0;
        return below && below->heads[1].awake && below->heads[1].promising;
    }
    struct request request = {block - search->numbered, index, .priority = 1};
    uint64_t unclaimed = less_claimed(search, count, range);
    if (needs_block(sample, block, demand, &request, surge, unclaimed, lowest)) {
        search->has_descended |= request.urgency == DESCENT;
        add_request(&search->requests, request);
    }
    return demand->backlog > 1;
}

/* Adds the sample to a node's own test and to the bets against its halves. */
static inline void test_node(struct search *search, const struct lease *block, uint32_t index,
                             int depth, struct range range, struct window *counted)
{
    const struct sample *sample = &search->sample;
    struct subtree *tree = block->subtree;
    struct test *test = &tree->nodes[index].test;
    /* The sample that begins a run was picked for being heavy, so it says nothing of the halves. */
    if (!test->running && !test->proved)
        begin_half_bets(test, search->first_level);
    else if (depth < block->bits)
        for (uint32_t side = 0, half = 2 * index; side < 2; side++, half++)
            if (tree->heads[half].own < INFINITY)
                bet_against_half(sample, test->below[side], counted->halves[side],
                                 tree->heads[half].own);

    int other = !sample->measure;
    counted->whole[other] = count_of(search, block, index, depth, other);
    counted->residual[other] = less_targets(search, counted->whole[other], range, other);
    add_sample(sample, standard_of(search, block, depth), tree->heads[index].own, test, counted);
}

/* Calls a walk to a proved node, or drops a proof that can no longer lead to a target. */
static inline void review_proof(struct search *search, const struct lease *block, uint32_t index,
                                int depth, bool has_awake_half)
{
    const struct sample *sample = &search->sample;
    struct subtree *tree = block->subtree;
    struct test *test = &tree->nodes[index].test;
    uint32_t number = block - search->numbered;
    bool is_host = depth == host_bits(&block->prefix);
    if (depth == block->bits && !is_host) {
        /* The block below tests the same prefix, and it has the halves. */
        test->proved = test->running;
    } else if (is_host || is_level_crossed(sample, tree, index)) {
        add_signal(&search->crossed, number, index);
    } else if (may_be_carpet(sample, test, tree->heads[index].own)) {
        add_signal(&search->carpets, number, index);
    } else if (!test->running && !has_awake_half) {
        /* The burst is over. If it was in one half, the whole is not to be blamed for it. */
        test->proved =
            !stands_out(sample, tree, 2 * index) && !stands_out(sample, tree, 2 * index + 1);
    }
}

/* Updates a node's halves and then the node. A half that has no state, and too little traffic to
 * gain any, is skipped. `count` is in the measure of the threshold. */
static void visit(struct search *search, const struct lease *block, uint32_t index, int depth,
                  struct range range, uint64_t count)
{
    const struct sample *sample = &search->sample;
    struct subtree *tree = block->subtree;
    struct head *head = &tree->heads[index];
    struct node *node = &tree->nodes[index];
    struct test *test = &node->test;
    int measure = sample->measure;
    bool awake = false, promising = false;
    uint64_t residual = less_targets(search, count, range, measure), in_halves[2] = {0, 0};
    /* The nodes outgrow the cache, and this one is not read until its halves are done. */
    for (size_t line = 0; line < offsetof(struct node, demand); line += 64)
        __builtin_prefetch((const char *)node + line);

    if (depth < block->bits) {
        struct range halves[2];
        split(search->leases.order, range, block->prefix.length + depth, halves);
        uint64_t left = count ? count_of(search, block, 2 * index, depth + 1, measure) : 0;
        for (uint32_t side = 0, half = 2 * index; side < 2; side++, half++) {
            uint64_t part = side ? count - left : left;
            in_halves[side] = less_targets(search, part, halves[side], measure);
            const struct head *below = &tree->heads[half];
            if (below->awake || (part && part > below->lowest * sample->exposure))
                visit(search, block, half, depth + 1, halves[side], part);
            awake |= below->awake;
            promising |= below->awake && below->promising;
        }
    } else if (depth < host_bits(&block->prefix)) {
        promising = follow_cell(search, block, index, range, count, residual);
        awake = node->demand.backlog > 0;
    }

    if (head->own < INFINITY) {
        if (test->running || test->proved || residual > head->own * sample->exposure) {
            struct window counted = {sample->start, sample->end, .exposure = sample->exposure,
                                     .halves = {in_halves[0], in_halves[1]}};
            counted.whole[measure] = count, counted.residual[measure] = residual;
            test_node(search, block, index, depth, range, &counted);
        }
        if (!promising && is_promising(sample, test))
            search->at_stake = larger(search->at_stake, residual);
        promising = is_promising(sample, test);
        search->has_promise |= promising;
    }
    if (test->proved)
        review_proof(search, block, index, depth, awake);
    head->promising = promising;
    head->visited = true;
    head->awake = awake || promising || test->running || test->proved;
}

/* Adds a block's cells to its totals, and sums them in groups of `size`. */
static inline void read_groups(struct search *search, const struct lease *block, uint32_t size)
{
    for (uint32_t group = 0, first = 0; first < block->cells; group++, first += size) {
        uint64_t sums[2] = {sum_of(search->cells[PACKETS] + first, size), 0};
        if (sums[PACKETS] || search->sample.measure == BYTES) {
            sums[BYTES] = sum_of(search->cells[BYTES] + first, size);
            for (int each = PACKETS; each <= BYTES; each++) {
                uint64_t *restrict totals = search->totals[each] + block->first + first;
                const uint64_t *restrict cells = search->cells[each] + first;
                for (uint32_t cell = 0; cell < size; cell++)
                    totals[cell] += cells[cell];
            }
        }
        for (int each = PACKETS; each <= BYTES; each++)
            search->sums[each][group + 1] = search->sums[each][group] + sums[each];
    }
}

static inline bool is_empty(const struct search *search, const struct lease *block)
{
    static const uint64_t nothing[MAX_CELLS];
    size_t size = block->cells * sizeof *nothing;
    return !memcmp(search->cells[PACKETS], nothing, size) &&
           (search->sample.measure == PACKETS || !memcmp(search->cells[BYTES], nothing, size));
}

static inline void update_block(struct search *search, struct position *at, struct range inside)
{
    const struct sample *sample = &search->sample;
    struct lease *block = at->lease;
    if (is_empty(search, block))
        memset(search->sums, 0, sizeof search->sums);
    else if (block->cells >= GROUP)
        read_groups(search, block, GROUP); /* A constant size takes only a few instructions. */
    else
        read_groups(search, block, block->cells);
    uint64_t count = count_of(search, block, 1, 0, sample->measure);
    search->has_promise = search->has_descended = false;
    search->at_stake = 0;
    if (block->subtree->heads[1].awake || count > block->lowest * sample->exposure)
        visit(search, block, 1, 0, inside, count);
    block->is_new = false;
    block->is_descending &= !search->has_descended;
    if (search->has_promise)
        block->promising_at = sample->clock;
    at->claimed += note_usage(sample, block, &search->usage[block - search->numbered],
                              less_claimed(search, count, inside), search->at_stake);
}

static inline void update_pin(struct search *search, struct position *at, struct range inside)
{
    const struct sample *sample = &search->sample;
    struct lease *pin = at->lease;
    uint32_t number = pin - search->numbered;
    uint64_t whole[2], residual[2];
    for (int each = PACKETS; each <= BYTES; each++) {
        whole[each] = sum_of(search->cells[each], pin->cells);
        residual[each] = less_targets(search, whole[each], inside, each);
        search->meters[number][each] += whole[each];
        search->meters[number][2 + each] += residual[each];
    }
    if (!pin->is_target)
        return;
    uint64_t unclaimed = less_claimed(search, whole[sample->measure], inside);
    at->targets[PACKETS] += residual[PACKETS], at->targets[BYTES] += residual[BYTES];
    at->claimed += unclaimed;
    if (!host_bits(&pin->prefix) || pin->lowest == INFINITY)
        return;
    /* A wide target may come to hold a narrower one, which takes a block to find. */
    if (at->has_counted_halves)
        pin->demand.backlog = unclaimed = 0;
    struct request request = {number, 1, .priority = sample->tuning.target_priority};
    double surge = surge_of(sample, pin, &pin->demand, residual[sample->measure], pin->lowest);
    if (needs_block(sample, pin, &pin->demand, &request, surge, unclaimed, pin->lowest))
        add_request(&search->requests, request);
}

/* Inner leases come first, since their counts are taken off those around them. */
static inline void update(struct search *search, const uint64_t *cells, size_t size)
{
    if (!search->leases.linked)
        link_leases(&search->leases);
    search->crossed.count = search->carpets.count = search->requests.count = 0;
    for (uint32_t index = search->leases.count; index--;) {
        struct position *at = &search->leases.order[index];
        const struct lease *lease = at->lease;
        memcpy(at->targets, at[1].targets, sizeof at->targets);
        at->claimed = at[1].claimed;
        if (lease->first + lease->cells > size)
            continue;
        search->cells[PACKETS] = cells + lease->first;
        search->cells[BYTES] = cells + size + lease->first;
        struct range inside = {index + 1, at->beyond};
        if (lease->subtree)
            update_block(search, at, inside);
        else
            update_pin(search, at, inside);
    }
}

#endif
