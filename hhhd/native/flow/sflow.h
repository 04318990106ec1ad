/* sFlow version 5. */
#ifndef HHHD_FLOW_SFLOW_H
#define HHHD_FLOW_SFLOW_H

#include "flow/exporter.h"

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
    take32(&record); /* stripped: already part of the frame's length */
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
    traffic->protocol = take32(&record);
    take_bytes(&record, traffic->src, version == 4 ? 4 : 16);
    take_bytes(&record, traffic->dst, version == 4 ? 4 : 16);
    traffic->src_port = take32(&record);
    traffic->dst_port = take32(&record);
    traffic->tcp_flags = take32(&record);
    flow->verdict = FOUND_IP;
    return !record.cut;
}

/* The records of one sample all describe the same packet. Its own header says the most. */
static inline bool read_flow_records(struct flow *flow, const struct exporter *exporter,
                                     struct span sample)
{
    enum { HEADER = 1, ETHERNET, IPV4, IPV6 };
    struct span first[IPV6 + 1] = {0};
    for (uint32_t count = take32(&sample); count && !sample.cut; count--) {
        uint32_t format = take32(&sample);
        struct span record = take_opaque(&sample);
        if (format <= IPV6 && !first[format].at)
            first[format] = record;
    }
    if (sample.cut || (first[HEADER].at && !read_sampled_header(flow, exporter, first[HEADER])))
        return false;
    if (flow->traffic.version)
        return true;
    if (!flow->traffic.bytes && first[ETHERNET].at)
        flow->traffic.bytes = take32(&first[ETHERNET]);
    if (first[IPV4].at)
        return read_sampled_ip(flow, first[IPV4], 4);
    return !first[IPV6].at || read_sampled_ip(flow, first[IPV6], 6);
}

/* An ifIndex, or 0 for a discard or for several interfaces. */
INLINE uint32_t take_interface(struct span *sample, bool expanded)
{
    uint32_t word = take32(sample);
    uint32_t format = expanded ? word : word >> 30, index = expanded ? take32(sample) : word;
    return format ? 0 : index;
}

static inline void read_flow_sample(struct exporter *exporter, const struct domain *domain,
                                    struct span sample, bool expanded, int64_t arrival)
{
    struct flow flow = {.traffic.packets = 1};
    take32(&sample); /* sequence number */
    uint32_t source = take32(&sample), source_type = expanded ? source : source >> 24;
    source = expanded ? take32(&sample) : source & 0xffffff;
    flow.rate = (struct rate){take32(&sample), BY_RECORD};
    take_span(&sample, 8); /* the pool, and drops */
    flow.input = take_interface(&sample, expanded);
    flow.output = take_interface(&sample, expanded);
    flow.is_egress = !source_type && source && source == flow.output && source != flow.input;
    flow.period = sampling_period(exporter, domain->bursts.since, arrival);
    exporter->totals.records++;
    if (read_flow_records(&flow, exporter, sample))
        submit(exporter, &flow, arrival);
    else
        drop(exporter, DROP_BAD_RECORD, 1);
}

static inline bool read_sflow(struct exporter *exporter, struct span datagram, int64_t arrival)
{
    enum { UNKNOWN_ADDRESS, IPV4_ADDRESS, IPV6_ADDRESS };
    enum { FLOW_SAMPLE = 1, EXPANDED_FLOW_SAMPLE = 3 };
    take32(&datagram); /* version */
    uint32_t type = take32(&datagram);
    uint64_t agent = type == IPV6_ADDRESS ? 31 * number_in(take_span(&datagram, 8)) : 0;
    if (type != UNKNOWN_ADDRESS)
        agent += number_in(take_span(&datagram, type == IPV6_ADDRESS ? 8 : 4));
    uint32_t sub_agent = take32(&datagram), sequence = take32(&datagram);
    take32(&datagram); /* uptime */
    uint32_t samples = take32(&datagram);
    struct span trial = datagram;
    for (uint32_t i = 0; i < samples && !trial.cut; i++) {
        take32(&trial);
        take_opaque(&trial);
    }
    if (trial.cut)
        return false;
    struct domain *domain = enter_domain(exporter, SFLOW, sub_agent, agent, arrival);
    if (!domain)
        return true;
    follow_sequence(exporter, domain, sequence, 1, 1);
    for (; samples; samples--) {
        uint32_t format = take32(&datagram);
        struct span sample = take_opaque(&datagram);
        if (format == FLOW_SAMPLE || format == EXPANDED_FLOW_SAMPLE)
            read_flow_sample(exporter, domain, sample, format != FLOW_SAMPLE, arrival);
    }
    return true;
}

#endif
