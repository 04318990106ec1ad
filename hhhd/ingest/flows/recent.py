"""The traffic that was counted last, kept to say by which routers and interfaces it entered."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND
from hhhd.native.records import Batch
from hhhd.native.tally import Tally
from hhhd.prefix import Prefix

MOST_PORTS = 8
_SPAN = SECOND
_ENOUGH_ROWS = 4096
"""Beyond this many rows only the latest interval is kept, since it shows every heavy flow."""
_MOST_ROWS = 65_536


class _Rows(NamedTuple):
    end: int
    """The end of the interval that they belong to."""
    batch: Batch
    ports: NDArray[np.uint64]


class RecentTraffic:
    def __init__(self) -> None:
        self._kept: deque[_Rows] = deque()
        self._rows = 0
        self._joined: _Rows | None = None

    def add(self, end: int, batch: Batch, ports: NDArray[np.uint64]) -> None:
        kept = self._kept
        kept.append(_Rows(end, batch, ports))
        self._rows += len(ports)
        self._joined = None
        while kept[0].end < end - _SPAN or self._rows > (
            _MOST_ROWS if kept[0].end == end else _ENOUGH_ROWS + len(ports)
        ):
            self._rows -= len(kept.popleft().ports)

    def shares(
        self, tally: Tally, prefixes: Sequence[Prefix]
    ) -> dict[tuple[int, int], tuple[float, float]]:
        """The heaviest ports' shares of the packets and bytes that a tally counts in the prefixes.

        A port is a decoder's number and an ifIndex.
        """
        if not self._kept or not prefixes:
            return {}
        _, batch, ports = self._joined = self._joined or self._join()
        rows = np.logical_or.reduce([tally.select(batch, prefix) for prefix in prefixes])
        found, places = np.unique(ports[rows], return_inverse=True)
        packets, size = (np.bincount(places, each[rows]) for each in (batch.packets, batch.bytes))
        packets, size = packets / max(packets.sum(), 1), size / max(size.sum(), 1)
        return {
            divmod(int(found[n]), 1 << 32): (float(packets[n]), float(size[n]))
            for n in np.argsort(-packets, kind="stable")[:MOST_PORTS]
        }

    def _join(self) -> _Rows:
        ends, batches, ports = zip(*self._kept, strict=True)
        records = np.concatenate([batch.records for batch in batches])
        return _Rows(ends[-1], Batch(records), np.concatenate(ports))
