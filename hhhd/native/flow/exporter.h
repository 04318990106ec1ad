/* What is known of one exporter, and the gate through which every one of its records goes. */
#ifndef HHHD_FLOW_EXPORTER_H
#define HHHD_FLOW_EXPORTER_H

#include "flow/backlog.h"
#include "flow/map.h"

#define MAX_DOMAINS 256    /* these four are for each exporter */
#define MAX_TEMPLATES 1024
#define MAX_SAMPLERS 4096
#define MAX_ORPHAN_BYTES (1 << 20)
#define MAX_STATE_BYTES (32 << 20) /* domains, templates and samplers of all exporters */
#define MAX_ALL_ORPHAN_BYTES (32 << 20)
#define MAX_RATE 4294967295.0
#define MAX_RECORD_PACKETS 0x1p40 /* after scaling; any more could overflow the counters */
#define MAX_RECORD_BYTES 0x1p50
#define LARGEST_PACKET 1500 /* gives the fewest packets that a count of bytes can stand for */

/* decoder.py names the members of these three, in the same order. */
enum format { SFLOW, NETFLOW5, NETFLOW9, IPFIX, FORMATS };
enum origin { BY_DEFAULT, BY_HEADER, BY_RECORD, BY_OPTIONS, BY_OVERRIDE };
enum drop { /* goes on from enum verdict */
    DROP_NO_ADDRESSES = VERDICTS,
    DROP_NO_COUNTS,
    DROP_IMPLAUSIBLE,
    DROP_FILTERED,
    DROP_LATE,
    DROP_BUFFER_FULL,
    DROP_NO_TEMPLATE,
    DROP_NOT_FLOW_EXPORT,
    DROP_BAD_DATAGRAM,
    DROP_BAD_RECORD,
    DROP_BAD_TEMPLATE,
    DROP_TOO_MANY_DOMAINS,
    DROP_TOO_MANY_TEMPLATES,
    DROP_TOO_MANY_SAMPLERS,
    DROPS,
};

/* What all exporters share. */
struct commons {
    struct backlog backlog;
    size_t state_budget, orphan_budget;
    bool decap;
};

struct interfaces {
    uint32_t *sorted;
    uint32_t count; /* none allows all */
};

struct policy {
    double override, fallback; /* sampling rates; an override of 0 is none */
    struct interfaces inputs, outputs;
    bool skip_ingress, skip_egress;
};

struct rate {
    double value; /* 0 if not told */
    enum origin origin;
};

struct totals {
    uint64_t datagrams, records, sequence_gaps, missing_templates;
    uint64_t ipv4, ipv6, bytes;
    uint64_t dropped[DROPS], dropped_packets[DROPS];
};

struct exporter {
    struct commons *commons;
    struct policy policy;
    struct map domains, templates, samplers;
    uint64_t revision; /* grows when a template or a sampler changes */
    struct orphan *orphans, **orphans_end;
    size_t orphan_bytes;
    struct totals totals;
    struct rate rate; /* of the latest record */
    uint32_t formats; /* a bit for each that was seen */
    int64_t heard;
    int64_t longest_pause, longest_age; /* since Python last asked */
};

/* One stream of datagrams: an observation domain, a flow engine or an sFlow sub-agent. */
struct domain {
    bool has_sequence;
    uint32_t sequence, step; /* of the last datagram, and how far the next should be from it */
    struct clock uptime, calendar;
    struct bursts bursts;
    int64_t booted; /* on the exporter's calendar, in microseconds; 0 if not told */
};

/* One record as its exporter told it, before sampling is made up for. */
struct flow {
    struct traffic traffic;
    struct period period;
    struct rate rate;
    struct span header;  /* from the IP header on, if the packet itself was sent */
    uint32_t input, output;
    enum verdict verdict; /* on that packet */
    bool is_egress;
};

static inline bool open_commons(struct commons *commons, uint32_t capacity, bool decap)
{
    commons->state_budget = MAX_STATE_BYTES;
    commons->orphan_budget = MAX_ALL_ORPHAN_BYTES;
    commons->decap = decap;
    return open_backlog(&commons->backlog, capacity);
}

static inline void drop(struct exporter *exporter, int reason, uint64_t packets)
{
    exporter->totals.dropped[reason]++;
    exporter->totals.dropped_packets[reason] += packets;
}

INLINE bool is_rate(double value) { return value >= 1 && value <= MAX_RATE; }

/* `id` tells apart the templates of a domain, or the sFlow agents behind one address. */
INLINE struct key domain_key(enum format format, uint32_t domain, uint64_t id)
{
    return (struct key){(uint64_t)format << 32 | domain, id};
}

/* NULL, and counted, past the limit. */
static inline struct domain *enter_domain(struct exporter *exporter, enum format format,
                                          uint32_t id, uint64_t agent, int64_t arrival)
{
    struct key key = domain_key(format, id, agent);
    struct domain *domain = map_get(&exporter->domains, key, arrival);
    if (!domain && !(domain = map_add(&exporter->domains, key, sizeof *domain, arrival))) {
        drop(exporter, DROP_TOO_MANY_DOMAINS, 1);
        return NULL;
    }
    note_datagram(&domain->bursts, arrival, !domain->has_sequence);
    return domain;
}

/* Call before the records: a sequence that starts again means that the clocks did too. */
static inline void notice_restart(struct domain *domain, uint32_t sequence)
{
    enum { FRESH = 128 };
    if (sequence < FRESH && (int32_t)(sequence - domain->sequence) < 0) {
        domain->uptime.is_set = domain->calendar.is_set = false;
        domain->booted = 0;
    }
}

#define UNKNOWN_STEP UINT32_MAX

/* `step` is what this datagram adds to the sequence. Some exporters add it before they send. */
static inline void follow_sequence(struct exporter *exporter, struct domain *domain,
                                   uint32_t sequence, uint32_t step, uint32_t early_step)
{
    uint32_t advance = sequence - domain->sequence;
    if (domain->has_sequence && advance > domain->step && advance <= INT32_MAX &&
        advance != early_step)
        exporter->totals.sequence_gaps++;
    domain->has_sequence = true;
    domain->sequence = sequence;
    domain->step = step;
}

static inline bool allows(struct interfaces interfaces, uint32_t index)
{
    const uint32_t *at = interfaces.sorted;
    for (uint32_t left = interfaces.count, half; (half = left / 2); left -= half)
        at += at[half] <= index ? half : 0;
    return !interfaces.count || *at == index;
}

/* When a packet was sampled that tells no time. It is a guess, which must not make it late. */
INLINE struct period sampling_period(const struct exporter *exporter, int64_t since,
                                     int64_t arrival)
{
    int64_t start = least(most(since, exporter->commons->backlog.closed), arrival);
    return (struct period){start, arrival, 0};
}

static inline void dissect_sample(struct flow *flow, const struct exporter *exporter,
                                  struct span packet, uint32_t layer)
{
    struct frame frame = {packet.at, packet.left};
    struct ip_header ip;
    flow->verdict = find_ip(&frame, (struct cursor){layer, 0}, &ip);
    if (flow->verdict != FOUND_IP)
        return;
    if (exporter->commons->decap)
        decapsulate(&frame, &ip);
    flow->traffic.version = ip.version;
    memcpy(flow->traffic.src, ip.src, 16);
    memcpy(flow->traffic.dst, ip.dst, 16);
    take_span(&packet, ip.offset);
    flow->header = take_span(&packet, least(packet.left, HEADER_BYTES));
}

/* Why a flow with plausible counts is not to be counted, or 0. */
INLINE int objection(const struct policy *policy, const struct flow *flow)
{
    if ((flow->is_egress ? policy->skip_egress : policy->skip_ingress) ||
        !allows(policy->inputs, flow->input) || !allows(policy->outputs, flow->output))
        return DROP_FILTERED;
    if (flow->verdict != FOUND_IP)
        return flow->verdict;
    return flow->traffic.version ? 0 : DROP_NO_ADDRESSES;
}

static inline void admit(struct exporter *exporter, const struct flow *flow, uint64_t sampled,
                         int64_t arrival)
{
    struct backlog *backlog = &exporter->commons->backlog;
    const struct traffic *traffic = &flow->traffic;
    if (arrival - flow->period.end <= MAX_LEARNT_DELAY) {
        /* A flow that is too long to wait for must not make all the others wait the longest. */
        int64_t age = arrival - flow->period.start;
        age = age <= MAX_LEARNT_DELAY ? age : arrival - flow->period.end;
        exporter->longest_age = most(exporter->longest_age, age);
    }
    backlog->intake.packets += traffic->packets;
    backlog->intake.bytes += traffic->bytes;
    backlog->intake.weighted_packets += traffic->packets * exporter->rate.value;
    backlog->intake.weighted_bytes += (double)traffic->bytes * traffic->bytes / sampled;

    struct waiting record = scatter(backlog, traffic, sampled, flow->period);
    uint64_t packets = record.traffic.packets;
    if (packets < traffic->packets)
        drop(exporter, DROP_LATE, traffic->packets - packets);
    if (!record.observations)
        return;
    if (!hold(backlog, &record, flow->header)) {
        drop(exporter, DROP_BUFFER_FULL, packets);
        return;
    }
    *(traffic->version == 4 ? &exporter->totals.ipv4 : &exporter->totals.ipv6) += packets;
    exporter->totals.bytes += record.traffic.bytes;
}

/* Scales a flow up by its sampling rate, and either keeps it or counts why not. */
static inline void submit(struct exporter *exporter, struct flow *flow, int64_t arrival)
{
    const struct policy *policy = &exporter->policy;
    struct traffic *traffic = &flow->traffic;
    exporter->rate = policy->override            ? (struct rate){policy->override, BY_OVERRIDE}
                     : is_rate(flow->rate.value) ? flow->rate
                                                 : (struct rate){policy->fallback, BY_DEFAULT};
    uint64_t sampled = traffic->packets;
    if (!sampled && traffic->bytes)
        sampled = (traffic->bytes - 1) / LARGEST_PACKET + 1;
    double packets = sampled * exporter->rate.value, bytes = traffic->bytes * exporter->rate.value;
    if (!sampled || packets > MAX_RECORD_PACKETS || bytes > MAX_RECORD_BYTES) {
        drop(exporter, sampled ? DROP_IMPLAUSIBLE : DROP_NO_COUNTS, 1);
        return;
    }
    traffic->packets = packets + 0.5;
    traffic->bytes = bytes + 0.5;
    int reason = objection(policy, flow);
    if (reason)
        drop(exporter, reason, traffic->packets);
    else
        admit(exporter, flow, sampled, arrival);
}

#endif
