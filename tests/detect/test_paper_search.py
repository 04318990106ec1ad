"""`search: paper`: single counters, fresh samples, and real moves."""

import pytest

from hhhd.counting import SECOND, Coverage
from hhhd.detect.settings import DetectorSettings, Threshold, ThresholdRule
from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.cluster.simulation import MS, Link, World
from tests.cluster.traffic import read_capture
from tests.support.command import json_lines
from tests.support.flow_routers import capture, sflow_agent
from tests.support.simulate import PACKET_BYTES, simulate, story

HOST, SUBNET, AROUND = "198.18.3.7/32", "198.18.8.0/22", "198.18.0.0/16"


def paper(*prefixes, counters=16, **options):
    return simulate(*prefixes, search="paper", counters=counters, **options)


def run_until(run, rates, wanted, seconds):
    """Gives the prefixes that were ever detected."""
    for _ in range(seconds):
        if run.active != set(wanted):
            run.run(1, rates)
    assert run.active == set(wanted)
    return {prefix for kind, prefix in story(run.events) if kind == "detected"}


@pytest.mark.parametrize("lag", [0, 2])
def test_a_host_and_a_subnet_are_reported_and_nothing_else(lag):
    run = paper(HOST, SUBNET, "10.0.0.0/8", counters=64, lag=lag)
    rates = {HOST: 100_000, SUBNET: 15_000, "10.0.0.0/8": 3_000}
    assert run_until(run, rates, [HOST, SUBNET], 150) == {HOST, SUBNET}


@pytest.mark.parametrize("target", ["0.0.0.0/0", "2001:db8::/32"])
def test_it_finds_targets_wider_than_a_subtree_and_in_ipv6(target):
    run_until(paper(target), {target: 15_000}, [target], 90)


def test_it_counts_bits():
    run = paper(HOST, threshold=Threshold(8 * PACKET_BYTES * 10_000, "bps"))
    run_until(run, {HOST: 50_000}, [HOST], 60)


def test_it_uses_only_single_counters_within_the_budget():
    run = paper(HOST)
    for _ in range(400):
        run.run(0.025, {HOST: 50_000})
        blocks, size, _ = run.detector.placement
        assert {block.bits for block in blocks} == {0}
        assert len({block.slot for block in blocks}) == len(blocks) <= size <= 16


def test_a_walk_climbs_back_when_its_flood_ends():
    def deepest():
        return max(walk.prefix.length for walk in run.detector.status().walks)

    run = paper(HOST)
    resting = deepest()
    run.run(2, {HOST: 50_000})
    assert deepest() > 12
    run.run(6, {})
    assert (deepest(), run.events) == (resting, [])


def test_the_paper_search_finds_hosts_inside_a_reported_prefix():
    host = "198.18.9.1/32"
    run = paper(SUBNET, watch=(Prefix.parse(AROUND),))
    run_until(run, {SUBNET: 15_000}, [SUBNET], 60)
    run_until(run, {SUBNET: 15_000, host: 50_000}, [SUBNET, host], 30)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"mode": "hh"}, [HOST]),
        ({"lengths": (16, 32)}, [HOST, AROUND]),
        ({"min_prefix": 24}, [HOST]),
        ({"rules": (ThresholdRule(Threshold(90_000, "pps"), Prefix.parse(HOST)),)}, []),
    ],
)
def test_heavy_traffic_that_may_not_be_reported_hides_nothing(options, wanted):
    lower = "198.18.0.0/23"
    run = paper(HOST, lower, watch=(Prefix.parse(AROUND),), **options)
    rates = {HOST: 50_000, lower: 15_000 if wanted else 3_000}
    run.run(0 if wanted else 40, rates)
    assert HOST in run_until(run, rates, wanted, 200) or not wanted


@pytest.mark.parametrize("lag", [0, 2])
def test_its_windows_are_exact(lag):
    run = paper(HOST, lag=lag, update_every=SECOND // 10, watch=(Prefix.parse("198.18.3.0/24"),))
    run.run(1, {}, Coverage.VOID)
    for _ in range(400):
        run.step([1000])
    assert story(run.events) == [("detected", HOST)]
    assert len(run.events) > 2
    for start, end, packets, _ in (event.hitter.window for event in run.events):
        assert packets == (end - start) // run.interval * 1000


def test_replay_takes_it_at_a_low_threshold(tmp_path):
    write_capture(tmp_path / "a.pcap", generate([Flood(Prefix.parse(HOST), 200)], 120, 1))
    flags = "--by=dst", "--threshold=20pps", "--search=paper", "--counters=64"
    events = json_lines("replay", tmp_path / "a.pcap", *flags)
    assert [e["prefix"] for e in events if e["event"] == "detected"] == [HOST]


def test_replay_takes_it_on_sampled_flows(tmp_path):
    path = capture(tmp_path / "a.pcap", sflow_agent([Flood(Prefix.parse(HOST), 300)], 60, 1000))
    flags = "--flows", "--by=dst", "--threshold=60kpps", "--search=paper", "--counters=64"
    events = json_lines("replay", path, *flags)
    assert [e["prefix"] for e in events if e["event"] == "detected"] == [HOST]


def test_it_moves_its_counters_on_sensors(tmp_path):
    write_capture(tmp_path / "a.pcap", generate([Flood(Prefix.parse(HOST), 4000)], 12, 1))
    traffic, watch = (
        read_capture((tmp_path / "a.pcap").read_bytes()),
        Prefix.parse(HOST).ancestor(24),
    )
    settings = DetectorSettings(
        "dst", "dst", Threshold(400, "pps"), search="paper", counters=64, watch=(watch,)
    )
    world = World([settings], traffic)
    for part, link in zip(traffic.split([1, 1], 0), (None, Link(delay=50 * MS)), strict=True):
        world.add(part, link)
    [alert] = world.run_until(12).prefixes()
    assert str(alert.prefix) == HOST
    start, end, packets, _ = alert.hitter.window
    assert packets == traffic.between(start, end).count(world.engine.placements[0]).packets
