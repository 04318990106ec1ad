"""Events as lines of text for people."""

from collections.abc import Mapping
from typing import Any

import click

from hhhd.detect.events import Event, Hitter, PrefixEvent, rfc3339
from hhhd.detect.incidents.events import Incident, IncidentEvent
from hhhd.detect.settings import Threshold
from hhhd.names import NO_NAMES, Names
from hhhd.units import format_rate, printable, round_amount, round_duration, round_share, usually

_NAME_WIDTH = 10
"""Of a detector that a config names, so that most lines align."""
_STYLES = {
    "detected": ("detected", "red"),
    "updated": ("updated", "yellow"),
    "cleared": ("cleared", "green"),
    "incident_opened": ("incident", "red"),
    "incident_updated": ("incident", "yellow"),
    "incident_closed": ("closed", "green"),
}
_REASONS = {
    "below_threshold": "subsided",
    "refined": "refined",
    "displaced": "displaced by a heavier prefix",
    "reconfigured": "the settings changed",
    "not_confirmed": "not seen again after a restart",
    "stopped": "the daemon stopped",
    "merged": "merged into another",
}


def clock(time: int) -> str:
    """The time of day in UTC, to the millisecond."""
    return rfc3339(time)[11:23]


def threshold_text(threshold: Threshold) -> str:
    if threshold.unit == "share":
        return format_rate(threshold.value, "share")
    return round_amount(threshold.value, threshold.unit)


def event_line(
    event: Event, colour: bool = False, names: Names = NO_NAMES, *, is_first: bool = False
) -> str:
    """What happened to which prefix, without the time. `is_first` is the reader's first of it."""
    if event.event.startswith("mitigation_"):
        word = click.style("rule", fg="cyan") if colour else "rule"
        name = names.of(event.prefix)
        return f"{word}      {printable(event.as_json()['text'])}{name and f' for {name}'}"
    word, hue = ("heavy", "red") if is_first and event.event == "updated" else _STYLES[event.event]
    if isinstance(event, PrefixEvent):
        rates, remarks = _rates(event.hitter), _prefix_remarks(event)
    else:
        assert isinstance(event, IncidentEvent)
        rates, remarks = _rates(event.incident), _incident_remarks(event)
    word, prefix = f"{word:<8}", f"{names.label(event.prefix):<18}"
    if colour:
        word, prefix = click.style(word, fg=hue), click.style(prefix, bold=True)
    detector = printable(event.detector).ljust(
        0 if event.detector in ("src", "dst") else _NAME_WIDTH
    )
    return f"{word}  {detector}  {prefix}  {rates}  {', '.join(remarks)}".rstrip()


def _rates(subject: Hitter | Incident) -> str:
    about = "~" if subject.estimated else ""
    pps, bps = round_amount(subject.pps, "pps"), round_amount(subject.bps, "bps")
    return f"{about + pps:>9}  {about + bps:>9}"


def _prefix_remarks(event: PrefixEvent) -> list[str]:
    hitter = event.hitter
    if event.reason:
        return [_REASONS[event.reason], _heavy_for(hitter, event.time)]
    # Two rates stand before these words, so the unit is always said.
    usual = [usually(hitter.normal.value, hitter.normal.unit)] if hitter.normal else []
    if event.profile:
        return usual + profile_remarks(event.profile)
    if hitter.threshold.unit == "share":
        share = round_share(hitter.load * hitter.threshold.value)
        load = f"{share} of {printable(hitter.match or 'packets')}"
    else:
        load = f"{hitter.load:.1f} x {threshold_text(hitter.threshold)}"
        load += f" of {printable(hitter.match)}" if hitter.match else ""
    if hitter.residual_pps < 0.99 * hitter.pps:
        load += " on its own"
    return [*usual, load] + ["still learning"] * hitter.learning


def _heavy_for(hitter: Hitter, cleared_at: int) -> str:
    """A slight excess takes long to prove, so it may have lasted longer than its alert."""
    heavy_for = max(0, hitter.last_seen - hitter.first_seen)
    if heavy_for <= cleared_at - hitter.detected_at:
        return f"heavy for {round_duration(heavy_for)}"
    proof = round_duration(hitter.detected_at - hitter.first_seen)
    rest = round_duration(max(0, hitter.last_seen - hitter.detected_at))
    return f"heavy for {rest} after a proof of {proof}"


def _incident_remarks(event: IncidentEvent) -> list[str]:
    incident = event.incident
    remarks = [f"{incident.members} prefix{'' if incident.members == 1 else 'es'}"]
    if event.previous_prefix:
        remarks.append(f"was {event.previous_prefix}")
    if event.reason:
        return [*remarks, _REASONS[event.reason], f"peak {round_amount(incident.peak_pps, 'pps')}"]
    if incident.normal:
        remarks.insert(0, usually(incident.normal.value, incident.normal.unit))
    remarks += profile_remarks(incident.profile) if incident.profile else []
    if incident.signature and incident.signature.rules and is_evident_flood(incident):
        remarks.append(f"signature: {' or '.join(map(str, incident.signature.rules))}")
    return remarks + ["still learning"] * incident.learning


def is_evident_flood(incident: Incident) -> bool:
    """A known attack, or traffic that a rule tells from the usual."""
    is_distinct = incident.signature is not None and incident.signature.is_distinct
    return is_distinct or "label" in (incident.profile or {})


def shares_taken(signature: Mapping[str, Any]) -> str:
    collateral = signature["collateral"]
    usual = "an unknown share" if collateral is None else round_share(collateral)
    return f"{round_share(signature['coverage'])} of the flood and {usual} of the usual traffic"


def paste_forms(signature: Mapping[str, Any]) -> dict[str, list[str]]:
    """Each language's lines for a signature's rules, from its JSON."""
    rules = signature["rules"]
    filters = [f"({rule['filter']})" if len(rules) > 1 else rule["filter"] for rule in rules]
    return {
        "tcpdump": [" or ".join(filters)],
        "nftables": [f"{match} drop" for rule in rules for match in rule["nftables"]],
        "FlowSpec": [f"route {{ match {{ {r['flowspec']} }} then {{ discard; }} }}" for r in rules],
    }


def profile_remarks(profile: Mapping[str, Any]) -> list[str]:
    """The label, or else the protocol, and the ports, where one holds most of the packets."""
    label = [profile["label"]] if "label" in profile else _most(profile, "protocols", "{protocol}")
    ports = _most(profile, "src_ports", "from port {port}")
    return label + ports + _most(profile, "dst_ports", "to port {port}")


def _most(profile: Mapping[str, Any], facet: str, form: str) -> list[str]:
    return [form.format_map(top) for top in profile.get(facet, ())[:1] if top["share"] > 0.5]
