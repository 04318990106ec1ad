"""The recent rates of the busier prefixes that have counters, for drawing the tree."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.status import Traffic

_SMALLEST_SHARE = 1 / 512
"""A prefix with less of the traffic would take less than a pixel of the picture."""

_Mark = tuple[int, NDArray[np.uint64]]


class Survey:
    """A rate is the difference between the totals now and at an earlier mark."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._placed_at = [0] * counters.budget.blocks
        self._older: _Mark = (0, counters.totals)
        self._newer = self._older

    def placed(self, blocks: list[Lease], time: int) -> None:
        for lease in blocks:
            self._placed_at[lease.number] = time

    def mark(self, time: int) -> None:
        in_use = self._counters.counted.size if self._counters.counted else 0
        self._older, self._newer = self._newer, (time, self._counters.totals[:, :in_use].copy())

    def traffic(self, now: int, total_pps: float) -> list[Traffic]:
        """Where two blocks count a prefix, the rate is taken from the older one."""
        leases = [lease for lease in self._counters.blocks.values() if lease.counting]
        found = {
            rate.prefix: rate
            for lease in reversed(leases)
            for rate in self._rates(lease, now, total_pps * _SMALLEST_SHARE)
        }
        return sorted(found.values())

    def _rates(self, lease: Lease, now: int, least: float) -> Iterator[Traffic]:
        top, bits, slot = lease.block
        (marked, before), placed = self._older, self._placed_at[lease.number]
        cells = slice(slot, slot + (1 << bits))
        counts = self._counters.totals[:, cells]
        if marked > placed:
            counts = counts - before[:, cells]
        rates = counts * (SECOND / max(now - max(marked, placed), 1))
        for level in range(bits, -1, -1):
            for position in (rates[0] > least).nonzero()[0].tolist():
                pps, size = rates[:, position].tolist()
                yield Traffic(top.descendant(level, position), pps, 8 * size)
            rates = rates[:, :-1:2] + rates[:, 1::2]
