"""One rule with its action, its reason and its times. Times are nanoseconds of Unix time."""

import hashlib
from dataclasses import dataclass
from typing import Any, Literal

from hhhd.detect.events import rfc3339
from hhhd.detect.settings import Threshold
from hhhd.mitigation.settings import RouteKind
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from hhhd.units import round_amount

Key = tuple[RouteKind, Rule]
"""What a router tells routes apart by."""


@dataclass(frozen=True, slots=True)
class Measure:
    """Its fields are a stored format."""

    kind: RouteKind
    rule: Rule
    since: int
    """When it came to its present state."""
    expires: int
    limit: Threshold | None = None
    """None discards."""
    hold: int = 0
    """How long it stands whether or not its flood is seen."""
    dry_run: bool = False
    approved: bool = False
    """A person added it or agreed to it."""
    incident: str | None = None
    """None if a person added it."""
    detector: str = ""
    coverage: float | None = None
    collateral: float | None = None
    charge: float = 0.0
    """Its part of its signature's collateral. Unlike the rules' own shares, the parts add up."""

    def __post_init__(self) -> None:
        if self.rule.dst is None:
            raise ValueError("a rule needs a destination")
        if self.kind == "blackhole" and (self.limit or not self.takes_everything):
            raise ValueError("a blackhole takes everything to its prefix, so it has no other terms")

    @property
    def key(self) -> Key:
        return self.kind, self.rule

    @property
    def id(self) -> str:
        """The same whenever this rule returns."""
        return hashlib.sha256(f"{self.kind} {self.rule.flowspec}".encode()).hexdigest()[:10]

    @property
    def prefix(self) -> Prefix:
        assert self.rule.dst is not None
        return self.rule.dst

    @property
    def takes_everything(self) -> bool:
        return self.rule.src is None and not self.rule.term.tests()

    @property
    def action(self) -> str:
        return self.kind if self.kind == "blackhole" else "rate_limit" if self.limit else "discard"

    def __str__(self) -> str:
        if self.limit:
            return f"limit {self.rule} to {round_amount(self.limit.value, self.limit.unit)}"
        return f"{self.action} {self.prefix if self.kind == 'blackhole' else self.rule}"

    def as_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "prefix": str(self.prefix),
            "action": self.action,
            "summary": str(self),
            "rule": self.rule.as_json(),
            "dry_run": self.dry_run,
            "incident": self.incident,
            "detector": self.detector,
            "coverage": self.coverage,
            "collateral": self.collateral,
            "since": rfc3339(self.since),
            "held_until": rfc3339(min(self.since + self.hold, self.expires)),
            "expires": rfc3339(self.expires),
        }


Reason = Literal[
    # Announced.
    "flood",
    "returned",
    "approved",
    "added",
    "restored",
    # Proposed.
    "confirm",
    "paused",
    # Withdrawn.
    "probe",
    "ended",
    "expired",
    "command",
    "reconfigured",
    "stopped",
]
