/* Any bytes as both blocks of a packet ring, with a flip of the banks between them. */
#include <assert.h>
#include <stdlib.h>

#include "live/index.h"
#include "live/ring.h"

enum { DETECTORS = 3, LEAVES = 257 };

/* A counter for each /8 of IPv4, and one for all of IPv6. */
static const struct segment segments[] = {{.shift = 120, .mask = 255}, {.base = 256}};
static struct detector detectors[] = {{1, 0, SOURCE}, {2, 1, DESTINATION}, {~0ull, 2, SOURCE}};
static uint64_t plans[2 * DETECTORS][PLAN_BYTES(LEAVES) / 8];
static uint64_t lanes[2 * DETECTORS][LANE_BYTES(LEAVES) / 8];
static struct count outcomes[2 * OUTCOMES];

/* The first detector takes everything, and the second the packets from a port below 256. */
static struct classifier *make_classifier(void)
{
    struct classifier *classifier = calloc(1, sizeof *classifier + 2 * sizeof(page));
    classifier->asked = KNOWN_SRC_PORT;
    for (int known = 0; known <= ALL_KNOWN; known++)
        classifier->decidable[known] = known & KNOWN_SRC_PORT ? 3 : 1;
    for (int byte = 0; byte < 256; byte++)
        classifier->pages[0][byte] = 1, classifier->pages[1][byte] = 3;
    classifier->src_port[0] = 1;
    return classifier;
}

static struct count take(struct lane *lane)
{
    struct count total = {lane->unjudged, 0};
    for (size_t i = 0; i < LEAVES; i++)
        total = (struct count){total.packets + lane->leaves[i].packets,
                               total.bytes + lane->leaves[i].bytes};
    memset(lane, 0, LANE_BYTES(LEAVES));
    return total;
}

/* One detector has counted just what was found to be IP, and the second no more.
 * The focus is on the second, so it has counted the packets that were known to be of that class. */
static void check_idle_bank(const struct banks *banks)
{
    size_t idle = ~current_generation(banks) & 1;
    struct count sums[OUTCOMES] = {0};
    gather_outcomes(banks, sums, OUTCOMES);
    struct count all = take((struct lane *)lanes[idle * DETECTORS]);
    assert(all.packets == sums[0].packets + sums[1].packets);
    assert(all.bytes == sums[0].bytes + sums[1].bytes);
    struct count of_class = take((struct lane *)lanes[idle * DETECTORS + 1]);
    assert(of_class.packets <= all.packets);
    assert(take((struct lane *)lanes[idle * DETECTORS + 2]).bytes == of_class.bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint32_t block_size = size / 8 * 8;
    if (block_size < sizeof(struct tpacket_block_desc))
        return 0;
    for (int i = 0; i < 2 * DETECTORS; i++) {
        struct plan *plan = (struct plan *)plans[i];
        assert(plan->quota || write_table(plan, segments, 2, 1));
        plan->sampled.last = (struct address){~0ull, ~0ull};
        plan->sampled.version = i < 2 ? 4 : 0;
        plan->quota = 3, plan->taken = 0, plan->any_class = i & 1;
    }
    static struct classifier *classifier;
    classifier = classifier ? classifier : make_classifier();
    struct control control = {.unclassed = {0, 2}};
    control.focus[0] = control.focus[1] = (struct focus){2, {.last = {~0ull, ~0ull}}};
    struct memory memory = {.control = &control, .plans = {plans, 2 * DETECTORS},
                            .lanes = {lanes, 2 * DETECTORS}, .outcomes = {outcomes, 2 * OUTCOMES},
                            .detectors = {detectors, DETECTORS}, .classifier = classifier,
                            .pages = 2, .room = LEAVES, .outcome_stride = OUTCOMES};
    struct banks banks = {&control, memory, .decap = data[0] & 1};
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
