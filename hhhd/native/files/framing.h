/* What pcap and pcapng share, to be cut into packets however their bytes arrive.
 *
 * Each step looks at the bytes in hand, and takes one whole header, record or block, or nothing.
 */
#ifndef HHHD_FRAMING_H
#define HHHD_FRAMING_H

#include <stdio.h>

#include "packet/links.h"
#include "record.h"

#define MAX_INTERFACES 4096 /* in one section */
#define NANOSECONDS 1000000000
#define SECTION_BLOCK 0x0a0d0d0a /* how pcapng begins */

enum format { FORMAT_UNKNOWN, FORMAT_PCAP, FORMAT_PCAPNG };
enum outcome { GOT_PACKET, GOT_OTHER, NEED_MORE, REFUSED };

struct step {
    enum outcome outcome;
    uint32_t size; /* the bytes taken */
};

struct packet {
    struct frame frame;
    int64_t time;
    uint32_t wire_length, link;
};

struct interface {
    uint32_t link, snap_length;
    uint32_t tick;      /* in nanoseconds, or zero unless whole and there is no offset */
    uint8_t resolution; /* if_tsresol */
    int64_t offset;     /* if_tsoffset */
};

struct framing {
    enum format format;
    bool big_endian;
    uint32_t record_header; /* pcap: its size */
    bool is_foreign;        /* pcapng: this section has a version that must be skipped */
    bool has_known_link;    /* pcapng: some interface so far has one */
    uint32_t last_link;     /* pcapng: that of the interface described last */
    uint32_t foreign_sections, interface_count;
    char problem[128];
    struct interface interfaces[MAX_INTERFACES];
};

INLINE uint32_t load32(const uint8_t *bytes, bool big_endian)
{
    uint32_t value;
    memcpy(&value, bytes, 4);
    return big_endian == (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__) ? value
                                                                  : __builtin_bswap32(value);
}

#define NEEDS_MORE ((struct step){NEED_MORE, 0})
#define REFUSE(framing, ...) \
    (snprintf((framing)->problem, sizeof(framing)->problem, __VA_ARGS__), (struct step){REFUSED, 0})

INLINE struct step got_packet(struct packet *packet, uint32_t size)
{
    if (packet->wire_length < packet->frame.length)
        packet->wire_length = packet->frame.length;
    return (struct step){GOT_PACKET, size};
}

#endif
