"""One detector's movable counters."""

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Counts, Placement, Scope
from hhhd.native.counters._tally import Counters
from hhhd.native.counters.scopes import Table, scope_table
from hhhd.native.records import Records
from hhhd.prefix import ROOTS, Prefix


class Tally:
    """Counts records within a scope under a placement. One thread at a time may use it."""

    def __init__(self, scope: Scope) -> None:
        self.scope_table = scope_table(scope)
        self.placement = Placement()
        self._counters = Counters(
            scope.by == "src", self.scope_table.segments, self.scope_table.ipv4
        )

    def place(self, placement: Placement) -> None:
        """Move the counters, just after `take`. Blocks that are the same objects cost least."""
        if placement is not self.placement:
            self._counters.place(placement.blocks, placement.size)
            self.placement = placement

    def add(self, records: Records) -> None:
        """Count a contiguous array of records."""
        self._counters.add(records)

    def take(self) -> Counts:
        """What was added since the last call."""
        cells = np.empty((2, self.placement.size), np.uint64)
        return Counts(self.placement, cells, *self._counters.take(cells))

    def select(self, records: Records, prefix: Prefix | None, limit: int) -> list[int]:
        """The positions of the first `limit` records that are counted under `prefix`."""
        prefixes = [prefix] if prefix else ROOTS
        rows = [row for each in prefixes for row in self._counters.select(records, *each, limit)]
        return sorted(rows)[:limit]

    def table(self) -> Table:
        """The placement's table, for counting elsewhere.

        It has at most 2 * blocks + 2 segments, and size + blocks + 2 leaves.
        """
        return Table(*self._counters.table())

    def add_leaves(self, leaves: NDArray[np.uint64]) -> None:
        """Add what was counted elsewhere: a row of (packets, bytes) for each leaf of `table`."""
        self._counters.add_leaves(leaves)
