"""The record of a flood as JSON. Sentences for people are under `text`, and may change."""

from typing import Any

from hhhd.detect.events import rate_json, rfc3339
from hhhd.detect.incidents.events import Incident
from hhhd.flood import Flood, RuleStatus, Sighting
from hhhd.signature import Signature
from hhhd.units import usually
from hhhd.wording import floods as wording
from hhhd.wording import labels
from hhhd.wording.floods import sentences
from hhhd.wording.paste import paste_forms
from hhhd.wording.rules import describe_cost, describe_standing, describe_state
from hhhd.wording.shares import describe_shares, describe_verdict

Json = dict[str, Any]


def flood_json(flood: Flood) -> Json:
    """The form in the API, where `incidents` holds the ids of those that are open."""
    incidents, signature = [each.incident for each in flood.sightings], flood.signature
    record = {
        "id": flood.id,
        "prefix": str(flood.prefix),
        "by": flood.side,
        "detectors": sorted({incident.detector for incident in incidents}),
        "incidents": [incident.id for incident in flood.open_incidents],
        "members": flood.lead.members,
        "began_at": rfc3339(flood.began_at),
        "ended_at": None if flood.ended_at is None else rfc3339(flood.ended_at),
        "end_reason": flood.end_reason,
        "visibility": flood.visibility,
        "measured_at": rfc3339(flood.measured_at),
        "pps": round(flood.pps, 3),
        "bps": round(flood.bps, 3),
        "peak_pps": round(flood.peak_pps, 3),
        "peak_bps": round(flood.peak_bps, 3),
        "normal": flood.lead.normal and rate_json(flood.lead.normal),
        "estimated": flood.lead.estimated,
        "label": next(filter(None, ((i.profile or {}).get("label") for i in incidents)), None),
        "verdict": signature and signature.verdict.as_json(),
        "signature": signature and signature.as_json(),
        "entrances": next(filter(None, map(_entrances, incidents)), []),
        "rules": [rule_json(rule) for rule in flood.rules],
        "text": _text(flood),
    }
    return {key: value for key, value in record.items() if value is not None}


def flood_in_full(flood: Flood) -> Json:
    """The form that the page draws, with each detector's incident in place of its id."""
    record = flood_json(flood) | {"incidents": [_sighting_json(each) for each in flood.sightings]}
    record.pop("signature", None)
    return record


def rule_json(status: RuleStatus) -> Json:
    mitigation = status.mitigation
    return {
        **mitigation.as_json(),
        "state": status.state,
        "installed": status.is_installed,
        "standings": [each._asdict() for each in status.standings],
        "text": {
            "state": describe_state(status),
            "label": labels.rule_label(status),
            "why": sentences(status.reason, describe_cost(mitigation)),
            "standings": [describe_standing(each) for each in status.standings],
        },
    }


def _text(flood: Flood) -> dict[str, str]:
    signature, normal = flood.signature, flood.lead.normal
    ingress = (wording.describe_ingress(each.incident) for each in flood.sightings)
    text = {
        "visibility_label": labels.VISIBILITY_LABELS[flood.visibility],
        "verdict_label": signature and labels.VERDICT_LABELS[signature.verdict.kind],
        "usual": normal and usually(normal.value, normal.unit),
        "visibility": sentences(wording.describe_visibility(flood, _clock)),
        "verdict": signature and sentences(describe_verdict(signature.verdict)),
        "peak": sentences(f"it peaked at {wording.describe_peak(flood)}"),
        "traffic": sentences(wording.describe_traffic(flood.lead.profile)),
        "entrances": sentences(next(filter(None, ingress), "")),
        "shares": _shares(signature),
        "refusal": flood.refusal and sentences(f"it gets no rule: {flood.refusal}"),
        "end": flood.end_reason and labels.END_LABELS[flood.end_reason],
    }
    return {key: value for key, value in text.items() if value}


def _clock(time: int) -> str:
    return f"{rfc3339(time)[11:19]} UTC"


def _sighting_json(sighting: Sighting) -> Json:
    incident = sighting.incident
    return incident.as_json() | {
        "by": sighting.side,
        "open": sighting.is_open,
        "entrances": _entrances(incident),
        "paste": paste_forms(incident.signature) if incident.signature else None,
        "text": {"shares": _shares(incident.signature)},
    }


def _entrances(incident: Incident) -> list[Json]:
    """The sensors, and the routers with their interfaces, by which the traffic enters."""
    sensors = ({"name": name, **rates} for name, rates in (incident.sensors or {}).items())
    routers = ({"name": labels.ingress_label(each), **each} for each in incident.ingress)
    return [*sensors, *routers]


def _shares(signature: Signature | None) -> str:
    return sentences(describe_shares(signature.total)) if signature and signature.rules else ""
