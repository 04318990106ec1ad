"""What is said of each decision, and its JSON form."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from hhhd.detect.events import SCHEMA, rfc3339
from hhhd.flood import Mitigation
from hhhd.mitigation.decisions import Decision
from hhhd.mitigation.target import Target, standings_of
from hhhd.prefix import Prefix
from hhhd.wording.rules import describe_cost, describe_decision


@dataclass(frozen=True, slots=True)
class MitigationEvent:
    event: str
    id: str
    time: int
    detector: str
    prefix: Prefix
    incident: str | None
    reason: str
    text: str
    """One line for people: what hhhd did, and why."""
    details: Mapping[str, Any] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "event": self.event,
            "id": self.id,
            "time": rfc3339(self.time),
            "detector": self.detector,
            "prefix": str(self.prefix),
            "incident": self.incident,
            "reason": self.reason,
            "text": self.text,
            **self.details,
        }


def event_of(decision: Decision, time: int, targets: Collection[Target] = ()) -> MitigationEvent:
    kind, subject, (reason, why) = decision
    event = partial(MitigationEvent, f"mitigation_{kind}", time=time, reason=reason)
    if isinstance(subject, Prefix):
        text = f"automatic rules for {subject} are {kind} ({why})"
        return event(id=str(subject), detector="", prefix=subject, incident=None, text=text)
    event = partial(event, id=subject.id, detector=subject.detector, prefix=subject.prefix)
    if not isinstance(subject, Mitigation):
        return event(incident=subject.id, text=f"no rule for {subject.prefix} ({why})")
    details = mitigation_json(subject)
    if kind in ("proposed", "announced"):
        details["commands"] = commands_of(subject, targets)
    standings = standings_of(subject, targets) if kind == "announced" else ()
    if standings:
        details["standings"] = [each._asdict() for each in standings]
    text = describe_decision(kind, subject, why, standings)
    return event(incident=subject.incident, text=text, details=details)


def commands_of(mitigation: Mitigation, targets: Collection[Target]) -> dict[str, list[str]]:
    return {target.name: target.commands(mitigation) for target in targets}


def mitigation_json(mitigation: Mitigation) -> dict[str, Any]:
    shares = mitigation.shares
    return {
        **mitigation.as_json(),
        "rule": mitigation.rule.as_json(),
        "incident": mitigation.incident,
        "detector": mitigation.detector,
        **({"outgoing": True} if mitigation.outgoing else {}),
        **(shares.as_json() if shares else {"coverage": None, "collateral": None}),
        "cost": describe_cost(mitigation),
        "held_until": rfc3339(min(mitigation.since + mitigation.hold, mitigation.expires)),
    }
