/* Holds a packet's fields against up to 64 terms at once. classifier.py makes the tables.
 *
 * Each value of each field has a word with a bit for every term that accepts it. The terms that a
 * packet meets are the AND of its fields' words, so the cost does not depend on the terms.
 */
#ifndef HHHD_CLASSIFY_H
#define HHHD_CLASSIFY_H

#include "packet/fields.h"
#include "region.h"

#define ALL_KNOWN 127

typedef uint64_t page[256];

struct classifier {
    uint64_t asked;                    /* the `enum known` of each field that some term reads */
    uint64_t decidable[ALL_KNOWN + 1]; /* by the fields known: the terms that need no others */
    uint64_t fragment[4];
    page protocol, tcp_flags, icmp_type;
    uint16_t src_port[256], dst_port[256], length[256]; /* by the high byte: the low byte's page */
    page pages[];
};

struct terms {
    uint64_t met;
    uint64_t possible; /* those, and the ones that only a missing field could rule out */
};

INLINE uint64_t accepting(struct region pages, const uint16_t *page_of, uint16_t value)
{
    page *found = ITEM(page, pages, page_of[value >> 8]);
    return found ? (*found)[value & 255] : 0;
}

/* Returns all ones for a field that is not known. Protocols mix at random, so it does not
 * branch. */
INLINE uint64_t unless_known(const struct packet_fields *fields, enum known field)
{
    uint64_t is_known = fields->known / field & 1;
    OPAQUE(is_known);
    return is_known - 1;
}

INLINE void classify(const struct classifier *classifier, uint64_t page_count,
                     const struct packet_fields *fields, struct terms *terms)
{
    struct region pages = {(void *)classifier->pages, page_count};
    uint64_t asked = classifier->asked, possible = classifier->decidable[ALL_KNOWN];
#define NARROW(field, accepted)                                                                    \
    if (asked & field)                                                                             \
    possible &= (accepted) | unless_known(fields, field)
    NARROW(KNOWN_PROTOCOL, classifier->protocol[fields->protocol]);
    NARROW(KNOWN_FRAGMENT, classifier->fragment[fields->fragment & 3]);
    NARROW(KNOWN_TCP_FLAGS, classifier->tcp_flags[fields->tcp_flags]);
    NARROW(KNOWN_ICMP_TYPE, classifier->icmp_type[fields->icmp_type]);
    THROUGH_MEMORY(possible, terms->possible);
    NARROW(KNOWN_SRC_PORT, accepting(pages, classifier->src_port, fields->src_port));
    NARROW(KNOWN_DST_PORT, accepting(pages, classifier->dst_port, fields->dst_port));
    NARROW(KNOWN_LENGTH, accepting(pages, classifier->length, fields->length));
#undef NARROW
    *terms = (struct terms){possible & classifier->decidable[fields->known & ALL_KNOWN], possible};
}

#endif
