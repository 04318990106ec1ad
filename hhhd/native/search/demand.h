/* Where a block of counters is needed, and whether a block is still needed where it is.
 *
 * None of this makes a statistical claim. tests/detect/reference.py has the rules in Python. */
#ifndef HHHD_SEARCH_DEMAND_H
#define HHHD_SEARCH_DEMAND_H

#include "leases.h"

#define MAX_REQUESTS 4 /* in one interval, which bounds the work that Python is given */
#define FORGOTTEN 1e-9 /* A fading count becomes zero here, since denormal numbers are slow. */

enum urgency { HEAVY, DESCENT, SURGE }; /* as in detect/search/blocks.py */

/* A cell or a pin that asks for a block under it. */
struct request {
    uint32_t lease, node;
    enum urgency urgency;
    double priority;
};

struct requests {
    struct request most_urgent[MAX_REQUESTS];
    uint32_t count;
    bool rationed; /* While this is set, a request that is merely HEAVY is left out. */
};

static inline void add_request(struct requests *requests, struct request request)
{
    if (request.urgency == HEAVY && requests->rationed)
        return;
    uint32_t at = requests->count < MAX_REQUESTS ? requests->count++ : MAX_REQUESTS;
    for (; at; at--) {
        const struct request *other = &requests->most_urgent[at - 1];
        if (other->urgency != request.urgency ? other->urgency > request.urgency
                                              : other->priority >= request.priority)
            break;
        if (at < MAX_REQUESTS)
            requests->most_urgent[at] = *other;
    }
    if (at < MAX_REQUESTS)
        requests->most_urgent[at] = request;
}

/* Takes in a prefix's residual, and gives the thresholds by which it surges, or zero. If the
 * targets inside it were left in, a flood that is reported already would hide the next one. */
static inline double surge_of(const struct sample *sample, const struct lease *lease,
                              struct demand *demand, double residual, double threshold)
{
    const struct tuning *tuning = &sample->tuning;
    double step = step_of(sample, threshold), steps = 1, surge = 0;
    for (struct period *period = demand->periods; period < demand->periods + PERIODS; period++) {
        double peak = faded(period->peak, sample->clock, steps * tuning->peak_memory);
        if (sample->clock - period->opened > steps - tuning->period_slack) {
            double last = period->count / larger(steps * step, period->allowed);
            if (last > peak)
                period->peak = (struct fading){peak = last, period->opened};
            period->count = period->allowed = 0;
            period->opened = sample->clock;
        }
        period->count += residual;
        period->allowed += threshold * sample->exposure;
        double load = period->count / larger(steps * step, period->allowed);
        double rise = load - tuning->surge_ratio * peak;
        bool has_past = sample->clock - lease->since > tuning->warm_up + steps - 1;
        if (has_past && rise > 0 && rise * rise * steps > tuning->surge_load * tuning->surge_load)
            surge = larger(surge, load - peak);
        steps *= tuning->period_ratio;
    }
    return surge;
}

/* Follows a prefix whose halves have no counters, and gives whether it asks for some. It fills in
 * the urgency of the request, and scales its priority. */
static inline bool needs_block(const struct sample *sample, const struct lease *lease,
                               struct demand *demand, struct request *request, double surge,
                               double unclaimed, double threshold)
{
    double allowed = threshold * sample->exposure;
    demand->backlog += (unclaimed - allowed) / step_of(sample, threshold);
    demand->backlog = within(demand->backlog, 0, sample->tuning.most_backlog);
    /* The traffic that a new block was placed for is followed on its very first sample. */
    if (unclaimed <= allowed || (demand->backlog <= 1 && !lease->is_new))
        return false;
    if (sample->clock - lease->since <= sample->tuning.warm_up)
        request->urgency = lease->is_descending ? DESCENT : HEAVY;
    else
        request->urgency = surge ? SURGE : HEAVY;
    request->priority = request->urgency == SURGE ? surge : request->priority * demand->backlog;
    return true;
}

/* A block is busy with heavy traffic that nothing inside it claims, or with a proof that only it
 * can give. `at_stake` is the traffic of that proof. Gives the count that the block claims. An idle
 * block claims nothing, so that the blocks around it see the traffic that it holds. */
static inline uint64_t note_usage(const struct sample *sample, struct lease *block,
                                  struct usage *usage, uint64_t unclaimed, double at_stake)
{
    const struct tuning *tuning = &sample->tuning;
    double backlog = 0, allowed = block->lowest * sample->exposure;
    if (allowed < INFINITY)
        backlog = block->demand.backlog + (unclaimed - allowed) / step_of(sample, block->lowest);
    block->demand.backlog = within(backlog, 0, tuning->most_block_backlog);
    double fruitless = sample->clock - larger(block->since, block->promising_at);
    usage->busy = fruitless < tuning->idle_after ? block->demand.backlog + at_stake : 0;
    double earlier = usage->traffic * (1 - 1 / tuning->traffic_memory);
    usage->traffic = larger(larger(unclaimed, at_stake), earlier < FORGOTTEN ? 0 : earlier);
    return backlog > 0 && usage->busy ? unclaimed : 0;
}

#endif
