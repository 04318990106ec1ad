"""Targets come and go: holds, `for`, the cap, outages and restarts."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.counting import SECOND, Coverage
from tests.support.simulate import simulate, story

HOST = "198.18.3.7/32"
SUBNET = "198.18.8.0/22"
PART = "198.18.9.0/24"


def test_a_target_clears_after_the_hold_under_the_same_id():
    run = simulate(HOST)
    [detected] = run.run(2, {HOST: 50_000})
    ended = run.now
    [cleared] = run.run(12, {})
    assert (cleared.event, cleared.reason, cleared.id) == (
        "cleared",
        "below_threshold",
        detected.id,
    )
    assert 10 * SECOND <= cleared.time - ended <= 11 * SECOND
    assert len(run.detector.status().walks) == 2


def test_a_target_between_the_two_thresholds_stays():
    run = simulate(HOST)
    run.run(2, {HOST: 50_000})
    assert story(run.run(30, {HOST: 9_000})) == []


def test_a_pulse_wave_is_one_alert():
    run = simulate(HOST)
    for _ in range(8):
        run.run(1, {HOST: 100_000})
        run.run(4, {})
    assert story(run.events) == [("detected", HOST)]


def test_a_prefix_gives_way_to_the_part_that_carries_its_traffic_and_back():
    run = simulate(SUBNET)
    run.run(3, {SUBNET: 15_000})
    narrowed = run.run(4, {PART: 15_000})
    assert story(narrowed) == [("detected", PART), ("cleared", SUBNET)]
    assert narrowed[-1].reason == "refined"
    run.run(14, {SUBNET: 15_000})
    assert run.active == {SUBNET}


def test_for_lets_a_short_burst_pass():
    run = simulate(HOST, sustain=3 * SECOND)
    run.run(2, {HOST: 100_000})
    assert run.run(5, {}) == run.events == []
    began = run.now
    [event] = run.run(5, {HOST: 100_000})
    assert 3 * SECOND <= event.time - began <= 4 * SECOND


def test_a_slow_proof_does_not_count_towards_for():
    [proved] = simulate(HOST, pps=4).run(40, {HOST: 12})[:1]
    assert proved.time - proved.hitter.first_seen > 2 * SECOND
    [reported] = simulate(HOST, pps=4, sustain=2 * SECOND).run(40, {HOST: 12})[:1]
    assert reported.time - proved.time >= SECOND


def test_updates_are_rate_limited_and_follow_the_rate():
    run = simulate(HOST, update_every=2 * SECOND)
    for step in range(1, 21):
        run.run(0.5, {HOST: 20_000 * 1.3**step})
    assert len(run.events) >= 4
    assert min(np.diff([event.time for event in run.events])) >= 2 * SECOND
    assert np.all(np.diff([event.hitter.pps for event in run.events]) > 0)


def test_the_cap_keeps_the_heaviest_and_says_so():
    hosts = [f"198.18.{n}.1/32" for n in range(5)]
    run = simulate(*hosts, max_active=2)
    load = {}
    for rank, host in enumerate(hosts):
        load[host] = 20_000 * 1.5**rank
        run.run(1.5, load)
    assert run.active == set(hosts[3:])
    assert run.detector.status().withheld == 3
    assert {event.reason for event in run.events if event.event == "cleared"} == {"displaced"}
    run.run(15, {host: load[host] for host in hosts[:3]})
    assert run.active == set(hosts[1:3])


@pytest.mark.parametrize("coverage", [Coverage.VOID, Coverage.LOSSY])
def test_lost_packets_never_look_like_a_fall(coverage):
    run = simulate(HOST)
    run.run(2, {HOST: 50_000})
    run.run(20, {}, coverage)
    run.run(2, {HOST: 50_000})
    assert story(run.events) == [("detected", HOST)]


def test_a_flood_is_found_through_drops_and_marked_as_estimated():
    [event] = simulate(HOST).run(2, {HOST: 50_000}, Coverage.LOSSY)
    assert event.as_json()["estimated"] is True


def test_a_stall_never_looks_like_a_spike():
    run = simulate(HOST)
    for _ in range(20):
        run.step(np.array([40_000]), length=5 * SECOND)
    assert run.events == []


def test_a_hold_that_ends_in_a_lull_is_dated_then():
    run = simulate(HOST)
    run.run(2, {HOST: 50_000})
    ended = run.now
    [cleared] = run.step(np.array([0]), Coverage.LULL, length=86_400 * SECOND)
    assert cleared.time == ended + 10 * SECOND


def test_totals_count_every_packet_since_first_seen():
    run = simulate(HOST)
    for _ in range(133):
        run.step(np.array([1_000]))
    [hitter] = run.detector.hitters()
    assert hitter.packets == (run.now - hitter.first_seen) // run.interval * 1_000


def test_after_a_restart_each_prefix_is_confirmed_or_cleared_under_its_old_id():
    other = "198.18.200.1/32"
    before = simulate(HOST, SUBNET, other)
    before.run(3, {HOST: 50_000, SUBNET: 15_000, other: 50_000})
    ids = {str(hitter.prefix): hitter.id for hitter in before.detector.hitters()}

    after = simulate(HOST, SUBNET, other, min_prefix=24)
    after.detector.restore(before.detector.hitters())
    events = after.run(12, {HOST: 50_000})
    assert [(event.id, event.event, event.reason) for event in events] == [
        (ids[SUBNET], "cleared", "reconfigured"),
        (ids[HOST], "updated", None),
        (ids[other], "cleared", "not_confirmed"),
    ]


def test_counts_from_another_detector_s_placement_are_no_sample():
    run, other = simulate(HOST), simulate(HOST, counters=64)
    run.detector = other.detector
    assert run.step(np.array([10**6])) == []
    assert story(run.run(4, {HOST: 100_000})) == [("detected", HOST)]


PREFIXES = [HOST, SUBNET, PART, "198.18.0.0/16", "0.0.0.0/0", "2001:db8::/126"]
PHASES = st.tuples(
    st.dictionaries(st.sampled_from(PREFIXES), st.sampled_from([6e3, 11e3, 3e4, 3e5]), max_size=3),
    st.sampled_from([0.05, 0.5, 2]),
    st.sampled_from([Coverage.WHOLE] * 4 + [Coverage.LOSSY, Coverage.VOID]),
)


@settings(max_examples=25)
@given(
    phases=st.lists(PHASES, min_size=2, max_size=6),
    counters=st.sampled_from([16, 64, 1024]),
    lag=st.integers(0, 2),
    lengths=st.sampled_from([(), (0, 16, 24, 32)]),
    max_active=st.sampled_from([2, 512]),
)
def test_every_detected_gets_one_cleared(phases, **options):
    run = simulate(*PREFIXES, hold=SECOND // 2, **options)
    for load, seconds, coverage in phases:
        run.run(seconds, load, coverage)
        assert len(run.active) <= options["max_active"]
    run.run(8, {})
    lives = Counter((event.id, event.event) for event in run.events if event.event != "updated")
    assert lives == {
        (event.id, kind): 1 for event in run.events for kind in ("detected", "cleared")
    }
    assert [event.time for event in run.events] == sorted(event.time for event in run.events)
