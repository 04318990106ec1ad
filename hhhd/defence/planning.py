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
from hhhd.defence.defence import (
    BAN_SECONDS,
    DATAGRAMS,
    OPENINGS,
    SEGMENTS,
    Defence,
    DefencePlan,
    DefenceStep,
)
from hhhd.match import Term, ranges
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares, Signature
from hhhd.signature.headers import Mask, Table, first_alike
from hhhd.signature.table import Weights, in_rules, in_term, share
from hhhd.units import round_amount

_FEWEST_ROWS, _LEAST_SHARE = 16, 0.04
"""A smaller part of the sample gets no plan of its own."""
_MOST_PORTS = 4
_SURGE = 3
"""A service is flooded when it gets this many times its usual rate."""
_HEADROOM = 3
"""A limit is this many times the usual rate."""
_LOWEST_LIMIT = 20
"""In packets a second. It leaves room for a browser's first connections, or a few new players."""
_MAJORITY = 0.5
_BOTNET = 10
"""Fewer heavy strangers than this may be a few honest transfers."""
_LARGE_PART = 1 / 4
"""Of an unclear incident. A smaller part may be the usual traffic, seen between two bursts."""
_ALL_OPENINGS = 1 / 3
"""Even the shortest real connections have a smaller share of SYNs."""
SWAMPED = 10
"""Without a hostile verdict, strangers are limited only at this many times the usual rate."""
_RARELY_PPS = 3
"""A stranger who sends faster than this may be a slow client."""
_FEW_KNOWN = 0.15
"""In an honest crowd, the known clients send more than this share."""
_FULL_SAMPLE, _ENOUGH_PAIRS = 1000, 16
"""With fewer rows, an unclear verdict may yet turn out honest. Fewer pairs could be chance."""
_COVERED = 0.97
"""A signature that takes this share of a service's flood leaves no work for a defence."""


def plan_defences(
    prefix: Prefix,
    present: Table,
    usual: Table,
    *,
    hostile: Mask,
    pps: float,
    usual_pps: float | None,
    signature: Signature,
) -> tuple[DefencePlan, ...]:
    """`present` is a sample of the incident's `pps`, and `hostile` marks its hostile rows.

    `usual` is a sample of all that the prefix got before, at `usual_pps` if that is known.
    """
    if signature.verdict.kind == "honest" or not (len(present) and pps):
        return ()
    everything = np.ones(len(present), np.bool_)
    hostile = hostile if signature.is_hostile else ~everything
    traffic = _Traffic(present, pps, usual, usual_pps or 0.0, hostile)
    discarded = in_rules(present, signature.rules)
    # The limits have signs of their own, so all UDP is looked at, even beside another flood.
    tcp = hostile if signature.is_hostile else everything
    kinds = (
        (OPENINGS, tcp, _for_syns),
        (SEGMENTS, tcp, _for_segments),
        (DATAGRAMS, everything, _for_udp),
    )
    plans = []
    for kind, candidates, steps_for in kinds:
        for term in _flooded_ports(kind, present, candidates):
            service = _Service(traffic, term)
            if service.is_flooded and (steps := tuple(steps_for(service))):
                is_covered = signature.is_hostile and discarded[service.suspect].mean() >= _COVERED
                rule = Rule(prefix, term=term)
                plans.append(DefencePlan(rule, steps, service.honest_pps, bool(is_covered)))
    return tuple(plans)


@dataclass(frozen=True)
class _Traffic:
    present: Table
    pps: float
    usual: Table
    usual_pps: float
    hostile: Mask

    def rate_of(self, chosen: Mask) -> float:
        return share(self.present, chosen) * self.pps


class _Service:
    """One kind of packet at one port, now and as usual."""

    def __init__(self, traffic: _Traffic, term: Term) -> None:
        self.traffic, self.term = traffic, term
        self.chosen = in_term(traffic.present, term)
        hostile = self.chosen & traffic.hostile
        self.is_hostile = bool(hostile.sum() >= _fewest_rows(traffic.present))
        self.suspect = hostile if self.is_hostile else self.chosen
        self.pps = traffic.rate_of(self.chosen)
        self.clients = UsualClients(traffic.usual, in_term(traffic.usual, term), traffic.usual_pps)

    @property
    def is_flooded(self) -> bool:
        return self.pps >= _SURGE * self.clients.pps

    @property
    def has_clients(self) -> bool:
        return bool(self.term.dst_port and self.clients.pps)

    @property
    def honest_pps(self) -> float:
        return max(self.clients.pps, self.traffic.rate_of(self.chosen & ~self.suspect))

    @cached_property
    def source_rates(self) -> Weights:
        """For each of the suspect rows."""
        return source_rates(self.suspect_rows, self.traffic.rate_of(self.suspect))

    @cached_property
    def suspect_rows(self) -> Table:
        return self.traffic.present.compress(self.suspect)

    def shares(self, cost: float = 0.0, new_connections: float = 0.0) -> Shares:
        """`cost` is the share of the service's usual packets that a step would take."""
        traffic = self.traffic
        coverage = traffic.rate_of(self.suspect) / traffic.rate_of(self.suspect | traffic.hostile)
        if not (cost or new_connections):
            return Shares(coverage, 0.0)
        assert self.term.dst_port
        name = f"UDP port {self.term.dst_port[0][0]}"
        collateral = cost * self.clients.pps / traffic.usual_pps
        return Shares(coverage, collateral, name, cost, new_connections)


def _fewest_rows(rows: Table) -> float:
    return max(_FEWEST_ROWS, _LEAST_SHARE * len(rows))


def _flooded_ports(kind: Term, rows: Table, candidates: Mask) -> Iterator[Term]:
    """One term for each of the few ports that are aimed at, or one for all if there are many."""
    chosen = in_term(rows, kind) & candidates & (rows["dst_port"] >= 0)
    least = _fewest_rows(rows)
    ports, counts = np.unique(rows["dst_port"][chosen], return_counts=True)
    leading = ports[counts >= least].tolist()
    is_spread = len(leading) > _MOST_PORTS or counts[counts < least].sum() >= 2 * least
    if is_spread and kind != DATAGRAMS:
        yield kind
    else:
        yield from (kind._replace(dst_port=ranges.of(port)) for port in leading)


def _for_syns(service: _Service) -> Iterator[DefenceStep]:
    all_tcp = in_term(service.traffic.present, service.term._replace(tcp_flags=None))
    if not service.is_hostile and service.pps < _ALL_OPENINGS * service.traffic.rate_of(all_tcp):
        return
    cost = "clients connect as usual, but those without TCP timestamps lose window scaling and SACK"
    reason = f"SYNs arrive at {round_amount(service.pps, 'pps')}"
    yield DefenceStep("syn_proxy", Defence(cost), service.shares(), reason)
    yield from _limit_sources(service)


def _for_segments(service: _Service) -> Iterator[DefenceStep]:
    flows = np.unique(first_alike(service.suspect_rows, "src", "src_port"))
    # The segments of real connections come several to a flow.
    are_lone = len(flows) > _MAJORITY * len(service.suspect_rows)
    if service.is_hostile or (are_lone and service.pps >= _LARGE_PART * service.traffic.pps):
        cost = "a connection that has been idle since before the flood may have to retransmit"
        reason = f"TCP segments of no known connection arrive at {round_amount(service.pps, 'pps')}"
        yield DefenceStep("drop_invalid", Defence(cost), service.shares(), reason)


def _for_udp(service: _Service) -> Iterator[DefenceStep]:
    yield from _limit_sources(service)
    yield from _limit_new_sources(service)


def _limit_sources(service: _Service) -> Iterator[DefenceStep]:
    if not service.has_clients:
        return
    clients, rows = service.clients, service.suspect_rows
    limit = max(math.ceil(_HEADROOM * clients.busiest_pps), _LOWEST_LIMIT)
    is_heavy = service.source_rates > limit
    if share(rows, is_heavy) < _MAJORITY:
        return
    # Usual clients that all get busier, such as resolvers or a CDN's caches, are no botnet.
    is_bot = is_heavy & ~clients.sent(rows)
    is_botnet = share(rows, is_bot) >= _MAJORITY and len(np.unique(rows["src"][is_bot])) >= _BOTNET
    rate = round_amount(limit, "pps")
    cost = f"a source that keeps sending over {rate} is dropped for {BAN_SECONDS} s"
    yield DefenceStep(
        "limit_sources",
        Defence(cost, limit, clients.addresses(least_pps=limit / 2)),
        service.shares(),
        f"most of the flood comes from sources that each send over {rate}",
        needs_approval=not (service.is_hostile or is_botnet),
    )


def _limit_new_sources(service: _Service) -> Iterator[DefenceStep]:
    clients, rows = service.clients, service.suspect_rows
    if not service.has_clients or share(rows, clients.sent(rows)) >= _MAJORITY:
        return
    limit = max(math.ceil(_HEADROOM * clients.newcomer_share * clients.pps), _LOWEST_LIMIT)
    cost = (
        f"{len(clients)} known clients pass; new ones share {round_amount(limit, 'pps')} "
        "with the flood, so they wait until they have sent steadily for a few seconds"
    )
    yield DefenceStep(
        "limit_new_sources",
        Defence(cost, limit, clients.addresses()),
        service.shares(clients.newcomer_share, new_connections=1.0),
        "most of the flood comes from sources that were not seen before it",
        needs_approval=not (service.is_hostile or _looks_forged(service)),
    )


def _looks_forged(service: _Service) -> bool:
    """Whether strangers, who hardly ever send twice, swamp clients who go on as they always did.

    Each query to a service such as DNS is a flow of its own, so flows cannot show this.
    """
    clients, rows, traffic = service.clients, service.suspect_rows, service.traffic
    known_pps = traffic.rate_of(service.chosen & clients.sent(traffic.present))
    stranger_pps = service.source_rates[~clients.sent(rows)].mean()
    # So many pairs of rows, one from each half, would share a source if these were clients too.
    expected_pairs = len(rows) ** 2 / 4 * clients.median_pps / service.pps
    return bool(
        service.pps >= SWAMPED * clients.pps
        and known_pps < max(_SURGE * clients.pps, _FEW_KNOWN * service.pps)
        and len(traffic.present) >= _FULL_SAMPLE
        and expected_pairs >= _ENOUGH_PAIRS
        and stranger_pps <= min(clients.median_pps / 4, _RARELY_PPS)
    )
