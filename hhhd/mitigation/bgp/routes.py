"""The routes that carry a set of mitigations to one peer, in ExaBGP's language.

A FlowSpec rule takes several routes if it is too long for one, and as many again for each prefix
that it spares. Together they treat every packet as `hhhd.signature.precedence` says.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from hhhd.counting import Side
from hhhd.flood.mitigation import Mitigation
from hhhd.match import Match, Term
from hhhd.mitigation.bgp.next_hops import NEXT_HOP_KEYS, NextHop
from hhhd.mitigation.settings import Community, PeerSettings
from hhhd.prefix import Prefix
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
    action: str
    term: Term
    whole: FlowSpec
    parts: list[FlowSpec]
    """The matches of its routes."""

    def exception(self, side: Side, spared: Prefix) -> "_Filter":
        dst, src = (spared, self.whole.src) if side == "dst" else (self.whole.dst, spared)
        whole, *parts = (FlowSpec(dst, src, each.components) for each in (self.whole, *self.parts))
        return _Filter(self.owner, _ACCEPT, self.term, whole, parts)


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
        owner, rule = mitigation.id, mitigation.rule
        whole = FlowSpec.of(rule.dst, rule.src, rule.term)
        parts = list(islice(whole.split(peer.max_operators), room + 1))
        if (needed := len(parts) * (1 + len(rule.spared))) > room:
            plan.left_out[owner] = too_many
            continue
        room -= needed
        plan.routes[owner] = []
        own = _Filter(owner, _action(mitigation), rule.term, whole, parts)
        for each in *(own.exception(rule.remote_side, prefix) for prefix in rule.spared), own:
            by_prefixes[each.whole.dst, each.whole.src].append(each)

    # Prefixes decide the order first, and splitting leaves them alone. So only filters that have
    # the same prefixes can change places.
    for filters in by_prefixes.values():
        earlier: list[_Filter] = []
        for each in sorted(filters, key=lambda f: (f.whole.precedence, f.action != _ACCEPT)):
            if each.owner in plan.left_out:
                continue
            room += len(each.parts)
            kept = _parts_after(earlier, each, peer.max_operators, room)
            if kept is None:
                del plan.routes[each.owner]
                plan.left_out[each.owner] = too_many
                continue
            room -= len(kept)
            earlier.append(each._replace(parts=kept))
            plan.routes[each.owner] += [_flow(part, each.action, peer) for part in kept]


def _parts_after(
    earlier: Iterable[_Filter], own: _Filter, max_operators: int, room: int
) -> list[FlowSpec] | None:
    """A filter's parts, such that none takes a packet from an earlier filter with another action.

    Routers order routes by their bytes, so a part may come ahead of an earlier filter. That
    filter's packets are then cut out of this one. Gives None if there is no room for the result.
    """
    rivals = [each for each in earlier if each.action != own.action and _overlap(each, own)]
    ahead = [part.precedence for rival in rivals for part in rival.parts]
    if not ahead or max(ahead) < min(part.precedence for part in own.parts):
        return own.parts
    try:
        rest = Match([own.term]) & ~Match(rival.term for rival in rivals)
    except ValueError:
        return None
    wholes = (FlowSpec.of(own.whole.dst, own.whole.src, term) for term in rest.terms)
    parts = list(islice((part for each in wholes for part in each.split(max_operators)), room + 1))
    return parts if len(parts) <= room else None


def _overlap(one: _Filter, other: _Filter) -> bool:
    return bool((Match([one.term]) & Match([other.term])).terms)


def _action(mitigation: Mitigation) -> str:
    if mitigation.limit is None:
        return "discard"
    if mitigation.limit.unit == "pps":
        return f"rate-limit {mitigation.limit.value:.0f} packets"
    return f"rate-limit {mitigation.limit.value / 8:.0f}"


def _flow(match: FlowSpec, action: str, peer: PeerSettings) -> Route:
    nlri, then = str(match), "; ".join([action, *_communities(peer.communities)])
    text = f"flow route {{ match {{ {nlri} }} then {{ {then}; }} }}"
    return Route(nlri, text, action == _ACCEPT)


def _unicast(prefix: Prefix, next_hop: str, communities: tuple[Community, ...]) -> Route:
    words = [f"route {prefix} next-hop {next_hop}", *_communities(communities)]
    return Route(str(prefix), " ".join(words))


def _communities(communities: tuple[Community, ...]) -> list[str]:
    attributes = []
    for name, size in ("community", 2), ("large-community", 3):
        if texts := [":".join(map(str, each)) for each in communities if len(each) == size]:
            attributes.append(f"{name} [ {' '.join(texts)} ]")
    return attributes
