/* Lets intervals close at the present, although a long flow's record comes a minute later.
 *
 * A record is counted later than its own time, at its own rate. An exporter has one shift for its
 * short flows and one for its long ones. Each is just enough for the oldest record of that kind,
 * so the flows of one kind keep their order and their overlaps.
 *
 * That adds the present short flows to the long ones of a minute ago, which would count a host
 * twice when it goes over from long flows to short. So while a host has long flows still to be
 * counted, a rise in its short flows is shifted with them, unless the short flows alone are over
 * the threshold. Such a heavy host's prompt records also overtake the other short flows.
 */
#ifndef HHHD_FLOW_SHIFT_H
#define HHHD_FLOW_SHIFT_H

#include "flow/clock.h"
#include "flow/scatter.h"

#define PROMPT_DELAY (2 * SECOND) /* No short flow is longer than this. */
#define PROMPT_AGE (PROMPT_DELAY + SECOND / 4) /* A record that is no older was exported at once. */
#ifndef HOST_BUCKETS
#define HOST_BUCKETS 65536 /* Hosts that share a bucket are at worst counted later. */
#endif
#define LOAD_MEMORY 30.0f    /* This is half the usual active timeout, in seconds. */
#define SLIGHT_LOAD 0.0625f  /* Lighter long flows cannot tip a host over the threshold. */
#define LEAST_LOAD 0.015625f /* Lighter records are sampled, so most skip the table. */
#define PROOF_SECONDS 2.0f   /* A heavy host's surplus is worth this long of its waiting load. */

enum { SHORT_FLOWS, LONG_FLOWS, FLOW_KINDS };

/* Loads are rates, as multiples of the lowest threshold. Times are whole seconds. */
struct host {
    uint32_t now;
    float long_load, usual_load; /* the averages of its long flows and of its short flows */
    float short_load;            /* in the second `now` */
    uint32_t newest, heavy_until;
    uint32_t late_until; /* While its heavy records come late, its prompt ones are shifted too. */
    /* The load of short flows that ended in the second `newest`, and the surplus from before. */
    float newest_load;
};

struct shifter {
    bool is_on;
    bool watches[2];            /* sources, destinations */
    float per_packet, per_byte; /* the load of one in a second */
    uint64_t random;
    /* A bit for each host that is guarded or heavy, so that each of its records matters. */
    uint8_t notable[2][(HOST_BUCKETS + 7) / 8];
    struct host hosts[2][HOST_BUCKETS];
};

/* Time may go back a little, since each socket is emptied in its turn. */
INLINE struct host *age_loads(struct host *host, uint32_t now)
{
    if (now > host->now) {
        float kept = fmaxf(1 - (now - host->now) / (4 * LOAD_MEMORY), 0);
        kept *= kept, kept *= kept; /* This is nearly an exponential, but it reaches zero. */
        host->usual_load = kept * (host->usual_load + host->short_load / LOAD_MEMORY);
        host->long_load *= kept;
        host->short_load = 0;
        host->now = now;
    }
    return host;
}

INLINE bool is_still_heavy(const struct host *host)
{
    return host->heavy_until - host->now <= PROMPT_DELAY / SECOND;
}

/* This goes by the flows' own times, because an exporter may send many seconds of them at once.
 *
 * A heavy host's records are counted on top of those that still wait. So the more of them wait, the
 * larger a surplus over the threshold it takes, or else one busy second would read as a flood. */
INLINE bool is_heavy_with(struct host *host, float load, struct period period, bool is_late)
{
    uint32_t second = period.end / SECOND;
    float needed = PROOF_SECONDS * fminf(host->usual_load + host->long_load, 1);
    if ((int32_t)(second - host->newest) > 0 || host->newest - second > MAX_LEARNT_DELAY / SECOND) {
        host->newest_load = fminf(fmaxf(host->newest_load - (second - host->newest), 0), needed);
        host->newest = second;
    }
    if (second == host->newest)
        host->newest_load += load * SECOND / most(period.end - period.start, SECOND);
    if (host->newest_load > 1 + needed && second == host->newest) {
        host->heavy_until = host->now + PROMPT_DELAY / SECOND;
        host->late_until = is_late ? host->heavy_until : host->late_until;
    }
    return is_still_heavy(host);
}

INLINE int kind_of(struct period period) { return period.end - period.start > PROMPT_DELAY; }

/* Returns how much later than its time a record is to be counted. */
INLINE int64_t choose_shift(struct shifter *shifter, const int64_t shifts[FLOW_KINDS],
                            const struct traffic *traffic, struct period period, int64_t closed,
                            int64_t arrival)
{
    float by_packets = (int64_t)traffic->packets * shifter->per_packet;
    float by_bytes = (int64_t)traffic->bytes * shifter->per_byte;
    float load = by_packets > by_bytes ? by_packets : by_bytes;
    bool is_long = kind_of(period) == LONG_FLOWS, is_heavy = false, is_rise = false;
    bool is_late = arrival - period.start > PROMPT_AGE, stays_shifted = false;
    bool is_sampled = load > LEAST_LOAD * (float)uniform(&shifter->random);
    struct { struct host *host; uint8_t *notable, bit; float load; } noted[2];
    int count = 0;
    for (int side = 0; side < 2; side++) {
        uint32_t bucket = hash_bytes(0, side ? traffic->dst : traffic->src, 16) % HOST_BUCKETS;
        uint8_t *notable = &shifter->notable[side][bucket / 8], bit = 1 << bucket % 8;
        if (!shifter->watches[side] || !(is_sampled || *notable & bit))
            continue;
        struct host *host = age_loads(&shifter->hosts[side][bucket], arrival / SECOND);
        float weighed = *notable & bit ? load : fmaxf(load, LEAST_LOAD);
        is_heavy |= !is_long && is_heavy_with(host, weighed, period, is_late);
        stays_shifted |= host->late_until - host->now <= PROMPT_DELAY / SECOND;
        is_rise |= host->long_load > SLIGHT_LOAD && host->short_load + load / 2 > host->usual_load;
        noted[count++] = (typeof(*noted)){host, notable, bit, weighed};
    }
    is_long |= is_rise && !is_heavy;
    while (count--) {
        struct host *host = noted[count].host;
        host->long_load += is_long ? noted[count].load / LOAD_MEMORY : 0;
        host->short_load += is_long ? 0 : noted[count].load;
        *noted[count].notable &= ~noted[count].bit;
        if (host->long_load > SLIGHT_LOAD || is_still_heavy(host))
            *noted[count].notable |= noted[count].bit;
    }
    if (is_long)
        return most(shifts[LONG_FLOWS], shifts[SHORT_FLOWS]);
    bool is_urgent = is_heavy && !is_late && !stays_shifted;
    return is_urgent ? least(shifts[SHORT_FLOWS], most(PROMPT_AGE, closed - period.start))
                     : shifts[SHORT_FLOWS];
}

#endif
