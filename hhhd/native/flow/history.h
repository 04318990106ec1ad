/* Remembers what each flow's records have reported, so that the next counts only for what is new.
 *
 * Some exporters keep a flow's first start in every record, some send running totals, and a
 * firewall's teardown sums up its updates. The table has a fixed size, and light flows make way
 * for heavy ones. A forgotten flow reads as its average since it began.
 */
#ifndef HHHD_FLOW_HISTORY_H
#define HHHD_FLOW_HISTORY_H

#include "flow/clock.h"
#include "flow/traffic.h"

#ifndef HISTORY_SETS
#define HISTORY_SETS 65536
#endif
#define HISTORY_WAYS 4

/* Times here are milliseconds that wrap. */
#define SHORTEST_TIMEOUT 900 /* a second, give or take */
#define LONGEST_TIMEOUT (MAX_LEARNT_DELAY / MILLISECOND)
#define UNKNOWN_AGE 3600000 /* of a total that may have been running for any time */

enum counting {
    SINCE_LAST,     /* as the RFCs' delta counters do */
    SINCE_START,    /* running totals */
    AT_TEARDOWN,    /* a firewall's own counters, which then sum up the flow */
    MAYBE_TEARDOWN, /* delta counters in a teardown, which some firewalls fill with the sum */
};

struct known_flow {
    uint32_t check;         /* the rest of the flow's hash */
    uint32_t start, end;    /* as stamped on its last record */
    uint32_t covered;       /* how far back that record was taken to reach */
    uint32_t arrived, sent; /* by our clock and by the exporter's */
    bool is_partial;        /* It has records that never reached us. */
    bool is_torn_down;
    bool restarts_totals;   /* Its totals begin again with each record, so they are deltas. */
    uint64_t packets, bytes; /* of all its records */
};

/* One record, as the history needs it. */
struct report {
    uint64_t hash; /* of all that tells its flow from any other, of any exporter */
    enum counting counting;
    bool is_event;      /* It is a firewall's, so a teardown may follow however short it is. */
    uint32_t arrived, sent;
    int64_t listened;   /* for how long its exporter has been heard */
};

/* The flow's entry, or else the one that is least worth keeping. */
INLINE struct known_flow *find_flow(struct known_flow *table, uint64_t hash, uint32_t now,
                                    bool *is_found)
{
    struct known_flow *set = table + hash % HISTORY_SETS * HISTORY_WAYS, *lightest = set;
    uint64_t least_worth = UINT64_MAX;
    for (struct known_flow *known = set; known < set + HISTORY_WAYS; known++) {
        if ((*is_found = known->check == hash >> 32))
            return known;
        uint64_t worth = known->bytes | known->packets;
        worth = known->is_torn_down ? 0 : worth >> least((now - known->arrived) >> 16, 63);
        if (worth < least_worth)
            least_worth = worth, lightest = known;
    }
    return lightest;
}

/* An exporter that derives the start from another clock may not give quite the same each time. */
INLINE bool has_start_of(const struct known_flow *known, uint32_t start)
{
    int64_t leeway = least((known->end - known->start) / 4, 1000);
    return llabs((int32_t)(start - known->start)) <= leeway;
}

/* A record may begin where the last one ended, and its totals still run on. That is assumed until
 * a total fails to grow, because the assumption never counts too much. */
INLINE bool totals_go_on(struct known_flow *known, const struct traffic *traffic, uint32_t start)
{
    known->restarts_totals |= traffic->packets <= known->packets && traffic->bytes <= known->bytes;
    return !known->restarts_totals && llabs((int32_t)(start - known->end)) <= SHORTEST_TIMEOUT;
}

/* Leaves the part of a running total that is new. */
static inline void subtract_total(struct known_flow *known, struct traffic *traffic, int32_t gap)
{
    bool has_wrapped = known->bytes <= UINT32_MAX && traffic->packets > known->packets;
    uint64_t packets = traffic->packets, bytes = traffic->bytes;
    if (packets >= known->packets && (bytes >= known->bytes || has_wrapped)) {
        traffic->packets -= known->packets;
        traffic->bytes -= known->bytes;
        traffic->bytes &= bytes < known->bytes ? UINT32_MAX : UINT64_MAX;
    } else if (gap <= 0) { /* A later record overtook it. */
        traffic->packets = traffic->bytes = 0;
        return;
    }
    known->packets = packets;
    known->bytes = bytes;
}

/* Leaves the part of a teardown that no update has reported. */
static inline void subtract_updates(const struct known_flow *known, struct traffic *traffic,
                                    enum counting counting, int32_t gap, int64_t age)
{
    bool follows_update = gap < SHORTEST_TIMEOUT;
    if (traffic->packets < known->packets || traffic->bytes < known->bytes) {
        if (counting == AT_TEARDOWN && follows_update) /* Its counter has wrapped. */
            traffic->packets = traffic->bytes = 0;
        return;
    }
    if (counting == MAYBE_TEARDOWN && !follows_update)
        return;
    uint64_t packets = traffic->packets, bytes = traffic->bytes;
    traffic->packets -= known->packets;
    traffic->bytes -= known->bytes;
    /* Where updates were missed, only the flow's average can be put down to the time since. */
    if (known->is_partial && most(gap, 0) < age) {
        double share = (double)most(gap, 0) / age;
        traffic->packets = fmin(traffic->packets, share * packets);
        traffic->bytes = fmin(traffic->bytes, share * bytes);
    }
}

/* Returns how far back a known flow's next record reaches. `timeout` is the exporter's, or 0. */
static inline int64_t reach_after(struct known_flow *known, const struct report *report,
                                  struct traffic *traffic, uint32_t end, int64_t age,
                                  uint32_t *timeout)
{
    int32_t gap = end - known->end;
    /* Records that are exported together are of two flows that differ in a field unknown here. */
    int64_t pause = most((int32_t)(report->arrived - known->arrived),
                         (int32_t)(report->sent - known->sent));
    if (report->counting == SINCE_START) {
        if (!gap && !pause && !report->is_event)
            return known->covered;
        subtract_total(known, traffic, gap);
        return most(gap, 0);
    }
    if (known->is_torn_down && gap < SHORTEST_TIMEOUT) {
        traffic->packets = traffic->bytes = 0;
        return age;
    }
    if (report->counting != SINCE_LAST) {
        subtract_updates(known, traffic, report->counting, gap, age);
        return gap < SHORTEST_TIMEOUT ? age : gap;
    }
    known->packets += traffic->packets;
    known->bytes += traffic->bytes;
    if (gap < SHORTEST_TIMEOUT || 4 * pause < gap)
        return most(known->covered + (int64_t)gap, 0);
    if (gap > LONGEST_TIMEOUT)
        return *timeout ? *timeout : (uint32_t)gap;
    *timeout = most(*timeout, gap);
    return gap;
}

/* Most records are of short flows, and stand alone. */
INLINE bool may_have_history(const struct report *report, const struct stamps *stamps)
{
    bool is_long = stamps->has_start && stamps->end - stamps->start >= SHORTEST_TIMEOUT * 1000 / 2;
    return is_long || report->counting != SINCE_LAST || report->is_event;
}

/* Cuts a record's counts and its start down to what is new in it, which may be nothing. */
INLINE void keep_what_is_new(struct known_flow *table, const struct report *report,
                             struct traffic *traffic, struct stamps *stamps, uint32_t *timeout)
{
    int64_t age = (stamps->end - stamps->start) / 1000, reach = age;
    uint32_t start = stamps->has_start ? stamps->start / 1000 : 0, end = stamps->end / 1000;
    bool is_known;
    struct known_flow *known = find_flow(table, report->hash, report->arrived, &is_known);
    if (is_known && has_start_of(known, start)) {
        reach = reach_after(known, report, traffic, end, age, timeout);
        reach = stamps->has_start ? least(reach, age) : reach;
        end = (int32_t)(end - known->end) > 0 ? end : known->end;
    } else if (is_known && report->counting == SINCE_START && totals_go_on(known, traffic, start)) {
        subtract_total(known, traffic, end - known->end);
        known->start = start;
    } else {
        bool is_old = stamps->has_start ? age > least(report->listened, LONGEST_TIMEOUT)
                                        : report->listened < LONGEST_TIMEOUT;
        *known = (struct known_flow){.check = report->hash >> 32, .start = start,
                                     .is_partial = is_old,
                                     .restarts_totals = is_known && known->restarts_totals,
                                     .packets = traffic->packets, .bytes = traffic->bytes};
        if (report->counting == SINCE_LAST && age > LONGEST_TIMEOUT && *timeout)
            reach = *timeout;
        else if (report->counting == SINCE_START && is_old && !stamps->has_start)
            reach = UNKNOWN_AGE;
    }
    known->end = end;
    known->covered = reach;
    known->arrived = report->arrived;
    known->sent = report->sent;
    known->is_torn_down |= report->counting >= AT_TEARDOWN;
    if (reach != age)
        stamps->start = stamps->end - reach * 1000;
}

#endif
