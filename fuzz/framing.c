/* Any bytes as a capture. They must give the same records at once as in pieces. */
#include <assert.h>
#include <stddef.h>
#include <stdlib.h>

#include "files/capture.h"

#define ROOM 512

struct reading {
    struct capture capture;
    _Alignas(8) uint8_t memory[ROOM * (ROW_BYTES + HEADER_BYTES)];
    struct batch batch;
    size_t count, offset;
    enum outcome outcome;
};

static void restart(struct reading *reading, bool decap)
{
    memset(&reading->capture, 0, offsetof(struct capture, framing.interfaces));
    reading->capture.decap = decap;
    reading->capture.reads_fields = true;
    reading->batch = batch_in(reading->memory, ROOM, true, 0, ROOM);
    memset(reading->batch.fields, 0, ROOM * sizeof *reading->batch.fields);
    reading->count = reading->offset = 0;
}

/* Shows the reader exactly the bytes that have come, so that ASan sees any step past them. */
static void read_up_to(struct reading *reading, const uint8_t *data, size_t end)
{
    size_t size = end - reading->offset;
    uint8_t *copy = memcpy(calloc(size + HEADER_BYTES, 1), data + reading->offset, size);
    struct input input = {copy, copy + size};
    struct output output = {.batch = reading->batch, .count = reading->count, .latest = NO_TIME};
    reading->outcome = read_records(&reading->capture, &input, &output);
    assert(input.next <= input.end);
    reading->count = output.count;
    reading->offset += input.next - copy;
    free(copy);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct reading whole, pieces;
    bool decap = size & 1;
    restart(&whole, decap);
    read_up_to(&whole, data, size);

    restart(&pieces, decap);
    size_t end = 0;
    do {
        end += 1 + end / 2;
        read_up_to(&pieces, data, end < size ? end : size);
    } while (end < size && pieces.outcome == NEED_MORE);
    assert(whole.outcome == pieces.outcome && whole.offset == pieces.offset);
    assert(whole.count == pieces.count);
    assert(!memcmp(&whole.capture.totals, &pieces.capture.totals, sizeof whole.capture.totals));
    for (size_t i = 0; i < whole.count; i++) {
        struct record record = get_record(&whole.batch, i), other = get_record(&pieces.batch, i);
        assert(!memcmp(&record, &other, sizeof record));
        assert(!memcmp(whole.batch.headers[i], pieces.batch.headers[i], record.captured));
        assert(record.time == NO_TIME || record.time >= 0);
        assert(record.captured >= 20 && record.bytes >= record.captured);
    }

    /* This path copies nothing, so it runs with no slack at all after the input. */
    restart(&pieces, decap);
    struct input input = {data, data + size};
    struct packet packet;
    struct ip_header ip;
    while (read_udp(&pieces.capture, &input, &packet, &ip) == GOT_PACKET)
        assert(packet.frame.data + packet.frame.length <= input.next);
    assert(!memcmp(&whole.capture.totals, &pieces.capture.totals, sizeof whole.capture.totals));
    return 0;
}
