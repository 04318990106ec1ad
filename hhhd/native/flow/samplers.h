/* Sampling rates that an exporter states in a record or in its options. */
#ifndef HHHD_FLOW_SAMPLERS_H
#define HHHD_FLOW_SAMPLERS_H

#include "flow/template.h"

/* What a rate applies to. These numbers are saved with the templates. */
enum reach {
    FOR_SAMPLER,
    FOR_INTERFACE,
    FOR_TEMPLATE,
    FOR_DOMAIN,
    FOR_SEQUENCE,
    FIRST_IN_SEQUENCE, /* This and later values hold a sequence's selector ids, plus one. */
};

/* Routers send their options once, under another domain than those of their line cards. So each
 * rate is also filed under this one, for domains that have stated none. */
#define ANY_DOMAIN (UINT64_C(1) << 32)

/* Where a record came from. */
struct sampled_by {
    uint32_t session;
    enum format format;
    uint64_t domain;
    uint32_t template, interface;
};

INLINE struct key sampler_key(const struct sampled_by *by, enum reach reach, uint64_t id)
{
    struct key key = {(uint64_t)by->format << 48 | (uint64_t)reach << 40 | by->domain, id};
    return in_session(key, by->session);
}

static inline double probability_in(struct span field)
{
    union { uint64_t bits; double number; } wide = {number_in(field)};
    union { uint32_t bits; float number; } narrow = {wide.bits};
    return field.left == 4 ? narrow.number : wide.number;
}

INLINE double range_in(struct fields fields, enum field lowest)
{
    return (double)value(fields, lowest + 1) - value(fields, lowest) + 1;
}

/* One packet in how many was sampled, by RFC 5477 or by Cisco's older fields; 0 if not stated. */
INLINE double rate_in(struct fields fields)
{
    double taken;
    if ((taken = value(fields, SAMPLE_SIZE)) && value(fields, POPULATION))
        return value(fields, POPULATION) / taken;
    if ((taken = value(fields, PACKET_INTERVAL)) && has(fields, PACKET_SPACE))
        return 1 + value(fields, PACKET_SPACE) / taken;
    if ((taken = value(fields, TIME_INTERVAL)) && has(fields, TIME_SPACE))
        return 1 + value(fields, TIME_SPACE) / taken;
    if (has(fields, PROBABILITY) && (taken = probability_in(span_in(fields, PROBABILITY))) > 0)
        return 1 / taken;
    if (has(fields, HASH_MAX) && has(fields, SELECTED_MAX) &&
        (taken = range_in(fields, SELECTED_MIN)) > 0)
        return range_in(fields, HASH_MIN) / taken;
    return (taken = value(fields, SAMPLING_INTERVAL)) ? taken : value(fields, PACKET_INTERVAL);
}

static inline void store_rate(struct exporter *exporter, struct key key, double rate, int64_t now)
{
    double *stored = map_enter(&exporter->samplers, key, sizeof *stored, now);
    if (!stored) {
        drop(exporter, DROP_TOO_MANY_SAMPLERS, 0);
        return;
    }
    exporter->revision += *stored != rate;
    *stored = rate;
}

/* Stores a rate under its domain and under ANY_DOMAIN. A template's id holds only in its own. */
static inline void file_rate(struct exporter *exporter, struct sampled_by by, enum reach reach,
                             uint64_t id, double rate, int64_t now)
{
    store_rate(exporter, sampler_key(&by, reach, id), rate, now);
    by.domain = ANY_DOMAIN;
    if (reach != FOR_TEMPLATE)
        store_rate(exporter, sampler_key(&by, reach, id), rate, now);
}

static inline void learn_rate(struct exporter *exporter, struct sampled_by by,
                              struct fields options, int64_t now)
{
    if (value(options, DOMAIN_ID))
        by.domain = (uint32_t)value(options, DOMAIN_ID);
    for (int n = 0; has(options, SEQUENCE) && n < MAX_SELECTORS && has(options, SAMPLER + n); n++)
        if (is_rate(value(options, SAMPLER + n) + 1.0))
            file_rate(exporter, by, FIRST_IN_SEQUENCE + n, value(options, SEQUENCE),
                      value(options, SAMPLER + n) + 1.0, now);
    double rate = rate_in(options);
    if (!is_rate(rate))
        return;
    if (has(options, SAMPLER))
        file_rate(exporter, by, FOR_SAMPLER, value(options, SAMPLER), rate, now);
    else if (has(options, SEQUENCE))
        file_rate(exporter, by, FOR_SEQUENCE, value(options, SEQUENCE), rate, now);
    else if (value(options, INPUT))
        file_rate(exporter, by, FOR_INTERFACE, value(options, INPUT), rate, now);
    else if (value(options, TEMPLATE))
        file_rate(exporter, by, FOR_TEMPLATE, value(options, TEMPLATE), rate, now);
    else
        file_rate(exporter, by, FOR_DOMAIN, 0, rate, now);
}

INLINE double stored_rate(struct map *samplers, const struct sampled_by *by, enum reach reach,
                          uint64_t id, int64_t now)
{
    const double *rate = map_get(samplers, sampler_key(by, reach, id), now);
    return rate ? *rate : 0;
}

/* A packet passes each selector of its sequence in turn (RFC 5476). A filter has no rate. */
static inline double rate_of_sequence(struct map *samplers, const struct sampled_by *by,
                                      uint64_t sequence, int64_t now)
{
    double rate = stored_rate(samplers, by, FOR_SEQUENCE, sequence, now), selector;
    if (rate)
        return rate;
    for (int n = 0; n < MAX_SELECTORS; n++) {
        if (!(selector = stored_rate(samplers, by, FIRST_IN_SEQUENCE + n, sequence, now)))
            break;
        rate = fmax(rate, 1) * fmax(stored_rate(samplers, by, FOR_SAMPLER, selector - 1, now), 1);
    }
    return rate;
}

static inline double rate_under(struct map *samplers, const struct sampled_by *by,
                                struct fields fields, int64_t now)
{
    const uint64_t ids[] = {value(fields, SAMPLER), by->interface, by->template, 0};
    double rate = 0;
    if (has(fields, SEQUENCE))
        rate = rate_of_sequence(samplers, by, value(fields, SEQUENCE), now);
    enum reach reach = has(fields, SAMPLER) ? FOR_SAMPLER : FOR_INTERFACE;
    for (; !rate && reach <= FOR_DOMAIN; reach++)
        rate = stored_rate(samplers, by, reach, ids[reach], now);
    if (rate || has(fields, SAMPLER))
        return rate;
    /* Records often leave their sampler out where there is only one. Of several, the lowest rate
     * gives a count that is at least not too high. */
    struct key any = sampler_key(by, FOR_SAMPLER, 0);
    for (uint32_t at = map_position(samplers, any);
         at < samplers->count && samplers->entries[at].key.high == any.high; at++) {
        double other = *(const double *)samplers->entries[at].value;
        rate = rate ? fmin(rate, other) : other;
    }
    return rate;
}

static inline double rate_from_options(struct exporter *exporter, const struct sampled_by *own,
                                       struct fields fields, int64_t now)
{
    uint32_t asked = 0;
    for (int session = own->session; session >= 0;
         session = next_lender(&exporter->sessions, own->session, &asked, now)) {
        struct sampled_by by = *own;
        by.session = session;
        double rate = rate_under(&exporter->samplers, &by, fields, now);
        by.domain = ANY_DOMAIN;
        if (rate || (rate = rate_under(&exporter->samplers, &by, fields, now))) {
            exporter->sessions.of[session].lent = now;
            return rate;
        }
    }
    return 0;
}

INLINE struct rate find_rate(struct exporter *exporter, const struct sampled_by *by,
                             struct fields fields, int64_t now)
{
    double rate = rate_in(fields);
    if (rate || !exporter->samplers.count)
        return (struct rate){rate, BY_RECORD};
    /* The records of one set mostly have the same sampler and interface. */
    struct rate_query *last = &exporter->last_query;
    uint64_t sampler = value(fields, SAMPLER), sequence = value(fields, SEQUENCE);
    if (!last->is_valid || last->sampler != sampler || last->sequence != sequence ||
        last->interface != by->interface)
        *last = (struct rate_query){true, by->interface, sampler, sequence,
                                    rate_from_options(exporter, by, fields, now)};
    return (struct rate){last->rate, BY_OPTIONS};
}

#endif
