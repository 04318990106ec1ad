"""The default search. Blocks of counters go ahead, and the library's walk chooses the prefix.

Every prefix in a block is tested all the time. When one is proved, and the evidence against both
of its halves crosses a level, a walk is put on it. The walk asks about the prefix and its halves at
ever smaller levels, and only its declaration makes a target.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hhhd.cbrw.local import Verdict
from hhhd.cbrw.walk import HierarchicalWalk, Move
from hhhd.counting import BYTES, PACKETS
from hhhd.detect.rules import Rules
from hhhd.detect.search.blocks import BlockPlacer
from hhhd.detect.search.carpets import CarpetTest
from hhhd.detect.search.counters import Counters
from hhhd.detect.search.interface import Declare, IntervalSample, Proof
from hhhd.detect.search.trie import TRIES, node_prefix
from hhhd.detect.settings import DetectorSettings
from hhhd.detect.status import WalkStatus
from hhhd.prefix import Prefix

_VERDICTS = tuple(Verdict)

_Place = tuple[int, int]
"""The numbers of a block and of a node in it."""


class LookaheadSearch:
    def __init__(
        self,
        settings: DetectorSettings,
        rules: Rules,
        counters: Counters,
        declare: Declare,
        name_carpet: Declare,
    ) -> None:
        self._rules = rules
        self._counters = counters
        self._evidence = counters.evidence
        self._tuning = counters.tuning
        self._declare = declare
        self._name_carpet = name_carpet
        self._epsilon = settings.epsilon
        measure = BYTES if settings.threshold.unit == "bps" else PACKETS
        self._carpet_test = CarpetTest(counters, measure)
        self._placer = BlockPlacer(counters)
        self._walks = {v: HierarchicalWalk(trie, settings.epsilon) for v, trie in TRIES.items()}
        self._steps_down = 0

    @property
    def moves(self) -> int:
        return self._placer.moves + self._steps_down

    @property
    def shortages(self) -> int:
        return self._placer.shortages

    def status(self) -> Iterator[WalkStatus]:
        return self._placer.status()

    def forget(self) -> None:
        self._evidence.forget_all()

    def observe(self, sample: IntervalSample) -> None:
        if (signals := self._evidence.update(*sample)) is None:
            return
        crossed, carpets, requests = signals
        # A new target may take the number of a pin that has asked for a block.
        leases = self._counters.leases
        asking = [(lease, node, why) for n, node, why in requests if (lease := leases[n])]
        # Carpets come first and the widest of them leads, since a new target ends their evidence.
        for place in reversed(carpets):
            self._examine_carpet(place, sample[0])
        for place in crossed:
            self._walk_from(place)
        if asking:
            self._placer.serve(asking)

    def _walk_from(self, place: _Place) -> None:
        """Take every step that the evidence allows.

        A walk that leaves the prefix ends there. The prefixes above and below it are being tested
        already, and each gets a walk of its own.
        """
        prefix = self._prefix_at(place)
        walk, ask = self._walks[prefix.version], partial(self._answer, prefix, *place)
        walk.move_to(prefix)
        while (move := walk.step(ask)) is Move.STAY:
            pass
        if move is Move.DECLARE:
            self._conclude(prefix, place)
        else:
            self._steps_down += move is Move.DOWN
            self._evidence.wait(*place, walk.level)

    def _answer(
        self, here: Prefix, block: int, node: int, asked: Prefix, alpha: float, beta: float
    ) -> Verdict:
        """Gives the verdict of the evidence at the levels that the walk asks for.

        A half need be below only at ε. The smaller levels would double the delay of a wide flood.
        """
        if asked == here:
            return _VERDICTS[self._evidence.verdict(block, node, alpha)]
        half = 2 * node + (asked.network != here.network)
        return _VERDICTS[self._evidence.half_verdict(block, half, alpha, max(beta, self._epsilon))]

    def _conclude(self, prefix: Prefix, place: _Place) -> None:
        """Evidence is used once, whether or not it makes a target."""
        proof = self._proof(place)
        if self._rules.is_exempt(prefix):
            # If it gets no pin, its run must go on, to keep the prefixes around it from the blame.
            self._evidence.drop_proof(*place)
        else:
            self._evidence.forget(*place)
        if proof and not self._has_hopped_on(prefix, proof) and self._declare(prefix, proof):
            self._placer.note_target()

    def _has_hopped_on(self, prefix: Prefix, proof: Proof) -> bool:
        """Whether the flood has left `prefix`, and is now for a wider prefix to report."""
        if proof.quiet_steps < self._tuning.left_after:
            return False
        for wider in map(prefix.ancestor, range(prefix.length)):
            later = self._proof(self._counters.find(wider))
            if wider in self._counters.pins or (later and later.bets_begun >= proof.last_heavy):
                return True
        return False

    def _examine_carpet(self, place: _Place, cells: NDArray[np.uint64]) -> None:
        """Name a proved range at once if all of it is flooded."""
        prefix = self._prefix_at(place)
        proof = None if self._rules.is_exempt(prefix) else self._proof(place)
        if proof and self._carpet_test.is_carpet(prefix, proof, cells):
            self._name_carpet(prefix, proof)

    def _prefix_at(self, place: _Place) -> Prefix:
        lease = self._counters.leases[place[0]]
        assert lease is not None
        return node_prefix(lease.block.prefix, place[1])

    def _proof(self, place: _Place | None) -> Proof | None:
        fields = place and self._evidence.proof(*place)
        return Proof(*fields) if fields else None
