/* The banks of tap.h as this process sees them, and what it does to them once an interval. */
#ifndef HHHD_BANKS_H
#define HHHD_BANKS_H

#include <time.h>

#include "packet/dissect.h"

#define SECOND 1000000000
#define GATE_PATIENCE 50000 /* nanoseconds; a CPU passes in far less, unless it is preempted */

/* Every frame that tap.h is given here is the start of one of these. */
struct stamped {
    struct frame frame;
    int64_t time;
};

INLINE uint32_t copy_start(const struct frame *frame, uint32_t offset, void *to, uint32_t room)
{
    uint32_t size = frame->length - offset < room ? frame->length - offset : room;
    return frame_load(frame, offset, to, size) ? size : 0;
}

INLINE int64_t stamp_of(const struct frame *frame) { return ((const struct stamped *)frame)->time; }

#include "live/gate.h"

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

INLINE uint64_t current_generation(const struct banks *banks)
{
    return __atomic_load_n(&banks->control->generation, __ATOMIC_ACQUIRE);
}

static inline void count_frame(const struct banks *banks, uint32_t lane, uint64_t generation,
                               const struct stamped *stamped, const struct arrival *arrival)
{
    const struct frame *frame = &stamped->frame;
    struct packet packet;
    packet.arrival = *arrival;
    admit(&banks->memory, &packet, lane, generation);
    enum verdict verdict = find_ip(frame, (struct cursor){arrival->layer, 0}, &packet.ip);
    if (verdict != FOUND_IP) {
        count_skipped(&banks->memory, &packet, verdict);
        return;
    }
    if (banks->decap)
        decapsulate(frame, &packet.ip);
    count_found(&banks->memory, frame, &packet);
    while (count_for_next_detector(&banks->memory, frame, &packet))
        continue;
}

/* Sends packets to the other bank, at some instant between the two monotonic times. */
static inline void flip(struct banks *banks, int64_t *earliest, int64_t *latest)
{
    *earliest = time_on(CLOCK_MONOTONIC);
    banks->flipped_at = time_on(CLOCK_REALTIME);
    __atomic_fetch_add(&banks->control->generation, 1, __ATOMIC_SEQ_CST);
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    *latest = time_on(CLOCK_MONOTONIC);
    banks->control->epoch = banks->flipped_at - *earliest;
}

/* A CPU that is seen idle once after a flip has left the old bank for good. */
static inline bool all_gates_passed(const struct gate *gates, size_t count)
{
    for (size_t cpu = 0; cpu < count; cpu++)
        for (int64_t deadline = 0; __atomic_load_n(&gates[cpu].busy, __ATOMIC_ACQUIRE);) {
            int64_t now = time_on(CLOCK_MONOTONIC);
            if (!deadline)
                deadline = now + GATE_PATIENCE;
            else if (now > deadline)
                return false;
        }
    return true;
}

/* Moves a run of counts from every lane of the idle bank into `sums`. A lane whose first `outcomes`
 * counts are zero saw no packet, so the cost follows the CPUs that take traffic. */
static inline bool gather(const struct banks *banks, struct weight *sums, size_t first,
                          size_t count, size_t outcomes)
{
    size_t stride = banks->memory.stride, idle = ~current_generation(banks) & 1;
    if (outcomes > stride || first + count > stride)
        return false;
    memset(sums, 0, count * sizeof *sums);
    for (size_t at = idle * stride; at + stride <= banks->memory.counts.count; at += 2 * stride) {
        struct weight *lane = (struct weight *)banks->memory.counts.items + at;
        uint64_t used = 0;
        for (size_t i = 0; i < outcomes; i++)
            used |= lane[i].packets;
        if (!used)
            continue;
        for (size_t i = 0; i < count; i++) {
            sums[i].packets += lane[first + i].packets;
            sums[i].bytes += lane[first + i].bytes;
        }
        memset(lane + first, 0, count * sizeof *lane);
    }
    return true;
}

#endif
