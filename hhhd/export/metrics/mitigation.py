"""Metrics of the rules, and of the routers and firewalls that take them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from hhhd.export.metrics.table import Metric, Table
from hhhd.export.snapshot import Snapshot

_Json = Mapping[str, Any]
_STATES = ("proposed", "dry_run", "active")
_ACTIONS = ("discard", "rate_limit", "blackhole")

MITIGATION = Table[_Json](
    "Mitigation",
    lambda snapshot: [snapshot.mitigation] if snapshot.mitigation else [],
    {},
    (
        Metric(
            "gauge",
            "hhhd_mitigation_info",
            "Always 1; the label gives the mode.",
            lambda m: {m["mode"]: 1},
            by="mode",
        ),
        Metric(
            "counter",
            "hhhd_mitigation_events_total",
            "Rules proposed, announced, withdrawn or refused.",
            lambda m: m["events"],
            by="event",
        ),
        Metric(
            "counter",
            "hhhd_mitigation_refusals_total",
            "Rules that a guard refused.",
            lambda m: m["refusals"],
            by="guard",
        ),
    ),
)


def _by_state(snapshot: Snapshot) -> list[tuple[str, dict[str, int]]]:
    if not snapshot.mitigation:
        return []
    rules = Counter(
        ("dry_run" if rule["dry_run"] else rule["state"], rule["action"])
        for rule in snapshot.mitigation["rules"]
    )
    return [(state, {action: rules[state, action] for action in _ACTIONS}) for state in _STATES]


RULES = Table[tuple[str, dict[str, int]]](
    "Rules",
    _by_state,
    {"state": lambda row: row[0]},
    (
        Metric(
            "gauge",
            "hhhd_mitigation_rules",
            "Rules that are proposed, in a dry_run, or active.",
            lambda row: row[1],
            by="action",
        ),
    ),
)

TARGETS = Table[_Json](
    "BGP peers and nftables",
    lambda snapshot: snapshot.mitigation["targets"] if snapshot.mitigation else (),
    {"target": lambda t: t["name"], "kind": lambda t: t["kind"]},
    (
        Metric(
            "gauge",
            "hhhd_mitigation_target_up",
            "1 while it can be given rules.",
            lambda t: t["up"],
        ),
        Metric(
            "gauge",
            "hhhd_mitigation_target_rules",
            "Rules that it was given.",
            lambda t: t["rules"],
        ),
        Metric(
            "counter",
            "hhhd_mitigation_target_failures_total",
            "Sessions and commands that failed.",
            lambda t: t["failures"],
        ),
    ),
)
