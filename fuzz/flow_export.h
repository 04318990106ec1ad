/* One exporter's life: a byte of settings, and then datagrams, each after a byte that tells how
 * much time has passed and two of port and length. The limits are small, so that inputs run
 * into them. */
#include <assert.h>

#define WHEEL_SLOTS 64
#define CHUNK_RECORDS 2
#define HISTORY_SETS 2
#define HOST_BUCKETS 4
#include "flow/decode.h"

enum { CAPACITY = 24, MAP_LIMIT = 4, STATE_BUDGET = 4096, ORPHAN_BUDGET = 4096, ROOM = 5 };

struct outflow {
    uint64_t packets, bytes;
};

static void close_interval(struct backlog *backlog, int64_t until, struct outflow *outflow)
{
    struct record records[ROOM];
    uint8_t headers[ROOM][HEADER_BYTES];
    struct pieces pieces = {records, headers, ROOM, ROOM};
    while (pieces.count == ROOM) {
        pieces.count = 0;
        release(backlog, until, &pieces);
        for (size_t i = 0; i < pieces.count; i++) {
            assert(records[i].time >= backlog->closed && records[i].time < until);
            assert(records[i].captured >= 20 && headers[i][0] >> 4 == records[i].version);
            outflow->packets += records[i].packets;
            outflow->bytes += records[i].bytes;
        }
    }
    backlog->closed = until;
    assert(earliest(backlog) >= until);
    assert(time_of_quota(backlog, 1000, until + SECOND) > until);
}

/* Each datagram gets an allocation of its own, so that a read past its end is caught. */
static void decode_alone(struct exporter *exporter, uint16_t port, struct span datagram,
                         int64_t now)
{
    uint8_t *copy = memcpy(malloc(datagram.left), datagram.at, datagram.left);
    decode(exporter, port, (struct span){copy, datagram.left, false}, now);
    free(copy);
}

/* `formats` has a bit for each one that this target is about. */
static int fuzz_exporter(const uint8_t *data, size_t size, uint32_t formats)
{
    static uint32_t interfaces[] = {1, 2, 7};
    struct span input = {data, size, false};
    uint32_t settings = take8(&input);
    struct shared shared = {0};
    struct exporter exporter = {.policy = {.override = settings & 1 ? 1000 : 0,
                                           .fallback = 1,
                                           .inputs = {interfaces, settings & 2 ? 3 : 0},
                                           .outputs = {interfaces, settings & 4 ? 2 : 0},
                                           .skip_ingress = settings & 8,
                                           .after_nat = {settings & 2, settings & 16}}};
    if (!open_shared(&shared, CAPACITY, settings & 16))
        abort();
    shared.state_budget = STATE_BUDGET;
    shared.orphan_budget = ORPHAN_BUDGET;
    shared.backlog.per_packet = settings & 32 ? 0.01 : 1;
    shared.shifter = (struct shifter){!(settings & 128), {true, true}, 0.001, .per_byte = 1e-6};
    shared.backlog.origin = settings & 4 ? SECOND : BEFORE_ALL;
    open_exporter(&exporter, &shared);
    exporter.domains.limit = exporter.templates.limit = exporter.samplers.limit = MAP_LIMIT;
    exporter.interfaces.limit = MAP_LIMIT;

    struct outflow outflow = {0};
    int64_t now = settings & 64 ? MAX_ARRIVAL - 86400 * SECOND : 0;
    while (input.left) {
        int64_t step = take8(&input);
        uint32_t word = take16(&input), port = word >> 10, length = word & 0x3ff;
        struct span datagram = take_span(&input, least(length, input.left));
        now = bounded_arrival(now + step * step * step * MILLISECOND);
        enum format format = format_of(datagram);
        if (format == FORMATS || formats >> format & 1)
            decode_alone(&exporter, port, datagram, now);
        adopt_orphans_in_time(&exporter, now);
        abandon_orphans(&exporter, now);
        if (step % 2)
            close_interval(&shared.backlog, now - (settings & 128 ? 0 : 5 * SECOND), &outflow);
    }

    /* All that was admitted comes out, and all that was taken is given back. */
    close_interval(&shared.backlog, AFTER_ALL, &outflow);
    assert(!shared.backlog.count);
    assert(outflow.packets == exporter.totals.ipv4 + exporter.totals.ipv6);
    assert(outflow.bytes == exporter.totals.bytes);
    close_exporter(&exporter);
    close_backlog(&shared.backlog);
    assert(shared.state_budget == STATE_BUDGET && shared.orphan_budget == ORPHAN_BUDGET);
    return 0;
}
