"""The routes that carry a set of mitigations to one peer, in ExaBGP's language.

A FlowSpec rule takes several routes if it is too long for one, and as many again for each prefix
that it spares. Together they treat every packet as `hhhd.signature.precedence` says.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from hhhd.flood.mitigation import Mitigation
from hhhd.match import Match
from hhhd.mitigation.bgp.next_hops import NEXT_HOP_KEYS, NextHop
from hhhd.mitigation.settings import Community, PeerSettings
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from hhhd.signature.flowspec import FlowSpec

_ACCEPT = "accept"


class Route(NamedTuple):
    nlri: str
    """A peer holds one route for each of these, and a new one replaces the old."""
    text: str
    """What follows `announce` or `withdraw`."""
    is_exception: bool = False


@dataclass
class RoutePlan:
    """Each mitigation's id is in exactly one of the two."""

    routes: dict[str, list[Route]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    """The reason, as a phrase for people."""

    def owners(self, routes: Iterable[Route]) -> list[str]:
        """The ids of the mitigations that need any of these routes."""
        given = set(routes)
        return [owner for owner, needed in self.routes.items() if not given.isdisjoint(needed)]


class _Filter(NamedTuple):
    """The packets of a rule or of one of its exceptions, and what is done with them."""

    owner: str
    rule: Rule
    action: str

    @property
    def match(self) -> FlowSpec:
        return FlowSpec.of(self.rule.dst, self.rule.src, self.rule.term)


def plan_routes(
    mitigations: Sequence[Mitigation], peer: PeerSettings, next_hops: Mapping[int, NextHop]
) -> RoutePlan:
    """Earlier mitigations come first when `max_routes` has no room for all."""
    plan = RoutePlan()
    _add_flowspec(plan, [each for each in mitigations if each.kind == "flowspec"], peer)
    blackholed = {each.prefix for each in mitigations if each.kind == "blackhole"}
    for each in mitigations:
        prefix = each.prefix
        if each.kind == "blackhole":
            next_hop = next_hops[prefix.version].address
            plan.routes[each.id] = [_unicast(prefix, next_hop, peer.blackhole_communities)]
        elif each.kind == "divert":
            key = f"divert_{NEXT_HOP_KEYS[prefix.version]}"
            if prefix in blackholed:
                plan.left_out[each.id] = "a blackhole for the same prefix takes its place"
            elif scrubber := getattr(peer, key):
                plan.routes[each.id] = [_unicast(prefix, str(scrubber), peer.divert_communities)]
            else:
                plan.left_out[each.id] = f"the peer has no {key}"
    return plan


def _add_flowspec(plan: RoutePlan, mitigations: Iterable[Mitigation], peer: PeerSettings) -> None:
    room = peer.max_routes
    too_many = f"its routes would not fit in the peer's max_routes of {peer.max_routes}"
    by_prefixes: defaultdict[object, list[_Filter]] = defaultdict(list)
    for mitigation in mitigations:
        own = _Filter(mitigation.id, mitigation.rule, _action(mitigation))
        parts = sum(1 for _ in islice(own.match.split(peer.max_operators), room + 1))
        if (needed := parts * (1 + len(own.rule.spared))) > room:
            plan.left_out[own.owner] = too_many
            continue
        room -= needed
        plan.routes[own.owner] = []
        exceptions = (_Filter(own.owner, own.rule.exception(p), _ACCEPT) for p in own.rule.spared)
        for each in (*exceptions, own):
            by_prefixes[each.rule.dst, each.rule.src].append(each)

    for filters in by_prefixes.values():
        earlier: list[tuple[_Filter, list[FlowSpec]]] = []
        for each in sorted(filters, key=lambda f: (f.match.precedence, f.action != _ACCEPT)):
            if each.owner in plan.left_out:
                continue
            matches = list(each.match.split(peer.max_operators))
            rivals = [(other, sent) for other, sent in earlier if _conflict(other, each)]
            if any(_overtakes(matches, sent) for _, sent in rivals):
                room += len(matches)
                rest = _without(each, [other for other, _ in rivals], peer.max_operators, room)
                if rest is None:
                    del plan.routes[each.owner]
                    plan.left_out[each.owner] = too_many
                    continue
                matches, room = rest, room - len(rest)
            earlier.append((each, matches))
            plan.routes[each.owner] += [_flow(match, each.action, peer) for match in matches]


def _conflict(one: _Filter, other: _Filter) -> bool:
    """Whether their order matters, given that they have the same prefixes."""
    common = Match([one.rule.term]) & Match([other.rule.term])
    return one.action != other.action and bool(common.terms)


def _overtakes(later: Sequence[FlowSpec], earlier: Sequence[FlowSpec]) -> bool:
    """Routers order routes by their bytes, so splitting can move a part ahead of another rule."""
    return bool(earlier) and min(m.precedence for m in later) <= max(m.precedence for m in earlier)


def _without(
    own: _Filter, rivals: Iterable[_Filter], max_operators: int, room: int
) -> list[FlowSpec] | None:
    """Matches for the packets that no rival takes, or None if there is no room for them."""
    try:
        rest = Match([own.rule.term]) & ~Match(rival.rule.term for rival in rivals)
    except ValueError:
        return None
    wholes = (FlowSpec.of(own.rule.dst, own.rule.src, term) for term in rest.terms)
    matches = list(islice((part for m in wholes for part in m.split(max_operators)), room + 1))
    return matches if len(matches) <= room else None


def _action(mitigation: Mitigation) -> str:
    if mitigation.limit is None:
        return "discard"
    if mitigation.limit.unit == "pps":
        return f"rate-limit {mitigation.limit.value:.0f} packets"
    return f"rate-limit {mitigation.limit.value / 8:.0f}"


def _flow(match: FlowSpec, action: str, peer: PeerSettings) -> Route:
    then = "; ".join([action, *_communities(peer.communities)])
    text = f"flow route {{ match {{ {match} }} then {{ {then}; }} }}"
    return Route(str(match), text, action == _ACCEPT)


def _unicast(prefix: Prefix, next_hop: str, communities: tuple[Community, ...]) -> Route:
    words = [f"route {prefix} next-hop {next_hop}", *_communities(communities)]
    return Route(str(prefix), " ".join(words))


def _communities(communities: tuple[Community, ...]) -> list[str]:
    attributes = []
    for name, size in ("community", 2), ("large-community", 3):
        if texts := [":".join(map(str, each)) for each in communities if len(each) == size]:
            attributes.append(f"{name} [ {' '.join(texts)} ]")
    return attributes
