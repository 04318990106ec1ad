"""The packets without which a host falls off the network, and which no rule may take."""

from dataclasses import replace

from hhhd.match import UNFRAGMENTED, Match, Term, ranges
from hhhd.match.terms import HIGHEST, ICMP, UDP
from hhhd.signature.headers import Mask, Table
from hhhd.signature.rule import Rule
from hhhd.signature.table import in_class

_IGMP, _OSPF, _VRRP = 2, 89, 112
_WHOLE = ranges.of(UNFRAGMENTED)


def _icmp(*types: int) -> Term:
    return Term(ranges.of(ICMP), icmp_type=ranges.of(*types), fragment=_WHOLE)


def _dhcp(server: int, client: int, shortest: int, longest: int) -> Term:
    ports = ranges.of(server), ranges.of(client)
    return Term(ranges.of(UDP), *ports, fragment=_WHOLE, length=((shortest, longest),))


_ROUTING = Term(ranges.of(_OSPF, _VRRP), fragment=_WHOLE)
VITAL = {
    4: {
        # A term cannot test an ICMP code, so all of "destination unreachable" is kept.
        "path MTU discovery": _icmp(3),
        "DHCP": _dhcp(67, 68, 268, 576),
        "multicast membership": Term(ranges.of(_IGMP), fragment=_WHOLE),
        "OSPF and VRRP": _ROUTING,
    },
    6: {
        "neighbour discovery": _icmp(133, 134, 135, 136, 137, 141, 142, 148, 149),
        "path MTU discovery": _icmp(2),
        "multicast membership": _icmp(130, 131, 132, 143),
        "DHCP": _dhcp(547, 546, 52, 1280),
        "OSPF and VRRP": _ROUTING,
    },
}
"""For each IP version, by a name for people."""
_ALL_VITAL = {version: Match(terms.values()) for version, terms in VITAL.items()}


def endangered(rule: Rule) -> str | None:
    """The name of something vital that the rule would take, such as "neighbour discovery"."""
    vital = VITAL[rule.version].items()
    return next((name for name, term in vital if _overlap(rule.term, term)), None)


def is_vital(rows: Table, version: int) -> Mask:
    return in_class(rows, _ALL_VITAL[version])


def without_vital(rule: Rule) -> Rule | None:
    """The rule with just enough left out to endanger nothing, or None if nothing is left."""
    term = rule.term
    for vital in VITAL[rule.version].values():
        if _overlap(term, vital):
            field = _field_to_narrow(term, vital)
            others = ranges.complement(vital.tests()[field], HIGHEST[field])
            if not (left := ranges.intersection(term.tests().get(field, others), others)):
                return None
            term = term._replace(**{field: left})
    return replace(rule, term=term)


def _overlap(one: Term, other: Term) -> bool:
    return bool((Match([one]) & Match([other])).terms)


def _field_to_narrow(term: Term, vital: Term) -> str:
    """A field that the rule tests already is preferred, since that keeps the rule short."""
    fields = [each for each in ("icmp_type", "src_port", "dst_port") if each in vital.tests()]
    if not fields or (term.protocol != vital.protocol and not term.reads_transport):
        return "protocol"
    return next((field for field in fields if field in term.tests()), fields[0])
