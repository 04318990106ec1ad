/* From an IP header to what it carries, and through tunnels to the innermost IP header. */
#ifndef HHHD_TUNNELS_H
#define HHHD_TUNNELS_H

#include "packet/dissect.h"

#define MAX_TUNNELS 8
#define MAX_EXTENSIONS 16 /* of IPv6 or of GTP, in one packet */
#define MAX_TZSP_TAGS 32

enum protocol {
    PROTOCOL_HOP_BY_HOP = 0,
    PROTOCOL_ICMP = 1,
    PROTOCOL_IPV4 = 4,
    PROTOCOL_TCP = 6,
    PROTOCOL_UDP = 17,
    PROTOCOL_IPV6 = 41,
    PROTOCOL_ROUTING = 43,
    PROTOCOL_FRAGMENT = 44,
    PROTOCOL_GRE = 47,
    PROTOCOL_AUTHENTICATION = 51,
    PROTOCOL_ICMPV6 = 58,
    PROTOCOL_NONE = 59,
    PROTOCOL_DESTINATION = 60,
    PROTOCOL_MPLS = 137,
    PROTOCOL_ETHERNET = 143,
};

struct transport {
    uint32_t protocol; /* PROTOCOL_NONE if cut short, and in every fragment but the first */
    uint32_t offset;
};

#define NO_TRANSPORT ((struct transport){PROTOCOL_NONE, 0})
#define NO_TUNNEL ((struct cursor){LAYER_OTHER, 0})

enum fragment { UNFRAGMENTED, FIRST_FRAGMENT, LATER_FRAGMENT };

struct payload {
    uint32_t offset;
    uint8_t protocol, fragment;
    bool is_found; /* false if extension headers are cut, too many, or in another fragment */
};

INLINE bool is_extension(uint32_t kind)
{
    return kind == PROTOCOL_HOP_BY_HOP || kind == PROTOCOL_ROUTING || kind == PROTOCOL_FRAGMENT ||
           kind == PROTOCOL_AUTHENTICATION || kind == PROTOCOL_DESTINATION;
}

INLINE uint8_t fragment_kind(uint32_t offset, bool more)
{
    return offset ? LATER_FRAGMENT : more ? FIRST_FRAGMENT : UNFRAGMENTED;
}

INLINE struct payload find_payload(const struct frame *frame, const struct ip_header *ip)
{
    uint8_t head[10];
    if (!frame_load(frame, ip->offset, head, 10))
        return (struct payload){0};
    if (ip->version == 4)
        return (struct payload){ip->offset + (head[0] & 15) * 4, head[9],
                                fragment_kind(be16(head + 6) & 0x1fff, head[6] & 0x20), true};
    struct payload next = {ip->offset + 40, head[6], UNFRAGMENTED, false};
    for (int extensions = 0; is_extension(next.protocol); extensions++) {
        if (extensions == MAX_EXTENSIONS || next.fragment == LATER_FRAGMENT ||
            !frame_load(frame, next.offset, head, 4))
            return next;
        uint32_t kind = next.protocol;
        if (kind == PROTOCOL_FRAGMENT && be16(head + 2) & 0xfff9)
            next.fragment = fragment_kind(be16(head + 2) >> 3, true);
        next.protocol = head[0];
        next.offset += kind == PROTOCOL_FRAGMENT         ? 8
                       : kind == PROTOCOL_AUTHENTICATION ? (head[1] + 2) * 4
                                                         : (head[1] + 1) * 8;
    }
    next.is_found = true;
    return next;
}

INLINE struct transport find_transport(const struct frame *frame, const struct ip_header *ip)
{
    struct payload payload = find_payload(frame, ip);
    if (!payload.is_found || payload.fragment == LATER_FRAGMENT)
        return NO_TRANSPORT;
    return (struct transport){payload.protocol, payload.offset};
}

INLINE struct cursor inside_erspan3(const struct frame *frame, uint32_t offset)
{
    uint8_t head[12];
    if (!frame_load(frame, offset, head, 12))
        return NO_TUNNEL;
    bool has_subheader = head[11] & 1, is_bare_ip = (head[10] >> 2 & 31) == 2;
    return (struct cursor){is_bare_ip ? LAYER_IP : LAYER_ETHERNET, offset + 12 + 8 * has_subheader};
}

INLINE struct cursor inside_gre(const struct frame *frame, uint32_t offset)
{
    enum { CHECKSUM = 0x8000, ROUTING = 0x4000, KEY = 0x2000, SEQUENCE = 0x1000, ACK = 0x80 };
    enum { ERSPAN = 0x88be, ERSPAN3 = 0x22eb };
    uint8_t head[4];
    if (!frame_load(frame, offset, head, 4))
        return NO_TUNNEL;
    uint32_t flags = be16(head), type = be16(head + 2), version = flags & 7;
    if (flags & ROUTING || version > 1 || type <= LAYER_MAX_8023_LENGTH)
        return NO_TUNNEL;
    offset += 4 + 4 * (!!(flags & CHECKSUM) + !!(flags & KEY) + !!(flags & SEQUENCE));
    if (version == 1 && flags & ACK)
        offset += 4;
    if (type == ERSPAN) /* type I has neither a sequence number nor a header of its own */
        return (struct cursor){LAYER_ETHERNET, offset + (flags & SEQUENCE ? 8 : 0)};
    return type == ERSPAN3 ? inside_erspan3(frame, offset) : (struct cursor){type, offset};
}

INLINE struct cursor inside_vxlan_gpe(const struct frame *frame, uint32_t offset)
{
    enum { HAS_NEXT_PROTOCOL = 0x04 };
    enum { IPV4 = 1, IPV6, ETHERNET, MPLS = 5 };
    uint8_t head[4];
    if (!frame_load(frame, offset, head, 4))
        return NO_TUNNEL;
    if (!(head[0] & HAS_NEXT_PROTOCOL))
        return (struct cursor){LAYER_ETHERNET, offset + 8};
    if (head[3] == IPV4 || head[3] == IPV6)
        return (struct cursor){head[3] == IPV4 ? LAYER_IP : LAYER_IPV6, offset + 8};
    if (head[3] == ETHERNET || head[3] == MPLS)
        return (struct cursor){head[3] == MPLS ? LAYER_MPLS : LAYER_ETHERNET, offset + 8};
    return NO_TUNNEL;
}

INLINE struct cursor inside_geneve(const struct frame *frame, uint32_t offset)
{
    uint8_t head[4];
    if (!frame_load(frame, offset, head, 4) || head[0] >> 6)
        return NO_TUNNEL;
    return (struct cursor){be16(head + 2), offset + 8 + (head[0] & 63) * 4};
}

static inline struct cursor inside_gtp(const struct frame *frame, uint32_t offset)
{
    enum { VERSION_1 = 0x30, EXTENDED = 0x04, OPTIONAL_FIELDS = 0x07, USER_DATA = 0xff };
    uint8_t head[2], next, words;
    if (!frame_load(frame, offset, head, 2) || (head[0] & 0xf0) != VERSION_1 ||
        head[1] != USER_DATA)
        return NO_TUNNEL;
    offset += head[0] & OPTIONAL_FIELDS ? 12 : 8;
    if (!(head[0] & EXTENDED))
        return (struct cursor){LAYER_IP, offset};
    for (int extensions = 0; extensions <= MAX_EXTENSIONS; extensions++) {
        if (!frame_load(frame, offset - 1, &next, 1))
            break;
        if (!next)
            return (struct cursor){LAYER_IP, offset};
        if (!frame_load(frame, offset, &words, 1) || !words)
            break;
        offset += words * 4;
    }
    return NO_TUNNEL;
}

static inline struct cursor inside_tzsp(const struct frame *frame, uint32_t offset)
{
    enum { TAG_PADDING, TAG_END };
    uint8_t head[4];
    /* Version 1, a packet received or to transmit, on Ethernet. */
    if (!frame_load(frame, offset, head, 4) || head[0] != 1 || head[1] > 1 || be16(head + 2) != 1)
        return NO_TUNNEL;
    offset += 4;
    for (int tags = 0; tags <= MAX_TZSP_TAGS && frame_load(frame, offset, head, 2); tags++) {
        if (head[0] == TAG_END)
            return (struct cursor){LAYER_ETHERNET, offset + 1};
        offset += head[0] == TAG_PADDING ? 1 : 2 + head[1];
    }
    return NO_TUNNEL;
}

/* The tunnels in UDP whose packets the kernel can join into trains. */
INLINE struct cursor inside_overlay(const struct frame *frame, uint32_t port, uint32_t offset)
{
    switch (port) {
    case 4754:
        return inside_gre(frame, offset);
    case 4789: /* VXLAN, whose receivers ignore the bits that VXLAN-GPE gives a meaning */
    case 8472: /* Linux's default, older than the standard */
        return (struct cursor){LAYER_ETHERNET, offset + 8};
    case 4790:
        return inside_vxlan_gpe(frame, offset);
    case 6081:
        return inside_geneve(frame, offset);
    default:
        return NO_TUNNEL;
    }
}

static inline struct cursor inside_port(const struct frame *frame, uint32_t port, uint32_t offset)
{
    if (port == 2152)
        return inside_gtp(frame, offset);
    return port == 6635 ? (struct cursor){LAYER_MPLS, offset} : inside_overlay(frame, port, offset);
}

static inline struct cursor inside_udp(const struct frame *frame, uint32_t offset)
{
    uint8_t ports[4];
    if (!frame_load(frame, offset, ports, 4))
        return NO_TUNNEL;
    struct cursor inner = inside_port(frame, be16(ports + 2), offset + 8);
    /* Routers send TZSP to whichever port they are told, so it is known by its content. */
    if (inner.layer == LAYER_OTHER)
        inner = inside_tzsp(frame, offset + 8);
    return inner.layer == LAYER_OTHER ? inside_port(frame, be16(ports), offset + 8) : inner;
}

static inline struct cursor inside_tunnel(const struct frame *frame, struct transport outer)
{
    switch (outer.protocol) {
    case PROTOCOL_IPV4:
    case PROTOCOL_IPV6:
        return (struct cursor){LAYER_IP, outer.offset};
    case PROTOCOL_MPLS:
        return (struct cursor){LAYER_MPLS, outer.offset};
    case PROTOCOL_ETHERNET:
        return (struct cursor){LAYER_ETHERNET, outer.offset};
    case PROTOCOL_GRE:
        return inside_gre(frame, outer.offset);
    case PROTOCOL_UDP:
        return inside_udp(frame, outer.offset);
    default:
        return NO_TUNNEL;
    }
}

/* Moves `ip` to the innermost sound IP header. A tunnel that holds none stays counted by its own
 * addresses, or else a flood could hide by aiming at a tunnel's port. */
static inline void decapsulate(const struct frame *frame, struct ip_header *ip)
{
    struct ip_header inner;
    for (int tunnels = 0; tunnels < MAX_TUNNELS; tunnels++) {
        if (find_ip(frame, inside_tunnel(frame, find_transport(frame, ip)), &inner) != FOUND_IP)
            return;
        *ip = inner;
    }
}

#endif
