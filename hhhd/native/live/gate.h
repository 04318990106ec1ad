/* What each CPU has to itself under eBPF. ebpf.py has the same layout. */
#ifndef HHHD_GATE_H
#define HHHD_GATE_H

#include "live/tap.h"

#define SNAP 256 /* how much of a frame is dissected */

struct gate {
    struct packet packet;
    uint64_t busy;   /* it is counting a packet */
    uint64_t missed; /* packets that it could not count */
    volatile uint32_t offset, length; /* in the frame */
    struct cursor at;
    uint8_t frame[SNAP + 16];
};

_Static_assert(sizeof(struct gate) == 56 * 8, "whole cache lines, as ebpf.py has it");
_Static_assert(__builtin_offsetof(struct gate, missed) == 19 * 8, "as ebpf.py has it");

#endif
