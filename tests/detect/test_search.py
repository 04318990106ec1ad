"""What the walks find, and how soon in the traffic's own time."""

import numpy as np
import pytest

from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold, ThresholdRule
from hhhd.prefix import Prefix
from tests.support.simulate import PACKET_BYTES, simulate, story

HOST = "198.18.3.7/32"
SUBNET = "198.18.8.0/22"
AROUND = "198.18.0.0/16"
EVERYTHING = Prefix.parse("0.0.0.0/0")


def rule(pps, network=EVERYTHING, lengths=(0, 32)):
    return ThresholdRule(Threshold(pps, "pps"), network, lengths)


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize(
    ("target", "pps", "seconds"),
    [
        (HOST, 100_000, 0.5),
        (HOST, 20_000, 1.5),
        (SUBNET, 15_000, 2.5),
        ("2001:db8::7/128", 20_000, 3),
        ("2001:db8:5::/48", 15_000, 3),
        ("0.0.0.0/0", 15_000, 2.5),
    ],
)
def test_a_target_is_reported_as_exactly_itself(target, pps, seconds, lag):
    run = simulate(target, "fd00::/8", lag=lag)
    run.run(1, {"fd00::/8": 1_000})
    began = run.now
    events = run.run(5, {target: pps, "fd00::/8": 1_000})
    assert story(events) == [("detected", target)]
    assert events[0].time - began <= seconds * SECOND


def test_a_host_under_the_threshold_is_never_reported():
    assert simulate(HOST).run(120, {HOST: 9_500}) == []


@pytest.mark.parametrize("pps", [11_000, 12_000, 13_000])
def test_a_barely_heavy_host_is_not_reported_as_a_prefix_above_it(pps):
    run = simulate(HOST, AROUND)
    run.run(2, {AROUND: 3_000})
    assert story(run.run(10, {HOST: pps, AROUND: 3_000})) == [("detected", HOST)]


def test_halves_that_sit_on_the_threshold_do_not_hold_back_the_alert():
    run = simulate(SUBNET)
    run.run(3, {SUBNET: 20_600})
    assert run.active == {SUBNET}


def test_nested_targets_are_subtracted_from_their_ancestors():
    run = simulate(HOST, AROUND)
    run.run(5, {HOST: 50_000, AROUND: 15_000})
    around, host = run.detector.hitters()
    assert (str(around.prefix), str(host.prefix)) == (AROUND, HOST)
    assert around.pps == pytest.approx(65_000, rel=0.05)
    assert around.residual_pps == pytest.approx(15_000, rel=0.05)


def test_a_wide_flood_is_tiled_by_its_smallest_heavy_prefixes():
    run = simulate("198.18.16.0/20")
    run.run(3, {"198.18.16.0/20": 1_000_000})
    wide = Prefix.parse("198.18.16.0/20")
    assert run.active == {str(wide.descendant(6, n)) for n in range(64)}


def test_a_host_in_short_bursts_is_not_reported_as_the_busy_prefix_around_it():
    run = simulate(HOST, AROUND)
    for _ in range(40):
        run.run(0.05, {HOST: 120_000, AROUND: 9_000})
        run.run(0.15, {AROUND: 9_000})
    assert story(run.events) == [("detected", HOST)]


@pytest.mark.parametrize("seed", range(3))
def test_a_burst_in_one_half_is_not_blamed_on_the_whole_after_it_has_ended(seed):
    neighbour = "198.18.3.6/32"
    run = simulate(HOST, neighbour, seed=seed)
    run.run(0.8, {HOST: 12_000, neighbour: 8_000})
    run.run(15, {HOST: 4_500, neighbour: 4_500})
    assert story(run.events) == []


@pytest.mark.parametrize(
    ("decoys", "usual", "added", "seconds"),
    [
        pytest.param(300, {"198.18.3.200/32": 40_000}, 2_000, 0.5, id="beside a reported flood"),
        pytest.param(300, {"198.18.0.0/22": 8_000}, 1_200, 1, id="inside a reported carpet"),
        pytest.param(1000, {HOST: 380}, 620, 1.5, id="from just under its threshold"),
    ],
)
def test_a_rise_gets_a_block_when_all_are_busy(decoys, usual, added, seconds):
    random = np.random.default_rng(0)
    hosts = [Prefix(4, address, 32) for address in random.choice(2**31, decoys).tolist()]
    run = simulate(HOST, *usual, pps=400, hosts=hosts)
    rates = run.rates({str(host): random.uniform(320, 480) for host in hosts} | usual)
    run.run(8, rates)
    assert ("detected", HOST) in story(run.run(seconds, rates + run.rates({HOST: added})))


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_steady_spray_does_not_take_the_blocks_of_a_flood_inside_it(seed):
    random, host = np.random.default_rng(seed), "1.2.3.4/32"
    spray = [Prefix(4, address, 32) for address in random.choice(2**31, 8000).tolist()]
    run = simulate(host, pps=400, hosts=spray, seed=seed)
    rates = np.full(len(run.crowd.hosts), 100.0)
    run.run(8, rates)
    assert ("detected", host) in story(run.run(0.5, rates + run.rates({host: 4_000})))


@pytest.mark.parametrize("seed", range(3))
def test_a_flood_that_hops_twice_a_second_is_one_alert(seed):
    subnets = [f"198.18.{37 * n % 256}.0/24" for n in range(20)]
    run = simulate(*subnets, pps=400, seed=seed)
    for subnet in subnets:
        run.run(0.5, {subnet: 40_000})
    assert story(run.events) == [("detected", AROUND)]


def test_one_spike_is_not_a_flood():
    run = simulate(HOST)
    run.run(1, {HOST: 5_000})
    run.run(0.025, {HOST: 5_000_000})
    run.run(10, {HOST: 5_000})
    assert run.events == []


def test_a_threshold_in_bits():
    run = simulate(HOST, SUBNET, threshold=Threshold(8 * PACKET_BYTES * 10_000, "bps"))
    run.run(3, {HOST: 20_000, SUBNET: 3_000})
    assert run.active == {HOST}


def test_counts_too_large_for_32_bits():
    run = simulate(HOST, threshold=Threshold(1e12, "bps"))
    [event] = run.run(1, {HOST: 1e10})
    assert event.hitter.bps == pytest.approx(8e12, rel=0.01)


def test_a_share_is_of_both_families():
    run = simulate(HOST, SUBNET, "2001:db8::1/128", threshold=Threshold(0.2, "share"))
    run.run(3, {HOST: 3_000, SUBNET: 100, "2001:db8::1/128": 20_000})
    assert run.active == {"2001:db8::1/128"}


def test_hh_mode_reports_hosts_alone():
    run = simulate(HOST, SUBNET, mode="hh")
    run.run(3, {SUBNET: 200_000})
    run.run(2, {SUBNET: 200_000, HOST: 20_000})
    assert story(run.events) == [("detected", HOST)]


def test_nothing_shorter_than_the_shortest_prefix_is_reported():
    run = simulate(SUBNET, "10.0.0.0/8", min_prefix=16)
    run.run(5, {SUBNET: 15_000, "10.0.0.0/8": 60_000})
    assert story(run.events) == [("detected", SUBNET)]


def test_octets_only():
    run = simulate(SUBNET, lengths=(8, 16, 24, 32))
    run.run(5, {SUBNET: 15_000})
    assert story(run.events) == [("detected", AROUND)]


def test_a_host_is_found_under_ancestors_that_have_higher_thresholds():
    run = simulate(HOST, rules=(rule(500_000, lengths=(0, 31)),))
    run.run(2, {HOST: 20_000})
    assert story(run.events) == [("detected", HOST)]


def test_a_prefix_is_declared_by_its_own_threshold():
    run = simulate(AROUND, rules=(rule(70_000, lengths=(0, 31)),))
    run.run(6, {AROUND: 400_000})
    assert story(run.events) == [("detected", prefix) for _, prefix in story(run.events)]
    assert run.active == {f"198.18.{third}.0/18" for third in (0, 64, 128, 192)}
    assert {hitter.threshold.value for hitter in run.detector.hitters()} == {70_000}


def test_thresholds_by_network():
    backups, fragile = Prefix.parse("10.1.0.0/16"), Prefix.parse("198.18.3.0/24")
    run = simulate(
        HOST, "10.1.2.3/32", pps=100_000, rules=(rule(1_000, fragile), rule(90_000, backups))
    )
    run.run(3, {HOST: 3_000, "10.1.2.3/32": 60_000})
    assert story(run.events) == [("detected", HOST)]


def test_nothing_wider_than_a_watched_network_is_reported():
    watched = ("198.18.8.0/22", "198.18.4.0/22")
    run = simulate(*watched, watch=tuple(map(Prefix.parse, watched)))
    assert run.run(5, dict.fromkeys(watched, 8_000)) == []
    run.run(5, {watched[0]: 15_000, watched[1]: 8_000})
    assert run.active == {watched[0]}


@pytest.mark.parametrize("counters", [16, 64, 300, 1024])
def test_a_small_budget_is_slower_and_is_never_exceeded(counters):
    run = simulate(HOST, "10.0.0.0/8", counters=counters, lag=1)
    rates = run.rates({HOST: 20_000, "10.0.0.0/8": 25_000}) / 40
    for _ in range(600):
        run.step(run.random.poisson(rates))
        placement = run.detector.placement
        cells = [c for _, bits, slot in placement.blocks for c in range(slot, slot + 2**bits)]
        assert len(cells) == len(set(cells))
        assert max(cells) < placement.size <= counters
    assert HOST in run.active


@pytest.mark.parametrize("lag", [0, 1])
def test_every_window_equals_an_independent_count(lag):
    run = simulate(HOST, SUBNET, AROUND, lag=lag, hold=SECOND, update_every=SECOND // 4)
    seen = {}
    for load in ({HOST: 40_000, SUBNET: 15_000}, {AROUND: 90_000, HOST: 15_000}, {SUBNET: 500}):
        for _ in range(200):
            seen[run.now] = packets = run.random.poisson(run.rates(load) / 40)
            run.step(packets)
    assert {event.event for event in run.events} == {"detected", "updated", "cleared"}
    for event in run.events:
        start, end, packets, size = event.hitter.window
        inside = [counts for time, counts in seen.items() if start <= time < end]
        assert packets == np.sum(inside, axis=0)[run.crowd.span(event.prefix)].sum()
        assert size == packets * PACKET_BYTES
