"""Short labels for the tables and badges of the page, the report and `hhhd status`."""

from collections.abc import Mapping
from typing import Any

from hhhd.detect.incidents.events import CloseReason
from hhhd.flood import RuleStatus
from hhhd.flood.record import Visibility
from hhhd.wording.rules import describe_state

VISIBILITY_LABELS: dict[Visibility, str] = {
    "observed": "Observed",
    "unseen": "Unseen for lack of data",
    "hidden": "Hidden by a rule",
    "probing": "Probing whether it is over",
}
VERDICT_LABELS = {"hostile": "Looks hostile", "honest": "Looks honest", "unclear": "Unclear"}
END_LABELS: dict[CloseReason, str] = {
    "below_threshold": "fell below the threshold",
    "refined": "gave way to narrower prefixes",
    "displaced": "displaced by heavier prefixes",
    "reconfigured": "the settings changed",
    "not_confirmed": "not seen again after a restart",
    "stopped": "the daemon stopped",
    "merged": "merged into another",
}

_ACTIONS = {
    "discard": "Discard",
    "rate_limit": "Rate limit",
    "blackhole": "Blackhole",
    "divert": "Diversion",
    "syn_proxy": "SYN proxy",
    "drop_invalid": "Invalid TCP drop",
    "limit_sources": "Source limit",
    "limit_new_sources": "Newcomer limit",
}


def rule_label(status: RuleStatus) -> str:
    """What a rule does and how far it has come, such as "Blackhole: stands on 1 of 2"."""
    return f"{_ACTIONS[status.mitigation.action]}: {describe_state(status)}"


def ingress_label(ingress: Mapping[str, Any]) -> str:
    """A router with its interface, such as "192.0.2.1 interface 3"."""
    exporter, interface = ingress["exporter"], ingress["interface"]
    return str(exporter) if interface is None else f"{exporter} interface {interface}"
