"""Counts in threads of this process, from TPACKET_V3 rings that the kernel copies headers into."""

import contextlib
import mmap
import os
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hhhd.errors import InputError
from hhhd.ingest.live.filters import REFUSE, attach_filter, build_filter
from hhhd.ingest.live.links import Link
from hhhd.ingest.live.settings import MEBIBYTE, CaptureSettings
from hhhd.ingest.live.sockets import SOL_PACKET, listen, packet_socket, take_drops
from hhhd.ingest.live.tap import Dimensions, Tap, start_thread
from hhhd.native.live import _tap

SNAP, SNAP_WITH_TUNNELS = 256, 512
"""How much of each frame is copied."""
BLOCK_BYTES = 1 << 17

_RX_RING, _VERSION, _OFFLOAD_HEADER, _FANOUT = 5, 10, 15, 18
_TPACKET_V3 = 2
_TAKE_TURNS, _NEW_GROUP = 1, 0x2000
_FRAME_BYTES = 2048  # Version 3 packs its frames, but the kernel still checks this.
_MILLISECOND = 1_000_000


class _RingReader(NamedTuple):
    tap: socket.socket
    ring: _tap.Ring


class RingTap(Tap):
    method = "ring"

    def __init__(self, settings: CaptureSettings, interval: int) -> None:
        super().__init__(settings)
        # An older kernel may take two timeouts to hand a block over, and both must fit in an
        # interval.
        self._block_timeout = min(max(interval // 3 // _MILLISECOND, 1), 8)
        self._links: dict[int, tuple[list[_RingReader], contextlib.ExitStack]] = {}
        self._drops: defaultdict[int, int] = defaultdict(int)

    def count_lanes(self) -> int:
        return self.settings.positions * self.settings.threads

    def open(self, banks: _tap.NativeBanks, sizes: Dimensions) -> None:
        super().open(banks, sizes)
        self._check_memory(len(self.settings.interfaces))

    def _check_memory(self, links: int) -> None:
        """Rings cannot be swapped out, and the kernel would kill other processes to make them."""
        wanted = links * self.settings.threads * self.settings.buffer
        if wanted > os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE // 2:
            raise InputError(
                f"the rings would take {wanted // MEBIBYTE:,} MiB, more than half of this "
                "machine's memory; lower `buffer` or `threads`"
            )

    def attach(self, position: int, link: Link) -> None:
        self._check_memory(len(self._links) + 1)
        settings = self.settings
        snap = SNAP_WITH_TUNNELS if settings.decap else SNAP
        program = build_filter(link, settings.direction, settings.filter, snap)
        lanes = range(position * settings.threads, (position + 1) * settings.threads)
        with contextlib.ExitStack() as undo:
            readers = [undo.enter_context(self._reading(position, lane)) for lane in lanes]
            taps = [reader.tap for reader in readers]
            # Each socket sees every packet until it joins the group, so all refuse until then.
            for tap in taps:
                listen(tap, link, settings.is_promiscuous)
            _share_packets(taps)
            for tap in taps:
                attach_filter(tap, program)
            self._links[position] = readers, undo.pop_all()

    def detach(self, position: int) -> None:
        self._links.pop(position)[1].close()

    def settled(self) -> bool:
        return all(
            reader.ring.settled() for readers, _ in self._links.values() for reader in readers
        )

    def take_drops(self) -> dict[int, int]:
        drops, self._drops = self._drops, defaultdict(int)
        for position, (readers, _) in self._links.items():
            drops[position] += sum(take_drops(reader.tap) for reader in readers)
        return drops

    @contextlib.contextmanager
    def _reading(self, position: int, lane: int) -> Iterator[_RingReader]:
        blocks = self.settings.buffer // BLOCK_BYTES
        size = blocks * BLOCK_BYTES
        shape = BLOCK_BYTES, blocks, _FRAME_BYTES, size // _FRAME_BYTES, self._block_timeout
        with packet_socket() as tap, contextlib.ExitStack() as undo:
            attach_filter(tap, [REFUSE])
            tap.setsockopt(SOL_PACKET, _VERSION, _TPACKET_V3)
            tap.setsockopt(SOL_PACKET, _OFFLOAD_HEADER, 1)
            tap.setsockopt(SOL_PACKET, _RX_RING, struct.pack("5I8x", *shape))
            ring = _tap.Ring(self.banks, mmap.mmap(tap.fileno(), size), BLOCK_BYTES, lane, position)
            stop = os.eventfd(0)
            undo.callback(os.close, stop)
            thread = start_thread(f"ring-{lane}", ring.follow, tap.fileno(), stop)
            try:
                yield _RingReader(tap, ring)
            finally:
                attach_filter(tap, [REFUSE])
                os.eventfd_write(stop, 1)
                thread.join()
                self._drops[position] += take_drops(tap)


def _share_packets(taps: Sequence[socket.socket]) -> None:
    """Deal packets out in turn and not by flow, since a flood is often a single flow."""
    if len(taps) > 1:
        taps[0].setsockopt(SOL_PACKET, _FANOUT, (_TAKE_TURNS | _NEW_GROUP) << 16)
        group = taps[0].getsockopt(SOL_PACKET, _FANOUT) & 0xFFFF
        for tap in taps[1:]:
            tap.setsockopt(SOL_PACKET, _FANOUT, _TAKE_TURNS << 16 | group)
