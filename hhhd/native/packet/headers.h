/* The few fields of a sampled packet that profiles and signatures are made from. */
#ifndef HHHD_HEADERS_H
#define HHHD_HEADERS_H

#include "packet/fields.h"

#define ABSENT (-1) /* a field that the packet lacks, or that was cut off */
#define ETHERNET_HEADER 14

enum { PROTOCOL_DCCP = 33, PROTOCOL_SCTP = 132, PROTOCOL_UDP_LITE = 136 };

struct sampled_packet {
    struct frame frame; /* from its IP header on */
    int64_t time, wire_length;
    double weight;
    bool is_synthetic;
};

/* HEADER in signature/headers.py has the same layout. */
struct header {
    int32_t version;
    uint8_t src[16], dst[16]; /* IPv4 fills the first four bytes and the rest are zero */
    int32_t protocol, src_port, dst_port, tcp_flags, icmp_type, fragment;
    int32_t length; /* of the IP packet. A flow record has none, since it tells only the mean. */
    int64_t wire_length, time;
    double weight;
};

_Static_assert(sizeof(struct header) == 88, "as headers.py has it");

INLINE bool has_ports(uint32_t protocol)
{
    return protocol == PROTOCOL_TCP || protocol == PROTOCOL_UDP || protocol == PROTOCOL_DCCP ||
           protocol == PROTOCOL_SCTP || protocol == PROTOCOL_UDP_LITE;
}

INLINE void decode_transport(const struct frame *frame, uint32_t offset, struct header *header)
{
    uint8_t head[4];
    if (has_ports(header->protocol) && frame_load(frame, offset, head, 4)) {
        header->src_port = be16(head);
        header->dst_port = be16(head + 2);
    }
    if (header->protocol == PROTOCOL_TCP && frame_load(frame, offset + 13, head, 1))
        header->tcp_flags = head[0];
    if (protocol_in(header->version, header->protocol) == PROTOCOL_ICMP &&
        frame_load(frame, offset, head, 1))
        header->icmp_type = head[0];
}

INLINE int32_t length_of_one(const struct sampled_packet *packet, int32_t stated)
{
    if (packet->is_synthetic)
        return ABSENT;
    if (packet->weight > 1 && stated > packet->wire_length) /* an offload joined several */
        return packet->wire_length > ETHERNET_HEADER ? packet->wire_length - ETHERNET_HEADER : 0;
    return stated < 0xffff ? stated : 0xffff;
}

/* Returns false if the packet does not begin with a whole IP header. */
static inline bool decode_header(const struct sampled_packet *packet, struct header *header)
{
    const struct frame *frame = &packet->frame;
    const uint8_t *data = frame->data;
    uint8_t version = frame->length ? data[0] >> 4 : 0;
    uint32_t shortest = version == 4 ? 20 : 40, width = version == 4 ? 4 : 16;
    if ((version != 4 && version != 6) || frame->length < shortest)
        return false;
    struct payload payload = find_payload(frame, &(struct ip_header){.version = version});
    *header = (struct header){
        .version = version,
        .protocol = payload.protocol,
        .src_port = ABSENT,
        .dst_port = ABSENT,
        .tcp_flags = ABSENT,
        .icmp_type = ABSENT,
        .fragment = payload.fragment,
        .length = length_of_one(packet, version == 4 ? be16(data + 2) : shortest + be16(data + 4)),
        .wire_length = packet->wire_length,
        .time = packet->time,
        .weight = packet->weight,
    };
    memcpy(header->src, data + shortest - 2 * width, width);
    memcpy(header->dst, data + shortest - width, width);
    if (payload.fragment != LATER_FRAGMENT && payload.offset >= shortest)
        decode_transport(frame, payload.offset, header);
    return true;
}

/* Terms know one ICMP for both families, and only the ports of TCP and UDP. */
static inline void restate_for_terms(struct header *header)
{
    header->protocol = protocol_in(header->version, header->protocol);
    if (header->protocol != PROTOCOL_TCP && header->protocol != PROTOCOL_UDP)
        header->src_port = header->dst_port = ABSENT;
}

#endif
