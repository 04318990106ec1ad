"""One detector's movable counters."""

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Counts, Focus, Placement, SampledPacket, SampleRequest, Scope
from hhhd.native.counters._tally import NativeCounters
from hhhd.native.counters.scopes import SegmentTable, native_scope
from hhhd.native.records import Batch
from hhhd.prefix import Prefix


class Tally:
    """Counts the records of a scope under a placement. Only one thread may use it at a time."""

    def __init__(self, scope: Scope) -> None:
        self.placement = Placement()
        self._counters = NativeCounters(*native_scope(scope))
        self._nothing = Counts(self.placement, _zeros(0), 0, 0)
        self._focused: tuple[Focus, Tally] | None = None
        self.drain = self._counters.drain
        """Moves in the counts that live capture made with `table`, from every one of its lanes."""

    def place(self, placement: Placement) -> None:
        """Move the counters, just after `take`. A block that is the same object costs nothing."""
        if placement is not self.placement:
            self._counters.place(placement.blocks, placement.size)
            self.placement = placement

    def focus(self, focus: Focus | None) -> None:
        """Begin, move or end the count by source, just after `take`."""
        if focus is None:
            self._focused = None
        else:
            by_source = self._focused[1] if self._focused else Tally(Scope("src"))
            by_source.place(focus.placement)
            self._focused = focus, by_source

    def add(self, batch: Batch) -> None:
        self._counters.add(batch.rows)
        if self._focused:
            focus, by_source = self._focused
            by_source._counters.add_focused(batch.rows, self._counters, focus.prefix)

    def take(self) -> Counts:
        """Return what was added since the last call. The cells are read-only."""
        focused = self._focused and (self._focused[0], self._focused[1].take())
        if counted := self._counters.take(_zeros):
            return tuple.__new__(Counts, (self.placement, *counted, focused))
        if self._nothing.placement is not self.placement:
            size, cells = self.placement.size, self._nothing.cells
            cells = cells if size == self._nothing.placement.size else _zeros(size)
            self._nothing = Counts(self.placement, cells, 0, 0)
        return self._nothing._replace(focused=focused) if focused else self._nothing

    def sample(self, batch: Batch, request: SampleRequest, limit: int) -> list[SampledPacket]:
        """Return the first `limit` of the batch's packets that the request asks for."""
        key, _, prefix, _, any_class = request
        found = self._counters.sample(batch.rows, key, prefix, limit, any_class)
        return [tuple.__new__(SampledPacket, fields) for fields in found]

    def select(self, batch: Batch, prefix: Prefix) -> NDArray[np.bool_]:
        """Return for each row whether this tally counts it under the prefix."""
        return np.frombuffer(self._counters.select(batch.rows, prefix), np.bool_)

    def table(self) -> SegmentTable:
        """Return the placement as a table, by which live capture can count.

        It has at most 2 * blocks + 2 segments, and size + blocks + 2 leaves.
        """
        return SegmentTable(*self._counters.table())


def _zeros(size: int) -> NDArray[np.uint64]:
    cells = np.zeros((2, size), np.uint64)
    cells.flags.writeable = False
    return cells
