/* Arrays that know their length, for code that must also pass the kernel's verifier. */
#ifndef HHHD_REGION_H
#define HHHD_REGION_H

#include "packet/dissect.h"

struct region {
    void *items;
    uint64_t count;
};

/* Returns the address of an item, or NULL if the index is past the end. */
#define ITEM(type, region, index) ((type *)item_at(region, index, sizeof(type)))

/* OPAQUE emits no code. It keeps the compiler from using a value before it is checked, which the
 * verifier refuses, and from holding more values than eBPF has registers.
 *
 * Linux 6.1 verifies paths apart for as long as a register holds a number that they computed, so
 * their count doubles with each lookup in a chain. THROUGH_MEMORY lets the paths so far merge. */
#ifdef __bpf__
#define OPAQUE(value) __asm__ volatile("" : "+r"(value))
#define THROUGH_MEMORY(value, place)                                                               \
    ({                                                                                             \
        (place) = (value);                                                                         \
        __asm__ volatile("goto +0" ::: "memory"); /* Paths merge only at the target of a jump. */  \
        (value) = (place);                                                                         \
    })
#else
#define OPAQUE(value)
#define THROUGH_MEMORY(value, place) ((void)0)
#endif

/* Adds the pointer to the number, and not the number to the pointer. Otherwise some verifiers lose
 * its bounds on a path that they follow speculatively, and then fence or refuse what comes
 * after. */
INLINE void *past(const void *start, uint64_t bytes)
{
#ifdef __bpf__
    __asm__ volatile("%0 += %1" : "+&r"(bytes) : "r"(start));
    return (void *)bytes;
#else
    return (char *)start + bytes;
#endif
}

INLINE void *item_at(struct region region, uint64_t index, uint64_t size)
{
    OPAQUE(index);
    if (index >= region.count)
        return 0;
    OPAQUE(index);
    char *item = past(region.items, index * size);
    if (!item)
        __builtin_unreachable();
    return item;
}

#endif
