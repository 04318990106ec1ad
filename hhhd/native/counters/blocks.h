/* From Python's prefixes and blocks to C's. Each function sets an exception if it fails. */
#ifndef HHHD_BLOCKS_H
#define HHHD_BLOCKS_H

#include "binding.h"
#include "counters/layout.h"

static bool parse_prefix(int version, PyObject *network, int length, struct address *first)
{
    if ((version != 4 && version != 6) || length < 0 || length > (version == 4 ? 32 : 128)) {
        PyErr_SetString(PyExc_ValueError, "not a prefix");
        return false;
    }
    *first = (struct address){0, PyLong_AsUnsignedLongLongMask(network)};
    if (version == 4) {
        *first = (struct address){first->low << 32, 0};
    } else if (!PyErr_Occurred()) {
        PyObject *shift = PyLong_FromLong(64),
                 *high = shift ? PyNumber_Rshift(network, shift) : NULL;
        first->high = high ? PyLong_AsUnsignedLongLongMask(high) : 0;
        Py_XDECREF(shift);
        Py_XDECREF(high);
    }
    struct address host = last_address((struct address){0, 0}, length);
    if (!PyErr_Occurred() && (first->high & host.high || first->low & host.low))
        PyErr_SetString(PyExc_ValueError, "a prefix has host bits set");
    return !PyErr_Occurred();
}

static bool parse_block(PyObject *item, struct block *block)
{
    int version, length, bits, slot;
    PyObject *network;
    if (!PyArg_ParseTuple(item, "(iOi)ii", &version, &network, &length, &bits, &slot) ||
        !parse_prefix(version, network, length, &block->first))
        return false;
    if (bits < 0 || bits > MAX_BLOCK_BITS || length + bits > (version == 4 ? 32 : 128) ||
        slot < 0) {
        PyErr_SetString(PyExc_ValueError, "a block has too many bits, or a negative slot");
        return false;
    }
    *block = (struct block){block->first, item, slot, 0, 0, version, length, bits};
    return true;
}

static inline size_t identity_hash(const void *identity)
{
    return (uint64_t)(uintptr_t)identity * 0x9e3779b97f4a7c15u >> 40;
}

/* Fills `sorted` from a tuple. A move changes few blocks, so only the new ones are parsed and
 * sorted, and then merged with those that stay. */
static bool sort_blocks(const struct block *placed, uint32_t placed_count, PyObject *tuple,
                        size_t count, struct block *sorted)
{
    size_t buckets = 16, fresh_count = 0;
    while (buckets < 4 * (size_t)placed_count)
        buckets *= 2;
    uint32_t *known = calloc(buckets, sizeof *known); /* a position in `placed`, plus one */
    bool *stays = calloc(placed_count + 1, sizeof *stays);
    struct block *fresh = malloc((count + 1) * sizeof *fresh);
    bool ok = (known && stays && fresh) || PyErr_NoMemory();

    for (uint32_t old = 0; ok && old < placed_count; old++) {
        size_t at = identity_hash(placed[old].identity);
        while (known[at &= buckets - 1])
            at++;
        known[at] = old + 1;
    }
    for (size_t i = 0; ok && i < count; i++) {
        PyObject *item = PyTuple_GetItem(tuple, i);
        size_t at = identity_hash(item);
        while (known[at &= buckets - 1] && placed[known[at] - 1].identity != item)
            at++;
        if (known[at] && !stays[known[at] - 1])
            stays[known[at] - 1] = true;
        else
            ok = parse_block(item, &fresh[fresh_count++]);
    }
    if (ok) {
        qsort(fresh, fresh_count, sizeof *fresh, compare_blocks);
        size_t next = 0;
        for (uint32_t old = 0; old < placed_count; old++) {
            while (next < fresh_count && compare_blocks(&fresh[next], &placed[old]) < 0)
                *sorted++ = fresh[next++];
            if (stays[old])
                *sorted++ = placed[old];
        }
        memcpy(sorted, fresh + next, (fresh_count - next) * sizeof *fresh);
    }
    free(known);
    free(stays);
    free(fresh);
    return ok;
}

static bool blocks_fit(const struct block *blocks, size_t count, Py_ssize_t size)
{
    for (size_t i = 0; i < count; i++)
        if ((Py_ssize_t)blocks[i].slot + (1 << blocks[i].bits) > size) {
            PyErr_SetString(PyExc_ValueError, "a block lies past the placement's size");
            return false;
        }
    return true;
}

#endif
