"""Metrics of the rules, and of the routers and firewalls that take them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, get_args

from hhhd.defence import DefenceKind
from hhhd.export.metrics.table import Metric, Table
from hhhd.export.snapshot import Snapshot
from hhhd.flood import Mitigation, RuleStatus, Standing

_Json = Mapping[str, Any]
_STATES = ("proposed", "dry_run", "active")
_ACTIONS = ("discard", "rate_limit", "blackhole", "divert", *get_args(DefenceKind))
_STANDINGS = ("installed", "pending", "down", "refused")


def _stands_nowhere(rule: RuleStatus) -> bool:
    return rule.state == "active" and not rule.mitigation.dry_run and not rule.is_installed


MITIGATION = Table[tuple[_Json, tuple[RuleStatus, ...]]](
    "Mitigation",
    lambda snapshot: [(snapshot.mitigation, snapshot.rules)] if snapshot.mitigation else [],
    {},
    (
        Metric(
            "gauge",
            "hhhd_mitigation_info",
            "Always 1. The label gives the mode.",
            lambda row: {row[0]["mode"]: 1},
            by="mode",
        ),
        Metric(
            "counter",
            "hhhd_mitigation_events_total",
            "Rules that were proposed, announced, withdrawn or refused.",
            lambda row: row[0]["events"],
            by="event",
        ),
        Metric(
            "counter",
            "hhhd_mitigation_refusals_total",
            "Rules that a guard refused.",
            lambda row: row[0]["refusals"],
            by="guard",
        ),
        Metric(
            "gauge",
            "hhhd_mitigation_uninstalled_rules",
            "Active rules that stand on no router and not in the kernel, and so stop nothing.",
            lambda row: sum(map(_stands_nowhere, row[1])),
        ),
    ),
)


def _by_state(snapshot: Snapshot) -> list[tuple[str, dict[str, int]]]:
    if not snapshot.mitigation:
        return []
    rules = Counter[tuple[str, str]](
        ("dry_run" if rule.mitigation.dry_run else rule.state, rule.mitigation.action)
        for rule in snapshot.rules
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
            "How many rules are proposed, in a dry run, or active.",
            lambda row: row[1],
            by="action",
        ),
    ),
)


def _counted(snapshot: Snapshot) -> list[tuple[Mitigation, Standing]]:
    pairs = ((rule.mitigation, each) for rule in snapshot.rules for each in rule.standings)
    return [(mitigation, each) for mitigation, each in pairs if each.dropped is not None]


COUNTERS = Table[tuple[Mitigation, Standing]](
    "Rules in the kernel",
    _counted,
    {
        "rule": lambda row: row[0].id,
        "prefix": lambda row: str(row[0].prefix),
        "action": lambda row: row[0].action,
    },
    (
        Metric(
            "counter",
            "hhhd_mitigation_rule_dropped_packets_total",
            "Packets that the rule has dropped.",
            lambda row: row[1].dropped,
        ),
        Metric(
            "counter",
            "hhhd_mitigation_rule_passed_packets_total",
            "Packets that a limit or a defence has let through.",
            lambda row: row[1].passed,
        ),
    ),
)


def _targets(snapshot: Snapshot) -> list[_Json]:
    counts = Counter[tuple[str, str]](
        (s.target, s.state) for rule in snapshot.rules for s in rule.standings
    )
    return [
        {**target, "standings": {state: counts[target["name"], state] for state in _STANDINGS}}
        for target in (snapshot.mitigation["targets"] if snapshot.mitigation else ())
    ]


TARGETS = Table[_Json](
    "BGP peers and nftables",
    _targets,
    {"target": lambda t: t["name"], "kind": lambda t: t["kind"]},
    (
        Metric(
            "gauge",
            "hhhd_mitigation_target_up",
            "1 while the target can be given rules.",
            lambda t: t["up"],
        ),
        Metric(
            "gauge",
            "hhhd_mitigation_target_rules",
            "Rules that the target was given.",
            lambda t: t["rules"],
        ),
        Metric(
            "gauge",
            "hhhd_mitigation_target_standings",
            "The rules that the target should have, by whether they are installed, pending, down "
            "or refused.",
            lambda t: t["standings"],
            by="state",
        ),
        Metric(
            "gauge",
            "hhhd_mitigation_target_routes",
            "Routes that a BGP peer is being sent. One rule can take several.",
            lambda t: t.get("routes"),
        ),
        Metric(
            "counter",
            "hhhd_mitigation_target_failures_total",
            "Sessions and commands that failed.",
            lambda t: t["failures"],
        ),
    ),
)
