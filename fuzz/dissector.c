/* Two bytes of link type, and then any bytes as a frame. */
#include <assert.h>

#include "packet/fields.h"
#include "packet/links.h"

static void check(const struct frame *frame, const struct ip_header *ip)
{
    const uint8_t *header = frame->data + ip->offset;
    uint32_t width = ip->version == 4 ? 4 : 16, src_at = ip->version == 4 ? 12 : 8;
    assert(ip->version == 4 || ip->version == 6);
    assert(header[0] >> 4 == ip->version);
    assert(!memcmp(ip->src, header + src_at, width));
    assert(!memcmp(ip->dst, header + src_at + width, width));
    struct packet_fields fields = read_fields(frame, ip, frame->length);
    assert(fields.known & KNOWN_LENGTH && fields.length >= 20);
    assert(fields.fragment != LATER_FRAGMENT ||
           !(fields.known & (KNOWN_SRC_PORT | KNOWN_ICMP_TYPE)));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 2)
        return 0;
    struct frame frame = {data + 2, size - 2};
    uint32_t link = be16(data) & 0x1ff;
    struct cursor first = first_layer(&frame, link, data[0] & 0x80);
    assert(is_known_link(link) == (first.layer != LAYER_UNKNOWN_LINK));
    struct ip_header outer, inner;
    if (find_ip(&frame, first, &outer) != FOUND_IP)
        return 0;
    check(&frame, &outer);
    inner = outer;
    decapsulate(&frame, &inner);
    check(&frame, &inner);
    assert(inner.offset >= outer.offset);
    return 0;
}
