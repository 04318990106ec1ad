"""A flood in one line of plain text."""

from datetime import datetime

from hhhd.counting import SECOND
from hhhd.export.messages.floods import Body, Flood, Member
from hhhd.names import Names
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from hhhd.units import format_rate, round_amount, round_duration

# For any other reason the traffic was seen to fall.
_UNPROVEN_ENDS = {
    "displaced": "heavier prefixes took its place",
    "reconfigured": "the settings changed",
    "filtered": "it left this hook's filter",
    "merged": "it became part of another incident",
    "stopped": "hhhd stopped",
}


def began(flood: Flood, names: Names) -> str:
    body = flood.lead.body
    headline = "Test alert: heavy" if body.get("test") else "Heavy"
    return _sentences(
        f"{headline} traffic {_where(flood.lead, names)}: {_rates(body)}{_against(body)}",
        _what(flood),
        _done(flood) or "No mitigation so far",
    )


def ended(flood: Flood, names: Names, *, was_told: bool = True) -> str:
    body, last = flood.lead.body, flood.latest
    lasted = datetime.fromisoformat(last["time"]) - datetime.fromisoformat(flood.first["opened_at"])
    duration = round_duration(max(lasted.total_seconds(), 0) * SECOND)
    doubt = _UNPROVEN_ENDS.get(last["reason"])
    headline = f"No longer followed, as {doubt}" if doubt else "All clear"
    return _sentences(
        f"{headline if was_told or doubt else 'Already over'}: "
        f"traffic {_where(flood.lead, names)} peaked at {_rates(body, 'peak_')}, "
        f"and the alert lasted {duration}",
        "" if was_told else _what(flood),
        _done(flood),
    )


def acted(action: Body, names: Names) -> str:
    return _sentences(f"{names.label(Prefix.parse(action['prefix']))}: {action['text']}")


def _sentences(*texts: str) -> str:
    return " ".join(f"{text[0].upper()}{text[1:].rstrip('.')}." for text in texts if text)


def _where(member: Member, names: Names) -> str:
    place = names.label(Prefix.parse(member.body["prefix"]))
    return f"{'to' if member.side == 'dst' else 'from'} {place}"


def _rates(body: Body, kind: str = "") -> str:
    about = "about " if body.get("estimated") else ""
    return about + " and ".join(round_amount(body[kind + unit], unit) for unit in ("pps", "bps"))


def _against(body: Body) -> str:
    kind = f" of {body['match']}" if "match" in body else ""
    if "normal" in body:
        return f"{kind}, usually under {_amount(**body['normal'])}"
    if "threshold" in body:
        learning = " while hhhd learns what is usual" if body.get("learning") else ""
        return f"{kind}, against a threshold of {_amount(**body['threshold'])}{learning}"
    return kind


def _amount(value: float, unit: str) -> str:
    return format_rate(value, unit) if unit == "share" else round_amount(value, unit)


def _what(flood: Flood) -> str:
    """The label and the signature, from whichever member has them."""
    ranked = sorted(flood.members.values(), key=lambda member: member.rank, reverse=True)
    profiles = [member.body.get("profile", {}) for member in ranked]
    label = next((each["label"] for each in profiles if "label" in each), _bulk(profiles[0]))
    signature = next((m.body["signature"] for m in ranked if "signature" in m.body), None)
    if not signature or flood.actions:  # An action spells out its rule.
        return label
    if not (rules := signature["rules"]):
        return _sentences(label, signature.get("note", ""))
    more = f" and {len(rules) - 1} more" if rules[1:] else ""
    usual = "an unknown share" if (share := signature["collateral"]) is None else f"{share:.1%}"
    return (
        f"{label or 'Signature'}: {Rule.from_json(rules[0])}{more} "
        f"matches {signature['coverage']:.0%} of it and {usual} of the usual traffic"
    )


def _bulk(profile: Body) -> str:
    forms = {
        "protocols": "Mostly {protocol}",
        "src_ports": "from port {port}",
        "dst_ports": "to port {port}",
    }
    tops = ((form, top) for facet, form in forms.items() for top in profile.get(facet, ())[:1])
    return " ".join(form.format_map(top) for form, top in tops if top["share"] > 0.5)


def _done(flood: Flood) -> str:
    first, *others = list(flood.actions.values()) or [""]
    return f"{first.rstrip('.')} (and {len(others)} more)" if others else first
