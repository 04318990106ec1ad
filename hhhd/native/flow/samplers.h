/* Sampling rates that an exporter tells in a record or in its options. */
#ifndef HHHD_FLOW_SAMPLERS_H
#define HHHD_FLOW_SAMPLERS_H

#include "flow/template.h"

/* What a rate applies to. These numbers are saved with the templates. */
enum reach { FOR_SAMPLER, FOR_INTERFACE, FOR_TEMPLATE, FOR_DOMAIN, REACHES };

/* Routers tell their options once, under another domain than those of their line cards. So each
 * rate is also filed under this one, for domains that have told none. */
#define ANY_DOMAIN (UINT64_C(1) << 32)

INLINE struct key sampler_key(enum format format, uint64_t domain, enum reach reach, uint64_t id)
{
    return (struct key){(uint64_t)format << 48 | (uint64_t)reach << 40 | domain, id};
}

static inline double probability_in(struct span field)
{
    union { uint64_t bits; double number; } wide = {number_in(field)};
    union { uint32_t bits; float number; } narrow = {wide.bits};
    return field.left == 4 ? narrow.number : wide.number;
}

/* One packet in how many was sampled, by RFC 5477 or by Cisco's older fields; 0 if not told. */
static inline double rate_in(const struct fields *fields)
{
    double taken;
    if ((taken = value(fields, SAMPLE_SIZE)) && value(fields, POPULATION))
        return value(fields, POPULATION) / taken;
    if ((taken = value(fields, PACKET_INTERVAL)) && has(fields, PACKET_SPACE))
        return 1 + value(fields, PACKET_SPACE) / taken;
    if ((taken = value(fields, TIME_INTERVAL)) && has(fields, TIME_SPACE))
        return 1 + value(fields, TIME_SPACE) / taken;
    if (has(fields, PROBABILITY) && (taken = probability_in(fields->of[PROBABILITY])) > 0)
        return 1 / taken;
    return (taken = value(fields, SAMPLING_INTERVAL)) ? taken : value(fields, PACKET_INTERVAL);
}

static inline void store_rate(struct exporter *exporter, struct key key, double rate, int64_t now)
{
    double *stored = map_get(&exporter->samplers, key, now);
    if (!stored && !(stored = map_add(&exporter->samplers, key, sizeof *stored, now))) {
        drop(exporter, DROP_TOO_MANY_SAMPLERS, 0);
        return;
    }
    exporter->revision += *stored != rate;
    *stored = rate;
}

static inline void learn_rate(struct exporter *exporter, enum format format, uint32_t domain,
                              const struct fields *options, int64_t now)
{
    double rate = rate_in(options);
    if (!is_rate(rate))
        return;
    enum reach reach = FOR_DOMAIN;
    uint64_t id = 0;
    if (has(options, SAMPLER))
        reach = FOR_SAMPLER, id = value(options, SAMPLER);
    else if ((id = value(options, INPUT)))
        reach = FOR_INTERFACE;
    else if ((id = value(options, TEMPLATE)))
        reach = FOR_TEMPLATE;
    if (value(options, DOMAIN_ID))
        domain = value(options, DOMAIN_ID);
    store_rate(exporter, sampler_key(format, domain, reach, id), rate, now);
    if (reach != FOR_TEMPLATE) /* whose ids mean nothing in another domain */
        store_rate(exporter, sampler_key(format, ANY_DOMAIN, reach, id), rate, now);
}

static inline double rate_under(struct map *samplers, enum format format, uint64_t domain,
                                uint32_t template, const struct fields *fields, uint32_t interface,
                                int64_t now)
{
    const uint64_t ids[REACHES] = {value(fields, SAMPLER), interface, template, 0};
    enum reach narrowest = has(fields, SAMPLER) ? FOR_SAMPLER : FOR_INTERFACE;
    for (enum reach reach = narrowest; reach < REACHES; reach++) {
        const double *rate = map_get(samplers, sampler_key(format, domain, reach, ids[reach]), now);
        if (rate)
            return *rate;
    }
    if (has(fields, SAMPLER))
        return 0;
    /* Records often leave their sampler out where there is only one. */
    struct key any = sampler_key(format, domain, FOR_SAMPLER, 0);
    uint32_t first = map_position(samplers, any);
    if (first == samplers->count || samplers->entries[first].key.high != any.high)
        return 0;
    return *(const double *)samplers->entries[first].value;
}

static inline struct rate find_rate(struct exporter *exporter, enum format format, uint32_t domain,
                                    uint32_t template, const struct fields *fields,
                                    uint32_t interface, int64_t now)
{
    struct map *samplers = &exporter->samplers;
    double rate = rate_in(fields);
    if (rate || !samplers->count)
        return (struct rate){rate, BY_RECORD};
    if (!(rate = rate_under(samplers, format, domain, template, fields, interface, now)))
        rate = rate_under(samplers, format, ANY_DOMAIN, template, fields, interface, now);
    return (struct rate){rate, BY_OPTIONS};
}

#endif
