/* Holds records until their intervals close.
 *
 * Records wait on a timing wheel under the instant of their next observation. One that is due
 * hands over all that falls in the interval as one piece, in constant time. A slot keeps its
 * records side by side in chunks, since a million of them lie far outside the processor's caches.
 */
#ifndef HHHD_FLOW_BACKLOG_H
#define HHHD_FLOW_BACKLOG_H

#include <sys/mman.h>

#include "flow/clock.h"
#include "flow/scatter.h"

#ifndef WHEEL_SLOTS
#define WHEEL_SLOTS 32768
#endif
#define SLOT_BITS 23 /* 8 ms to a slot, and 275 s to a lap */
#define HUGE_PAGE (2 << 20)
#ifndef CHUNK_RECORDS
#define CHUNK_RECORDS 16
#endif

/* Only the first chunk of a slot may be less than full. */
struct chunk {
    struct chunk *next; /* in its slot, or among the free ones */
    uint64_t count;
    struct waiting records[CHUNK_RECORDS];
};

/* Sums from which the weight of a typical sampled packet follows. */
struct intake {
    double packets, bytes, weighted_packets, weighted_bytes;
};

struct backlog {
    struct chunk *chunks, *untouched, *free;
    uint32_t capacity, count;
    int64_t closed; /* Nothing can be counted before this time any more. */
    int64_t origin, longest; /* A record longer than `longest` is not counted before `origin`. */
    int64_t oldest, latest; /* the extent of all records so far */
    double per_packet, per_byte; /* the most observations worth making of a packet, and of a byte */
    uint64_t random;
    struct intake intake;
    struct chunk *slots[WHEEL_SLOTS];
};

#define BEFORE_ALL (-(INT64_C(1) << 60))
#define AFTER_ALL ((INT64_C(1) << 62) + (INT64_C(1) << 61))

/* `backlog` must be zeroed. */
static inline bool open_backlog(struct backlog *backlog, uint32_t capacity)
{
    backlog->capacity = capacity;
    backlog->closed = backlog->latest = backlog->origin = BEFORE_ALL;
    backlog->oldest = AFTER_ALL;
    backlog->per_packet = 1;
    backlog->longest = MAX_LEARNT_DELAY;
    size_t chunks = capacity / CHUNK_RECORDS + least(capacity, WHEEL_SLOTS) + 2;
    size_t size = chunks * sizeof *backlog->chunks;
    backlog->untouched = backlog->chunks = malloc(size);
#ifdef MADV_HUGEPAGE
    /* Records are written all over it, but a quiet collector should stay small. */
    uintptr_t from = ((uintptr_t)backlog->chunks + 2 * HUGE_PAGE) / HUGE_PAGE * HUGE_PAGE;
    if (backlog->chunks && size > 4 * HUGE_PAGE)
        madvise((void *)from, (size / HUGE_PAGE - 2) * HUGE_PAGE, MADV_HUGEPAGE);
#endif
    return backlog->chunks;
}

static inline void close_backlog(struct backlog *backlog)
{
    for (struct chunk *chunk = backlog->chunks; chunk != backlog->untouched; chunk++)
        for (uint32_t i = 0; i < chunk->count; i++)
            free(chunk->records[i].header);
    free(backlog->chunks);
}

INLINE struct chunk **slot_at(struct backlog *backlog, int64_t slot)
{
    return &backlog->slots[(uint64_t)slot % WHEEL_SLOTS];
}

INLINE struct waiting *schedule(struct backlog *backlog, const struct waiting *record)
{
    struct chunk **slot = slot_at(backlog, record->due >> SLOT_BITS), *chunk = *slot;
    if (!chunk || chunk->count == CHUNK_RECORDS) {
        chunk = backlog->free ? backlog->free : backlog->untouched++;
        backlog->free = backlog->free ? chunk->next : NULL;
        chunk->next = *slot;
        chunk->count = 0;
        *slot = chunk;
        PREFETCH(backlog->free, 0);
    }
    struct waiting *kept = &chunk->records[chunk->count++];
    PREFETCH(kept + 1, 64);
    PREFETCH(kept + 2, 0);
    *kept = *record;
    return kept;
}

/* Cuts a record's traffic into observations, and takes off those whose intervals have closed. */
INLINE void scatter(struct backlog *backlog, struct waiting *record, uint64_t sampled,
                    struct period period)
{
    const struct traffic *traffic = &record->traffic;
    uint64_t *random = &backlog->random;
    double useful = traffic->packets * backlog->per_packet + traffic->bytes * backlog->per_byte;
    record->due = period.start;
    record->end = period.end;
    record->observations = 1;
    record->header = NULL;
    if (period.start == period.end)
        record->due = record->end = period.end + (int64_t)(period.blur * uniform(random));
    else
        record->observations = least(least(sampled, UINT32_MAX), (int64_t)useful + 1);

    int64_t closed = backlog->closed;
    bool is_overlong = period.end - period.start > backlog->longest;
    if (is_overlong)
        closed = most(closed, backlog->origin);
    if (!is_overlong || record->end >= backlog->origin) {
        int64_t start = is_overlong ? most(record->due, backlog->origin) : record->due;
        backlog->oldest = least(backlog->oldest, start);
        backlog->latest = most(backlog->latest, record->end);
    }
    if (record->end < closed) {
        split_off(record, record->observations);
    } else if (record->due < closed) {
        double late = (double)(closed - record->due) / (record->end - record->due);
        uint32_t lost = least(record->observations * late + uniform(random), record->observations);
        split_off(record, lost);
        record->due = closed;
    }
    if (record->observations)
        record->due = first_instant(random, record->due, record->end, record->observations);
}

/* Keeps a scattered record and its header. Returns false if there is no room. */
static inline bool hold(struct backlog *backlog, const struct waiting *record, struct span header)
{
    if (backlog->count == backlog->capacity)
        return false;
    struct waiting *kept = schedule(backlog, record);
    if (header.left && (kept->header = malloc(header.left))) {
        memcpy(kept->header, header.at, header.left);
        kept->traffic.captured = header.left;
    }
    backlog->count++;
    return true;
}

/* The arrays that receive released traffic. `headers` and `ports` may be NULL. */
struct pieces {
    struct record *records;
    uint8_t (*headers)[HEADER_BYTES];
    size_t count, room;
    uint64_t *ports; /* Each has the exporter's number above the 32 bits of the input ifIndex. */
};

/* Hands over the part of a record before `until`, and schedules what is left of it. */
INLINE void release_one(struct backlog *backlog, struct waiting *record, int64_t until,
                        struct pieces *pieces)
{
    int64_t time = record->due;
    if (time < until && pieces->count < pieces->room) {
        uint32_t observations = observations_before(&backlog->random, record, until);
        struct piece piece = split_off(record, observations);
        struct record *out = &pieces->records[pieces->count];
        out->time = time;
        out->packets = piece.packets;
        out->bytes = piece.bytes;
        describe(out, pieces->headers ? pieces->headers[pieces->count] : NULL, &record->traffic,
                 record->header);
        if (pieces->ports)
            pieces->ports[pieces->count] = (uint64_t)record->traffic.exporter << 32 | record->input;
        pieces->count += piece.packets || piece.bytes;
    }
    if (record->observations) {
        schedule(backlog, record);
        return;
    }
    if (record->header)
        free(record->header);
    backlog->count--;
}

static inline void release_slot(struct backlog *backlog, struct chunk **slot, int64_t until,
                                struct pieces *pieces)
{
    struct chunk *chunk = *slot;
    *slot = NULL;
    for (struct chunk *next; chunk && pieces->count < pieces->room; chunk = next) {
        next = chunk->next;
        for (uint32_t i = 0; i < chunk->count; i++) {
            PREFETCH(next, i * sizeof *next->records);
            PREFETCH(next, i * sizeof *next->records + 64);
            release_one(backlog, &chunk->records[i], until, pieces);
        }
        chunk->count = 0;
        chunk->next = backlog->free;
        backlog->free = chunk;
    }
    while (chunk && *slot)
        slot = &(*slot)->next;
    if (chunk)
        *slot = chunk;
}

/* Hands over what falls before `until`. If that fills `pieces`, there may be more. */
static inline void release(struct backlog *backlog, int64_t until, struct pieces *pieces)
{
    int64_t slot = backlog->closed >> SLOT_BITS;
    int64_t end = least((until >> SLOT_BITS) + 1, slot + WHEEL_SLOTS);
    for (; slot < end && backlog->count && pieces->count < pieces->room; slot++)
        release_slot(backlog, slot_at(backlog, slot), until, pieces);
}

/* Returns about when `quota` more packets will have been released, if that is before `until`. */
static inline int64_t time_of_quota(struct backlog *backlog, double quota, int64_t until)
{
    int64_t slot = backlog->closed >> SLOT_BITS;
    int64_t end = least(until >> SLOT_BITS, slot + WHEEL_SLOTS);
    for (double each_slot = 0; slot < end && backlog->count; slot++) {
        quota -= each_slot;
        struct chunk *chunk = *slot_at(backlog, slot);
        for (; chunk && quota > 0; chunk = chunk->next) {
            for (uint32_t i = 0; i < chunk->count; i++) {
                const struct waiting *record = &chunk->records[i];
                if (record->due >> SLOT_BITS > slot)
                    continue;
                double first = (double)record->traffic.packets / record->observations;
                quota -= first;
                int64_t slots = (record->end >> SLOT_BITS) - slot + 1;
                each_slot += (record->traffic.packets - first) / slots;
            }
        }
        if (quota <= 0)
            return (slot + 1) * (1 << SLOT_BITS);
    }
    return until;
}

/* Returns the instant of the next observation, or AFTER_ALL. */
static inline int64_t earliest(struct backlog *backlog)
{
    int64_t found = AFTER_ALL, slot = backlog->closed >> SLOT_BITS;
    for (int i = 0; i < WHEEL_SLOTS && backlog->count && found >> SLOT_BITS >= slot; i++, slot++)
        for (struct chunk *chunk = *slot_at(backlog, slot); chunk; chunk = chunk->next)
            for (uint32_t n = 0; n < chunk->count; n++)
                found = least(found, chunk->records[n].due);
    return found;
}

#endif
