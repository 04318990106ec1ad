/* Arrays that know their length, for code that must also pass the kernel's verifier. */
#ifndef HHHD_REGION_H
#define HHHD_REGION_H

#include "packet/dissect.h"

struct region {
    void *items;
    uint64_t count;
};

/* NULL past the end. */
#define ITEM(type, region, index) ((type *)item_at(region, index, sizeof(type)))

/* OPAQUE emits nothing. It keeps the compiler from shapes that the verifier refuses or slows down:
 * using a value before its check, and holding more fields and addresses than eBPF has registers. */
#ifdef __bpf__
#define OPAQUE(value) __asm__ volatile("" : "+r"(value))
#else
#define OPAQUE(value)
#endif

/* Where the pointer is the target of an addition, some verifiers lose its bounds on the path that
 * they follow speculatively, and then fence or refuse what comes after. */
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
