/* The pcapng format, after draft-ietf-opsawg-pcapng. */
#ifndef HHHD_FRAMING_PCAPNG_H
#define HHHD_FRAMING_PCAPNG_H

#include "files/framing.h"

#define MAX_BLOCK_BYTES (16u << 20)
#define LAST_SECOND 9000000000 /* in 2255; later stamps would overflow sums of nanoseconds */
#define BYTE_ORDER_MAGIC 0x1a2b3c4d

enum block_type { INTERFACE_BLOCK = 1, OBSOLETE_BLOCK, SIMPLE_BLOCK, ENHANCED_BLOCK = 6 };

/* Converts a stamp of any resolution and offset. Returns NO_TIME outside the years 1970 to 2255. */
static inline int64_t scaled_time(const struct interface *interface, uint64_t ticks)
{
    uint32_t exponent = interface->resolution & 0x7f, base = interface->resolution & 0x80 ? 2 : 10;
    uint64_t per_second = 1;
    for (; exponent && per_second <= UINT64_MAX / NANOSECONDS / base; exponent--)
        per_second *= base;
    for (; exponent; exponent--) /* finer than a nanosecond */
        ticks /= base;
    int64_t seconds;
    if (__builtin_add_overflow(ticks / per_second, interface->offset, &seconds) || seconds < 0 ||
        seconds > LAST_SECOND)
        return NO_TIME;
    return seconds * NANOSECONDS + ticks % per_second * NANOSECONDS / per_second;
}

INLINE int64_t block_time(const struct interface *interface, uint64_t ticks)
{
    uint64_t time;
    if (interface->tick && !__builtin_mul_overflow(ticks, interface->tick, &time) &&
        time <= (uint64_t)LAST_SECOND * NANOSECONDS)
        return time;
    return scaled_time(interface, ticks);
}

static inline struct step read_interface(struct framing *framing, const uint8_t *block,
                                         uint32_t size)
{
    enum { END_OF_OPTIONS = 0, RESOLUTION = 9, OFFSET = 14 };
    bool big_endian = framing->big_endian;
    if (size < 20)
        return REFUSE(framing, "an interface block is too short");
    if (framing->interface_count == MAX_INTERFACES)
        return REFUSE(framing, "a section has more than %u interfaces", MAX_INTERFACES);
    struct interface interface = {load16(block + 8, big_endian), load32(block + 12, big_endian), 0,
                                  6, 0};
    for (uint32_t at = 16, length; at + 8 <= size; at += 4 + ((length + 3) & ~3)) {
        uint32_t code = load16(block + at, big_endian);
        const uint8_t *value = block + at + 4;
        length = load16(block + at + 2, big_endian);
        if (code == END_OF_OPTIONS)
            break;
        if (at + 8 + length > size || (code == RESOLUTION && length != 1) ||
            (code == OFFSET && length != 8))
            return REFUSE(framing, "an interface's option %u has a wrong length", code);
        if (code == RESOLUTION)
            interface.resolution = *value;
        if (code == OFFSET)
            interface.offset = (uint64_t)load32(value + 4 * !big_endian, big_endian) << 32 |
                               load32(value + 4 * big_endian, big_endian);
    }
    if (interface.resolution <= 9 && !interface.offset)
        interface.tick = scaled_time(&interface, 1);
    framing->has_known_link |= is_known_link(interface.link);
    framing->last_link = interface.link;
    framing->interfaces[framing->interface_count++] = interface;
    return (struct step){GOT_OTHER, size};
}

INLINE struct step read_packet_block(struct framing *framing, bool big_endian, uint32_t type,
                                     const uint8_t *block, uint32_t size, struct packet *packet)
{
    uint32_t header = type == SIMPLE_BLOCK ? 12 : 28;
    if (size < header + 4)
        return REFUSE(framing, "a packet block is too short");
    uint32_t number = type == ENHANCED_BLOCK   ? load32(block + 8, big_endian)
                      : type == OBSOLETE_BLOCK ? load16(block + 8, big_endian)
                                               : 0;
    if (number >= framing->interface_count)
        return REFUSE(framing, "a packet names interface %u, which is not described", number);
    const struct interface *interface = &framing->interfaces[number];
    uint32_t room = size - header - 4, wire_length = load32(block + header - 4, big_endian);
    *packet = (struct packet){{block + header, room}, NO_TIME, wire_length, interface->link};
    if (type == SIMPLE_BLOCK) {
        uint32_t snap = interface->snap_length;
        uint32_t captured = snap && snap < wire_length ? snap : wire_length;
        packet->frame.length = captured < room ? captured : room;
        return got_packet(packet, size);
    }
    packet->frame.length = load32(block + 20, big_endian);
    if (packet->frame.length > room)
        return REFUSE(framing, "a packet claims %u bytes in a block of %u", packet->frame.length,
                      size);
    uint64_t ticks =
        (uint64_t)load32(block + 12, big_endian) << 32 | load32(block + 16, big_endian);
    packet->time = block_time(interface, ticks);
    return got_packet(packet, size);
}

static inline struct step read_section(struct framing *framing, bool big_endian,
                                       const uint8_t *block, uint32_t size)
{
    if (size < 28)
        return REFUSE(framing, "a section header is too short");
    uint32_t major = load16(block + 12, big_endian), minor = load16(block + 14, big_endian);
    framing->big_endian = big_endian;
    framing->interface_count = 0;
    framing->is_foreign = major != 1 || (minor != 0 && minor != 2);
    framing->foreign_sections += framing->is_foreign;
    return (struct step){GOT_OTHER, size};
}

INLINE struct step read_block(struct framing *framing, bool big_endian, const uint8_t *data,
                              size_t size, struct packet *packet)
{
    if (size < 12)
        return NEEDS_MORE;
    uint32_t type = load32(data, big_endian);
    bool order = type == SECTION_BLOCK ? load32(data + 8, true) == BYTE_ORDER_MAGIC : big_endian;
    if (type == SECTION_BLOCK && load32(data + 8, order) != BYTE_ORDER_MAGIC)
        return REFUSE(framing, "not a capture: a pcapng section has no byte-order mark");
    uint32_t length = load32(data + 4, order);
    if (length > MAX_BLOCK_BYTES)
        return REFUSE(framing, "a block claims %u bytes, and the limit is %u", length,
                      MAX_BLOCK_BYTES);
    if (length < 12 || length % 4)
        return REFUSE(framing, "a block has the impossible length %u", length);
    if (size < length)
        return NEEDS_MORE;
    if (load32(data + length - 4, order) != length)
        return REFUSE(framing, "a block's two lengths differ");
    if (type == SECTION_BLOCK)
        return read_section(framing, order, data, length);
    if (framing->is_foreign)
        return (struct step){GOT_OTHER, length};
    if (type == ENHANCED_BLOCK)
        return read_packet_block(framing, big_endian, ENHANCED_BLOCK, data, length, packet);
    if (type == SIMPLE_BLOCK || type == OBSOLETE_BLOCK)
        return read_packet_block(framing, big_endian, type, data, length, packet);
    return type == INTERFACE_BLOCK ? read_interface(framing, data, length)
                                   : (struct step){GOT_OTHER, length};
}

/* Reads the usual block of a little-endian section quickly, and takes nothing of any other. */
INLINE struct step read_enhanced(struct framing *framing, const uint8_t *data, size_t size,
                                 struct packet *packet)
{
    if (size < 12 || load32(data, false) != ENHANCED_BLOCK)
        return (struct step){GOT_OTHER, 0};
    return read_block(framing, false, data, size, packet);
}

#endif
