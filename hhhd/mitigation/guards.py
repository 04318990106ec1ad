"""What a mitigation must pass. Each check gives its objection, or None."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from hhhd.export.offlimits import overlaps, reserved
from hhhd.flood.mitigation import Mitigation
from hhhd.match import Term
from hhhd.mitigation.settings import MitigationSettings
from hhhd.prefix import WIDTH, Prefix, outermost
from hhhd.signature import Signature

LEAST_COVERAGE = 0.5
"""Rules that miss most of a surge have found an oddity of an honest crowd, not a flood."""

Guard = Literal[
    "networks",
    "reserved",
    "never_touch",
    "own_address",
    "min_prefix",
    "no_target",
    "learning",
    "no_signature",
    "coverage",
    "collateral",
    "max_rules",
    "max_space",
    "max_changes",
]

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


class Cause(NamedTuple):
    """Why something is done or not done: a word for programs, and a phrase for people."""

    reason: Guard | Reason
    detail: str


@dataclass(frozen=True, slots=True)
class Guards:
    settings: MitigationSettings
    own: frozenset[Prefix] = frozenset()
    """The addresses of this host and of its peers."""

    def on_addresses(self, mitigation: Mitigation) -> Cause | None:
        """These depend on nothing else that stands, and bind a person too."""
        settings, rule, prefix = self.settings, mitigation.rule, mitigation.prefix
        if not _is_inside(prefix, settings.networks):
            return Cause("networks", f"{prefix} is not inside `networks`")
        for named in rule.prefixes.values():
            if kind := reserved(named):
                return Cause("reserved", f"{named} touches {kind} addresses")
            if spared := overlaps(named, settings.never_touch):
                return Cause("never_touch", f"{named} touches {spared} of `never_touch`")
        # A rule may shield this host from part of its traffic, but may not cut it off.
        blocked = prefix if mitigation.takes_everything else rule.src
        if blocked and (address := overlaps(blocked, self.own)):
            return Cause("own_address", f"{address} is this host or one of its peers")
        if not settings.sends(mitigation.kind):
            return Cause("no_target", f"no peer is sent {mitigation.kind} routes")
        if mitigation.kind == "blackhole":
            blackhole = settings.blackhole
            shortest = blackhole.min_prefix if prefix.version == 4 else blackhole.min_prefix6
            if prefix.length < shortest:
                return Cause("min_prefix", f"a blackhole is no wider than /{shortest}")
        return None

    def on_totals(self, mitigation: Mitigation, others: Collection[Mitigation]) -> Cause | None:
        settings, version = self.settings, mitigation.prefix.version
        if len(others) >= settings.max_rules:
            return Cause("max_rules", f"there are {len(others)} rules already")
        length = settings.max_space if version == 4 else settings.max_space6
        family = (each.prefix for each in (mitigation, *others) if each.prefix.version == version)
        if _size(family) > 1 << (WIDTH[version] - length):
            return Cause("max_space", f"the rules would cover more than a /{length} in all")
        return None

    def on_collateral(self, mitigation: Mitigation, others: Iterable[Mitigation]) -> Cause | None:
        """A person can overrule this. Rules that pile up on one victim share its allowance."""
        if mitigation.approved or mitigation.kind == "blackhole":
            return None
        shares: dict[tuple[Prefix | None, Term], float] = {}
        for each in mitigation, *others:
            is_counted = each.kind == "flowspec" and not each.approved
            if is_counted and overlaps(each.prefix, [mitigation.prefix]):
                traffic = each.rule.src, each.rule.term
                shares[traffic] = max(shares.get(traffic, 0), each.charge)
        total = round(sum(shares.values()), 9)
        return self._on_share(
            total if mitigation.shares and mitigation.shares.collateral is not None else None
        )

    def on_signature(self, signature: Signature) -> Cause | None:
        """A person can overrule this too."""
        if signature.coverage < LEAST_COVERAGE:
            return Cause("coverage", f"the rules take {signature.coverage:.0%} of the flood")
        return self._on_share(signature.collateral)

    def _on_share(self, collateral: float | None) -> Cause | None:
        if collateral is None:
            return Cause("collateral", "what else it would take is unknown")
        if collateral > self.settings.max_collateral:
            return Cause("collateral", f"the rules would take {collateral:.1%} of usual traffic")
        return None


def _size(prefixes: Iterable[Prefix]) -> int:
    return sum(1 << prefix.host_bits for prefix in outermost(prefixes))


def _is_inside(prefix: Prefix, networks: Collection[Prefix]) -> bool:
    """In one of them, or made up of several."""
    if any(network.covers(prefix) for network in networks):
        return True
    return _size(filter(prefix.covers, networks)) == _size([prefix])
