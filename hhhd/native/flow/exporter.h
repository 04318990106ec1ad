/* What is known of one exporter, and the gate through which every one of its records goes. */
#ifndef HHHD_FLOW_EXPORTER_H
#define HHHD_FLOW_EXPORTER_H

#include "flow/backlog.h"
#include "flow/history.h"
#include "flow/repeats.h"
#include "flow/sessions.h"
#include "flow/shift.h"

#define MAX_DOMAINS 256    /* these five are for each exporter */
#define MAX_TEMPLATES 1024
#define MAX_SAMPLERS 4096
#define MAX_INTERFACES 16384 /* sFlow's data sources, and paths */
#define MAX_ORPHAN_BYTES (1 << 20)
#define MAX_STATE_BYTES (32 << 20) /* the first four, of all exporters */
#define MAX_ALL_ORPHAN_BYTES (32 << 20)
#define MAX_RATE 4294967295.0
#define MAX_RECORD_PACKETS 0x1p40 /* after scaling; any more could overflow the counters */
#define MAX_RECORD_BYTES 0x1p50
#define LARGEST_PACKET 1500 /* gives the fewest packets that a count of bytes can stand for */

/* decoder.py names the members of these four, in the same order. */
enum format { SFLOW, NETFLOW5, NETFLOW9, IPFIX, FORMATS };
enum origin { BY_DEFAULT, BY_HEADER, BY_RECORD, BY_OPTIONS, BY_OVERRIDE };
enum habit { TRANSLATES = 1, MAY_TELL_TWICE = 2 };
enum drop { /* goes on from enum verdict */
    DROP_NO_ADDRESSES = VERDICTS,
    DROP_NO_COUNTS,
    DROP_IMPLAUSIBLE,
    DROP_FILTERED,
    DROP_REPEATED,
    DROP_LOST_SAMPLES,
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
    DROP_TOO_MANY_INTERFACES,
    DROPS,
};

/* What all exporters share. */
struct commons {
    struct backlog backlog;
    size_t state_budget, orphan_budget;
    bool decap;
    uint64_t exporters; /* how many there have been */
    struct shifter shifter;
    struct recent_datagram datagrams[RECENT_DATAGRAMS];
    struct told history[HISTORY_SETS * HISTORY_WAYS];
};

struct interfaces {
    uint32_t *sorted;
    uint32_t count; /* none allows all */
};

struct policy {
    double override, fallback; /* sampling rates; an override of 0 is none */
    struct interfaces inputs, outputs;
    bool skip_ingress, skip_egress;
    bool after_nat[2]; /* count the translated source, the translated destination */
};

struct rate {
    double value; /* 0 if not told */
    enum origin origin;
};

struct rate_query {
    bool is_valid;
    uint32_t interface;
    uint64_t sampler, sequence;
    double rate;
};

struct totals {
    uint64_t datagrams, records, sequence_gaps, missing_templates;
    uint64_t ipv4, ipv6, bytes;
    uint64_t dropped[DROPS], dropped_packets[DROPS];
};

struct exporter {
    struct commons *commons;
    struct policy policy;
    uint64_t serial;
    struct sessions sessions;
    struct map domains, templates, samplers, interfaces;
    struct rate_query last_query;
    uint64_t revision; /* grows when a template or a sampler changes */
    struct orphan *orphans, **orphans_end;
    size_t orphan_bytes;
    int64_t adopted; /* when they were last looked through */
    struct totals totals;
    struct rate rate; /* of the latest record */
    uint32_t formats; /* a bit for each that was seen */
    uint32_t habits;
    bool has_ingress, has_egress;
    int64_t heard;
    int64_t shifts[FLOW_KINDS];
    int64_t longest_pause, longest_ages[FLOW_KINDS]; /* since Python last asked */
};

/* What a datagram's header says of where it belongs. */
struct stream {
    uint32_t port;
    enum format format;
    uint32_t domain;
    uint64_t agent;
    uint32_t sequence;
    bool has_templates;
    uint32_t session; /* set by enter_domain() */
};

/* One stream of datagrams: an observation domain, a flow engine or an sFlow sub-agent. */
struct domain {
    bool has_sequence;
    uint32_t sequence, step; /* of the last datagram, and how far the next should be from it */
    struct clock uptime, calendar;
    struct bursts bursts;
    int64_t booted; /* on the exporter's calendar, in microseconds; 0 if not told */
    int64_t began;
    uint64_t gaps;
    int reply_votes;
    bool fills_tcp_flags;
};

/* One record as its exporter told it, before sampling is made up for. */
struct flow {
    struct traffic traffic;
    struct period period;
    struct rate rate;
    struct span header;  /* from the IP header on, if the packet itself was sent */
    uint32_t session, input, output;
    enum verdict verdict; /* on that packet */
    bool tells_direction, is_egress;
    bool is_reply;  /* the second half of a biflow */
    bool is_sample; /* one packet, whose time is a guess */
    double made_up; /* for how many lost samples it also stands */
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
INLINE struct key domain_key(uint32_t session, enum format format, uint32_t domain, uint64_t id)
{
    return in_session((struct key){(uint64_t)format << 32 | domain, id}, session);
}

/* A datagram from a new port is an old session's if its sequence goes on from there. Templates
 * alone do not move IPFIX's sequence, so two exporters may well begin with the same. */
static inline uint32_t find_session(struct exporter *exporter, const struct stream *stream,
                                    int64_t now)
{
    struct sessions *sessions = &exporter->sessions;
    uint32_t number = session_at_port(sessions, stream->port);
    if (number < sessions->count)
        return number;
    for (number = 0; number < sessions->count; number++) {
        struct key key = domain_key(number, stream->format, stream->domain, stream->agent);
        const struct domain *domain = map_get(&exporter->domains, key, now);
        if (domain && stream->sequence == domain->sequence + domain->step &&
            (domain->step || !stream->has_templates)) {
            sessions->of[number].port = stream->port;
            return number;
        }
    }
    number = open_session(sessions, stream->port, now);
    map_forget_group(&exporter->domains, number);
    map_forget_group(&exporter->templates, number);
    map_forget_group(&exporter->samplers, number);
    map_forget_group(&exporter->interfaces, number);
    return number;
}

/* NULL, and counted, past the limit. */
static inline struct domain *enter_domain(struct exporter *exporter, struct stream *stream,
                                          int64_t arrival)
{
    stream->session = find_session(exporter, stream, arrival);
    exporter->sessions.of[stream->session].heard = arrival;
    struct key key = domain_key(stream->session, stream->format, stream->domain, stream->agent);
    struct domain *domain = map_enter(&exporter->domains, key, sizeof *domain, arrival);
    if (!domain) {
        drop(exporter, DROP_TOO_MANY_DOMAINS, 1);
        return NULL;
    }
    if (!domain->has_sequence)
        domain->began = arrival;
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
        exporter->totals.sequence_gaps++, domain->gaps++;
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
INLINE void time_as_sample(struct flow *flow, const struct exporter *exporter, int64_t since,
                           int64_t arrival)
{
    int64_t start = least(most(since, exporter->commons->backlog.closed), arrival);
    flow->period = (struct period){start, arrival, 0};
    flow->is_sample = true;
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
        exporter->habits |= TRANSLATES;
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
        exporter->habits |= MAY_TELL_TWICE;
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
                           : is_told_twice(path, flow->is_egress, flow->traffic.packets, now);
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

/* Notes how late a flow's record is, and gives the time at which to count it. */
INLINE struct period place_in_time(struct exporter *exporter, const struct flow *flow,
                                   int64_t arrival)
{
    struct commons *commons = exporter->commons;
    const struct backlog *backlog = &commons->backlog;
    struct period period = flow->period;
    int kind = kind_of(period);
    /* A flow that is too long to wait for must not make all the others wait the longest. */
    int64_t start = arrival - period.start <= MAX_LEARNT_DELAY ? period.start : period.end;
    if (arrival - start <= MAX_LEARNT_DELAY) {
        exporter->longest_ages[kind] = most(exporter->longest_ages[kind], arrival - start);
        int64_t needed = most(backlog->closed, arrival - PROMPT_DELAY) - start;
        exporter->shifts[kind] = most(exporter->shifts[kind], least(needed, MAX_LEARNT_DELAY));
    }
    bool has_room = kind == SHORT_FLOWS || backlog->count < backlog->capacity / 4 * 3;
    if (commons->shifter.is_on && has_room && !flow->is_sample) {
        int64_t shift = choose_shift(&commons->shifter, exporter->shifts, &flow->traffic, period,
                                     backlog->closed, arrival);
        period.start += shift;
        period.end += shift;
    }
    return period;
}

static inline void admit(struct exporter *exporter, const struct flow *flow, uint64_t sampled,
                         int64_t arrival)
{
    struct backlog *backlog = &exporter->commons->backlog;
    const struct traffic *traffic = &flow->traffic;
    struct period period = place_in_time(exporter, flow, arrival);
    backlog->intake.packets += traffic->packets;
    backlog->intake.bytes += traffic->bytes;
    backlog->intake.weighted_packets += traffic->packets * exporter->rate.value;
    backlog->intake.weighted_bytes += (double)traffic->bytes * traffic->bytes / sampled;

    struct waiting record = scatter(backlog, traffic, sampled, period);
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
    exporter->rate.value *= 1 + flow->made_up;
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
    if (!reason && (flow->tells_direction || exporter->has_egress) &&
        is_seen_twice(exporter, flow, arrival))
        reason = DROP_REPEATED;
    if (reason)
        drop(exporter, reason, traffic->packets);
    else
        admit(exporter, flow, sampled, arrival);
}

/* Submits what is new in a record from a flow cache. `telling` has the hash of its other keys. */
static inline void submit_record(struct exporter *exporter, const struct domain *domain,
                                 struct flow *flow, struct stamps stamps, struct telling telling,
                                 int64_t arrival)
{
    struct traffic *traffic = &flow->traffic;
    if (!flow->header.left) {
        const struct packet_fields *fields = &traffic->fields;
        uint64_t hash = hash_word(telling.hash, exporter->serial << 48);
        hash = hash_word(hash, (uint64_t)flow->input << 32 | flow->output);
        hash = hash_word(hash, (uint64_t)fields->src_port << 48 | (uint64_t)fields->dst_port << 32 |
                                   fields->protocol << 16 | fields->icmp_type << 8 |
                                   flow->is_reply << 1 | flow->is_egress);
        telling.hash = hash_bytes(hash_bytes(hash, traffic->src, 16), traffic->dst, 16);
        telling.arrived = arrival / MILLISECOND;
        telling.listened = (arrival - domain->began) / MILLISECOND;
        uint64_t told = traffic->packets;
        bool had_counts = has_counts(traffic);
        if (had_counts && traffic->version)
            keep_what_is_new(exporter->commons->history, &telling, traffic, &stamps,
                             &exporter->sessions.of[flow->session].timeout);
        if (had_counts && !has_counts(traffic)) {
            drop(exporter, DROP_REPEATED, least(most(told, 1), MAX_RECORD_PACKETS));
            return;
        }
        interpret_fields(traffic);
    }
    flow->period = read_clock(stamps, arrival);
    submit(exporter, flow, arrival);
}

#endif
