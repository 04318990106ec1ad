"""Decides which cells a sensor may add together, so that its reports do not grow with traffic.

The search tests a prefix only while its traffic since some moment is over the threshold. For any
other prefix it needs just the sum. So the detector cuts each block into *spans* of cells, finely
only where there is much traffic, and a sensor reports one count for each span.

A *cut* has a bit for each cell, which is set where a span begins. So each prefix of a block has one
bit that splits it: the bit of the cell with which its upper half begins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from hhhd.cluster.cells import Cells, Layout, Numbers
from hhhd.cluster.wire import WireError, decompress
from hhhd.counting import BYTES, PACKETS, SECOND, Counts, Placement
from hhhd.detect.settings import DetectorSettings, Threshold, thresholds_of

_MARGIN = 1 / 2
"""A prefix is split once it has this part of the threshold, so that few become heavy unsplit."""
_LARGEST_SHARE = 1 / 32
"""It is also split once it has this share of the traffic, so that the page can show it."""
_HOLD = 80
"""A prefix then stays split for this many intervals."""
_REVIEW = 10
"""A new cut is sent after this many intervals, unless one is needed sooner."""
_ROUNDING = 1 - 1e-9
"""The search computes the same allowance in another order, and so may round it differently."""
_NEVER = np.iinfo(np.int64).max
_GOLDEN_RATIO = 0x9E3779B9
"""The ratio's fractional part, in 32 bits. No other number's multiples spread as evenly."""


def floor_of(detector: DetectorSettings) -> Threshold:
    """Return the lowest threshold by which the detector searches or learns."""
    value, unit = thresholds_of([detector])[0]
    return Threshold(value / (detector.baseline.factor if detector.baseline else 1), unit)


class Spans:
    """A cut, as a sensor applies it."""

    def __init__(self, layout: Layout, cut: bytes) -> None:
        """Raises WireError."""
        size = -(-layout.width // 8)
        bits = np.frombuffer(decompress(cut, size), np.uint8)
        if len(bits) != size:
            raise WireError("its cut does not fit the detectors' counters")
        self._numbers = np.unpackbits(bits).cumsum(dtype=np.int32)

    def abridge(self, cells: Cells, index: int) -> Cells:
        """Put each span's sum in the cell of one of its packets.

        That packet is picked anew for each interval, so over time every cell still gets its share.
        """
        (firsts,) = np.diff(self._numbers[cells.positions], prepend=-1).nonzero()
        lasts = np.append(firsts, len(cells.positions))[1:] - 1
        packets, size = (np.add.reduceat(row, firsts) for row in (cells.packets, cells.bytes))
        up_to = cells.packets.cumsum()
        ranks = up_to[lasts] - packets * (index * _GOLDEN_RATIO % 2**32 / 2**32)
        picked = up_to.searchsorted(ranks).clip(firsts, lasts)
        return Cells(cells.positions[picked], packets, size)


class _BitLayout(NamedTuple):
    """What the bits of one placement stand for."""

    placement: Placement
    slots: NDArray[np.intp]
    """The first cell of each block."""
    halves: NDArray[np.intp]
    """For each bit, how many cells are in a half of its prefix. It is zero if it has no prefix."""

    @classmethod
    def of(cls, placement: Placement) -> "_BitLayout":
        offsets = np.zeros(placement.size, np.intp)
        for _, bits, slot in placement.blocks:
            if bits:
                offsets[slot : slot + (1 << bits)] = np.arange(1 << bits)
        slots = np.array([block.slot for block in placement.blocks], np.intp)
        return cls(placement, slots, offsets & -offsets)

    def amounts(self, cells: Numbers) -> NDArray[np.float64]:
        """For each bit, the count of its prefix."""
        before, middles = np.append(0.0, cells).cumsum(), np.arange(len(cells))
        amounts: NDArray[np.float64] = before[middles + self.halves] - before[middles - self.halves]
        return amounts


class CutChooser:
    """Chooses the cuts, at the detector. A cut has the number of the plan that carries it."""

    def __init__(self, layout: Layout, floors: Sequence[Threshold], length: int) -> None:
        self.is_due = False
        """Whether it is time for a new cut."""
        self._layout, self._floors, self._seconds = layout, floors, length / SECOND
        self._clock = self._latest_plan = 0
        self._surplus = np.zeros(layout.width)
        """Each prefix's traffic beyond its threshold. While this is zero, no test of it is
        running."""
        self._split_until = np.full(layout.width, _REVIEW)
        self._split_since = np.zeros(layout.width, np.int64)
        """For each bit, the first plan since which every cut has had it."""
        self._shapes = [_BitLayout.of(Placement()) for _ in floors]

    def place(self, old: Sequence[Placement], new: Sequence[Placement], lead: int) -> None:
        """Split each new block fully until it has counts, which begin `lead` intervals from now."""
        moved = self._layout.moved(old, new)
        self._surplus[moved], self._split_until[moved] = 0, self._clock + lead + _REVIEW
        self.is_due |= self._lacks(moved, self._latest_plan)

    def accept(self, counts: Sequence[Counts], plan: int | None) -> bool:
        """Learn from a sum. Return False if it may be wrong about a prefix that will be tested.

        `plan` is the oldest plan by whose cut any of the sum's reports was abridged.
        """
        surplus = self._surplus.copy()
        needed, notable = np.zeros((2, self._layout.width), bool)
        for detector, (start, each) in enumerate(zip(self._layout.starts, counts, strict=True)):
            if self._shapes[detector].placement is not each.placement:
                self._shapes[detector] = _BitLayout.of(each.placement)
            shape, own = self._shapes[detector], slice(start, start + each.placement.size)
            measure, allowed = self._allowance(self._floors[detector], each)
            amounts = shape.amounts(each.cells[measure])
            surplus[own] = np.maximum(surplus[own] + amounts - _ROUNDING * allowed, 0)
            needed[own] = surplus[own] > 0
            needed[start + shape.slots] = True
            total = each.bytes if measure == BYTES else each.packets
            notable[own] = amounts > min(_MARGIN * allowed, _LARGEST_SHARE * total)
        if plan is not None and self._lacks(needed, plan):
            return False
        self._surplus, self._clock = surplus, self._clock + 1
        self._split_until[needed | notable] = self._clock + _HOLD
        self.is_due |= self._clock % _REVIEW == 0 or self._lacks(needed, self._latest_plan)
        return True

    def cut(self, plan: int) -> bytes:
        """Return the next cut, packed for the plan of that number."""
        self._latest_plan, self.is_due = plan, False
        is_split = self._split_until > self._clock
        self._split_since = np.where(is_split, np.minimum(self._split_since, plan), _NEVER)
        return zstandard.compress(np.packbits(is_split).tobytes())

    def _lacks(self, bits: NDArray[np.bool_], plan: int) -> bool:
        return bool((bits & (self._split_since > plan)).any())

    def _allowance(self, floor: Threshold, counts: Counts) -> tuple[int, float]:
        if floor.unit == "bps":
            return BYTES, floor.value * self._seconds / 8
        return PACKETS, floor.value * (counts.packets if floor.unit == "share" else self._seconds)
