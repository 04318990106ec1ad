"""One rule with its action and its times, and where it stands. Times are Unix nanoseconds."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from hhhd.counting import Side
from hhhd.defence import Defence, DefenceKind
from hhhd.detect.events import rfc3339
from hhhd.detect.settings import Threshold
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from hhhd.signature.signature import Shares
from hhhd.units import round_amount
from hhhd.values import RouteKind

Kind = RouteKind | DefenceKind
Key = tuple[Kind, Rule]
"""Two mitigations with one key are the same one, though its exceptions or limit have changed."""

_CACHED_RULES = 2048


@dataclass(frozen=True, slots=True)
class Mitigation:
    """Its fields are a stored format."""

    kind: Kind
    rule: Rule
    since: int
    """When it came to its present state."""
    expires: int
    limit: Threshold | None = None
    """None discards."""
    defence: Defence | None = None
    hold: int = 0
    """How long it stands whether or not its flood is seen."""
    dry_run: bool = False
    approved: bool = False
    """A person added it or agreed to it."""
    incident: str | None = None
    """None if a person added it."""
    detector: str = ""
    shares: Shares | None = None
    charge: float = 0.0
    """Its part of its signature's collateral. Unlike the rules' own shares, the parts add up."""

    outgoing: bool = False
    """It stops traffic from the operator's addresses, and so need not have a destination."""
    weight: float = 0.0
    """How heavy its flood has been. A much heavier flood may take its place."""

    coverage: float | None = None
    collateral: float | None = None
    """These two repeat `shares`. Release 0.2 stored only them, and its standby reads them."""

    def __post_init__(self) -> None:
        if self.shares:
            object.__setattr__(self, "coverage", self.shares.coverage)
            object.__setattr__(self, "collateral", self.shares.collateral)
        elif self.coverage is not None:
            object.__setattr__(self, "shares", Shares(self.coverage, self.collateral))
        if (self.rule.src if self.outgoing else self.rule.dst) is None:
            raise ValueError(f"a rule needs a {'source' if self.outgoing else 'destination'}")
        if self.is_route and (self.limit or not self.takes_everything):
            raise ValueError(f"a {self.kind} route takes everything, so it has no other terms")

    @property
    def key(self) -> Key:
        return self.kind, _without_exceptions(self.rule) if self.rule.spared else self.rule

    @property
    def id(self) -> str:
        """The same whenever this rule returns."""
        return _digest(*self.key)

    @property
    def prefix(self) -> Prefix:
        """The operator's own addresses that it is about."""
        return self.rule.prefixes[self.side]

    @property
    def remote(self) -> Prefix | None:
        """The addresses at the other end, if it names any."""
        return self.rule.dst if self.outgoing else self.rule.src

    @property
    def is_route(self) -> bool:
        """Whether it is a unicast route, which takes all traffic to its prefix."""
        return self.kind in ("blackhole", "divert")

    @property
    def side(self) -> Side:
        return "src" if self.outgoing else "dst"

    @property
    def takes_everything(self) -> bool:
        return len(self.rule.prefixes) == 1 and not self.rule.term.tests()

    @property
    def action(self) -> str:
        return self.kind if self.kind != "flowspec" else "rate_limit" if self.limit else "discard"

    def __str__(self) -> str:
        if self.limit:
            return f"limit {self.rule} to {round_amount(self.limit.value, self.limit.unit)}"
        return f"{self.action} {self.prefix if self.is_route else self.rule}"

    def as_json(self) -> dict[str, Any]:
        """The fields that it has both in an event and in a flood's record."""
        return {
            "id": self.id,
            "prefix": str(self.prefix),
            "action": self.action,
            "summary": str(self),
            "dry_run": self.dry_run,
            "since": rfc3339(self.since),
            "expires": rfc3339(self.expires),
        }

    def is_as_mild_as(self, other: "Mitigation") -> bool:
        """Whether it is the same one, and lets through all that the other does."""
        return (
            (self.key, self.limit) == (other.key, other.limit)
            and self.rule.sparing(other.rule.spared) == self.rule
            and (not (self.defence and other.defence) or self.defence.is_as_mild_as(other.defence))
        )

    def narrowed_to(self, prefix: Prefix) -> "Mitigation":
        """The same for a part of its `prefix`."""
        if self.outgoing:
            return replace(self, rule=replace(self.rule, src=prefix))
        return replace(self, rule=replace(self.rule, dst=prefix))


@lru_cache(_CACHED_RULES)
def _without_exceptions(rule: Rule) -> Rule:
    return replace(rule, spared=())


@lru_cache(_CACHED_RULES)
def _digest(kind: Kind, rule: Rule) -> str:
    return hashlib.sha256(f"{kind} {rule.flowspec}".encode()).hexdigest()[:10]


class Standing(NamedTuple):
    """What one router, or the kernel, has made of a mitigation."""

    target: str
    kind: Literal["bgp", "nftables"]
    state: Literal["installed", "pending", "down", "refused"]
    """A route is `installed` once it has been sent over an established session."""
    detail: str = ""
    """Why it is down or refused, as a phrase for people."""
    dropped: int | None = None
    passed: int | None = None
    """Like `dropped`, a running count of packets, where the target keeps one."""


@dataclass(frozen=True, slots=True)
class RuleStatus:
    """A mitigation that the policy has decided on, and what came of that."""

    mitigation: Mitigation
    state: Literal["proposed", "active"]
    reason: str
    """Why it is in this state, as a phrase for people."""
    standings: tuple[Standing, ...] = ()
    """One for each target that should have it. A proposal and a dry run have none."""

    @property
    def is_installed(self) -> bool:
        return any(standing.state == "installed" for standing in self.standings)

    @property
    def is_on_a_router(self) -> bool:
        """Such a rule acts upstream, and so may hide its flood from hhhd."""
        return any(each.kind == "bgp" and each.state == "installed" for each in self.standings)

    @property
    def can_hide_its_flood(self) -> bool:
        """Capture sees what the kernel drops on the way in, but not on the way out."""
        return self.is_on_a_router or (self.is_installed and self.mitigation.outgoing)


class MitigationReport(NamedTuple):
    """All that mitigation has come to at one moment."""

    rules: Sequence[RuleStatus] = ()
    refusals: Sequence[tuple[str, str]] = ()
    """A flood's id and why it was refused a rule, the latest refusal last."""
