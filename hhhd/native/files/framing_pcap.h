/* The pcap format, after draft-ietf-opsawg-pcap. */
#ifndef HHHD_FRAMING_PCAP_H
#define HHHD_FRAMING_PCAP_H

#include "files/framing.h"

#define MAX_PACKET_BYTES (1u << 20) /* twice what BIG TCP makes */
#define PCAP_MAGIC_MICRO 0xa1b2c3d4
#define PCAP_MAGIC_NANO 0xa1b23c4d
#define PCAP_MAGIC_MODIFIED 0xa1b2cd34
#define PCAP_CHECKSUM_BITS 0xf4000000 /* beside the link type; its other high bits must be zero */

INLINE bool is_pcap_magic(uint32_t magic)
{
    return magic == PCAP_MAGIC_MICRO || magic == PCAP_MAGIC_NANO || magic == PCAP_MAGIC_MODIFIED;
}

static inline struct step read_file_header(struct framing *framing, const uint8_t *data,
                                           size_t size)
{
    if (size < 4)
        return NEEDS_MORE;
    if (load32(data, false) == SECTION_BLOCK) {
        framing->format = FORMAT_PCAPNG;
        return (struct step){GOT_OTHER, 0};
    }
    bool big_endian = is_pcap_magic(load32(data, true));
    uint32_t magic = load32(data, big_endian);
    if (!is_pcap_magic(magic))
        return REFUSE(framing, "not a capture: it is neither pcap nor pcapng");
    if (size < 24)
        return NEEDS_MORE;
    uint32_t major = load16(data + 4, big_endian);
    uint32_t link = load32(data + 20, big_endian) & ~PCAP_CHECKSUM_BITS;
    if (major != 2)
        return REFUSE(framing, "unknown pcap version %u", major);
    if (!is_known_link(link))
        return REFUSE(framing, "unknown link type %u", link);
    framing->format = FORMAT_PCAP;
    framing->big_endian = big_endian;
    framing->record_header = magic == PCAP_MAGIC_MODIFIED ? 24 : 16;
    framing->interfaces[0] =
        (struct interface){.link = link, .tick = magic == PCAP_MAGIC_NANO ? 1 : 1000};
    return (struct step){GOT_OTHER, 24};
}

/* Joining files with `cat` puts a file header where a record should be. Read as a record, its
 * version would be an unlikely fraction of a second. */
INLINE bool is_file_header(const uint8_t *data, bool big_endian)
{
    uint32_t magic = load32(data, big_endian);
    return __builtin_expect(magic >> 16 == PCAP_MAGIC_MICRO >> 16, false) && is_pcap_magic(magic) &&
           load16(data + 4, big_endian) == 2 && load16(data + 6, big_endian) == 4;
}

INLINE struct step read_record(struct framing *framing, bool big_endian, const uint8_t *data,
                               size_t size, struct packet *packet)
{
    uint32_t header = framing->record_header;
    if (size < header)
        return NEEDS_MORE;
    uint32_t seconds = load32(data, big_endian), captured = load32(data + 8, big_endian);
    if (is_file_header(data, false) || is_file_header(data, true))
        return (struct step){GOT_OTHER, 0};
    if (captured > MAX_PACKET_BYTES)
        return REFUSE(framing, "a packet claims %u bytes, and the limit is %u", captured,
                      MAX_PACKET_BYTES);
    if (size < header + captured)
        return NEEDS_MORE;
    int64_t fraction = (int64_t)load32(data + 4, big_endian) * framing->interfaces[0].tick;
    *packet = (struct packet){{data + header, captured}, (int64_t)seconds * NANOSECONDS + fraction,
                              load32(data + 12, big_endian), framing->interfaces[0].link};
    return got_packet(packet, header + captured);
}

#endif
