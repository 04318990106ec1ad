/* The banks of tap.h as this process sees them, and what it does to them once an interval. */
#ifndef HHHD_BANKS_H
#define HHHD_BANKS_H

#include <time.h>

#include "packet/dissect.h"

#define SECOND 1000000000
#define GATE_TIMEOUT 50000 /* nanoseconds; a CPU passes in far less, unless it is preempted */

/* Every frame that tap.h is given here is the start of one of these. */
struct stamped {
    struct frame frame;
    int64_t time;
};

INLINE uint32_t copy_header(const struct frame *frame, uint32_t offset, uint8_t *to)
{
    uint32_t size = frame->length - offset < HEADER_BYTES ? frame->length - offset : HEADER_BYTES;
    return frame_load(frame, offset, to, size) ? size : 0;
}

INLINE int64_t stamp_of(const struct frame *frame) { return ((const struct stamped *)frame)->time; }

#include "live/gate.h"

INLINE void *entry_of(struct region array, const uint32_t *key, uint64_t size)
{
    return item_at(array, *key, size);
}

struct banks {
    struct control *control;
    struct memory memory;
    int64_t flipped_at; /* Unix time */
    bool decap;
};

/* What the frames of an interface start with, by its type in <linux/if_arp.h>. */
INLINE uint32_t hardware_layer(uint32_t hardware)
{
    enum { ETHERNET = 1, PPP = 512, RAW_IP = 519, IPIP = 768, IP6IP6 = 769, LOOPBACK = 772 };
    enum { SIT = 776, GRE = 778, GRE6 = 823, NONE = 0xfffe, VOID = 0xffff };
    switch (hardware) {
    case ETHERNET: case LOOPBACK:
        return LAYER_ETHERNET;
    case IPIP: case IP6IP6: case SIT: case GRE: case GRE6:
    case PPP: case RAW_IP: case NONE: case VOID:
        return LAYER_IP;
    default:
        return LAYER_OTHER;
    }
}

INLINE int64_t time_on(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return (int64_t)time.tv_sec * SECOND + time.tv_nsec;
}

INLINE bool is_scheduled(int64_t flip_at, uint64_t generation)
{
    return flip_at && (flip_at ^ generation) & 1;
}

INLINE uint64_t current_generation(const struct banks *banks)
{
    int64_t flip_at = __atomic_load_n(&banks->control->flip_at, __ATOMIC_ACQUIRE);
    uint64_t generation = __atomic_load_n(&banks->control->generation, __ATOMIC_ACQUIRE);
    return generation + (is_scheduled(flip_at, generation) && time_on(CLOCK_MONOTONIC) >= flip_at);
}

static inline void count_frame(const struct banks *banks, uint32_t lane, uint64_t generation,
                               const struct stamped *stamped, const struct arrival *arrival)
{
    const struct frame *frame = &stamped->frame;
    struct packet packet;
    packet.arrival = *arrival;
    packet.fields = (struct packet_fields){0};
    admit(&packet, lane, generation);
    enum verdict verdict = find_ip(frame, (struct cursor){arrival->layer, 0}, &packet.ip);
    if (verdict != FOUND_IP) {
        count_skipped(&banks->memory, &packet, verdict);
        return;
    }
    if (banks->decap)
        decapsulate(frame, &packet.ip);
    if (arrival->segment_size)
        weigh_train(frame, &packet);
    count_found(&banks->memory, &packet);
    if (banks->memory.pages) {
        read_packet_fields(frame, &packet);
        choose_detectors(&banks->memory, &packet);
    }
    const struct detector *detectors = banks->memory.detectors.items;
    for (size_t i = 0; i < banks->memory.detectors.count; i++) {
        if (i + 1 == banks->memory.detectors.count)
            check_focus(&banks->memory, &packet);
        else if (detectors[i].networks[0].count)
            check_networks(&banks->memory, &packet, &detectors[i]);
        count_for(&banks->memory, frame, &packet, &detectors[i]);
    }
}

/* Makes packets change banks by themselves at a monotonic time. A time of 0 calls that off. */
static inline void schedule_flip(struct banks *banks, int64_t time)
{
    struct control *control = banks->control;
    if (time) {
        banks->flipped_at = time + control->epoch;
        time = (time & ~1ll) | (~control->generation & 1);
    }
    __atomic_store_n(&control->flip_at, time, __ATOMIC_SEQ_CST);
}

/* Sends packets to the other bank, at some instant between the two monotonic times. After a
 * scheduled flip, whose time must have come, it only takes note that they go there. */
static inline void flip(struct banks *banks, int64_t *earliest, int64_t *latest)
{
    *earliest = time_on(CLOCK_MONOTONIC);
    int64_t now = time_on(CLOCK_REALTIME);
    if (!is_scheduled(banks->control->flip_at, banks->control->generation))
        banks->flipped_at = now;
    __atomic_fetch_add(&banks->control->generation, 1, __ATOMIC_SEQ_CST);
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    *latest = time_on(CLOCK_MONOTONIC);
    banks->control->epoch = now - *earliest;
}

/* A CPU that is seen idle once after a flip has left the old bank for good. */
static inline bool all_gates_passed(const struct gate *gates, size_t count)
{
    for (size_t cpu = 0; cpu < count; cpu++)
        for (int64_t deadline = 0; __atomic_load_n(&gates[cpu].busy, __ATOMIC_ACQUIRE);) {
            int64_t now = time_on(CLOCK_MONOTONIC);
            if (!deadline)
                deadline = now + GATE_TIMEOUT;
            else if (now > deadline)
                return false;
        }
    return true;
}

/* Moves the outcomes in the idle bank onto `sums`, and says whether there were any. */
static inline bool gather_outcomes(const struct banks *banks, struct count *sums, size_t count)
{
    const struct memory *memory = &banks->memory;
    size_t stride = memory->outcome_stride, idle = ~current_generation(banks) & 1;
    bool found = false;
    for (size_t at = idle * stride; at + stride <= memory->outcomes.count; at += 2 * stride) {
        struct count *lane = (struct count *)memory->outcomes.items + at;
        for (size_t i = 0; i < count && i < stride; i++) {
            if (!lane[i].packets)
                continue;
            sums[i].packets += lane[i].packets;
            sums[i].bytes += lane[i].bytes;
            lane[i] = (struct count){0, 0};
            found = true;
        }
    }
    return found;
}

#endif
