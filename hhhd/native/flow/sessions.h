/* Tells apart the exporters behind one address, by their source ports.
 *
 * A session that lacks a template or a rate borrows it from one that sends no flows, or has
 * stopped: its own earlier self, or the process that sends its options. Two that send flows side
 * by side are different exporters, and never share.
 */
#ifndef HHHD_FLOW_SESSIONS_H
#define HHHD_FLOW_SESSIONS_H

#include "flow/clock.h"
#include "flow/map.h"

#define MAX_SESSIONS 32
#define SESSION_SHIFT 56 /* where the high word of a key has its session */
#define LEAST_QUIET (2 * SECOND)

struct session {
    uint32_t port;
    uint32_t peers;   /* a bit for each session that has sent flows beside it */
    uint32_t timeout; /* its active timeout in milliseconds, once that is known */
    int64_t began, heard, lent;
    int64_t last_flows, longest_pause; /* 0 until it has sent flows */
};

struct sessions {
    struct session of[MAX_SESSIONS];
    uint32_t count;
};

INLINE struct key in_session(struct key key, uint32_t session)
{
    key.high = (key.high << 8 >> 8) | (uint64_t)session << SESSION_SHIFT;
    return key;
}

/* Returns the session's number, or `count` if there is none. */
INLINE uint32_t session_at_port(const struct sessions *sessions, uint32_t port)
{
    uint32_t number = 0;
    while (number < sessions->count && sessions->of[number].port != port)
        number++;
    return number;
}

/* Past the limit, the new session replaces the one that has been unused the longest. */
static inline uint32_t open_session(struct sessions *sessions, uint32_t port, int64_t now)
{
    const struct session *of = sessions->of;
    uint32_t number = 0;
    if (sessions->count < MAX_SESSIONS)
        number = sessions->count++;
    else
        for (uint32_t i = 1; i < MAX_SESSIONS; i++)
            if (most(of[i].heard, of[i].lent) < most(of[number].heard, of[number].lent))
                number = i;
    for (uint32_t i = 0; i < sessions->count; i++)
        sessions->of[i].peers &= ~(UINT32_C(1) << number);
    sessions->of[number] = (struct session){.port = port, .began = now, .heard = now};
    return number;
}

static inline void note_flows(struct sessions *sessions, uint32_t number, int64_t now)
{
    struct session *own = &sessions->of[number];
    int64_t pause = own->last_flows ? least(now - own->last_flows, MAX_LEARNT_DELAY) : 0;
    own->longest_pause = most(own->longest_pause, pause);
    for (uint32_t i = 0; i < sessions->count && own->last_flows; i++) {
        if (i != number && sessions->of[i].last_flows >= own->last_flows) {
            own->peers |= UINT32_C(1) << i;
            sessions->of[i].peers |= UINT32_C(1) << number;
        }
    }
    own->last_flows = most(own->last_flows, now);
}

/* Returns the most recently heard lender that is not in `asked`, and adds it there; or else -1. */
static inline int next_lender(const struct sessions *sessions, uint32_t borrower, uint32_t *asked,
                              int64_t now)
{
    uint32_t barred = *asked | sessions->of[borrower].peers | UINT32_C(1) << borrower;
    int best = -1;
    for (uint32_t i = 0; i < sessions->count; i++) {
        const struct session *other = &sessions->of[i];
        bool is_quiet = !other->last_flows ||
                        now - other->last_flows > most(2 * other->longest_pause, LEAST_QUIET);
        bool is_later = best < 0 || other->heard >= sessions->of[best].heard;
        if (is_quiet && is_later && !(barred >> i & 1))
            best = i;
    }
    if (best >= 0)
        *asked |= UINT32_C(1) << best;
    return best;
}

/* The value under `key` in its own session, or else in a lender's. */
static inline void *get_or_borrow(struct sessions *sessions, struct map *map, struct key key,
                                  int64_t now)
{
    void *value = map_get(map, key, now);
    uint32_t borrower = key.high >> SESSION_SHIFT, asked = 0;
    for (int lender; !value && (lender = next_lender(sessions, borrower, &asked, now)) >= 0;)
        if ((value = map_get(map, in_session(key, lender), now)))
            sessions->of[lender].lent = now;
    return value;
}

#endif
