"""A bounded, rolling sample of the traffic, from which a prefix's usual packets are drawn."""

from collections.abc import Sequence

import numpy as np

from hhhd.counting import SECOND, SampledPacket, Side
from hhhd.prefix import Prefix
from hhhd.signature.headers import HEADER, Table, first_alike, join, within
from hhhd.signature.table import tabulate

CAPACITY = 16_384
"""Packets. When it is full, about a quarter go."""

_UNDECODED = 2048
_MOST_DRAWN = 4096
"""Enough to tell 0.7% from 1%."""
_WELL_KNOWN, _FAVOUR = 512, 8
"""A host with fewer packets than this keeps them longer, by up to that factor."""
_LEAD_IN = (SECOND // 2, 300 * SECOND)
"""The least and the most time for which a flood may have been rising before it was heavy."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class UsualTraffic:
    """Times are Unix time."""

    def __init__(self, by: Side) -> None:
        self._by = by
        self._memory = np.empty(CAPACITY, HEADER)
        self._rows = self._memory[:0]
        self._undecoded: list[SampledPacket] = []
        self._weight = 1

    def __len__(self) -> int:
        return len(self._rows) + len(self._undecoded)

    def add(self, packets: Sequence[SampledPacket], weight: int = 1) -> None:
        """`weight` is higher for packets that were sampled more sparsely."""
        if weight != self._weight:
            self._decode()
            self._weight = weight
        self._undecoded += packets
        if len(self._undecoded) >= _UNDECODED:
            self._decode()

    def before(self, prefix: Prefix, onset: int) -> tuple[Table, int]:
        """A prefix's packets from safely before a flood's onset, and the time at which they end.

        A flood may creep up on its threshold, so the newest third of the time is left out, or the
        newest quarter of the packets if that is less.
        """
        self._decode()
        times = self._rows["time"]
        (found,) = (within(self._rows, self._by, prefix) & (times < onset)).nonzero()
        lead_in = 0
        if len(found):
            earlier = times[found]
            lead_in = min((onset - int(earlier[0])) // 3, onset - int(earlier[3 * len(found) // 4]))
        until = onset - min(max(lead_in, _LEAD_IN[0]), _LEAD_IN[1])
        found = found[times[found] < until]
        if len(found) > _MOST_DRAWN:
            found = found[np.arange(_MOST_DRAWN) * len(found) // _MOST_DRAWN]
        return self._rows.take(found), until

    def forget(self, prefix: Prefix, since: int) -> None:
        """What a prefix has had since then was a flood."""
        self._decode()
        start = int((self._rows["time"] >= since).argmax()) if len(self._rows) else 0
        recent = self._rows[start:]
        flooded = within(recent, self._by, prefix) & (recent["time"] >= since)
        if flooded.any():
            self._store(start, recent.compress(~flooded))

    def _decode(self) -> None:
        if self._undecoded:
            rows, self._undecoded = tabulate(self._undecoded), []
            rows["weight"] *= self._weight
            start = len(self._rows)
            if start + len(rows) > CAPACITY:
                start, rows = 0, join([self._rows, rows])
            while len(rows) > CAPACITY:
                rows = self._thinned(rows)
            self._store(start, rows)

    def _store(self, start: int, rows: Table) -> None:
        self._rows = self._memory[: start + len(rows)]
        self._rows[start:] = rows

    def _thinned(self, rows: Table) -> Table:
        """Busy hosts give way first. Weights keep the hosts' shares true, and fade with age."""
        host = first_alike(rows, self._by)
        risk = np.clip(np.bincount(host) / _WELL_KNOWN, 1 / _FAVOUR, 1)[host]
        survival = 1 - np.minimum(risk / (4 * risk.mean()), 1 / 2)
        rows["weight"] *= survival.min() / survival
        turns = np.arange(len(rows)) * _GOLDEN_RATIO
        return rows.compress(turns - np.floor(turns) < survival)
