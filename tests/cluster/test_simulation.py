"""The summing and the sensors' logic, against exact counts of the same packets."""

import itertools

import numpy as np
import pytest

from hhhd.cluster import wire
from hhhd.counting import SECOND, Coverage
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.prefix import Prefix
from tests.cluster.simulation import MS, Link, World
from tests.cluster.traffic import read_sample, sample
from tests.support.command import json_lines

VICTIM = Prefix.parse("198.18.0.80/32")
THRESHOLD = 1000
"""Each sample has a flood of twice this, from its 4th second to its 12th."""


def detector(threshold=Threshold(THRESHOLD, "pps"), **settings):
    settings = {"min_prefix": 16, "min_prefix6": 32, "hold": SECOND, "counters": 4096} | settings
    return DetectorSettings("dst", "dst", threshold, **settings)


def cluster(name="host-flood", weights=(1, 1, 1), links=(), settings=None, seed=0, **options):
    traffic = read_sample(name)
    world = World([settings or detector()], traffic, seed=seed, **options)
    for part, link in itertools.zip_longest(traffic.split(weights, seed), links):
        world.add(part, link)
    return world, traffic


def true_window(traffic, hitter):
    packets = traffic.between(hitter.window.start, hitter.window.end)
    packets = packets[packets.is_to(hitter.prefix)]
    return len(packets), packets.sizes.sum()


def check_intervals(world, traffic):
    """Whole ones are exact, lossy ones are never too high, and there is no gap."""
    for before, after in itertools.pairwise(world.intervals):
        assert before.start < before.end == after.start
    for interval in world.intervals:
        (counts,) = interval.counts
        truth = traffic.between(interval.start, interval.end).count(counts.placement)
        assert (counts.cells <= truth.cells).all()
        if interval.coverage is Coverage.WHOLE:
            assert (counts.cells == truth.cells).all()
            assert (counts.packets, counts.bytes) == (truth.packets, truth.bytes)


def coverages(world, since):
    first = world.start + int(since * SECOND)
    return {interval.coverage for interval in world.intervals if interval.start >= first}


def detected(world):
    return [event.prefix for event in world.prefixes()]


@pytest.mark.parametrize(
    ("name", "weights"),
    [("host-flood", (1, 1, 1)), ("carpet-bombing", (5, 1, 2, 2, 1)), ("ipv6", (1, 9))],
)
def test_it_reports_what_replay_of_the_whole_capture_does(name, weights):
    flags = "--by", "dst", "--threshold", "1kpps", "--min-prefix", 16, "--min-prefix6", 32
    replayed = {e["prefix"] for e in json_lines("replay", sample(name), *flags)[-1]["hitters"]}
    world, traffic = cluster(name, weights)
    world.run_until(16)
    assert replayed
    assert sorted(map(str, detected(world))) == sorted(replayed)
    assert len(world.prefixes("cleared")) == len(replayed)
    assert coverages(world, since=0) == {Coverage.WHOLE}
    check_intervals(world, traffic)
    for hitter in (event.hitter for event in world.prefixes()):
        assert (hitter.window.packets, hitter.window.bytes) == true_window(traffic, hitter)
        assert not hitter.estimated


@pytest.mark.parametrize("seed", range(4))
def test_loss_repeats_and_reordering_invent_nothing(seed):
    name, planted = [("host-flood", VICTIM), ("carpet-bombing", Prefix.parse("198.18.8.0/22"))][
        seed % 2
    ]
    links = [Link(delay=n * 5 * MS, jitter=80 * MS, loss=0.03, repeats=0.05) for n in range(4)]
    world, traffic = cluster(name, (1, 2, 1, 1), links, seed=seed)
    world.run_until(12)
    assert detected(world) == [planted]
    assert not world.prefixes("cleared")
    assert coverages(world, since=0) >= {Coverage.WHOLE, Coverage.LOSSY}
    check_intervals(world, traffic)
    assert all({"repeated", "late"} <= row.rejected.keys() for row in world.status().values())


def delay(world):
    (event,) = world.prefixes()
    given = next(
        at for i, at in zip(world.intervals, world.arrivals, strict=True) if i.end >= event.time
    )
    return (given - world.start) / SECOND - 4


def test_a_slow_link_costs_delay_in_proportion_and_nothing_else():
    delays = {}
    for one_way in 1, 50, 200:
        world, traffic = cluster(links=[Link(delay=one_way * MS)])
        delays[one_way] = delay(world.run_until(8))
        assert coverages(world, since=2) == {Coverage.WHOLE}
        check_intervals(world, traffic)
    for one_way in 50, 200:  # at most a round trip for each block on the way down, and one more
        assert 0 < delays[one_way] - delays[1] < 5 * 2 * one_way / 1000


def test_a_missing_sensor_holds_nobody_up_and_lets_no_alert_clear_until_it_is_forgotten():
    world, traffic = cluster(weights=(8, 1, 1), forget_after=8 * SECOND)
    world.run_until(6).sites[0].running = False
    world.run_until(13.5)
    waits = [at - i.end for i, at in zip(world.intervals, world.arrivals, strict=True)]
    assert max(waits[40:]) < 150 * MS
    assert max(waits[-200:]) < 5 * MS
    assert coverages(world, since=6) == {Coverage.LOSSY}
    assert not world.prefixes("cleared")
    assert world.status()["edge-1"].detail.startswith("silent for")
    check_intervals(world, traffic)
    assert [event.prefix for event in world.run_until(18).prefixes("cleared")] == [VICTIM]


def test_no_alert_clears_while_nothing_gets_through():
    world, traffic = cluster(forget_after=SECOND)
    world.run_until(6)
    for loss, until in (1, 10), (0, 11.5):
        for site in world.sites:
            site.link.loss = loss
        world.run_until(until)
    assert (detected(world), world.prefixes("cleared")) == ([VICTIM], [])
    assert coverages(world, since=11) == {Coverage.WHOLE}
    check_intervals(world, traffic)


def test_a_share_does_not_rise_when_the_sensor_with_the_rest_of_the_traffic_leaves_or_joins():
    traffic = read_sample("host-flood")
    is_flood = traffic.is_to(VICTIM)
    world = World([detector(Threshold(0.8, "share"))], traffic)
    world.add(traffic[is_flood])
    rest = world.add(traffic[~is_flood])
    world.run_until(5)
    rest.running = False
    world.run_until(9)
    world.add(rest.traffic, name=rest.name)
    world.run_until(11)
    assert coverages(world, since=10) == {Coverage.WHOLE}
    assert not detected(world)


def test_a_new_leader_waits_for_the_sensors_that_the_old_one_knew():
    world, _ = cluster()
    world.roster.expect(["edge-9"])
    world.run_until(1).begin_term()
    world.run_until(6)
    assert coverages(world, since=2) == {Coverage.LOSSY}
    assert world.status()["edge-9"].detail == "not heard from yet"
    assert detected(world) == [VICTIM]


def test_an_incident_says_where_it_enters_and_its_sample_is_fair():
    world, _ = cluster(weights=(6, 3, 1))
    world.run_until(8)
    shares = world.source.ingress(0, [VICTIM])
    assert list(shares) == ["edge-1", "edge-2", "edge-3"]
    assert np.allclose(list(shares.values()), [[0.6] * 2, [0.3] * 2, [0.1] * 2], atol=0.03)
    (incident,) = world.engine.incidents()
    assert incident.as_json()["sensors"]["edge-2"]["pps"] == pytest.approx(0.3 * 2000, rel=0.2)

    (event,) = world.prefixes()
    taken = [
        sum(
            sample.key.startswith(event.id)
            for report in map(wire.decode, site.sent)
            if getattr(report, "samples", b"")
            for sample in wire.unpack(report.samples, wire.Samples).each
        )
        for site in world.sites
    ]
    assert np.allclose(np.array(taken) / sum(taken), [0.6, 0.3, 0.1], atol=0.08)
    assert any(event.profile for event in world.prefixes("updated"))


@pytest.mark.parametrize("skew", [2 * MS, -40 * MS, 300 * MS])
def test_skew_is_measured_and_makes_windows_estimates_when_it_is_too_great(skew, caplog):
    world, traffic = cluster(weights=(1, 1))
    world.add(traffic[:0], Link(delay=10 * MS), skew=skew)
    world.run_until(9)
    row, is_too_great = world.status()["edge-3"], skew != 2 * MS
    assert (row.skew_seconds, row.round_trip_seconds) == (skew / SECOND, 0.02)
    assert (row.up, row.skewed, "run NTP" in caplog.text) == (True, is_too_great, is_too_great)
    assert [event.hitter.estimated for event in world.prefixes()] == [is_too_great]


@pytest.mark.parametrize("skew", [-60 * SECOND, 60 * SECOND])
def test_a_sensor_whose_clock_is_far_out_is_left_out_and_named(skew):
    traffic = read_sample("host-flood")
    world = World([detector()], traffic)
    world.add(traffic, skew=skew)
    world.run_until(1).add(traffic)
    world.run_until(6)
    assert detected(world) == [VICTIM]
    assert world.prefixes()[0].hitter.pps < 2400
    assert "has a clock 1m" in world.status()["edge-1"].detail


def test_it_goes_on_when_all_clocks_are_set_back():
    world, _ = cluster()
    world.run_until(1).skew = -3600 * SECOND
    for site in world.sites:
        site.skew = world.skew
        site.sensor.source._index -= 3600 * SECOND // site.sensor.source.interval
    world.run_until(6)
    assert all(a.end == b.start for a, b in itertools.pairwise(world.intervals))
    (event,) = world.prefixes()
    assert 4 < (event.time - world.skew - world.start) / SECOND < 6


def test_flow_sensors_with_different_delays_are_summed_exactly_and_a_walk_pays_once():
    traffic = read_sample("host-flood")
    world = World([detector()], traffic, kind="flows")
    for part, behind in zip(traffic.split((1, 1, 1)), (1, 2, 6), strict=True):
        world.add(part, behind=behind * SECOND)
    world.add(traffic, behind=60 * SECOND).coverage = Coverage.VOID  # it has no exporter
    world.run_until(16)
    assert detected(world) == [VICTIM]
    assert delay(world) < 6 + 3
    assert coverages(world, since=3) == {Coverage.WHOLE}
    check_intervals(world, traffic)

    world.sites[2].running = False
    world.run_until(21)
    assert world.now - world.intervals[-1].end < 2.2 * SECOND
    assert world.intervals[-1].coverage is Coverage.LOSSY


def test_a_second_sensor_of_one_name_is_skipped_until_the_first_has_gone(caplog):
    world, traffic = cluster(weights=(1,))
    world.run_until(1).add(traffic, name="edge-1")
    world.run_until(3)
    check_intervals(world, traffic)
    assert world.status()["edge-1"].rejected["duplicate_name"]
    assert "from the sensor edge-1 (duplicate_name" in caplog.text
    world.sites[0].running = False
    assert detected(world.run_until(7)) == [VICTIM]
