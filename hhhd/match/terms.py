"""Tests of a packet's header fields, and their union, intersection and complement."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hhhd.match import ranges
from hhhd.match.ranges import Ranges

ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
UNFRAGMENTED, FIRST_FRAGMENT, LATER_FRAGMENT = range(3)
MAX_TERMS = 32

HIGHEST = {
    "protocol": 255,
    "src_port": 65535,
    "dst_port": 65535,
    "tcp_flags": 255,
    "icmp_type": 255,
    "fragment": LATER_FRAGMENT,
    "length": 65535,
}
CARRIERS = {
    "src_port": ranges.of(TCP, UDP),
    "dst_port": ranges.of(TCP, UDP),
    "tcp_flags": ranges.of(TCP),
    "icmp_type": ranges.of(ICMP),
}
"""The fields of the transport header, and the protocols that have each."""
IPV6_HEADER_BYTES = 40
_SHORTEST_PACKET = 20


def protocol_in(version: int, protocol: int) -> int:
    """Converts a protocol's number in a header to its number in a term, or back again.

    In a term, ICMP means the packet's own kind of ICMP. In IPv6, 1 and 58 therefore change places.
    """
    return {ICMP: ICMPV6, ICMPV6: ICMP}.get(protocol, protocol) if version == 6 else protocol


def ipv6_payload_lengths(lengths: Ranges) -> Ranges:
    """The values of IPv6's length field, which leaves the header out, for these whole lengths."""
    # A packet that is longer than any term can say counts as the longest.
    top = HIGHEST["length"]
    return ranges.union(
        (max(low - IPV6_HEADER_BYTES, 0), top if high == top else high - IPV6_HEADER_BYTES)
        for low, high in lengths
        if high >= IPV6_HEADER_BYTES
    )


class Fields(NamedTuple):
    """One packet. A field is None if the packet has none, or it was cut off or not exported."""

    protocol: int | None = None
    """The protocol that follows any IPv6 extension headers, as `protocol_in` numbers it."""
    src_port: int | None = None
    dst_port: int | None = None
    tcp_flags: int | None = None
    icmp_type: int | None = None
    fragment: int | None = UNFRAGMENTED
    length: int | None = None
    """The length of the IP packet, with its header."""


class Term(NamedTuple):
    """Packets whose every field is among the values given for it. None allows any value.

    As in FlowSpec, a packet that has no ports, such as a later fragment, fails any test of them.
    """

    protocol: Ranges | None = None
    src_port: Ranges | None = None
    dst_port: Ranges | None = None
    tcp_flags: Ranges | None = None
    icmp_type: Ranges | None = None
    fragment: Ranges | None = None
    length: Ranges | None = None

    def tests(self) -> dict[str, Ranges]:
        return {
            key: values for key, values in zip(HIGHEST, self, strict=True) if values is not None
        }

    @property
    def reads_transport(self) -> bool:
        return any(getattr(self, key) is not None for key in CARRIERS)

    def matches(self, fields: Fields) -> bool | None:
        """Gives None if the answer depends on a field that is not known."""
        if fields.fragment == LATER_FRAGMENT and self.reads_transport:
            return False
        verdict: bool | None = True
        for values, value in zip(self, fields, strict=True):
            if values is not None and value is None:
                verdict = None
            elif values is not None and value is not None and not ranges.contains(values, value):
                return False
        return verdict


@dataclass(frozen=True, slots=True, init=False)
class Match:
    """The packets that any of its terms matches. A match with no terms takes no packet.

    The terms are kept in a normal form. Each can match something, is not inside another, and names
    its protocols if it reads their header. Raises ValueError if that needs more than MAX_TERMS.
    """

    terms: tuple[Term, ...]

    def __init__(self, terms: Iterable[Term]) -> None:
        object.__setattr__(self, "terms", _simplified(terms))

    def matches(self, fields: Fields) -> bool | None:
        """Gives None if the packet cannot be judged. The C code is tested against this."""
        verdicts = {term.matches(fields) for term in self.terms}
        return True if True in verdicts else None if None in verdicts else False

    def __or__(self, other: "Match") -> "Match":
        return Match(self.terms + other.terms)

    def __and__(self, other: "Match") -> "Match":
        return Match(_both(left, right) for left in self.terms for right in other.terms)

    def __invert__(self) -> "Match":
        rest = Match([Term()])
        for term in self.terms:
            rest &= Match(_ways_to_fail(term))
        return rest

    def __str__(self) -> str:
        from hhhd.match.notation import describe

        return describe(self)


def _both(left: Term, right: Term) -> Term:
    pairs = zip(left, right, strict=True)
    return Term(
        *(b if a is None else a if b is None else ranges.intersection(a, b) for a, b in pairs)
    )


def _ways_to_fail(term: Term) -> Iterator[Term]:
    if term.reads_transport:
        yield Term(fragment=ranges.of(LATER_FRAGMENT))
    for key, values in term.tests().items():
        others = Term(**{key: ranges.complement(values, HIGHEST[key])})
        yield others._replace(protocol=term.protocol) if key in CARRIERS else others


def _normalized(term: Term) -> Term | None:
    """The term in its normal form, or None if nothing can match it."""
    tests = {key: ranges.union(values) for key, values in term.tests().items()}
    possible: dict[str, Ranges] = {key: ((0, highest),) for key, highest in HIGHEST.items()}
    for key in tests.keys() & CARRIERS:
        tests["protocol"] = ranges.intersection(tests.get("protocol", CARRIERS[key]), CARRIERS[key])
        possible["fragment"] = ranges.of(UNFRAGMENTED, FIRST_FRAGMENT)
    tests = {key: ranges.intersection(values, possible[key]) for key, values in tests.items()}
    if not all(tests.values()) or ("length" in tests and tests["length"][-1][1] < _SHORTEST_PACKET):
        return None
    # A test that allows every port is kept, since it still requires that the packet has a port.
    return Term(**{k: v for k, v in tests.items() if k in CARRIERS or v != possible[k]})


def _joined(left: Term, right: Term) -> Term | None:
    """One term for the packets of both, if there is one."""
    common = _normalized(_both(left, right))
    if common in (left, right):
        return right if common == left else left
    differing = [key for key, a, b in zip(HIGHEST, left, right, strict=True) if a != b]
    if len(differing) > 1 or None in (pair := [getattr(t, differing[0]) for t in (left, right)]):
        return None
    return _normalized(left._replace(**{differing[0]: pair[0] + pair[1]}))


def _simplified(terms: Iterable[Term]) -> tuple[Term, ...]:
    kept: list[Term] = []
    waiting = _in_order({term for term in map(_normalized, terms) if term is not None})[::-1]
    while waiting:
        term = waiting.pop()
        for other in kept:
            if (joined := _joined(other, term)) is not None:
                kept.remove(other)
                waiting.append(joined)
                break
        else:
            kept.append(term)
        if len(kept) > MAX_TERMS:
            raise ValueError(f"it takes more than {MAX_TERMS} alternatives to say this")
    return tuple(_in_order(kept))


def _in_order(terms: Iterable[Term]) -> list[Term]:
    """The widest come first, so that they absorb the others before those count as alternatives."""
    return sorted(terms, key=lambda term: (len(term.tests()), [values or () for values in term]))
