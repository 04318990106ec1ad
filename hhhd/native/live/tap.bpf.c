/* A filter for packet sockets that counts each packet and lets none through to its socket.
 *
 * tap.bpf.o is built from this file by `make bpf`, and loaded by hhhd/ingest/live/bpf.py.
 *
 * Without CAP_PERFMON the verifier also follows mispredicted branches, on which no loop ends, and
 * a tail call costs a retpoline. So the compiler unrolls every loop, and the loader unrolls the one
 * over detectors: it joins these stages into one program, with a copy of `count` for each.
 */
#include <linux/bpf.h>
#include <stdbool.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define STAGE(name, argument) __attribute__((section(#name))) int name##_stage(argument)
#define PACKET_OUTGOING 4
#define COPY_NOTHING 0
#define WAYS 4

static long (*const load_bytes)(const void *, uint32_t, void *, uint64_t) =
    (void *)BPF_FUNC_skb_load_bytes;
static void *(*const look_up)(void *, const void *) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const tail_call)(void *, void *, uint32_t) = (void *)BPF_FUNC_tail_call;
static uint32_t (*const this_cpu)(void) = (void *)BPF_FUNC_get_smp_processor_id;
static uint64_t (*const monotonic_time)(void) = (void *)BPF_FUNC_ktime_get_ns;

#define OWN_FRAME

struct frame {
    struct gate *gate;
};

INLINE bool frame_load(const struct frame *frame, uint32_t offset, void *to, uint32_t size);
INLINE uint32_t copy_header(const struct frame *frame, uint32_t offset, uint8_t *to);
INLINE int64_t stamp_of(const struct frame *frame);

#include "live/gate.h"

/* An entry of the table of links. A link's index chooses a set of WAYS entries, and it may be in
 * any of them. Python writes each entry in one store. */
union link {
    struct {
        uint32_t index;
        uint16_t layer;
        uint8_t interface, directions;
    };
    uint64_t whole;
};

enum { INCOMING = 1, OUTGOING = 2 };

/* The loader puts an address, a map or a number in place of each of these. */
extern volatile struct control control;
extern struct detector detector;
extern struct classifier classifier;
extern uint64_t links[], gates[], plans[], lanes[], outcomes[], networks[], whole[];
extern char links_count, gates_count, outcomes_count, networks_count, detectors_count;
extern char pages, room, outcome_stride;

/* The loader replaces a call to this by a jump to the next stage, taken unless `wanted` is zero. */
extern void next_stage(struct gate *gate, uint64_t wanted);

#define FRAME(gate) (&(struct frame){gate})
#define CURSOR(packet) ((struct cursor){(packet).at.layer, (packet).at.offset})
#define NUMBER(name) ((uintptr_t)&name)
#define REGION(name) ((struct region){name, NUMBER(name##_count)})
#define MEMORY                                                                                     \
    (&(struct memory){&control, {plans}, {lanes}, REGION(outcomes), REGION(networks),              \
                      {0, NUMBER(detectors_count)}, &classifier, NUMBER(pages), NUMBER(room),      \
                      NUMBER(outcome_stride)})

INLINE void *entry_of(struct region map, const uint32_t *key, uint64_t size)
{
    return look_up(map.items, key);
}

INLINE bool frame_load(const struct frame *frame, uint32_t offset, void *to, uint32_t size)
{
    struct gate *gate = frame->gate;
    uint64_t place = offset;
    /* The verifier loses track of an offset that passes through memory. It then has few states to
     * follow, and does not refuse an addition for differing from one path to another. */
    if (!__builtin_constant_p(offset)) {
        gate->offset = offset;
        place = gate->offset;
    }
    if (place + size > gate->length)
        return false;
    const uint8_t *from = gate->frame + offset;
    if (!__builtin_constant_p(offset)) {
        OPAQUE(place);
        from = ((struct gate *)past(gate, place % SNAP))->frame;
    }
    if (size % 4 == 0) /* a word at a time, as tap.h explains */
        __builtin_memcpy(__builtin_assume_aligned(to, 4), __builtin_assume_aligned(from, 4), size);
    else
        __builtin_memcpy(to, from, size);
    return true;
}

INLINE uint32_t copy_header(const struct frame *frame, uint32_t offset, uint8_t *to)
{
    struct gate *gate = frame->gate;
    OPAQUE(gate);
    const volatile word *from = past(gate->frame, offset % SNAP);
    for (int i = 0; i < HEADER_BYTES / 8; i++)
        ((word *)to)[i] = from[i];
    return gate->length - offset < HEADER_BYTES ? gate->length - offset : HEADER_BYTES;
}

INLINE uint32_t load_start(const struct __sk_buff *skb, void *to)
{
    if (!skb->len)
        return 0;
    /* Older verifiers learn nothing from a test for zero, but do see that last + 1 is positive. */
    uint64_t last = skb->len - 1;
    OPAQUE(last);
    if (last >= SNAP)
        last = SNAP - 1;
    OPAQUE(last);
    load_bytes(skb, 0, to, last + 1); /* it cannot fail, since the bytes are there */
    return last + 1;
}

INLINE int64_t stamp_of(const struct frame *frame) { return monotonic_time() + control.epoch; }

INLINE uint64_t bank_in_use(void)
{
    uint64_t flip_at = control.flip_at;
    return flip_at && monotonic_time() >= flip_at ? flip_at : control.generation;
}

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

/* This is find_ip() with its cursor in memory, so that the verifier has few states to follow. */
INLINE enum verdict dissect(struct gate *gate)
{
    struct cursor plain = after_link_header(FRAME(gate), (struct cursor){LAYER_ETHERNET, 0});
    if (gate->packet.arrival.layer == LAYER_ETHERNET && plain.layer == LAYER_IP)
        return read_ip(FRAME(gate), (struct cursor){LAYER_IP, 14}, &gate->packet.ip);
    gate->packet.at = (struct cursor){gate->packet.arrival.layer, 0};
    for (int headers = 0;; headers++) {
        OPAQUE(gate);
        uint32_t layer = gate->packet.at.layer;
        if (layer == LAYER_IP || layer == LAYER_IPV6)
            break;
        if (layer >= LAYER_OTHER)
            return layer == LAYER_CUT ? SKIP_TRUNCATED : SKIP_NOT_IP;
        if (headers == MAX_LINK_HEADERS)
            return SKIP_TOO_DEEP;
        gate->packet.at = after_link_header(FRAME(gate), CURSOR(gate->packet));
    }
    OPAQUE(gate);
    return read_ip(FRAME(gate), CURSOR(gate->packet), &gate->packet.ip);
}

INLINE int leave(struct gate *gate)
{
    __sync_lock_test_and_set(&gate->busy, 0);
    return COPY_NOTHING;
}

INLINE int go_on(struct gate *gate)
{
    next_stage(gate, *(volatile uint64_t *)&gate->packet.awaited);
    return leave(gate);
}

STAGE(enter, struct __sk_buff *skb)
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
    admit(&gate->packet, cpu, bank_in_use());
    gate->length = load_start(skb, gate->frame);
    next_stage(gate, gate->length);
    count_skipped(MEMORY, &gate->packet, SKIP_TRUNCATED);
    return leave(gate);
}

STAGE(dissect, struct gate *gate)
{
    enum verdict verdict = dissect(gate);
    if (verdict != FOUND_IP)
        count_skipped(MEMORY, &gate->packet, verdict);
    next_stage(gate, verdict == FOUND_IP);
    return leave(gate);
}

STAGE(weigh, struct gate *gate)
{
    if (gate->packet.arrival.segment_size)
        weigh_train(FRAME(gate), &gate->packet);
    next_stage(gate, gate->length);
    return leave(gate);
}

STAGE(total, struct gate *gate)
{
    count_found(MEMORY, &gate->packet);
    return go_on(gate);
}

STAGE(classify, struct gate *gate)
{
    read_packet_fields(FRAME(gate), &gate->packet);
    OPAQUE(gate);
    choose_detectors(MEMORY, &gate->packet);
    return go_on(gate);
}

STAGE(watch, struct gate *gate)
{
    check_networks(MEMORY, &gate->packet, &detector);
    return go_on(gate);
}

STAGE(count, struct gate *gate)
{
    count_for(MEMORY, FRAME(gate), &gate->packet, &detector);
    return go_on(gate);
}

STAGE(focus, struct gate *gate)
{
    check_focus(MEMORY, &gate->packet);
    return go_on(gate);
}

/* A program of its own. It calls the whole one, for a socket that has no room for that. */
STAGE(delegate, struct __sk_buff *skb)
{
    tail_call(skb, whole, 0);
    return COPY_NOTHING;
}
