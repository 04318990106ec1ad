/* A byte of weight, one of wire length, and then any bytes as a sampled packet. */
#include <assert.h>

#include "packet/headers.h"

static void check_field(const struct packet_fields *fields, enum known bit, int32_t counted,
                        int32_t sampled)
{
    assert(sampled == (fields->known & bit ? counted : ABSENT));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 2)
        return 0;
    struct sampled_packet packet = {.frame = {data + 2, size - 2},
                                    .weight = data[0] >> 1,
                                    .is_synthetic = data[0] & 1,
                                    .wire_length = data[1]};
    struct header header;
    if (!decode_header(&packet, &header))
        return 0;
    assert(packet.is_synthetic ? header.length == ABSENT : header.length >> 16 == 0);
    struct ip_header ip;
    if (read_ip(&packet.frame, (struct cursor){LAYER_IP, 0}, &ip) != FOUND_IP)
        return 0;
    assert(!memcmp(header.src, ip.src, 16) && !memcmp(header.dst, ip.dst, 16));

    /* A signature's rule must take the packets that a class with the same terms counts. */
    struct packet_fields fields = read_fields(&packet.frame, &ip, packet.frame.length);
    restate_for_terms(&header);
    assert(header.fragment == fields.fragment);
    assert(header.protocol == fields.protocol || !(fields.known & KNOWN_PROTOCOL));
    check_field(&fields, KNOWN_SRC_PORT, fields.src_port, header.src_port);
    check_field(&fields, KNOWN_DST_PORT, fields.dst_port, header.dst_port);
    check_field(&fields, KNOWN_TCP_FLAGS, fields.tcp_flags, header.tcp_flags);
    check_field(&fields, KNOWN_ICMP_TYPE, fields.icmp_type, header.icmp_type);
    return 0;
}
