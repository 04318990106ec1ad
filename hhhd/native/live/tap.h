/* Counts one live packet. eBPF runs this code in the kernel, and the ring in a thread.
 *
 * There are two banks. While packets go to one, Python reads the other and writes the next
 * interval's tables into it. In each bank, every CPU or thread has a lane of counts to itself.
 * banks.py has the same layouts. Every access is checked against the end of its array, so nothing
 * that Python writes can lead this code out of bounds.
 *
 * First define the frame as dissect.h asks, and also stamp_of(), copy_header() and entry_of().
 */
#ifndef HHHD_TAP_H
#define HHHD_TAP_H

#include "live/packet.h"

#define SAMPLE_SLOTS 128 /* for each plan */

/* An entry of an index is a span of segments: the first of them, shifted left, and their number. If
 * that number is zero, it names a node instead. WIDE_SPAN means too many to fit. See index.h. */
#define SPAN_BITS (32 - MAX_SEARCH_STEPS)
#define WIDE_SPAN ((1u << SPAN_BITS) - 1)
#define INDEX_NODES 128 /* the first two are the roots of IPv4 and IPv6 */
#define INDEX_DEPTH 8

/* Each lane has these counts for each interface: IPv4, IPv6, then each reason to skip. */
#define OUTCOMES (VERDICTS + 1)

/* The addresses of a prefix. */
struct range {
    struct address first, last;
    uint32_t version; /* or 0 for either */
    uint32_t unused;
};

/* The packets that are counted by source as well: those of one detector, to one prefix. */
struct focus {
    uint64_t terms; /* that detector's, or none */
    struct range destinations;
};

struct control {
    uint64_t generation; /* its lowest bit is the bank in use */
    int64_t epoch;       /* Unix time less monotonic time, at the last flip */
    uint64_t unclassed[2]; /* by bank: the terms of the detectors that sample every class */
    int64_t flip_at; /* unless 0: from this monotonic time on, its lowest bit is the bank in use */
    struct focus focus[2]; /* by bank */
};

/* The last detector is not one of the user's. It counts the focus, and has every term. */
struct detector {
    uint64_t terms; /* its own bits among the classifier's; it has at least one */
    uint32_t position, side;
    struct span networks[2]; /* IPv4's and IPv6's; with no segments, it holds every address */
};

struct sample {
    int64_t time;
    uint32_t wire_length;
    uint16_t packets, captured;
    uint8_t header[HEADER_BYTES];
};

/* One detector's part in one bank. */
struct plan {
    struct span table[2];
    struct range sampled; /* up to `quota` packets in this range are sampled */
    uint32_t quota, taken, any_class, unused;
    struct sample samples[SAMPLE_SLOTS];
    uint32_t index[INDEX_NODES][256];
    struct segment segments[];
};

/* Before Linux 6.0 no entry of a map can pass 4 MiB, so each plan and each lane is an entry. */
struct memory {
    const volatile struct control *control;
    struct region plans; /* by detector and bank */
    struct region lanes; /* by CPU or thread, bank and detector */
    struct region outcomes, networks, detectors;
    const struct classifier *classifier;
    uint64_t pages;          /* of the classifier; none if no detector has a class */
    uint64_t room;           /* for segments in a plan, and for leaves in a lane */
    uint64_t outcome_stride; /* how many outcomes a lane has in one bank */
};

#define PLAN_BYTES(room) (sizeof(struct plan) + (room) * sizeof(struct segment))

INLINE void *entry_of(struct region array, const uint32_t *key, uint64_t size);

/* The compiler for eBPF would load unaligned words a byte at a time. */
#ifdef __bpf__
#define UNALIGNED __attribute__((may_alias))
#else
#define UNALIGNED __attribute__((may_alias, aligned(1)))
#endif
typedef uint32_t UNALIGNED half_word;
typedef uint64_t UNALIGNED word;

INLINE struct address address_at(const uint8_t *bytes, bool is_ipv4)
{
    uint64_t words[2] = {0, 0};
    if (is_ipv4)
        *(half_word *)words = *(const half_word *)bytes;
    else
        words[0] = ((const word *)bytes)[0], words[1] = ((const word *)bytes)[1];
    return address_from((const uint8_t *)words);
}

INLINE uint32_t family_of(const struct packet *packet) { return packet->ip.version >> 1 & 1; }

/* This is the first step, once `arrival` is filled in. */
INLINE void admit(struct packet *packet, uint32_t lane, uint64_t generation)
{
    packet->bank = generation & 1;
    packet->lane = 2 * lane + packet->bank;
    packet->weight = (struct count){1, (uint64_t)packet->arrival.length + packet->arrival.tag};
}

INLINE void add_packet(struct count *count, const struct packet *packet)
{
    OPAQUE(packet);
    if (count) {
        count->packets += packet->weight.packets;
        count->bytes += packet->weight.bytes;
    }
}

INLINE void count_outcome(const struct memory *memory, struct packet *packet, uint32_t outcome)
{
    OPAQUE(packet);
    packet->key = packet->lane * memory->outcome_stride + packet->arrival.interface * OUTCOMES;
    packet->key += outcome;
    OPAQUE(packet);
    add_packet(ITEM(struct count, memory->outcomes, packet->key), packet);
}

INLINE void count_skipped(const struct memory *memory, struct packet *packet, enum verdict verdict)
{
    count_outcome(memory, packet, 1 + verdict);
}

/* Adds a packet whose `ip` was found to its interface's totals, and offers it to every detector. */
INLINE void count_found(const struct memory *memory, struct packet *packet)
{
    packet->addresses[DESTINATION] = address_at(packet->ip.dst, packet->ip.version == 4);
    packet->addresses[SOURCE] = address_at(packet->ip.src, packet->ip.version == 4);
    count_outcome(memory, packet, family_of(packet));
    packet->awaited = packet->terms.met = ~0ull;
}

/* After read_packet_fields(), this keeps only the detectors of the packet's classes. */
INLINE void choose_detectors(const struct memory *memory, struct packet *packet)
{
    classify(memory->classifier, memory->pages, &packet->fields, &packet->terms);
    packet->awaited = packet->terms.possible | memory->control->unclassed[packet->bank & 1];
}

/* Returns 1 if a < b + borrow. eBPF compares only by jumping, which random addresses mispredict. */
INLINE uint64_t borrow_of(uint64_t a, uint64_t b, uint64_t borrow)
{
    uint64_t borrows = (~a & b) | (~(a ^ b) & (a - b - borrow));
    borrows >>= 63;
    OPAQUE(borrows);
    return borrows;
}

INLINE uint64_t is_below(const struct address *a, const struct address *b)
{
    return borrow_of(a->high, b->high, borrow_of(a->low, b->low, 0));
}

INLINE bool is_within(const struct range *range, const struct packet *packet,
                      const struct address *address)
{
    return (!range->version || range->version == packet->ip.version) &&
           !is_below(address, &range->first) && !is_below(&range->last, address);
}

/* Sets `search` to the segments that the counted address may be in. */
INLINE void descend(const struct plan *plan, struct packet *packet)
{
    uint64_t entry = family_of(packet) << SPAN_BITS;
    for (int depth = 0; depth < INDEX_DEPTH && !(entry & WIDE_SPAN); depth++) {
        if (depth == INDEX_DEPTH / 2)
            THROUGH_MEMORY(entry, packet->leaf);
        uint64_t slot = entry >> (SPAN_BITS - 8) | (packet->counted.high >> (56 - 8 * depth) & 255);
        OPAQUE(slot);
        entry = ((const uint32_t *)plan->index)[slot % (INDEX_NODES * 256)];
    }
    packet->search = (struct span){entry >> SPAN_BITS, entry & WIDE_SPAN};
    if ((entry & WIDE_SPAN) == WIDE_SPAN)
        packet->search = plan->table[family_of(packet)];
}

/* Returns the leaf of the counted address. It is find_segment() on `search`, unrolled and
 * checked. */
INLINE uint32_t leaf_of(struct region segments, struct packet *packet)
{
    for (int step = 0; step < MAX_SEARCH_STEPS; step++) {
        OPAQUE(packet);
        uint32_t half = packet->search.count / 2;
        if (!half)
            break;
        packet->search.count -= half;
        const struct segment *middle = ITEM(struct segment, segments, packet->search.first + half);
        if (!middle)
            break;
        uint64_t below = is_below(&packet->counted, &middle->first);
        OPAQUE(packet);
        packet->search.first += half & (below - 1);
    }
    OPAQUE(packet);
    const struct segment *segment = ITEM(struct segment, segments, packet->search.first);
    struct address address = {packet->counted.high, packet->counted.low};
    return segment ? leaf_in(segment, address) : 0;
}

INLINE struct plan *plan_of(const struct memory *memory, struct packet *packet,
                            const struct detector *detector)
{
    OPAQUE(packet);
    packet->key = 2 * detector->position + packet->bank;
    return entry_of(memory->plans, &packet->key, PLAN_BYTES(memory->room));
}

INLINE struct lane *lane_of(const struct memory *memory, struct packet *packet,
                            const struct detector *detector)
{
    OPAQUE(packet);
    packet->key = packet->lane * memory->detectors.count + detector->position;
    return entry_of(memory->lanes, &packet->key, LANE_BYTES(memory->room));
}

/* Lanes share a plan's slots, but only for the few packets that it takes to fill them. */
INLINE void offer_sample(struct plan *plan, const struct frame *frame, struct packet *packet)
{
    OPAQUE(packet);
    if (*(volatile uint32_t *)&plan->taken >= plan->quota ||
        !is_within(&plan->sampled, packet, &packet->counted))
        return;
    uint32_t slot = __sync_fetch_and_add(&plan->taken, 1);
    struct region slots = {plan->samples, SAMPLE_SLOTS};
    struct sample *sample = ITEM(struct sample, slots, slot);
    if (!sample || slot >= plan->quota)
        return;
    sample->time = stamp_of(frame);
    OPAQUE(packet);
    sample->wire_length = packet->weight.bytes / packet->weight.packets;
    sample->packets = packet->weight.packets;
    sample->captured = copy_header(frame, packet->ip.offset, sample->header);
}

/* The verifier would guard an index with several instructions, so a branch is cheaper. */
INLINE void choose_address(struct packet *packet, const struct detector *detector)
{
    packet->counted = packet->addresses[DESTINATION];
    if (detector->side == SOURCE) {
        OPAQUE(packet);
        packet->counted = packet->addresses[SOURCE];
    }
}

/* A detector with `watch` or `ignore` runs this before count_for(). */
INLINE void check_networks(const struct memory *memory, struct packet *packet,
                           const struct detector *detector)
{
    if (!(packet->awaited & detector->terms))
        return;
    choose_address(packet, detector);
    packet->search = detector->networks[family_of(packet)];
    if (!leaf_of(memory->networks, packet))
        packet->awaited &= ~detector->terms;
}

/* After the user's detectors, this decides whether the last detector sees the packet. */
INLINE void check_focus(const struct memory *memory, struct packet *packet)
{
    const struct focus *by_bank = (const void *)memory->control->focus;
    if (!(by_bank[0].terms | by_bank[1].terms)) {
        packet->awaited = 0;
        return;
    }
    const struct focus *focus = &by_bank[packet->bank & 1];
    packet->awaited &= packet->terms.met & focus->terms;
    const struct address *destination = &packet->addresses[DESTINATION];
    if (packet->awaited && !is_within(&focus->destinations, packet, destination))
        packet->awaited = 0;
}

INLINE void count_for(const struct memory *memory, const struct frame *frame, struct packet *packet,
                      const struct detector *detector)
{
    if (!(packet->awaited & detector->terms))
        return;
    choose_address(packet, detector);
    struct plan *plan = plan_of(memory, packet, detector);
    if (!plan)
        return;
    if (packet->terms.met & detector->terms) {
        descend(plan, packet);
        packet->leaf = leaf_of((struct region){plan->segments, memory->room}, packet);
    }
    struct lane *lane = lane_of(memory, packet, detector);
    if (!lane)
        return;
    OPAQUE(packet);
    if (packet->terms.met & detector->terms) {
        struct region leaves = {lane->leaves, memory->room};
        lane->is_used = true;
        add_packet(ITEM(struct count, leaves, packet->leaf), packet);
    } else {
        lane->unjudged += packet->terms.possible & detector->terms ? packet->weight.packets : 0;
        if (!plan->any_class)
            return;
    }
    offer_sample(plan, frame, packet);
}

#endif
