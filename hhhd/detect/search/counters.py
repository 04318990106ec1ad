"""One detector's budget of counters, and where each of them is.

A target holds a *pin*: one counter on its prefix. The rest are lent to walks in *blocks*, whose
sums give a sample of every prefix for several levels. A block stays where it is after use, still
gathering evidence, until it is needed elsewhere.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Protocol

import numpy as np

from hhhd.counting import MAX_BLOCK_BITS, Block, Placement
from hhhd.detect.search.evidence import new_evidence
from hhhd.detect.search.trie import node_number
from hhhd.detect.search.tuning import Tuning
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import ROOTS, WIDTH, Prefix


class Thresholds(Protocol):
    def lowest(self, prefix: Prefix) -> float: ...
    def table(self, top: Prefix, bits: int) -> bytes: ...


@dataclass(slots=True, eq=False)
class Lease:
    number: int
    block: Block
    since: float
    """In steps."""
    counting: bool = False
    """The source has begun to count under it."""


class Counters:
    def __init__(self, settings: DetectorSettings, thresholds: Thresholds, tuning: Tuning) -> None:
        self.tuning = tuning
        budget = settings.counters
        self.most_pins = max(3 * budget // 32, min(3 * budget // 8, 24))
        spare = budget - self.most_pins
        self.bits = min(max((spare // tuning.fewest_blocks).bit_length() - 1, 1), MAX_BLOCK_BITS)
        self.most_blocks = blocks = spare >> self.bits
        self.blocks: dict[Prefix, Lease] = {}
        self.pins: dict[Prefix, Lease] = {}
        self.leases: list[Lease | None] = [None] * (blocks + self.most_pins)
        self.totals = np.zeros((2, budget), np.uint64)
        """Packets and bytes in each cell of a block, since it was placed."""
        self.meters = np.zeros((len(self.leases), 4), np.uint64)
        """Packets and bytes of each pin, then the same less the targets inside it."""
        self._usage = np.zeros((blocks, 2))
        lowest = min(settings.threshold.value, *map(thresholds.lowest, ROOTS))
        self.evidence = new_evidence(
            settings, tuning, lowest, self.totals, self.meters, self._usage
        )
        self._thresholds = thresholds
        self._free_pins = list(reversed(range(blocks, len(self.leases))))
        self._size = 0
        self._serials = count(1)
        self._unpublished: list[Lease] = []
        self._published: deque[tuple[Placement, list[Lease]]] = deque()
        self.counted: Placement | None = None
        """The placement of the latest sample."""
        for root in ROOTS:
            self.lend(root, urgent=False)

    @cached_property
    def placement(self) -> Placement:
        """The same object until a lease changes."""
        blocks = tuple([lease.block for lease in self.leases if lease])
        placement = Placement(blocks, self._size, next(self._serials))
        self._published.append((placement, self._unpublished))
        self._unpublished = []
        return placement

    @property
    def in_use(self) -> int:
        return len(self.pins) + sum(1 << lease.block.bits for lease in self.blocks.values())

    def begin(self, counted: Placement) -> list[Lease] | None:
        """Start the leases that a sample taken under `counted` is the first to hold.

        Gives the new blocks, or None for a placement that was never this detector's.
        """
        if counted != self.counted and all(counted != each for each, _ in self._published):
            return None
        started: list[Lease] = []
        while self.counted != counted:
            self.counted, leases = self._published.popleft()
            started += [lease for lease in leases if self.leases[lease.number] is lease]
        self.counted = counted
        for lease in started:
            (prefix, bits, slot), lease.counting = lease.block, True
            if bits:
                table = self._thresholds.table(prefix, bits)
                self.evidence.place(lease.number, _aligned(prefix), bits, slot, table)
            else:
                self._count_target(lease, slot, 1)
        return [lease for lease in started if lease.block.bits]

    def refresh_thresholds(self) -> None:
        for lease in self.blocks.values():
            if lease.counting:
                self.evidence.set_thresholds(lease.number, self._thresholds.table(*lease.block[:2]))

    def top_of(self, prefix: Prefix) -> Prefix:
        """Where the block begins that holds the halves of `prefix`, or a host itself."""
        return prefix.ancestor((prefix.length - prefix.is_host) // self.bits * self.bits)

    def find(self, prefix: Prefix) -> tuple[int, int] | None:
        """The block and the node that test `prefix`, if its halves are being counted too."""
        top = self.top_of(prefix)
        if (lease := self.blocks.get(top)) is None or not lease.counting:
            return None
        return lease.number, node_number(prefix, prefix.length - top.length)

    def is_busy(self, lease: Lease) -> bool:
        """Whether its heavy traffic, which nothing deeper answers for, may yet hold a target."""
        return not lease.counting or self._usage.item(lease.number, 0) > 0

    def lend(self, top: Prefix, *, urgent: bool, held: Lease | None = None) -> Lease | None:
        """Put a block on `top`. None if it has to wait.

        With no other to be had, a walk takes along the one that it `held`. Otherwise walks could
        fill every block near the root, and none get further.
        """
        clock, number = self.evidence.clock(), len(self.blocks)
        if number == self.most_blocks:
            victim = self._least_needed(clock if urgent else clock - self.tuning.turn) or held
            if victim is None:
                return None
            number = self.blocks.pop(victim.block.prefix).number
            self.evidence.release(number)
        block = Block(top, min(self.bits, top.host_bits), self.most_pins + (number << self.bits))
        self.blocks[top] = lease = self._lease(number, block, clock)
        return lease

    def _least_needed(self, latest: float) -> Lease | None:
        """The lightest block that is idle, or else that has been in place since before `latest`."""
        usage, leases = self._usage.tolist(), list(self.blocks.values())[len(ROOTS) :]
        candidates = [
            (busy > 0, traffic, lease.since, lease.number)
            for lease in leases
            for busy, traffic in [usage[lease.number]]
            if lease.counting and (not busy or lease.since < latest)
        ]
        return self.leases[min(candidates)[-1]] if candidates else None

    def pin(self, prefix: Prefix) -> Lease:
        """Hold a counter on a target. There must be a spare pin."""
        number = self._free_pins.pop()
        block = Block(prefix, 0, number - self.most_blocks)
        self.pins[prefix] = pin = self._lease(number, block, self.evidence.clock())
        self.meters[number] = 0
        if (lease := self.blocks.get(self.top_of(prefix))) is not None and lease.counting:
            # Until the source has placed the pin, the block counts for it.
            top, bits, slot = lease.block
            first = (prefix.network - top.network) >> (top.host_bits - bits)
            self._count_target(pin, slot + first, 1 << (top.length + bits - prefix.length))
            lease.since = pin.since
        return pin

    def unpin(self, prefix: Prefix) -> None:
        number = self.pins.pop(prefix).number
        self.evidence.release(number)
        self._free_pins.append(number)
        self._assign(number, None)

    def _count_target(self, pin: Lease, first: int, cells: int) -> None:
        prefix, pin.counting = pin.block.prefix, True
        self.evidence.pin(
            pin.number, _aligned(prefix), first, cells, self._thresholds.lowest(prefix)
        )

    def _lease(self, number: int, block: Block, clock: float) -> Lease:
        self._assign(number, lease := Lease(number, block, clock))
        self._unpublished.append(lease)
        self._size = max(self._size, block.slot + (1 << block.bits))
        return lease

    def _assign(self, number: int, lease: Lease | None) -> None:
        self.leases[number] = lease
        vars(self).pop("placement", None)


def _aligned(prefix: Prefix) -> tuple[int, int, int, int]:
    address = prefix.network << (128 - WIDTH[prefix.version])
    return prefix.version, address >> 64, address & (1 << 64) - 1, prefix.length
