"""What is said of each decision, and its JSON form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from hhhd.detect.events import SCHEMA, rfc3339
from hhhd.flood.mitigation import Mitigation
from hhhd.mitigation.policy import Decision
from hhhd.prefix import Prefix
from hhhd.wording.shares import describe_shares

_VERBS = {
    "proposed": ("waits for approval", "dry run, would wait for approval"),
    "announced": ("announced", "dry run, would announce"),
    "withdrawn": ("withdrawn", "dry run, would withdraw"),
    "refused": ("refused", "dry run, would refuse"),
}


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


def event_of(decision: Decision, time: int, commands: Mapping[str, list[str]]) -> MitigationEvent:
    """`commands` are by target."""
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
        details["commands"] = commands
        if subject.shares:
            why += f"; {describe_shares(subject.shares)}"
    text = f"{_VERBS[kind][subject.dry_run]}: {subject} ({why})"
    return event(incident=subject.incident, text=text, details=details)


def mitigation_json(mitigation: Mitigation) -> dict[str, Any]:
    shares = mitigation.shares
    return {
        "id": mitigation.id,
        "prefix": str(mitigation.prefix),
        "action": mitigation.action,
        "summary": str(mitigation),
        "rule": mitigation.rule.as_json(),
        "dry_run": mitigation.dry_run,
        "incident": mitigation.incident,
        "detector": mitigation.detector,
        **(shares._asdict() if shares else {"coverage": None, "collateral": None}),
        "since": rfc3339(mitigation.since),
        "held_until": rfc3339(min(mitigation.since + mitigation.hold, mitigation.expires)),
        "expires": rfc3339(mitigation.expires),
    }
