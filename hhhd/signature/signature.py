"""What is said of a flood's rules, and its JSON form."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hhhd.prefix import Prefix
from hhhd.signature.rule import Rule
from hhhd.signature.verdict import UNJUDGED, Verdict

MAX_RULES = 5
GOOD_COVERAGE, GOOD_COLLATERAL = 0.95, 0.01
_UNSEEN = 0.02
"""This share of a flood may hide among honest packets, and be missed without being counted."""

Caveat = Literal["indistinct", "usual_unknown", "collateral", "partial"]

_NOTES: dict[Caveat, str] = {
    "indistinct": "This traffic cannot be told from the usual traffic, so there is no rule.",
    "usual_unknown": "The usual traffic is unknown, so what else the rules take is too.",
    "collateral": f"The rules also take over {GOOD_COLLATERAL:.0%} of the usual traffic.",
    "partial": f"The rules may miss over {1 - GOOD_COVERAGE:.0%} of the flood.",
}


class Shares(NamedTuple):
    """What one rule takes, or several together. Its fields are a stored format."""

    coverage: float
    """The share of the flood's packets."""
    collateral: float | None
    """The share of the usual packets under the incident's prefix, if enough of them are known."""
    service: str | None = None
    """The usual service that loses most, such as "TCP port 443". None if none loses anything."""
    service_share: float = 0.0
    """The largest share of the packets of any one usual service."""
    new_connections: float = 0.0
    """The largest share of the new connections of any one usual service."""

    def as_json(self) -> dict[str, Any]:
        shares = self._asdict()
        return shares if self.service else {key: shares[key] for key in ("coverage", "collateral")}


@dataclass(frozen=True, slots=True)
class Signature:
    """A flood's rules, and what they take together. Its fields are a stored format.

    If the verdict is hostile, the rules and their coverage are about the hostile part alone.
    """

    rules: tuple[Rule, ...]
    coverage: float
    collateral: float | None
    shares: tuple[Shares, ...] = ()
    """What each rule would take alone."""
    packets: int = 0
    """How many sampled packets of the incident it rests on."""
    usual_packets: int = 0
    verdict: Verdict = UNJUDGED
    service: str | None = None
    service_share: float = 0.0
    new_connections: float = 0.0
    neighbourhood: Prefix | None = None
    """The network whose usual traffic stood in for that of a quiet prefix."""

    @property
    def is_hostile(self) -> bool:
        return self.verdict.kind == "hostile"

    @property
    def total(self) -> Shares:
        """What the rules take together."""
        of_services = self.service, self.service_share, self.new_connections
        return Shares(self.coverage, self.collateral, *of_services)

    @property
    def is_distinct(self) -> bool:
        """Whether it has rules that were weighed against the usual traffic."""
        return bool(self.rules) and self.collateral is not None

    @property
    def caveat(self) -> Caveat | None:
        """The gravest way in which it falls short."""
        if not self.rules:
            return "usual_unknown" if self.collateral is None else "indistinct"
        if self.collateral is None:
            return "usual_unknown"
        if self.collateral > GOOD_COLLATERAL:
            return "collateral"
        return "partial" if self.coverage < GOOD_COVERAGE + _UNSEEN else None

    @property
    def note(self) -> str | None:
        """The caveat as a sentence."""
        return self.caveat and _NOTES[self.caveat]

    def as_json(self) -> dict[str, Any]:
        rules = [rule.as_json() for rule in self.rules]
        for rule, shares in zip(rules, self.shares, strict=False):
            rule |= shares.as_json()
        return {
            "verdict": self.verdict.as_json(),
            **self.total.as_json(),
            "rules": rules,
            **({"caveat": self.caveat, "note": self.note} if self.caveat else {}),
            "packets": self.packets,
            "usual_packets": self.usual_packets,
            **({"neighbourhood": str(self.neighbourhood)} if self.neighbourhood else {}),
        }
