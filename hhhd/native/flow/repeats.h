/* Finds traffic that is told twice: in a copy of a datagram, or on its way in and its way out. */
#ifndef HHHD_FLOW_REPEATS_H
#define HHHD_FLOW_REPEATS_H

#include "flow/clock.h"

#define RECENT_DATAGRAMS 4096
#define COPY_WINDOW (2 * SECOND)
#define MAX_COPIES 8 /* more come from no chain of links, but from a sender that repeats itself */
#define SAMPLES_TO_BELIEVE 8 /* that a port is sampled on the way in: agents mislabel a few */

struct recent_datagram {
    uint64_t hash;
    int64_t arrival;
    uint64_t copies;
};

static inline bool is_copy(struct recent_datagram *recent, uint64_t sender, struct span datagram,
                           int64_t arrival)
{
    uint64_t hash = hash_bytes(sender, datagram.at, datagram.left);
    struct recent_datagram *seen = &recent[hash % RECENT_DATAGRAMS];
    if (seen->hash != hash || arrival - seen->arrival > COPY_WINDOW) {
        *seen = (struct recent_datagram){hash, arrival, 0};
        return false;
    }
    if (++seen->copies > MAX_COPIES)
        seen->arrival = arrival;
    return seen->copies <= MAX_COPIES;
}

/* The way through a router from one interface to another. Ingress is the better witness, since it
 * also sees what the router drops. */
struct path {
    int64_t ingress_until; /* up to when it is taken to be watched on its way in */
    uint32_t samples;
    int64_t egress_at;
    uint64_t egress_packets; /* lately counted on their way out, before that was known */
};

INLINE bool is_watched_at_ingress(const struct path *path, int64_t now)
{
    return path && now < path->ingress_until;
}

/* Whether the other direction samples this packet too. */
static inline bool is_sampled_twice(struct path *path, bool is_egress, int64_t now)
{
    if (is_egress)
        return is_watched_at_ingress(path, now);
    if (++path->samples >= SAMPLES_TO_BELIEVE)
        path->ingress_until = now + MAX_LEARNT_DELAY;
    return false;
}

/* Whether the other direction tells, or has just told, of this record's packets. */
static inline bool is_told_twice(struct path *path, bool is_egress, uint64_t packets, int64_t now)
{
    if (now - path->egress_at > COPY_WINDOW)
        path->egress_packets = 0;
    if (!is_egress) {
        path->ingress_until = now + MAX_LEARNT_DELAY;
        bool was_counted = 2 * path->egress_packets > packets;
        path->egress_packets -= was_counted ? least(packets, path->egress_packets) : 0;
        return was_counted;
    }
    if (is_watched_at_ingress(path, now))
        return true;
    if (!path->egress_packets)
        path->egress_at = now;
    path->egress_packets += packets;
    return false;
}

#endif
