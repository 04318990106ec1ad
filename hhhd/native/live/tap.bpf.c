/* A filter for packet sockets that counts each packet and lets none through to its socket.
 *
 * tap.bpf.o is built from this file by `make bpf`, and loaded by hhhd/ingest/live/bpf.py.
 *
 * Without CAP_PERFMON the verifier also follows mispredicted branches, on which no loop ends. So
 * the compiler unrolls every loop, and the one over detectors is a chain of tail calls. What
 * passes along it stays in the gate, since the verifier would fence each store to the stack.
 */
#include <linux/bpf.h>
#include <stdbool.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define PROGRAM(name) __attribute__((section(#name))) int name##_program(struct __sk_buff *skb)
#define PACKET_OUTGOING 4
#define COPY_NOTHING 0
#define WAYS 4

static long (*const load_bytes)(const void *, uint32_t, void *, uint64_t) =
    (void *)BPF_FUNC_skb_load_bytes;
static long (*const tail_call)(void *, void *, uint32_t) = (void *)BPF_FUNC_tail_call;
static uint32_t (*const this_cpu)(void) = (void *)BPF_FUNC_get_smp_processor_id;
static uint64_t (*const monotonic_time)(void) = (void *)BPF_FUNC_ktime_get_ns;

#define OWN_FRAME

struct frame {
    struct gate *gate;
    const struct __sk_buff *skb;
};

INLINE bool frame_load(const struct frame *frame, uint32_t offset, void *to, uint32_t size);
INLINE uint32_t copy_start(const struct frame *frame, uint32_t offset, void *to, uint64_t room);
INLINE int64_t stamp_of(const struct frame *frame);

#include "live/gate.h"

/* A link is in one of the ways of the set that its index chooses. Each is written in one store. */
union link {
    struct {
        uint32_t index;
        uint16_t layer;
        uint8_t interface, directions;
    };
    uint64_t whole;
};

enum { INCOMING = 1, OUTGOING = 2 };

/* The loader puts an address or a number in place of each of these. */
extern volatile struct control control;
extern uint64_t links[], gates[], plans[], samples[], segments[], counts[], chain;
extern char links_count, gates_count, plans_count, samples_count, segments_count, counts_count;
extern char stride;

#define FRAME(gate) (&(struct frame){gate})
#define CURSOR(gate) ((struct cursor){gate->at.layer, gate->at.offset})
#define NUMBER(name) ((uintptr_t)&name)
#define REGION(name) ((struct region){name, NUMBER(name##_count)})
#define MEMORY                                                                                     \
    (&(struct memory){REGION(plans), REGION(samples), REGION(segments), REGION(counts),            \
                      NUMBER(stride)})

INLINE bool frame_load(const struct frame *frame, uint32_t offset, void *to, uint32_t size)
{
    /* By way of memory, the verifier loses track of the offset. It then has few states to follow,
     * and does not refuse an addition for differing from one path to another. */
    struct gate *gate = frame->gate;
    OPAQUE(gate);
    gate->offset = offset;
    uint64_t unknown = gate->offset;
    if (unknown + size > gate->length)
        return false;
    OPAQUE(unknown);
    const void *from = gate->frame + unknown % SNAP;
    if (size % 4 == 0) /* a word at a time, as tap.h explains */
        __builtin_memcpy(__builtin_assume_aligned(to, 4), __builtin_assume_aligned(from, 4), size);
    else
        __builtin_memcpy(to, from, size);
    return true;
}

INLINE uint32_t copy_start(const struct frame *frame, uint32_t offset, void *to, uint64_t room)
{
    if (frame->skb->len <= offset)
        return 0;
    /* Older verifiers learn nothing from a test for zero, but do see that last + 1 is positive. */
    uint64_t last = frame->skb->len - offset - 1;
    OPAQUE(last);
    if (last >= room)
        last = room - 1;
    OPAQUE(last);
    load_bytes(frame->skb, offset, to, last + 1); /* it cannot fail, since the bytes are there */
    return last + 1;
}

INLINE int64_t stamp_of(const struct frame *frame) { return monotonic_time() + control.epoch; }

INLINE union link find_link(uint32_t index)
{
    typedef volatile uint64_t set[WAYS];
    set *ways = ITEM(set, REGION(links), index & (NUMBER(links_count) - 1));
    for (int way = 0; ways && way < WAYS; way++) {
        union link link = {.whole = (*ways)[way]};
        if (link.index == index)
            return link;
    }
    return (union link){0};
}

/* find_ip(), with its cursor in memory for the same reason. */
INLINE enum verdict dissect(struct gate *gate)
{
    gate->at = (struct cursor){gate->packet.arrival.layer, 0};
    for (int headers = 0;; headers++) {
        OPAQUE(gate);
        if (gate->at.layer == LAYER_IP || gate->at.layer == LAYER_IPV6)
            break;
        if (gate->at.layer >= LAYER_OTHER)
            return gate->at.layer == LAYER_CUT ? SKIP_TRUNCATED : SKIP_NOT_IP;
        if (headers == MAX_LINK_HEADERS)
            return SKIP_TOO_DEEP;
        gate->at = after_link_header(FRAME(gate), CURSOR(gate));
    }
    OPAQUE(gate);
    return read_ip(FRAME(gate), CURSOR(gate), &gate->packet.ip);
}

INLINE int leave(struct gate *gate)
{
    __sync_lock_test_and_set(&gate->busy, 0);
    return COPY_NOTHING;
}

PROGRAM(dissect)
{
    uint32_t cpu = this_cpu();
    union link link = find_link(skb->ifindex);
    if (link.index && !(link.directions & (skb->pkt_type == PACKET_OUTGOING ? OUTGOING : INCOMING)))
        return COPY_NOTHING;
    /* The exchange is a full barrier: either Python sees this CPU busy after a flip and waits,
     * or this CPU sees the flip. Only a real-time kernel can find the gate already taken. */
    struct gate *gate = ITEM(struct gate, REGION(gates), cpu);
    if (!gate || !link.index || __sync_lock_test_and_set(&gate->busy, 1)) {
        __sync_fetch_and_add(&((struct gate *)gates)->missed, 1);
        return COPY_NOTHING;
    }
    gate->packet.arrival.layer = link.layer;
    gate->packet.arrival.interface = link.interface;
    OPAQUE(gate);
    gate->packet.arrival.length = skb->len;
    gate->packet.arrival.tag = skb->vlan_present * VLAN_TAG_BYTES;
    gate->packet.arrival.segment_size = skb->gso_size;
    admit(MEMORY, &gate->packet, cpu, control.generation);
    struct frame frame = {gate, skb};
    gate->length = copy_start(&frame, 0, gate->frame, SNAP);
    enum verdict verdict = dissect(gate);
    if (verdict == FOUND_IP) {
        count_found(MEMORY, &frame, &gate->packet);
        tail_call(skb, &chain, 0);
    } else {
        count_skipped(MEMORY, &gate->packet, verdict);
    }
    return leave(gate);
}

PROGRAM(count)
{
    struct gate *gate = ITEM(struct gate, REGION(gates), this_cpu());
    if (!gate)
        return COPY_NOTHING;
    if (count_for_next_detector(MEMORY, &(struct frame){gate, skb}, &gate->packet))
        tail_call(skb, &chain, 0);
    return leave(gate);
}
