"""What the real policy does with whole captures, and the usual traffic that it rests on."""

import zlib

import pytest

from hhhd.counting import SECOND, SampledPacket
from hhhd.detect.engine import Engine
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.prefix import Prefix
from hhhd.signature.usual import UsualTraffic
from tests.signature.traffic import ACK, FLOODS, SERVER, SYN, Traffic, taken, timed, write
from tests.support.command import json_lines
from tests.support.daemon import Daemon
from tests.support.needs import PROJECT, needs_programs
from tests.support.scene import detector

pytestmark = needs_programs("tcpdump")

MITIGATION = "\nmitigation: {mode: auto, networks: [10.10.0.0/16], nftables: true}\n"
ONSET = 8


def rehearse(folder, packets, config=None):
    """With the shipped detectors at a tenth of their thresholds, unless a config is given."""
    if config is None:
        config = (PROJECT / "config" / "hhhd.yaml").read_text().replace("kpps", "00pps")
        config = config.replace("baseline: true", "baseline: {learn: 4s}")
    (path := folder / "hhhd.yaml").write_text(config + MITIGATION)
    return json_lines("replay", write(folder / "mix.pcap", packets), "--config", path, "--dry-run")


def announced(events):
    return {"rules": [e["rule"] for e in events if e["event"] == "mitigation_announced"]}


def usual(end=ONSET + 3, target=SERVER):
    return timed(Traffic(target).web(), 300, 0, end)


def event(make, pps, target=SERVER, seconds=2):
    return timed(Traffic(target, seed=1).flood(make), pps, ONSET, ONSET + seconds)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: t.tcp(t.anybody(), t.port(), 443, ACK, 1390),
        lambda t: t.tcp(t.anybody(), 80, t.port(), SYN | ACK, 44),
        FLOODS["GRE"],
    ],
    ids=["ACK", "SYN-ACK", "GRE"],
)
def test_the_shipped_detectors_stop_floods_under_the_threshold_for_all_packets(make, tmp_path):
    honest, flood = usual(), event(make, 8000)
    rules = announced(rehearse(tmp_path, honest + flood))
    assert taken(rules, flood, tmp_path) > 0.95
    assert taken(rules, honest, tmp_path) < 0.01


def test_relayed_calls_are_no_reflection(tmp_path):
    def call(t):
        relay = bytes([45, 0, 0, t.between(1, 4)])
        return t.udp(relay, 3478, t.between(50000, 50030), t.between(200, 1200))

    events = rehearse(tmp_path, usual() + event(call, 3000))
    assert {each["detector"] for each in events if "detector" in each} == {"udp"}
    assert not any("label" in each.get("profile", {}) for each in events)
    assert not announced(events)["rules"]


def test_a_first_backup_waits_for_a_person_and_its_events_say_why(tmp_path):
    backup = event(lambda t: t.tcp(bytes([45, 0, 0, 1]), 50000, 873, ACK, 1500), 20_000)
    events = rehearse(tmp_path, usual() + backup)
    last = [each for each in events if "signature" in each][-1]
    reason = "one TCP connection, established: probably a transfer"
    assert last["verdict"] == last["signature"]["verdict"] == {"kind": "honest", "reason": reason}
    assert not announced(events)["rules"]


def test_a_rule_on_the_syns_of_real_clients_waits_for_a_person(tmp_path):
    events = rehearse(tmp_path, usual(15) + event(FLOODS["SYN like a browser's"], 1000, seconds=7))
    kinds = [each["verdict"]["kind"] for each in events if "verdict" in each]
    assert (kinds[0], kinds[-1]) == ("unclear", "hostile")
    assert not announced(events)["rules"]


def test_a_quiet_victim_is_judged_by_its_neighbours(tmp_path):
    network, flood = "10.10.8.0/22", event(FLOODS["large DNS answers"], 3000)
    resolver = Traffic(network).flood(lambda t: t.udp(bytes([9] * 4), 53, t.port(), 900))
    honest = usual(target=network) + timed(resolver, 10, 0, ONSET)
    events = rehearse(tmp_path, honest + flood)
    (rule, *_) = announced(events)["rules"]
    assert (rule["dst"], rule["spared"]) == (f"{SERVER}/32", ["9.9.9.9/32"])
    signature = next(each["signature"] for each in events if "signature" in each)
    assert Prefix.parse(signature["neighbourhood"]).covers(Prefix.parse(network))


def test_a_plain_flood_gets_its_rule_within_a_tenth_of_a_second_of_its_alert(tmp_path):
    events = rehearse(tmp_path, usual() + event(FLOODS["NTP"], 8000))
    alert, rule = (
        next(float(each["time"][17:-1]) for each in events if each["event"] == kind)
        for kind in ("detected", "mitigation_announced")
    )
    assert rule - alert < 0.1


def filled():
    traffic = UsualTraffic("dst")
    packets = [SampledPacket("", int(t * SECOND), size, data[14:]) for t, data, size in usual()]
    traffic.add(packets[::2])
    traffic.add_of_class(packets[1::2])
    return traffic


def test_the_stored_usual_traffic_opens_whole():
    before, after = filled(), UsualTraffic("dst")
    after.load(before.dump())
    one, other = (each.before(Prefix.parse(SERVER), 60 * SECOND) for each in (before, after))
    assert len(one.packets) > 1000
    assert one.packets.tolist() == other.packets.tolist()
    assert one.class_packets.tolist() == other.class_packets.tolist()


def test_version_1_of_the_stored_usual_traffic_is_read():
    record = bytes.fromhex(
        f"04 {'09090909':0<32} {'0a0a0a0a':0<32} 1100 35000000 409c0000 ffff ffff 00 64000000"
        "7200000000000000 0100000000000000 0000803f"
    )
    traffic = UsualTraffic("dst")
    traffic.load(zlib.compress(record))
    (row,) = traffic.before(Prefix.parse(SERVER), 60 * SECOND).packets
    assert row[["protocol", "src_port", "dst_port", "length"]].tolist() == (17, 53, 40000, 100)


@pytest.mark.parametrize("stored", [b"junk", zlib.compress(b"short"), zlib.compress(bytes(72))])
def test_damaged_usual_traffic_is_refused(stored):
    with pytest.raises(ValueError, match=r"header|multiple"):
        UsualTraffic("dst").load(stored)


def test_the_usual_traffic_outlives_a_change_to_the_watched_networks():
    engine = Engine([detector(watch=(Prefix.parse("10.10.0.0/16"),))])
    before = engine.usual_traffic
    wider = detector(watch=(Prefix.parse("10.0.0.0/8"),))
    engine.reconfigure([wider], IncidentSettings(), SamplingSettings(), 0)
    assert engine.usual_traffic == before


def test_a_flood_just_after_a_restart_is_compared_with_the_traffic_before_it(tmp_path):
    flags = "--by=dst", "--threshold=2kpps", "--state-dir", tmp_path / "state", "--play"
    calm = write(tmp_path / "calm.pcap", timed(Traffic().web(), 1000, 0, 30))
    with Daemon(tmp_path, *flags, calm) as daemon:
        daemon.wait_until(lambda: (daemon.metric("hhhd_packets_total") or 0) > 1500, "packets")
        daemon.stop()
    flood = write(tmp_path / "flood.pcap", timed(Traffic().flood(FLOODS["NTP"]), 8000, 0, 3))
    with Daemon(tmp_path, *flags, flood) as daemon:
        signed = daemon.wait_until(
            lambda: [e for e in daemon.events() if "signature" in e], "rules"
        )
    assert signed[0]["signature"]["collateral"] < 0.01
