/* A live packet on its way to the detectors, and the trains that offload makes of several. */
#ifndef HHHD_LIVE_PACKET_H
#define HHHD_LIVE_PACKET_H

#include "counters/segments.h"
#include "packet/classify.h"

#define VLAN_TAG_BYTES 4

/* What the kernel knows about a packet. */
struct arrival {
    uint32_t layer;        /* the one that the frame starts with */
    uint32_t length;       /* of the whole frame */
    uint32_t tag;          /* bytes of a VLAN tag that was taken off it */
    uint32_t segment_size; /* of the payloads, if it stands for several packets */
    uint32_t interface;    /* its position in the settings */
};

struct span {
    uint32_t first, count; /* of segments */
};

/* Each step keeps what it finds here, not in variables. The verifier does not follow values
 * through this memory, so it has few states to check, and it would fence stores to the stack. */
struct packet {
    struct address addresses[2]; /* by `enum side` */
    struct address counted;      /* the one that this detector goes by */
    struct count weight;
    struct terms terms;
    uint64_t awaited; /* the terms of the detectors that are to see it */
    struct ip_header ip, inner;
    struct arrival arrival;
    struct packet_fields fields;
    struct cursor at;
    struct transport transport;
    uint32_t headers; /* of each packet in a train, in bytes */
    uint32_t bank, lane;
    struct span search; /* the segments that it may still be in */
    uint32_t key, leaf;
};

/* Finds what a tunnel carries, for the tunnels that the kernel offloads. */
INLINE struct cursor inside_offloaded(const struct frame *frame, struct transport outer)
{
    uint8_t ports[4];
    if (outer.protocol == PROTOCOL_IPV4 || outer.protocol == PROTOCOL_IPV6)
        return (struct cursor){LAYER_IP, outer.offset};
    if (outer.protocol == PROTOCOL_GRE)
        return inside_gre(frame, outer.offset);
    if (outer.protocol == PROTOCOL_UDP && frame_load(frame, outer.offset, ports, 4))
        return inside_overlay(frame, be16(ports + 2), outer.offset + 8);
    return NO_TUNNEL;
}

/* Moves `transport` into its tunnel, if that holds what the train was made of. */
INLINE void find_inner_transport(const struct frame *frame, struct packet *packet)
{
    packet->at = inside_offloaded(frame, packet->transport);
    for (int headers = 0; headers < 3; headers++) { /* Ethernet and two tags */
        OPAQUE(packet);
        if (packet->at.layer == LAYER_ETHERNET)
            packet->at = after_typed(frame, packet->at.offset, 12, 14);
        else if (packet->at.layer == LAYER_VLAN || packet->at.layer == LAYER_QINQ)
            packet->at = after_typed(frame, packet->at.offset, 2, 4);
    }
    OPAQUE(packet);
    struct cursor at = {packet->at.layer, packet->at.offset};
    if ((at.layer != LAYER_IP && at.layer != LAYER_IPV6) ||
        read_ip(frame, at, &packet->inner) != FOUND_IP)
        return;
    OPAQUE(packet);
    struct transport inner = find_transport(frame, &packet->inner);
    /* UDP in UDP is taken for a train of whole datagrams of the tunnel. */
    if (inner.protocol == PROTOCOL_TCP ||
        (inner.protocol == PROTOCOL_UDP && packet->transport.protocol != PROTOCOL_UDP))
        packet->transport = inner;
}

/* Segmentation and receive offload show a train of packets as one, with one set of headers. */
INLINE void weigh_train(const struct frame *frame, struct packet *packet)
{
    packet->transport = find_transport(frame, &packet->ip);
    OPAQUE(packet);
    find_inner_transport(frame, packet);
    OPAQUE(packet);
    uint8_t words = packet->transport.protocol == PROTOCOL_UDP ? 2 << 4 : 0; /* as TCP has it */
    if (packet->transport.protocol == PROTOCOL_TCP)
        frame_load(frame, packet->transport.offset + 12, &words, 1);
    OPAQUE(packet);
    const struct arrival *arrival = &packet->arrival;
    uint32_t headers = packet->transport.offset + (words >> 4) * 4;
    if (headers >= arrival->length)
        return;
    uint32_t payload = arrival->length - (packet->headers = headers);
    uint64_t packets = (payload - 1) / arrival->segment_size + 1;
    packet->weight = (struct count){packets, payload + packets * (headers + arrival->tag)};
}

/* Each packet of a train is judged by the length of a full one. */
INLINE void read_packet_fields(const struct frame *frame, struct packet *packet)
{
    read_fields_into(&packet->fields, frame, &packet->ip, packet->arrival.length);
    OPAQUE(packet);
    if (packet->weight.packets > 1)
        packet->fields.length = packet->headers + packet->arrival.segment_size - packet->ip.offset;
}

#endif
