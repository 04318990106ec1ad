/* From the fields of a NetFlow v9 or IPFIX record to flows. */
#ifndef HHHD_FLOW_TEMPLATED_H
#define HHHD_FLOW_TEMPLATED_H

#include "flow/samplers.h"
#include "flow/submit.h"

#define ASSUMED_DURATION (60 * SECOND) /* A flow with no times lasted the usual active timeout. */
#define MAX_REPLY_VOTES 16

/* What a datagram's header says of the sets in it. */
struct message {
    enum format format;
    uint32_t session, domain;
    uint32_t uptime; /* NetFlow v9 only */
    uint32_t sent;   /* Unix seconds */
    int64_t arrival;
    int64_t since; /* when its sampled packets may have been taken from */
};

INLINE int64_t from_milliseconds(uint64_t stamp) { return stamp % (UINT64_C(1) << 48) * 1000; }

/* A start or an end on the exporter's calendar, in microseconds, or NO_STAMP. Zero means unset. */
INLINE int64_t calendar_stamp(struct fields fields, int64_t sent, bool is_end)
{
    const uint32_t ntp_to_unix = 2208988800;
    uint64_t stamp;
    if ((stamp = value(fields, START_MILLISECONDS + is_end)))
        return from_milliseconds(stamp);
    if ((stamp = value(fields, START_NTP + is_end))) {
        uint32_t seconds = (stamp >> 32) - ntp_to_unix; /* wraps into the era after 2036 too */
        return seconds * INT64_C(1000000) + ((stamp & UINT32_MAX) * 1000000 >> 32);
    }
    if ((stamp = value(fields, START_SECONDS + is_end)))
        return (uint32_t)stamp * INT64_C(1000000);
    if (has(fields, START_DELTA + is_end))
        return sent - (uint32_t)value(fields, START_DELTA + is_end);
    if (is_end && (stamp = value(fields, OBSERVED_MILLISECONDS)))
        return from_milliseconds(stamp);
    return NO_STAMP;
}

static inline struct stamps read_stamps(struct domain *domain, const struct message *message,
                                        struct fields fields, bool is_one_packet)
{
    int64_t sent = message->sent * INT64_C(1000000);
    int64_t start = calendar_stamp(fields, sent, false), end = calendar_stamp(fields, sent, true);
    bool is_dated = start != NO_STAMP && end != NO_STAMP;
    if (!is_dated && has(fields, START_UPTIME) && has(fields, END_UPTIME)) {
        bool is_ipfix = message->format == IPFIX;
        uint32_t uptime = is_ipfix ? (sent - domain->booted) / 1000 : message->uptime;
        return by_uptime(&domain->uptime, value(fields, START_UPTIME), value(fields, END_UPTIME),
                         !is_ipfix || domain->booted, uptime, message->arrival);
    }

    bool has_duration = has(fields, DURATION_MILLISECONDS) || has(fields, DURATION_MICROSECONDS);
    int64_t duration = most((uint32_t)value(fields, DURATION_MILLISECONDS) * INT64_C(1000),
                            (uint32_t)value(fields, DURATION_MICROSECONDS));
    if (!has_duration && !is_one_packet)
        duration = ASSUMED_DURATION / MICROSECOND;
    if (end == NO_STAMP && start != NO_STAMP)
        end = has_duration || is_one_packet ? start + duration : most(start, sent);
    struct clock *clock = end == NO_STAMP ? NULL : &domain->calendar;
    bool has_start = start != NO_STAMP || has_duration;
    end = clock ? end : message->arrival / MICROSECOND;
    start = start == NO_STAMP ? end - duration : start;
    return (struct stamps){clock, least(start, end), most(start, end), sent, has_start};
}

/* Copies an address, unless the record has none of that size there. */
INLINE bool copy_address(uint8_t *to, struct fields fields, enum field field, uint32_t size)
{
    struct span address = span_in(fields, field);
    return address.left == size && memcpy(to, address.at, size);
}

INLINE bool has_addresses(struct fields fields, enum field src, uint32_t size)
{
    struct span from = span_in(fields, src), to = span_in(fields, src + 1);
    return from.left == size && to.left == size && !(is_all_zero(from) && is_all_zero(to));
}

INLINE void read_addresses(struct traffic *traffic, struct fields fields)
{
    bool ipv4 = has_addresses(fields, SRC_IPV4, 4), ipv6 = has_addresses(fields, SRC_IPV6, 16);
    if (ipv4 && ipv6) { /* a tunnel, whose outer header comes first */
        uint64_t stated = value(fields, IP_VERSION);
        ipv4 = stated ? stated == 4 : fields.of[SRC_IPV4].offset < fields.of[SRC_IPV6].offset;
    }
    if (ipv4) {
        copy_address(traffic->src, fields, SRC_IPV4, 4);
        copy_address(traffic->dst, fields, DST_IPV4, 4);
    } else if (ipv6) {
        copy_address(traffic->src, fields, SRC_IPV6, 16);
        copy_address(traffic->dst, fields, DST_IPV6, 16);
    }
    traffic->version = ipv4 ? 4 : ipv6 ? 6 : 0;
}

/* The first of two fields that the record has, which is then known. */
INLINE uint64_t take_known(struct packet_fields *header, enum known bit, struct fields fields,
                           enum field first, enum field second)
{
    enum field field = has(fields, first) ? first : second;
    header->known |= has(fields, field) ? bit : 0;
    return value(fields, field);
}

INLINE void read_header_fields(struct packet_fields *header, struct fields fields)
{
    enum { MORE_FRAGMENTS = 0x20 };
    header->protocol = take_known(header, KNOWN_PROTOCOL, fields, PROTOCOL, PROTOCOL);
    header->tcp_flags = take_known(header, KNOWN_TCP_FLAGS, fields, TCP_FLAGS, TCP_FLAGS);
    enum field own_port = header->protocol == PROTOCOL_TCP ? TCP_SRC_PORT : UDP_SRC_PORT;
    header->src_port = take_known(header, KNOWN_SRC_PORT, fields, SRC_PORT, own_port);
    header->dst_port = take_known(header, KNOWN_DST_PORT, fields, DST_PORT, own_port + 1);
    if (header->protocol == PROTOCOL_ICMP || header->protocol == PROTOCOL_ICMPV6) {
        enum field type = header->protocol == PROTOCOL_ICMP ? ICMP_TYPE : ICMPV6_TYPE;
        uint64_t stated = take_known(header, KNOWN_ICMP_TYPE, fields, type, type + 1);
        header->icmp_type = has(fields, type) ? stated : stated >> 8;
        if (has(fields, type)) /* Then the port holds something else, such as an echo id. */
            header->known &= ~KNOWN_DST_PORT;
    }
    bool is_later = value(fields, FRAGMENT_OFFSET);
    bool is_not_later = has(fields, FRAGMENT_OFFSET) || !has_zero_ports(header);
    if (is_later || (is_not_later && has(fields, FRAGMENT_FLAGS))) {
        header->fragment = fragment_kind(is_later, value(fields, FRAGMENT_FLAGS) & MORE_FRAGMENTS);
        header->known |= KNOWN_FRAGMENT;
    }
}

static inline void read_translation(struct exporter *exporter, struct traffic *traffic,
                                    struct fields fields)
{
    for (int side = 0; side < 2; side++) {
        enum field address = (traffic->version == 4 ? NAT_SRC_IPV4 : NAT_SRC_IPV6) + side;
        if (has(fields, address))
            translate(exporter, traffic, side, span_in(fields, address),
                      value(fields, NAT_SRC_PORT + side));
    }
}

/* In NetFlow v9, fields 23 and 24 are what left the router, or on some exporters the reply. What
 * leaves is never more packets, and is of much the same size. The exporter's records vote. */
static inline bool is_reply(struct domain *domain, struct fields fields)
{
    enum { MOST_ENCAPSULATION = 64 };
    double packets = value(fields, PACKETS), bytes = value(fields, BYTES);
    double out_packets = value(fields, OUT_PACKETS), out_bytes = value(fields, OUT_BYTES);
    bool has_both = (packets || bytes) && (out_packets || out_bytes);
    bool differs = !packets || !out_packets
                       ? out_bytes > bytes
                       : out_packets > packets ||
                             fabs(out_bytes / out_packets - bytes / packets) > MOST_ENCAPSULATION;
    if (has_both && differs)
        domain->reply_votes = least(domain->reply_votes + 2, MAX_REPLY_VOTES);
    else if (has_both && out_packets == packets)
        domain->reply_votes = most(domain->reply_votes - 1, -MAX_REPLY_VOTES);
    return domain->reply_votes > 0;
}

/* Which fields have the packets: the deltas, or else a firewall's counts, or else the totals. */
INLINE enum field counter_in(struct fields fields)
{
    if (has(fields, PACKETS) || has(fields, BYTES))
        return PACKETS;
    if (has(fields, INITIATOR_PACKETS) || has(fields, INITIATOR_BYTES))
        return INITIATOR_PACKETS;
    return has(fields, TOTAL_PACKETS) || has(fields, TOTAL_BYTES) ? TOTAL_PACKETS : PACKETS;
}

/* Reads the counts into `traffic`, and those of a biflow's other direction into `reply`. */
INLINE void read_counts(struct traffic *traffic, struct traffic *reply, struct exporter *exporter,
                        struct domain *domain, const struct message *message, struct fields fields)
{
    enum field counter = counter_in(fields);
    traffic->packets = value(fields, counter);
    traffic->bytes = value(fields, counter + 2);
    reply->packets = value(fields, counter + 1);
    reply->bytes = value(fields, counter + 3);
    exporter->quirks |= has_counts(traffic) ? FILLS_IN_COUNTERS : 0;
    if (value(fields, OUT_PACKETS) || value(fields, OUT_BYTES)) {
        exporter->quirks |= FILLS_OUT_COUNTERS;
        enum out_counters meaning = exporter->policy.out_counters;
        if (meaning == OUT_IS_UNKNOWN && message->format == NETFLOW9 && is_reply(domain, fields))
            meaning = OUT_IS_REPLY;
        struct traffic *out = meaning == OUT_IS_REPLY ? reply : traffic;
        if (!has_counts(out)) {
            out->packets = value(fields, OUT_PACKETS);
            out->bytes = value(fields, OUT_BYTES);
        }
    }
    if (!traffic->bytes)
        traffic->bytes = value(fields, LAYER2_BYTES);
}

INLINE enum counting counting_in(struct fields fields)
{
    enum { FLOW_DELETED = 2 };
    enum field counter = counter_in(fields);
    if (counter == TOTAL_PACKETS)
        return SINCE_START;
    if (value(fields, FIREWALL_EVENT) != FLOW_DELETED)
        return SINCE_LAST;
    return counter == INITIATOR_PACKETS ? AT_TEARDOWN : MAYBE_TEARDOWN;
}

/* A record that carries the start of a packet stands for that one packet (RFC 5477, RFC 7133). */
static inline void read_section(struct flow *flow, const struct exporter *exporter,
                                struct fields fields)
{
    struct traffic *traffic = &flow->traffic;
    bool is_frame = has(fields, FRAME_SECTION);
    struct span section = span_in(fields, is_frame ? FRAME_SECTION : IP_SECTION);
    traffic->packets += !traffic->packets;
    if (!traffic->bytes)
        traffic->bytes = value(fields, FRAME_SIZE);
    dissect_sample(flow, exporter, section, is_frame ? LAYER_ETHERNET : LAYER_IP);
    if (flow->verdict != FOUND_IP && traffic->version)
        flow->verdict = FOUND_IP; /* The record has addresses of its own. */
    if (!traffic->bytes && flow->header.left)
        traffic->bytes = flow->header.at - section.at + traffic->fields.length;
}

/* Returns the other direction of a biflow. `reply` already has its counts. */
static inline struct flow reply_to(const struct flow *flow, struct traffic reply,
                                   struct fields fields)
{
    const struct packet_fields *ahead = &flow->traffic.fields;
    uint8_t known = ahead->known & (KNOWN_PROTOCOL | (knows(ahead, KNOWN_PORTS) ? KNOWN_PORTS : 0));
    memcpy(reply.src, flow->traffic.dst, 16);
    memcpy(reply.dst, flow->traffic.src, 16);
    reply.version = flow->traffic.version;
    reply.fields = (struct packet_fields){.protocol = ahead->protocol, .known = known,
                                          .src_port = ahead->dst_port, .dst_port = ahead->src_port};
    if (ahead->protocol != PROTOCOL_TCP && ahead->protocol != PROTOCOL_UDP)
        reply.fields.known &= KNOWN_PROTOCOL;
    reply.fields.tcp_flags =
        take_known(&reply.fields, KNOWN_TCP_FLAGS, fields, REVERSE_TCP_FLAGS, REVERSE_TCP_FLAGS);
    return (struct flow){.traffic = reply, .rate = flow->rate, .verdict = flow->verdict,
                         .input = flow->output, .output = flow->input, .session = flow->session,
                         .is_egress = flow->is_egress, .is_reply = true,
                         .has_direction = flow->has_direction};
}

/* The reply in a biflow may have times of its own, and outlast the request by far. */
static inline struct stamps reply_stamps(struct domain *domain, const struct message *message,
                                         const struct template *template, struct fields fields)
{
    struct place turned[FIELDS];
    memcpy(turned, fields.of, sizeof turned);
    for (int is_end = 0; is_end < 2; is_end++)
        if (value(fields, REVERSE_START + is_end))
            turned[template->reverse_as[is_end]] = fields.of[REVERSE_START + is_end];
    return read_stamps(domain, message, (struct fields){fields.record, turned}, false);
}

/* The fields beside addresses, ports and interfaces by which a router may keep flows apart. */
INLINE uint64_t hash_other_keys(const struct message *message, struct fields fields)
{
    uint64_t hash = (uint64_t)message->format << 32 | message->domain;
    for (enum field field = FLOW_ID; field <= APPLICATION; field++)
        if (has(fields, field))
            hash = hash_word(hash, value(fields, field));
    return hash;
}

static inline void read_flow(struct exporter *exporter, struct domain *domain,
                             const struct message *message, uint32_t id,
                             const struct template *template, struct fields fields)
{
    enum { EGRESS = 1 };
    int64_t arrival = message->arrival;
    struct flow flow = {.session = message->session};
    struct traffic *traffic = &flow.traffic, replied = {0};
    exporter->totals.records++;
    read_addresses(traffic, fields);
    read_counts(traffic, &replied, exporter, domain, message, fields);
    read_header_fields(&traffic->fields, fields);
    if (has(fields, FRAME_SECTION) || has(fields, IP_SECTION))
        read_section(&flow, exporter, fields);
    read_translation(exporter, traffic, fields);
    flow.input = value(fields, has(fields, INPUT) ? INPUT : PHYSICAL_INPUT);
    flow.output = value(fields, has(fields, OUTPUT) ? OUTPUT : PHYSICAL_OUTPUT);
    flow.has_direction = has(fields, DIRECTION);
    flow.is_egress = value(fields, DIRECTION) == EGRESS;
    struct sampled_by by = {message->session, message->format, message->domain, id,
                            flow.is_egress ? flow.output : flow.input};
    flow.rate = find_rate(exporter, &by, fields, most(arrival, exporter->adopted));

    bool is_biflow = has_counts(&replied);
    if (!is_biflow && !has_counts(traffic)) {
        submit(exporter, &flow, arrival);
        return;
    }
    bool is_one_packet = !is_biflow && traffic->packets == 1;
    struct stamps stamps = read_stamps(domain, message, fields, is_one_packet);
    struct report report = {hash_other_keys(message, fields), counting_in(fields),
                              has(fields, FIREWALL_EVENT), .sent = message->sent * 1000};
    if (is_biflow) {
        struct flow reply = reply_to(&flow, replied, fields);
        if (has_counts(traffic))
            submit_record(exporter, domain, &flow, stamps, report, arrival);
        stamps = reply_stamps(domain, message, template, fields);
        submit_record(exporter, domain, &reply, stamps, report, arrival);
    } else if (is_one_packet && !stamps.clock && !stamps.has_start) {
        if (!flow.header.left)
            interpret_fields(traffic);
        time_as_sample(&flow, exporter, &domain->playout, message->since, arrival);
        submit(exporter, &flow, arrival);
    } else {
        submit_record(exporter, domain, &flow, stamps, report, arrival);
    }
}

#endif
