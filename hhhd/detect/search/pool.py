"""The walks. Each is the library's, and each block of counters is there because one asked for it.

A walk sets out where a verdict has changed: at a heavy cell, or at a prefix that has been proved.
It steps for as long as the verdicts allow. Where it needs a verdict on halves that nothing counts,
it takes a block, and goes on with that block's first sample.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

from hhhd.cbrw.local import Verdict
from hhhd.cbrw.walk import HierarchicalWalk, Move
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.search.evidence import Proof
from hhhd.detect.search.trie import TRIES, node_prefix
from hhhd.detect.status import WalkStatus
from hhhd.prefix import Prefix

_VERDICTS = tuple(Verdict)

_HEAVY, _AWAITED, _SURGE = range(3)
"""Why a cell asks for a block. It is awaited if it is the first heavy one in a new block."""

Signal = tuple[int, int, int]
Declare = Callable[[Prefix, Proof], bool]
"""Offers a target. False if there is no room for it."""


@dataclass(slots=True)
class _Walker:
    id: int
    walk: HierarchicalWalk[Prefix]
    urgent: bool
    """It follows a surge, and so may take a busy block."""
    lease: Lease | None = None
    """The last block that it took."""


class Pool:
    def __init__(self, counters: Counters, epsilon: float, declare: Declare) -> None:
        self._counters = counters
        self._evidence = counters.evidence
        self._epsilon = epsilon
        self._declare = declare
        self._walkers: dict[int, _Walker] = {}
        """By the number of the block that each took."""
        self._ids = count(len(counters.leases))
        self._spent_until = -math.inf
        self.moves = 0
        self.shortages = 0

    def resume(self, blocks: list[Lease]) -> None:
        """Let the walks that were waiting for these blocks act on their first sample."""
        for lease in blocks:
            if walker := self._holder(lease):
                self._run(walker)

    def start(self, proved: list[Signal], heavy: list[Signal], now: int) -> None:
        """Send a walk to each prefix whose verdict has changed."""
        leases, clock = self._counters.leases.copy(), self._evidence.clock()
        for number, node, _ in proved:
            if lease := leases[number]:
                self._run(self._new_walker(node_prefix(lease.block.prefix, node)), now)
        for number, node, reason in heavy:
            if lease := leases[number]:
                prefix = node_prefix(lease.block.prefix, node)
                if self._counters.top_of(prefix) not in self._counters.blocks:
                    self._send(prefix, lease, reason, clock)

    def _holder(self, lease: Lease) -> _Walker | None:
        """The walk that took this block, unless it has gone on to another."""
        walker = self._walkers.get(lease.number)
        return walker if walker and walker.lease is lease else None

    def _send(self, prefix: Prefix, around: Lease, reason: int, clock: float) -> None:
        if reason == _AWAITED and (walker := self._holder(around)):
            walker.walk.move_to(prefix)
            self._take_block(walker)
        elif reason == _SURGE or self._spent_until <= clock:
            if self._take_block(self._new_walker(prefix, urgent=reason == _SURGE)):
                self._spend(1, clock)
            else:
                self._evidence.ration(clock + 1)

    def _spend(self, walks: int, clock: float) -> None:
        gap, turn = self._counters.tuning.walk_gap, self._counters.tuning.turn
        spent_until = max(self._spent_until, clock - turn * gap) + walks * gap
        self._spent_until = min(spent_until, clock + gap)
        self._evidence.ration(self._spent_until)

    def _new_walker(self, prefix: Prefix, *, urgent: bool = False) -> _Walker:
        walk = HierarchicalWalk(TRIES[prefix.version], self._epsilon, start=prefix)
        return _Walker(next(self._ids), walk, urgent)

    def _run(self, walker: _Walker, now: int = 0) -> None:
        """Take every step that the verdicts allow. A walk that turns back has nothing to find: the
        prefixes above it are being tested already, and get walks of their own."""
        walk = walker.walk
        while place := self._counters.find(walk.node):
            ask = partial(_answer, walk.node, self._evidence.verdicts(*place))
            while (move := walk.step(ask)) is Move.STAY:
                pass
            if move is Move.DECLARE and now:
                self._conclude(walk.node, place, now)
            if move is not Move.DOWN:
                return
            self.moves += 1
        if self._counters.top_of(walk.node) not in self._counters.blocks:
            self._take_block(walker)

    def _take_block(self, walker: _Walker) -> bool:
        top = self._counters.top_of(walker.walk.node)
        lease = self._counters.lend(top, urgent=walker.urgent, held=walker.lease)
        if lease is None:
            self.shortages += 1
        else:
            self._walkers[lease.number], walker.lease = walker, lease
        return lease is not None

    def _conclude(self, prefix: Prefix, place: tuple[int, int], now: int) -> None:
        """Evidence is used once, whether or not it makes a target."""
        proof = self._proof(place)
        self._evidence.forget(*place)
        is_wanted = proof and (proof.proved_at == now or not self._has_moved(prefix, proof))
        if proof and is_wanted and self._declare(prefix, proof):
            self._spend(-1, self._evidence.clock())

    def _has_moved(self, prefix: Prefix, proof: Proof) -> bool:
        """Whether a flood that has left `prefix` is for a wider one to report."""
        for wider in map(prefix.ancestor, range(prefix.length)):
            later = self._proof(self._counters.find(wider))
            if wider in self._counters.pins or (later and later.bets_begun >= proof.last_heavy):
                return True
        return False

    def _proof(self, place: tuple[int, int] | None) -> Proof | None:
        fields = place and self._evidence.proof(*place)
        return Proof(*fields) if fields else None

    def status(self) -> Iterator[WalkStatus]:
        counters = self._counters
        for prefix, lease in counters.blocks.items():
            if not prefix.length:
                yield WalkStatus(lease.number, prefix, "guarding")
            elif (walker := self._holder(lease)) and counters.is_busy(lease):
                yield WalkStatus(walker.id, walker.walk.node, "roaming")
            elif counters.is_busy(lease):
                yield WalkStatus(lease.number, prefix, "resting")
        for prefix, pin in counters.pins.items():
            yield WalkStatus(pin.number, prefix, "guarding")


def _answer(here: Prefix, verdicts: tuple[int, int, int], node: Prefix, *levels: float) -> Verdict:
    """A prefix is above only once it is proved, and that answers for every level."""
    return _VERDICTS[verdicts[0 if node is here else 1 + (node.network != here.network)]]
