/* What a flow record says of its packets, and the header that such a packet would have had. */
#ifndef HHHD_FLOW_TRAFFIC_H
#define HHHD_FLOW_TRAFFIC_H

#include "flow/wire.h"

#define KNOWN_PORTS (KNOWN_SRC_PORT | KNOWN_DST_PORT)

struct traffic {
    uint8_t src[16], dst[16]; /* as in struct record */
    uint64_t packets, bytes;
    struct packet_fields fields;
    uint8_t version;
    uint8_t captured; /* the length of its real header, where one is kept */
    uint16_t exporter; /* the low bits of its exporter's serial number */
};

INLINE bool has_counts(const struct traffic *traffic) { return traffic->packets || traffic->bytes; }

INLINE bool knows(const struct packet_fields *fields, uint32_t wanted)
{
    return (fields->known & wanted) == wanted;
}

INLINE bool has_zero_ports(const struct packet_fields *fields)
{
    return knows(fields, KNOWN_PORTS) && !fields->src_port && !fields->dst_port;
}

/* Takes fields as a record has them, with the protocol's own number, and keeps those that its
 * protocol can have. Routers put ICMP's type in a port, and give later fragments no ports. */
INLINE void interpret_fields(struct traffic *traffic)
{
    struct packet_fields *fields = &traffic->fields;
    if (traffic->packets && traffic->bytes) {
        float mean = (float)traffic->bytes / traffic->packets + 0.5f;
        fields->length = mean < UINT16_MAX ? mean : UINT16_MAX;
        fields->known |= KNOWN_LENGTH;
    }
    fields->protocol = protocol_in(traffic->version, fields->protocol);
    if (fields->protocol == PROTOCOL_ICMP && !fields->icmp_type && knows(fields, KNOWN_DST_PORT)) {
        fields->icmp_type = fields->dst_port >> 8;
        fields->known |= KNOWN_ICMP_TYPE;
    }
    bool has_ports = fields->protocol == PROTOCOL_TCP || fields->protocol == PROTOCOL_UDP;
    if (has_ports && !knows(fields, KNOWN_FRAGMENT) && has_zero_ports(fields)) {
        fields->fragment = LATER_FRAGMENT;
        fields->known |= KNOWN_FRAGMENT;
    }
    uint32_t possible = fields->fragment == LATER_FRAGMENT  ? 0
                        : fields->protocol == PROTOCOL_TCP  ? KNOWN_PORTS | KNOWN_TCP_FLAGS
                        : fields->protocol == PROTOCOL_UDP  ? KNOWN_PORTS
                        : fields->protocol == PROTOCOL_ICMP ? KNOWN_ICMP_TYPE
                                                            : 0;
    fields->known &= possible | KNOWN_PROTOCOL | KNOWN_FRAGMENT | KNOWN_LENGTH;
}

INLINE void put16(uint8_t *to, uint32_t value)
{
    to[0] = value >> 8;
    to[1] = value;
}

/* Returns where the transport header goes. */
static inline uint32_t rebuild_ip(const struct traffic *traffic, uint32_t length, uint8_t *header)
{
    enum { TTL = 64, RESERVED_PROTOCOL = 255 };
    const struct packet_fields *fields = &traffic->fields;
    uint8_t protocol = knows(fields, KNOWN_PROTOCOL)
                           ? protocol_in(traffic->version, fields->protocol)
                           : RESERVED_PROTOCOL;
    bool is_first = fields->fragment == FIRST_FRAGMENT;
    bool is_later = fields->fragment == LATER_FRAGMENT;
    if (traffic->version == 4) {
        header[0] = 0x45;
        put16(header + 2, length);
        put16(header + 6, is_first << 13 | is_later);
        header[8] = TTL;
        header[9] = protocol;
        memcpy(header + 12, traffic->src, 4);
        memcpy(header + 16, traffic->dst, 4);
        return 20;
    }
    header[0] = 0x60;
    put16(header + 4, length - 40);
    header[6] = fields->fragment ? PROTOCOL_FRAGMENT : protocol;
    header[7] = TTL;
    memcpy(header + 8, traffic->src, 16);
    memcpy(header + 24, traffic->dst, 16);
    if (!fields->fragment)
        return 40;
    header[40] = protocol;
    put16(header + 42, is_later << 3 | is_first);
    return 48;
}

/* Writes IP and transport headers, without checksums, and returns their length. They end before
 * the first field that the record lacks, as if a capture had cut them there. */
static inline uint32_t rebuild_header(const struct traffic *traffic, uint8_t *header)
{
    const struct packet_fields *fields = &traffic->fields;
    uint32_t transport_size = fields->protocol == PROTOCOL_TCP ? 20 : 8;
    uint32_t shortest = (traffic->version == 4 ? 20 : fields->fragment ? 48 : 40) + transport_size;
    uint32_t length = most(fields->length, shortest);
    memset(header, 0, shortest);
    uint32_t ip_size = rebuild_ip(traffic, length, header);
    uint8_t *transport = header + ip_size;
    if (knows(fields, KNOWN_ICMP_TYPE)) {
        transport[0] = fields->icmp_type;
        return shortest;
    }
    if (!knows(fields, KNOWN_PORTS))
        return ip_size;
    put16(transport, fields->src_port);
    put16(transport + 2, fields->dst_port);
    if (fields->protocol == PROTOCOL_UDP)
        put16(transport + 4, length - ip_size);
    else if (knows(fields, KNOWN_TCP_FLAGS))
        put16(transport + 12, 0x5000 | fields->tcp_flags);
    else
        return ip_size + 4;
    return shortest;
}

/* Fills all of `record` but its time and counts. Unless `row` is NULL, it gets the real `header`
 * or else a rebuilt one. */
INLINE void describe(struct record *record, uint8_t *row, const struct traffic *traffic,
                     const uint8_t *header)
{
    memcpy(record->src, traffic->src, 16);
    memcpy(record->dst, traffic->dst, 16);
    record->fields = traffic->fields;
    record->version = traffic->version;
    record->synthetic = !header;
    record->captured = record->unused = 0;
    if (row && header)
        memcpy(row, header, record->captured = traffic->captured);
    else if (row)
        record->captured = rebuild_header(traffic, row);
}

#endif
