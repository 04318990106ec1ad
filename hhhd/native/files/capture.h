/* From the bytes of a capture to records. */
#ifndef HHHD_CAPTURE_H
#define HHHD_CAPTURE_H

#include "files/framing_pcap.h"
#include "files/framing_pcapng.h"

#define LONGEST_PLAIN_FRAME 1522
#define LONGEST_JUMBO_FRAME 9300
#define PREFETCH_ROWS 12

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

/* The bytes in hand. HEADER_BYTES more must be readable, so that headers are copied whole. */
struct input {
    const uint8_t *next, *end;
};

/* A row's `packets` and `synthetic` are never written: they must hold 1 and 0 already. */
struct output {
    struct batch batch;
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

INLINE void add_to_totals(struct capture_totals *totals, const struct packet *packet,
                          const struct ip_header *ip)
{
    totals->ipv4 += ip->version == 4;
    totals->ipv6 += ip->version != 4;
    totals->bytes += packet->wire_length;
}

/* Finds the packet's IP header, and adds the packet to the totals either way. */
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
    add_to_totals(&capture->totals, packet, ip);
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

/* The addresses come from the frame again: loading `ip`'s, just stored in parts, would stall. */
INLINE void write_record(struct output *output, const struct packet *packet,
                         const struct ip_header *ip, bool with_fields)
{
    const struct batch *batch = &output->batch;
    const uint8_t *header = packet->frame.data + ip->offset;
    uint32_t captured = packet->frame.length - ip->offset;
    size_t row = output->count++;
    if (ip->version == 4) {
        memcpy(batch->ipv4[SOURCE][row], header + 12, 4);
        memcpy(batch->ipv4[DESTINATION][row], header + 16, 4);
    } else {
        memcpy(batch->ipv6[SOURCE][row], header + 8, 16);
        memcpy(batch->ipv6[DESTINATION][row], header + 24, 16);
    }
    batch->times[row] = packet->time;
    batch->bytes[row] = packet->wire_length;
    batch->versions[row] = ip->version;
    batch->captured[row] = captured < HEADER_BYTES ? captured : HEADER_BYTES;
    if (with_fields)
        read_fields_into(&batch->fields[row], &packet->frame, ip, packet->wire_length);
    PREFETCH(batch->headers[row], PREFETCH_ROWS * HEADER_BYTES);
    copy_line(batch->headers[row], header);
    if (captured > 64)
        copy_line(batch->headers[row] + 64, header + 64);
    output->disordered |= (packet->time < output->latest) | (packet->time == NO_TIME);
    output->latest = packet->time;
}

/* Ethernet with at most one tag, as most frames are. */
INLINE bool dissect_plain(const struct packet *packet, struct ip_header *ip)
{
    if (packet->link != LINK_ETHERNET || packet->wire_length > LONGEST_PLAIN_FRAME)
        return false;
    struct cursor at = after_link_header(&packet->frame, (struct cursor){LAYER_ETHERNET, 0});
    if (__builtin_expect(at.layer == LAYER_IP, true))
        return read_ip(&packet->frame, (struct cursor){LAYER_IP, at.offset}, ip) == FOUND_IP;
    if (at.layer == LAYER_VLAN)
        at = after_link_header(&packet->frame, at);
    return (at.layer == LAYER_IP || at.layer == LAYER_IPV6) &&
           read_ip(&packet->frame, at, ip) == FOUND_IP;
}

/* Takes plain frames from a little-endian file for as long as they come, and leaves all else to
 * read_ip_packet(). It works on copies and calls nothing, so that its state stays in registers. */
INLINE void read_plain_run(struct capture *capture, enum format format, struct input *input,
                           struct output *shared_output)
{
    struct output output = *shared_output;
    struct capture_totals totals = capture->totals;
    const uint8_t *next = input->next, *end = input->end;
    while (output.count < output.batch.count) {
        struct packet packet;
        struct ip_header ip;
        PREFETCH(next, 512);
        PREFETCH(next, 512 + 64);
        struct step step = format == FORMAT_PCAP
                               ? read_record(&capture->framing, false, next, end - next, &packet)
                               : read_enhanced(&capture->framing, next, end - next, &packet);
        if (__builtin_expect(step.outcome != GOT_PACKET || !dissect_plain(&packet, &ip), false))
            break;
        add_to_totals(&totals, &packet, &ip);
        write_record(&output, &packet, &ip, capture->reads_fields);
        next += step.size;
    }
    capture->totals = totals;
    *shared_output = output;
    input->next = next;
}

/* Goes on until the output is full (GOT_PACKET), the input runs out, or it is refused. */
static __attribute__((hot, noinline)) enum outcome read_records(struct capture *capture,
                                                                struct input *input,
                                                                struct output *output)
{
    const struct framing *framing = &capture->framing;
    for (bool try_plain = true;;) {
        try_plain &= !framing->big_endian && !capture->decap;
        if (try_plain && framing->format == FORMAT_PCAP)
            read_plain_run(capture, FORMAT_PCAP, input, output);
        if (try_plain && framing->format == FORMAT_PCAPNG)
            read_plain_run(capture, FORMAT_PCAPNG, input, output);
        if (output->count == output->batch.count)
            return GOT_PACKET;
        struct packet packet;
        struct ip_header ip;
        enum outcome outcome = read_ip_packet(capture, input, &packet, &ip);
        if (outcome != GOT_PACKET)
            return outcome;
        write_record(output, &packet, &ip, capture->reads_fields);
        try_plain = output->count % 8 == 0; /* so that other links seldom pay for trying */
    }
}

/* Goes on to the next IP packet that is UDP, or a fragment that may be. */
static inline enum outcome read_udp(struct capture *capture, struct input *input,
                                    struct packet *packet, struct ip_header *ip)
{
    enum outcome outcome;
    while ((outcome = read_ip_packet(capture, input, packet, ip)) == GOT_PACKET) {
        uint8_t protocol = packet->frame.data[ip->offset + (ip->version == 4 ? 9 : 6)];
        if (protocol == PROTOCOL_UDP || (ip->version == 6 && protocol == PROTOCOL_FRAGMENT) ||
            find_transport(&packet->frame, ip).protocol == PROTOCOL_UDP)
            break;
    }
    return outcome;
}

#endif
