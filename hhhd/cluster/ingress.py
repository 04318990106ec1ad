"""Which sensors count the traffic of a prefix, from their recent counts."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hhhd.cluster.cells import Cells, Layout, Numbers
from hhhd.counting import MAX_BLOCK_BITS, SECOND, Block, Placement
from hhhd.prefix import Prefix

Shares = dict[str, tuple[float, float]]
"""Each sensor's share of the packets and of the bytes, heaviest first."""

_EVERY = SECOND // 10
"""To look at one interval in this much time is enough to tell the shares."""
_HALF_LIFE = 10
"""The sums are halved after this many such intervals."""


def shares_of(amounts: Mapping[str, Sequence[float]]) -> Shares:
    """Turn each sensor's packets and bytes into its shares."""
    heaviest = sorted(amounts.items(), key=lambda item: -item[1][0])
    all_packets, all_bytes = (sum(each[n] for each in amounts.values()) or 1 for n in range(2))
    return {name: (n / all_packets, size / all_bytes) for name, (n, size) in heaviest if n}


class Ingress:
    """Each sensor's running sums of every cell, in which the past fades."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._sums: dict[str, Numbers] = {}
        self._ages = np.zeros(layout.width)
        """How many intervals have gone into each cell's sums."""
        self._skipped = self._taken = 0
        self._placements = [Placement() for _ in layout.starts]
        self._blocks: list[dict[Prefix, list[Block]]] = [{} for _ in layout.starts]

    def observe(
        self, placements: Sequence[Placement], counted: Mapping[str, Cells], length: int
    ) -> None:
        self._skipped += length
        if self._skipped < _EVERY:
            return
        self._skipped, self._taken = 0, self._taken + 1
        self._forget_moved(placements)
        if self._taken % _HALF_LIFE == 0:
            self._ages /= 2
            self._sums = {name: sums for name, sums in self._sums.items() if sums.any()}
            for sums in self._sums.values():
                sums >>= np.uint64(1)
        self._ages += 1
        for name, cells in counted.items():
            if name not in self._sums:
                self._sums[name] = np.zeros((2, self._layout.width), np.uint64)
            cells.add_to(self._sums[name])

    def shares(self, detector: int, prefixes: Iterable[Prefix]) -> Shares:
        """Return the sensors' shares of these prefixes. One that has no counter is left out."""
        cells = sorted({cell for prefix in prefixes for cell in self._cells(detector, prefix)})
        used = np.array(cells, np.intp)
        weights = 1 / self._ages[used]
        return shares_of({name: (s[:, used] @ weights).tolist() for name, s in self._sums.items()})

    def _forget_moved(self, placements: Sequence[Placement]) -> None:
        moved = self._layout.moved(self._placements, placements)
        for detector, placement in enumerate(placements):
            if placement is not self._placements[detector]:
                self._placements[detector], self._blocks[detector] = placement, {}
        if (stale := np.flatnonzero(moved)).size:
            self._ages[stale] = 0
            for sums in self._sums.values():
                sums[:, stale] = 0

    def _cells(self, detector: int, prefix: Prefix) -> range:
        """Return the cells that have counted the prefix for longest."""
        blocks = self._blocks[detector]
        if not blocks:
            for block in self._placements[detector].blocks:
                blocks.setdefault(block.prefix, []).append(block)
        spans = []
        for length in range(max(prefix.length - MAX_BLOCK_BITS, 0), prefix.length + 1):
            for cover, bits, slot in blocks.get(prefix.ancestor(length), ()):
                if length + bits >= prefix.length:
                    offset = (prefix.network - cover.network) >> (cover.host_bits - bits)
                    start = self._layout.starts[detector] + slot + offset
                    spans.append(range(start, start + (1 << length + bits - prefix.length)))
        return max(spans, key=lambda span: self._ages[span.start], default=range(0))
