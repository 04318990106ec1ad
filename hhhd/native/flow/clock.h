/* Carries the times in an exporter's records over to our own clock.
 *
 * The time on the exporter's clock is never trusted, only how it advances. Its offset to ours is
 * fixed when the first record arrives and then held, because moving it makes consecutive records
 * of one flow overlap, or piles up a backlog that was sent in one go. Either would be a spike.
 * Times here are microseconds, so that no stamp can overflow them.
 */
#ifndef HHHD_FLOW_CLOCK_H
#define HHHD_FLOW_CLOCK_H

#include "flow/wire.h"

#define MAX_LEARNT_DELAY (130 * SECOND) /* an active timeout of two minutes, and a cache scan */

#define CLOCK_JITTER (2 * SECOND / MICROSECOND) /* IPFIX headers have only whole seconds. */
#define CLOCK_JUMP (MAX_LEARNT_DELAY / MICROSECOND)
#define CLOCK_SLEW 50    /* A clock that ran ahead is corrected by one part in this many. */
#define CLOCK_CREEP 5000 /* One part in this many is more than a crystal drifts. */
#define LONGEST_FLOW (30 * 86400 * SECOND / MICROSECOND)
#define COARSEST_STAMP SECOND /* Many exporters stamp flows by a timer, whatever their unit. */
#define NO_STAMP INT64_MIN

struct clock {
    bool is_set;
    int64_t offset;     /* our time minus the exporter's */
    int64_t ahead;      /* how much of the offset is still to be slewed away */
    int64_t read;       /* when the last record arrived */
    int64_t fitted;     /* when the last one arrived that was not stale */
    int64_t lead;       /* how far ahead of our time the last header was */
    int64_t upset;      /* when it was last set, or last ran further ahead */
};

/* A flow's times as its exporter states them. */
struct stamps {
    struct clock *clock; /* It is NULL if the record has no times and ours are used. */
    int64_t start, end;  /* The start is never after the end. */
    int64_t sent;        /* the time in the datagram's header, or NO_STAMP */
    bool has_start;      /* Without it the start is a guess. */
};

struct period {
    int64_t start, end; /* nanoseconds on our clock */
    int64_t blur;       /* how much later it may truly have been */
};

/* The reading nearest to `present` whose low 32 bits, in milliseconds, are `uptime`. */
INLINE int64_t unwrap_near(int64_t present, uint32_t uptime)
{
    int64_t milliseconds = present / 1000;
    return (milliseconds + (int32_t)(uptime - (uint32_t)milliseconds)) * 1000;
}

static inline void set_clock(struct clock *clock, int64_t present, int64_t now)
{
    *clock = (struct clock){true, now - present, 0, now, now, 0, now};
}

static inline void follow_clock(struct clock *clock, int64_t end, int64_t sent, int64_t now)
{
    /* Some exporters stamp headers and records from different clocks. Then the freshest record
     * is the only clue to the time, and an old one proves nothing. */
    bool has_header = sent != NO_STAMP && end - sent <= CLOCK_JITTER && sent - end <= CLOCK_JUMP;
    int64_t present = has_header ? sent : end;
    if (!clock->is_set)
        set_clock(clock, present, now);

    bool has_kept_pace = clock->read - clock->upset > CLOCK_JITTER;
    int64_t elapsed = most(now - clock->read, 0);
    int64_t slewed = least(clock->ahead, elapsed / CLOCK_SLEW);
    if (slewed || elapsed >= CLOCK_CREEP) {
        clock->ahead -= slewed;
        clock->offset += (has_header ? 0 : elapsed / CLOCK_CREEP) - slewed;
        clock->read = now;
    }

    int64_t lead = present + clock->offset - now;
    if (lead >= -CLOCK_JUMP)
        clock->fitted = now;
    bool fell_back = has_header ? lead < -CLOCK_JITTER : now - clock->fitted > CLOCK_JUMP;
    /* A backlog also runs ahead, but only of an offset that was taken from its own first record.
     * A clock that leaps after it has kept pace with ours was stepped. */
    bool has_leapt = has_header && lead > most(clock->lead, clock->ahead) + CLOCK_JITTER;
    clock->lead = has_header ? lead : clock->lead;
    if (fell_back || (has_leapt && has_kept_pace) || lead > clock->ahead + CLOCK_JUMP) {
        set_clock(clock, present, now);
    } else if (lead > most(clock->ahead, CLOCK_JITTER)) {
        clock->ahead = lead;
        clock->upset = now;
    }
}

/* Returns a flow's period on our own clock. */
INLINE struct period read_clock(struct stamps stamps, int64_t arrival)
{
    struct clock *clock = stamps.clock;
    int64_t now = arrival / MICROSECOND, end = stamps.end;
    int64_t duration = least(end - stamps.start, LONGEST_FLOW);
    if (!clock)
        return (struct period){arrival - duration * MICROSECOND, arrival, 0};
    follow_clock(clock, end, stamps.sent, now);
    if (clock->ahead)
        duration -= duration / CLOCK_SLEW;
    int64_t age = most(least(now - (end + clock->offset), LONGEST_FLOW), -LONGEST_FLOW);
    int64_t ended = arrival - age * MICROSECOND;
    return (struct period){ended - duration * MICROSECOND, ended, COARSEST_STAMP};
}

/* Returns the stamps of a flow that is timed by uptime, in milliseconds that wrap. */
INLINE struct stamps by_uptime(struct clock *clock, uint32_t first, uint32_t last, bool has_uptime,
                               uint32_t uptime, int64_t arrival)
{
    int64_t end = unwrap_near(clock->is_set ? arrival / MICROSECOND - clock->offset : 0, last);
    int64_t sent = has_uptime ? unwrap_near(end, uptime) : NO_STAMP;
    int64_t start = unwrap_near(end, first);
    return (struct stamps){clock, least(start, end), most(start, end), sent, true};
}

#endif
