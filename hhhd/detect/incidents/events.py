"""What is said of an incident, and its JSON form. Times are nanoseconds of Unix time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hhhd.defence import DefencePlan
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.events import SCHEMA, ClearReason, Hitter, rate_json, rfc3339
from hhhd.detect.settings import Threshold
from hhhd.prefix import Prefix
from hhhd.signature import Signature

MAX_LISTED_MEMBERS = 64

CloseReason = ClearReason | Literal["merged"]


@dataclass(frozen=True, slots=True)
class Incident:
    """Detected prefixes that are one thing, at one moment. Rates sum their residuals."""

    id: str
    detector: str
    prefix: Prefix
    """The tightest cover of the members."""
    members: int
    prefixes: tuple[Prefix, ...]
    """The heaviest members, in address order."""
    first_seen: int
    opened_at: int
    pps: float = 0.0
    bps: float = 0.0
    peak_pps: float = 0.0
    peak_bps: float = 0.0
    estimated: bool = False
    profile: Mapping[str, Any] | None = None
    signature: Signature | None = None
    match: str | None = None
    """The class of traffic that its detector counts."""
    threshold: Threshold | None = None
    """That of its heaviest member."""
    normal: Threshold | None = None
    """What it usually stays under, as far as that was learned."""
    learning: bool = False
    """A member's threshold is only half learned, so nothing may act on it."""
    sensors: Mapping[str, Mapping[str, float]] | None = None
    """How much of it enters at each sensor."""
    ingress: tuple[Mapping[str, Any], ...] = ()
    """The routers and interfaces by which it enters, the heaviest first."""
    defences: tuple[DefencePlan, ...] = ()
    """What could be done with state in the kernel, if that is allowed."""
    attackers: tuple[Attacker, ...] = ()
    """The networks that most of it comes from, if they were looked for and there are few."""

    def as_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "detector": self.detector,
            "prefix": str(self.prefix),
            "members": self.members,
            "prefixes": [str(prefix) for prefix in self.prefixes],
            "first_seen": rfc3339(self.first_seen),
            "opened_at": rfc3339(self.opened_at),
            "pps": round(self.pps, 3),
            "bps": round(self.bps, 3),
            "peak_pps": round(self.peak_pps, 3),
            "peak_bps": round(self.peak_bps, 3),
            **({"estimated": True} if self.estimated else {}),
            **({"match": self.match} if self.match else {}),
            **({"threshold": rate_json(self.threshold)} if self.threshold else {}),
            **({"normal": rate_json(self.normal)} if self.normal else {}),
            **({"learning": True} if self.learning else {}),
            **({"sensors": self.sensors} if self.sensors else {}),
            **({"ingress": list(self.ingress)} if self.ingress else {}),
            **({"attackers": [a.as_json() for a in self.attackers]} if self.attackers else {}),
            **({"profile": self.profile} if self.profile else {}),
            **({"verdict": self.signature.verdict.as_json()} if self.signature else {}),
            **({"signature": self.signature.as_json()} if self.signature else {}),
        }


class Measurement(NamedTuple):
    """An open incident and all of its members, as they are now."""

    incident: Incident
    members: list[Hitter]


@dataclass(frozen=True, slots=True)
class IncidentEvent:
    event: Literal["incident_opened", "incident_updated", "incident_closed"]
    time: int
    incident: Incident
    previous_prefix: Prefix | None = None
    """The cover that was last announced, on an update that changes it."""
    reason: CloseReason | None = None
    merged_into: str | None = None

    @property
    def id(self) -> str:
        return self.incident.id

    @property
    def detector(self) -> str:
        return self.incident.detector

    @property
    def prefix(self) -> Prefix:
        return self.incident.prefix

    def as_json(self) -> dict[str, Any]:
        head = {"schema": SCHEMA, "event": self.event, "id": self.id, "time": rfc3339(self.time)}
        extras = {
            "previous_prefix": self.previous_prefix and str(self.previous_prefix),
            "reason": self.reason,
            "merged_into": self.merged_into,
        }
        return head | self.incident.as_json() | {k: v for k, v in extras.items() if v is not None}
