"""A daemon's snapshot with every capability in use, for the tests of what shows one."""

from collections import Counter
from dataclasses import replace

from hhhd.counting import SECOND
from hhhd.detect.settings import BaselineSettings, DetectorSettings, Threshold
from hhhd.detect.status import DetectorStatus
from hhhd.export.health import OutputHealth
from hhhd.export.snapshot import (
    ClusterStatus,
    Delays,
    ExporterRow,
    LoopHealth,
    SensorStatus,
    Snapshot,
    SourceRow,
)
from hhhd.flood import Flood, Mitigation, RuleStatus, Sighting, Standing
from hhhd.match import CLASSES
from hhhd.names import Names
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares, Signature, Verdict
from tests.support.outputs import NOON, hitter, incident

VICTIM = "198.18.8.0/22"
RULE = Rule(Prefix.parse(VICTIM), term=CLASSES["syn"].terms[0])
SHARES = Shares(0.98, 0.002, "TCP port 443", 0.01, 0.04)
DISCARD = RuleStatus(
    Mitigation("flowspec", RULE, NOON, NOON + 3600 * SECOND, incident="a", shares=SHARES),
    "active",
    "a flood of 48 kpps",
    (
        Standing("192.0.2.2:179", "bgp", "installed"),
        Standing("192.0.2.3:179", "bgp", "down", "the hold timer expired"),
        Standing("nftables", "nftables", "installed", dropped=1200, passed=30),
    ),
)


def flood_of(*incidents, **changes):
    first = incidents[0]
    sightings = tuple(Sighting(each, "dst", NOON) for each in incidents)
    peaks = first.peak_pps, first.peak_bps
    return Flood(first.id, first.detector, first.prefix, NOON, sightings, *peaks, **changes)


def detector_status(settings, *hitters, **changes):
    numbers = {"pps": 9e4, "bps": 8e7, "counters_in_use": 600, "moves": 40, "shortages": 0}
    return DetectorStatus(settings, hitters, (), **numbers, withheld=0, **changes)


def full_snapshot():
    """One SYN flood on a customer trips two detectors, enters at two sensors, and gets a rule."""
    usual = {"normal": Threshold(4910, "pps"), "threshold": Threshold(10_000, "pps")}
    in_bits = {"normal": Threshold(2e6, "bps"), "threshold": Threshold(4e6, "bps")}
    flood = replace(
        incident("opened", VICTIM).incident,
        signature=Signature(
            (RULE,), verdict=Verdict("hostile", "no handshake completes"), **SHARES._asdict()
        ),
        sensors={"north": {"share": 0.75}, "south": {"share": 0.25}},
        bps=23e6,
        peak_bps=23e6,
    )
    syn = DetectorSettings(
        "syn", "dst", Threshold(1000, "pps"), match=CLASSES["syn"], baseline=BaselineSettings()
    )
    volume = DetectorSettings("volume", "dst", Threshold(1e6, "bps"), baseline=BaselineSettings())
    return Snapshot(
        "edge",
        NOON + 30 * SECOND,
        NOON,
        detectors=(
            detector_status(
                syn, replace(hitter(VICTIM, "syn"), detected_at=NOON, **usual), learning_left=0
            ),
            detector_status(volume, learning_left=600 * SECOND),
        ),
        floods=(
            flood_of(
                replace(
                    flood, id="a", detector="syn", pps=48e3, peak_pps=48e3, match="syn", **usual
                ),
                replace(flood, id="b", detector="volume", pps=47e3, peak_pps=47e3, **in_bits),
                rules=(DISCARD,),
            ),
        ),
        rules=(DISCARD,),
        sources=(SourceRow("eth0", "ring", packets=10, ipv4=7, dropped=2, skipped={"not_ip": 3}),),
        exporters=(ExporterRow("192.0.2.1", "sflow", sampling_rate=1000, dropped={"late": 1}),),
        outputs=(OutputHealth("mqtt", "mqtt", queued=4, dropped=Counter(overflow=5)),),
        loops=(LoopHealth("packets", 0.025),),
        events={("syn", "detected"): 3},
        delays={"syn": Delays((0, 2, 0, 0, 0, 0, 0, 0, 0, 1), 100.4)},
        cluster=ClusterStatus("border", "leader", "edge", True, sensors=_SENSORS),
        mitigation=_MITIGATION,
        names=Names([("customer-a", (Prefix.parse(VICTIM),))]),
    )


def hidden_snapshot():
    """The same, after a router has dropped the flood for long enough to close its incidents."""
    snapshot = full_snapshot()
    (flood,) = snapshot.floods
    closed = replace(flood.sightings[0], is_open=False, is_heavy=False)
    return replace(
        snapshot,
        floods=(replace(flood, sightings=(closed,), visibility="hidden"),),
        detectors=tuple(replace(each, hitters=()) for each in snapshot.detectors),
    )


_SENSORS = (
    SensorStatus("north", "packets", True, pps=6e4, delay_seconds=0.004, rejected={"late": 2}),
    SensorStatus("south", "packets", True, pps=3e4, skew_seconds=-0.3, skewed=True),
)
_MITIGATION = {
    "mode": "auto",
    "paused": [],
    "rules": [{"id": DISCARD.mitigation.id, "commands": {"nftables": ["add rule"]}}],
    "targets": [
        {
            "name": "192.0.2.2:179",
            "kind": "bgp",
            "up": True,
            "detail": "",
            "rules": 1,
            "routes": 1,
            "failures": 0,
        }
    ],
    "events": {"announced": 1},
    "refusals": {"collateral": 0},
}
