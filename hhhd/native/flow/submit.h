/* Takes every record from its decoder to the backlog, or counts the reason why it is dropped. */
#ifndef HHHD_FLOW_SUBMIT_H
#define HHHD_FLOW_SUBMIT_H

#include "flow/exporter.h"

#define MAX_RECORD_PACKETS 0x1p40 /* More than this, after scaling, could overflow the counters. */
#define MAX_RECORD_BYTES 0x1p50
#define LARGEST_PACKET 1500 /* A record with only bytes is taken to hold packets of this size. */

/* One record as its exporter stated it, before it is scaled up by its sampling rate. */
struct flow {
    struct traffic traffic;
    struct period period;
    int64_t shift; /* of a sample, as playout.h says */
    struct rate rate;
    struct span header;  /* from the IP header on, if the packet itself was sent */
    uint32_t session, input, output;
    enum verdict verdict; /* the dissector's verdict on that packet */
    bool has_direction, is_egress;
    bool is_reply;  /* the second half of a biflow */
    bool is_sample; /* one packet, whose time is a guess */
    double lost_samples; /* It also stands for this many samples that were lost. */
};

static inline bool allows(struct interfaces interfaces, uint32_t index)
{
    const uint32_t *at = interfaces.sorted;
    for (uint32_t left = interfaces.count, half; (half = left / 2); left -= half)
        at += at[half] <= index ? half : 0;
    return !interfaces.count || *at == index;
}

/* Gives a time to a sampled packet that states none: it was taken at some moment after `since`.
 * That is a guess, which must not make it late. So it is shifted, or else its period is cut. */
INLINE void time_as_sample(struct flow *flow, const struct exporter *exporter,
                           struct playout *playout, int64_t since, int64_t arrival)
{
    int64_t closed = exporter->shared->backlog.closed;
    int64_t start = least(exporter->shared->shifter.is_on ? since : most(since, closed), arrival);
    flow->period = (struct period){start, arrival, 0};
    flow->shift = most(playout->shift, closed - start);
    flow->is_sample = true;
    playout->samples++;
}

static inline void dissect_sample(struct flow *flow, const struct exporter *exporter,
                                  struct span packet, uint32_t layer)
{
    struct frame frame = {packet.at, packet.left};
    struct ip_header ip;
    flow->verdict = find_ip(&frame, (struct cursor){layer, 0}, &ip);
    if (flow->verdict != FOUND_IP)
        return;
    if (exporter->shared->decap)
        decapsulate(&frame, &ip);
    flow->traffic.fields = read_fields(&frame, &ip, flow->traffic.bytes);
    flow->traffic.version = ip.version;
    memcpy(flow->traffic.src, ip.src, 16);
    memcpy(flow->traffic.dst, ip.dst, 16);
    take_span(&packet, ip.offset);
    flow->header = take_span(&packet, least(packet.left, HEADER_BYTES));
}

/* Notes a translated source (0) or destination (1), and takes it if the policy says so. */
static inline void translate(struct exporter *exporter, struct traffic *traffic, int side,
                             struct span address, uint16_t port)
{
    uint8_t *own = side ? traffic->dst : traffic->src;
    if (address.left != (traffic->version == 4 ? 4 : 16) || is_all_zero(address))
        return;
    if (memcmp(own, address.at, address.left))
        exporter->quirks |= TRANSLATES;
    if (!exporter->policy.after_nat[side])
        return;
    memcpy(own, address.at, address.left);
    if (port)
        *(side ? &traffic->fields.dst_port : &traffic->fields.src_port) = port;
}

/* `output` is 0 for all the ways out. Each IP version may be watched in another place. */
INLINE struct key path_key(const struct flow *flow, uint32_t input, uint32_t output)
{
    uint64_t kind = flow->traffic.version << 1 | flow->is_reply;
    return in_session((struct key){kind, (uint64_t)input << 32 | output}, flow->session);
}

/* Whether a flow was also seen at the other end of its way through the router. */
static inline bool is_seen_twice(struct exporter *exporter, const struct flow *flow, int64_t now)
{
    uint32_t input = flow->is_reply ? flow->output : flow->input;
    uint32_t output = flow->is_reply ? flow->input : flow->output;
    *(flow->is_egress ? &exporter->has_egress : &exporter->has_ingress) = true;
    if (flow->is_egress && !input && output && exporter->has_ingress)
        exporter->quirks |= MAY_COUNT_TWICE;
    /* A probe on one link calls its two directions ingress and egress. */
    if (!input || (input == output && !flow->is_sample))
        return false;
    struct map *paths = &exporter->interfaces;
    struct key all_ways = path_key(flow, input, 0);
    if (flow->is_egress && is_watched_at_ingress(map_get(paths, all_ways, now), now))
        return true;
    /* Packets are sampled by port, whichever way they then go. */
    struct key key = flow->is_sample ? all_ways : path_key(flow, input, output);
    struct path *path = map_enter(paths, key, sizeof *path, now);
    if (!path) {
        drop(exporter, DROP_TOO_MANY_INTERFACES, 0);
        return false;
    }
    return flow->is_sample ? is_sampled_twice(path, flow->is_egress, now)
                           : is_exported_twice(path, flow->is_egress, flow->traffic.packets, now);
}

/* Returns why a flow with plausible counts is not to be counted, or else 0. */
INLINE int reason_to_drop(const struct policy *policy, const struct flow *flow)
{
    if ((flow->is_egress ? policy->skip_egress : policy->skip_ingress) ||
        !allows(policy->inputs, flow->input) || !allows(policy->outputs, flow->output))
        return DROP_FILTERED;
    if (flow->verdict != FOUND_IP)
        return flow->verdict;
    return flow->traffic.version ? 0 : DROP_NO_ADDRESSES;
}

/* Notes how late a flow's record is, and gives the time at which to count it. */
INLINE struct period place_in_time(struct exporter *exporter, const struct flow *flow,
                                   int64_t arrival)
{
    struct shared *shared = exporter->shared;
    const struct backlog *backlog = &shared->backlog;
    struct period period = flow->period;
    int kind = kind_of(period);
    /* A flow that is too long to wait for must not make all the others wait the longest. */
    int64_t start = arrival - period.start <= MAX_LEARNT_DELAY ? period.start : period.end;
    if (arrival - start <= MAX_LEARNT_DELAY) {
        exporter->longest_ages[kind] = most(exporter->longest_ages[kind], arrival - start);
        int64_t needed = most(backlog->closed, arrival) - start;
        exporter->shifts[kind] = most(exporter->shifts[kind], least(needed, MAX_LEARNT_DELAY));
    }
    if (!shared->shifter.is_on)
        return period;
    int64_t shift;
    if (flow->is_sample)
        shift = flow->shift;
    else if (kind == LONG_FLOWS && backlog->count >= backlog->capacity / 4 * 3)
        shift = PROMPT_AGE; /* With so little room, only the flow's last seconds are counted. */
    else
        shift = choose_shift(&shared->shifter, exporter->shifts, &flow->traffic, period,
                             backlog->closed, arrival);
    return (struct period){period.start + shift, period.end + shift, period.blur};
}

static inline void admit(struct exporter *exporter, const struct flow *flow, uint64_t sampled,
                         int64_t arrival)
{
    struct backlog *backlog = &exporter->shared->backlog;
    const struct traffic *traffic = &flow->traffic;
    struct period period = place_in_time(exporter, flow, arrival);
    struct waiting record;
    record.traffic = *traffic;
    record.traffic.exporter = exporter->serial;
    record.input = flow->input;
    backlog->intake.packets += traffic->packets;
    backlog->intake.bytes += traffic->bytes;
    backlog->intake.weighted_packets += traffic->packets * exporter->rate.value;
    backlog->intake.weighted_bytes += (double)traffic->bytes * traffic->bytes / sampled;

    scatter(backlog, &record, sampled, period);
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
    exporter->rate.value *= 1 + flow->lost_samples;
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
    int reason = reason_to_drop(policy, flow);
    if (!reason && (flow->has_direction || exporter->has_egress) &&
        is_seen_twice(exporter, flow, arrival))
        reason = DROP_REPEATED;
    if (reason)
        drop(exporter, reason, traffic->packets);
    else
        admit(exporter, flow, sampled, arrival);
}

/* Leaves what is new in a record, and returns whether there is any. */
static inline bool consult_history(struct exporter *exporter, const struct domain *domain,
                                   struct flow *flow, struct stamps *stamps, struct report report,
                                   int64_t arrival)
{
    struct traffic *traffic = &flow->traffic;
    const struct packet_fields *fields = &traffic->fields;
    uint64_t hash = hash_word(report.hash, exporter->serial << 48), stated = traffic->packets;
    hash = hash_word(hash, (uint64_t)flow->input << 32 | flow->output);
    hash = hash_word(hash, (uint64_t)fields->src_port << 48 | (uint64_t)fields->dst_port << 32 |
                               fields->protocol << 16 | fields->icmp_type << 8 |
                               flow->is_reply << 1 | flow->is_egress);
    report.hash = hash_bytes(hash_bytes(hash, traffic->src, 16), traffic->dst, 16);
    report.arrived = arrival / MILLISECOND;
    report.listened = (arrival - domain->began) / MILLISECOND;
    keep_what_is_new(exporter->shared->history, &report, traffic, stamps,
                     &exporter->sessions.of[flow->session].timeout);
    if (!has_counts(traffic))
        drop(exporter, DROP_REPEATED, least(most(stated, 1), MAX_RECORD_PACKETS));
    return has_counts(traffic);
}

/* Submits a record from a flow cache. `report` has the hash of its other keys. */
INLINE void submit_record(struct exporter *exporter, const struct domain *domain, struct flow *flow,
                          struct stamps stamps, struct report report, int64_t arrival)
{
    struct traffic *traffic = &flow->traffic;
    if (!flow->header.left) {
        if (may_have_history(&report, &stamps) && has_counts(traffic) && traffic->version &&
            !consult_history(exporter, domain, flow, &stamps, report, arrival))
            return;
        interpret_fields(traffic);
    }
    flow->period = read_clock(stamps, arrival);
    submit(exporter, flow, arrival);
}

#endif
