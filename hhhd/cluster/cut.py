"""Which cells a sensor may add together, so that its reports do not grow with its traffic.

The search tests a prefix only while its traffic since some moment is over the threshold. Of any
other it needs just the sum. So the detector cuts each block into *spans* of cells, finely only
where there is traffic to speak of, and a sensor reports one count for each span.

A cut is a bit for each cell, set where a span begins. Each prefix of a block has its own bit: that
of the cell with which its upper half begins.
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
"""A prefix is split from this much of the threshold on, so that few become heavy unsplit."""
_LARGEST_SHARE = 1 / 32
"""And from this much of the traffic, for the page's picture under a high threshold."""
_HOLD = 80
"""Intervals for which it then stays split."""
_REVIEW = 10
"""Intervals from one cut to the next, unless one is needed sooner."""
_ROUNDING = 1 - 1e-9
"""The search works out the same allowance in another order."""
_NEVER = np.iinfo(np.int64).max
_GOLDEN_RATIO = 0x9E3779B9
"""Its fractional part, in 32 bits. No other number's multiples spread as evenly."""


def floor_of(detector: DetectorSettings) -> Threshold:
    """The lowest threshold by which it searches or learns."""
    value, unit = thresholds_of([detector])[0]
    return Threshold(value / (detector.baseline.factor if detector.baseline else 1), unit)


class Spans:
    """A sensor's side."""

    def __init__(self, layout: Layout, cut: bytes) -> None:
        """Raises WireError."""
        size = -(-layout.width // 8)
        bits = np.frombuffer(decompress(cut, size), np.uint8)
        if len(bits) != size:
            raise WireError("its cut does not fit the detectors' counters")
        self._numbers = np.unpackbits(bits).cumsum(dtype=np.int32)

    def abridge(self, cells: Cells, index: int) -> Cells:
        """Each span's sum, in the cell of one of its packets. That one is picked anew for each
        interval, so over time every cell still gets its share."""
        (firsts,) = np.diff(self._numbers[cells.positions], prepend=-1).nonzero()
        lasts = np.append(firsts, len(cells.positions))[1:] - 1
        packets, size = (np.add.reduceat(row, firsts) for row in (cells.packets, cells.bytes))
        up_to = cells.packets.cumsum()
        ranks = up_to[lasts] - packets * (index * _GOLDEN_RATIO % 2**32 / 2**32)
        picked = up_to.searchsorted(ranks).clip(firsts, lasts)
        return Cells(cells.positions[picked], packets, size)


class _BitMap(NamedTuple):
    """What the bits of one placement stand for."""

    placement: Placement
    slots: NDArray[np.intp]
    """Where its blocks begin."""
    halves: NDArray[np.intp]
    """For each bit, the cells in a half of its prefix. Zero if it has none."""

    @classmethod
    def of(cls, placement: Placement) -> "_BitMap":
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
    """The detector's side. Cuts are numbered by the plans that carry them."""

    def __init__(self, layout: Layout, floors: Sequence[Threshold], length: int) -> None:
        self.is_due = False
        """Whether it is time for a new cut."""
        self._layout, self._floors, self._seconds = layout, floors, length / SECOND
        self._clock = self._latest_plan = 0
        self._surplus = np.zeros(layout.width)
        """Never less than that of the search's test of the prefix, which ends with it."""
        self._split_until = np.full(layout.width, _REVIEW)
        self._split_since = np.zeros(layout.width, np.int64)
        """The plan from which on every cut has had the bit."""
        self._shapes = [_BitMap.of(Placement()) for _ in floors]

    def place(self, old: Sequence[Placement], new: Sequence[Placement], lead: int) -> None:
        """A new block, whose counts begin `lead` intervals on, is split until some are known."""
        moved = self._layout.moved(old, new)
        self._surplus[moved], self._split_until[moved] = 0, self._clock + lead + _REVIEW
        self.is_due |= self._lacks(moved, self._latest_plan)

    def accept(self, counts: Sequence[Counts], plan: int | None) -> bool:
        """Learn from a sum, unless it may be wrong about a prefix that the search will test.

        `plan` is the oldest by which any of its reports was abridged.
        """
        surplus = self._surplus.copy()
        needed, notable = np.zeros((2, self._layout.width), bool)
        for detector, (start, each) in enumerate(zip(self._layout.starts, counts, strict=True)):
            if self._shapes[detector].placement is not each.placement:
                self._shapes[detector] = _BitMap.of(each.placement)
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
        """The next cut, packed for the plan of that number."""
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
