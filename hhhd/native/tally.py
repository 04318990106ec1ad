"""One detector's movable counters."""

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Counts, Placement, SampledPacket, SampleRequest, Scope, TickCounts
from hhhd.native.counters._tally import Counters
from hhhd.native.counters.scopes import Table, native_scope
from hhhd.native.records import Batch


class Tally:
    """Counts records within a scope under a placement. One thread at a time may use it."""

    def __init__(self, scope: Scope) -> None:
        self.placement = Placement()
        self._counters = Counters(*native_scope(scope))
        self._nothing = Counts(self.placement, _zeros(0), 0, 0)
        self.drain = self._counters.drain
        """Add and clear what was counted by `table` in a `struct lane` at every so many bytes."""

    def place(self, placement: Placement) -> None:
        """Move the counters, just after `take`. Blocks that are the same objects cost least."""
        if placement is not self.placement:
            self._counters.place(placement.blocks, placement.size)
            self.placement = placement

    def add(self, batch: Batch) -> None:
        self._counters.add(batch.rows)

    def take(self) -> Counts:
        """What was added since the last call. The cells are read-only."""
        if counted := self._counters.take(_zeros):
            return tuple.__new__(Counts, (self.placement, *counted))
        if self._nothing.placement is not self.placement:
            size, cells = self.placement.size, self._nothing.cells
            cells = cells if size == self._nothing.placement.size else _zeros(size)
            self._nothing = Counts(self.placement, cells, 0, 0)
        return self._nothing

    def count_ahead(self, batch: Batch, stops: list[int]) -> TickCounts:
        """Just after `take`: the ticks that end at these rows, while they are few and sparse."""
        return TickCounts(*self._counters.count_ahead(batch.rows, stops, _zeros))

    def sample(self, batch: Batch, request: SampleRequest, limit: int) -> list[SampledPacket]:
        """The first `limit` of the batch's packets that the request asks for."""
        key, _, prefix, _, any_class = request
        found = self._counters.sample(batch.rows, key, prefix, limit, any_class)
        return [tuple.__new__(SampledPacket, packet) for packet in found]  # Twice as quick.

    def table(self) -> Table:
        """The placement's table, for counting elsewhere.

        It has at most 2 * blocks + 2 segments, and size + blocks + 2 leaves.
        """
        return Table(*self._counters.table())


def _zeros(size: int) -> NDArray[np.uint64]:
    cells = np.zeros((2, size), np.uint64)
    cells.flags.writeable = False
    return cells
