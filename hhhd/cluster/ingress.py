"""Which sensors count the traffic of a prefix, from their recent counts."""

from collections.abc import Iterable

import numpy as np

from hhhd.cluster.table import FIRST_CELL, TOTALS, Table
from hhhd.counting import MAX_BLOCK_BITS, PACKETS, SECOND, Block, Placement
from hhhd.prefix import Prefix

_HALF_LIFE = SECOND


class Ingress:
    """Each sensor's running sums of one detector's columns, in which the past fades."""

    def __init__(self, counters: int) -> None:
        self._width = FIRST_CELL + counters
        self._sums: dict[str, Table] = {}
        self._ages = np.zeros(self._width)
        """The time that each column's sums are of."""
        self._since_halving = 0
        self._placement = Placement()
        self._blocks: set[Block] = set()
        self._by_prefix: dict[Prefix, list[Block]] | None = None

    def begin(self, placement: Placement, length: int) -> None:
        """Before the counts of an interval are added."""
        if placement is not self._placement:
            had, self._blocks = self._blocks, set(placement.blocks)
            self._placement, self._by_prefix = placement, None
            moved = np.zeros(self._width, bool)
            for _, bits, slot in self._blocks - had:
                moved[FIRST_CELL + slot : FIRST_CELL + slot + (1 << bits)] = True
            stale = np.flatnonzero(moved)
            self._ages[stale] = 0
            for sums in self._sums.values():
                sums[:, stale] = 0
        self._since_halving += length
        if self._since_halving > _HALF_LIFE:
            self._since_halving = length
            self._ages /= 2
            for name, sums in list(self._sums.items()):
                sums >>= np.uint64(1)
                if not sums[PACKETS, TOTALS]:
                    del self._sums[name]
        self._ages += length

    def add(self, sensor: str, counts: Table) -> None:
        if sensor not in self._sums:
            self._sums[sensor] = np.zeros((2, self._width), np.uint64)
        self._sums[sensor][:, : counts.shape[1]] += counts

    def shares(self, prefixes: Iterable[Prefix | None]) -> dict[str, tuple[float, float]]:
        """By sensor, heaviest first: its share of the packets and of the bytes.

        None stands for the whole scope. A prefix that has no counter is left out.
        """
        weights = np.zeros(self._width)
        for prefix in prefixes:
            span = slice(TOTALS, TOTALS + 1) if prefix is None else self._columns(prefix)
            weights[span] = 1 / np.maximum(self._ages[span], 1)
        used = np.flatnonzero(weights)
        rates = np.array([sums[:, used] @ weights[used] for sums in self._sums.values()])
        if not rates.any():
            return {}
        shares = (rates / np.maximum(rates.sum(axis=0), np.finfo(float).tiny)).tolist()
        ranked = sorted(zip(shares, self._sums, strict=True), reverse=True)
        return {name: (packets, size) for (packets, size), name in ranked if packets}

    def _columns(self, prefix: Prefix) -> slice:
        """Those that have counted it for longest."""
        if self._by_prefix is None:
            self._by_prefix = {}
            for block in self._blocks:
                self._by_prefix.setdefault(block.prefix, []).append(block)
        spans = []
        for length in range(max(prefix.length - MAX_BLOCK_BITS, 0), prefix.length + 1):
            for cover, bits, slot in self._by_prefix.get(prefix.ancestor(length), ()):
                if length + bits >= prefix.length:
                    offset = (prefix.network - cover.network) >> (cover.host_bits - bits)
                    start = FIRST_CELL + slot + offset
                    spans.append(slice(start, start + (1 << length + bits - prefix.length)))
        return max(spans, key=lambda span: self._ages[span.start], default=slice(0))
