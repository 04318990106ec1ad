"""Finds the services that a flood is aimed at, and the steps that could protect each of them.

Honest senders pass `syn_proxy` and `drop_invalid`, so those are planned for any surge that is not
plainly honest. A limit can cost honest senders, so it needs evidence of an attack.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hhhd.defence.clients import UsualClients, source_rates
from hhhd.defence.defence import BAN_SECONDS, Defence, Plan, Step
from hhhd.match import CLASSES, Term, ranges
from hhhd.match.terms import HIGHEST, UDP
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares, Signature
from hhhd.signature.headers import Mask, Table, first_alike
from hhhd.signature.table import in_rules, in_term, share
from hhhd.units import round_amount

OPENINGS = CLASSES["syn"].terms[0]
SEGMENTS = Term(
    OPENINGS.protocol, tcp_flags=ranges.complement(OPENINGS.tcp_flags or (), HIGHEST["tcp_flags"])
)
"""All the TCP that does not open a connection."""
DATAGRAMS = Term(ranges.of(UDP))

_FEWEST_ROWS, _LEAST_SHARE = 16, 0.04
"""A smaller part of the sample gets no plan of its own."""
_MOST_PORTS = 4
_SURGE = 3
"""A service is flooded when it gets this many times its usual rate."""
_HEADROOM = 3
"""A limit is this many times the usual rate."""
_LOWEST_LIMIT = 20
"""In packets a second. It leaves room for a browser's first connections, or a few new players."""
_MOST = 0.5
_BOTNET = 10
"""Fewer heavy strangers than this may be a few honest transfers."""
_COVERED = 0.97


def plan_defences(
    prefix: Prefix,
    present: Table,
    usual: Table,
    *,
    hostile: Mask,
    pps: float,
    usual_pps: float | None,
    signature: Signature,
) -> tuple[Plan, ...]:
    """`present` is a sample of the incident's `pps`, and `hostile` marks its hostile rows.

    `usual` is a sample of all that the prefix got before, at `usual_pps` if that is known.
    """
    verdict = signature.verdict.kind
    if verdict == "honest" or not len(present):
        return ()
    is_hostile = verdict == "hostile"
    suspect = hostile if is_hostile else np.ones(len(present), np.bool_)
    traffic = _Traffic(present, pps, usual, usual_pps or 0.0, suspect, is_hostile)
    discarded = in_rules(present, signature.rules)
    plans = []
    for kind, steps_for in (OPENINGS, _for_syns), (SEGMENTS, _for_segments), (DATAGRAMS, _for_udp):
        for term in _flooded_ports(kind, present, suspect):
            service = _Service(traffic, term)
            if service.is_flooded and (steps := tuple(steps_for(service))):
                is_covered = discarded[service.suspect].mean() >= _COVERED
                rule = Rule(prefix, term=term)
                plans.append(Plan(rule, steps, service.honest_pps, bool(is_covered)))
    return tuple(plans)


@dataclass(frozen=True)
class _Traffic:
    present: Table
    pps: float
    usual: Table
    usual_pps: float
    suspect: Mask
    """The hostile rows of `present`, or all of them while the verdict is unclear."""
    is_hostile: bool


class _Service:
    """One kind of packet at one port, now and as usual."""

    def __init__(self, traffic: _Traffic, term: Term) -> None:
        self.traffic, self._term = traffic, term
        self.chosen = in_term(traffic.present, term)
        self.suspect = self.chosen & traffic.suspect
        self.pps = share(traffic.present, self.chosen) * traffic.pps
        self.clients = UsualClients(traffic.usual, in_term(traffic.usual, term), traffic.usual_pps)

    @property
    def is_flooded(self) -> bool:
        return self.pps >= _SURGE * self.clients.pps

    @property
    def has_clients(self) -> bool:
        return bool(self._term.dst_port and self.clients.pps)

    @property
    def honest_pps(self) -> float:
        unsuspected = share(self.traffic.present, self.chosen & ~self.suspect) * self.traffic.pps
        return max(self.clients.pps, unsuspected)

    @cached_property
    def suspect_rows(self) -> Table:
        return self.traffic.present.compress(self.suspect)

    def shares(self, cost: float = 0.0, new_connections: float = 0.0) -> Shares:
        """`cost` is the share of the service's usual packets that a step would take."""
        traffic = self.traffic
        coverage = share(traffic.present, self.suspect) / share(traffic.present, traffic.suspect)
        if not (cost or new_connections):
            return Shares(coverage, 0.0)
        assert self._term.dst_port
        name = f"UDP port {self._term.dst_port[0][0]}"
        collateral = cost * self.clients.pps / traffic.usual_pps
        return Shares(coverage, collateral, name, cost, new_connections)


def _flooded_ports(kind: Term, rows: Table, suspect: Mask) -> Iterator[Term]:
    """One term for each of the few ports that are aimed at, or one for all if there are many."""
    chosen = in_term(rows, kind) & suspect & (rows["dst_port"] >= 0)
    least = max(_FEWEST_ROWS, _LEAST_SHARE * len(rows))
    ports, counts = np.unique(rows["dst_port"][chosen], return_counts=True)
    leading = ports[counts >= least].tolist()
    is_spread = len(leading) > _MOST_PORTS or counts[counts < least].sum() >= 2 * least
    if is_spread and kind != DATAGRAMS:
        yield kind
    else:
        yield from (kind._replace(dst_port=ranges.of(port)) for port in leading)


def _for_syns(service: _Service) -> Iterator[Step]:
    cost = "clients connect as usual, but those without TCP timestamps lose window scaling and SACK"
    reason = f"SYNs arrive at {round_amount(service.pps, 'pps')}"
    yield Step("syn_proxy", Defence(cost), service.shares(), reason)
    yield from _limit_sources(service)


def _for_segments(service: _Service) -> Iterator[Step]:
    flows = np.unique(first_alike(service.suspect_rows, "src", "src_port"))
    # The segments of real connections come several to a flow.
    if service.traffic.is_hostile or len(flows) > _MOST * len(service.suspect_rows):
        cost = "a connection that has been idle since before the flood may have to retransmit"
        reason = f"TCP segments of no known connection arrive at {round_amount(service.pps, 'pps')}"
        yield Step("drop_invalid", Defence(cost), service.shares(), reason)


def _for_udp(service: _Service) -> Iterator[Step]:
    yield from _limit_sources(service)
    yield from _limit_new_sources(service)


def _limit_sources(service: _Service) -> Iterator[Step]:
    if not service.has_clients:
        return
    clients, rows, traffic = service.clients, service.suspect_rows, service.traffic
    limit = max(math.ceil(_HEADROOM * clients.busiest_pps), _LOWEST_LIMIT)
    is_heavy = source_rates(rows, share(traffic.present, service.suspect) * traffic.pps) > limit
    if share(rows, is_heavy) < _MOST:
        return
    # Usual clients that all get busier, such as resolvers or a CDN's caches, are no botnet.
    is_bot = is_heavy & ~clients.sent(rows)
    is_botnet = share(rows, is_bot) >= _MOST and len(np.unique(rows["src"][is_bot])) >= _BOTNET
    rate = round_amount(limit, "pps")
    cost = f"a source that keeps sending over {rate} is dropped for {BAN_SECONDS} s"
    yield Step(
        "limit_sources",
        Defence(cost, limit, clients.addresses(least_pps=limit / 2)),
        service.shares(),
        f"most of the flood comes from sources that each send over {rate}",
        needs_approval=not (traffic.is_hostile or is_botnet),
    )


def _limit_new_sources(service: _Service) -> Iterator[Step]:
    clients, rows = service.clients, service.suspect_rows
    if not service.has_clients or share(rows, clients.sent(rows)) >= _MOST:
        return
    limit = max(math.ceil(_HEADROOM * clients.newcomer_share * clients.pps), _LOWEST_LIMIT)
    cost = (
        f"{len(clients)} known clients pass; new ones share {round_amount(limit, 'pps')} "
        "with the flood, so they wait until they have sent steadily for a few seconds"
    )
    yield Step(
        "limit_new_sources",
        Defence(cost, limit, clients.addresses()),
        service.shares(clients.newcomer_share, new_connections=1.0),
        "most of the flood comes from sources that were not seen before it",
        needs_approval=not service.traffic.is_hostile,
    )
