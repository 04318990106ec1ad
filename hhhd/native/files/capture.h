/* From the bytes of a capture to records. */
#ifndef HHHD_CAPTURE_H
#define HHHD_CAPTURE_H

#include "files/framing_pcap.h"
#include "files/framing_pcapng.h"

#define LONGEST_PLAIN_FRAME 1522
#define LONGEST_JUMBO_FRAME 9300
#define PREFETCH_ROWS 12
#define RUN_PACKETS 128 /* The bytes of this many packets stay in the first cache between passes. */

struct capture_totals {
    uint64_t ipv4, ipv6, bytes;
    uint64_t verdicts[VERDICTS]; /* of the skipped */
    uint64_t unknown_link, offloaded;
};

struct capture {
    bool decap, reads_fields;
    struct capture_totals totals;
    struct framing framing;
};

/* The bytes not yet parsed. HEADER_BYTES more must be readable, so that headers are copied
 * whole. */
struct input {
    const uint8_t *next, *end;
};

/* A row's `packets` and `synthetic` are never written: they must hold 1 and 0 already. */
struct output {
    struct batch batch;
    uint64_t origin; /* what to add to an address in the input, to get its offset in the file */
    size_t count;    /* of the rows that are filled */
    int64_t latest;  /* the last record's time */
    bool disordered; /* a record had no time, or an earlier one than the record before */
};

INLINE struct step read_next(struct framing *framing, const uint8_t *data, size_t size,
                             struct packet *packet)
{
    if (framing->format == FORMAT_PCAPNG)
        return read_block(framing, framing->big_endian, data, size, packet);
    if (framing->format == FORMAT_UNKNOWN)
        return read_file_header(framing, data, size);
    struct step step = read_record(framing, framing->big_endian, data, size, packet);
    return step.outcome == GOT_OTHER ? read_file_header(framing, data, size) : step;
}

/* Finds the packet's IP header, or adds the packet to the totals of the skipped. */
INLINE bool dissect_packet(struct capture *capture, const struct packet *packet,
                           struct ip_header *ip)
{
    struct cursor first = first_layer(&packet->frame, packet->link, capture->framing.big_endian);
    enum verdict verdict = find_ip(&packet->frame, first, ip);
    if (verdict != FOUND_IP) {
        ++*(first.layer == LAYER_UNKNOWN_LINK ? &capture->totals.unknown_link
                                              : &capture->totals.verdicts[verdict]);
        return false;
    }
    if (packet->wire_length > LONGEST_PLAIN_FRAME) {
        const uint8_t *ip_length = packet->frame.data + ip->offset + (ip->version == 4 ? 2 : 4);
        capture->totals.offloaded += packet->wire_length > LONGEST_JUMBO_FRAME || !be16(ip_length);
    }
    if (capture->decap)
        decapsulate(&packet->frame, ip);
    return true;
}

/* Goes on to the next IP packet, unless the input runs out or is refused. */
INLINE enum outcome read_ip_packet(struct capture *capture, struct input *input,
                                   struct packet *packet, struct ip_header *ip)
{
    for (;;) {
        struct step step =
            read_next(&capture->framing, input->next, input->end - input->next, packet);
        input->next += step.size;
        if (step.outcome == NEED_MORE || step.outcome == REFUSED ||
            (step.outcome == GOT_PACKET && dissect_packet(capture, packet, ip)))
            return step.outcome;
    }
}

/* Sixteen bytes at any address. Compilers may turn a longer memcpy() into a slow `rep movs`. */
typedef uint32_t __attribute__((vector_size(16), aligned(1), may_alias)) quad;

INLINE void copy_line(uint8_t *to, const uint8_t *from)
{
    quad first = *(quad *)from, second = *(quad *)(from + 16);
    quad third = *(quad *)(from + 32), fourth = *(quad *)(from + 48);
    *(quad *)to = first;
    *(quad *)(to + 16) = second;
    *(quad *)(to + 32) = third;
    *(quad *)(to + 48) = fourth;
}

/* IP packets that have been found, but whose rows are not yet whole. */
struct run {
    size_t count;
    struct found {
        const uint8_t *header;
        uint32_t captured, link_bytes; /* from the IP header on, and before it */
    } packets[RUN_PACKETS];
};

/* The addresses are read from the frame again. Those in `ip` were just stored in parts, so loading
 * them whole would stall. */
INLINE void write_addresses(const struct batch *batch, size_t row, const uint8_t *header)
{
    uint8_t version = header[0] >> 4;
    if (__builtin_expect(version == 4, true)) {
        memcpy(batch->ipv4[SOURCE][row], header + 12, 4);
        memcpy(batch->ipv4[DESTINATION][row], header + 16, 4);
    } else {
        memcpy(batch->ipv6[SOURCE][row], header + 8, 16);
        memcpy(batch->ipv6[DESTINATION][row], header + 24, 16);
    }
    batch->versions[row] = version;
}

INLINE void write_header(uint8_t *to, const struct found *packet)
{
    PREFETCH(to, PREFETCH_ROWS * HEADER_BYTES);
    copy_line(to, packet->header);
    if (packet->captured > 64)
        copy_line(to + 64, packet->header + 64);
}

/* These loops are kept plain enough for the compiler to vectorise them. */
INLINE void add_up_rows(struct capture_totals *totals, struct output *output, size_t count)
{
    const int64_t *times = output->batch.times + output->count;
    const uint64_t *lengths = output->batch.bytes + output->count;
    const uint8_t *versions = output->batch.versions + output->count;
    uint64_t signs = times[0] | ((uint64_t)times[0] - (output->latest < 0 ? 0 : output->latest));
    uint64_t bytes = 0;
    uint8_t ipv4 = 0;
    for (size_t i = 1; i < count; i++)
        signs |= times[i] | ((uint64_t)times[i] - times[i - 1]);
    for (size_t i = 0; i < count; i++)
        bytes += lengths[i];
    for (size_t i = 0; i < count; i++)
        ipv4 += versions[i] == 4;
    output->disordered |= signs >> 63; /* only NO_TIME is negative */
    output->latest = times[count - 1];
    output->count += count;
    totals->ipv4 += ipv4;
    totals->ipv6 += count - ipv4;
    totals->bytes += bytes;
}

/* Each pass fills a few columns, because a single loop over all would run out of registers. */
static inline void finish_rows(struct capture *capture, struct output *output,
                               const struct run *run)
{
    const struct batch batch = output->batch;
    const struct found *packets = run->packets;
    size_t first = output->count, count = run->count;
    uint64_t origin = output->origin;
    for (size_t i = 0; i < count; i++) {
        struct found packet = packets[i];
        write_addresses(&batch, first + i, packet.header);
        batch.captured[first + i] = packet.captured < HEADER_BYTES ? packet.captured : HEADER_BYTES;
        batch.offsets[first + i] = origin + (uintptr_t)packet.header;
    }
    for (size_t i = 0; batch.headers && i < count; i++)
        write_header(batch.headers[first + i], &packets[i]);
    for (size_t i = 0; capture->reads_fields && i < count; i++)
        read_fields_into(&batch.fields[first + i],
                         &(struct frame){packets[i].header, packets[i].captured},
                         &(struct ip_header){.version = batch.versions[first + i]},
                         batch.bytes[first + i] - packets[i].link_bytes);
    add_up_rows(&capture->totals, output, count);
}

INLINE struct found found_at(const struct packet *packet, uint32_t offset)
{
    return (struct found){packet->frame.data + offset, packet->frame.length - offset, offset};
}

/* Returns the offset of the IP header in an Ethernet frame with at most one tag, and otherwise
 * 0. */
INLINE uint32_t plain_ip_offset(const struct packet *packet)
{
    const struct frame *frame = &packet->frame;
    struct ip_header unused;
    if (packet->link != LINK_ETHERNET || packet->wire_length > LONGEST_PLAIN_FRAME ||
        frame->length < 14 + 20)
        return 0;
    /* The type of IPv4, a header without options, and a length that can hold it. */
    if (__builtin_expect((load32(frame->data + 12, false) & 0xffffff) == 0x450008 &&
                             load16(frame->data + 16, true) >= 20, true))
        return 14;
    struct cursor at = after_link_header(frame, (struct cursor){LAYER_ETHERNET, 0});
    if (at.layer == LAYER_VLAN)
        at = after_link_header(frame, at);
    bool is_ip = at.layer == LAYER_IP || at.layer == LAYER_IPV6;
    return is_ip && read_ip(frame, at, &unused) == FOUND_IP ? at.offset : 0;
}

/* Takes plain frames from a little-endian file for as long as they come, and leaves all else to
 * read_ip_packet(). It works on copies and calls nothing, so that its state stays in registers. */
INLINE void read_plain_run(struct framing *restrict framing, enum format format,
                           struct input *input, int64_t *restrict times,
                           uint64_t *restrict lengths, struct run *restrict run, size_t room)
{
    const uint8_t *next = input->next, *end = input->end;
    size_t count = run->count;
    for (uint32_t offset; count < room; count++) {
        struct packet packet;
        PREFETCH(next, 512);
        struct step step = format == FORMAT_PCAP
                               ? read_record(framing, false, next, end - next, &packet)
                               : read_enhanced(framing, next, end - next, &packet);
        if (__builtin_expect(step.outcome != GOT_PACKET || !(offset = plain_ip_offset(&packet)), 0))
            break;
        times[count] = packet.time;
        lengths[count] = packet.wire_length;
        run->packets[count] = found_at(&packet, offset);
        next += step.size;
    }
    run->count = count;
    input->next = next;
}

static __attribute__((hot, noinline)) enum outcome read_run(struct capture *capture,
                                                            struct input *input, int64_t *times,
                                                            uint64_t *lengths, struct run *run,
                                                            size_t room)
{
    struct framing *framing = &capture->framing;
    for (bool try_plain = true;;) {
        try_plain &= !framing->big_endian && !capture->decap;
        if (try_plain && framing->format == FORMAT_PCAP)
            read_plain_run(framing, FORMAT_PCAP, input, times, lengths, run, room);
        if (try_plain && framing->format == FORMAT_PCAPNG)
            read_plain_run(framing, FORMAT_PCAPNG, input, times, lengths, run, room);
        if (run->count == room)
            return GOT_PACKET;
        struct packet packet;
        struct ip_header ip;
        enum outcome outcome = read_ip_packet(capture, input, &packet, &ip);
        if (outcome != GOT_PACKET)
            return outcome;
        times[run->count] = packet.time;
        lengths[run->count] = packet.wire_length;
        run->packets[run->count++] = found_at(&packet, ip.offset);
        try_plain = run->count % 8 == 0; /* so that other links seldom pay for trying */
    }
}

/* Goes on until the output is full (GOT_PACKET), the input runs out, or it is refused. */
static inline enum outcome read_records(struct capture *capture, struct input *input,
                                        struct output *output)
{
    const struct batch *batch = &output->batch;
    enum outcome outcome = GOT_PACKET;
    struct run run;
    for (size_t left; outcome == GOT_PACKET && (left = batch->count - output->count);) {
        run.count = 0;
        outcome = read_run(capture, input, batch->times + output->count,
                           batch->bytes + output->count, &run,
                           left < RUN_PACKETS ? left : RUN_PACKETS);
        if (run.count)
            finish_rows(capture, output, &run);
    }
    return outcome;
}

/* Goes on to the next IP packet that is UDP, or a fragment that may be. */
static inline enum outcome read_udp(struct capture *capture, struct input *input,
                                    struct packet *packet, struct ip_header *ip)
{
    enum outcome outcome;
    while ((outcome = read_ip_packet(capture, input, packet, ip)) == GOT_PACKET) {
        ++*(ip->version == 4 ? &capture->totals.ipv4 : &capture->totals.ipv6);
        capture->totals.bytes += packet->wire_length;
        uint8_t protocol = packet->frame.data[ip->offset + (ip->version == 4 ? 9 : 6)];
        if (protocol == PROTOCOL_UDP || (ip->version == 6 && protocol == PROTOCOL_FRAGMENT) ||
            find_transport(&packet->frame, ip).protocol == PROTOCOL_UDP)
            break;
    }
    return outcome;
}

#endif
