"""Events as lines of text for people."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import click

from hhhd.detect.events import Event, Hitter, PrefixEvent, rfc3339
from hhhd.detect.incidents.events import CloseReason, Incident, IncidentEvent
from hhhd.detect.settings import Threshold
from hhhd.names import NO_NAMES, Names
from hhhd.units import format_rate, printable, round_amount, round_duration, round_share, usually
from hhhd.wording.labels import END_LABELS, VERDICT_LABELS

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


def clock(time: int) -> str:
    """The time of day in UTC, to the millisecond."""
    return rfc3339(time)[11:23]


def threshold_text(threshold: Threshold) -> str:
    if threshold.unit == "share":
        return format_rate(threshold.value, "share")
    return round_amount(threshold.value, threshold.unit)


def event_line(event: Event, colour: bool = False, names: Names = NO_NAMES) -> str:
    """What happened to which prefix, without the time."""
    if isinstance(event, PrefixEvent):
        line = _line(event.event, event.hitter, names, _prefix_remarks(event))
    elif isinstance(event, IncidentEvent):
        line = _line(event.event, event.incident, names, _incident_remarks(event))
    else:
        text, name = printable(event.as_json()["text"]), names.of(event.prefix)
        line = f"{click.style('rule', fg='cyan')}      {text}{name and f' for {name}'}"
    return line if colour else click.unstyle(line)


def flood_line(word: str, incident: Incident, names: Names, end: CloseReason | None = None) -> str:
    """One side of a flood, with its peak rates, which say more than those of the moment."""
    at_its_peak = replace(incident, pps=incident.peak_pps, bps=incident.peak_bps)
    if end:
        return _line(word, at_its_peak, names, [f"at its peak; {END_LABELS[end]}"])
    remarks = [f"{incident.members} prefixes"] * (incident.members > 1)
    if incident.threshold and not incident.normal:
        remarks.append(f"over {threshold_text(incident.threshold)}")
    return _line(word, at_its_peak, names, remarks + _description(incident))


def _line(style: str, subject: Hitter | Incident, names: Names, remarks: list[str]) -> str:
    word, hue = _STYLES[style]
    width = 0 if subject.detector in ("src", "dst") else _NAME_WIDTH
    about = "~" if subject.estimated else ""
    columns = [
        click.style(f"{word:<8}", fg=hue),
        printable(subject.detector).ljust(width),
        click.style(f"{names.label(subject.prefix):<18}", bold=True),
        f"{about + round_amount(subject.pps, 'pps'):>9}",
        f"{about + round_amount(subject.bps, 'bps'):>9}",
        ", ".join(remarks),
    ]
    return "  ".join(columns).rstrip()


def _prefix_remarks(event: PrefixEvent) -> list[str]:
    hitter = event.hitter
    if event.reason:
        return [END_LABELS[event.reason], _heavy_for(hitter, event.time)]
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
    remarks = [f"{incident.members} prefixes"] * (incident.members > 1)
    if event.previous_prefix:
        remarks.append(f"was {event.previous_prefix}")
    if event.reason:
        return [
            *remarks,
            END_LABELS[event.reason],
            f"peak {round_amount(incident.peak_pps, 'pps')}",
        ]
    remarks += _description(incident)
    if incident.signature and incident.signature.rules and is_evident_flood(incident):
        remarks.append(f"signature: {' or '.join(map(str, incident.signature.rules))}")
    return remarks


def _description(incident: Incident) -> list[str]:
    normal, signature = incident.normal, incident.signature
    remarks = [usually(normal.value, normal.unit)] if normal else []
    remarks += profile_remarks(incident.profile) if incident.profile else []
    if signature and signature.verdict.kind != "unclear":
        remarks.append(VERDICT_LABELS[signature.verdict.kind].lower())
    return remarks + ["still learning"] * incident.learning


def is_evident_flood(incident: Incident) -> bool:
    """It has the name of a known attack, or the evidence of one."""
    is_hostile = incident.signature is not None and incident.signature.verdict.kind == "hostile"
    return is_hostile or "label" in (incident.profile or {})


def profile_remarks(profile: Mapping[str, Any]) -> list[str]:
    """The label, or else the protocol, and the ports, where one holds most of the packets."""
    label = [profile["label"]] if "label" in profile else _most(profile, "protocols", "{protocol}")
    ports = _most(profile, "src_ports", "from port {port}")
    return label + ports + _most(profile, "dst_ports", "to port {port}")


def _most(profile: Mapping[str, Any], facet: str, form: str) -> list[str]:
    return [form.format_map(top) for top in profile.get(facet, ())[:1] if top["share"] > 0.5]
