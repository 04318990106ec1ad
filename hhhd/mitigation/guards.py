"""What a mitigation must pass. Each check gives its objection, or None."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import islice
from typing import Literal, NamedTuple

from hhhd.export.offlimits import overlaps, reserved
from hhhd.flood import Mitigation
from hhhd.match import Term
from hhhd.mitigation.settings import Address, MitigationSettings
from hhhd.prefix import WIDTH, Prefix, PrefixSet, outermost
from hhhd.signature import Rule, Shares, Signature
from hhhd.signature.vital import endangered
from hhhd.wording.shares import describe_service_loss

LEAST_COVERAGE = 0.5
"""Rules that miss most of a surge have found an oddity of an honest crowd, not a flood."""
MOST_PIECES = 8
"""A rule is split into at most this many around `never_touch`. Eight leave one host of a /24."""
MOST_SPARED = 32
"""Rules spare a `never_touch` of up to this many networks as senders too. Each costs a route."""

Guard = Literal[
    "networks",
    "reserved",
    "never_touch",
    "trusted",
    "own_address",
    "vital",
    "min_prefix",
    "no_target",
    "target",
    "learning",
    "no_signature",
    "evidence",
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
    "changed",
    # Proposed.
    "confirm",
    "paused",
    # Withdrawn.
    "probe",
    "displaced",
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


@dataclass(frozen=True)
class Guards:
    settings: MitigationSettings
    own: frozenset[Prefix] = frozenset()
    """The addresses of this host."""
    is_rehearsal: bool = False
    """Nothing is sent, whatever the mode."""

    @property
    def dry_run(self) -> bool:
        return self.is_rehearsal or self.settings.mode == "dry_run"

    @cached_property
    def networks(self) -> PrefixSet:
        return PrefixSet(self.settings.networks)

    @cached_property
    def _never_touch(self) -> PrefixSet:
        return PrefixSet(self.settings.never_touch)

    @cached_property
    def _trusted(self) -> PrefixSet:
        return PrefixSet(self.settings.trusted)

    @cached_property
    def _peers(self) -> frozenset[Prefix]:
        return frozenset(_host(peer.address) for peer in self.settings.peers)

    def around_never_touch(self, mitigation: Mitigation) -> list[Mitigation]:
        """The same rule for the widest parts of its prefix that it may touch."""
        if mitigation.is_route:
            return [mitigation]
        return [mitigation.narrowed_to(part) for part in self.parts_of(mitigation.prefix)]

    def parts_of(self, prefix: Prefix) -> list[Prefix]:
        """A prefix that is all in `never_touch` stays whole, so that its refusal is told."""
        return list(islice(self._never_touch.outside(prefix), MOST_PIECES)) or [prefix]

    def with_exceptions(self, mitigation: Mitigation) -> Mitigation:
        """The mitigation as it is sent, sparing the senders that the settings name."""
        if mitigation.is_route or (mitigation.outgoing and mitigation.remote):
            return mitigation
        return replace(mitigation, rule=self._spare(mitigation.rule) or mitigation.rule)

    @cached_property
    def _spare(self) -> Callable[[Rule], Rule | None]:
        """It is asked at every step, and the lists may be long."""
        spared = [*self._trusted]
        if len(self._never_touch) <= MOST_SPARED:
            spared += self._never_touch

        @lru_cache(2 * self.settings.max_rules)
        def spare(rule: Rule) -> Rule | None:
            far_ends = self._far_ends(rule.dst or rule.prefixes["src"])
            return rule.sparing([*spared, *(each for each in far_ends if not reserved(each))])

        return spare

    def _far_ends(self, prefix: Prefix) -> Iterator[Prefix]:
        """The other ends of the prefix's sessions. A rule must not end the one that carries it."""
        if overlaps(prefix, self.own):
            yield from self._peers
        for peer in self.settings.peers:
            if prefix.covers(_host(peer.address)):
                yield from [_host(peer.local_address)] if peer.local_address else self.own

    def on_detector(self, mitigation: Mitigation) -> Cause | None:
        """A rule that a person added has no detector."""
        if mitigation.detector and not self.settings.heeds(mitigation.detector):
            return Cause("reconfigured", f"{mitigation.detector} is not in `detectors`")
        return None

    def on_addresses(self, mitigation: Mitigation) -> Cause | None:
        """These depend on nothing else that stands, and bind a person too."""
        prefix, remote = mitigation.prefix, mitigation.remote
        if not self.networks.covers(prefix):
            return Cause("networks", f"{prefix} is not inside `networks`")
        for named in mitigation.rule.prefixes.values():
            if kind := reserved(named):
                return Cause("reserved", f"{named} touches {kind} addresses")
            if spared := self._never_touch.overlap(named):
                return Cause("never_touch", f"{named} touches {spared} of `never_touch`")
        for sender in filter(None, [remote, mitigation.rule.src]):
            if trusted := self._trusted.overlap(sender):
                return Cause("trusted", f"{sender} touches {trusted} of `trusted`")
        # A rule may shield this host from part of its traffic, but may not cut it off.
        blocked = prefix if mitigation.takes_everything else remote
        if blocked and (address := overlaps(blocked, self.own | self._peers)):
            return Cause("own_address", f"{address} is this host or one of its peers")
        if not (mitigation.is_route or self._spare(mitigation.rule)):
            return Cause("trusted", "every sender is spared")
        return self._on_kind(mitigation)

    def _on_kind(self, mitigation: Mitigation) -> Cause | None:
        settings, prefix = self.settings, mitigation.prefix
        if not settings.sends(mitigation.kind):
            return Cause("no_target", f"no peer or firewall takes {mitigation.kind}")
        if mitigation.outgoing and not settings.outgoing:
            return Cause("no_target", "`outgoing` is off")
        if mitigation.kind == "blackhole":
            shortest = shortest_blackhole(settings, prefix.version)
            if prefix.length < shortest:
                return Cause("min_prefix", f"a blackhole is no wider than /{shortest}")
        is_automatic_filter = mitigation.incident and mitigation.kind == "flowspec"
        if is_automatic_filter and (vital := endangered(mitigation.rule)):
            return Cause("vital", f"it would take {vital}")
        return None

    def on_totals(self, mitigation: Mitigation, others: Collection[Mitigation]) -> Cause | None:
        settings, version = self.settings, mitigation.prefix.version
        if len(others) >= settings.max_rules:
            return Cause("max_rules", f"there are {len(others)} rules already")
        length = settings.max_space if version == 4 else settings.max_space6
        family = (each.prefix for each in (mitigation, *others) if each.prefix.version == version)
        if sum(1 << each.host_bits for each in outermost(family)) > 1 << (WIDTH[version] - length):
            return Cause("max_space", f"the rules would cover more than a /{length} in all")
        return None

    def on_collateral(self, mitigation: Mitigation, others: Iterable[Mitigation]) -> Cause | None:
        """A person can overrule this. Rules that pile up on one victim share its allowance."""
        own = mitigation.shares
        if mitigation.approved or mitigation.is_route or own is None:
            return None
        if mitigation.defence:
            # It says itself what it costs new clients, but it may not harm those of today.
            return self._on_shares(own._replace(collateral=0, new_connections=0))
        # Rules that differ only in how much of the victim they cover take the same traffic.
        piled: dict[tuple[Prefix | None, Term], Mitigation] = {}
        for each in sorted([mitigation, *others], key=lambda each: each.charge):
            is_counted = each.kind == "flowspec" and not each.approved
            if is_counted and each.prefix.overlaps(mitigation.prefix):
                piled[each.remote, each.rule.term] = each
        alike = [m.shares for m in piled.values() if m.shares and m.shares.service == own.service]
        charges = round(sum(each.charge for each in piled.values()), 9)
        return self._on_shares(
            own._replace(
                collateral=None if own.collateral is None else charges,
                service_share=min(sum(each.service_share for each in alike), 1),
                new_connections=min(sum(each.new_connections for each in alike), 1),
            )
        )

    def on_signature(self, signature: Signature) -> Cause | None:
        """A person can overrule this too."""
        if signature.verdict.kind != "hostile":
            return Cause("evidence", f"{signature.verdict.kind}: {signature.verdict.reason}")
        if signature.coverage < LEAST_COVERAGE:
            return Cause("coverage", f"the rules take {signature.coverage:.0%} of the flood")
        return self._on_shares(signature.total)

    def _on_shares(self, shares: Shares) -> Cause | None:
        if (collateral := shares.collateral) is None:
            return Cause("collateral", "what else it would take is unknown")
        if collateral > self.settings.max_collateral:
            return Cause("collateral", f"the rules would take {collateral:.1%} of usual traffic")
        if max(shares.service_share, shares.new_connections) > self.settings.max_service_collateral:
            return Cause("collateral", f"the rules would take {describe_service_loss(shares)}")
        return None


def _host(address: Address) -> Prefix:
    return Prefix.parse(str(address))


def shortest_blackhole(settings: MitigationSettings, version: int) -> int:
    return settings.blackhole.min_prefix if version == 4 else settings.blackhole.min_prefix6
