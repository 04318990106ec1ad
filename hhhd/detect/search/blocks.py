"""Places blocks of counters ahead of the walks. It makes no statistical claim.

One heavy sample in a cell earns it a block, and a heavy cell of that block earns the next. Such a
*descent* reaches an IPv4 host in three intervals. A block then stays where it is, and gathers
evidence, until it is needed elsewhere.
"""

import math
from collections.abc import Iterator

from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.search.trie import node_prefix
from hhhd.detect.status import WalkStatus
from hhhd.prefix import ROOTS, Prefix

_HEAVY, _DESCENT, _SURGE = range(3)
"""A cell asks for a block if it is heavy, is the first heavy cell of a new block, or surges."""


class BlockPlacer:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._evidence = counters.evidence
        self._tuning = counters.tuning
        self._descents: dict[Lease, bool] = {}
        """The latest block of each descent, and whether the descent follows a surge."""
        self._rationed_until = -math.inf
        self.moves = 0
        self.shortages = 0
        for root in ROOTS:
            counters.place_block(root)

    def serve(self, requests: list[tuple[Lease, int, int]]) -> None:
        """Give blocks to the cells and pins that ask for them, as far as there are any."""
        counters, clock = self._counters, self._evidence.clock()
        for lease, node, urgency in requests:
            top = counters.top_of(node_prefix(lease.block.prefix, node))
            if top in counters.blocks:
                continue
            if urgency == _DESCENT and lease in self._descents:
                self._place(top, clock, is_surge=self._descents.pop(lease), last=lease)
            elif urgency == _SURGE or self._rationed_until <= clock:
                if self._place(top, clock, is_surge=urgency == _SURGE):
                    self._count_descents(1, clock)
                else:
                    self._evidence.ration(clock + 1)

    def note_target(self) -> None:
        """A descent that has found a target is not held against the next."""
        self._count_descents(-1, self._evidence.clock())

    def status(self) -> Iterator[WalkStatus]:
        for top, lease in self._counters.blocks.items():
            if not top.length:
                yield WalkStatus(lease.number, top, "guarding")
            elif not lease.counting or self._counters.usage.item(lease.number, 0) > 0:
                yield WalkStatus(lease.number, top, "roaming")

    def _count_descents(self, descents: int, clock: float) -> None:
        gap = self._tuning.descent_gap
        earliest = clock - self._tuning.saved_descents * gap
        until = max(self._rationed_until, earliest) + descents * gap
        self._rationed_until = min(until, clock + gap)
        self._evidence.ration(self._rationed_until)

    def _place(
        self, top: Prefix, clock: float, *, is_surge: bool, last: Lease | None = None
    ) -> bool:
        """Gives whether `top` got a block. A surge may take a busy block before its turn is over.

        With no other to be had, a descent takes its `last` block along. Otherwise descents could
        fill every block near the root, and none of them get further.
        """
        replaced = None
        if len(self._counters.blocks) == self._counters.budget.blocks:
            replaced = self._least_needed(clock if is_surge else clock - self._tuning.turn) or last
            if replaced is None:
                self.shortages += 1
                return False
            self._descents.pop(replaced, None)
        self._descents[self._counters.place_block(top, replaced)] = is_surge
        self.moves += 1
        return True

    def _least_needed(self, latest: float) -> Lease | None:
        """The lightest block that is idle, or else that has been in place since before `latest`."""
        counters = self._counters
        usage, leases = counters.usage.tolist(), list(counters.blocks.values())[len(ROOTS) :]
        candidates = [
            (busy > 0, traffic, lease.since, lease.number)
            for lease in leases
            for busy, traffic in [usage[lease.number]]
            if lease.counting and (not busy or lease.since < latest)
        ]
        return counters.leases[min(candidates)[-1]] if candidates else None
