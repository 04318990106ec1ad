/* Decides when to count sampled packets, so that no agent waits for another.
 *
 * A sampled packet carries no time. It was taken at some moment since its agent last sent, so each
 * burst of datagrams is spread over a period as long as the pause before it. Live, intervals close
 * at the present, and the period is moved to begin where they are still open. As in a jitter
 * buffer, an agent's bursts queue up behind each other, because periods that overlap would look
 * like a rise.
 */
#ifndef HHHD_FLOW_PLAYOUT_H
#define HHHD_FLOW_PLAYOUT_H

#include "flow/clock.h"

#define LONGEST_BATCHING SECOND /* sFlow lets an agent keep a sample back for this long. */
#define HARMLESS_OVERLAP 24     /* So few samples cannot prove that a prefix is heavy. */
#define USUAL_MEMORY (4 * SECOND)

struct playout {
    int64_t since;       /* when the previous burst ended */
    int64_t first, last; /* the extent of the present burst */
    int64_t shift;       /* how much later than their time its samples are counted */
    uint32_t samples;    /* in the present burst */
    double usual;        /* the samples of earlier bursts, fading over USUAL_MEMORY */
};

/* The queue is skipped if it holds little of the agent's usual traffic. That is the case when a
 * flood reaches an agent that had been sending once a second, and now fills datagrams at once.
 * Otherwise the queue drains slowly. */
static inline void begin_burst(struct playout *playout, int64_t arrival, int64_t closed)
{
    int64_t pause = arrival - playout->last;
    playout->since = arrival - least(pause, LONGEST_BATCHING);
    playout->first = arrival;
    int64_t overlap = playout->shift - most(closed - playout->since, 0);
    bool is_harmless = playout->usual * overlap / USUAL_MEMORY < HARMLESS_OVERLAP;
    playout->shift = is_harmless ? 0 : most(playout->shift - pause / CLOCK_SLEW, 0);
    double kept = 1 - (double)most(least(pause, USUAL_MEMORY), 0) / USUAL_MEMORY;
    playout->usual = kept * (playout->usual + playout->samples);
    playout->samples = 0;
}

/* Nothing can be counted before `closed`. */
static inline void note_datagram(struct playout *playout, int64_t arrival, int64_t closed,
                                 bool is_first)
{
    if (is_first)
        *playout = (struct playout){.since = arrival, .first = arrival, .last = arrival};
    /* A batch may fill several datagrams, which then follow each other closely. */
    if (arrival - playout->first > (playout->first - playout->since) / 8)
        begin_burst(playout, arrival, closed);
    playout->last = arrival;
    playout->shift = most(playout->shift, least(closed - playout->since, MAX_LEARNT_DELAY));
}

#endif
