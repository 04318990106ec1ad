/* What each CPU has to itself under eBPF. ebpf.py has the same layout. */
#ifndef HHHD_GATE_H
#define HHHD_GATE_H

#include "live/tap.h"

#define SNAP 256 /* how much of a frame is dissected */

struct gate {
    struct packet packet;
    volatile uint32_t offset, length; /* in the frame */
    _Alignas(64) uint8_t frame[SNAP + HEADER_BYTES]; /* with slack, so that copies are whole */
    uint64_t busy;   /* it is counting a packet */
    uint64_t missed; /* packets that it could not count */
};

_Static_assert(sizeof(struct gate) == 88 * 8, "whole cache lines, as ebpf.py has it");
_Static_assert(__builtin_offsetof(struct gate, missed) == 81 * 8, "as ebpf.py has it");

#endif
