/* What a class of traffic can ask of a packet. `Fields` in hhhd/match says what each one means. */
#ifndef HHHD_FIELDS_H
#define HHHD_FIELDS_H

#include "packet/tunnels.h"

#define LONGEST_PADDED_FRAME 64

enum known {
    KNOWN_PROTOCOL = 1,
    KNOWN_SRC_PORT = 2,
    KNOWN_DST_PORT = 4,
    KNOWN_TCP_FLAGS = 8,
    KNOWN_ICMP_TYPE = 16,
    KNOWN_FRAGMENT = 32,
    KNOWN_LENGTH = 64,
};

struct packet_fields {
    uint16_t src_port, dst_port, length;
    uint8_t protocol; /* through protocol_in() */
    uint8_t tcp_flags, icmp_type, fragment;
    uint8_t known; /* a bit of `enum known` for each that has a value; the others hold anything */
    uint8_t unused;
};

/* ICMP stands for the packet's own kind of ICMP, so in IPv6 the two change places. */
INLINE uint8_t protocol_in(uint8_t version, uint8_t protocol)
{
    bool is_icmp = protocol == PROTOCOL_ICMP || protocol == PROTOCOL_ICMPV6;
    return version == 6 && is_icmp ? PROTOCOL_ICMP + PROTOCOL_ICMPV6 - protocol : protocol;
}

INLINE void read_transport(const struct frame *frame, uint32_t offset, struct packet_fields *fields)
{
    uint8_t ports[4];
    if (fields->protocol == PROTOCOL_ICMP && frame_load(frame, offset, &fields->icmp_type, 1))
        fields->known |= KNOWN_ICMP_TYPE;
    if (fields->protocol != PROTOCOL_TCP && fields->protocol != PROTOCOL_UDP)
        return;
    if (!frame_load(frame, offset, ports, 4))
        return;
    fields->src_port = be16(ports);
    fields->dst_port = be16(ports + 2);
    fields->known |= KNOWN_SRC_PORT | KNOWN_DST_PORT;
    if (fields->protocol == PROTOCOL_TCP && frame_load(frame, offset + 13, &fields->tcp_flags, 1))
        fields->known |= KNOWN_TCP_FLAGS;
}

/* `wire_length` is the whole frame's, for headers whose own length offload has left at zero. */
INLINE void read_fields_into(struct packet_fields *fields, const struct frame *frame,
                             const struct ip_header *ip, uint32_t wire_length)
{
    uint8_t head[8];
    fields->known = 0;
    if (!frame_load(frame, ip->offset, head, 8))
        return;
    uint32_t length = ip->version == 4 ? be16(head + 2) : be16(head + 4);
    if (!length && (ip->version == 4 || wire_length > LONGEST_PADDED_FRAME + ip->offset))
        length = wire_length - ip->offset;
    else if (ip->version == 6)
        length += 40;
    fields->length = length < 0xffff ? length : 0xffff;

    struct payload payload = find_payload(frame, ip);
    fields->fragment = payload.fragment;
    if (!payload.is_found) {
        fields->known = KNOWN_LENGTH | (payload.fragment == UNFRAGMENTED ? 0 : KNOWN_FRAGMENT);
        return;
    }
    fields->protocol = protocol_in(ip->version, payload.protocol);
    fields->known = KNOWN_LENGTH | KNOWN_FRAGMENT | KNOWN_PROTOCOL;
    if (payload.fragment != LATER_FRAGMENT)
        read_transport(frame, payload.offset, fields);
}

INLINE struct packet_fields read_fields(const struct frame *frame, const struct ip_header *ip,
                                        uint32_t wire_length)
{
    struct packet_fields fields = {0};
    read_fields_into(&fields, frame, ip, wire_length);
    return fields;
}

#endif
