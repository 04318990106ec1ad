/* Any bytes as blocks and addresses. Every cell must equal a plain count of its prefix. */
#include <assert.h>

#include "counters/count.h"
#include "counters/sparse.h"
#include "live/index.h"

#define ITEM_BYTES 19
#define MOST_ITEMS 24

static bool is_inside(struct address address, struct address first, uint32_t length)
{
    return !is_before(address, first) && !is_before(last_address(first, length), address);
}

/* Each item is a block, and also a packet somewhere inside that block. */
static void parse_item(const uint8_t *item, struct block *block, struct record *record)
{
    uint32_t version = item[0] & 1 ? 6 : 4, width = version == 4 ? 32 : 128;
    uint32_t length = item[1] % (width + 1), bits = item[2] % (MAX_BLOCK_BITS + 1);
    *record = (struct record){.packets = 1, .bytes = item[0], .version = version};
    memcpy(record->dst, item + 3, width / 8);
    struct address first = address_from(record->dst),
                   host = last_address((struct address){0}, length);
    *block = (struct block){.first = {first.high & ~host.high, first.low & ~host.low},
                            .version = version,
                            .length = length,
                            .bits = length + bits > width ? width - length : bits};
}

static void check_block(const struct table *table, const struct block *block,
                        const struct count *before, const struct sparse *sparse,
                        const struct record *records, size_t count)
{
    uint64_t packets[1 << MAX_BLOCK_BITS] = {0}, bytes[1 << MAX_BLOCK_BITS] = {0};
    if (sparse)
        sum_sparse(sparse, block, 1, &(struct cells){packets, bytes});
    else
        sum_block(table, block, before, packets, bytes);
    for (size_t i = 0; i < count; i++) {
        if (records[i].version != block->version ||
            !is_inside(address_from(records[i].dst), block->first, block->length))
            continue;
        uint32_t cell = 0;
        for (uint32_t bit = block->length; bit < block->length + block->bits; bit++)
            cell = cell << 1 | (records[i].dst[bit / 8] >> (7 - bit % 8) & 1);
        packets[cell] -= 1;
        bytes[cell] -= records[i].bytes;
    }
    for (uint32_t cell = 0; cell < 1u << block->bits; cell++)
        assert(!packets[cell] && !bytes[cell]);
}

/* Live capture's index must lead to the same leaves. */
static void check_index(const struct table *table, const struct record *records, size_t count)
{
    static union {
        struct plan plan;
        char room[PLAN_BYTES(2 * MOST_ITEMS + 2)];
    } memory;
    struct plan *plan = &memory.plan;
    assert(write_table(plan, table->segments, table->count, table->ipv4));
    for (size_t i = 0; i < count; i++) {
        struct packet packet = {.counted = address_from(records[i].dst),
                                .ip.version = records[i].version};
        descend(plan, &packet);
        assert(leaf_of((struct region){plan->segments, table->count}, &packet) ==
               find_leaf(table, records[i].version, packet.counted));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct block blocks[MOST_ITEMS];
    struct record records[MOST_ITEMS];
    size_t count = size / ITEM_BYTES < MOST_ITEMS ? size / ITEM_BYTES : MOST_ITEMS, cells = 0;
    _Alignas(8) uint8_t memory[MOST_ITEMS * ROW_BYTES] = {0};
    struct batch batch = batch_in(memory, MOST_ITEMS, false, 0, count);
    struct sparse sparse = {0};
    for (size_t i = 0; i < count; i++) {
        parse_item(data + i * ITEM_BYTES, &blocks[i], &records[i]);
        put_record(&batch, i, &records[i]);
        add_sparse(&sparse, (struct sparse_record){address_from(records[i].dst),
                                                   {1, records[i].bytes}, records[i].version});
        cells += 1 << blocks[i].bits;
    }
    qsort(blocks, count, sizeof *blocks, compare_blocks);

    struct scope scope;
    struct table table;
    struct segment everything[2] = {{.base = 1}, {.base = 1}};
    assert(load_scope(&scope, false, everything, sizeof everything, 1, NULL, 0));
    assert(allocate_table(&table, 2 * count + 2));
    lay_out(&table, blocks, count);
    assert(table.leaves <= cells + count + 2);

    struct lane *lane = calloc(1, sizeof *lane + (table.leaves + 1) * sizeof *lane->leaves);
    count_rows(&scope, &table, lane, &batch, 0);
    assert(accumulate(lane->leaves, table.leaves).packets == count);
    for (size_t i = 0; i < count; i++) {
        check_block(&table, &blocks[i], lane->leaves, NULL, records, count);
        check_block(&table, &blocks[i], lane->leaves, &sparse, records, count);
    }
    check_index(&table, records, count);
    free(lane);
    free_table(&table);
    free_scope(&scope);
    return 0;
}
