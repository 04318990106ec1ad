/* Holds records until their intervals close.
 *
 * Records wait on a timing wheel under the instant of their next observation. One that is due
 * hands over all that falls in the interval as one piece, in constant time.
 */
#ifndef HHHD_FLOW_BACKLOG_H
#define HHHD_FLOW_BACKLOG_H

#include "flow/clock.h"
#include "flow/scatter.h"

#ifndef WHEEL_SLOTS
#define WHEEL_SLOTS 65536
#endif
#define SLOT_BITS 22 /* 4 ms to a slot, and 275 s to a lap */
#define RELEASE_LANES 8

/* Sums from which the weight of a typical sampled packet follows. */
struct intake {
    double packets, bytes, weighted_packets, weighted_bytes;
};

struct backlog {
    struct waiting *records; /* from 1 on */
    uint32_t capacity, count, touched, free;
    int64_t closed; /* nothing can be counted before this any more */
    int64_t origin, longest; /* a record longer than that is not counted before this */
    int64_t oldest, latest; /* the extent of all records so far */
    double per_packet, per_byte; /* the most observations that are worth making of each */
    uint64_t random;
    struct intake intake;
    uint32_t slots[WHEEL_SLOTS];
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
    backlog->records = calloc((size_t)capacity + 1, sizeof *backlog->records);
    return backlog->records;
}

static inline void close_backlog(struct backlog *backlog)
{
    for (uint32_t i = 1; i <= backlog->touched; i++)
        free(backlog->records[i].header);
    free(backlog->records);
}

INLINE void prefetch_record(const struct backlog *backlog, uint32_t index)
{
    __builtin_prefetch(&backlog->records[index], 1);
    __builtin_prefetch(&backlog->records[index].header, 1);
}

INLINE void schedule(struct backlog *backlog, uint32_t index)
{
    uint64_t time = backlog->records[index].due >> SLOT_BITS;
    uint32_t *slot = &backlog->slots[time % WHEEL_SLOTS];
    backlog->records[index].next = *slot;
    *slot = index;
}

/* Cuts a record into observations, and takes off those whose intervals have closed. */
static inline struct waiting scatter(struct backlog *backlog, const struct traffic *traffic,
                                     uint64_t sampled, struct period period)
{
    uint64_t *random = &backlog->random;
    double useful = traffic->packets * backlog->per_packet + traffic->bytes * backlog->per_byte;
    struct waiting record = {*traffic, period.start, period.end, 1, 0, NULL};
    if (period.start == period.end)
        record.due = record.end = period.end + (int64_t)(period.blur * uniform(random));
    else
        record.observations = least(least(sampled, UINT32_MAX), (int64_t)useful + 1);

    int64_t closed = backlog->closed;
    bool is_overlong = period.end - period.start > backlog->longest;
    if (is_overlong)
        closed = most(closed, backlog->origin);
    if (!is_overlong || record.end >= backlog->origin) {
        backlog->oldest = least(backlog->oldest, most(record.due, is_overlong ? closed : BEFORE_ALL));
        backlog->latest = most(backlog->latest, record.end);
    }
    if (record.end < closed) {
        split_off(&record, record.observations);
    } else if (record.due < closed) {
        double late = (double)(closed - record.due) / (record.end - record.due);
        uint32_t lost = least(record.observations * late + uniform(random), record.observations);
        split_off(&record, lost);
        record.due = closed;
    }
    if (record.observations)
        record.due = first_instant(random, record.due, record.end, record.observations);
    return record;
}

/* Keeps a scattered record and its header. False if there is no room. */
static inline bool hold(struct backlog *backlog, const struct waiting *record, struct span header)
{
    if (backlog->count == backlog->capacity)
        return false;
    uint32_t index = backlog->free ? backlog->free : ++backlog->touched;
    struct waiting *kept = &backlog->records[index];
    backlog->free = backlog->free ? kept->next : 0;
    prefetch_record(backlog, backlog->free);
    *kept = *record;
    if (header.left && (kept->header = malloc(header.left))) {
        memcpy(kept->header, header.at, header.left);
        kept->traffic.captured = header.left;
    }
    schedule(backlog, index);
    backlog->count++;
    return true;
}

/* Where pieces go. `headers` may be NULL. */
struct pieces {
    struct record *records;
    uint8_t (*headers)[HEADER_BYTES];
    size_t count, room;
};

/* Deals with the record at `link`, and returns the link to the next one of its slot. */
INLINE uint32_t *release_one(struct backlog *backlog, uint32_t *link, int64_t until,
                             struct pieces *pieces)
{
    uint32_t index = *link;
    struct waiting *record = &backlog->records[index];
    prefetch_record(backlog, record->next);
    if (record->due >= until)
        return &record->next;
    *link = record->next;
    int64_t time = record->due;
    struct traffic piece = split_off(record, observations_before(&backlog->random, record, until));
    uint8_t *row = pieces->headers ? pieces->headers[pieces->count] : NULL;
    pieces->records[pieces->count] = as_record(&piece, time, record->header, row);
    pieces->count += piece.packets || piece.bytes;
    if (record->observations) {
        schedule(backlog, index);
    } else {
        free(record->header);
        record->header = NULL;
        record->next = backlog->free;
        backlog->free = index;
        backlog->count--;
    }
    return link;
}

/* Hands over what falls before `until`. If that fills `pieces`, there may be more. */
static inline void release(struct backlog *backlog, int64_t until, struct pieces *pieces)
{
    int64_t first = backlog->closed >> SLOT_BITS;
    int64_t end = least((until >> SLOT_BITS) + 1, first + WHEEL_SLOTS);
    /* Several slots take turns, so that each one's next record is fetched while it waits. */
    uint32_t *lanes[RELEASE_LANES];
    for (int busy = 0; backlog->count;) {
        for (; busy < RELEASE_LANES && first < end; first++)
            busy += *(lanes[busy] = &backlog->slots[(uint64_t)first % WHEEL_SLOTS]) != 0;
        if (!busy)
            return;
        for (int lane = 0; lane < busy; lane++) {
            if (pieces->count == pieces->room)
                return;
            if (!*(lanes[lane] = release_one(backlog, lanes[lane], until, pieces)))
                lanes[lane] = lanes[--busy];
        }
    }
}

/* About when `quota` more packets will have been released, if that is before `until`. */
static inline int64_t time_of_quota(const struct backlog *backlog, double quota, int64_t until)
{
    int64_t slot = backlog->closed >> SLOT_BITS;
    int64_t end = least(until >> SLOT_BITS, slot + WHEEL_SLOTS);
    for (double each_slot = 0; slot < end && backlog->count; slot++) {
        uint32_t index = backlog->slots[(uint64_t)slot % WHEEL_SLOTS];
        for (quota -= each_slot; index && quota > 0; index = backlog->records[index].next) {
            const struct waiting *record = &backlog->records[index];
            if (record->due >> SLOT_BITS > slot)
                continue;
            double first = (double)record->traffic.packets / record->observations;
            quota -= first;
            int64_t slots = (record->end >> SLOT_BITS) - slot + 1;
            each_slot += (record->traffic.packets - first) / slots;
        }
        if (quota <= 0)
            return (slot + 1) * (1 << SLOT_BITS);
    }
    return until;
}

/* The instant of the next observation, or AFTER_ALL. */
static inline int64_t earliest(struct backlog *backlog)
{
    int64_t found = AFTER_ALL, time = backlog->closed >> SLOT_BITS;
    for (int i = 0; i < WHEEL_SLOTS && backlog->count && found >> SLOT_BITS >= time; i++, time++) {
        uint32_t index = backlog->slots[(uint64_t)time % WHEEL_SLOTS];
        for (; index; index = backlog->records[index].next)
            found = least(found, backlog->records[index].due);
    }
    return found;
}

#endif
