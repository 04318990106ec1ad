/* One interval's counts, taken to every prefix that has counters. */
#ifndef HHHD_SEARCH_UPDATE_H
#define HHHD_SEARCH_UPDATE_H

#include "leases.h"

#define GROUP_BITS 4 /* most cells are empty, so they are summed and skipped in groups */
#define GROUP (1 << GROUP_BITS)

/* These bound what Python is asked to do in one interval. The rest waits. */
#define MAX_PROOFS 64
#define MAX_DEMANDS 4
#define MAX_BACKLOG 4096 /* steps, so that a cell whose flood has ended is not visited for long */

enum reason { HEAVY, AWAITED, SURGE }; /* for a demand, by rank */

struct signal {
    uint32_t lease, node;
    double priority;
    enum reason reason;
};

struct search {
    struct sample sample;
    struct standard standards[2]; /* IPv4 and IPv6 */
    struct lease *numbered;
    struct leases leases;
    bool rationed; /* only a surge may ask for a block */

    /* Arrays that Python reads. */
    uint64_t *totals[2];   /* for each cell, since its block was placed */
    uint64_t (*meters)[4]; /* for each pin: packets and bytes, whole and residual */
    double (*usage)[2];    /* for each block: above zero if it is busy; its own count of late */

    const bool *touched; /* for each GROUP cells, whether any was counted; NULL if not known */
    bool hinted, passed_on; /* in the block at hand, a test is winning; its walk was called */
    double at_stake;        /* the largest residual of a test there that wins while no half does */
    const uint64_t *cells[2];                /* of the lease at hand */
    uint64_t sums[2][MAX_CELLS / GROUP + 1]; /* of its cells before each group */
    struct signal proofs[MAX_PROOFS], demands[MAX_DEMANDS];
    uint32_t proof_count, demand_count;
};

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

/* Keeps the most pressing demands, in order. */
static inline void add_demand(struct search *search, struct signal signal)
{
    uint32_t at = search->demand_count < MAX_DEMANDS ? search->demand_count++ : MAX_DEMANDS;
    for (; at; at--) {
        const struct signal *other = &search->demands[at - 1];
        if (other->reason != signal.reason ? other->reason > signal.reason
                                           : other->priority >= signal.priority)
            break;
        if (at < MAX_DEMANDS)
            search->demands[at] = *other;
    }
    if (at < MAX_DEMANDS)
        search->demands[at] = signal;
}

/* Takes in a prefix's residual, and gives by how many thresholds it surges, if it does. With the
 * targets inside left in, a flood that is reported already would hide the next. */
static inline double surge_of(const struct sample *sample, const struct lease *lease,
                              struct demand *demand, double residual, double threshold)
{
    const struct tuning *tuning = &sample->tuning;
    double step = step_of(sample, threshold), period = 1, surge = 0;
    for (struct level *level = demand->levels; level < demand->levels + PERIODS; level++) {
        double peak = faded(level->peak, sample->clock, period * tuning->patience);
        if (sample->clock - level->opened > period - tuning->least_cushion) {
            double last = level->count / larger(period * step, level->allowed);
            if (last > peak)
                level->peak = (struct fading){peak = last, level->opened};
            level->count = level->allowed = 0;
            level->opened = sample->clock;
        }
        level->count += residual;
        level->allowed += threshold * sample->exposure;
        double load = level->count / larger(period * step, level->allowed);
        bool has_past = sample->clock - lease->since > tuning->youth + period - 1;
        if (has_past && load - tuning->surge * peak > tuning->plainly / sqrt(period))
            surge = larger(surge, load - peak);
        period *= tuning->period_ratio;
    }
    return surge;
}

/* Follows a prefix whose halves have no counters, and asks for some when it is heavy. Those that
 * have waited with the most traffic come first, after any surge. */
static inline void follow(struct search *search, const struct lease *lease, struct demand *demand,
                          struct signal signal, double surge, double unclaimed, double threshold)
{
    const struct sample *sample = &search->sample;
    double allowed = threshold * sample->exposure;
    demand->backlog += (unclaimed - allowed) / step_of(sample, threshold);
    demand->backlog = smaller(larger(demand->backlog, 0), MAX_BACKLOG);
    if (unclaimed <= allowed || demand->backlog <= 1)
        return;
    if (sample->clock - lease->since <= sample->tuning.youth)
        signal.reason = lease->awaited ? AWAITED : HEAVY;
    else if (surge)
        signal.reason = SURGE;
    search->passed_on |= signal.reason == AWAITED;
    signal.priority = signal.reason == SURGE ? surge : signal.priority * demand->backlog;
    if (signal.reason != HEAVY || !search->rationed)
        add_demand(search, signal);
}

/* Whether a half of a proved node may yet be the better answer. */
static inline bool contends(const struct sample *sample, const struct subtree *tree, uint32_t half)
{
    const struct tuning *tuning = &sample->tuning;
    const struct test *whole = &tree->nodes[half / 2].test, *part = &tree->nodes[half].test;
    const struct window *proof = &whole->proof;
    if (whole->proved_at == sample->end && whole->streak > tuning->patience)
        return part->running && part->streak > tuning->half_streak * whole->streak;
    if (tree->own[half] == INFINITY)
        return tree->awake[half] && tree->nodes[half].promising;
    double count = proof->halves[half & 1], excess = count - tree->own[half] * proof->exposure;
    bool is_tested = part->running || part->proved;
    if (count > tuning->half_traffic * proof->residual[sample->measure])
        return excess > 0 && (is_tested || !whole->running);
    double share = tuning->half_excess * excess_of(proof, sample->measure, tree->own[half / 2]);
    return is_tested && excess + tuning->half_leeway * sqrt(count * sample->grain) > share;
}

/* The halves come first. A subtree with no state and too little traffic for any is skipped.
 * `count` is the node's, in the measure of the threshold. */
static void visit(struct search *search, const struct lease *block, uint32_t index, int depth,
                  struct range range, uint64_t count)
{
    const struct sample *sample = &search->sample;
    struct subtree *tree = block->subtree;
    struct node *node = &tree->nodes[index];
    int measure = sample->measure, length = block->prefix.length + depth;
    bool is_cell = depth == block->bits, is_host = depth == host_bits(&block->prefix);
    bool awake = false, promising = false;
    struct signal signal = {block - search->numbered, index, 1, HEAVY};
    uint64_t residual = less_targets(search, count, range, measure), in_halves[2] = {0, 0};
    double unclaimed = less_claimed(search, count, range);
    /* The nodes outgrow the cache, and this one is not read until its halves are done. */
    for (size_t line = 0; line < sizeof *node; line += 64)
        __builtin_prefetch((const char *)node + line);
    __builtin_prefetch(&tree->own[index]);

    if (!is_cell) {
        struct range halves[2];
        split(search->leases.order, range, length, halves);
        uint64_t left = count ? count_of(search, block, 2 * index, depth + 1, measure) : 0;
        for (uint32_t side = 0, half = 2 * index; side < 2; side++, half++) {
            uint64_t part = side ? count - left : left;
            in_halves[side] = less_targets(search, part, halves[side], measure);
            if (tree->awake[half] || (part && part > tree->lowest[half] * sample->exposure))
                visit(search, block, half, depth + 1, halves[side], part);
            awake |= tree->awake[half];
            promising |= tree->awake[half] && tree->nodes[half].promising;
        }
    } else if (!is_host) {
        /* Also with a block below, or it would seem to surge when that one is taken away. */
        double surge = surge_of(sample, block, &node->demand, residual, tree->lowest[index]);
        const struct lease *below = search->leases.order[range.first].lease;
        if (range.first < range.beyond && below->subtree && below->prefix.length == length) {
            node->demand.backlog = 0;
            promising = below->subtree->awake[1] && below->subtree->nodes[1].promising;
        } else if (tree->lowest[index] < INFINITY) {
            follow(search, block, &node->demand, signal, surge, unclaimed, tree->lowest[index]);
            awake = node->demand.backlog > 0;
            promising = node->demand.backlog > 1;
        }
    }

    struct test *test = &node->test;
    if (tree->own[index] < INFINITY) {
        const struct standard *standard = &search->standards[block->prefix.version == 6];
        if (test->running || residual > tree->own[index] * sample->exposure) {
            uint64_t other = count_of(search, block, index, depth, !measure);
            uint64_t other_residual = less_targets(search, other, range, !measure);
            struct window counted = {
                sample->start,
                sample->end,
                {measure ? other : count, measure ? count : other},
                {measure ? other_residual : residual, measure ? residual : other_residual},
                sample->exposure,
                {in_halves[0], in_halves[1]},
            };
            add_sample(sample, standard, tree->own[index], test, &counted);
        }
        if (!promising && (test->proved || test->hinted))
            search->at_stake = larger(search->at_stake, residual);
        promising = test->proved || test->hinted;
        search->hinted |= promising;
    }
    if (test->proved) {
        if (is_cell ? !is_host
                    : contends(sample, tree, 2 * index) || contends(sample, tree, 2 * index + 1))
            test->proved = test->running || (!is_cell && awake);
        else if (search->proof_count < MAX_PROOFS)
            search->proofs[search->proof_count++] = signal;
    }
    node->unclaimed = (struct fading){unclaimed, sample->clock};
    node->promising = promising;
    tree->awake[index] = awake || promising || test->running || test->proved;
}

static inline bool is_untouched(const struct search *search, uint32_t first, uint32_t cells)
{
    if (!search->touched)
        return false;
    bool touched = false;
    for (uint32_t group = first / GROUP; group <= (first + cells - 1) / GROUP; group++)
        touched |= search->touched[group];
    return !touched;
}

/* Adds a block's cells to its totals, and sums them by groups. */
static inline void read_groups(struct search *search, const struct lease *block, uint32_t size)
{
    const bool *touched = search->touched;
    for (uint32_t group = 0, first = 0; first < block->cells; group++, first += size) {
        uint32_t at = block->first + first;
        bool is_read = !touched || touched[at / GROUP] || touched[(at + size - 1) / GROUP];
        uint64_t sums[2] = {is_read ? sum_of(search->cells[PACKETS] + first, size) : 0, 0};
        if (sums[PACKETS] || (is_read && search->sample.measure == BYTES)) {
            sums[BYTES] = sum_of(search->cells[BYTES] + first, size);
            for (int each = PACKETS; each <= BYTES; each++) {
                uint64_t *restrict totals = search->totals[each] + at;
                const uint64_t *restrict cells = search->cells[each] + first;
                for (uint32_t cell = 0; cell < size; cell++)
                    totals[cell] += cells[cell];
            }
        }
        for (int each = PACKETS; each <= BYTES; each++)
            search->sums[each][group + 1] = search->sums[each][group] + sums[each];
    }
}

static inline void update_block(struct search *search, struct position *at, struct range inside)
{
    const struct sample *sample = &search->sample;
    struct lease *block = at->lease;
    if (is_untouched(search, block->first, block->cells))
        memset(search->sums, 0, sizeof search->sums);
    else if (block->cells < GROUP)
        read_groups(search, block, block->cells);
    else
        read_groups(search, block, GROUP);
    uint64_t count = count_of(search, block, 1, 0, sample->measure);
    double allowed = block->lowest * sample->exposure;
    search->hinted = search->passed_on = false;
    search->at_stake = 0;
    if (block->subtree->awake[1] || count > allowed)
        visit(search, block, 1, 0, inside, count);

    /* A block is busy with traffic that nothing inside claims, or with a proof that only it can
     * give. An idle one claims nothing, so that those around it see the traffic that it holds. */
    uint64_t unclaimed = less_claimed(search, count, inside);
    double backlog = 0, *usage = search->usage[block - search->numbered];
    if (allowed < INFINITY)
        backlog = block->demand.backlog + (unclaimed - allowed) / step_of(sample, block->lowest);
    block->demand.backlog = smaller(larger(backlog, 0), sample->tuning.patience);
    block->awaited &= !search->passed_on;
    if (search->hinted)
        block->hinted_at = sample->clock;
    double searched = sample->clock - larger(block->since, block->hinted_at);
    usage[0] = searched < sample->tuning.patience ? block->demand.backlog + search->at_stake : 0;
    float earlier = usage[1] * (1 - 1 / sample->tuning.walk_gap);
    usage[1] = larger(larger(unclaimed, search->at_stake), earlier);
    at->claimed += backlog > 0 && usage[0] ? unclaimed : 0;
}

static inline void update_pin(struct search *search, struct position *at, struct range inside)
{
    struct lease *pin = at->lease;
    uint32_t number = pin - search->numbered;
    uint64_t whole[2];
    for (int each = PACKETS; each <= BYTES; each++) {
        whole[each] = sum_of(search->cells[each], pin->cells);
        uint64_t residual = less_targets(search, whole[each], inside, each);
        at->targets[each] += residual;
        search->meters[number][each] += whole[each];
        search->meters[number][2 + each] += residual;
    }
    uint64_t count = whole[search->sample.measure], unclaimed = less_claimed(search, count, inside);
    at->claimed += unclaimed;
    if (!host_bits(&pin->prefix) || pin->lowest == INFINITY)
        return;
    /* A target is reported already, so a look inside it yields to a search elsewhere. */
    struct signal signal = {number, 1, 1 / search->sample.tuning.patience, HEAVY};
    if (at->refined)
        pin->demand.backlog = unclaimed = 0;
    uint64_t residual = less_targets(search, count, inside, search->sample.measure);
    double surge = surge_of(&search->sample, pin, &pin->demand, residual, pin->lowest);
    follow(search, pin, &pin->demand, signal, surge, unclaimed, pin->lowest);
}

/* Inner leases come first, since their counts are taken off those around them. */
static inline void update(struct search *search, const uint64_t *cells, size_t size)
{
    if (!search->leases.linked)
        link_leases(&search->leases);
    search->proof_count = search->demand_count = 0;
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
