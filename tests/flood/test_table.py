"""Which incidents are one flood, and when a flood is over."""

from dataclasses import replace

import pytest

from hhhd.counting import SECOND, Coverage, Interval
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.flood import Floods, Mitigation, MitigationReport, RuleStatus, Standing
from hhhd.signature import Rule
from tests.mitigation.floods import SIDES, START, Simulation, incident

HOST = "198.18.3.7/32"


def table(*incidents):
    floods = Floods()
    floods.configure(SIDES | {"icmp": "dst"}, START)
    for each in incidents:
        floods.observe([IncidentEvent("incident_opened", each.opened_at, each)])
    return floods


def seen(detector, prefix, second=0, **fields):
    time = START + second * SECOND
    found = incident(prefix, f"{detector} {prefix}", detector=detector, signature=None, **fields)
    return replace(found, first_seen=time, opened_at=time)


def groups(floods):
    return sorted(sorted(each.id for each in f.open_incidents) for f in floods.open.values())


def test_detectors_that_see_one_flood_are_grouped_and_others_are_not():
    one = [seen("dst", HOST), seen("syn", "198.18.3.0/26", 2), seen("icmp", HOST, 600)]
    apart = [seen("syn", "198.0.0.0/8"), seen("syn", "198.18.3.0/24", 900), seen("src", HOST)]
    expected = [sorted(each.id for each in one), *([each.id] for each in apart)]
    assert groups(table(*one, *apart)) == sorted(expected)


def test_a_heavy_source_belongs_to_the_flood_on_its_target():
    profile = {"other_side": {"prefixes": [{"prefix": HOST, "share": 0.9}]}}
    floods = table(seen("src", "192.0.2.0/24", pps=9e6, profile=profile), seen("dst", HOST, 1))
    (flood,) = floods.open.values()
    assert (flood.side, str(flood.prefix), flood.peak_pps) == ("dst", HOST, 100_000)


def test_floods_that_grow_together_keep_the_older_name_and_neither_is_over():
    first, second = seen("dst", "198.18.3.0/26"), seen("syn", "198.18.3.192/26", 1)
    floods = table(first, second)
    grown = replace(second, prefix=second.prefix.ancestor(24))
    floods.observe([IncidentEvent("incident_updated", START, grown)])
    assert list(floods.open) == [first.id]
    assert [c.flood.end_reason for c in floods.take_changes() if c.kind == "ended"] == ["merged"]


def test_incidents_that_merge_are_one_flood():
    first, second = seen("dst", "198.18.3.0/25"), seen("dst", "198.18.3.128/25", 1)
    floods = table(first, second)
    floods.observe([IncidentEvent("incident_closed", START, first, None, "merged", second.id)])
    assert (list(floods.open), groups(floods)) == ([first.id], [[second.id]])


def test_a_flood_that_a_router_drops_is_told_once_and_ends_only_after_a_probe():
    world, sights = Simulation(), []
    for second in range(1500):
        if second < 200 and not world.active:
            flood = incident(id=str(second), pps=200_000)
            open_until = second + 10
        else:
            flood = replace(flood, pps=0)
        world.run(*[flood] * (second <= open_until))
        sights += [each.visibility for each in world.floods.open.values()]
    assert world.told == [("began", 1), ("ended", 1 + 30 + 1 + 90 + 1 + 270 + 15)]
    assert world.changes[-1].flood.peak_pps == 200_000
    assert sights[-16:-14] == ["hidden", "probing"]


@pytest.mark.parametrize("target", [("bgp", "down"), ("nftables", "installed")])
def test_no_probe_is_needed_if_no_router_had_the_rule(target):
    world = Simulation()
    world.target = target
    world.run(incident(), seconds=5)
    world.run()
    assert world.told == [("began", 1), ("ended", 6)]


def test_a_probe_waits_for_the_export_and_does_not_count_a_silent_source():
    world = Simulation(export_delay=60)
    world.run(incident())
    world.run(seconds=30 + 74)
    world.run(seconds=200, silent=True)
    assert world.flood.visibility == "probing"
    world.run()
    assert not world.floods.open


def test_a_session_that_falls_is_a_probe_too():
    world = Simulation(hold=600 * SECOND)
    world.run(incident())
    world.run(seconds=20)
    world.target = "bgp", "down"
    world.run(seconds=20)
    assert world.told == [("began", 1), ("ended", 22 + 15)]


def test_a_hidden_flood_outlives_a_restart():
    world = Simulation(hold=600 * SECOND)
    world.run(incident())
    world.run(seconds=20)
    world.restart()
    world.run(seconds=100)
    assert (world.told, world.flood.visibility) == ([("began", 1)], "hidden")


def test_a_rule_added_by_hand_hides_a_flood_too():
    world = Simulation()
    world.run(incident(signature=None))
    world.command("add", rule={"dst": "198.18.8.0/22", "protocol": "udp"})
    world.run(seconds=100)
    assert world.flood.visibility == "hidden"
    world.floods.configure({"syn": "dst"}, world.now)
    assert world.floods.take_changes()[-1].flood.end_reason == "reconfigured"


def router_rule(owner):
    rule = Rule.from_json({"dst": str(owner.prefix), "protocol": "udp"})
    mitigation = Mitigation("flowspec", rule, START, START, incident=owner.id)
    return RuleStatus(mitigation, "active", "", (Standing("router", "bgp", "installed"),))


def close(floods, closed, reason="below_threshold"):
    floods.observe([IncidentEvent("incident_closed", START, closed, None, reason)])


def watch(floods, seconds, detectors=("dst", "syn")):
    floods.count(Interval(START, START + seconds * SECOND, (), Coverage.WHOLE), detectors)


def ends(floods):
    return [change.flood.end_reason for change in floods.take_changes() if change.kind == "ended"]


def test_a_lasting_flood_remembers_only_the_incidents_that_it_shows_or_has_rules_for():
    floods = table(seen("dst", HOST))
    passing = [replace(seen("syn", HOST, pps=1000 + n), id=str(n)) for n in range(20)]
    for each in passing:
        floods.observe([IncidentEvent("incident_opened", START, each)])
        floods.set_rules(MitigationReport([router_rule(passing[0])]), START)
        close(floods, each)
    assert [each.id for each in passing if floods.of_incident(each.id)] == ["0", "19"]


def test_a_flood_that_was_led_by_a_removed_detector_does_not_wait_for_its_probe():
    heavier, lighter = seen("dst", HOST), seen("syn", HOST, pps=1000)
    floods = table(heavier, lighter)
    floods.set_rules(MitigationReport([router_rule(lighter)]), START)
    floods.configure({"syn": "dst"}, START)
    close(floods, heavier, "reconfigured")
    close(floods, lighter)
    floods.set_rules(MitigationReport(), START)
    watch(floods, 3600, ["syn"])
    assert ends(floods) == ["reconfigured"]


def test_a_detector_that_now_counts_the_other_side_proves_no_end():
    floods = table(hidden := seen("dst", HOST))
    floods.set_rules(MitigationReport([router_rule(hidden)]), START)
    close(floods, hidden)
    floods.configure({"dst": "src"}, START)
    floods.set_rules(MitigationReport(), START)
    watch(floods, 3600)
    assert ends(floods) == ["reconfigured"]


def test_a_flood_that_takes_over_one_that_is_probed_finishes_the_probe():
    older, probed = seen("dst", "198.18.3.0/26"), seen("dst", "198.18.3.192/26", 1, pps=1000)
    floods = table(older, probed)
    floods.set_rules(MitigationReport([router_rule(probed)]), START)
    close(floods, probed)
    floods.set_rules(MitigationReport(), START)
    grown = replace(older, prefix=older.prefix.ancestor(24))
    floods.observe([IncidentEvent("incident_updated", START, grown)])
    close(floods, grown)
    assert ends(floods) == ["merged"]
    watch(floods, 15)
    assert ends(floods) == ["below_threshold"]


def test_a_probe_begins_anew_when_its_flood_takes_over_a_rule():
    probed, ruled = seen("dst", "198.18.3.0/26"), seen("dst", "198.18.3.192/26", 1)
    floods = table(probed, ruled)
    floods.set_rules(MitigationReport([router_rule(probed), router_rule(ruled)]), START)
    close(floods, probed)
    floods.set_rules(MitigationReport([router_rule(ruled)]), START)
    grown = replace(ruled, prefix=ruled.prefix.ancestor(24))
    floods.observe([IncidentEvent("incident_updated", START, grown)])
    close(floods, grown)
    watch(floods, 14)
    floods.set_rules(MitigationReport(), START)
    watch(floods, 14)
    assert ends(floods) == ["merged"]
