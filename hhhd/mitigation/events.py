"""What is said of each decision, and its JSON form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from hhhd.detect.events import SCHEMA, rfc3339
from hhhd.mitigation.measure import Measure
from hhhd.mitigation.policy import Decision
from hhhd.prefix import Prefix
from hhhd.units import round_share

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
    if not isinstance(subject, Measure):
        return event(incident=subject.id, text=f"no rule for {subject.prefix} ({why})")
    details = subject.as_json()
    if kind in ("proposed", "announced"):
        details["commands"] = commands
        if subject.coverage is not None:
            why += f"; {describe_shares(subject.coverage, subject.collateral)}"
    text = f"{_VERBS[kind][subject.dry_run]}: {subject} ({why})"
    return event(incident=subject.incident, text=text, details=details)


def describe_shares(coverage: float, collateral: float | None) -> str:
    usual = "an unknown share" if collateral is None else round_share(collateral)
    return f"it takes {round_share(coverage)} of the flood and {usual} of usual traffic"
