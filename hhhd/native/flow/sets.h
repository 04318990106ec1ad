/* The datagrams of NetFlow v9 and IPFIX: sets of templates, and sets of records. */
#ifndef HHHD_FLOW_SETS_H
#define HHHD_FLOW_SETS_H

#include "flow/fields.h"

#define ORPHAN_PATIENCE MAX_LEARNT_DELAY /* after this its intervals have closed */

/* A set of records that waits for its template. */
struct orphan {
    struct orphan *next;
    struct message message;
    uint32_t template, length;
    uint8_t set[];
};

/* Returns how many records there were. */
static inline uint32_t read_records(struct exporter *exporter, struct domain *domain,
                                    const struct message *message, uint32_t id,
                                    const struct template *template, struct span set)
{
    if (overruns(template, set)) { /* then the lengths before that one are in doubt too */
        drop(exporter, DROP_BAD_RECORD, 1);
        return 0;
    }
    struct fields fields;
    fields.has = template->has;
    uint32_t count = 0;
    for (; has_record(template, set); count++) {
        take_record(&fields, template, &set);
        if (has(&fields, BOOTED))
            domain->booted = from_milliseconds(value(&fields, BOOTED));
        if (template->is_options)
            learn_rate(exporter, message->format, message->domain, &fields, message->arrival);
        else
            read_flow(exporter, domain, message, id, template, &fields);
    }
    return count;
}

/* Far more than its memory for a small set, which bounds the time to search them all. */
INLINE size_t orphan_cost(uint32_t length) { return most(sizeof(struct orphan) + length, 1024); }

static inline void remove_orphan(struct exporter *exporter, struct orphan **link)
{
    struct orphan *orphan = *link;
    if (!(*link = orphan->next))
        exporter->orphans_end = link;
    exporter->orphan_bytes -= orphan_cost(orphan->length);
    exporter->commons->orphan_budget += orphan_cost(orphan->length);
    free(orphan);
}

static inline void abandon_oldest_orphan(struct exporter *exporter)
{
    drop(exporter, DROP_NO_TEMPLATE, 1);
    remove_orphan(exporter, &exporter->orphans);
}

static inline void abandon_orphans(struct exporter *exporter, int64_t now)
{
    while (exporter->orphans && exporter->orphans->message.arrival < now - ORPHAN_PATIENCE)
        abandon_oldest_orphan(exporter);
}

static inline void keep_orphan(struct exporter *exporter, const struct message *message,
                               uint32_t template, struct span set)
{
    size_t size = orphan_cost(set.left), *budget = &exporter->commons->orphan_budget;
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

/* Reads the waiting sets of one kind whose templates have now arrived. */
static inline void adopt_orphans(struct exporter *exporter, bool options, int64_t now)
{
    for (struct orphan **link = &exporter->orphans, *orphan; (orphan = *link);) {
        const struct message *message = &orphan->message;
        struct key key = domain_key(message->format, message->domain, orphan->template);
        const struct template *template = map_get(&exporter->templates, key, now);
        struct domain *domain = NULL;
        if (template && template->is_options == options)
            domain = map_get(&exporter->domains, (struct key){key.high, 0}, now);
        if (domain) {
            struct span set = {orphan->set, orphan->length, false};
            read_records(exporter, domain, message, orphan->template, template, set);
            remove_orphan(exporter, link);
        } else {
            link = &orphan->next;
        }
    }
}

/* Some exporters pad the datagram with zeros. */
INLINE bool has_set(struct span sets) { return sets.left >= 4 && !is_all_zero(sets); }

INLINE struct span take_set(struct span *sets, uint32_t *id)
{
    *id = take16(sets);
    return take_span(sets, take16(sets) - 4); /* a length under 4 wraps, and is cut */
}

/* How many records a datagram held, which is what IPFIX's sequence counts. */
struct census {
    uint32_t flows, options;
    bool is_partial;
};

static inline struct census read_sets(struct exporter *exporter, struct domain *domain,
                                      const struct message *message, struct span sets)
{
    uint32_t template_set = message->format == IPFIX ? 2 : 0, options_set = template_set + 1;
    struct census census = {0};
    while (has_set(sets)) {
        uint32_t id;
        struct span set = take_set(&sets, &id);
        if (id == template_set || id == options_set) {
            read_templates(exporter, message->format, message->domain, id == options_set, set,
                           message->arrival);
        } else if (id >= FIRST_TEMPLATE_ID && set.left) {
            struct key key = domain_key(message->format, message->domain, id);
            const struct template *template = map_get(&exporter->templates, key, message->arrival);
            if (template) {
                uint32_t count = read_records(exporter, domain, message, id, template, set);
                *(template->is_options ? &census.options : &census.flows) += count;
            } else {
                keep_orphan(exporter, message, id, set);
                census.is_partial = true;
            }
        }
    }
    return census;
}

static inline void read_message(struct exporter *exporter, struct message message,
                                uint32_t sequence, struct span sets)
{
    struct domain *domain =
        enter_domain(exporter, message.format, message.domain, 0, message.arrival);
    if (!domain)
        return;
    message.since = domain->bursts.since;
    notice_restart(domain, sequence);
    struct census census = read_sets(exporter, domain, &message, sets);
    uint32_t records = census.is_partial ? UNKNOWN_STEP : census.flows + census.options;
    if (message.format == IPFIX)
        follow_sequence(exporter, domain, sequence, records, census.flows);
    else
        follow_sequence(exporter, domain, sequence, 1, 1);
}

/* An IPFIX message tells its length, so another may follow it. */
static inline bool read_messages(struct exporter *exporter, enum format format,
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
        for (uint32_t id; has_set(trial);)
            take_set(&trial, &id);
        if (!is_same_version || datagram.cut || trial.cut)
            return false;
        read_message(exporter, message, sequence, sets);
    }
    return true;
}

#endif
