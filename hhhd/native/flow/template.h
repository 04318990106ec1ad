/* Templates of NetFlow v9 (RFC 3954) and IPFIX (RFC 7011), and cutting records up by them. */
#ifndef HHHD_FLOW_TEMPLATE_H
#define HHHD_FLOW_TEMPLATE_H

#include "flow/exporter.h"

#define MAX_FIELDS 512
#define FIRST_TEMPLATE_ID 256
#define VARIABLE_LENGTH 0xffff
#define REVERSE_ENTERPRISE 29305 /* RFC 5103 */
#define MAX_SELECTORS 4          /* in one selection sequence */

/* The fields that matter here. Each DST_, REVERSE_, RESPONDER_, END_, _CODE or _MAX one directly
 * follows its partner, and each count of bytes lies two after that of packets. */
enum field {
    IGNORED,
    SRC_IPV4, DST_IPV4, SRC_IPV6, DST_IPV6, IP_VERSION,
    NAT_SRC_IPV4, NAT_DST_IPV4, NAT_SRC_IPV6, NAT_DST_IPV6, NAT_SRC_PORT, NAT_DST_PORT,
    PROTOCOL, SRC_PORT, DST_PORT, UDP_SRC_PORT, UDP_DST_PORT, TCP_SRC_PORT, TCP_DST_PORT,
    ICMP_TYPE, ICMP_TYPE_CODE, ICMPV6_TYPE, ICMPV6_TYPE_CODE, TCP_FLAGS, REVERSE_TCP_FLAGS,
    FRAGMENT_OFFSET, FRAGMENT_FLAGS,
    FLOW_ID, CLASS_OF_SERVICE, VLAN, MPLS_LABEL, VRF, APPLICATION, /* hashed as one range */
    PACKETS, REVERSE_PACKETS, BYTES, REVERSE_BYTES,
    INITIATOR_PACKETS, RESPONDER_PACKETS, INITIATOR_BYTES, RESPONDER_BYTES,
    TOTAL_PACKETS, REVERSE_TOTAL_PACKETS, TOTAL_BYTES, REVERSE_TOTAL_BYTES,
    OUT_PACKETS, OUT_BYTES, LAYER2_BYTES, FIREWALL_EVENT,
    START_UPTIME, END_UPTIME, START_SECONDS, END_SECONDS, START_MILLISECONDS, END_MILLISECONDS,
    START_NTP, END_NTP, START_DELTA, END_DELTA, REVERSE_START, REVERSE_END,
    DURATION_MILLISECONDS, DURATION_MICROSECONDS, OBSERVED_MILLISECONDS, BOOTED, ACTIVE_TIMEOUT,
    INPUT, OUTPUT, PHYSICAL_INPUT, PHYSICAL_OUTPUT, DIRECTION,
    SAMPLER, LAST_SAMPLER = SAMPLER + MAX_SELECTORS - 1, SEQUENCE, TEMPLATE, DOMAIN_ID,
    SAMPLING_INTERVAL, PACKET_INTERVAL, PACKET_SPACE, TIME_INTERVAL, TIME_SPACE, SAMPLE_SIZE,
    POPULATION, PROBABILITY, HASH_MIN, HASH_MAX, SELECTED_MIN, SELECTED_MAX,
    FRAME_SECTION, FRAME_SIZE, IP_SECTION,
    FIELDS,
};

/* By IANA's numbers, which NetFlow v9 shares. */
static const uint8_t FIELD_OF_ELEMENT[] = {
    [1] = BYTES, [2] = PACKETS, [4] = PROTOCOL, [5] = CLASS_OF_SERVICE, [6] = TCP_FLAGS,
    [7] = SRC_PORT, [8] = SRC_IPV4, [10] = INPUT, [11] = DST_PORT, [12] = DST_IPV4, [14] = OUTPUT,
    [21] = END_UPTIME, [22] = START_UPTIME, [23] = OUT_BYTES, [24] = OUT_PACKETS, [27] = SRC_IPV6,
    [28] = DST_IPV6, [32] = ICMP_TYPE_CODE, [34] = SAMPLING_INTERVAL, [36] = ACTIVE_TIMEOUT,
    [48] = SAMPLER, [50] = SAMPLING_INTERVAL, [58] = VLAN, [60] = IP_VERSION, [61] = DIRECTION,
    [70] = MPLS_LABEL, [85] = TOTAL_BYTES, [86] = TOTAL_PACKETS, [88] = FRAGMENT_OFFSET,
    [95] = APPLICATION, [104] = FRAME_SECTION, [139] = ICMPV6_TYPE_CODE, [145] = TEMPLATE,
    [148] = FLOW_ID, [149] = DOMAIN_ID, [150] = START_SECONDS, [151] = END_SECONDS,
    [152] = START_MILLISECONDS, [153] = END_MILLISECONDS, [154] = START_NTP, [155] = END_NTP,
    [156] = START_NTP, [157] = END_NTP, [158] = START_DELTA, [159] = END_DELTA, [160] = BOOTED,
    [161] = DURATION_MILLISECONDS, [162] = DURATION_MICROSECONDS, [176] = ICMP_TYPE,
    [178] = ICMPV6_TYPE, [180] = UDP_SRC_PORT, [181] = UDP_DST_PORT, [182] = TCP_SRC_PORT,
    [183] = TCP_DST_PORT, [195] = CLASS_OF_SERVICE, [197] = FRAGMENT_FLAGS, [225] = NAT_SRC_IPV4,
    [226] = NAT_DST_IPV4, [227] = NAT_SRC_PORT, [228] = NAT_DST_PORT, [231] = INITIATOR_BYTES,
    [232] = RESPONDER_BYTES, [233] = FIREWALL_EVENT, [234] = VRF, [243] = VLAN,
    [252] = PHYSICAL_INPUT, [253] = PHYSICAL_OUTPUT, [281] = NAT_SRC_IPV6, [282] = NAT_DST_IPV6,
    [298] = INITIATOR_PACKETS, [299] = RESPONDER_PACKETS, [301] = SEQUENCE, [302] = SAMPLER,
    [305] = PACKET_INTERVAL, [306] = PACKET_SPACE, [307] = TIME_INTERVAL, [308] = TIME_SPACE,
    [309] = SAMPLE_SIZE, [310] = POPULATION, [311] = PROBABILITY, [312] = FRAME_SIZE,
    [313] = IP_SECTION, [315] = FRAME_SECTION, [323] = OBSERVED_MILLISECONDS, [329] = HASH_MIN,
    [330] = HASH_MAX, [331] = SELECTED_MIN, [332] = SELECTED_MAX, [352] = LAYER2_BYTES,
};

/* Cisco ASA's numbers for some of those, from before IANA had any. */
#define FIRST_ASA_ELEMENT 40001
static const uint8_t FIELD_OF_ASA_ELEMENT[] = {NAT_SRC_IPV4, NAT_DST_IPV4, NAT_SRC_PORT,
                                               NAT_DST_PORT, FIREWALL_EVENT};

/* Where a field lies in its record. One that is absent has no length. */
struct place {
    uint16_t offset, length;
};

struct step {
    uint16_t length;
    uint8_t field;
    bool is_variable;
};

struct template {
    bool is_options, is_variable;
    uint8_t reverse_as[2]; /* the fields in whose units REVERSE_START and REVERSE_END are */
    uint32_t least;        /* the length of the shortest record, never 0 */
    uint32_t steps;
    struct span wire; /* The template as it arrived is kept, to recognise it and to save it. */
    struct step *step;
    struct place of[FIELDS]; /* with fields of variable length, each record has its own */
};

/* One record, cut up. Every place lies inside it. */
struct fields {
    const uint8_t *record;
    const struct place *of;
};

INLINE bool has(struct fields fields, enum field field) { return fields.of[field].length; }

INLINE struct span span_in(struct fields fields, enum field field)
{
    return (struct span){fields.record + fields.of[field].offset, fields.of[field].length, false};
}

INLINE uint64_t value(struct fields fields, enum field field)
{
    return has(fields, field) ? number_in(span_in(fields, field)) : 0;
}

static inline enum field field_of(struct template *template, uint32_t enterprise, uint32_t element)
{
    enum field field = element < sizeof FIELD_OF_ELEMENT ? FIELD_OF_ELEMENT[element] : IGNORED;
    if (element - FIRST_ASA_ELEMENT < sizeof FIELD_OF_ASA_ELEMENT)
        field = FIELD_OF_ASA_ELEMENT[element - FIRST_ASA_ELEMENT];
    if (enterprise != REVERSE_ENTERPRISE)
        return enterprise ? IGNORED : field;
    if (field >= START_UPTIME && field <= END_DELTA) {
        bool is_end = (field - START_UPTIME) % 2;
        if (!template->reverse_as[is_end])
            template->reverse_as[is_end] = field;
        return REVERSE_START + is_end;
    }
    bool has_reverse = field == PACKETS || field == BYTES || field == TOTAL_PACKETS ||
                       field == TOTAL_BYTES || field == TCP_FLAGS;
    return has_reverse ? field + 1 : IGNORED;
}

/* NetFlow v9 numbers its scopes apart from its fields. */
static inline enum field field_of_scope(uint32_t scope)
{
    enum { INTERFACE_SCOPE = 2, TEMPLATE_SCOPE = 5 };
    return scope == INTERFACE_SCOPE ? INPUT : scope == TEMPLATE_SCOPE ? TEMPLATE : IGNORED;
}

static inline void add_step(struct template *template, enum field field, uint32_t length)
{
    while (field >= SAMPLER && field < LAST_SAMPLER && template->of[field].length)
        field++;
    /* If any other field is repeated, the first counts, since it is the outermost header's. */
    if (template->of[field].length)
        field = IGNORED;
    if (!length)
        return;
    bool is_variable = length == VARIABLE_LENGTH;
    template->of[field] = (struct place){template->least, length};
    template->is_variable |= is_variable;
    template->least += is_variable ? 1 : length;
    struct step *last = template->steps ? &template->step[template->steps - 1] : NULL;
    if (last && !field && !last->field && !last->is_variable && last->length + length < UINT16_MAX)
        last->length += length;
    else
        template->step[template->steps++] = (struct step){length, field, is_variable};
}

enum parsed { TEMPLATE_GOOD, TEMPLATE_BAD, TEMPLATE_WITHDRAWAL, TEMPLATE_CUT };

/* Reads one template from `set`. `id` is set whatever the outcome. */
static inline enum parsed parse_template(struct template *template, uint32_t *id, struct span *set,
                                         enum format format, bool is_options)
{
    enum { ENTERPRISE_BIT = 0x8000 };
    struct span whole = *set;
    *template = (struct template){.is_options = is_options, .step = template->step};
    *id = take16(set);
    uint32_t count = take16(set), scopes = 0;
    bool is_sound = *id >= FIRST_TEMPLATE_ID;
    if (is_options && format == NETFLOW9) { /* two lengths in bytes, in place of two counts */
        uint32_t scope_bytes = count, option_bytes = take16(set);
        is_sound &= scope_bytes % 4 == 0 && option_bytes % 4 == 0;
        scopes = scope_bytes / 4;
        count = scopes + option_bytes / 4;
    } else if (!count && format == IPFIX) {
        return set->cut ? TEMPLATE_CUT : TEMPLATE_WITHDRAWAL;
    } else if (is_options) {
        is_sound &= take16(set) <= count;
    }
    for (uint32_t i = 0; i < count && !set->cut; i++) {
        uint32_t element = take16(set), length = take16(set), enterprise = 0;
        if (format == IPFIX && element & ENTERPRISE_BIT) {
            element &= ~ENTERPRISE_BIT;
            enterprise = take32(set);
        }
        enum field field =
            i < scopes ? field_of_scope(element) : field_of(template, enterprise, element);
        if (i < MAX_FIELDS)
            add_step(template, field, length);
    }
    if (set->cut)
        return TEMPLATE_CUT;
    template->wire = take_span(&whole, whole.left - set->left);
    return is_sound && count <= MAX_FIELDS && template->least ? TEMPLATE_GOOD : TEMPLATE_BAD;
}

static inline void store_template(struct exporter *exporter, struct key key,
                                  const struct template *template, int64_t now)
{
    struct span wire = template->wire;
    struct template *stored = map_get(&exporter->templates, key, now);
    if (stored && stored->is_options == template->is_options && stored->wire.left == wire.left &&
        !memcmp(stored->wire.at, wire.at, wire.left))
        return;
    map_remove(&exporter->templates, key);
    exporter->revision++;
    size_t step_bytes = template->steps * sizeof *template->step;
    stored = map_add(&exporter->templates, key, sizeof *stored + step_bytes + wire.left, now);
    if (!stored) {
        drop(exporter, DROP_TOO_MANY_TEMPLATES, 0);
        return;
    }
    *stored = *template;
    stored->step = memcpy(stored + 1, template->step, step_bytes);
    stored->wire.at = memcpy(stored->step + stored->steps, wire.at, wire.left);
}

static inline void read_templates(struct exporter *exporter, uint32_t session, enum format format,
                                  uint32_t domain, bool is_options, struct span set, int64_t now)
{
    struct step steps[MAX_FIELDS];
    struct template template = {.step = steps};
    /* What is left at the end is padding. */
    while (set.left >= 4 && !(be16(set.at) == 0 && is_all_zero(set))) {
        uint32_t id;
        enum parsed parsed = parse_template(&template, &id, &set, format, is_options);
        struct key key = domain_key(session, format, domain, id);
        if (parsed == TEMPLATE_GOOD) {
            store_template(exporter, key, &template, now);
        } else if (parsed != TEMPLATE_WITHDRAWAL) { /* Over UDP, a withdrawal must be ignored. */
            drop(exporter, DROP_BAD_TEMPLATE, 0);
            if (id < FIRST_TEMPLATE_ID)
                return;
            /* Its records must not be read by the template that it was meant to replace. */
            if (parsed == TEMPLATE_BAD && map_get(&exporter->templates, key, now)) {
                map_remove(&exporter->templates, key);
                exporter->revision++;
            }
        }
    }
}

/* Takes one record off `set`, which is then `cut` if the record was. `places` is for a template
 * with fields of variable length, and starts as a copy of its own. */
INLINE struct fields take_record(const struct template *template, struct place *places,
                                 struct span *set)
{
    enum { LONG_FORM = 255 };
    const uint8_t *record = set->at;
    if (!template->is_variable) {
        take_span(set, template->least);
        return (struct fields){record, template->of};
    }
    const struct step *end = template->step + template->steps;
    for (const struct step *step = template->step; step < end; step++) {
        uint32_t length = step->length;
        if (step->is_variable && (length = take8(set)) == LONG_FORM)
            length = take16(set);
        struct span field = take_span(set, length);
        places[step->field] = (struct place){field.at - record, field.left};
    }
    return (struct fields){record, places};
}

/* What is shorter than a record is padding, and so are up to three zeros in any case. */
INLINE bool has_record(const struct template *template, struct span set)
{
    return set.left >= template->least && (set.left > 3 || !is_all_zero(set));
}

/* Whether a field of variable length runs past the end of the set. */
static inline bool overruns(const struct template *template, struct span set)
{
    struct place unused[FIELDS];
    while (template->is_variable && has_record(template, set))
        take_record(template, unused, &set);
    return set.cut;
}

#endif
