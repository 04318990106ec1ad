/* Decodes one exporter's datagrams, whichever format they are in. Nothing here uses Python. */
#ifndef HHHD_FLOW_DECODE_H
#define HHHD_FLOW_DECODE_H

#include "flow/netflow5.h"
#include "flow/sets.h"
#include "flow/sflow.h"

#define MAX_DATAGRAM_BYTES 65535
#define MAX_ARRIVAL (INT64_C(1) << 62) /* the year 2116 */

INLINE int64_t bounded_arrival(int64_t time) { return most(least(time, MAX_ARRIVAL), 0); }

/* The format that a datagram claims, or FORMATS. */
static inline enum format format_of(struct span datagram)
{
    uint32_t version = take16(&datagram), next = take16(&datagram);
    uint32_t sflow_address_type = take32(&datagram);
    if (datagram.cut || datagram.left + 8 > MAX_DATAGRAM_BYTES)
        return FORMATS;
    if (version == 0)
        return next == 5 && sflow_address_type <= 2 ? SFLOW : FORMATS;
    return version == 5 ? NETFLOW5 : version == 9 ? NETFLOW9 : version == 10 ? IPFIX : FORMATS;
}

/* Without a time or a number in its header, a datagram cannot be told from its copy. */
static inline bool is_numbered(struct span datagram, enum format format)
{
    static const uint8_t stamp_bytes[] = {
        [SFLOW] = 8, [NETFLOW5] = 16, [NETFLOW9] = 12, [IPFIX] = 8};
    take32(&datagram);
    if (format == SFLOW) {
        take_address(&datagram);
        take32(&datagram);
    }
    return !is_all_zero(take_span(&datagram, stamp_bytes[format]));
}

/* `exporter` must be zeroed but for its policy. */
static inline void open_exporter(struct exporter *exporter, struct shared *shared)
{
    exporter->shared = shared;
    exporter->domains = (struct map){.limit = MAX_DOMAINS, .budget = &shared->state_budget};
    exporter->templates = (struct map){.limit = MAX_TEMPLATES, .budget = &shared->state_budget};
    exporter->samplers = (struct map){.limit = MAX_SAMPLERS, .budget = &shared->state_budget};
    exporter->interfaces = (struct map){.limit = MAX_INTERFACES, .budget = &shared->state_budget};
    exporter->serial = ++shared->exporters;
    exporter->orphans_end = &exporter->orphans;
}

static inline void close_exporter(struct exporter *exporter)
{
    abandon_orphans(exporter, AFTER_ALL);
    map_free(&exporter->domains);
    map_free(&exporter->templates);
    map_free(&exporter->samplers);
    map_free(&exporter->interfaces);
}

/* A datagram whose parts do not add up is skipped whole: nothing in it can be believed. */
static inline void decode(struct exporter *exporter, uint16_t port, struct span datagram,
                          int64_t arrival)
{
    enum format format = format_of(datagram);
    arrival = bounded_arrival(arrival);
    exporter->totals.datagrams++;
    if (format == FORMATS) {
        drop(exporter, DROP_NOT_FLOW_EXPORT, 1);
        return;
    }
    if (is_numbered(datagram, format) &&
        is_copy(exporter->shared->datagrams, exporter->serial << 16 | port, datagram, arrival)) {
        drop(exporter, DROP_REPEATED, 1);
        return;
    }
    uint64_t revision = exporter->revision;
    exporter->is_resumed = false;
    bool is_sound = format == SFLOW      ? read_sflow(exporter, port, datagram, arrival)
                    : format == NETFLOW5 ? read_netflow5(exporter, port, datagram, arrival)
                                         : read_messages(exporter, format, port, datagram, arrival);
    /* This is done once for the datagram, because thousands of messages fit in one. */
    if (exporter->revision != revision)
        adopt_orphans(exporter, arrival);
    adopt_orphans_in_time(exporter, arrival);
    if (!is_sound) {
        drop(exporter, DROP_BAD_DATAGRAM, 1);
        return;
    }
    int64_t *longest = exporter->is_resumed ? &exporter->longest_break : &exporter->longest_pause;
    if (exporter->formats)
        *longest = most(*longest, arrival - exporter->heard);
    exporter->heard = arrival;
    exporter->formats |= 1 << format;
}

#endif
