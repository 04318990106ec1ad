/* What is known of one exporter: the address that datagrams come from. */
#ifndef HHHD_FLOW_EXPORTER_H
#define HHHD_FLOW_EXPORTER_H

#include "flow/backlog.h"
#include "flow/history.h"
#include "flow/playout.h"
#include "flow/repeats.h"
#include "flow/sessions.h"
#include "flow/shift.h"

#define MAX_DOMAINS 256    /* These five limits are for each exporter. */
#define MAX_TEMPLATES 1024
#define MAX_SAMPLERS 4096
#define MAX_INTERFACES 16384 /* sFlow's data sources, and paths */
#define MAX_ORPHAN_BYTES (1 << 20)
#define MAX_STATE_BYTES (32 << 20) /* This bounds the first four, over all exporters. */
#define MAX_ALL_ORPHAN_BYTES (32 << 20)
#define MAX_RATE 4294967295.0

/* decoder.py names the members of these four, in the same order. */
enum format { SFLOW, NETFLOW5, NETFLOW9, IPFIX, FORMATS };
enum origin { BY_DEFAULT, BY_HEADER, BY_RECORD, BY_OPTIONS, BY_OVERRIDE };
enum quirk { TRANSLATES = 1, MAY_COUNT_TWICE = 2, FILLS_IN_COUNTERS = 4, FILLS_OUT_COUNTERS = 8 };
enum drop { /* The numbers go on from enum verdict. */
    DROP_NO_ADDRESSES = VERDICTS,
    DROP_NO_COUNTS,
    DROP_IMPLAUSIBLE,
    DROP_FILTERED,
    DROP_REPEATED,
    DROP_LOST_SAMPLES,
    DROP_LATE,
    DROP_BUFFER_FULL,
    DROP_NO_TEMPLATE,
    DROP_NOT_FLOW_EXPORT,
    DROP_BAD_DATAGRAM,
    DROP_BAD_RECORD,
    DROP_BAD_TEMPLATE,
    DROP_TOO_MANY_DOMAINS,
    DROP_TOO_MANY_TEMPLATES,
    DROP_TOO_MANY_SAMPLERS,
    DROP_TOO_MANY_INTERFACES,
    DROPS,
};

/* What all exporters share. */
struct shared {
    struct backlog backlog;
    size_t state_budget, orphan_budget;
    bool decap;
    uint64_t exporters; /* how many there have been */
    struct shifter shifter;
    struct recent_datagram datagrams[RECENT_DATAGRAMS];
    struct known_flow history[HISTORY_SETS * HISTORY_WAYS];
};

struct interfaces {
    uint32_t *sorted;
    uint32_t count; /* An empty list allows every interface. */
};

/* What fields 23 and 24 count. exporter.py has these in the same order. */
enum out_counters { OUT_IS_UNKNOWN, OUT_IS_EGRESS, OUT_IS_REPLY };

struct policy {
    double override, fallback; /* sampling rates; an override of 0 is none */
    struct interfaces inputs, outputs;
    bool skip_ingress, skip_egress;
    bool after_nat[2]; /* count the translated source, the translated destination */
    enum out_counters out_counters;
};

struct rate {
    double value; /* 0 if not stated */
    enum origin origin;
};

struct rate_query {
    bool is_valid;
    uint32_t interface;
    uint64_t sampler, sequence;
    double rate;
};

struct totals {
    uint64_t datagrams, records, sequence_gaps, missing_templates;
    uint64_t ipv4, ipv6, bytes;
    uint64_t dropped[DROPS], dropped_packets[DROPS];
};

struct exporter {
    struct shared *shared;
    struct policy policy;
    uint64_t serial;
    struct sessions sessions;
    struct map domains, templates, samplers, interfaces;
    struct rate_query last_query;
    uint64_t revision; /* grows when a template or a sampler changes */
    struct orphan *orphans, **orphans_end;
    size_t orphan_bytes;
    int64_t adopted; /* when the orphans were last searched for known templates */
    struct totals totals;
    struct rate rate; /* of the latest record */
    uint32_t formats; /* a bit for each that was seen */
    uint32_t quirks;
    bool has_ingress, has_egress;
    int64_t heard;
    int64_t shifts[FLOW_KINDS];
    bool is_resumed; /* The datagram that is being read follows a loss or a restart. */
    /* These are since Python last asked. A break is a pause that such a datagram ended. */
    int64_t longest_pause, longest_break, longest_ages[FLOW_KINDS];
};

/* What a datagram's header says of where it belongs. */
struct stream {
    uint32_t port;
    enum format format;
    uint32_t domain;
    uint64_t agent;
    uint32_t sequence;
    bool has_templates;
    uint32_t session; /* set by enter_domain() */
};

/* One stream of datagrams: an observation domain, a flow engine or an sFlow sub-agent. */
struct domain {
    bool has_sequence;
    uint32_t sequence, step; /* of the last datagram, and how far the next should be from it */
    struct clock uptime, calendar;
    struct playout playout;
    int64_t booted; /* on the exporter's calendar, in microseconds; 0 if not stated */
    int64_t began;
    uint64_t gaps;
    int reply_votes;
    bool fills_tcp_flags;
};

static inline bool open_shared(struct shared *shared, uint32_t capacity, bool decap)
{
    shared->state_budget = MAX_STATE_BYTES;
    shared->orphan_budget = MAX_ALL_ORPHAN_BYTES;
    shared->decap = decap;
    return open_backlog(&shared->backlog, capacity);
}

static inline void drop(struct exporter *exporter, int reason, uint64_t packets)
{
    exporter->totals.dropped[reason]++;
    exporter->totals.dropped_packets[reason] += packets;
}

INLINE bool is_rate(double value) { return value >= 1 && value <= MAX_RATE; }

/* `id` tells apart the templates of a domain, or the sFlow agents behind one address. */
INLINE struct key domain_key(uint32_t session, enum format format, uint32_t domain, uint64_t id)
{
    return in_session((struct key){(uint64_t)format << 32 | domain, id}, session);
}

/* A datagram from a new port is an old session's if its sequence goes on from there. Templates
 * alone do not move IPFIX's sequence, so two exporters may well begin with the same. */
static inline uint32_t find_session(struct exporter *exporter, const struct stream *stream,
                                    int64_t now)
{
    struct sessions *sessions = &exporter->sessions;
    uint32_t number = session_at_port(sessions, stream->port);
    if (number < sessions->count)
        return number;
    for (number = 0; number < sessions->count; number++) {
        struct key key = domain_key(number, stream->format, stream->domain, stream->agent);
        const struct domain *domain = map_get(&exporter->domains, key, now);
        if (domain && stream->sequence == domain->sequence + domain->step &&
            (domain->step || !stream->has_templates)) {
            sessions->of[number].port = stream->port;
            return number;
        }
    }
    number = open_session(sessions, stream->port, now);
    map_forget_group(&exporter->domains, number);
    map_forget_group(&exporter->templates, number);
    map_forget_group(&exporter->samplers, number);
    map_forget_group(&exporter->interfaces, number);
    return number;
}

/* Past the limit on domains, this counts a drop and returns NULL. */
static inline struct domain *enter_domain(struct exporter *exporter, struct stream *stream,
                                          int64_t arrival)
{
    stream->session = find_session(exporter, stream, arrival);
    exporter->sessions.of[stream->session].heard = arrival;
    struct key key = domain_key(stream->session, stream->format, stream->domain, stream->agent);
    struct domain *domain = map_enter(&exporter->domains, key, sizeof *domain, arrival);
    if (!domain) {
        drop(exporter, DROP_TOO_MANY_DOMAINS, 1);
        return NULL;
    }
    if (!domain->has_sequence)
        domain->began = arrival;
    int64_t closed = exporter->shared->backlog.closed;
    note_datagram(&domain->playout, arrival, closed, !domain->has_sequence);
    return domain;
}

/* A sequence that starts again means that the clocks did too. Call this before reading records. */
static inline void notice_restart(struct domain *domain, uint32_t sequence)
{
    enum { FRESH = 128 };
    if (sequence < FRESH && (int32_t)(sequence - domain->sequence) < 0) {
        domain->uptime.is_set = domain->calendar.is_set = false;
        domain->booted = 0;
    }
}

#define UNKNOWN_STEP UINT32_MAX

/* `step` is what this datagram adds to the sequence. Some exporters add it before they send. */
static inline void follow_sequence(struct exporter *exporter, struct domain *domain,
                                   uint32_t sequence, uint32_t step, uint32_t early_step)
{
    uint32_t advance = sequence - domain->sequence;
    bool has_skipped = advance > domain->step && advance != early_step;
    if (domain->has_sequence && has_skipped && advance <= INT32_MAX)
        exporter->totals.sequence_gaps++, domain->gaps++;
    exporter->is_resumed |= !domain->has_sequence || has_skipped || advance > INT32_MAX;
    domain->has_sequence = true;
    domain->sequence = sequence;
    domain->step = step;
}

#endif
