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

/* These two emit no code. OPAQUE keeps the compiler from using a value before it is checked, which
 * the verifier refuses, and from holding more values than eBPF has registers. FORGET_MEMORY makes
 * it load everything anew, so that the verifier has no register to tell two paths apart by. */
#ifdef __bpf__
#define OPAQUE(value) __asm__ volatile("" : "+r"(value))
#define FORGET_MEMORY() __asm__ volatile("" ::: "memory")
#else
#define OPAQUE(value)
#define FORGET_MEMORY()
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
