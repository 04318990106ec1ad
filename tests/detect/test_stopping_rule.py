"""The walk chooses the prefix in the default search, and its choice keeps the stated bound."""

from itertools import count

import numpy as np
import pytest

from hhhd.cbrw.walk import HierarchicalWalk, Move
from hhhd.detect.search.tuning import TUNING
from hhhd.detect.settings import Threshold, ThresholdRule
from hhhd.prefix import Prefix
from tests.detect.reference import bet_against_half, weighted
from tests.support.simulate import PACKET_BYTES, hosts_in, simulate, story

PAIR = "198.18.0.0/31"
DESCENT = 3
"""The intervals that it takes to get a block onto an IPv4 host."""


def intervals_until_declared(epsilon):
    """The pair is proved at once, since its threshold is low. Its hosts are just under theirs."""
    rules = (ThresholdRule(Threshold(100, "pps"), Prefix.parse(PAIR), (31, 31)),)
    run = simulate(PAIR, min_prefix=31, rules=rules, epsilon=epsilon)
    intervals = next(n for n in range(1, 50) if run.step(np.array([245, 245])))
    assert story(run.events) == [("detected", PAIR)]
    return intervals


@pytest.mark.parametrize("epsilon", [0.03, 0.01, 0.001, 1e-5])
def test_a_prefix_is_declared_just_when_both_halves_are_below_at_the_walk_s_last_level(epsilon):
    """A greedy descent, or answers that ignored the levels, would declare it too soon."""
    wealth = [1, 1]
    for bets in count(1):
        wealth = bet_against_half(wealth, 245, 250, 1)
        if weighted(wealth, TUNING.half_weights) >= 1 / epsilon:
            assert intervals_until_declared(epsilon) == DESCENT + 1 + bets
            return


def test_the_walk_waits_at_each_level_that_the_evidence_has_not_reached(monkeypatch):
    steps, step = [], HierarchicalWalk.step

    def recorded(walk, ask):
        steps.append((step(walk, ask), walk.level))
        return steps[-1][0]

    monkeypatch.setattr(HierarchicalWalk, "step", recorded)
    intervals_until_declared(0.01)
    assert [level for move, level in steps if move is Move.WAIT] == [0.05, 0.025, 0.0125]
    assert steps[-1][0] is Move.DECLARE


def test_nothing_is_reported_unless_the_walk_declares_it(monkeypatch):
    monkeypatch.setattr(HierarchicalWalk, "step", lambda walk, ask: Move.WAIT)
    assert simulate(PAIR).run(3, {PAIR: 100_000}) == []


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(lambda random, n: random.poisson(150, n), id="Poisson"),
        pytest.param(lambda random, n: random.choice([100, 200], n), id="at the clip or 1x"),
        pytest.param(lambda random, n: 200 * (random.random(n) < 0.75), id="on and off"),
    ],
)
def test_a_half_whose_clipped_mean_is_at_the_bound_is_below_less_often_than_epsilon(draw):
    random, epsilon, runs, wrong = np.random.default_rng(0), 0.1, 1000, 0
    for _ in range(runs):
        wealth = [1, 1]
        for packets in draw(random, 60).tolist():
            wealth = bet_against_half(wealth, packets, 100, 1)
            if weighted(wealth, TUNING.half_weights) >= 1 / epsilon:
                wrong += 1
                break
    assert 0 < wrong <= epsilon * runs


@pytest.mark.parametrize(
    ("subnet", "pps", "options"),
    [
        pytest.param("198.18.0.0/24", 20, {}, id="packets"),
        pytest.param("2001:db8::/120", 20, {}, id="IPv6"),
        pytest.param("198.18.0.0/24", 2000, {"weight": 100}, id="sampled"),
        pytest.param(
            "198.18.0.0/24", 200, {"threshold": Threshold(1600 * PACKET_BYTES, "bps")}, id="bits"
        ),
    ],
)
def test_a_heavy_host_is_seldom_reported_together_with_its_light_neighbour(subnet, pps, options):
    hosts, pairs, found = hosts_in(subnet), 0, 0
    for seed in range(5):
        run = simulate(subnet, pps=pps, seed=seed, min_prefix=31, min_prefix6=127, **options)
        loads = np.append(np.tile([1.5, 0.9], 120), np.zeros(16))
        detected = {event.prefix for event in run.run(20, pps * loads)}
        pairs += sum(not prefix.is_host for prefix in detected)
        found += len(detected.intersection(hosts[::2]))
    assert pairs <= 3
    assert found >= 590
