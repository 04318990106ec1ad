"""Thresholds by network: long lists, adjacent networks, and hosts that are allowed more."""

import math
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.counting import SECOND
from hhhd.detect.exact import exact_hitters
from hhhd.detect.rules import Rules
from hhhd.detect.search.trie import node_prefix
from hhhd.detect.settings import DetectorSettings, Threshold, ThresholdRule
from hhhd.prefix import Prefix
from tests.support.simulate import simulate, story

SERVER, NEIGHBOUR = "198.18.3.6/32", "198.18.3.7/32"
SUBNET, RANGE = "198.18.3.0/24", "198.18.0.0/22"
TOP = Prefix.parse(SUBNET)


def rule(pps, network, lengths=(0, 128)):
    return ThresholdRule(Threshold(pps, "pps"), Prefix.parse(network), lengths)


@st.composite
def networks(draw):
    host = TOP.descendant(8, draw(st.integers(0, 255)))
    return host.ancestor(draw(st.integers(22, 32)))


lengths = st.lists(st.integers(22, 32), min_size=2, max_size=2).map(sorted).map(tuple)
rules = st.builds(
    ThresholdRule, st.builds(Threshold, st.integers(1, 20), st.just("pps")), networks(), lengths
)


@settings(max_examples=60)
@given(
    st.lists(rules, max_size=4), st.lists(networks(), max_size=6), st.sampled_from([(), (24, 32)])
)
def test_a_block_s_table_holds_what_the_definition_gives(rules, watch, lengths):
    detector = DetectorSettings(
        "d", "dst", Threshold(9, "pps"), tuple(rules), watch=tuple(watch), lengths=lengths
    )
    thresholds, nodes = Rules(detector), [node_prefix(TOP, number) for number in range(1, 512)]
    sought, lowest = np.frombuffer(thresholds.table(TOP, 8)).reshape(2, 512)
    assert sought[1:].tolist() == list(map(thresholds.sought, nodes))
    assert (lowest[1:] <= sought[1:]).all()
    assert (lowest[1:256] <= lowest[2:].reshape(-1, 2).min(axis=1)).all()

    is_watched = [not watch or any(net.covers(host) for net in watch) for host in nodes[255:]]
    before = [0, *accumulate(is_watched)]
    for prefix in nodes:
        first, size = prefix.network - TOP.network, 1 << prefix.host_bits
        applying = [r for r in rules if r.network.covers(prefix)]
        applying = [r for r in applying if r.lengths[0] <= prefix.length <= r.lengths[1]]
        winner = max(applying, key=lambda r: r.network.length, default=detector)
        is_reportable = before[first + size] - before[first] == size
        is_reportable &= not lengths or prefix.length in lengths
        assert thresholds.own(prefix) == (winner.threshold.value if is_reportable else math.inf)


@pytest.mark.parametrize(("whole", "bits"), [(RANGE, 2), (RANGE, 6), ("2001:db8::/46", 2)])
def test_a_network_that_is_listed_in_parts_gives_the_same_alerts(whole, bits):
    network, events = Prefix.parse(whole), []
    for watch in [network], [network.descendant(bits, n) for n in reversed(range(1 << bits))]:
        events.append(simulate(whole, watch=tuple(watch)).run(3, {whole: 15_000}))
    assert story(events[0]) == [("detected", whole)]
    assert events[0] == events[1]


def test_a_hundred_thousand_watched_networks():
    numbers = np.random.default_rng(0).choice(2**23, 100_000, replace=False).tolist()
    watch = tuple(Prefix(4, number << 8, 24) for number in numbers)
    targets = {str(watch[0]): 15_000, str(watch[1].descendant(8, 9)): 30_000}
    run = simulate(*targets, watch=watch)
    run.run(2, targets)
    assert run.active == set(targets)


HIGHER_THRESHOLDS = {
    "a host": rule(100_000, SERVER),
    "a network": rule(100_000, "198.18.3.0/28"),
    "the hosts of a network": rule(100_000, SUBNET, (32, 32)),
    "every host": rule(100_000, "0.0.0.0/0", (32, 32)),
}
with_higher_threshold = pytest.mark.parametrize(
    "higher", HIGHER_THRESHOLDS.values(), ids=HIGHER_THRESHOLDS
)


@with_higher_threshold
@pytest.mark.parametrize("pps", [8_000, 15_000, 50_000, 95_000])
def test_a_host_under_its_higher_threshold_makes_nothing_around_it_heavy(higher, pps):
    run = simulate(RANGE, rules=(higher,), lag=1)
    for server in 0, pps, 0, pps:
        run.run(3 if server else 12, {SERVER: server, RANGE: 4_000})
    assert run.events == run.carpets == []


@with_higher_threshold
@pytest.mark.parametrize(
    ("before", "pps", "seconds"), [(0, 1e6, 0.3), (5e4, 1e6, 1), (5e4, 1.3e5, 2)]
)
def test_it_is_reported_as_itself_over_its_own_threshold(higher, before, pps, seconds):
    run = simulate(RANGE, rules=(higher,))
    run.run(2.2, {SERVER: before, RANGE: 4_000})
    began = run.now
    [alert] = run.run(4, {SERVER: pps, RANGE: 4_000})
    assert (str(alert.prefix), alert.hitter.threshold.value) == (SERVER, 100_000)
    assert alert.time - began <= seconds * SECOND
    assert alert.hitter.window.start >= began - SECOND // 2
    assert story(run.run(25, {SERVER: 50_000, RANGE: 4_000})) == [("cleared", SERVER)]


@pytest.mark.parametrize("flooded", [NEIGHBOUR, SUBNET, RANGE])
def test_a_flood_beside_it_is_still_found_at_the_usual_threshold(flooded):
    run = simulate(RANGE, rules=(rule(100_000, SERVER),))
    run.run(2, {SERVER: 50_000})
    [alert] = run.run(3, {SERVER: 50_000, flooded: 15_000})
    assert str(alert.prefix) == flooded
    assert alert.hitter.residual_pps == pytest.approx(15_000, rel=0.1)


def test_a_network_is_reported_over_its_higher_threshold():
    run = simulate(SUBNET, rules=(rule(100_000, SUBNET),))
    assert run.run(3, {SUBNET: 60_000}) == []
    assert story(run.run(2, {SUBNET: 150_000})) == [("detected", SUBNET)]


def test_allowed_hosts_give_up_their_counters_to_a_flood():
    servers = [f"198.18.3.{n}/32" for n in range(0, 60, 2)]
    run = simulate(SUBNET, rules=tuple(rule(1e6, each) for each in servers), counters=64)
    run.run(20, dict.fromkeys(servers, 50_000))
    flooded = "198.18.3.200/32"
    run.run(20, dict.fromkeys(servers, 50_000) | {flooded: 20_000})
    assert story(run.events) == [("detected", flooded)]


def test_the_exact_answer_leaves_out_what_a_higher_threshold_allows():
    detector = DetectorSettings("d", "dst", Threshold(10, "pps"), (rule(100, SERVER),))

    def heavy(packets):
        hosts = {Prefix.parse(SERVER): packets, Prefix.parse(NEIGHBOUR): 9}
        rows = np.array([[host.network << 32, 0, n, n] for host, n in hosts.items()], np.uint64)
        return [str(each.prefix) for each in exact_hitters(detector, {4: rows}, SECOND)]

    assert (heavy(100), heavy(101)) == ([], [SERVER])
