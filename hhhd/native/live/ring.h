/* Follows a TPACKET_V3 ring, as the kernel's Documentation/networking/packet_mmap.rst has it.
 *
 * A block is handed over some time after its packets came, so after a flip a ring goes on counting
 * into the old bank until it meets the first packet stamped later than the flip.
 */
#ifndef HHHD_RING_H
#define HHHD_RING_H

#include <linux/if_packet.h>
#include <linux/virtio_net.h>

#include "live/banks.h"

struct ring {
    uint8_t *memory;
    uint32_t block_size, blocks, next;
    uint32_t lane, interface;
    uint64_t generation; /* of the bank that it counts into */
    uint32_t backlog;    /* after a flip, how many more blocks may hold packets from before it */
};

INLINE struct tpacket_hdr_v1 *block_ahead(const struct ring *ring, uint32_t distance)
{
    size_t number = (ring->next + distance) % ring->blocks;
    return &((struct tpacket_block_desc *)(ring->memory + number * ring->block_size))->hdr.bh1;
}

INLINE bool is_handed_over(const struct tpacket_hdr_v1 *block)
{
    return __atomic_load_n(&block->block_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER;
}

/* The kernel counts a block's packets as it adds them, and count_block() clears that count. */
INLINE bool is_drained(const struct ring *ring)
{
    return !__atomic_load_n(&block_ahead(ring, 0)->num_pkts, __ATOMIC_ACQUIRE);
}

INLINE void catch_up(struct ring *ring, uint64_t generation)
{
    __atomic_store_n(&ring->generation, generation, __ATOMIC_RELEASE);
    ring->backlog = 0;
}

/* If it cannot describe a packet's offload, the kernel counts a drop and abandons the slot. */
INLINE bool is_filled(const struct tpacket3_hdr *header, uint64_t room)
{
    return header->tp_status & TP_STATUS_USER &&
           header->tp_mac >= TPACKET3_HDRLEN + sizeof(struct virtio_net_hdr) &&
           (uint64_t)header->tp_mac + header->tp_snaplen <= room;
}

INLINE void count_ring_packet(const struct ring *ring, const struct banks *banks,
                              const struct tpacket3_hdr *header, int64_t time)
{
    const uint8_t *start = (const uint8_t *)header, *data = start + header->tp_mac;
    const struct sockaddr_ll *link = (const void *)(start + TPACKET_ALIGN(sizeof *header));
    struct virtio_net_hdr offload;
    memcpy(&offload, data - sizeof offload, sizeof offload);
    struct arrival arrival = {
        .layer = hardware_layer(link->sll_hatype),
        .length = header->tp_len,
        .tag = header->tp_status & TP_STATUS_VLAN_VALID ? VLAN_TAG_BYTES : 0,
        .segment_size = offload.gso_size,
        .interface = ring->interface,
    };
    struct stamped frame = {{data, header->tp_snaplen}, time};
    count_frame(banks, ring->lane, ring->generation, &frame, &arrival);
}

/* Counts the next block and gives it back, or returns false if the kernel still has it. */
static inline bool count_block(struct ring *ring, const struct banks *banks)
{
    struct tpacket_hdr_v1 *block = block_ahead(ring, 0);
    if (!is_handed_over(block))
        return false;
    uint64_t generation = current_generation(banks);
    /* Stamps follow the wall clock. If that steps back, the interval still ends with the
     * backlog. */
    if (generation != ring->generation && !ring->backlog)
        while (++ring->backlog < ring->blocks &&
               is_handed_over(block_ahead(ring, ring->backlog - 1)))
            continue;

    const uint8_t *start = ring->memory + (size_t)ring->next * ring->block_size;
    uint64_t offset = block->offset_to_first_pkt;
    for (uint32_t left = block->num_pkts; left; left--) {
        if (offset % 8 || offset + TPACKET3_HDRLEN > ring->block_size)
            break;
        const struct tpacket3_hdr *header = (const void *)(start + offset);
        if (is_filled(header, ring->block_size - offset)) {
            int64_t time = (int64_t)header->tp_sec * SECOND + header->tp_nsec;
            if (ring->backlog && time >= banks->flipped_at)
                catch_up(ring, generation);
            count_ring_packet(ring, banks, header, time);
        }
        offset += header->tp_next_offset ? header->tp_next_offset : ring->block_size;
    }
    block->num_pkts = 0;
    __atomic_store_n(&block->block_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    ring->next = (ring->next + 1) % ring->blocks;
    if (ring->backlog && !--ring->backlog)
        catch_up(ring, generation);
    return true;
}

#endif
