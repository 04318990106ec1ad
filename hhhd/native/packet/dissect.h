/* From a link header to the IP header. Files, the ring, sFlow and eBPF all use this code.
 *
 * Every byte is read through frame_load() and every loop has a constant bound, so the kernel's
 * verifier accepts it. To read from something other than memory, define OWN_FRAME, `struct frame`,
 * frame_load() and the fixed-width integers before including this file.
 */
#ifndef HHHD_DISSECT_H
#define HHHD_DISSECT_H

#ifndef INLINE /* the tests' builds leave it to the compiler, which then finishes far sooner */
#define INLINE static inline __attribute__((always_inline))
#endif

#ifndef OWN_FRAME
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct frame {
    const uint8_t *data;
    uint32_t length; /* as captured */
};

INLINE bool frame_load(const struct frame *frame, uint32_t offset, void *to, uint32_t size)
{
    if ((uint64_t)offset + size > frame->length)
        return false;
    memcpy(to, frame->data + offset, size);
    return true;
}
#endif

#define MAX_LINK_HEADERS 16 /* Ethernet headers, tags and labels before one IP header */
#define HEADER_BYTES 128    /* how much of a packet is kept for sampling, from that header on */

enum side { DESTINATION, SOURCE };

/* SKIP_REASONS in records.py names these, in the same order. */
enum verdict { FOUND_IP, SKIP_NOT_IP, SKIP_TRUNCATED, SKIP_MALFORMED, SKIP_TOO_DEEP, VERDICTS };

/* What comes next in a frame: an EtherType, or one of our own numbers above them. */
enum layer {
    LAYER_MAX_8023_LENGTH = 1500, /* up to here it is a length, and an LLC header follows */
    LAYER_LLC = 4,
    LAYER_IP = 0x0800, /* either version, as its first four bits say */
    LAYER_ETHERNET = 0x6558,
    LAYER_VLAN = 0x8100,
    LAYER_IPV6 = 0x86dd,
    LAYER_PPP = 0x880b,
    LAYER_MPLS = 0x8847,
    LAYER_MPLS_MULTICAST = 0x8848,
    LAYER_PPPOE = 0x8864,
    LAYER_QINQ = 0x88a8,
    LAYER_BACKBONE = 0x88e7,
    LAYER_OLD_QINQ = 0x9100,
    LAYER_OTHER = 0x10000,
    LAYER_CUT, /* the frame ended inside the header before */
};

struct cursor {
    uint32_t layer;
    uint32_t offset;
};

struct ip_header {
    _Alignas(8) uint8_t src[16]; /* as in struct record */
    uint8_t dst[16];
    uint32_t offset;
    uint8_t version;
};

INLINE uint32_t be16(const uint8_t *bytes) { return (uint32_t)bytes[0] << 8 | bytes[1]; }

/* Steps over a header of `size` bytes that has an EtherType at `type_at`. */
INLINE struct cursor after_typed(const struct frame *frame, uint32_t offset, uint32_t type_at,
                                 uint32_t size)
{
    uint8_t type[2];
    if (!frame_load(frame, offset + type_at, type, 2))
        return (struct cursor){LAYER_CUT, offset};
    return (struct cursor){be16(type), offset + size};
}

INLINE struct cursor after_llc(const struct frame *frame, uint32_t offset)
{
    uint8_t llc[6];
    if (!frame_load(frame, offset, llc, 6))
        return (struct cursor){LAYER_OTHER, offset};
    /* Only SNAP with the code of RFC 1042 or of 802.1H carries an EtherType. */
    if (be16(llc) != 0xaaaa || llc[2] != 3 || be16(llc + 3) || (llc[5] && llc[5] != 0xf8))
        return (struct cursor){LAYER_OTHER, offset};
    return after_typed(frame, offset, 6, 8);
}

INLINE struct cursor after_label(const struct frame *frame, uint32_t offset)
{
    uint8_t label[5];
    if (!frame_load(frame, offset, label, 5))
        return (struct cursor){LAYER_CUT, offset};
    if (!(label[2] & 1))
        return (struct cursor){LAYER_MPLS, offset + 4};
    /* Nothing names what is under the last label; by RFC 4385 its first four bits tell. */
    uint32_t nibble = label[4] >> 4;
    if (nibble == 0)
        return (struct cursor){LAYER_ETHERNET, offset + 8};
    return (struct cursor){nibble == 4 || nibble == 6 ? LAYER_IP : LAYER_OTHER, offset + 4};
}

INLINE struct cursor after_ppp(const struct frame *frame, uint32_t offset)
{
    uint8_t head[2];
    if (!frame_load(frame, offset, head, 2))
        return (struct cursor){LAYER_CUT, offset};
    if (be16(head) == 0xff03) /* the optional address and control bytes */
        return (struct cursor){LAYER_PPP, offset + 2};
    bool compressed = head[0] & 1;
    uint32_t protocol = compressed ? head[0] : be16(head);
    offset += compressed ? 1 : 2;
    if (protocol == 0x21 || protocol == 0x57)
        return (struct cursor){LAYER_IP, offset};
    return (struct cursor){protocol == 0x281 || protocol == 0x283 ? LAYER_MPLS : LAYER_OTHER,
                           offset};
}

INLINE struct cursor after_link_header(const struct frame *frame, struct cursor at)
{
    switch (at.layer) {
    case LAYER_ETHERNET:
        return after_typed(frame, at.offset, 12, 14);
    case LAYER_VLAN:
    case LAYER_QINQ:
    case LAYER_OLD_QINQ:
        return after_typed(frame, at.offset, 2, 4);
    case LAYER_BACKBONE:
        return (struct cursor){LAYER_ETHERNET, at.offset + 4};
    case LAYER_MPLS:
    case LAYER_MPLS_MULTICAST:
        return after_label(frame, at.offset);
    case LAYER_PPPOE:
        return after_ppp(frame, at.offset + 6);
    case LAYER_PPP:
        return after_ppp(frame, at.offset);
    default:
        if (at.layer <= LAYER_MAX_8023_LENGTH)
            return after_llc(frame, at.offset);
        return (struct cursor){LAYER_OTHER, at.offset};
    }
}

INLINE enum verdict read_ip(const struct frame *frame, struct cursor at, struct ip_header *ip)
{
    uint8_t head[4];
    if (!frame_load(frame, at.offset, head, 4))
        return SKIP_TRUNCATED;
    ip->offset = at.offset;
    ip->version = head[0] >> 4;
    if (ip->version == 4 && at.layer == LAYER_IP) {
        uint32_t header_length = (head[0] & 15) * 4, total_length = be16(head + 2);
        /* Segmentation offload leaves the total length at zero. */
        if (header_length < 20 || (total_length && total_length < header_length))
            return SKIP_MALFORMED;
        __builtin_memset(ip->src, 0, 16);
        __builtin_memset(ip->dst, 0, 16);
        bool whole = frame_load(frame, at.offset + 16, ip->dst, 4) &&
                     frame_load(frame, at.offset + 12, ip->src, 4);
        return whole ? FOUND_IP : SKIP_TRUNCATED;
    }
    if (ip->version != 6)
        return SKIP_MALFORMED;
    bool whole = frame_load(frame, at.offset + 24, ip->dst, 16) &&
                 frame_load(frame, at.offset + 8, ip->src, 16);
    return whole ? FOUND_IP : SKIP_TRUNCATED;
}

/* Finds the first IP header from `at` on. `ip` means something only after FOUND_IP. */
INLINE enum verdict find_ip(const struct frame *frame, struct cursor at, struct ip_header *ip)
{
    for (int headers = 0; at.layer != LAYER_IP && at.layer != LAYER_IPV6; headers++) {
        if (at.layer >= LAYER_OTHER)
            return at.layer == LAYER_CUT ? SKIP_TRUNCATED : SKIP_NOT_IP;
        if (headers == MAX_LINK_HEADERS)
            return SKIP_TOO_DEEP;
        at = after_link_header(frame, at);
    }
    return read_ip(frame, at, ip);
}

#endif
