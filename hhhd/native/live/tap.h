/* Counts one live packet. eBPF runs this code in the kernel, and the ring in a thread.
 *
 * There are two banks. While packets go to one, Python reads the other and writes the next
 * interval's tables into it. In each bank, every CPU or thread has a lane of counts to itself.
 * banks.py has the same layouts. Every access goes through a region, which gives NULL past its
 * end, so nothing that Python writes can lead this code out of bounds.
 *
 * First define the frame as dissect.h asks, and also stamp_of() and copy_start().
 */
#ifndef HHHD_TAP_H
#define HHHD_TAP_H

struct region {
    void *items;
    uint64_t count;
};

#define ITEM(type, region, index) ((type *)item_at(region, index, sizeof(type)))

/* OPAQUE emits nothing. It keeps the compiler from shapes that the verifier refuses or slows down:
 * using a value before its check, and holding more fields and addresses than eBPF has registers.
 * A word is unaligned too, but the compiler for eBPF would then load it a byte at a time. */
#ifdef __bpf__
#define OPAQUE(value) __asm__ volatile("" : "+r"(value))
typedef uint64_t __attribute__((may_alias)) word;
#else
#define OPAQUE(value)
typedef uint64_t __attribute__((may_alias, aligned(1))) word;
#endif

INLINE void *item_at(struct region region, uint64_t index, uint64_t size)
{
    OPAQUE(index);
    if (index >= region.count)
        return 0;
    OPAQUE(index);
    char *item = (char *)region.items + index * size;
    OPAQUE(item);
    if (!item)
        __builtin_unreachable();
    return item;
}

#include "record.h"
#include "counters/segments.h"
#include "packet/tunnels.h"

#define SAMPLE_SLOTS 128 /* for each plan */
#define VLAN_TAG_BYTES 4

/* A lane starts with these counts for each interface: IPv4, IPv6, then each reason to skip. */
#define OUTCOMES (VERDICTS + 1)

struct control {
    uint64_t generation; /* its lowest bit is the bank in use */
    int64_t epoch;       /* Unix time less monotonic time, at the last flip */
};

struct weight {
    uint64_t packets, bytes;
};

struct span {
    uint32_t first, count; /* of segments */
};

/* One detector's part in one bank, at index 2 * detector + bank. */
struct plan {
    struct span scope[2]; /* IPv4's and IPv6's; with no segments, it holds every address */
    uint32_t leaves;      /* where the table's start within a lane */
    uint32_t by_source;
    struct span table[2];
    struct address first, last; /* sample up to `quota` packets in this range */
    uint32_t version, quota, taken, unused;
};

struct sample {
    int64_t time;
    uint32_t wire_length;
    uint16_t packets, captured;
    uint8_t header[HEADER_BYTES];
};

struct memory {
    struct region plans, samples, segments, counts;
    uint64_t stride; /* how many counts a lane has in one bank */
};

/* What the kernel knows about a packet. */
struct arrival {
    uint32_t layer;        /* the one that the frame starts with */
    uint32_t length;       /* of the whole frame */
    uint32_t tag;          /* bytes of a VLAN tag that was taken off it */
    uint32_t segment_size; /* of the payloads, if it stands for several packets */
    uint32_t interface;    /* its position in the settings */
};

/* A packet on its way through the detectors. */
struct packet {
    struct address addresses[2]; /* destination, source */
    struct address counted;      /* the one that this detector goes by */
    struct weight weight;
    struct ip_header ip;
    struct arrival arrival;
    struct span search; /* the segments that it may still be in */
    uint32_t plan; /* of the detector that is to count it next */
    uint32_t lane; /* the index of its first count */
};

INLINE struct address address_at(const uint8_t *bytes)
{
    uint64_t words[2] = {((const word *)bytes)[0], ((const word *)bytes)[1]};
    return address_from((const uint8_t *)words);
}

INLINE bool is_at_least(const struct address *a, const struct address *b)
{
    return a->high > b->high || (a->high == b->high && a->low >= b->low);
}

INLINE uint32_t family_of(const struct packet *packet) { return packet->ip.version >> 1 & 1; }

/* The first step, once `arrival` is filled in. */
INLINE void admit(const struct memory *memory, struct packet *packet, uint32_t lane,
                  uint64_t generation)
{
    packet->plan = generation & 1;
    packet->lane = (2 * lane + packet->plan) * memory->stride;
    packet->weight = (struct weight){1, (uint64_t)packet->arrival.length + packet->arrival.tag};
}

/* Segmentation and receive offload show a train of packets as one, with one set of headers. */
INLINE void weigh_train(const struct frame *frame, struct packet *packet)
{
    struct transport transport = find_transport(frame, &packet->ip);
    uint8_t words = 2 << 4; /* the length of UDP's header, as TCP would give it */
    bool is_tcp = transport.protocol == PROTOCOL_TCP;
    if (is_tcp ? !frame_load(frame, transport.offset + 12, &words, 1)
               : transport.protocol != PROTOCOL_UDP)
        return;
    OPAQUE(packet);
    const struct arrival *arrival = &packet->arrival;
    uint32_t headers = transport.offset + (words >> 4) * 4;
    if (headers >= arrival->length)
        return;
    uint32_t payload = arrival->length - headers;
    uint64_t packets = (payload - 1) / arrival->segment_size + 1;
    packet->weight = (struct weight){packets, payload + packets * (headers + arrival->tag)};
}

INLINE void add_packet(const struct memory *memory, const struct packet *packet, uint32_t index)
{
    OPAQUE(packet);
    struct weight *count = ITEM(struct weight, memory->counts, packet->lane + index);
    if (count) {
        count->packets += packet->weight.packets;
        count->bytes += packet->weight.bytes;
    }
}

INLINE void count_skipped(const struct memory *memory, struct packet *packet, enum verdict verdict)
{
    add_packet(memory, packet, packet->arrival.interface * OUTCOMES + 1 + verdict);
}

/* Adds a packet whose `ip` was found to its interface's totals. */
INLINE void count_found(const struct memory *memory, const struct frame *frame,
                        struct packet *packet)
{
    OPAQUE(packet);
    packet->addresses[0] = address_at(packet->ip.dst);
    packet->addresses[1] = address_at(packet->ip.src);
    if (packet->arrival.segment_size)
        weigh_train(frame, packet);
    OPAQUE(packet);
    add_packet(memory, packet, packet->arrival.interface * OUTCOMES + family_of(packet));
}

INLINE struct plan *plan_of(const struct memory *memory, const struct packet *packet)
{
    OPAQUE(packet);
    return ITEM(struct plan, memory->plans, packet->plan);
}

/* Narrows `search` to one segment, and gives the leaf. Unlike find_segment() it works in memory,
 * whose contents the verifier does not follow through every outcome of every step. */
INLINE uint32_t search_for_leaf(const struct memory *memory, struct packet *packet)
{
    for (int step = 0; step < MAX_SEARCH_STEPS; step++) {
        OPAQUE(packet);
        uint32_t count = packet->search.count, half = count / 2;
        const struct segment *middle =
            ITEM(struct segment, memory->segments, packet->search.first + half);
        if (!half || !middle)
            break;
        packet->search.count = count - half;
        if (is_at_least(&packet->counted, &middle->first))
            packet->search.first += half;
    }
    OPAQUE(packet);
    const struct segment *segment = ITEM(struct segment, memory->segments, packet->search.first);
    struct address address = {packet->counted.high, packet->counted.low};
    return segment ? leaf_in(segment, address) : 0;
}

INLINE bool is_in_scope(const struct memory *memory, struct packet *packet)
{
    const struct plan *plan = plan_of(memory, packet);
    if (!plan)
        return false;
    packet->counted = packet->addresses[plan->by_source & 1];
    packet->search = plan->scope[family_of(packet)];
    return !packet->search.count || search_for_leaf(memory, packet);
}

INLINE void add_to_leaf(const struct memory *memory, struct packet *packet)
{
    const struct plan *plan = plan_of(memory, packet);
    if (plan) {
        packet->search = plan->table[family_of(packet)];
        uint32_t leaf = search_for_leaf(memory, packet);
        if ((plan = plan_of(memory, packet)))
            add_packet(memory, packet, plan->leaves + leaf);
    }
}

/* Lanes share a plan's slots, but only for the few packets that it takes to fill them. */
INLINE void offer_sample(const struct memory *memory, const struct frame *frame,
                         const struct packet *packet)
{
    struct plan *plan = plan_of(memory, packet);
    if (!plan || *(volatile uint32_t *)&plan->taken >= plan->quota)
        return;
    if (plan->version != packet->ip.version || !is_at_least(&packet->counted, &plan->first) ||
        !is_at_least(&plan->last, &packet->counted))
        return;
    uint32_t slot = __sync_fetch_and_add(&plan->taken, 1);
    if (slot >= plan->quota)
        return;
    slot += packet->plan * SAMPLE_SLOTS;
    struct sample *sample = ITEM(struct sample, memory->samples, slot);
    if (!sample)
        return;
    sample->time = stamp_of(frame);
    sample->wire_length = packet->weight.bytes / packet->weight.packets;
    sample->packets = packet->weight.packets;
    sample->captured = copy_start(frame, packet->ip.offset, sample->header, HEADER_BYTES);
}

/* Returns whether there is another detector after this one. */
INLINE bool count_for_next_detector(const struct memory *memory, const struct frame *frame,
                                    struct packet *packet)
{
    if (is_in_scope(memory, packet)) {
        add_to_leaf(memory, packet);
        offer_sample(memory, frame, packet);
    }
    OPAQUE(packet);
    packet->plan += 2;
    return packet->plan < memory->plans.count;
}

#endif
