/* Makes up for the samples that an sFlow data source took and that never arrived.
 *
 * Each sample carries the source's running counts of samples, of drops, and of all the packets
 * that it could have sampled, its pool. The samples of one datagram share what went missing
 * before them.
 */
#ifndef HHHD_FLOW_POOL_H
#define HHHD_FLOW_POOL_H

#include "flow/playout.h"

/* The pool grows by chance amounts between samples. A CUSUM with this drift and limit, both in
 * samples, takes chance for shedding less than once in a million. */
#define POOL_DRIFT 0.5
#define POOL_LIMIT 24
#define LONGEST_LOSS (2 * LONGEST_BATCHING) /* Older losses than this are not made up for. */

struct source_counts {
    uint32_t sequence, pool, drops;
};

struct source {
    struct source_counts counts; /* of its last sample before this datagram */
    int64_t heard;
    uint64_t datagram_gaps; /* the gaps in its agent's sequence by then */
    double surplus;
    bool has_stale_pool; /* The agent updates the pool only now and then, or keeps none. */

    /* The rest describes the datagram that is being read. */
    struct source_counts latest;
    uint32_t samples, rate;
    double weight; /* how many samples each one stands for */
    int64_t since;
};

static inline void note_sample(struct source *source, struct source_counts counts, uint32_t rate,
                               int64_t now)
{
    if (!source->heard) {
        source->counts =
            (struct source_counts){counts.sequence - 1, counts.pool - rate, counts.drops};
        source->heard = now;
    } else if (counts.pool == source->latest.pool) {
        source->has_stale_pool = true;
    }
    source->latest = counts;
    source->rate = rate;
    source->samples++;
}

/* Returns how many samples are missing, by the agent's count of drops or else by its pool. */
static inline double missing_samples(struct source *source, bool lost_datagrams)
{
    int32_t taken = source->latest.sequence - source->counts.sequence;
    int32_t drops = source->latest.drops - source->counts.drops;
    int32_t pool = source->latest.pool - source->counts.pool;
    int64_t lost = lost_datagrams ? most((int64_t)taken - source->samples, 0) : 0;
    double stated = most(drops, 0) + lost;
    /* Many agents only add the rate for each sample, and then the pool shows nothing more. */
    bool is_count = !source->has_stale_pool && source->rate && pool > 0 &&
                    pool != (int64_t)taken * source->rate;
    double excess = is_count ? (double)pool / source->rate - source->samples : 0;
    source->surplus += excess - POOL_DRIFT * source->samples;
    source->surplus = fmin(fmax(source->surplus, 0), 2 * POOL_LIMIT);
    if (!is_count)
        return stated;
    /* Some agents give every source the drops of them all. */
    return source->surplus > POOL_LIMIT ? fmax(excess, 0) : fmin(stated, fmax(excess, 0) + 1);
}

/* Call this after noting all of a datagram's samples. It returns how many are missing. */
static inline double weigh_samples(struct source *source, uint64_t datagram_gaps, int64_t now)
{
    int64_t elapsed = now - source->heard;
    bool is_behind = (int32_t)(source->latest.sequence - source->counts.sequence) < 0;
    bool lost_datagrams = datagram_gaps != source->datagram_gaps;
    double missing = is_behind ? 0 : missing_samples(source, lost_datagrams);
    double recent = missing * fmin((double)LONGEST_LOSS / most(elapsed, 1), 1);
    source->weight = 1 + recent / source->samples;
    source->since = missing ? most(source->heard, now - LONGEST_LOSS) : now;
    source->samples = 0;
    if (!is_behind || elapsed > LONGEST_LOSS) { /* A source that stays behind has restarted. */
        source->counts = source->latest;
        source->heard = now;
        source->datagram_gaps = datagram_gaps;
    }
    return missing;
}

#endif
