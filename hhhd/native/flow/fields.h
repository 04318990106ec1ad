/* From the fields of a NetFlow v9 or IPFIX record to flows. */
#ifndef HHHD_FLOW_FIELDS_H
#define HHHD_FLOW_FIELDS_H

#include "flow/samplers.h"

#define ASSUMED_DURATION (60 * SECOND) /* of a flow that tells none: the usual active timeout */

/* What a datagram's header says of the sets in it. */
struct message {
    enum format format;
    uint32_t domain;
    uint32_t uptime; /* NetFlow v9 only */
    uint32_t sent;   /* Unix seconds */
    int64_t arrival;
    int64_t since; /* when its sampled packets may have been taken from */
};

INLINE int64_t from_milliseconds(uint64_t stamp) { return stamp % (UINT64_C(1) << 48) * 1000; }

/* A start or an end on the exporter's calendar, in microseconds, or NO_STAMP. Zero means unset. */
static inline int64_t calendar_stamp(const struct fields *fields, int64_t sent, bool is_end)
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

static inline void time_flow(struct flow *flow, const struct exporter *exporter,
                             struct domain *domain, const struct message *message,
                             const struct fields *fields, bool is_one_packet)
{
    int64_t arrival = message->arrival, sent = message->sent * INT64_C(1000000);
    int64_t start = calendar_stamp(fields, sent, false), end = calendar_stamp(fields, sent, true);
    bool is_dated = start != NO_STAMP && end != NO_STAMP;
    if (!is_dated && has(fields, START_UPTIME) && has(fields, END_UPTIME)) {
        bool is_ipfix = message->format == IPFIX;
        uint32_t uptime = is_ipfix ? (sent - domain->booted) / 1000 : message->uptime;
        uint32_t first = value(fields, START_UPTIME), last = value(fields, END_UPTIME);
        flow->period =
            by_uptime(&domain->uptime, first, last, !is_ipfix || domain->booted, uptime, arrival);
        return;
    }

    bool has_duration = has(fields, DURATION_MILLISECONDS) || has(fields, DURATION_MICROSECONDS);
    int64_t duration = most((uint32_t)value(fields, DURATION_MILLISECONDS) * INT64_C(1000),
                            (uint32_t)value(fields, DURATION_MICROSECONDS));
    if (!has_duration && !is_one_packet)
        duration = ASSUMED_DURATION / MICROSECOND;
    if (end == NO_STAMP && start != NO_STAMP)
        end = has_duration || is_one_packet ? start + duration : most(start, sent);
    if (end != NO_STAMP) {
        start = start == NO_STAMP ? end - duration : start;
        flow->period = read_clock(&domain->calendar, start, end, sent, arrival);
    } else if (is_one_packet) {
        flow->period = sampling_period(exporter, message->since, arrival);
    } else {
        flow->period = (struct period){arrival - duration * MICROSECOND, arrival, 0};
    }
}

static inline bool has_addresses(const struct fields *fields, enum field src, uint32_t size)
{
    enum field dst = src + 1;
    return has(fields, src) && has(fields, dst) && fields->of[src].left == size &&
           fields->of[dst].left == size &&
           !(is_all_zero(fields->of[src]) && is_all_zero(fields->of[dst]));
}

static inline void read_addresses(struct traffic *traffic, const struct fields *fields)
{
    bool ipv4 = has_addresses(fields, SRC_IPV4, 4), ipv6 = has_addresses(fields, SRC_IPV6, 16);
    if (ipv4 && ipv6) { /* a tunnel, whose outer header comes first */
        uint64_t told = value(fields, IP_VERSION);
        ipv4 = told ? told == 4 : fields->of[SRC_IPV4].at < fields->of[SRC_IPV6].at;
    }
    if (ipv4) {
        memcpy(traffic->src, fields->of[SRC_IPV4].at, 4);
        memcpy(traffic->dst, fields->of[DST_IPV4].at, 4);
    } else if (ipv6) {
        memcpy(traffic->src, fields->of[SRC_IPV6].at, 16);
        memcpy(traffic->dst, fields->of[DST_IPV6].at, 16);
    }
    traffic->version = ipv4 ? 4 : ipv6 ? 6 : 0;
}

/* The counts since the last record; in a template without them a firewall's, or else totals. */
static inline void read_counts(struct traffic *traffic, const struct fields *fields, bool reverse)
{
    enum field packets = has(fields, PACKETS) || has(fields, BYTES) ? PACKETS
                         : has(fields, INITIATOR_PACKETS) || has(fields, INITIATOR_BYTES)
                             ? INITIATOR_PACKETS
                             : TOTAL_PACKETS;
    traffic->packets = value(fields, packets + reverse);
    traffic->bytes = value(fields, packets + 2 + reverse);
    if (reverse)
        return;
    if (!traffic->packets && !traffic->bytes) {
        traffic->packets = value(fields, POST_PACKETS);
        traffic->bytes = value(fields, POST_BYTES);
    }
    if (!traffic->bytes)
        traffic->bytes = value(fields, LAYER2_BYTES);
}

/* The length of the IP packet that begins with `header`, of which the addresses were read. */
INLINE uint32_t ip_length(struct span header)
{
    return header.at[0] >> 4 == 4 ? be16(header.at + 2) : 40 + be16(header.at + 4);
}

/* A record that carries the start of a packet stands for that one packet (RFC 5477, RFC 7133). */
static inline void read_section(struct flow *flow, const struct exporter *exporter,
                                const struct fields *fields)
{
    struct traffic *traffic = &flow->traffic;
    bool is_frame = has(fields, FRAME_SECTION);
    struct span section = fields->of[is_frame ? FRAME_SECTION : IP_SECTION];
    dissect_sample(flow, exporter, section, is_frame ? LAYER_ETHERNET : LAYER_IP);
    if (flow->verdict != FOUND_IP && traffic->version)
        flow->verdict = FOUND_IP; /* the record has addresses of its own */
    traffic->packets += !traffic->packets;
    if (!traffic->bytes)
        traffic->bytes = value(fields, FRAME_SIZE);
    if (!traffic->bytes && flow->header.left)
        traffic->bytes = flow->header.at - section.at + ip_length(flow->header);
}

static inline struct flow reverse_of(const struct flow *flow, const struct fields *fields)
{
    struct flow reverse = {.rate = flow->rate, .verdict = flow->verdict,
                           .input = flow->output, .output = flow->input,
                           .is_egress = flow->is_egress, .traffic = flow->traffic};
    memcpy(reverse.traffic.src, flow->traffic.dst, 16);
    memcpy(reverse.traffic.dst, flow->traffic.src, 16);
    reverse.traffic.src_port = flow->traffic.dst_port;
    reverse.traffic.dst_port = flow->traffic.src_port;
    reverse.traffic.tcp_flags = value(fields, REVERSE_TCP_FLAGS);
    read_counts(&reverse.traffic, fields, true);
    return reverse;
}

/* The answer of a biflow may have times of its own, and outlast the request by far. */
static inline void turn_times(struct fields *fields, const struct template *template)
{
    for (int is_end = 0; is_end < 2; is_end++) {
        if (value(fields, REVERSE_START + is_end)) {
            fields->of[template->reverse_as[is_end]] = fields->of[REVERSE_START + is_end];
            fields->has |= (uint64_t)1 << template->reverse_as[is_end];
        }
    }
}

INLINE bool has_counts(const struct traffic *traffic) { return traffic->packets || traffic->bytes; }

static inline void read_flow(struct exporter *exporter, struct domain *domain,
                             const struct message *message, uint32_t id,
                             const struct template *template, const struct fields *fields)
{
    enum { EGRESS = 1 };
    int64_t arrival = message->arrival;
    struct flow flow = {0};
    struct traffic *traffic = &flow.traffic;
    read_addresses(traffic, fields);
    read_counts(traffic, fields, false);
    traffic->protocol = value(fields, PROTOCOL);
    traffic->tcp_flags = value(fields, TCP_FLAGS);
    traffic->src_port = value(fields, SRC_PORT);
    traffic->dst_port = value(fields, DST_PORT);
    if (!traffic->dst_port)
        traffic->dst_port = value(fields, ICMP_TYPE_CODE);
    if (has(fields, FRAME_SECTION) || has(fields, IP_SECTION))
        read_section(&flow, exporter, fields);
    flow.input = value(fields, has(fields, INPUT) ? INPUT : PHYSICAL_INPUT);
    flow.output = value(fields, has(fields, OUTPUT) ? OUTPUT : PHYSICAL_OUTPUT);
    flow.is_egress = value(fields, DIRECTION) == EGRESS;
    flow.rate = find_rate(exporter, message->format, message->domain, id, fields,
                          flow.is_egress ? flow.output : flow.input, arrival);

    struct flow reverse = reverse_of(&flow, fields);
    bool is_biflow = has_counts(&reverse.traffic);
    if (is_biflow || has_counts(traffic))
        time_flow(&flow, exporter, domain, message, fields, !is_biflow && traffic->packets == 1);
    reverse.period = flow.period;
    if (is_biflow && (has(fields, REVERSE_START) || has(fields, REVERSE_END))) {
        struct fields turned = *fields;
        turn_times(&turned, template);
        time_flow(&reverse, exporter, domain, message, &turned, false);
    }
    exporter->totals.records++;
    if (!is_biflow || has_counts(traffic))
        submit(exporter, &flow, arrival);
    if (is_biflow)
        submit(exporter, &reverse, arrival);
}

#endif
