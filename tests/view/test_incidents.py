"""Incidents, through the real detector."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.counting import SECOND
from hhhd.detect.engine import Engine
from hhhd.detect.incidents.cover import area, size
from hhhd.detect.incidents.events import MAX_LISTED_MEMBERS
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.detect.settings import Threshold
from tests.support.scene import THRESHOLD, Scene, about_incidents, detector, named

NET = "198.18.16.0/20"
HOST, OTHER = "198.18.3.7/32", "198.18.200.9/32"
HOLD = {"hold": SECOND}


def check_stories(events):
    """Each incident opens once, is filled whenever announced, and closes as last announced."""
    open_now, closed = {}, set()
    for event in about_incidents(events):
        assert event.id not in closed
        assert (event.event == "incident_opened") == (event.id not in open_now)
        before = open_now.pop(event.id, None)
        if event.event == "incident_closed":
            assert (event.prefix, event.incident.members) == (before.prefix, before.members)
            assert (event.merged_into in open_now) == (event.reason == "merged")
            closed.add(event.id)
            continue
        incident = open_now[event.id] = event.incident
        moved = before and before.prefix != event.prefix
        assert event.previous_prefix == (before.prefix if moved else None)
        assert all(incident.prefix.covers(prefix) for prefix in incident.prefixes)
        is_carpet = incident.peak_pps > 3 * THRESHOLD and incident.prefix.length < 29
        if incident.members <= MAX_LISTED_MEMBERS and not is_carpet:
            assert 3 * area(incident.prefixes) > 2 * size(incident.prefix)
    return open_now


@pytest.mark.parametrize(
    ("seed", "load", "options"),
    [
        (0, 100, {}),
        (1, 100, {"lag": 1}),
        (2, 100, {"counters": 1024}),
        (3, 70, {}),
        (4, 30, {"threshold": Threshold(8e6, "bps")}),
    ],
)
def test_a_flood_over_a_range_is_one_incident_from_the_first_alert(seed, load, options):
    scene = Scene(NET, seed=seed, background_pps=100_000, **HOLD, **options)
    scene.play(1.3)
    opened = named("incident_opened", scene.play(4, {NET: load}))
    assert 1 <= len(opened) <= 2
    assert opened[0].time <= named("detected", scene.events)[0].time
    (incident,) = [i for i in scene.engine.incidents() if str(i.prefix) == NET]
    assert scene.covers() == [NET]
    assert incident.id == opened[0].id
    assert incident.members == sum(prefix.startswith("198.18.") for prefix in scene.active) >= 16
    assert incident.pps == pytest.approx(load * 10_000, rel=0.05)

    (closed,) = named("incident_closed", scene.play(3))
    assert (str(closed.prefix), closed.reason) == (NET, "below_threshold")
    assert closed.incident.peak_pps == pytest.approx(load * 10_000, rel=0.05)
    assert scene.covers() == []
    check_stories(scene.events)


@pytest.mark.parametrize("onset", [4.1, 4.4, 4.7])
def test_a_flood_is_gathered_inside_a_standing_prefix_and_stays_apart_from_it(onset):
    wide = "198.18.0.0/16"
    scene = Scene(wide, NET)
    standing = scene.rates({"198.18.0.0/17": 7000, "198.18.128.0/17": 8000})
    scene.run(onset, standing)
    assert scene.covers() == [wide]
    events = scene.run(4, standing + scene.rates({NET: 1e6}))
    assert len(named("incident_opened", events)) == 1
    assert NET in scene.covers()


def test_an_ipv6_range_is_one_incident():
    net = "2001:db8:40::/44"
    scene = Scene(net)
    events = scene.play(5, {net: 25})
    assert len(named("incident_opened", events, "::/0")) == 1
    assert scene.covers("::/0") == [net]


@pytest.mark.parametrize("other", [OTHER, "198.18.3.9/32", "198.18.3.4/32"])
def test_two_hosts_stay_two_and_neither_waits(other):
    scene = Scene(HOST, other)
    opened = named("incident_opened", scene.play(4, {HOST: 5, other: 5}))
    assert scene.covers() == sorted([HOST, other])
    assert [e.time for e in opened] == [e.time for e in named("detected", scene.events)]


def test_a_host_does_not_double_the_cover_of_the_range_beside_it():
    scene = Scene("198.18.2.0/24", HOST)
    scene.play(4, {"198.18.2.0/24": 3, HOST: 5})
    assert scene.covers() == ["198.18.2.0/24", HOST]


def test_neighbours_join_only_if_they_rose_together():
    left, right = "198.18.0.0/24", "198.18.1.0/24"
    together, apart = Scene(left, right), Scene(left, right)
    together.play(4, {left: 1.6, right: 12})
    apart.play(6, {left: 1.6})
    apart.play(4, {left: 1.6, right: 12})
    assert together.covers() == ["198.18.0.0/23"]
    assert apart.covers() == [left, right]


def test_a_hot_host_belongs_to_the_range_that_rose_with_it():
    net = "198.18.0.0/22"
    scene = Scene(net, HOST)
    scene.play(5, {net: 1.6, HOST: 5})
    assert scene.covers() == [net]
    assert scene.engine.incidents()[0].members == 2


@pytest.mark.parametrize(("flood", "load"), [(HOST, 10), ("198.18.3.0/24", 1.5)])
def test_a_standing_prefix_does_not_swallow_a_new_flood(flood, load):
    net = "198.18.0.0/22"
    scene = Scene(net, flood)
    scene.play(6, {net: 1.5})
    opened = named("incident_opened", scene.play(3, {net: 1.5, flood: load}))
    assert [str(event.prefix) for event in opened] == [flood]


def test_a_very_wide_prefix_swallows_no_host_even_from_the_start():
    wide = "198.18.0.0/16"
    scene = Scene(wide, HOST, OTHER)
    scene.play(5, {wide: 1.6, HOST: 4, OTHER: 4})
    assert scene.covers() == sorted([wide, HOST, OTHER])


def test_a_wide_incident_that_began_as_a_dense_part_swallows_no_flood_either():
    left, right, dense = "198.18.0.0/17", "198.18.128.0/17", "198.18.128.0/20"
    scene = Scene(left, right, dense, NET)
    standing = {left: 1.3, right: 1.3, dense: 1.9}
    scene.play(4.5, standing)
    scene.play(3, standing | {NET: 3.5})
    assert NET in scene.covers()


def test_a_flood_that_weakens_keeps_its_incident_as_its_members_give_way():
    scene = Scene(NET, **HOLD)
    (opened,) = named("incident_opened", scene.play(5, {NET: 25}))
    events = scene.play(8, {NET: 6.5})
    assert {event.event for event in events} == {"incident_updated"}
    (incident,) = scene.engine.incidents()
    assert (incident.id, str(incident.prefix), incident.members) == (opened.id, NET, 4)


def test_what_is_left_of_a_flood_splits_and_the_heaviest_part_keeps_the_id():
    first, last = "198.18.16.0/24", "198.18.31.0/24"
    scene = Scene(NET, **HOLD)
    (opened,) = named("incident_opened", scene.play(4, {NET: 25}))
    scene.play(8, {first: 1.3, last: 1.7})
    assert scene.covers() == [first, last]
    assert {i.id: str(i.prefix) for i in scene.engine.incidents()}[opened.id] == last
    assert len(check_stories(scene.events)) == 2


def test_updates_are_rate_limited_however_the_rate_swings():
    scene = Scene(HOST)
    for second in range(30):
        scene.play(1, {HOST: 3 if second % 3 else 30})
    times = [event.time for event in about_incidents(scene.events)]
    gaps = [later - earlier for earlier, later in pairwise(times)]
    assert 3 <= len(gaps) <= 6
    assert gaps[0] >= SECOND
    assert gaps[-1] >= 10 * SECOND
    assert scene.engine.incidents()[0].peak_pps == pytest.approx(300_000, rel=0.05)


def test_the_same_traffic_gives_the_same_events_whoever_looks():
    plain, watched = Scene(NET), Scene(NET)
    watched.watchers.append(lambda *_: watched.engine.incidents())
    for scene in plain, watched:
        scene.play(3, {NET: 25})
    assert [e.as_json() for e in plain.events] == [e.as_json() for e in watched.events]


def test_the_json_has_the_promised_fields():
    (event,) = Scene(HOST).play(0.5, {HOST: 10})
    promised = {"schema": 1, "event": "incident_opened", "detector": "dst", "prefix": HOST}
    assert event.as_json().items() >= (promised | {"members": 1, "id": event.id}).items()
    assert event.as_json()["time"].startswith("2026-01-05T10:00:00.")


def restarted(before, *, name="dst"):
    engine = Engine([detector(name, **HOLD)])
    events = engine.restore(before.detector.hitters(), before.engine.incidents(), before.now)
    after = Scene(NET, HOST, engine=engine)
    after.now = before.now + 60 * SECOND
    return after, events


def test_after_a_restart_an_incident_goes_on_or_closes():
    before = Scene(NET, HOST)
    before.play(3, {NET: 25, HOST: 5})
    ids = {str(incident.prefix): incident.id for incident in before.engine.incidents()}
    after, _ = restarted(before)
    events = after.play(3, {NET: 25})
    assert [(e.event, e.id, e.reason) for e in events] == [
        ("incident_closed", ids[HOST], "not_confirmed")
    ]
    assert [event.id for event in named("incident_closed", after.play(3))] == [ids[NET]]


def test_a_restored_incident_closes_without_its_detector_or_its_members():
    before = Scene(NET, HOST)
    before.play(1, {HOST: 5})
    _, events = restarted(before, name="renamed")
    assert [(event.event, event.reason) for event in events] == [
        ("cleared", "reconfigured"),
        ("incident_closed", "reconfigured"),
    ]
    engine = Engine([detector()])
    engine.restore([], before.engine.incidents(), before.now)
    assert [event.reason for event in Scene(HOST, engine=engine).play(0.1)] == ["not_confirmed"]


def test_a_reload_keeps_an_incident_unless_its_detector_goes():
    scene = Scene(NET)
    (opened,) = named("incident_opened", scene.play(3, {NET: 25}))

    def reload(*detectors):
        return scene.engine.reconfigure(
            detectors, IncidentSettings(), SamplingSettings(), scene.now
        )

    assert reload(*scene.engine.detectors) == []
    assert reload(detector(**HOLD)) == []
    assert {e.event for e in scene.play(3, {NET: 25})} <= {"incident_updated"}
    assert [incident.id for incident in scene.engine.incidents()] == [opened.id]
    events = reload(detector(by="src"))
    assert len(named("cleared", events)) == 16
    assert [(e.id, e.reason) for e in about_incidents(events)] == [(opened.id, "reconfigured")]
    assert scene.engine.sample_requests == ()


PLACES = [NET, "198.18.16.0/22", "198.18.20.0/22", "198.18.24.0/21", "198.18.17.0/24", HOST]
PHASES = st.tuples(
    st.sampled_from([0.3, 1.2, 3.5]),
    st.dictionaries(st.sampled_from(PLACES), st.sampled_from([0.6, 1.5, 4, 14]), max_size=3),
)


@settings(max_examples=8)
@given(st.lists(PHASES, min_size=2, max_size=5), st.sampled_from([3, 512]))
def test_every_incident_is_well_told_and_closes(phases, max_active):
    scene = Scene(NET, HOST, max_active=max_active, **HOLD)
    for seconds, loads in phases:
        scene.play(seconds, loads)
    scene.play(7)
    assert check_stories(scene.events) == {}
    assert scene.engine.incidents() == []


@pytest.mark.parametrize(("hosts", "covers"), [(2, 2), (4, 1)])
def test_three_hosts_that_rise_in_one_subnet_are_one_incident_and_two_are_two(hosts, covers):
    loads = {f"198.18.3.{n}/32": 3 for n in (7, 200, 77, 130)[:hosts]}
    scene = Scene(*loads, **HOLD)
    scene.play(6, loads)
    assert len(scene.covers()) == covers
    later = scene.play(6, dict(list(loads.items())[:2])) + scene.play(3)
    assert not named("incident_opened", later)
    assert scene.covers() == []
