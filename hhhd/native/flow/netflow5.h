/* NetFlow version 5. */
#ifndef HHHD_FLOW_NETFLOW5_H
#define HHHD_FLOW_NETFLOW5_H

#include "flow/submit.h"

#define NETFLOW5_RECORD_BYTES 48

static inline bool read_netflow5(struct exporter *exporter, uint32_t port, struct span datagram,
                                 int64_t arrival)
{
    enum { RATE_BITS = 0x3fff }; /* under two bits of mode, which many exporters leave at zero */
    take16(&datagram); /* version */
    uint32_t count = take16(&datagram), uptime = take32(&datagram);
    take_span(&datagram, 8); /* the calendar time */
    uint32_t sequence = take32(&datagram), engine = take16(&datagram);
    struct rate rate = {take16(&datagram) & RATE_BITS, BY_HEADER};
    if (datagram.cut || datagram.left < count * NETFLOW5_RECORD_BYTES)
        return false;
    struct stream stream = {port, NETFLOW5, engine, .sequence = sequence};
    struct domain *domain = enter_domain(exporter, &stream, arrival);
    if (!domain)
        return true;
    notice_restart(domain, sequence);
    follow_sequence(exporter, domain, sequence, count, count);

    exporter->totals.records += count;
    for (; count; count--) {
        struct span record = take_span(&datagram, NETFLOW5_RECORD_BYTES);
        struct flow flow = {.rate = rate, .session = stream.session};
        struct packet_fields *fields = &flow.traffic.fields;
        struct span addresses = take_span(&record, 8);
        flow.traffic.version = is_all_zero(addresses) ? 0 : 4;
        take_bytes(&addresses, flow.traffic.src, 4);
        take_bytes(&addresses, flow.traffic.dst, 4);
        take32(&record); /* next hop */
        flow.input = take16(&record);
        flow.output = take16(&record);
        flow.traffic.packets = take32(&record);
        flow.traffic.bytes = take32(&record);
        uint32_t first = take32(&record), last = take32(&record);
        struct stamps stamps = by_uptime(&domain->uptime, first, last, true, uptime, arrival);
        fields->src_port = take16(&record);
        fields->dst_port = take16(&record);
        take8(&record); /* padding */
        fields->tcp_flags = take8(&record);
        fields->protocol = take8(&record);
        /* The format has no way to leave them out, so switches that lack them send zero. */
        domain->fills_tcp_flags |= fields->tcp_flags;
        fields->known = KNOWN_PROTOCOL | KNOWN_PORTS | domain->fills_tcp_flags * KNOWN_TCP_FLAGS;
        uint32_t class_of_service = take8(&record);
        struct report report = {.hash = engine << 8 | class_of_service, .sent = uptime};
        submit_record(exporter, domain, &flow, stamps, report, arrival);
    }
    return true;
}

#endif
