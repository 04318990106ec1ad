/* Scatters a record over its duration.
 *
 * A record is a number of observations: its sampled packets, or bundles of them where one is far
 * too small to matter. Each falls whole at an independent, uniform instant of the duration, which
 * is how a Poisson stream's packets lie once their number is known. So the counts are as noisy as
 * the sampling was, and a record holds no more evidence than its packets did.
 */
#ifndef HHHD_FLOW_SCATTER_H
#define HHHD_FLOW_SCATTER_H

#include "flow/traffic.h"

#define MANY 6 /* If an interval expects this many observations, their number is drawn at once. */

struct waiting {
    struct traffic traffic; /* what is left of it */
    int64_t due, end;
    uint32_t observations;
    uint32_t input; /* the ifIndex by which it came in, or 0 */
    uint8_t *header;
};

/* Returns a number in [0, 1). The sequence is fixed, so that a replay can be repeated. */
INLINE double uniform(uint64_t *random)
{
    *random = *random * UINT64_C(6364136223846793005) + 1442695040888963407;
    return (*random >> 11) * 0x1p-53;
}

/* The first of `count` uniform instants from `start` up to `end`. */
INLINE int64_t first_instant(uint64_t *random, int64_t start, int64_t end, uint32_t count)
{
    double u = uniform(random);
    return start + (int64_t)((end - start) * (count == 1 ? u : 1 - pow(1 - u, 1.0 / count)));
}

/* Nearly a binomial draw: it has the same mean and variance. */
static inline uint32_t how_many(uint64_t *random, uint32_t count, double chance)
{
    double normal = 2 * (uniform(random) + uniform(random) + uniform(random)) - 3;
    double mean = count * chance;
    return most(least(mean + normal * sqrt(mean * (1 - chance)) + 0.5, count), 0);
}

struct piece {
    uint64_t packets, bytes;
};

/* Takes some of a record's observations off it. The pieces add up to the record exactly. */
INLINE struct piece split_off(struct waiting *record, uint32_t observations)
{
    struct piece piece = {record->traffic.packets, record->traffic.bytes};
    if (observations < record->observations) {
        double share = (double)observations / record->observations;
        piece.packets = piece.packets * share + 0.5;
        piece.bytes = piece.bytes * share + 0.5;
    }
    record->traffic.packets -= piece.packets;
    record->traffic.bytes -= piece.bytes;
    record->observations -= observations;
    return piece;
}

/* How many of a due record's observations fall before `until`. Moves `due` past them. */
static inline uint32_t observations_before(uint64_t *random, struct waiting *record, int64_t until)
{
    if (record->end < until)
        return record->observations;
    uint32_t left = record->observations - 1;
    double chance = (double)(until - record->due) / (record->end - record->due);
    if (left * chance >= MANY) {
        left -= how_many(random, left, chance);
        record->due = until;
    }
    while (left && (record->due = first_instant(random, record->due, record->end, left)) < until)
        left--;
    return record->observations - left;
}

#endif
