"""The paper's search as printed: one counter for each walk, and fresh samples for each test.

The address space is cut into subtrees, and each has the library's walk. A walk's counter sits on
the prefix that it is testing. The traffic of the targets found so far is left out of every sample.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from functools import partial
from random import Random
from typing import NamedTuple

from hhhd.cbrw.local import SequentialTest, Verdict
from hhhd.cbrw.walk import HierarchicalWalk, LeafWalk, Move, Walk
from hhhd.counting import BYTES, PACKETS
from hhhd.detect.rules import Rules
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.search.evidence import local_test
from hhhd.detect.search.interface import Declare, IntervalSample, Proof
from hhhd.detect.search.trie import PrefixTrie
from hhhd.detect.settings import DetectorSettings
from hhhd.detect.status import WalkStatus
from hhhd.prefix import ROOTS, Prefix

_RESIDUAL = 2
"""The residual counts begin at this column of a pin's meter."""


class _Question(NamedTuple):
    """One run of the paper's test L(α, β, η) on one prefix."""

    prefix: Prefix
    threshold: float
    alpha: float
    beta: float


_Questions = Generator[_Question | None, Proof | None, None]
"""Yields each question in turn, or None while there is nothing to ask. It is sent back the proof
if the prefix was above, and None if it was below."""


class _RunningTest:
    """The library's test on the samples of one counter, as they come in."""

    def __init__(self, test: SequentialTest, question: _Question) -> None:
        self.question = question
        self._samples: deque[float] = deque()
        self._verdicts = test.verdicts(iter(self._samples.popleft, None), *question[1:])
        self._start: int | None = None
        self._exposure = self._sampled_exposure = 0.0
        self._end = self._sampled_count = 0

    def add(self, sample: IntervalSample, count: int, least_packets: float) -> Verdict:
        """`count` is the residual since the test began. Sparse intervals are joined into one
        sample, since a count of a packet or two says nothing about a rate."""
        _, start, self._end, exposure, packet_weight, _ = sample
        if self._start is None:
            self._start = start
        self._exposure += exposure
        exposure = self._exposure - self._sampled_exposure
        if exposure * self.question.threshold < least_packets * packet_weight:
            return Verdict.UNDECIDED
        self._samples.append((count - self._sampled_count) / exposure)
        self._sampled_count, self._sampled_exposure = count, self._exposure
        above, below = next(self._verdicts)
        return Verdict.ABOVE if above else Verdict.BELOW if below else Verdict.UNDECIDED

    def proof(self, counts: list[int]) -> Proof:
        assert self._start is not None
        packets, size, residual_packets, residual_bytes = counts
        totals = packets, size, residual_packets, residual_bytes
        threshold = self.question.threshold
        return Proof(self._start, self._end, *totals, self._exposure, threshold, self._end)


class _Walker:
    """One movable counter, and the walk that moves it."""

    def __init__(self, begin: Callable[["_Walker"], _Questions]) -> None:
        self.begin = begin
        self.questions = begin(self)
        self.top: Prefix | None = None
        """The root of the subtree that it is walking."""
        self.probe: Lease | None = None
        self.test: _RunningTest | None = None


class PaperSearch:
    def __init__(
        self, settings: DetectorSettings, rules: Rules, counters: Counters, declare: Declare
    ) -> None:
        self._settings = settings
        self._rules = rules
        self._counters = counters
        self._declare = declare
        self._local_test = local_test(settings)
        self._column = _RESIDUAL + (BYTES if settings.threshold.unit == "bps" else PACKETS)
        self._random = Random(0)
        self._unsearched: deque[Prefix] = deque()
        self._found: list[tuple[Prefix, Proof]] = []
        self.moves = 0
        self.shortages = 0

        roots = [root for root in ROOTS if rules.lowest(root) < math.inf]
        walks, wide_roots, inner_walks = counters.budget.probes, [], 0
        if settings.mode == "hhh":
            wide_roots = roots
            inner_walks = math.ceil(walks * counters.tuning.walks_in_targets)
        subtrees = _partition(roots, rules, walks - len(wide_roots) - inner_walks)
        tasks: list[Callable[[_Walker], _Questions]] = [
            *(partial(self._patrol, top, frozenset()) for top in sorted(subtrees)),
            *(partial(self._patrol, top, subtrees) for top in wide_roots if top not in subtrees),
            *[self._look_inside_targets] * inner_walks,
        ]
        self._walkers = [_Walker(task) for task in tasks]
        for walker in self._walkers:
            self._ask(walker, next(walker.questions))

    def status(self) -> Iterator[WalkStatus]:
        first_id = len(self._counters.leases)
        for number, walker in enumerate(self._walkers, first_id):
            if walker.test:
                prefix = walker.test.question.prefix
                yield WalkStatus(number, prefix, "resting" if prefix == walker.top else "roaming")

    def forget(self) -> None:
        """Each walk keeps its place, and begins its present test again."""
        for walker in self._walkers:
            if walker.test:
                self._ask(walker, walker.test.question)

    def observe(self, sample: IntervalSample) -> None:
        counters = self._counters
        counters.evidence.update(*sample)
        for walker in self._walkers:
            probe, test = walker.probe, walker.test
            if probe is None or test is None:
                self._ask(walker, walker.questions.send(None))
            elif probe.counting:
                count = counters.meters.item(probe.number, self._column)
                verdict = test.add(sample, count, counters.tuning.step_packets)
                if verdict is Verdict.ABOVE:
                    proof = test.proof(counters.meters[probe.number].tolist())
                    self._ask(walker, walker.questions.send(proof))
                elif verdict is Verdict.BELOW:
                    self._ask(walker, walker.questions.send(None))
        while self._found:
            self._offer(*self._found.pop())

    def _offer(self, prefix: Prefix, proof: Proof) -> None:
        if prefix in self._counters.pins:
            return
        if not self._declare(prefix, proof):
            self.shortages += 1
            return
        # What the walks around the new target have learned was about other traffic.
        for walker in self._walkers:
            if walker.top and walker.top.covers(prefix):
                self._ask(walker, None)
                walker.questions = walker.begin(walker)
                self._ask(walker, next(walker.questions))

    def _ask(self, walker: _Walker, question: _Question | None) -> None:
        """Move a walk's counter to the prefix of its next question, and begin a fresh test."""
        if walker.probe and not (question and question.prefix == walker.probe.block.prefix):
            self._counters.unpin(walker.probe)
            walker.probe = None
        walker.test = question and _RunningTest(self._local_test, question)
        if walker.probe:
            self._counters.meters[walker.probe.number] = 0
        elif question:
            walker.probe = self._counters.pin(question.prefix, is_target=False)

    def _patrol(self, top: Prefix, others: frozenset[Prefix], walker: _Walker) -> _Questions:
        """Walk one subtree for ever. `others` are the subtrees in it that have walks of their own.

        The first walk tries lower halves first, as in the paper. If it ends without a target, the
        next takes another order, so that heavy traffic which may not be reported hides nothing.
        """
        walker.top, order = top, 0
        while True:
            yield from self._walk(PrefixTrie(top, order), others, waits_at_top=True)
            order = self._random.getrandbits(top.host_bits)
            yield None

    def _look_inside_targets(self, walker: _Walker) -> _Questions:
        """Walk the halves of the wide targets in turn. The other walks see nothing in them."""
        while True:
            if not self._unsearched:
                self._unsearched += (half for each in self._counters.pins for half in each.halves())
            walker.top = top = self._unsearched.popleft() if self._unsearched else None
            if top:
                tree = PrefixTrie(top, self._random.getrandbits(top.host_bits))
                yield from self._walk(tree, frozenset(), waits_at_top=False)
            yield None

    def _walk(
        self, tree: PrefixTrie, others: frozenset[Prefix], *, waits_at_top: bool
    ) -> _Questions:
        """One walk, until it declares a prefix, enters one of `others` or has moved too often."""
        kind = HierarchicalWalk if self._settings.mode == "hhh" else LeafWalk
        walk: Walk[Prefix] = kind(tree, self._settings.epsilon)
        moves = 0
        while moves < walk.move_limit and walk.node not in others:
            before, proofs = walk.node, dict[Prefix, Proof | None]()
            move = yield from self._step(walk, proofs)
            if move is Move.DECLARE:
                yield from self._settle(walk.node, proofs[walk.node], walk.declaring_level)
                return
            if walk.node != before:
                moves, self.moves = moves + 1, self.moves + 1
            elif move is Move.UP:
                if not waits_at_top:
                    return
                moves = 0
                if not proofs:
                    yield None

    def _step(
        self, walk: Walk[Prefix], proofs: dict[Prefix, Proof | None]
    ) -> Generator[_Question, Proof | None, Move]:
        """Take one step, running each test that it asks for to its end. Fills in `proofs`.

        The walk cannot wait inside a step, so the step is tried again after each new answer.
        """
        unanswered: list[_Question] = []

        def ask(prefix: Prefix, alpha: float, beta: float) -> Verdict:
            if prefix in proofs:
                return Verdict.ABOVE if proofs[prefix] else Verdict.BELOW
            threshold = self._rules.lowest(prefix)
            if threshold == math.inf or prefix in self._counters.pins:
                return Verdict.BELOW
            unanswered.append(_Question(prefix, threshold, alpha, beta))
            return Verdict.UNDECIDED

        while (move := walk.step(ask)) is Move.WAIT:
            question = unanswered[0]
            unanswered.clear()
            proofs[question.prefix] = yield question
        return move

    def _settle(self, prefix: Prefix, proof: Proof | None, level: float) -> _Questions:
        """Make a target of a declared prefix.

        A walk steers by the lowest threshold below it. If the prefix has a higher one of its own,
        the target is the narrowest prefix around it that is proved above its own threshold.
        """
        if proof and self._rules.sought(prefix) <= proof.threshold:
            self._found.append((prefix, proof))
            return
        for wider in map(prefix.ancestor, range(prefix.length, -1, -1)):
            if wider in self._counters.pins:
                return
            if (threshold := self._rules.sought(wider)) < math.inf:
                proof = yield _Question(wider, threshold, level, level)
                if proof:
                    self._found.append((wider, proof))
                    return


def _partition(roots: list[Prefix], rules: Rules, most: int) -> frozenset[Prefix]:
    """Cut the space in which targets may lie into at most so many subtrees, the widest first."""
    parts, hosts = deque(roots), list[Prefix]()
    while parts:
        halves = [half for half in parts[0].halves() if rules.lowest(half) < math.inf]
        if len(parts) + len(hosts) + len(halves) - 1 > most:
            break
        whole = parts.popleft()
        parts += halves
        hosts += [] if halves else [whole]
    return frozenset([*parts, *hosts])
