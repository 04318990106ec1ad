/* Sparse counts, on their way from the counters to the search. */
#ifndef HHHD_TICKS_H
#define HHHD_TICKS_H

#include <stdint.h>

#define END_OF_TICK UINT64_MAX

/* A tick is the cells that are not zero, and then one whose number is END_OF_TICK. */
struct counted_cell {
    uint64_t cell, packets, bytes;
};

#endif
