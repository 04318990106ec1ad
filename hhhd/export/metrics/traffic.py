"""Metrics of what was found, and of the search for it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from hhhd.counting import SECOND
from hhhd.detect.events import Hitter
from hhhd.detect.incidents.events import Incident
from hhhd.detect.status import DetectorStatus
from hhhd.export.metrics.table import Metric, Table
from hhhd.export.notice import INCIDENT_EVENTS, PREFIX_EVENTS
from hhhd.export.snapshot import Delays, Snapshot
from hhhd.prefix import Prefix


def _hitters(snapshot: Snapshot) -> list[Hitter]:
    hitters = (hitter for status in snapshot.detectors for hitter in status.hitters)
    return sorted(hitters, key=lambda hitter: -hitter.load)


HITTERS = Table[Hitter](
    "Active prefixes",
    _hitters,
    {"detector": lambda h: h.detector, "prefix": lambda h: str(h.prefix), "kind": lambda h: h.kind},
    (
        Metric(
            "gauge",
            "hhhd_hitter_packets_per_second",
            "The packet rate of a whole active prefix.",
            lambda h: h.pps,
        ),
        Metric(
            "gauge",
            "hhhd_hitter_bits_per_second",
            "The bit rate of a whole active prefix, on the wire.",
            lambda h: h.bps,
        ),
        Metric(
            "gauge",
            "hhhd_hitter_threshold_ratio",
            "The prefix's rate divided by its threshold. Active prefixes inside it are left out "
            "of the rate.",
            lambda h: h.load,
        ),
    ),
    cap="prefix",
)


def _covers(snapshot: Snapshot) -> list[list[Incident]]:
    """Two incidents may have the same cover, but two series may not have the same labels."""
    covers: defaultdict[tuple[str, Prefix], list[Incident]] = defaultdict(list)
    for incident in sorted(snapshot.incidents, key=lambda incident: -incident.pps):
        covers[incident.detector, incident.prefix].append(incident)
    return list(covers.values())


def _normal(incidents: list[Incident], unit: str) -> float | None:
    normals = [each.normal.value for each in incidents if each.normal and each.normal.unit == unit]
    return sum(normals) if normals else None


INCIDENTS = Table[list[Incident]](
    "Open incidents",
    _covers,
    {"detector": lambda same: same[0].detector, "prefix": lambda same: str(same[0].prefix)},
    (
        Metric(
            "gauge",
            "hhhd_incident_packets_per_second",
            "The packet rate of the prefixes in an open incident. The label gives the prefix that"
            " covers them.",
            lambda same: sum(incident.pps for incident in same),
        ),
        Metric(
            "gauge",
            "hhhd_incident_bytes_per_second",
            "The byte rate of the incident's prefixes, on the wire.",
            lambda same: sum(incident.bps for incident in same) / 8,
        ),
        Metric(
            "gauge",
            "hhhd_incident_members",
            "How many active prefixes the incident holds.",
            lambda same: sum(incident.members for incident in same),
        ),
        Metric(
            "gauge",
            "hhhd_incident_normal_packets_per_second",
            "The rate that the incident's prefixes usually stay under, if it was learned in "
            "packets.",
            lambda same: _normal(same, "pps"),
        ),
        Metric(
            "gauge",
            "hhhd_incident_normal_bytes_per_second",
            "The rate that they usually stay under, if it was learned in bits.",
            lambda same: (bits := _normal(same, "bps")) and bits / 8,
        ),
        Metric(
            "gauge",
            "hhhd_incident_signature_coverage_ratio",
            "The share of the flood that the incident's signature takes.",
            lambda same: same[0].signature.coverage if same[0].signature else None,
        ),
        Metric(
            "gauge",
            "hhhd_incident_signature_collateral_ratio",
            "The share of the usual traffic that the signature takes, if that is known.",
            lambda same: same[0].signature.collateral if same[0].signature else None,
        ),
    ),
    cap="prefix",
)


def _named(snapshot: Snapshot) -> Iterable[tuple[str, str]]:
    return snapshot.names.known(snapshot.prefixes()).items()


NAMES = Table[tuple[str, str]](
    "Names",
    _named,
    {"prefix": lambda named: named[0], "name": lambda named: named[1]},
    (
        Metric(
            "gauge",
            "hhhd_prefix_info",
            "Always 1. It gives the name of each prefix in the metrics above that has one.",
            lambda _: 1,
        ),
    ),
    cap="prefix",
)


class _Detector(NamedTuple):
    status: DetectorStatus
    incidents: int
    events: dict[str, int]
    delays: Delays
    unjudged: int


def _detector(snapshot: Snapshot, status: DetectorStatus) -> _Detector:
    name = status.settings.name
    return _Detector(
        status,
        sum(incident.detector == name for incident in snapshot.incidents),
        {event: snapshot.events.get((name, event), 0) for event in PREFIX_EVENTS + INCIDENT_EVENTS},
        snapshot.delays.get(name, Delays()),
        snapshot.unjudged.get(name, 0),
    )


DETECTORS = Table[_Detector](
    "Detectors",
    lambda snapshot: [_detector(snapshot, status) for status in snapshot.detectors],
    {"detector": lambda d: d.status.settings.name},
    (
        Metric(
            "gauge",
            "hhhd_detector_info",
            "Always 1. The label gives the detector's class of traffic.",
            lambda d: {str(d.status.settings.match or "all"): 1},
            by="match",
        ),
        Metric(
            "counter",
            "hhhd_unjudged_packets_total",
            "Packets that were left out because they lacked a field which the class needs.",
            lambda d: d.unjudged,
        ),
        Metric(
            "gauge",
            "hhhd_baseline_learning_seconds",
            "How much longer the detector's baseline must learn.",
            lambda d: (left := d.status.learning_left) and left / SECOND,
        ),
        Metric(
            "gauge",
            "hhhd_detector_packets_per_second",
            "The packet rate of all that the detector watches.",
            lambda d: d.status.pps,
        ),
        Metric(
            "gauge",
            "hhhd_detector_bytes_per_second",
            "The byte rate of all that the detector watches.",
            lambda d: d.status.bps / 8,
        ),
        Metric(
            "gauge",
            "hhhd_active_prefixes",
            "Prefixes that are active now.",
            lambda d: len(d.status.hitters),
        ),
        Metric(
            "gauge",
            "hhhd_withheld_prefixes",
            "Heavy prefixes that max_active keeps from being reported.",
            lambda d: d.status.withheld,
        ),
        Metric(
            "gauge", "hhhd_open_incidents", "Incidents that are open now.", lambda d: d.incidents
        ),
        Metric(
            "counter",
            "hhhd_events_total",
            "Events that the detector has raised.",
            lambda d: d.events,
            by="event",
        ),
        Metric(
            "histogram",
            "hhhd_detection_delay_seconds",
            "The time from the start of the evidence for a prefix to its detected event.",
            lambda d: d.delays,
        ),
        Metric(
            "gauge",
            "hhhd_counters_in_use",
            "Counters that are placed on prefixes now.",
            lambda d: d.status.counters_in_use,
        ),
        Metric(
            "gauge",
            "hhhd_counters_budget",
            "The most counters that the detector may place.",
            lambda d: d.status.settings.counters,
        ),
        Metric(
            "counter",
            "hhhd_shortages_total",
            "Times that a heavy subtree had to wait for counters.",
            lambda d: d.status.shortages,
        ),
        Metric(
            "gauge",
            "hhhd_walks",
            "Places on the prefix tree where the search holds counters. With search: paper, each "
            "is one walk or one target. With search: lookahead, each is a root's block, a busy "
            "block or a target.",
            lambda d: len(d.status.walks),
        ),
        Metric(
            "counter",
            "hhhd_walk_moves_total",
            "Moves on the prefix tree. With search: paper, they are a walk's steps up or down. "
            "With search: lookahead, they are blocks of counters placed and walks' steps down.",
            lambda d: d.status.moves,
        ),
    ),
)
