/* sFlow version 5. */
#ifndef HHHD_FLOW_SFLOW_H
#define HHHD_FLOW_SFLOW_H

#include "flow/pool.h"
#include "flow/submit.h"

/* XDR's variable-length opaque. Some agents leave out the padding at the very end. */
INLINE struct span take_opaque(struct span *from)
{
    uint32_t size = take32(from);
    struct span body = take_span(from, size);
    take_span(from, least(-size % 4, from->left));
    body.cut |= from->cut;
    return body;
}

static inline uint32_t layer_of_sflow_header(uint32_t protocol)
{
    enum { ETHERNET = 1, PPP = 7, AAL5_IP = 10, IPV4 = 11, IPV6 = 12, MPLS = 13, POS = 14 };
    switch (protocol) {
    case ETHERNET:
        return LAYER_ETHERNET;
    case PPP:
    case POS:
        return LAYER_PPP;
    case AAL5_IP:
    case IPV4:
    case IPV6:
        return LAYER_IP;
    case MPLS:
        return LAYER_MPLS;
    default:
        return LAYER_OTHER;
    }
}

static inline bool read_sampled_header(struct flow *flow, const struct exporter *exporter,
                                       struct span record)
{
    uint32_t protocol = take32(&record);
    flow->traffic.bytes = take32(&record);
    take32(&record); /* The stripped bytes are already part of the frame's length. */
    struct span header = take_opaque(&record);
    dissect_sample(flow, exporter, header, layer_of_sflow_header(protocol));
    return !header.cut;
}

static inline bool read_sampled_ip(struct flow *flow, struct span record, uint8_t version)
{
    struct traffic *traffic = &flow->traffic;
    uint32_t length = take32(&record);
    traffic->bytes = traffic->bytes ? traffic->bytes : length;
    traffic->version = version;
    traffic->fields =
        (struct packet_fields){.known = KNOWN_PROTOCOL | KNOWN_PORTS | KNOWN_TCP_FLAGS};
    traffic->fields.protocol = take32(&record);
    take_bytes(&record, traffic->src, version == 4 ? 4 : 16);
    take_bytes(&record, traffic->dst, version == 4 ? 4 : 16);
    traffic->fields.src_port = take32(&record);
    traffic->fields.dst_port = take32(&record);
    traffic->fields.tcp_flags = take32(&record);
    interpret_fields(traffic);
    traffic->fields.length = least(length, UINT16_MAX);
    flow->verdict = FOUND_IP;
    return !record.cut;
}

INLINE struct span take_address(struct span *from)
{
    enum { IPV4_ADDRESS = 1, IPV6_ADDRESS };
    uint32_t type = take32(from);
    return take_span(from, type == IPV4_ADDRESS ? 4 : type == IPV6_ADDRESS ? 16 : 0);
}

/* The records of one sample all describe the same packet. Its own header says the most. */
static inline bool read_flow_records(struct flow *flow, struct exporter *exporter,
                                     struct span sample)
{
    enum { HEADER = 1, ETHERNET, IPV4, IPV6, EXTENDED_NAT = 1007 };
    struct span first[IPV6 + 1] = {0}, nat = {0};
    for (uint32_t count = take32(&sample); count && !sample.cut; count--) {
        uint32_t format = take32(&sample);
        struct span record = take_opaque(&sample);
        if (format <= IPV6 && !first[format].at)
            first[format] = record;
        else if (format == EXTENDED_NAT)
            nat = record;
    }
    if (sample.cut || (first[HEADER].at && !read_sampled_header(flow, exporter, first[HEADER])))
        return false;
    if (!flow->traffic.version) {
        if (!flow->traffic.bytes && first[ETHERNET].at)
            flow->traffic.bytes = take32(&first[ETHERNET]);
        struct span ip = first[first[IPV4].at ? IPV4 : IPV6];
        if (ip.at && !read_sampled_ip(flow, ip, first[IPV4].at ? 4 : 6))
            return false;
    }
    for (int side = 0; nat.left && side < 2; side++)
        translate(exporter, &flow->traffic, side, take_address(&nat), 0);
    return true;
}

/* An ifIndex, or 0 for a discard or for several interfaces. */
INLINE uint32_t take_interface(struct span *sample, bool expanded)
{
    uint32_t word = take32(sample);
    uint32_t format = expanded ? word : word >> 30, index = expanded ? take32(sample) : word;
    return format ? 0 : index;
}

struct sample {
    bool expanded;
    uint32_t source_type, source_index, rate;
    struct source_counts counts;
    struct span rest;
};

/* Takes a sample off the datagram. Returns false unless it is a flow sample. */
static inline bool take_flow_sample(struct span *datagram, struct sample *sample)
{
    enum { FLOW_SAMPLE = 1, EXPANDED_FLOW_SAMPLE = 3 };
    uint32_t format = take32(datagram);
    struct span *body = &sample->rest;
    *body = take_opaque(datagram);
    sample->expanded = format == EXPANDED_FLOW_SAMPLE;
    sample->counts.sequence = take32(body);
    uint32_t source = take32(body);
    sample->source_type = sample->expanded ? source : source >> 24;
    sample->source_index = sample->expanded ? take32(body) : source & 0xffffff;
    sample->rate = take32(body);
    sample->counts.pool = take32(body);
    sample->counts.drops = take32(body);
    return format == FLOW_SAMPLE || sample->expanded;
}

/* Sources share a map with paths, whose keys lack the top bit that these have under the session. */
static inline struct source *find_source(struct exporter *exporter, const struct stream *stream,
                                         const struct sample *sample, int64_t now)
{
    uint64_t agent = hash_word(stream->agent, stream->domain) >> 9 | UINT64_C(1) << 55;
    struct key key = {agent, (uint64_t)sample->source_type << 32 | sample->source_index};
    return map_enter(&exporter->interfaces, in_session(key, stream->session), sizeof(struct source),
                     now);
}

static inline void read_flow_sample(struct exporter *exporter, struct domain *domain,
                                    const struct stream *stream, struct sample sample,
                                    int64_t arrival)
{
    struct flow flow = {.traffic.packets = 1, .rate = {sample.rate, BY_RECORD},
                        .session = stream->session, .has_direction = true};
    int64_t since = domain->playout.since;
    struct source *source =
        sample.rest.cut ? NULL : find_source(exporter, stream, &sample, arrival);
    if (source && source->samples)
        exporter->totals.dropped[DROP_LOST_SAMPLES] +=
            weigh_samples(source, domain->gaps, arrival) + 0.5;
    if (source && source->weight) {
        flow.lost_samples = source->weight - 1;
        since = least(since, source->since);
    }
    flow.input = take_interface(&sample.rest, sample.expanded);
    flow.output = take_interface(&sample.rest, sample.expanded);
    uint32_t port = sample.source_type ? 0 : sample.source_index;
    flow.is_egress = port && port == flow.output && port != flow.input;
    time_as_sample(&flow, exporter, &domain->playout, since, arrival);
    exporter->totals.records++;
    if (read_flow_records(&flow, exporter, sample.rest))
        submit(exporter, &flow, arrival);
    else
        drop(exporter, DROP_BAD_RECORD, 1);
}

static inline void note_samples(struct exporter *exporter, const struct stream *stream,
                                struct span samples, uint32_t count, int64_t arrival)
{
    for (struct sample sample; count; count--) {
        if (!take_flow_sample(&samples, &sample) || sample.rest.cut)
            continue;
        struct source *source = find_source(exporter, stream, &sample, arrival);
        /* An operator who overrides the rate does not trust the pool either. */
        uint32_t rate = exporter->policy.override ? 0 : sample.rate;
        if (source)
            note_sample(source, sample.counts, rate, arrival);
        else
            drop(exporter, DROP_TOO_MANY_INTERFACES, 0);
    }
}

static inline bool read_sflow(struct exporter *exporter, uint32_t port, struct span datagram,
                              int64_t arrival)
{
    take32(&datagram); /* version */
    struct span agent = take_address(&datagram);
    struct stream stream = {port, SFLOW, .agent = hash_bytes(0, agent.at, agent.left)};
    stream.domain = take32(&datagram); /* the sub-agent */
    stream.sequence = take32(&datagram);
    take32(&datagram); /* uptime */
    uint32_t count = take32(&datagram);
    struct span trial = datagram;
    for (uint32_t i = 0; i < count && !trial.cut; i++) {
        take32(&trial);
        take_opaque(&trial);
    }
    if (trial.cut)
        return false;
    struct domain *domain = enter_domain(exporter, &stream, arrival);
    if (!domain)
        return true;
    follow_sequence(exporter, domain, stream.sequence, 1, 1);
    note_samples(exporter, &stream, datagram, count, arrival);
    for (struct sample sample; count; count--)
        if (take_flow_sample(&datagram, &sample))
            read_flow_sample(exporter, domain, &stream, sample, arrival);
    return true;
}

#endif
