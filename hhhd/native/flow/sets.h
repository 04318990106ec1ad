/* The datagrams of NetFlow v9 and IPFIX: sets of templates, and sets of records. */
#ifndef HHHD_FLOW_SETS_H
#define HHHD_FLOW_SETS_H

#include "flow/templated.h"

#define ORPHAN_LIFETIME MAX_LEARNT_DELAY /* After this, a set's intervals have closed. */

/* A set of records that waits for its template. */
struct orphan {
    struct orphan *next;
    struct message message;
    uint32_t template, length;
    uint8_t set[];
};

static inline void read_options(struct exporter *exporter, const struct message *message,
                                struct fields options)
{
    uint64_t timeout = value(options, ACTIVE_TIMEOUT);
    struct session *session = &exporter->sessions.of[message->session];
    if (timeout <= LONGEST_TIMEOUT / 1000)
        session->timeout = most(session->timeout, timeout * 1000);
    struct sampled_by by = {message->session, message->format, message->domain, 0, 0};
    learn_rate(exporter, by, options, message->arrival);
}

/* Returns how many records there were. */
static inline uint32_t read_records(struct exporter *exporter, struct domain *domain,
                                    const struct message *message, uint32_t id,
                                    const struct template *template, struct span set)
{
    if (overruns(template, set)) { /* Then the earlier lengths cannot be trusted either. */
        drop(exporter, DROP_BAD_RECORD, 1);
        return 0;
    }
    struct place places[FIELDS];
    if (template->is_variable)
        memcpy(places, template->of, sizeof places);
    if (!template->is_options)
        note_flows(&exporter->sessions, message->session, message->arrival);
    exporter->last_query.is_valid = false;
    uint32_t count = 0;
    for (; has_record(template, set); count++) {
        struct fields fields = take_record(template, places, &set);
        if (has(fields, BOOTED))
            domain->booted = from_milliseconds(value(fields, BOOTED));
        if (template->is_options)
            read_options(exporter, message, fields);
        else
            read_flow(exporter, domain, message, id, template, fields);
    }
    return count;
}

static inline const struct template *find_template(struct exporter *exporter,
                                                   const struct message *message, uint32_t id,
                                                   int64_t now)
{
    struct key key = domain_key(message->session, message->format, message->domain, id);
    return get_or_borrow(&exporter->sessions, &exporter->templates, key, now);
}

/* A small set is charged far more than its memory, which bounds the time to search them all. */
INLINE size_t orphan_cost(uint32_t length) { return most(sizeof(struct orphan) + length, 1024); }

static inline void remove_orphan(struct exporter *exporter, struct orphan **link)
{
    struct orphan *orphan = *link;
    if (!(*link = orphan->next))
        exporter->orphans_end = link;
    exporter->orphan_bytes -= orphan_cost(orphan->length);
    exporter->shared->orphan_budget += orphan_cost(orphan->length);
    free(orphan);
}

static inline void abandon_oldest_orphan(struct exporter *exporter)
{
    drop(exporter, DROP_NO_TEMPLATE, 1);
    remove_orphan(exporter, &exporter->orphans);
}

static inline void abandon_orphans(struct exporter *exporter, int64_t now)
{
    while (exporter->orphans && exporter->orphans->message.arrival < now - ORPHAN_LIFETIME)
        abandon_oldest_orphan(exporter);
}

static inline void keep_orphan(struct exporter *exporter, const struct message *message,
                               uint32_t template, struct span set)
{
    size_t size = orphan_cost(set.left), *budget = &exporter->shared->orphan_budget;
    exporter->totals.missing_templates++;
    while (exporter->orphans &&
           (exporter->orphan_bytes + size > MAX_ORPHAN_BYTES || size > *budget))
        abandon_oldest_orphan(exporter);
    struct orphan *orphan = size <= *budget ? malloc(sizeof *orphan + set.left) : NULL;
    if (!orphan) {
        drop(exporter, DROP_NO_TEMPLATE, 1);
        return;
    }
    *orphan = (struct orphan){NULL, *message, template, set.left};
    memcpy(orphan->set, set.at, set.left);
    *exporter->orphans_end = orphan;
    exporter->orphans_end = &orphan->next;
    exporter->orphan_bytes += size;
    *budget -= size;
}

/* Reads the waiting sets of one kind whose templates are now known. */
static inline void adopt_kind(struct exporter *exporter, bool options, int64_t now)
{
    for (struct orphan **link = &exporter->orphans, *orphan; (orphan = *link);) {
        const struct message *message = &orphan->message;
        const struct template *template = find_template(exporter, message, orphan->template, now);
        struct key key = domain_key(message->session, message->format, message->domain, 0);
        struct domain *domain = NULL;
        if (template && template->is_options == options)
            domain = map_get(&exporter->domains, key, now);
        if (domain) {
            struct span set = {orphan->set, orphan->length, false};
            read_records(exporter, domain, message, orphan->template, template, set);
            remove_orphan(exporter, link);
        } else {
            link = &orphan->next;
        }
    }
}

/* Options are read first, because they hold the sampling rates of the flows. */
static inline void adopt_orphans(struct exporter *exporter, int64_t now)
{
    exporter->adopted = now;
    adopt_kind(exporter, true, now);
    adopt_kind(exporter, false, now);
}

/* A session that has been quiet for long enough lends its templates, with no datagram to say so. */
INLINE void adopt_orphans_in_time(struct exporter *exporter, int64_t now)
{
    if (exporter->orphans && exporter->sessions.count > 1 && now - exporter->adopted >= SECOND / 4)
        adopt_orphans(exporter, now);
}

/* Some exporters pad the datagram with zeros. */
INLINE bool has_set(struct span sets) { return sets.left >= 4 && !is_all_zero(sets); }

INLINE struct span take_set(struct span *sets, uint32_t *id)
{
    *id = take16(sets);
    return take_span(sets, take16(sets) - 4); /* a length under 4 wraps, and is cut */
}

/* How many records a datagram held, which is what IPFIX's sequence counts. */
struct record_counts {
    uint32_t flows, options;
    bool is_partial;
};

static inline struct record_counts read_sets(struct exporter *exporter, struct domain *domain,
                                      const struct message *message, struct span sets)
{
    uint32_t template_set = message->format == IPFIX ? 2 : 0, options_set = template_set + 1;
    struct record_counts counts = {0};
    while (has_set(sets)) {
        uint32_t id;
        struct span set = take_set(&sets, &id);
        if (id == template_set || id == options_set) {
            read_templates(exporter, message->session, message->format, message->domain,
                           id == options_set, set, message->arrival);
        } else if (id >= FIRST_TEMPLATE_ID && set.left) {
            const struct template *template =
                find_template(exporter, message, id, message->arrival);
            if (template) {
                uint32_t count = read_records(exporter, domain, message, id, template, set);
                *(template->is_options ? &counts.options : &counts.flows) += count;
            } else {
                keep_orphan(exporter, message, id, set);
                counts.is_partial = true;
            }
        }
    }
    return counts;
}

static inline void read_message(struct exporter *exporter, struct message message,
                                struct stream stream, struct span sets)
{
    struct domain *domain = enter_domain(exporter, &stream, message.arrival);
    if (!domain)
        return;
    uint32_t sequence = stream.sequence;
    message.session = stream.session;
    message.since = domain->playout.since;
    notice_restart(domain, sequence);
    struct record_counts counts = read_sets(exporter, domain, &message, sets);
    uint32_t records = counts.is_partial ? UNKNOWN_STEP : counts.flows + counts.options;
    if (message.format == IPFIX)
        follow_sequence(exporter, domain, sequence, records, counts.flows);
    else
        follow_sequence(exporter, domain, sequence, 1, 1);
}

/* An IPFIX message states its length, so another may follow it. */
static inline bool read_messages(struct exporter *exporter, enum format format, uint32_t port,
                                 struct span datagram, int64_t arrival)
{
    enum { IPFIX_HEADER_BYTES = 16 };
    for (uint32_t version = be16(datagram.at); has_set(datagram);) {
        struct message message = {.format = format, .arrival = arrival};
        bool is_same_version = take16(&datagram) == version;
        uint32_t length = take16(&datagram); /* in v9 a count of records, which few get right */
        message.uptime = format == NETFLOW9 ? take32(&datagram) : 0;
        message.sent = take32(&datagram);
        uint32_t sequence = take32(&datagram);
        message.domain = take32(&datagram);
        length = format == IPFIX ? length - IPFIX_HEADER_BYTES : datagram.left;
        struct span sets = take_span(&datagram, length), trial = sets;
        struct stream stream = {port, format, message.domain, .sequence = sequence};
        for (uint32_t id; has_set(trial);) {
            take_set(&trial, &id);
            stream.has_templates |= id < FIRST_TEMPLATE_ID;
        }
        if (!is_same_version || datagram.cut || trial.cut)
            return false;
        read_message(exporter, message, stream, sets);
    }
    return true;
}

#endif
