"""An evenly flooded range is named whole before the walks have chosen the prefixes in it."""

import pytest

from hhhd.counting import SECOND
from hhhd.detect.detector import Detector
from hhhd.detect.incidents.cover import area
from hhhd.detect.search.tuning import TUNING
from hhhd.detect.settings import BaselineSettings
from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.support.command import json_lines
from tests.support.simulate import Simulation, simulate, story

SUBNET = "198.18.3.0/24"


@pytest.mark.parametrize("weight", [1, 100])
@pytest.mark.parametrize("flooded", [SUBNET, "198.18.3.64/26", "198.18.8.0/22", "2001:db8:5::/48"])
def test_a_range_is_named_at_once_and_gives_way_to_its_parts(flooded, weight):
    run = simulate(flooded, weight=weight, lag=1)
    began = run.now
    run.run(12, {flooded: 240_000})
    assert story(run.carpets) == [("detected", flooded), ("cleared", flooded)]
    assert run.carpets[0].time - began <= 0.6 * SECOND
    assert run.carpets[0].hitter.pps == pytest.approx(240_000, rel=0.2)
    assert run.carpets[-1].reason == "refined"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("calm_seconds", [0, 20])
def test_a_range_is_named_though_no_interval_has_a_packet_for_each_part(calm_seconds, seed):
    run = simulate(SUBNET, weight=1000, seed=seed)
    run.run(calm_seconds, {SUBNET: 6_000})
    run.run(3, {SUBNET: 60_000})
    assert area(event.prefix for event in run.carpets) == 256
    assert run.events == []


@pytest.mark.parametrize("seed", range(3))
def test_even_traffic_before_a_flood_on_a_few_hosts_does_not_make_it_a_carpet(seed):
    hosts = [f"198.18.3.{64 * n}/32" for n in range(4)]
    run = simulate(SUBNET, weight=1000, seed=seed)
    run.run(30, {SUBNET: 7_000})
    run.run(8, dict.fromkeys(hosts, 25_000) | {SUBNET: 7_000})
    assert (run.carpets, run.active) == ([], set(hosts))


def test_naming_a_carpet_changes_no_alert():
    run = simulate(SUBNET)
    without = TUNING._replace(carpet_load=1e9)
    twin = Simulation(Detector(run.detector.settings, without), run.crowd)
    for rates in {SUBNET: 200_000}, {}:
        assert run.run(12, rates) == twin.run(12, rates)
    assert run.carpets
    assert not twin.carpets


def test_a_few_flooded_hosts_are_no_carpet():
    hosts = [f"198.18.3.{32 * n}/32" for n in range(8)]
    run = simulate(SUBNET)
    run.run(3, dict.fromkeys(hosts, 20_000) | {SUBNET: 3_000})
    assert (run.carpets, run.active) == ([], set(hosts))


@pytest.mark.parametrize(
    "options", [{"counters": 300}, {"baseline": BaselineSettings(learn=5 * SECOND)}], ids=str
)
def test_it_is_named_with_few_counters_and_with_a_baseline(options):
    run = simulate(SUBNET, **options)
    run.run(20, {SUBNET: 3_000})
    run.run(2, {SUBNET: 240_000})
    assert story(run.carpets)[:1] == [("detected", SUBNET)]


def test_a_carpet_obeys_for():
    run = simulate(SUBNET, sustain=3 * SECOND)
    run.run(2, {SUBNET: 200_000})
    run.run(5, {})
    assert run.carpets == run.events == []


def test_its_incident_opens_with_the_whole_range_and_no_alert_tells_of_it(tmp_path):
    flood = Flood(Prefix.parse(SUBNET), 20_000, start=1)
    write_capture(tmp_path / "a.pcap", generate([Flood(Prefix.parse("10.0.0.0/8"), 300), flood], 8))
    flags = "--by=dst", "--threshold=1000pps", "--interval=25ms"
    *events, _ = json_lines("replay", tmp_path / "a.pcap", *flags)
    incidents = [e for e in events if e["event"].startswith("incident")]
    assert (events[0]["event"], events[0]["members"]) == ("incident_opened", 0)
    assert {(e["id"], e["prefix"]) for e in incidents} == {(events[0]["id"], SUBNET)}
    assert incidents[-1]["pps"] == pytest.approx(20_000, rel=0.1)
    assert SUBNET not in {e["prefix"] for e in events if e not in incidents}
