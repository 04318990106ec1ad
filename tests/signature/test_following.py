"""Signatures in the events of a replay: how soon they come, and how they follow the flood."""

import struct
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from operator import attrgetter

import pytest

from hhhd.counting import SampledPacket
from hhhd.detect.engine import Engine
from hhhd.detect.sampling.sampler import MOST_AT_ONCE
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Signature
from tests.signature.traffic import FLOODS, SERVER, START, Traffic, taken, timed, write
from tests.support import flow_wire as wire
from tests.support.command import json_lines
from tests.support.flow_routers import at, capture
from tests.support.needs import needs_programs
from tests.support.scene import Scene, detector

pytestmark = needs_programs("tcpdump")


def honest(seconds, target=SERVER):
    return timed(Traffic(target).honest(), 300, 0, seconds)


def flood(name, start, end, pps=3000, target=SERVER):
    return timed(Traffic(target, seed=1).flood(FLOODS[name]), pps, start, end)


def signed(folder, packets, *flags):
    """The incident events that have a signature, with their time in seconds."""
    path = write(folder / "mix.pcap", packets)
    events = json_lines("replay", path, "--by=dst", *(flags or ["--threshold=600pps"]))
    return [
        event | {"at": datetime.fromisoformat(event["time"]).timestamp() - START}
        for event in events
        if "signature" in event
    ]


def ports(event):
    return [port for rule in event["signature"]["rules"] for port in rule.get("src_port", [])]


def test_the_signature_comes_within_a_second_and_follows_the_flood(tmp_path):
    usual, second = honest(12), flood("unknown port", 8, 12, 6000)
    events = signed(tmp_path, usual + flood("NTP", 4, 8, 6000) + second)
    assert (events[0]["at"] < 5, ports(events[0])) == (True, [123])
    assert next(event["at"] for event in events if 41794 in ports(event)) < 10.5
    assert ports(events[-1]) == [41794]
    assert taken(events[-1]["signature"], second, tmp_path) == 1
    assert taken(events[-1]["signature"], usual, tmp_path) == 0


def test_pauses_leave_the_rules_alone_and_a_flood_that_returns_has_not_become_usual(tmp_path):
    pulses = [packet for start in (4, 8, 30) for packet in flood("unknown port", start, start + 2)]
    events = signed(tmp_path, honest(33) + pulses)
    assert len({event["id"] for event in events}) == 2
    assert all(ports(event) == [41794] for event in events)
    assert max(event["signature"]["collateral"] for event in events) < 0.002


@pytest.mark.parametrize("end", [4.1, 4.35, 4.9])
def test_a_flood_that_returns_as_its_hold_runs_out_is_never_without_rules(tmp_path, end):
    (config := tmp_path / "hhhd.yaml").write_text("detectors: {dst: {by: dst, hold: 1s}}")
    pulses = flood("NTP", 3, end, 6000) + flood("NTP", end + 1.3, 7, 6000)
    events = signed(tmp_path, honest(7) + pulses, "--threshold=600pps", f"--config={config}")
    assert {tuple(ports(event)) for event in events} == {(123,)}


def test_an_incident_that_stands_on_honest_traffic_notices_a_flood_and_its_end(tmp_path):
    events = signed(tmp_path, honest(32) + flood("unknown port", 12, 17), "--threshold=100pps")
    caveats = list(dict.fromkeys(event["signature"].get("caveat") for event in events))
    assert caveats == ["usual_unknown", None, "indistinct"]
    assert next(event["at"] for event in events if ports(event) == [41794]) < 14.5


def test_a_flood_that_was_there_from_the_start_is_never_taken_for_usual(tmp_path):
    events = signed(tmp_path, flood("NTP", 0, 6, 1000) + flood("NTP", 6, 9))
    assert {event["signature"]["collateral"] for event in events} == {None}
    assert all(ports(event) == [123] for event in events if event["at"] > 3)


def test_the_rules_of_a_carpet_are_for_its_cover(tmp_path):
    network = "10.10.8.0/22"
    events = signed(tmp_path, honest(7, network) + flood("NTP", 4, 7, 6000, network))
    assert all(rule["dst"] == e["prefix"] for e in events for rule in e["signature"]["rules"])
    assert (events[-1]["prefix"], events[-1]["signature"].get("caveat")) == (network, None)


def test_the_collateral_of_a_class_is_that_of_all_traffic(tmp_path):
    usual, syn = honest(12), flood("SYN like a browser's", 7, 12, 100)
    last = signed(tmp_path, usual + syn, "--match=syn", "--threshold=30pps")[-1]
    assert last["match"] == last["profile"]["match"] == "syn"
    assert taken(last["signature"], syn, tmp_path) == 1
    assert last["signature"]["collateral"] == pytest.approx(
        taken(last["signature"], usual, tmp_path), abs=0.01
    )


def answering(scene, name):
    """Serves the requests for a prefix with a flood's packets. Gives each interval's requests."""
    served = []

    def source(*_):
        for request in filter(attrgetter("prefix"), scene.engine.sample_requests):
            stream = Traffic(str(request.prefix)).flood(FLOODS[name])
            packets = (next(stream) for _ in range(request.limit))
            scene.engine.absorb(
                [SampledPacket(request.key, scene.now, size, data[14:]) for data, size in packets]
            )
        served.append(scene.engine.sample_requests)

    scene.watchers.append(source)
    return served


@pytest.mark.parametrize(("name", "is_kept"), [("NTP", True), ("unknown port", False)])
def test_a_signature_outlives_a_restart_for_as_long_as_it_fits(name, is_kept):
    before = Scene(SERVER)
    before.play(1, {SERVER: 10})
    rule = Rule.from_json({"dst": SERVER, "protocol": "udp", "src_port": 123})
    (incident,) = before.engine.incidents()
    saved = replace(incident, signature=Signature((rule,), 0.99, 0.001))
    scene = Scene(SERVER, engine=Engine([detector()]))
    scene.now = before.now
    scene.engine.restore(before.engine.detectors[0].hitters(), [saved], scene.now)
    answering(scene, name)
    scene.play(2, {SERVER: 10})
    (incident,) = scene.engine.incidents()
    assert (incident.signature.rules == saved.signature.rules) == is_kept
    assert incident.signature.is_hostile
    assert (incident.signature.collateral is None) != is_kept


def test_many_light_incidents_leave_room_for_a_flood():
    hosts = [f"198.18.{n}.1/32" for n in range(40)]
    scene, light = Scene(SERVER, *hosts), dict.fromkeys(hosts, 2.4)
    served = answering(scene, "NTP")
    scene.play(6, light)
    ids = tuple(incident.id for incident in scene.engine.incidents())
    assert len(ids) == len(hosts)
    assert max(sum(r.key.startswith(ids) for r in each) for each in served) == MOST_AT_ONCE
    assert 4 <= sum(bool(incident.signature) for incident in scene.engine.incidents()) < len(hosts)
    scene.play(1, light | {SERVER: 10})
    (flooded,) = [each for each in scene.engine.incidents() if each.prefix == Prefix.parse(SERVER)]
    assert flooded.signature.rules


def by_sflow(packets):
    for n, (time, data, size) in enumerate(packets):
        yield (
            at(time),
            wire.sflow(wire.flow_sample(wire.raw_header(data, size), rate=100), sequence=n),
        )


def by_netflow(packets):
    """Each second's flows, with the flags of all their packets together."""
    template = wire.Template(
        10, 256, [(8, 4), (12, 4), (4, 1), (7, 2), (11, 2), (6, 1), (2, 4), (1, 4)]
    )
    for second, within in groupby(packets, lambda packet: int(packet[0])):
        flows = defaultdict(lambda: [0, 0, 0])
        for _, data, size in within:
            flow = flows[data[26:34] + data[23:24] + data[34:38]]
            flow[:] = flow[0] | (data[47] if data[23] == 6 else 0), flow[1] + 1, flow[2] + size - 14
        records = [key + struct.pack("!BII", *flow) for key, flow in flows.items()]
        for n in range(0, len(records), 40):
            data = wire.as_set(256, b"".join(records[n : n + 40]))
            yield at(second + n / len(records)), wire.message(10, template.set, data)


@pytest.mark.parametrize(("export", "threshold"), [(by_sflow, "60kpps"), (by_netflow, "600pps")])
def test_flow_export_gives_signatures_too(export, threshold, tmp_path):
    usual, syn = honest(32), flood("SYN to the web server", 25, 32, 1000)
    path = capture(tmp_path / "flows.pcap", export(sorted(usual + syn)))
    events = json_lines("replay", path, "--flows", "--by=dst", f"--threshold={threshold}")
    signature = [event["signature"] for event in events if "signature" in event][-1]
    assert taken(signature, syn, tmp_path) >= 0.95
    assert signature["collateral"] == pytest.approx(taken(signature, usual, tmp_path), abs=0.01)
