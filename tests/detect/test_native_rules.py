"""Every rule of choice in the search's C code, against its reference in Python."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.cbrw import Verdict
from hhhd.cbrw.walk import DEFAULT_P0, HierarchicalWalk
from hhhd.detect.rules import Rules
from hhhd.detect.search.counters import Counters
from hhhd.detect.search.trie import TRIES
from hhhd.detect.search.tuning import TUNING
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.prefix import Prefix
from tests.detect import reference
from tests.detect.reference import BlockUsage, Cell, PrefixTest

WALK = HierarchicalWalk(TRIES[4], 0.01)
PAIR, HOSTS = 128, (256, 257)
"""The numbers of the first /31 and of its hosts, in the block of a /24."""
LOADS = st.sampled_from([0, 0.3, 0.6, 0.9, 1.05, 1.2, 1.5, 2, 5])
TRAFFIC = {
    "allowed": st.sampled_from([0.7, 12.3, 5000.1]),
    "packet": st.sampled_from([1, 3]),
    "seed": st.integers(0, 2**32),
}


class OneBlock:
    """The native evidence of one block, fed a count for each of its first cells."""

    def __init__(self, top, allowed, packet, **options):
        detector = DetectorSettings("dst", "dst", Threshold(allowed, "pps"), **options)
        self.counters = Counters(detector, Rules(detector), TUNING)
        self.counters.place_block(Prefix.parse(top))
        self.counters.begin(self.counters.placement)
        self.evidence, self._packet, self._second = self.counters.evidence, packet, 0

    def add(self, counts):
        [(_, _, slot)], size, _ = self.counters.placement
        cells = np.zeros((2, size), np.uint64)
        cells[:, slot : slot + len(counts)] = counts
        self._second += 1
        signals = self.evidence.update(
            cells, self._second - 1, self._second, 1, self._packet, False
        )
        return signals or ([], [], [])


def phases(cells, longest):
    loads = st.lists(LOADS, min_size=cells, max_size=cells)
    return st.lists(st.tuples(loads, st.sampled_from([1, 4, 20, longest])), min_size=1, max_size=6)


def intervals(phases, allowed, packet, seed):
    random = np.random.default_rng(seed)
    for loads, length in phases:
        means = np.multiply(loads, allowed / packet)
        yield from (packet * random.poisson(means, (length, len(loads)))).tolist()


@settings(max_examples=120)
@given(phases=phases(2, 280), level=st.sampled_from([0.1, 0.025, 0.01]), **TRAFFIC)
def test_the_native_bets_proofs_and_verdicts_equal_the_reference(phases, level, **traffic):
    allowed, packet = traffic["allowed"], traffic["packet"]
    block = OneBlock("198.18.0.0/24", allowed, packet, min_prefix=31)
    evidence, pair = block.evidence, PrefixTest(allowed, packet, WALK.last_level)
    hosts = [PrefixTest(allowed, packet, WALK.declaring_level) for _ in HOSTS]
    waiting_level = DEFAULT_P0
    for counts in intervals(phases, **traffic):
        crossed, carpets, _ = block.add(counts)
        for host, count in zip(hosts, counts, strict=True):
            host.add([count, 0], evidence.clock())
        waiting_level = waiting_level if pair.running or pair.proof else DEFAULT_P0
        pair.add(counts, evidence.clock())

        def verdicts(level):
            return [pair.half_verdict(side, hosts[side], level, level) for side in (0, 1)]

        is_crossed = bool(pair.proof) and verdicts(waiting_level) == [Verdict.BELOW] * 2
        is_carpet = bool(pair.proof) and not is_crossed and pair.may_be_carpet
        if pair.proof and not is_crossed and not is_carpet:
            pair.drop_spent_proof(hosts)
        proved = [node for node, host in zip(HOSTS, hosts, strict=True) if host.proof]
        assert [node for _, node in crossed] == proved + [PAIR] * is_crossed
        assert carpets == [(0, PAIR)] * is_carpet
        wealth = np.frombuffer(evidence.wealth(0, PAIR), np.float32)
        assert np.allclose(wealth, pair.wealth if pair.running else [], rtol=1e-3)
        proof = evidence.proof(0, PAIR)
        assert (proof and proof[2]) == (pair.proof and sum(map(sum, pair.proof)))
        if pair.proof:
            native = [Verdict(evidence.half_verdict(0, node, level, level)) for node in HOSTS]
            assert native == verdicts(level)
            evidence.wait(0, PAIR, waiting_level := level)
        for node in proved:
            evidence.forget(0, node)
            hosts[HOSTS.index(node)].running, hosts[HOSTS.index(node)].proof = False, None


@settings(max_examples=80)
@given(phases=phases(6, 70), **TRAFFIC)
def test_the_native_requests_for_blocks_equal_the_reference(phases, **traffic):
    allowed, packet = traffic["allowed"], traffic["packet"]
    block = OneBlock("198.18.0.0/16", allowed, packet, mode="hh")
    cells, is_descending = [Cell(allowed, packet) for _ in range(6)], True
    for interval, counts in enumerate(intervals(phases, **traffic)):
        requests, clock = block.add(counts)[2], block.evidence.clock()
        wanted = {
            256 + n: cell.request(count, clock, is_new=not interval, is_descending=is_descending)
            for n, (cell, count) in enumerate(zip(cells, counts, strict=True))
            if cell.backlog or count > allowed
        }
        ranked = sorted(filter(wanted.get, wanted), key=wanted.get, reverse=True)
        assert requests == [(0, node, wanted[node][0]) for node in ranked[:4]]
        is_descending &= all(urgency != reference.DESCENT for _, _, urgency in requests)


@settings(max_examples=60)
@given(phases=phases(3, 70), **TRAFFIC)
def test_a_block_is_busy_when_the_reference_says_so(phases, **traffic):
    allowed, packet = traffic["allowed"], traffic["packet"]
    block = OneBlock("198.18.0.0/24", allowed, packet, mode="hh")
    hosts = [PrefixTest(allowed, packet, WALK.declaring_level) for _ in range(3)]
    usage = BlockUsage(allowed, packet)
    for counts in intervals(phases, **traffic):
        block.add(counts)
        clock, promising = block.evidence.clock(), []
        for host, count in zip(hosts, counts, strict=True):
            host.add([count, 0], clock)
            if host.proof or (host.running and host.mixed > TUNING.promising_wealth):
                promising.append(count)
        at_stake = max(promising, default=0)
        is_busy = usage.add(sum(counts), at_stake, clock, has_promise=bool(promising))
        busy, rate = block.counters.usage[0].tolist()
        assert (busy > 0, rate) == (is_busy, pytest.approx(usage.traffic, abs=1e-6))


@pytest.mark.parametrize("packets", [0.05, 2, 250])
def test_bets_on_a_prefix_at_its_threshold_are_fair(packets):
    random = np.random.default_rng(0)
    counts = random.poisson(packets * 4 * (random.random(40_000) < 0.25))
    after = [reference.place_bets([1e6] * 8, count, packets, 1) for count in counts.tolist()]
    assert np.mean(after, axis=0) == pytest.approx([1e6] * 8, rel=0.03)


def test_impossible_leases_are_refused():
    block = OneBlock("0.0.0.0/0", 1, 1)
    evidence, table, pin = block.evidence, bytes(8192), block.counters.budget.blocks
    for call in (
        lambda: evidence.place(0, (4, 0, 0, 8), 8, 0, table),
        lambda: evidence.place(2, (4, 0, 0, 25), 8, 0, table),
        lambda: evidence.place(2, (5, 0, 0, 0), 8, 0, table),
        lambda: evidence.place(2, (4, 0, 0, 8), 8, 8000, table),
        lambda: evidence.place(2, (4, 0, 0, 8), 8, 0, table[1:]),
        lambda: evidence.place(pin, (4, 0, 0, 8), 8, 0, table),
        lambda: evidence.pin(pin, (4, 0, 0, 8), 8191, 2, 1, True),
        lambda: evidence.release(10**6),
        lambda: evidence.verdict(0, 512, 0.1),
        lambda: evidence.half_verdict(0, 0, 0.1, 0.1),
        lambda: evidence.wait(0, 512, 0.1),
        lambda: evidence.proof(2, 1),
        lambda: evidence.update(np.zeros((2, 8), np.uint64), 0, 1, 0, 1, False),
    ):
        with pytest.raises(ValueError, match=r"\w"):
            call()
    assert evidence.update(np.ones((2, 800), np.uint64), 0, 1, 1, 1, False) is None
