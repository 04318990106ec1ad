"""A flood in plain text: phrases for any output, and the messages that a chat gets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from hhhd.detect.incidents.events import Incident
from hhhd.flood import Flood, RuleStatus
from hhhd.names import Names
from hhhd.units import format_rate, round_amount, round_duration, round_share, usually
from hhhd.wording.labels import ingress_label
from hhhd.wording.rules import describe_cost, describe_standing
from hhhd.wording.shares import describe_shares, describe_verdict

_LISTED = 3
# For any other reason the traffic was seen to be under the threshold.
_UNPROVEN_ENDS = {
    "refined": "narrower prefixes took its place",
    "displaced": "heavier prefixes took its place",
    "reconfigured": "the settings changed",
    "filtered": "it left this hook's filter",
    "merged": "it became part of another flood",
    "stopped": "hhhd stopped",
}


def sentences(*clauses: str) -> str:
    """Each clause that is not empty, with a capital letter and a full stop."""
    return " ".join(f"{text[0].upper()}{text[1:].rstrip('.')}." for text in clauses if text)


def describe_beginning(flood: Flood, names: Names, headline: str = "Heavy traffic") -> str:
    """What is hit, how hard and by what, and what stands against it."""
    signature = flood.signature
    rates = ", ".join(filter(None, [describe_peak(flood), describe_threshold(flood.lead)]))
    return sentences(
        f"{headline} {describe_place(flood, names)}: {rates}",
        _describe_kind(flood),
        describe_verdict(signature.verdict) if signature else "",
        describe_rules(flood.rules) or _describe_inaction(flood),
        next(filter(None, (describe_ingress(each.incident) for each in flood.sightings)), ""),
    )


def describe_end(flood: Flood, names: Names, time: int, reason: str, *, was_told: bool) -> str:
    """`was_told` is false for a flood that ended before its reader heard of it."""
    headline = "All clear" if was_told else "Already over"
    if cause := _UNPROVEN_ENDS.get(reason):
        headline = f"No longer followed, as {cause}"
    signature = None if was_told else flood.signature
    return sentences(
        f"{headline}: traffic {describe_place(flood, names)} peaked at {describe_peak(flood)}, "
        f"and the alert lasted {round_duration(max(time - flood.began_at, 0))}",
        "" if was_told else _describe_kind(flood),
        describe_verdict(signature.verdict) if signature else "",
    )


def describe_rule_change(flood: Flood, names: Names) -> str:
    """For a reader who knows the flood, but was told something else of its rules."""
    opening = f"Update on the traffic {describe_place(flood, names)}"
    return sentences(opening, describe_rules(flood.rules))


def describe_place(flood: Flood, names: Names) -> str:
    """As in "to 198.18.8.0/22 (customer-a)"."""
    return f"{'to' if flood.side == 'dst' else 'from'} {names.label(flood.prefix)}"


def describe_peak(flood: Flood) -> str:
    """As in "about 48 kpps and 180 Mbps"."""
    rates = f"{round_amount(flood.peak_pps, 'pps')} and {round_amount(flood.peak_bps, 'bps')}"
    # Detectors of other classes may have measured either peak.
    lead = flood.lead
    alike = [each.incident for each in flood.sightings if each.incident.match == lead.match]
    has_pps = any(each.peak_pps >= flood.peak_pps for each in alike)
    has_bps = any(each.peak_bps >= flood.peak_bps for each in alike)
    traffic_class = f" of {lead.match}" if lead.match and has_pps and has_bps else ""
    return f"{'about ' if lead.estimated else ''}{rates}{traffic_class}"


def describe_threshold(incident: Incident) -> str:
    """As in "usually under 5 kpps" or "against a threshold of 20 kpps"."""
    if normal := incident.normal:
        return usually(normal.value, normal.unit)
    if not (threshold := incident.threshold):
        return ""
    amount = format_rate if threshold.unit == "share" else round_amount
    learning = " while hhhd learns what is usual" if incident.learning else ""
    return f"against a threshold of {amount(threshold.value, threshold.unit)}{learning}"


def describe_visibility(flood: Flood, clock: Callable[[int], str]) -> str:
    """Why its rates are old ones, as a clause. It is empty while the flood is observed."""
    cause = {
        "hidden": "a rule drops it before hhhd can see it",
        "probing": "its rule is withdrawn, to see whether it goes on",
        "unseen": "its source gives no data",
    }.get(flood.visibility)
    return f"{cause}; it was last measured at {clock(flood.measured_at)}" if cause else ""


def describe_traffic(profile: Mapping[str, Any] | None) -> str:
    """As in "NTP reflection" or "Mostly udp to port 443"."""
    if not profile or "label" in profile:
        return str(profile["label"]) if profile else ""
    forms = {
        "protocols": "{protocol}",
        "src_ports": "from port {port}",
        "dst_ports": "to port {port}",
    }
    tops = ((form, top) for facet, form in forms.items() for top in profile.get(facet, ())[:1])
    majorities = [form.format_map(top) for form, top in tops if top["share"] > 0.5]
    return " ".join(["Mostly", *majorities]) if majorities else ""


def describe_ingress(incident: Incident) -> str:
    """As in "it enters at 192.0.2.1 interface 3 (80%) and edge-2 (20%)"."""
    shares = {name: each["share"] for name, each in (incident.sensors or {}).items()}
    shares |= {ingress_label(each): each["share"] for each in incident.ingress}
    ranked = sorted(filter(shares.__getitem__, shares), key=lambda name: -shares[name])
    places = [f"{name} ({round_share(shares[name])})" for name in ranked]
    return f"it enters at {_listing(places)}" if places else ""


def describe_rules(rules: Iterable[RuleStatus]) -> str:
    """What really stands. Rules that fared alike share a sentence, and trouble comes first."""
    by_outcome: dict[str, list[RuleStatus]] = {}
    for rule in sorted(rules, key=lambda rule: not concerns([rule])):
        by_outcome.setdefault(describe_outcome(rule), []).append(rule)
    clauses = []
    for outcome, (first, *others) in by_outcome.items():
        more = f", and {len(others)} more {'rules' if others[1:] else 'rule'}" if others else ""
        cost = "" if others else describe_cost(first.mitigation)
        clauses.append(f"{outcome}: {first.mitigation}{more}{cost and f' ({cost})'}")
    return sentences(*clauses)


def describe_outcome(rule: RuleStatus) -> str:
    """As in "no router has the rule (192.0.2.254:179 is down: connection refused)"."""
    if rule.mitigation.dry_run:
        return f"dry run, would {'wait for approval' if rule.state == 'proposed' else 'announce'}"
    if rule.state == "proposed":
        return f"waits for approval ({rule.reason})"
    if rule.is_on_a_router:
        outcome = "announced"
    elif any(each.kind == "bgp" for each in rule.standings):
        outcome = "no router has the rule"
    else:
        outcome = "in force on this host" if rule.is_installed else "not in force"
    ranked = sorted(rule.standings, key=lambda each: each.state == "installed")
    # Counts of packets would keep rules that fared alike apart.
    clauses = [describe_standing(each._replace(dropped=None)) for each in ranked]
    return f"{outcome} ({_listing(clauses, '; ', '; ')})" if clauses else outcome


def concerns(rules: Iterable[RuleStatus]) -> list[str]:
    """What calls for a person: each target that lacks a rule, and any wait for approval."""
    found = set()
    for rule in rules:
        found |= {f"lacking on {s.target}" for s in rule.standings if s.state != "installed"}
        if rule.state == "proposed" and not rule.mitigation.dry_run:
            found.add("waiting for approval")
    return sorted(found)


def _describe_kind(flood: Flood) -> str:
    profiles = [each.incident.profile for each in flood.sightings if each.incident.profile]
    return describe_traffic(max(profiles, key=lambda each: "label" in each, default=None))


def _describe_inaction(flood: Flood) -> str:
    signature = flood.signature
    inaction = f"no mitigation ({flood.refusal})" if flood.refusal else "no mitigation so far"
    if not (signature and signature.rules):
        return sentences((signature and signature.note) or "", inaction)
    first, *others = signature.rules
    more = f" and {len(others)} more" if others else ""
    shares = describe_shares(signature.total)
    return sentences(f"Its signature is {first}{more}: {shares}", inaction)


def _listing(items: Sequence[str], comma: str = ", ", last: str = " and ") -> str:
    if len(items) > _LISTED + 1:
        items = [*items[:_LISTED], f"{len(items) - _LISTED} more"]
    return last.join(filter(None, [comma.join(items[:-1]), items[-1]]))
