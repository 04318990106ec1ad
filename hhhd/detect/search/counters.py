"""One detector's budget of counters, and where each of them is.

A *pin* is one counter on one prefix. Each target has one, and its traffic is taken off the prefixes
around it. A *probe* is a pin that only measures. A *block* has a counter for each prefix some
levels below its top, so its sums give a sample of every prefix on those levels.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from hhhd.counting import MAX_BLOCK_BITS, Block, Placement
from hhhd.detect.search.evidence import new_evidence
from hhhd.detect.search.trie import node_number
from hhhd.detect.search.tuning import Tuning
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import ROOTS, WIDTH, Prefix

_PIN_SHARE, _SMALL_PIN_SHARE, _FEW_PINS = 3 / 32, 3 / 8, 24
"""Pins get the first share of a budget. A small budget gives them the second, up to a few."""
_CARPET_SHARE, _MOST_CARPETS = 1 / 12, 16
"""This share of the pins, up to a limit, is kept for measuring carpets."""


class Thresholds(Protocol):
    def lowest(self, prefix: Prefix) -> float: ...
    def table(self, top: Prefix, bits: int) -> bytes: ...


class CounterBudget(NamedTuple):
    targets: int
    probes: int
    blocks: int = 0
    block_bits: int = 1

    @classmethod
    def of(cls, settings: DetectorSettings, tuning: Tuning) -> "CounterBudget":
        total = settings.counters
        pins = int(max(_PIN_SHARE * total, min(_SMALL_PIN_SHARE * total, _FEW_PINS)))
        spare = total - pins
        if settings.search == "paper":
            return cls(pins, min(spare, tuning.most_walks))
        bits = min(max((spare // tuning.fewest_blocks).bit_length() - 1, 1), MAX_BLOCK_BITS)
        carpets = min(int(_CARPET_SHARE * pins), _MOST_CARPETS)
        return cls(pins - carpets, carpets, spare >> bits, bits)


@dataclass(slots=True, eq=False)
class Lease:
    """The counters of one block, pin or probe."""

    number: int
    block: Block
    since: float
    """When it was placed, in steps."""
    is_target: bool = False
    counting: bool = False
    """The source has begun to count under it."""


class Counters:
    def __init__(self, settings: DetectorSettings, thresholds: Thresholds, tuning: Tuning) -> None:
        self.tuning = tuning
        self.budget = budget = CounterBudget.of(settings, tuning)
        self.blocks: dict[Prefix, Lease] = {}
        """By their tops, oldest first."""
        self.pins: dict[Prefix, Lease] = {}
        """Those of the targets."""
        self._singles = budget.targets + budget.probes
        self.leases: list[Lease | None] = [None] * (budget.blocks + self._singles)
        self.totals = np.zeros((2, settings.counters), np.uint64)
        """The packets and bytes in each cell of a block, since it was placed."""
        self.before_flood = np.zeros(settings.counters, np.uint64)
        """How much of each total, in the threshold's measure, came before the latest flood."""
        self.meters = np.zeros((len(self.leases), 4), np.uint64)
        """The packets and bytes of each pin, and then the same less the targets inside it."""
        self.usage = np.zeros((budget.blocks, 2))
        """For each block, a number that is above zero while it is busy, and its traffic of late."""
        lowest = min(settings.threshold.value, *map(thresholds.lowest, ROOTS))
        self.evidence = new_evidence(settings, tuning, lowest, self.totals, self.meters, self.usage)
        self.counted: Placement | None = None
        """The placement of the latest sample."""
        self._thresholds = thresholds
        self._free_pins = list(reversed(range(budget.blocks, len(self.leases))))
        self._placed: dict[int, Block] = {}
        self._size = 0
        self._serials = count(1)
        self._unpublished: list[Lease] = []
        self._published: deque[tuple[Placement, list[Lease]]] = deque()

    @cached_property
    def placement(self) -> Placement:
        """It is the same object until a lease changes."""
        placement = Placement(tuple(self._placed.values()), self._size, next(self._serials))
        self._published.append((placement, self._unpublished))
        self._unpublished = []
        return placement

    @property
    def in_use(self) -> int:
        return sum(1 << block.bits for block in self._placed.values())

    def begin(self, counted: Placement) -> list[Lease] | None:
        """Start the leases that a sample taken under `counted` is the first to hold.

        Gives those that were not counting before, or None if the placement was never ours.
        """
        if counted != self.counted and all(counted != each for each, _ in self._published):
            return None
        started: list[Lease] = []
        while self.counted != counted:
            self.counted, leases = self._published.popleft()
            started += [lease for lease in leases if self.leases[lease.number] is lease]
        self.counted = counted
        new = [lease for lease in started if not lease.counting]
        for lease in started:
            prefix, bits, slot = lease.block
            if bits:
                table, lease.counting = self._thresholds.table(prefix, bits), True
                self.evidence.place(lease.number, _aligned(prefix), bits, slot, table)
                self.before_flood[slot : slot + (1 << bits)] = 0
            else:
                self._count_pin(lease, slot, 1)
        return new

    def refresh_thresholds(self) -> None:
        for lease in self.blocks.values():
            if lease.counting:
                self.evidence.set_thresholds(lease.number, self._thresholds.table(*lease.block[:2]))

    def top_of(self, prefix: Prefix) -> Prefix:
        """The top of the block that would hold the halves of `prefix`, or the host that it is."""
        bits = self.budget.block_bits
        return prefix.ancestor((prefix.length - prefix.is_host) // bits * bits)

    def find(self, prefix: Prefix) -> tuple[int, int] | None:
        """The block and the node that test `prefix`, if its halves are being counted too."""
        top = self.top_of(prefix)
        if (lease := self.blocks.get(top)) is None or not lease.counting:
            return None
        return lease.number, node_number(prefix, prefix.length - top.length)

    def cells_of(self, prefix: Prefix) -> slice | None:
        """The cells of a block whose sum is the count of `prefix`, if a block is counting it."""
        for top in self.top_of(prefix), self.top_of(prefix.ancestor(max(prefix.length - 1, 0))):
            if (lease := self.blocks.get(top)) and lease.counting:
                _, bits, slot = lease.block
                first = slot + ((prefix.network - top.network) >> (top.host_bits - bits))
                return slice(first, first + (1 << (top.length + bits - prefix.length)))
        return None

    def place_block(self, top: Prefix, replacing: Lease | None = None) -> Lease:
        """There must be a spare block, or one to replace."""
        number, bits = len(self.blocks), self.budget.block_bits
        if replacing:
            number = self.blocks.pop(replacing.block.prefix).number
            self.evidence.release(number)
        block = Block(top, min(bits, top.host_bits), self._singles + (number << bits))
        self.blocks[top] = lease = self._lease(number, block)
        return lease

    def pin(self, prefix: Prefix, *, is_target: bool) -> Lease:
        """Put a counter on one prefix. The caller keeps to its part of the budget."""
        number = self._free_pins.pop()
        pin = self._lease(number, Block(prefix, 0, number - self.budget.blocks))
        pin.is_target, self.meters[number] = is_target, 0
        if is_target:
            self.pins[prefix] = pin
        if self.blocks and (cells := self.cells_of(prefix)):
            # Until the source has placed the pin, a block counts for it.
            self._count_pin(pin, cells.start, cells.stop - cells.start)
            if is_target and (around := self.blocks.get(self.top_of(prefix))):
                around.since = pin.since
        return pin

    def unpin(self, pin: Lease) -> None:
        if pin.is_target:
            del self.pins[pin.block.prefix]
        self.evidence.release(pin.number)
        self._free_pins.append(pin.number)
        self.leases[pin.number] = None
        del self._placed[pin.number]
        vars(self).pop("placement", None)

    def _count_pin(self, pin: Lease, first: int, cells: int) -> None:
        prefix, pin.counting = pin.block.prefix, True
        lowest = self._thresholds.lowest(prefix)
        self.evidence.pin(pin.number, _aligned(prefix), first, cells, lowest, pin.is_target)

    def _lease(self, number: int, block: Block) -> Lease:
        self.leases[number] = lease = Lease(number, block, self.evidence.clock())
        self._placed[number] = block
        self._unpublished.append(lease)
        self._size = max(self._size, block.slot + (1 << block.bits))
        vars(self).pop("placement", None)
        return lease


def _aligned(prefix: Prefix) -> tuple[int, int, int, int]:
    address = prefix.network << (128 - WIDTH[prefix.version])
    return prefix.version, address >> 64, address & (1 << 64) - 1, prefix.length
