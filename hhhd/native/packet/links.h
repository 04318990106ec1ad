/* The link types of capture files, as the registry of LINKTYPE_ values numbers them. */
#ifndef HHHD_LINKS_H
#define HHHD_LINKS_H

#include "packet/dissect.h"

#define CUT_SHORT ((struct cursor){LAYER_CUT, 0})
#define NOT_IP ((struct cursor){LAYER_OTHER, 0})
#define LAYER_UNKNOWN_LINK (LAYER_CUT + 1)

enum link {
    LINK_NULL = 0,
    LINK_ETHERNET = 1,
    LINK_PPP = 9,
    LINK_FDDI = 10,
    LINK_OLD_RAW = 12,
    LINK_OPENBSD_RAW = 14,
    LINK_PPP_HDLC = 50,
    LINK_PPPOE = 51,
    LINK_ATM_RFC1483 = 100,
    LINK_RAW = 101,
    LINK_CISCO_HDLC = 104,
    LINK_WIFI = 105,
    LINK_LOOP = 108,
    LINK_SLL = 113,
    LINK_PFLOG = 117,
    LINK_RADIOTAP = 127,
    LINK_PPI = 192,
    LINK_PPP_WITH_DIRECTION = 204,
    LINK_MPLS = 219,
    LINK_IPV4 = 228,
    LINK_IPV6 = 229,
    LINK_NFLOG = 239,
    LINK_SLL2 = 276,
};

INLINE uint32_t le16(const uint8_t *bytes) { return (uint32_t)bytes[1] << 8 | bytes[0]; }

INLINE uint32_t load16(const uint8_t *bytes, bool big_endian)
{
    return big_endian ? be16(bytes) : le16(bytes);
}

/* Each system has its own number for IPv6. */
INLINE struct cursor of_family(uint32_t family, uint32_t offset)
{
    bool is_ip = family == 2 || family == 10 || family == 23 || family == 24 || family == 28 ||
                 family == 30;
    return (struct cursor){is_ip ? LAYER_IP : LAYER_OTHER, offset};
}

static inline struct cursor after_null(const struct frame *frame)
{
    uint8_t family[4]; /* in the byte order of the capturing host, which the file may not share */
    if (!frame_load(frame, 0, family, 4))
        return CUT_SHORT;
    /* Some systems have written PPP, or an EtherType, under this link type. */
    if (be16(family) == 0xff03)
        return (struct cursor){LAYER_PPP, 0};
    if (be16(family + 2) > LAYER_MAX_8023_LENGTH)
        return after_typed(frame, 0, 2, 4);
    return of_family(family[1] | family[2] ? 0 : family[0] | family[3], 4);
}

static inline struct cursor after_pflog(const struct frame *frame)
{
    uint8_t head[2];
    return frame_load(frame, 0, head, 2) ? of_family(head[1], (head[0] + 3) & ~3) : CUT_SHORT;
}

static inline struct cursor after_nflog(const struct frame *frame, bool big_endian)
{
    enum { PACKET_HEADER = 1, PAYLOAD = 9, INET = 2, INET6 = 10 };
    uint8_t family, attribute[4];
    if (!frame_load(frame, 0, &family, 1))
        return CUT_SHORT;
    /* The bridge and netdev families log any protocol, and the packet header has its EtherType. */
    bool is_ip = family == INET || family == INET6;
    uint32_t offset = 4, length, layer = is_ip ? LAYER_IP : LAYER_OTHER;
    for (; frame_load(frame, offset, attribute, 4); offset += (length + 3) & ~3) {
        uint32_t type = load16(attribute + 2, big_endian);
        length = load16(attribute, big_endian);
        if (length < 4)
            return NOT_IP;
        if (type == PACKET_HEADER && !is_ip)
            layer = after_typed(frame, offset, 4, 0).layer;
        if (type == PAYLOAD)
            return (struct cursor){layer, offset + 4};
    }
    return CUT_SHORT;
}

static inline struct cursor after_serial(const struct frame *frame)
{
    uint8_t address;
    if (frame_load(frame, 0, &address, 1) && (address == 0x0f || address == 0x8f))
        return after_typed(frame, 0, 2, 4); /* Cisco's framing, under PPP's link type */
    return (struct cursor){LAYER_PPP, 0};
}

static inline struct cursor after_wifi(const struct frame *frame, uint32_t offset)
{
    enum { TYPE = 0x4f, DATA = 0x08, QOS = 0x80, BRIDGED = 0x03, PROTECTED = 0x40, ORDER = 0x80 };
    enum { AGGREGATE = 0x80 };
    uint8_t control[2], qos, first;
    if (!frame_load(frame, offset, control, 2))
        return CUT_SHORT;
    if ((control[0] & TYPE) != DATA || control[1] & PROTECTED)
        return NOT_IP;
    offset += (control[1] & BRIDGED) == BRIDGED ? 30 : 24;
    if (control[0] & QOS) {
        if (!frame_load(frame, offset, &qos, 1))
            return CUT_SHORT;
        offset += 2 + (control[1] & ORDER ? 4 : 0) + (qos & AGGREGATE ? 14 : 0);
    }
    /* Some drivers pad the header to a multiple of four bytes. */
    bool is_padded = frame_load(frame, offset, &first, 1) && first != 0xaa;
    return (struct cursor){LAYER_LLC, offset + 2 * is_padded};
}

static inline struct cursor after_radio(const struct frame *frame, uint32_t offset, uint32_t link)
{
    uint8_t head[6];
    if (!frame_load(frame, offset, head, 6))
        return CUT_SHORT;
    uint32_t inner = link == LINK_PPI ? le16(head + 4) : LINK_WIFI;
    offset += le16(head + 2);
    if (inner == LINK_ETHERNET)
        return (struct cursor){LAYER_ETHERNET, offset};
    return inner == LINK_WIFI ? after_wifi(frame, offset) : NOT_IP;
}

/* On some kinds of device the protocol field is no EtherType. */
static inline struct cursor after_sll(const struct frame *frame, uint32_t device_at,
                                      uint32_t type_at, uint32_t size)
{
    enum { RADIOTAP = 803, NETLINK = 824, ETHERNET_FOLLOWS = 3 };
    uint8_t device[2];
    if (!frame_load(frame, device_at, device, 2))
        return CUT_SHORT;
    if (be16(device) == RADIOTAP)
        return after_radio(frame, size, LINK_RADIOTAP);
    if (be16(device) == NETLINK)
        return NOT_IP;
    struct cursor next = after_typed(frame, 0, type_at, size);
    if (next.layer == ETHERNET_FOLLOWS)
        return (struct cursor){LAYER_ETHERNET, size};
    return next.layer > LAYER_MAX_8023_LENGTH || next.layer == LAYER_LLC ? next : NOT_IP;
}

/* Where find_ip() starts in a frame of this link type. */
static inline struct cursor first_layer(const struct frame *frame, uint32_t link, bool big_endian)
{
    switch (link) {
    case LINK_ETHERNET:
        return (struct cursor){LAYER_ETHERNET, 0};
    case LINK_RAW:
    case LINK_OLD_RAW:
    case LINK_OPENBSD_RAW:
    case LINK_IPV4:
    case LINK_IPV6:
        return (struct cursor){LAYER_IP, 0};
    case LINK_SLL:
        return after_sll(frame, 2, 14, 16);
    case LINK_SLL2:
        return after_sll(frame, 8, 0, 20);
    case LINK_NULL:
    case LINK_LOOP:
        return after_null(frame);
    case LINK_PPP:
    case LINK_PPP_HDLC:
        return after_serial(frame);
    case LINK_PPP_WITH_DIRECTION:
        return (struct cursor){LAYER_PPP, 1};
    case LINK_PPPOE:
        return (struct cursor){LAYER_PPPOE, 0};
    case LINK_CISCO_HDLC:
        return after_typed(frame, 0, 2, 4);
    case LINK_MPLS:
        return (struct cursor){LAYER_MPLS, 0};
    case LINK_FDDI:
        return (struct cursor){LAYER_LLC, 13};
    case LINK_ATM_RFC1483:
        return (struct cursor){LAYER_LLC, 0};
    case LINK_NFLOG:
        return after_nflog(frame, big_endian);
    case LINK_PFLOG:
        return after_pflog(frame);
    case LINK_WIFI:
        return after_wifi(frame, 0);
    case LINK_RADIOTAP:
    case LINK_PPI:
        return after_radio(frame, 0, link);
    default:
        return (struct cursor){LAYER_UNKNOWN_LINK, 0};
    }
}

static inline bool is_known_link(uint32_t link)
{
    return first_layer(&(struct frame){(const uint8_t *)"", 0}, link, false).layer !=
           LAYER_UNKNOWN_LINK;
}

#endif
