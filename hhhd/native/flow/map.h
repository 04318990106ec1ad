/* A small sorted map for what an exporter asks us to remember. Keys come from the network, and
 * no choice of them can slow a binary search. */
#ifndef HHHD_FLOW_MAP_H
#define HHHD_FLOW_MAP_H

#include "flow/wire.h"

#define UNUSED_FOR (3600 * SECOND) /* after this an entry gives way, once its map is full */
#define ENTRY_OVERHEAD 96          /* its share of the array, and the allocator's own */

struct key {
    uint64_t high, low;
};

struct entry {
    struct key key;
    int64_t used;
    void *value;
    size_t cost;
};

struct map {
    struct entry *entries;
    uint32_t count, room, limit;
    int64_t swept;
    size_t *budget; /* the bytes that all maps together may still take */
};

/* The position of the first entry that is not before `key`. */
INLINE uint32_t map_position(const struct map *map, struct key key)
{
    uint32_t first = 0;
    for (uint32_t end = map->count; first < end;) {
        uint32_t middle = (first + end) / 2;
        struct key here = map->entries[middle].key;
        if (here.high < key.high || (here.high == key.high && here.low < key.low))
            first = middle + 1;
        else
            end = middle;
    }
    return first;
}

INLINE bool map_holds_at(const struct map *map, uint32_t at, struct key key)
{
    return at < map->count && map->entries[at].key.high == key.high &&
           map->entries[at].key.low == key.low;
}

static inline void *map_get(struct map *map, struct key key, int64_t now)
{
    uint32_t at = map_position(map, key);
    if (!map_holds_at(map, at, key))
        return NULL;
    map->entries[at].used = now;
    return map->entries[at].value;
}

INLINE void free_entry(struct map *map, struct entry *entry)
{
    *map->budget += entry->cost;
    free(entry->value);
}

static inline void map_forget_before(struct map *map, int64_t time)
{
    uint32_t kept = 0;
    for (uint32_t at = 0; at < map->count; at++) {
        if (map->entries[at].used >= time)
            map->entries[kept++] = map->entries[at];
        else
            free_entry(map, &map->entries[at]);
    }
    map->count = kept;
}

/* All the entries whose keys have this as their first byte. */
static inline void map_forget_group(struct map *map, uint8_t group)
{
    for (uint32_t at = 0; at < map->count; at++)
        if (map->entries[at].key.high >> 56 == group)
            map->entries[at].used = INT64_MIN;
    map_forget_before(map, INT64_MIN + 1);
}

static inline void map_remove(struct map *map, struct key key)
{
    uint32_t at = map_position(map, key);
    if (!map_holds_at(map, at, key))
        return;
    struct entry *entry = &map->entries[at];
    free_entry(map, entry);
    memmove(entry, entry + 1, (--map->count - at) * sizeof *entry);
}

/* A zeroed value of `size` bytes under a key that is not in the map, or NULL past a limit. */
static inline void *map_add(struct map *map, struct key key, size_t size, int64_t now)
{
    size_t cost = size + ENTRY_OVERHEAD;
    if ((map->count == map->limit || cost > *map->budget) && now - map->swept >= SECOND) {
        map_forget_before(map, now - UNUSED_FOR);
        map->swept = now;
    }
    if (map->count == map->limit || cost > *map->budget)
        return NULL;
    if (map->count == map->room) {
        uint32_t room = map->room ? 2 * map->room : 4;
        struct entry *entries = realloc(map->entries, room * sizeof *entries);
        if (!entries)
            return NULL;
        map->entries = entries;
        map->room = room;
    }
    void *value = calloc(1, size);
    if (!value)
        return NULL;
    struct entry *place = map->entries + map_position(map, key);
    memmove(place + 1, place, (map->entries + map->count++ - place) * sizeof *place);
    *place = (struct entry){key, now, value, cost};
    *map->budget -= cost;
    return value;
}

/* The value under `key`, zeroed if it is new, or NULL past a limit. */
static inline void *map_enter(struct map *map, struct key key, size_t size, int64_t now)
{
    void *value = map_get(map, key, now);
    return value ? value : map_add(map, key, size, now);
}

static inline void map_free(struct map *map)
{
    map_forget_before(map, INT64_MAX);
    free(map->entries);
}

#endif
