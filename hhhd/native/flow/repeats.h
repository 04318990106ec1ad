/* Finds traffic that is exported twice: in a copy of a datagram, or on its way in and out. */
#ifndef HHHD_FLOW_REPEATS_H
#define HHHD_FLOW_REPEATS_H

#include "flow/clock.h"

#define RECENT_DATAGRAMS 4096
#define COPY_WINDOW (2 * SECOND)
#define MAX_COPIES 8 /* More copies than this mean that the sender itself repeats the datagram. */
/* Agents mislabel a few samples, so it takes this many to show that a port samples at ingress. */
#define SAMPLES_TO_BELIEVE 8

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

/* The way through a router from one interface to another. Ingress is preferred, since it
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

/* Whether the other direction exports this record's packets too, or has just done so. */
static inline bool is_exported_twice(struct path *path, bool is_egress, uint64_t packets,
                                     int64_t now)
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
