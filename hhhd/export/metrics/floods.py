"""Metrics of floods. They last as long as the flood does, even while a rule hides it."""

from collections.abc import Iterable

from hhhd.export.metrics.table import Metric, Table
from hhhd.export.snapshot import Snapshot
from hhhd.flood import Flood


def _floods(snapshot: Snapshot) -> Iterable[Flood]:
    """Two series may not have the same labels, so of two such floods the heavier is shown."""
    floods: dict[object, Flood] = {}
    for flood in snapshot.floods:
        floods.setdefault((flood.first_detector, flood.prefix), flood)
    return floods.values()


FLOODS = Table[Flood](
    "Floods",
    _floods,
    {"detector": lambda flood: flood.first_detector, "prefix": lambda flood: str(flood.prefix)},
    (
        Metric(
            "gauge",
            "hhhd_flood_peak_packets_per_second",
            "The highest packet rate of a flood that is not over. The detector is the first that "
            "saw it.",
            lambda flood: flood.peak_pps,
        ),
        Metric(
            "gauge",
            "hhhd_flood_peak_bytes_per_second",
            "The flood's highest byte rate, on the wire.",
            lambda flood: flood.peak_bps / 8,
        ),
        Metric(
            "gauge",
            "hhhd_flood_visibility_info",
            "Always 1. The label says whether the flood is observed, unseen, hidden or probing.",
            lambda flood: {flood.visibility: 1},
            by="visibility",
        ),
        Metric(
            "gauge",
            "hhhd_flood_verdict_info",
            "Always 1. The label says whether the flood looks hostile, honest or unclear.",
            lambda flood: {flood.signature.verdict.kind if flood.signature else "unclear": 1},
            by="verdict",
        ),
        Metric(
            "gauge",
            "hhhd_flood_installed_rules",
            "How many rules against the flood stand on a router or in the kernel.",
            lambda flood: sum(rule.is_installed for rule in flood.rules),
        ),
    ),
    cap="flood",
)
