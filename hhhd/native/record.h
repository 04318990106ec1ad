/* What every source reduces its traffic to. records.py has the same layouts for numpy.
 *
 * A batch keeps each field in a column of its own, so that a reader writes, and a detector reads,
 * only the few bytes of a packet that it needs.
 */
#ifndef HHHD_RECORD_H
#define HHHD_RECORD_H

#include "packet/fields.h"

#define NO_TIME INT64_MIN /* the stamp of a packet that was captured without one */

struct record {
    int64_t time;    /* nanoseconds */
    uint8_t src[16]; /* in network order; IPv4 fills the first four bytes and the rest are zero */
    uint8_t dst[16];
    uint64_t packets; /* how many packets it stands for */
    uint64_t bytes;   /* the on-the-wire length of them all */
    uint8_t version;  /* 4 or 6 */
    uint8_t captured; /* how many bytes of its header were kept beside it */
    uint8_t synthetic; /* that header was rebuilt from a flow record */
    uint8_t unused;
    struct packet_fields fields;
};

_Static_assert(sizeof(struct record) == 72, "as records.py has it");

#define ROW_BYTES 87 /* in all the columns but the headers' */

struct batch {
    int64_t *times;
    uint64_t *packets, *bytes;
    uint64_t *offsets; /* of the headers in `file` */
    uint8_t (*ipv6[2])[16]; /* by `enum side`; a row has either these or the next */
    uint8_t (*ipv4[2])[4];
    struct packet_fields *fields;
    uint8_t *versions, *captured, *synthetic;
    uint8_t (*headers)[HEADER_BYTES]; /* or NULL */
    int file; /* Unless -1, headers are read from this file, since few are ever looked at. */
    uint64_t count;
};

/* Returns rows `start` to `stop` of memory whose columns have `capacity` rows, a multiple of 8. */
static inline struct batch batch_in(uint8_t *memory, size_t capacity, bool has_headers,
                                    size_t start, size_t stop)
{
    struct batch batch = {.file = -1, .count = stop - start};
#define COLUMN(name)                                                                               \
    (batch.name = (void *)memory, batch.name += start, memory += capacity * sizeof *batch.name)
    COLUMN(times), COLUMN(packets), COLUMN(bytes), COLUMN(offsets);
    COLUMN(ipv6[DESTINATION]), COLUMN(ipv6[SOURCE]);
    COLUMN(ipv4[DESTINATION]), COLUMN(ipv4[SOURCE]);
    COLUMN(fields), COLUMN(versions), COLUMN(captured), COLUMN(synthetic);
    if (has_headers)
        COLUMN(headers);
#undef COLUMN
    return batch;
}

INLINE void get_address(const struct batch *batch, size_t row, enum side side, uint8_t to[16])
{
    memset(to, 0, 16);
    if (batch->versions[row] == 4)
        memcpy(to, batch->ipv4[side][row], 4);
    else
        memcpy(to, batch->ipv6[side][row], 16);
}

INLINE void put_address(const struct batch *batch, size_t row, enum side side, const uint8_t *from)
{
    if (batch->versions[row] == 4)
        memcpy(batch->ipv4[side][row], from, 4);
    else
        memcpy(batch->ipv6[side][row], from, 16);
}

INLINE struct record get_record(const struct batch *batch, size_t row)
{
    struct record record = {
        .time = batch->times[row],
        .packets = batch->packets[row],
        .bytes = batch->bytes[row],
        .version = batch->versions[row],
        .captured = batch->captured[row],
        .synthetic = batch->synthetic[row],
        .fields = batch->fields[row],
    };
    get_address(batch, row, SOURCE, record.src);
    get_address(batch, row, DESTINATION, record.dst);
    return record;
}

INLINE void put_record(const struct batch *batch, size_t row, const struct record *record)
{
    batch->times[row] = record->time;
    batch->packets[row] = record->packets;
    batch->bytes[row] = record->bytes;
    batch->versions[row] = record->version;
    batch->captured[row] = record->captured;
    batch->synthetic[row] = record->synthetic;
    batch->fields[row] = record->fields;
    put_address(batch, row, SOURCE, record->src);
    put_address(batch, row, DESTINATION, record->dst);
}

/* The target may lie past an array, which is harmless to the processor but not to a C pointer. */
#define PREFETCH(from, distance) __builtin_prefetch((const void *)((uintptr_t)(from) + (distance)))

#endif
