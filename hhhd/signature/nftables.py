"""Rules as nftables matches, for a table of the inet or netdev family."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import or_

from hhhd.counting import Side
from hhhd.match import TCP_FLAGS, Ranges, Term, flag_tests, protocol_in, ranges
from hhhd.match.terms import (
    FIRST_FRAGMENT,
    LATER_FRAGMENT,
    TCP,
    UDP,
    UNFRAGMENTED,
    ipv6_payload_lengths,
)
from hhhd.prefix import Prefix

_IP = {4: "ip", 6: "ip6"}
_SIDES = {"dst": "daddr", "src": "saddr"}
_PORTS = {"src_port": "sport", "dst_port": "dport"}
_HEADERS = {ranges.of(TCP): "tcp", ranges.of(UDP): "udp"}
_FLAG_NAMES = {bit: {"ece": "ecn"}.get(name, name) for name, bit in TCP_FLAGS.items()}
_WITH_TRANSPORT_HEADER = ranges.of(UNFRAGMENTED, FIRST_FRAGMENT)
_IPV4_FRAGMENTS = {
    (UNFRAGMENTED,): "0x3fff == 0",
    (FIRST_FRAGMENT,): "0x3fff == 0x2000",
    (LATER_FRAGMENT,): "0x1fff != 0",
    (FIRST_FRAGMENT, LATER_FRAGMENT): "0x3fff != 0",
    (UNFRAGMENTED, LATER_FRAGMENT): "0x3fff != 0x2000",
    (UNFRAGMENTED, FIRST_FRAGMENT): "0x1fff == 0",
}
_NO_FRAGMENT_HEADER = "exthdr frag missing"
_ATOMIC, _FIRST = (f"frag frag-off 0 frag more-fragments {more}" for more in (0, 1))
_LATER = "frag frag-off != 0"
# An atomic fragment has a fragment header, and yet is a whole packet (RFC 6946).
_IPV6_FRAGMENTS = {
    (UNFRAGMENTED,): [_NO_FRAGMENT_HEADER, _ATOMIC],
    (FIRST_FRAGMENT,): [_FIRST],
    (LATER_FRAGMENT,): [_LATER],
    (FIRST_FRAGMENT, LATER_FRAGMENT): [_FIRST, _LATER],
    (UNFRAGMENTED, LATER_FRAGMENT): [_NO_FRAGMENT_HEADER, _ATOMIC, _LATER],
    (UNFRAGMENTED, FIRST_FRAGMENT): [_NO_FRAGMENT_HEADER, "frag frag-off 0"],
}


def address_match(side: Side, prefixes: Sequence[Prefix], *, negated: bool = False) -> str:
    """Tests whether one of a packet's addresses is in any of these prefixes of one family."""
    field = f"{_IP[prefixes[0].version]} {_SIDES[side]}"
    return f"{field} {'!= ' if negated else ''}{_set(map(str, prefixes))}"


def nftables_expressions(version: int, addresses: Iterable[str], term: Term) -> list[str]:
    """Puts the term's tests after those of the addresses. No packet meets two of the results."""
    tests = list(addresses)
    header = _HEADERS.get(term.protocol or (), "th")
    if term.protocol and (header == "th" or not term.reads_transport):
        numbers = ranges.of(*(protocol_in(version, n) for n in ranges.members(term.protocol)))
        tests.append(f"meta l4proto {_numbers(numbers)}")
    for key, field in _PORTS.items():
        if ports := getattr(term, key):
            tests.append(f"{header} {field} {_numbers(ports)}")
    if term.tcp_flags:
        tests.append(_flags(term.tcp_flags))
    if term.icmp_type:
        tests.append(f"{'icmp' if version == 4 else 'icmpv6'} type {_numbers(term.icmp_type)}")
    if term.length:
        lengths = term.length if version == 4 else ipv6_payload_lengths(term.length)
        tests.append(f"{_IP[version]} length {_numbers(lengths)}")
    # Unless it is told otherwise, the kernel reads a later fragment's payload as a header.
    kinds = term.fragment or (_WITH_TRANSPORT_HEADER if term.reads_transport else None)
    if kinds is None:
        return [" ".join(tests)]
    return [" ".join([*tests, test]) for test in _fragments(version, kinds)]


def _set(items: Iterable[str]) -> str:
    first, *others = items
    return "{ " + ", ".join([first, *others]) + " }" if others else first


def _numbers(values: Ranges) -> str:
    return _set(str(low) if low == high else f"{low}-{high}" for low, high in values)


def _flags(values: Ranges) -> str:
    def names(bits: int) -> str:
        return " | ".join(name for bit, name in _FLAG_NAMES.items() if bit & bits) or "0x0"

    mask = reduce(or_, (test.mask for test in flag_tests(values))) or TCP_FLAGS["syn"]
    accepted = sorted({flags & mask for flags in ranges.members(values)})
    return f"tcp flags & ({names(mask)}) == {_set(map(names, accepted))}"


def _fragments(version: int, values: Ranges) -> list[str]:
    kinds = tuple(ranges.members(values))
    if version == 4:
        return [f"ip frag-off & {_IPV4_FRAGMENTS[kinds]}"]
    return _IPV6_FRAGMENTS[kinds]
