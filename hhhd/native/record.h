/* What every source reduces its traffic to. records.py has the same layout for numpy. */
#ifndef HHHD_RECORD_H
#define HHHD_RECORD_H

#include "packet/fields.h"

#define NO_TIME INT64_MIN /* the stamp of a packet that was captured without one */
#define HEADER_BYTES 128  /* how much of a packet is kept for sampling */

struct record {
    int64_t time;    /* nanoseconds */
    uint8_t src[16]; /* in network order; IPv4 fills the first four bytes and the rest are zero */
    uint8_t dst[16];
    uint64_t packets; /* how many packets it stands for */
    uint64_t bytes;   /* the on-the-wire length of them all */
    uint8_t version;  /* 4 or 6 */
    uint8_t captured; /* how many bytes of its header were kept beside it */
    uint8_t synthetic; /* that header was rebuilt from a flow record */
    uint8_t unused;
    struct packet_fields fields;
};

_Static_assert(sizeof(struct record) == 72, "as records.py has it");

/* The target may lie past an array, which is harmless to the processor but not to a C pointer. */
#define PREFETCH(from, distance) __builtin_prefetch((const void *)((uintptr_t)(from) + (distance)))

#endif
