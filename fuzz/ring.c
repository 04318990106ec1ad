/* Any bytes as both blocks of a packet ring, with a flip of the banks between them. */
#include <assert.h>
#include <stdlib.h>

#include "live/ring.h"

enum { DETECTORS = 2, LEAVES = 257, STRIDE = OUTCOMES + DETECTORS * LEAVES };

/* A counter for each /8 of IPv4, and one for all of IPv6. */
static struct segment segments[] = {{.shift = 120, .mask = 255}, {.base = 256}};
static struct weight counts[2 * STRIDE];
static struct sample samples[2 * DETECTORS * SAMPLE_SLOTS];

static struct weight take(const struct banks *banks, size_t first, size_t count)
{
    struct weight sums[LEAVES], total = {0, 0};
    assert(gather(banks, sums, first, count, OUTCOMES));
    for (size_t i = 0; i < count; i++)
        total = (struct weight){total.packets + sums[i].packets, total.bytes + sums[i].bytes};
    return total;
}

/* Each detector has counted just what was found to be IP. */
static void check_idle_bank(const struct banks *banks)
{
    struct weight by_source = take(banks, OUTCOMES, LEAVES);
    struct weight by_destination = take(banks, OUTCOMES + LEAVES, LEAVES);
    struct weight found = take(banks, 0, 2);
    take(banks, 0, OUTCOMES);
    assert(!memcmp(&by_source, &found, sizeof found));
    assert(!memcmp(&by_destination, &found, sizeof found));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint32_t block_size = size / 8 * 8;
    if (block_size < sizeof(struct tpacket_block_desc))
        return 0;
    struct plan plans[2 * DETECTORS];
    for (int i = 0; i < 2 * DETECTORS; i++)
        plans[i] = (struct plan){.leaves = OUTCOMES + i / 2 * LEAVES, .by_source = i < 2,
                                 .table = {{0, 1}, {1, 1}}, .last = {~0ull, ~0ull},
                                 .version = i < 2 ? 4 : 6, .quota = 3};
    struct memory memory = {{plans, 2 * DETECTORS}, {samples, sizeof samples / sizeof *samples},
                            {segments, 2}, {counts, 2 * STRIDE}, STRIDE};
    struct banks banks = {&(struct control){0}, memory, .decap = data[0] & 1};
    struct ring ring = {.memory = malloc(2 * block_size), .block_size = block_size, .blocks = 2};
    memcpy(ring.memory, data, block_size);
    memcpy(ring.memory + block_size, data, block_size);

    int64_t earliest, latest;
    count_block(&ring, &banks);
    flip(&banks, &earliest, &latest);
    banks.flipped_at = 2 * (int64_t)SECOND;
    count_block(&ring, &banks);
    check_idle_bank(&banks);
    flip(&banks, &earliest, &latest);
    check_idle_bank(&banks);
    free(ring.memory);
    return 0;
}
