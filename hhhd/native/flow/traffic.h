/* What a flow record says of its packets, and the header that such a packet would have had. */
#ifndef HHHD_FLOW_TRAFFIC_H
#define HHHD_FLOW_TRAFFIC_H

#include "flow/wire.h"
#include "record.h"
#include "packet/tunnels.h"

struct traffic {
    uint8_t src[16], dst[16]; /* as in struct record */
    uint64_t packets, bytes;
    uint16_t src_port, dst_port;
    uint8_t version, protocol, tcp_flags;
    uint8_t captured; /* the length of its real header, where one is kept */
};

INLINE void put16(uint8_t *to, uint32_t value)
{
    to[0] = value >> 8;
    to[1] = value;
}

/* Writes IP and transport headers, without checksums, and returns their length. */
static inline uint32_t rebuild_header(const struct traffic *traffic, uint8_t *header)
{
    enum { ICMP = 1, ICMPV6 = 58, TTL = 64 };
    uint32_t ip_size = traffic->version == 4 ? 20 : 40;
    uint32_t size = ip_size + (traffic->protocol == PROTOCOL_TCP ? 20 : 8);
    uint32_t length = most(least(traffic->bytes / most(traffic->packets, 1), UINT16_MAX), size);
    memset(header, 0, size);
    if (traffic->version == 4) {
        header[0] = 0x45;
        put16(header + 2, length);
        header[8] = TTL;
        header[9] = traffic->protocol;
        memcpy(header + 12, traffic->src, 4);
        memcpy(header + 16, traffic->dst, 4);
    } else {
        header[0] = 0x60;
        put16(header + 4, length - ip_size);
        header[6] = traffic->protocol;
        header[7] = TTL;
        memcpy(header + 8, traffic->src, 16);
        memcpy(header + 24, traffic->dst, 16);
    }
    uint8_t *transport = header + ip_size;
    if (traffic->protocol == ICMP || traffic->protocol == ICMPV6) {
        put16(transport, traffic->dst_port); /* where NetFlow keeps the type and the code */
        return size;
    }
    put16(transport, traffic->src_port);
    put16(transport + 2, traffic->dst_port);
    if (traffic->protocol == PROTOCOL_UDP)
        put16(transport + 4, length - ip_size);
    if (traffic->protocol == PROTOCOL_TCP)
        put16(transport + 12, 0x5000 | traffic->tcp_flags);
    return size;
}

/* Fills `row`, unless it is NULL, from the real `header` or else with a rebuilt one. */
INLINE struct record as_record(const struct traffic *traffic, int64_t time, const uint8_t *header,
                               uint8_t *row)
{
    struct record record = {.time = time, .packets = traffic->packets, .bytes = traffic->bytes,
                            .version = traffic->version, .synthetic = !header};
    memcpy(record.src, traffic->src, 16);
    memcpy(record.dst, traffic->dst, 16);
    if (row && header)
        memcpy(row, header, record.captured = traffic->captured);
    else if (row)
        record.captured = rebuild_header(traffic, row);
    return record;
}

#endif
