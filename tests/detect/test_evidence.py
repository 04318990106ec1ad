"""The native tests against their reference, and what real traffic asks of the search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.counting import SECOND
from hhhd.detect.rules import Rules
from hhhd.detect.search.bets import place_bets
from hhhd.detect.search.counters import Counters
from hhhd.detect.search.trie import node_prefix
from hhhd.detect.search.tuning import TUNING
from hhhd.detect.settings import DetectorSettings, Rule, Threshold
from hhhd.prefix import ROOTS, Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.support.command import json_lines
from tests.support.simulate import simulate, story

HOST = "198.18.3.7/32"


def root_block(pps):
    detector = DetectorSettings("dst", "dst", Threshold(pps, "pps"), epsilon=1e-9)
    counters = Counters(detector, Rules(detector), TUNING)
    counters.begin(counters.placement)
    return counters


@settings(max_examples=150)
@given(
    allowed=st.sampled_from([0.01, 0.7, 12, 5000]),
    grain=st.sampled_from([1, 100]),
    node=st.integers(1, 511),
    loads=st.lists(st.sampled_from([0, 0.5, 1, 1.3, 2, 5]), min_size=1, max_size=12),
)
def test_the_native_bets_equal_the_reference(allowed, grain, node, loads):
    counters = root_block(allowed)
    cell = counters.blocks[ROOTS[0]].block.slot + (node_prefix(ROOTS[0], node).network >> 24)
    wealth, surplus = [], 0
    for second, load in enumerate(loads):
        cells = np.zeros((2, counters.placement.size), np.uint64)
        cells[:, cell] = count = round(load * max(allowed, 1))
        counters.evidence.update(cells, second, second + 1, 1, grain, False)
        surplus = max(surplus + count - allowed, 0)
        wealth = place_bets(wealth or [1] * 8, count, allowed, allowed, grain) if surplus else []
        native = np.frombuffer(counters.evidence.wealth(0, node), np.float32)
        assert native == pytest.approx(wealth, rel=1e-4)


@pytest.mark.parametrize("packets", [0.05, 2, 250])
def test_bets_on_a_prefix_at_its_threshold_are_fair(packets):
    random = np.random.default_rng(0)
    counts = random.poisson(packets * 4 * (random.random(40_000) < 0.25))
    after = [place_bets([1e6] * 8, count, packets, packets, 1) for count in counts.tolist()]
    assert np.mean(after, axis=0) == pytest.approx([1e6] * 8, rel=0.03)


def test_impossible_leases_are_refused():
    counters = root_block(1)
    evidence, table, pin = counters.evidence, bytes(8192), counters.most_blocks
    for call in (
        lambda: evidence.place(0, (4, 0, 0, 8), 8, 0, table),
        lambda: evidence.place(2, (4, 0, 0, 25), 8, 0, table),
        lambda: evidence.place(2, (5, 0, 0, 0), 8, 0, table),
        lambda: evidence.place(2, (4, 0, 0, 8), 8, 8000, table),
        lambda: evidence.place(2, (4, 0, 0, 8), 8, 0, table[1:]),
        lambda: evidence.place(pin, (4, 0, 0, 8), 8, 0, table),
        lambda: evidence.pin(pin, (4, 0, 0, 8), 8191, 2, 1),
        lambda: evidence.release(10**6),
        lambda: evidence.verdicts(0, 512),
        lambda: evidence.proof(2, 1),
        lambda: evidence.update(np.zeros((2, 8), np.uint64), 0, 1, 0, 1, False),
    ):
        with pytest.raises(ValueError, match=r"\w"):
            call()
    assert evidence.update(np.ones((2, 800), np.uint64), 0, 1, 1, 1, False) is None


@pytest.mark.parametrize("top", ["0.0.0.0/0", "198.18.0.0/16", "198.18.3.0/24", "10.1.0.0/16"])
def test_a_block_s_table_holds_each_node_s_thresholds(top):
    nets = Prefix.parse("198.18.3.64/26"), Prefix.parse("10.0.0.0/8"), Prefix.parse("198.18.0.0/20")
    rules = tuple(Rule(Threshold(n + 1, "pps"), net, (n * 9, 30)) for n, net in enumerate(nets))
    rules = Rules(DetectorSettings("d", "dst", Threshold(9, "pps"), rules, min_prefix=4))
    nodes = [node_prefix(Prefix.parse(top), number) for number in range(1, 512)]
    table = np.frombuffer(rules.table(Prefix.parse(top), 8)).reshape(2, 512)[:, 1:]
    assert table.tolist() == [list(map(rules.own, nodes)), list(map(rules.lowest, nodes))]


def replayed(folder, floods, seconds, threshold):
    write_capture(folder / "a.pcap", generate(floods, seconds, 1))
    return json_lines("replay", folder / "a.pcap", "--by=dst", f"--threshold={threshold}")


def test_a_steady_host_at_a_very_low_threshold_is_detected_once_in_a_week(tmp_path):
    events = replayed(tmp_path, [Flood(Prefix.parse(HOST), 0.03)], 7 * 86_400, "0.01pps")
    told = [(e["event"], e["prefix"]) for e in events if e["event"] in ("detected", "cleared")]
    assert told == [("detected", HOST)]


@pytest.mark.parametrize("threshold", [*(f"{n}pps" for n in (1, 14, 100, 1000, 10_000)), "5%"])
def test_a_brief_flood_in_a_quiet_minute_is_found_at_its_rate(tmp_path, threshold):
    flood = Flood(Prefix.parse(HOST), 30_000, start=30.31, stop=30.81)
    quiet = [Flood(Prefix.parse("10.0.0.0/8"), 4), Flood(Prefix.parse(HOST), 0.1)]
    events = replayed(tmp_path, [flood, *quiet], 60, threshold)
    [alert] = [e for e in events if e["event"] == "detected" and e["prefix"] == HOST]
    assert 15_000 < alert["pps"] < 60_000
    [summary] = [each for each in events[-1]["hitters"] if each["prefix"] == HOST]
    assert 15_000 < summary["peak_pps"] < 60_000


@pytest.mark.parametrize("threshold", [14_000, 10_000, 3_000, 300, 30])
def test_lowering_the_threshold_does_not_hide_a_brief_wide_flood(threshold):
    run = simulate("198.18.3.0/24", pps=threshold)
    run.run(0.5, {"198.18.3.0/24": 40_000})
    run.run(3, {})
    assert sum(2 ** (32 - int(prefix.split("/")[1])) for prefix in run.active) >= 192


def test_heavier_is_sooner():
    delays = []
    for load in (1.3, 2, 5, 30, 1000):
        run = simulate(HOST, pps=40)
        began = run.now
        delays.append(run.run(30 / load + 0.5, {HOST: 40 * load})[0].time - began)
    assert delays == sorted(delays, reverse=True)


def test_a_prefix_that_returns_is_proved_anew():
    run = simulate(HOST, hold=SECOND)
    for _ in range(3):
        run.run(1, {HOST: 500_000})
        run.run(2.5, {})
    assert [kind for kind, _ in story(run.events)] == ["detected", "cleared"] * 3
    for cleared, again in zip(run.events[1::2], run.events[2::2], strict=False):
        assert again.hitter.window.start >= cleared.time


def test_one_spike_does_not_mask_the_range_around_it():
    run = simulate("198.18.8.0/22")
    run.run(0.2, {"198.18.8.0/22": 18_000})
    run.run(0.025, {"198.18.8.1/32": 20_000_000})
    run.run(5, {"198.18.8.0/22": 18_000})
    assert len(run.active) == 1
